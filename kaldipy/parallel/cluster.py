"""The executor that runs on the workers of a Dask scheduler. `open_executor` gives one.

Dask would rebuild a lost shard by running all that ever led to it, and keep every model for that
purpose. So a shard lives in a slot that is pinned to its worker, and this end keeps the short way
back to it: its description, its last snapshot and any updates since.
"""

from __future__ import annotations

import logging
import math
import pickle
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent import futures
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from functools import partial
from itertools import islice
from typing import Any, TypeVar

import dask
from distributed import Client, Future, KilledWorker
from distributed.client import ClosedClientError

from kaldipy import __version__
from kaldipy.errors import KaldipyError, MismatchError
from kaldipy.parallel import _cluster_tasks as tasks
from kaldipy.parallel.shards import Shards, sum_pairwise

S = TypeVar("S")
T = TypeVar("T")
R = TypeVar("R")

_log = logging.getLogger(__name__)

_CONNECT_SECONDS = 5
_POLL_SECONDS = 0.5
_TASK_SECONDS, _MAX_BATCH = 0.5, 256  # a task costs the scheduler about a millisecond
_MAX_LOSSES = 3  # of one shard in one step: more means that the step kills its worker
_DYING = "one piece of work keeps killing its worker; see the workers' logs, and their memory"


@contextmanager
def connect(address: str) -> Iterator[ClusterExecutor]:
    """Use the scheduler at an address such as ``tcp://host:8786``. Leaving frees its workers."""
    with ExitStack() as stack:
        # Models are large by design, and what goes wrong is told once, by us.
        settings = {"distributed.admin.large-graph-warning-threshold": "1TB"}
        stack.enter_context(dask.config.set(settings))
        theirs = logging.getLogger("distributed")
        stack.callback(theirs.setLevel, theirs.level)
        theirs.setLevel(logging.CRITICAL + 1)
        try:
            client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError, TypeError, RuntimeError):
            raise KaldipyError(
                f"no Dask scheduler answers at {address}; start one with 'dask scheduler', "
                "and give the address that it prints"
            ) from None
        stack.callback(client.close)
        _check_versions(client, address)
        yield ClusterExecutor(client)


def _check_versions(client: Client, address: str) -> None:
    with suppress(ImportError):
        answers = client.run(tasks.version, on_error="return").values()
        found = {each for each in answers if not isinstance(each, OSError)}  # but for dying ones
        if found | {client.run_on_scheduler(tasks.version)} == {__version__}:
            return
    raise MismatchError(
        f"the scheduler at {address} or a worker lacks kaldipy {__version__}; "
        "start them all from the environment that this command runs in"
    )


class ClusterExecutor:
    """An `Executor` over a ``distributed.Client``. Its workers must see this machine's files."""

    def __init__(self, client: Client) -> None:
        self._link = _Link(client)

    def map(self, function: Callable[[T], R], items: Iterable[T]) -> Iterator[R]:
        """Stream ``function(item)`` in order. Items that take little time go in batches."""
        link, call, remaining = self._link, tasks.pack(function), iter(items)
        pending: deque[Future[Any]] = deque()
        size, threads, counted_at = 1, 0, -math.inf
        while True:
            if time.monotonic() > counted_at + _POLL_SECONDS:
                threads, counted_at = sum(link.workers().values()), time.monotonic()
            while len(pending) < 3 * threads and (batch := list(islice(remaining, size))):
                pending.append(link.submit(tasks.run_batch, call, pickle.dumps(batch)))
            if not pending:
                return
            results, seconds = tasks.unpack(link.gather([pending.popleft()], link.workers)[0])
            fitting = int(_TASK_SECONDS * len(results) / max(seconds, 1e-6))
            size = max(1, min(fitting, 2 * size, _MAX_BATCH))
            yield from results

    def shards(self, load: Callable[[T], S], descriptions: Sequence[T]) -> Shards[S]:
        """Give shards, each of which is loaded on its worker when it is first used."""
        return _PinnedShards(self._link, [_Shard(tasks.pack(load, each)) for each in descriptions])


class _Link:
    """All that is asked of Dask. Losing the scheduler is a `KaldipyError`."""

    def __init__(self, client: Client) -> None:
        self._client = client
        assert client.scheduler
        self._address = client.scheduler.address
        self._waiter = futures.ThreadPoolExecutor(1)

    def workers(self) -> dict[str, int]:
        """Count each worker's threads, waiting until there is a worker."""
        with self._contact():
            if not (threads := self._client.nthreads()):
                _log.warning("the scheduler at %s has no workers; waiting for one", self._address)
            while not threads:
                time.sleep(_POLL_SECONDS)
                threads = self._client.nthreads()
        return dict(sorted(threads.items()))

    def submit(
        self, function: Callable[..., Any], *args: Any, worker: str | None = None
    ) -> Future[Any]:
        with self._contact():
            return self._client.submit(function, *args, workers=worker, pure=False)

    def gather(self, wanted: list[Future[Any]], watch: Callable[[], object]) -> list[tasks.Reply]:
        """Wait for results, calling `watch` now and then. If it raises, they are given up."""
        with self._contact():
            replies = self._waiter.submit(self._client.gather, wanted)
            try:
                while not futures.wait([replies], _POLL_SECONDS).done:
                    watch()
            except tasks.ShardLost:
                self._client.cancel(wanted)
                raise
            return replies.result()

    @contextmanager
    def _contact(self) -> Iterator[None]:
        try:
            yield
        except KilledWorker:
            raise KaldipyError(_DYING) from None
        except (OSError, futures.CancelledError, ClosedClientError):
            raise KaldipyError(
                f"the scheduler at {self._address} has gone; start it and run this again"
            ) from None


@dataclass
class _Shard:
    """Where a shard is, and the calls that make it: `load`, and then each of `updates`."""

    load: bytes
    updates: list[bytes] = field(default_factory=list)
    worker: str | None = None
    slot: Future[Any] | None = None
    losses: int = 0


class _PinnedShards:
    def __init__(self, link: _Link, shards: list[_Shard]) -> None:
        self._link = link
        self._shards = shards
        self._version = 0  # counts the updates, so that one that is tried twice is made once

    def map(self, function: Callable[..., R], *args: Any) -> list[R]:
        return self._step(tasks.run_on_shard, function, tasks.pack(function, *args))

    def reduce(self, function: Callable[..., R], add: Callable[[R, R], R], *args: Any) -> R:
        join = partial(self._link.submit, tasks.add_replies, tasks.pack(add))
        return self._step(tasks.run_on_shard, function, tasks.pack(function, *args), join)[0]

    def update(self, function: Callable[..., Any], *args: Any) -> None:
        call = tasks.pack(function, *args)
        for shard, snapshot in zip(self._shards, self._step(tasks.update_shard, function, call)):
            shard.updates = [snapshot] if snapshot else [*shard.updates, call]
        self._version += 1

    def _step(
        self,
        task: Callable[..., tasks.Reply],
        function: Callable[..., Any],
        call: bytes,
        join: Callable[[Future[Any], Future[Any]], Future[Any]] | None = None,
    ) -> list[Any]:
        """Run `call`, of `function`, on every shard. Start again if a worker is lost meanwhile."""
        link = self._link
        shared = link.submit(bytes, call)  # it leaves here once, and workers pass it on
        while True:
            self._place()
            wanted = [
                link.submit(task, shard.slot, self._version, shared, worker=shard.worker)
                for shard in self._shards
            ]
            if join:  # this lets go of the parts, so workers drop each once it has been added
                wanted = [sum_pairwise(wanted, join)]
            try:
                replies = link.gather(wanted, self._check_workers)
                results = [tasks.unpack(reply) for reply in replies]
            except tasks.ShardLost as lost:
                self._give_up(*lost.args)
                continue
            for shard in self._shards:
                shard.losses = 0
            _log_cost(function, call, replies)
            return results

    def _check_workers(self) -> None:
        if gone := {shard.worker for shard in self._shards} - self._link.workers().keys():
            raise tasks.ShardLost(gone.pop())

    def _give_up(self, worker: str | None) -> None:
        """Have a worker's shards made again."""
        lost = [shard for shard in self._shards if shard.worker == worker]
        _log.warning("lost the worker %s; restoring its %d shards", worker, len(lost))
        for shard in lost:
            shard.worker, shard.losses = None, shard.losses + 1
            if shard.losses > _MAX_LOSSES:
                raise KaldipyError(_DYING)

    def _place(self) -> None:
        """Find a worker for each shard that has none, or whose own has more than its share."""
        threads = self._link.workers()
        for worker in {shard.worker for shard in self._shards} - {None, *threads}:
            self._give_up(worker)
        each = math.ceil(len(self._shards) / sum(threads.values()))
        room = {worker: each * count for worker, count in threads.items()}
        homeless = []
        for shard in self._shards:
            if shard.worker and room[shard.worker]:
                room[shard.worker] -= 1
            else:
                homeless.append(shard)
        # Neighbours share a worker, so that the first rounds of a sum stay off the network.
        places = (worker for worker, count in room.items() for _ in range(count))
        for shard, worker in zip(homeless, places):
            recipe = shard.load, *shard.updates
            shard.slot = self._link.submit(
                tasks.Slot, worker, self._version, *recipe, worker=worker
            )
            shard.worker = worker


def _log_cost(function: Callable[..., Any], call: bytes, replies: list[tasks.Reply]) -> None:
    _log.debug(
        "%s: %d bytes sent, %d received, %.3f CPU s on the workers",
        getattr(function, "__name__", "a step"),
        len(call),
        sum(len(reply.result) for reply in replies),
        sum(reply.seconds for reply in replies),
    )
