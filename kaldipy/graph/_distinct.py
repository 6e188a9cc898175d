"""The distinct values of a large array."""

import numpy as np

from kaldipy.arrays import Array


def distinct(values: Array) -> Array:
    """Sort and drop repeats; `np.unique` would hash, which is slower on millions of values."""
    values = np.sort(values)
    return np.r_[values[:1], values[1:][values[1:] != values[:-1]]]
