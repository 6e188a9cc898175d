"""The `Executor` protocol (map and reduce over shards), and its thread pool."""

import contextvars
import importlib.util
import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any, Generic, Protocol, TypeVar

from kaldipy.options import require
from kaldipy.parallel.shards import Shards, sum_pairwise

S = TypeVar("S")
T = TypeVar("T")
R = TypeVar("R")

MAX_THREADS = 1024


class Executor(Protocol):
    """Runs functions over many items. Results do not depend on the number of workers."""

    def map(self, function: Callable[[T], R], items: Iterable[T]) -> Iterator[R]:
        """Stream ``function(item)`` in order, reading only a little ahead."""

    def shards(self, load: Callable[[T], S], descriptions: Sequence[T]) -> Shards[S]:
        """Make each shard on a worker, as ``load(description)``."""


def count_cores() -> int:
    """Count the cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def map_ordered(function: Callable[[T], R], items: Iterable[T], num_threads: int) -> Iterator[R]:
    """Stream ``function(item)`` in order on some threads; 0 threads means one per core."""
    require(
        0 <= num_threads <= MAX_THREADS,
        f"--num-threads is {num_threads}; give 1 to {MAX_THREADS}, or 0 for all cores",
    )
    num_threads = num_threads or count_cores()
    if num_threads == 1:
        yield from map(function, items)
        return
    pending: deque[Future[R]] = deque()
    pool = ThreadPoolExecutor(num_threads)
    try:
        with _single_threaded_blas():
            for item in items:
                pending.append(pool.submit(contextvars.copy_context().run, function, item))
                while pending and (len(pending) > 3 * num_threads or pending[0].done()):
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)


class ThreadExecutor:
    """The default executor: threads, which run in parallel because kernels release the GIL."""

    def __init__(self, num_threads: int = 0) -> None:
        self.num_threads = num_threads

    def map(self, function: Callable[[T], R], items: Iterable[T]) -> Iterator[R]:
        return map_ordered(function, items, self.num_threads)

    def shards(self, load: Callable[[T], S], descriptions: Sequence[T]) -> Shards[S]:
        return _LocalShards(self, list(self.map(load, descriptions)))


@contextmanager
def open_executor(num_threads: int = 0, scheduler: str | None = None) -> Iterator[Executor]:
    """Give threads, or the Dask cluster whose scheduler is at the given address."""
    if not scheduler:
        yield ThreadExecutor(num_threads)
        return
    require(
        importlib.util.find_spec("distributed") is not None,
        "--scheduler needs Dask; pip install 'kaldipy[cluster]'",
    )
    require(num_threads == 0, "leave out --num-threads: with --scheduler, the workers decide it")
    from kaldipy.parallel.cluster import connect

    with connect(scheduler) as executor:
        yield executor


class _LocalShards(Generic[S]):
    def __init__(self, executor: ThreadExecutor, shards: list[S]) -> None:
        self._executor = executor
        self._shards = shards

    def map(self, function: Callable[..., R], *args: Any) -> list[R]:
        return list(self._results(function, args))

    def reduce(self, function: Callable[..., R], add: Callable[[R, R], R], *args: Any) -> R:
        return sum_pairwise(self._results(function, args), add)

    def update(self, function: Callable[..., Any], *args: Any) -> None:
        for index, shard in enumerate(self._results(function, args)):
            self._shards[index] = shard

    def _results(self, function: Callable[..., R], args: tuple[Any, ...]) -> Iterator[R]:
        return self._executor.map(lambda shard: function(shard, *args), self._shards)


def _single_threaded_blas() -> AbstractContextManager[Any]:
    """Keep BLAS from starting threads of its own under ours."""
    if os.environ.get("OPENBLAS_NUM_THREADS") == "1":
        return nullcontext()
    from threadpoolctl import threadpool_limits

    limits: AbstractContextManager[Any] = threadpool_limits(1, user_api="blas")
    return limits
