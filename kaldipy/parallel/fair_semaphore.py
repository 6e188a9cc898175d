"""A first-in, first-out semaphore, which limits how many streams compute at once.

More would gain nothing: they would pass the GIL around, evict each other's caches, and each borrow
a table as large as the graph. A semaphore would let a hasty stream jump the queue.
"""

import threading
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager

from kaldipy.parallel.executor import count_cores


class FairSemaphore:
    """A queue of threads, of which the first `count` may work."""

    def __init__(self, count: int) -> None:
        self._count = count
        self._queue: deque[threading.Lock] = deque()  # a gate each, locked while its thread waits
        self._lock = threading.Lock()

    @contextmanager
    def take(self) -> Iterator[None]:
        """Wait for a turn."""
        gate = threading.Lock()
        try:
            with self._lock:
                if len(self._queue) >= self._count:
                    gate.acquire()
                self._queue.append(gate)
            with gate:
                yield
        finally:
            with self._lock:
                was_working = self._queue.index(gate) < self._count
                self._queue.remove(gate)
                if was_working and len(self._queue) >= self._count:
                    self._queue[self._count - 1].release()


CORES = FairSemaphore(count_cores())
