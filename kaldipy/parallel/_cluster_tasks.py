"""Tasks that run on Dask workers.

Calls and results cross the network as bytes that are pickled here. Dask then copies them without
looking inside, and arrays arrive writable, as the kernels were compiled for.
"""

import logging
import os
import pickle
import threading
import time
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any, NamedTuple, NoReturn

from kaldipy import __version__
from kaldipy.errors import KaldipyError
from kaldipy.io.streams import allow_pipes, pipes_allowed

_log = logging.getLogger("kaldipy")
_captured: ContextVar[tuple[int, list[tuple[int, str]]] | None] = ContextVar(
    "captured", default=None
)


class ShardLost(Exception):
    """The worker that it names has gone, or has come back without its shards."""


class Reply(NamedTuple):
    """A task's pickled result or else its error, what it logged, and its processor time."""

    result: bytes
    error: BaseException | None
    messages: list[tuple[int, str]]
    seconds: float = 0.0


class _Call(NamedTuple):
    """A function, its last arguments, and the circumstances of the command that sent them."""

    function: Callable[..., Any]
    args: tuple[Any, ...]
    folder: str
    pipes: bool
    log_level: int

    def __call__(self, *first: Any) -> Any:
        return self.function(*first, *self.args)


def version() -> str:
    return __version__


def pack(function: Callable[..., Any], *args: Any) -> bytes:
    """Make a call ready to send."""
    call = _Call(function, args, os.getcwd(), pipes_allowed(), _log.getEffectiveLevel())
    return pickle.dumps(call, pickle.HIGHEST_PROTOCOL)


def unpack(reply: Reply) -> Any:
    """Log, and return or raise, as the task did."""
    for level, message in reply.messages:
        _log.log(level, "%s", message)
    if reply.error:
        raise reply.error
    return pickle.loads(reply.result)


def run_batch(call: bytes, items: bytes) -> Reply:
    """Reply with each item's result, and the seconds that they took."""

    def work(function: _Call) -> tuple[list[Any], float]:
        start = time.monotonic()
        return [function(item) for item in pickle.loads(items)], time.monotonic() - start

    return _reply(call, work)


class Slot:
    """Holds a shard on one worker, for as long as the command holds the slot's future."""

    def __init__(self, worker: str, version: int, *recipe: bytes) -> None:
        self.worker, self.version = worker, version
        self.lock = threading.Lock()  # a task that was given up may still be running
        self.shard: Any = None
        self._recipe = list(recipe)

    def get(self, *versions: int) -> Any:
        """Return the shard, made by the recipe if this is its first use."""
        if self.version not in versions:
            raise ShardLost(self.worker)
        if self._recipe:
            shard = pickle.loads(self._recipe[0])()
            for update in self._recipe[1:]:
                shard = pickle.loads(update)(shard)
            self.shard, self._recipe = shard, []
        return self.shard

    def __reduce__(self) -> NoReturn:
        raise TypeError("a shard stays in its worker's memory")


def run_on_shard(slot: Slot, version: int, call: bytes) -> Reply:
    with slot.lock:
        return _reply(call, lambda function: function(slot.get(version)))


def update_shard(slot: Slot, version: int, call: bytes) -> Reply:
    """Update the shard unless that has been done, and reply with its snapshot if it has one."""

    def work(function: _Call) -> bytes | None:
        shard = slot.get(version, version + 1)
        if slot.version == version:
            slot.shard, slot.version = function(shard), version + 1
        restore = slot.shard.snapshot() if hasattr(slot.shard, "snapshot") else None
        return restore and pack(_restore, zlib.compress(pickle.dumps(restore), 1))

    with slot.lock:
        return _reply(call, work)


def _restore(shard: Any, snapshot: bytes) -> Any:
    return pickle.loads(zlib.decompress(snapshot))(shard)


def add_replies(call: bytes, left: Reply, right: Reply) -> Reply:
    if left.error or right.error:
        return Reply(b"", left.error or right.error, left.messages + right.messages)
    total = _reply(call, lambda add: add(pickle.loads(left.result), pickle.loads(right.result)))
    return total._replace(
        messages=left.messages + right.messages + total.messages,
        seconds=left.seconds + right.seconds + total.seconds,
    )


def _reply(packed: bytes, work: Callable[[_Call], Any]) -> Reply:
    start = time.thread_time()
    call: _Call = pickle.loads(packed)
    _prepare_process(call.log_level)
    messages: list[tuple[int, str]] = []
    token = _captured.set((call.log_level, messages))
    try:
        with _working_folder.entered(call.folder), allow_pipes(call.pipes):
            result = pickle.dumps(work(call), pickle.HIGHEST_PROTOCOL)
            return Reply(result, None, messages, time.thread_time() - start)
    except (KaldipyError, OSError, MemoryError, ShardLost) as error:
        return Reply(b"", error, messages)
    finally:
        _captured.reset(token)


class _Collector(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        if (captured := _captured.get()) and record.levelno >= captured[0]:
            captured[1].append((record.levelno, record.getMessage()))


_collector = _Collector()


@cache
def _prepare_process(log_level: int) -> None:
    from threadpoolctl import threadpool_limits

    threadpool_limits(1, user_api="blas")
    _log.addHandler(_collector)
    _log.setLevel(min(log_level, _log.getEffectiveLevel()))


class _WorkingFolder:
    """A process has only one, so tasks of commands that run in different folders take turns."""

    def __init__(self) -> None:
        self._changed = threading.Condition()
        self._folder, self._users = "", 0

    @contextmanager
    def entered(self, folder: str) -> Iterator[None]:
        with self._changed:
            self._changed.wait_for(lambda: not self._users or self._folder == folder)
            try:
                os.chdir(folder)
            except OSError as error:
                raise KaldipyError(
                    f"a worker cannot enter {folder}: {error.strerror}; "
                    "run this in a folder that all machines share"
                ) from None
            self._folder, self._users = folder, self._users + 1
        try:
            yield
        finally:
            with self._changed:
                self._users -= 1
                self._changed.notify_all()


_working_folder = _WorkingFolder()
