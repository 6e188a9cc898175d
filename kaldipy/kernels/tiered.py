"""Kernels that run as plain Python until loading numba would pay for itself.

Importing numba takes longer than interpreting a pass over a few small lattices, and lattice
commands are often given no more than that. Such a kernel must call no other kernel.
"""

import functools
import sys
import time
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import numpy as np

from kaldipy.kernels.jit import kernel

_P = ParamSpec("_P")
_R = TypeVar("_R")

_LARGEST_INTERPRETED_ARRAY = 30_000
_RATE_WITH_NUMBA = 16  # once it is imported, loading a kernel costs little, so stop sooner
_seconds_left = 0.8


def tiered(function: Callable[_P, _R]) -> Callable[_P, _R]:
    """Interpret ``function`` on small arrays while the process's budget lasts, then compile it."""
    compiled = kernel(function)

    @functools.wraps(function)
    def run(*args: _P.args, **kwargs: _P.kwargs) -> _R:
        global _seconds_left
        if _seconds_left > 0:
            largest = max(arg.size for arg in args if isinstance(arg, np.ndarray))
            if largest <= _LARGEST_INTERPRETED_ARRAY:
                began = time.thread_time()
                result = function(*args, **kwargs)
                rate = _RATE_WITH_NUMBA if "numba" in sys.modules else 1
                _seconds_left -= rate * (time.thread_time() - began)
                return result
            _seconds_left = 0.0
        return compiled(*args, **kwargs)

    return run
