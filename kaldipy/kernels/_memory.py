"""Work space for kernels."""

from typing import Any

import numpy as np

from kaldipy.arrays import Array


def aligned(count: int, dtype: Any) -> Array:
    """Allocate a vector that starts on a cache line."""
    size = count * np.dtype(dtype).itemsize
    memory = np.empty(size + 64, np.uint8)
    return memory[-memory.ctypes.data % 64 :][:size].view(dtype)
