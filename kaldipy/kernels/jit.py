"""The ``@kernel`` decorator: numba, imported at the first call and cached on disk."""

import dis
import functools
import hashlib
import pickle
import threading
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar, cast, overload

from kaldipy.io.cache import private_temporary_folder

F = TypeVar("F", bound=Callable[..., Any])

# Everything but "no NaNs" and "no infinities": costs use infinity for "impossible".
_FAST_MATH = {"nsz", "arcp", "contract", "afn", "reassoc"}
_LEAN = {"_nrt": False, "no_cfunc_wrapper": True}
# A cache that is damaged, or names a class that an upgrade has moved, costs a compilation.
_UNUSABLE_CACHE = (OSError, EOFError, pickle.UnpicklingError, AttributeError, ImportError)
_lock = threading.RLock()


@overload
def kernel(function: F, /) -> F: ...
@overload
def kernel(*, fastmath: bool | set[str] = False, inline: bool = False) -> Callable[[F], F]: ...
def kernel(
    function: Any = None, /, *, fastmath: bool | set[str] = False, inline: bool = False
) -> Any:
    """Mark a module-level function as a numba kernel that releases the GIL.

    Kernels call each other by their bare names, across modules too. Division by zero follows
    numpy rather than raising. `fastmath` lets sums be reordered, so that they vectorise; a set
    names LLVM's flags exactly. `inline` asks LLVM to inline the kernel into its callers.
    """
    flags = {"fastmath": _FAST_MATH if fastmath is True else fastmath, "forceinline": inline}
    if function is None:
        return lambda function: _Kernel(function, flags)
    return _Kernel(function, flags)


def lean_kernel(function: F) -> F:
    """Mark a kernel that neither makes nor returns an array.

    numba then counts no references to the arrays that it passes on. Where kernels hand each other
    tuples of many arrays, they compile and run several times as fast.
    """
    return cast(F, _Kernel(function, _LEAN))


def inner_kernel(function: F) -> F:
    """Mark a lean kernel that only kernels call. Its numbers arrive as int64 and float64.

    It gets no Python entry point, and is compiled once for any mix of integer types.
    """
    return cast(F, _InnerKernel(function, {**_LEAN, "no_cpython_wrapper": True}))


class _Kernel:
    """Stands in for a numba dispatcher until the first call."""

    def __init__(self, function: Callable[..., Any], flags: dict[str, Any]) -> None:
        functools.update_wrapper(self, function)
        self.py_func = function
        self.sources = {function.__code__.co_filename}
        self._flags = flags
        self._dispatcher: Any = None

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return (self._dispatcher or self.dispatcher)(*args, **kwargs)

    def __reduce__(self) -> str:
        return self.py_func.__qualname__

    @property
    def dispatcher(self) -> Any:
        """The numba dispatcher, which has ``signatures`` and ``inspect_asm``."""
        with _lock:
            if self._dispatcher is None:
                import numba

                self._bind_callees()
                jit = numba.njit(nogil=True, error_model="numpy", **self._flags)
                dispatcher = cast(Any, jit(self.py_func))
                if dispatcher is not self.py_func:  # it is under NUMBA_DISABLE_JIT
                    dispatcher.kernel = self
                    _cache_on_disk(dispatcher, self.sources)
                self._dispatcher = dispatcher
            return self._dispatcher

    def _bind_callees(self) -> None:
        """Put real dispatchers where numba will look for the kernels that this one calls."""
        namespace = self.py_func.__globals__
        instructions = dis.get_instructions(self.py_func)
        for name in {step.argval for step in instructions if step.opname == "LOAD_GLOBAL"}:
            value = namespace.get(name)
            callee = getattr(value, "__dict__", {}).get("kernel", value)
            if isinstance(callee, _Kernel) and callee is not self:
                namespace[name] = callee.dispatcher
                self.sources |= callee.sources


class _InnerKernel(_Kernel):
    @property
    def dispatcher(self) -> Any:
        dispatcher = super().dispatcher
        if dispatcher is not self.py_func:  # it is under NUMBA_DISABLE_JIT
            resolve = type(dispatcher).get_call_template
            dispatcher.get_call_template = lambda args, keywords: resolve(
                dispatcher, tuple(map(_widened, args)), keywords
            )
        return dispatcher


def _widened(kind: Any) -> Any:
    from numba import types

    if isinstance(kind, types.Integer):
        return types.int64
    return types.float64 if isinstance(kind, types.Float) else types.unliteral(kind)


def _cache_on_disk(dispatcher: Any, sources: set[str]) -> None:
    """Cache beside the source, else in the user's cache, else in a private temporary folder."""
    from numba import config

    try:
        dispatcher.enable_caching()
    except RuntimeError:  # neither the package nor the home folder is writable
        folder = private_temporary_folder("kaldipy-kernels")
        if folder is None:
            return
        setattr(config, "CACHE_DIR", str(folder))  # noqa: B010 (numba makes it at run time)
        dispatcher.enable_caching()
    # numba watches only the kernel's own file, and would keep a changed callee's old code.
    stamp = (*sorted(map(_digest, {*sources, __file__})), getattr(config, "BOUNDSCHECK", None))
    index = dispatcher._cache._cache_file
    index._source_stamp = stamp
    index.save = _ignoring_disk_errors(index.save)
    dispatcher._cache.load_overload = functools.partial(_load_lightly, dispatcher._cache)


def _load_lightly(cache: Any, signature: Any, context: Any) -> Any:
    """Load machine code without importing all that compiling needs, which is half of start-up."""
    from numba.core.runtime import rtsys

    rtsys.initialize(context)
    try:
        return cache._load_overload(signature, context)
    except _UNUSABLE_CACHE:
        with suppress(OSError):
            cache.flush()
        return None


def _ignoring_disk_errors(save: Callable[..., None]) -> Callable[..., None]:
    def careful_save(*args: Any) -> None:
        try:
            save(*args)
        except OSError:  # a full disk costs the next run a compilation, no more
            return

    return careful_save


@functools.cache
def _digest(path: str) -> str:
    return hashlib.sha1(Path(path).read_bytes()).hexdigest()
