"""Arrays for a worst case that seldom comes."""

import math
import mmap

import numpy as np
from numpy.typing import DTypeLike

from kaldipy.arrays import Array

_FEWEST_BYTES = 1 << 20


def reserve(dtype: DTypeLike, *shape: int) -> Array:
    """Return zeros that take memory only where they are written, and give it back when dropped.

    numpy's come from the heap, where one after another lands on other pages, until all are in use.
    """
    size = math.prod(shape) * np.dtype(dtype).itemsize
    if size < _FEWEST_BYTES:
        return np.zeros(shape, dtype)
    try:
        return np.ndarray(shape, dtype, mmap.mmap(-1, size, access=mmap.ACCESS_COPY))
    except OSError as error:
        raise MemoryError(error.strerror) from None
