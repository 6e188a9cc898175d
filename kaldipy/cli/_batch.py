"""Per-entry error handling for tables: report a bad entry by its key, and continue."""

import logging
from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

from kaldipy.errors import KaldipyError
from kaldipy.io.codecs import Codec
from kaldipy.io.tables import TableWriter, read_table
from kaldipy.parallel.executor import map_ordered

T = TypeVar("T")
R = TypeVar("R")

_log = logging.getLogger(__name__)


class Batch:
    """Counts the entries that were done and those that failed."""

    def __init__(self) -> None:
        self.done = 0
        self.failed = 0

    def fail(self, key: str, reason: object) -> None:
        """Report one entry's failure."""
        self.failed += 1
        _log.warning("%s: %s", key, reason)

    def read(self, rspecifier: str, codec: Codec[T]) -> Iterator[tuple[str, T]]:
        """Stream a table, counting the entries that cannot be read as failures."""
        return read_table(rspecifier, codec, on_error=self.fail)

    def map(
        self,
        function: Callable[[str, T], R],
        entries: Iterable[tuple[str, T]],
        num_threads: int = 1,
    ) -> Iterator[tuple[str, R]]:
        """Stream ``(key, function(key, value))``; an entry fails by raising a `KaldipyError`."""

        def attempt(entry: tuple[str, T]) -> tuple[str, R | KaldipyError]:
            try:
                return entry[0], function(*entry)
            except KaldipyError as error:
                return entry[0], error

        return self.count(map_ordered(attempt, entries, num_threads))

    def count(self, results: Iterable[tuple[str, R | KaldipyError]]) -> Iterator[tuple[str, R]]:
        """Pass on the results that are not errors, and report those that are."""
        for key, result in results:
            if isinstance(result, KaldipyError):
                self.fail(key, result)
            else:
                self.done += 1
                yield key, result

    def finish(self) -> None:
        """Log the counts. As in Kaldi, it is an error only if nothing at all was done.

        Call it inside the ``with`` block of the outputs, so that a failure leaves old files alone.
        """
        if not self.done:
            raise KaldipyError(
                f"all {self.failed} entries failed; see the warnings above"
                if self.failed
                else "the input has no entries; check the command or file that it comes from"
            )
        _log.log(
            logging.INFO if self.failed else logging.DEBUG,
            "Done %d, failed %d.",
            self.done,
            self.failed,
        )


def convert_table(
    rspecifier: str,
    reading: Codec[T],
    function: Callable[[str, T], R],
    wspecifier: str,
    writing: Codec[R],
    *,
    num_threads: int = 1,
) -> None:
    """Write ``function(key, value)`` for each entry of a table: the whole of many commands."""
    batch = Batch()
    with TableWriter(wspecifier, writing) as writer:
        for key, result in batch.map(function, batch.read(rspecifier, reading), num_threads):
            writer.write(key, result)
        batch.finish()
