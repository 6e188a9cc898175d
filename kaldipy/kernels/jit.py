"""The ``@kernel`` decorator: numba, imported at the first call and cached on disk."""

import dis
import functools
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast, overload

F = TypeVar("F", bound=Callable[..., Any])

# Everything but "no NaNs" and "no infinities": costs use infinity for "impossible".
_FAST_MATH = {"nsz", "arcp", "contract", "afn", "reassoc"}
# numba does not promise these flags. Without them a kernel is slower, but gives the same results.
_LEAN = {"_nrt": False, "no_cfunc_wrapper": True}
_INNER = {**_LEAN, "no_cpython_wrapper": True}
# Any kernel's machine code may depend on these.
_SOURCES = {str(Path(__file__).with_name(f"{name}.py")) for name in ("jit", "lanes", "prefetch")}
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
    return cast(F, _InnerKernel(function, _INNER))


class _Kernel:
    """Stands in for a numba dispatcher until the first call."""

    def __init__(self, function: Callable[..., Any], flags: dict[str, Any]) -> None:
        functools.update_wrapper(self, function)
        self.py_func = function
        self.sources = {function.__code__.co_filename, *_SOURCES}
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
                self._bind_callees()
                self._dispatcher = self._make_dispatcher()
            return self._dispatcher

    def _make_dispatcher(self) -> Any:
        import numba

        from kaldipy.kernels._cache import cached, probe

        if getattr(numba.config, "DISABLE_JIT", False):
            return self.py_func
        flags = {
            name: value
            for name, value in self._flags.items()
            if name not in _INNER or probe(numba, f"core.cpu.CPUTargetOptions.{name}")
        }
        jit = functools.partial(numba.njit, self.py_func, nogil=True, error_model="numpy", **flags)
        dispatcher = cached(jit, self.sources)
        dispatcher.kernel = self
        return dispatcher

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
    def _make_dispatcher(self) -> Any:
        from kaldipy.kernels._cache import probe

        dispatcher = super()._make_dispatcher()
        if resolve := probe(dispatcher, "get_call_template"):
            dispatcher.get_call_template = lambda args, *rest: resolve(_widened(args), *rest)
        elif dispatcher is not self.py_func:  # callers then convert to the one version there is
            compile_as_given = dispatcher.compile
            dispatcher.compile = lambda args: compile_as_given(_widened(args))
        return dispatcher


def _widened(kinds: Any) -> tuple[Any, ...]:
    from numba import types

    def widen(kind: Any) -> Any:
        if isinstance(kind, types.Integer):
            return types.int64
        return types.float64 if isinstance(kind, types.Float) else types.unliteral(kind)

    return tuple(map(widen, kinds))
