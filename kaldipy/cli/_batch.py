"""The tables of a command: report a bad entry by its key, and continue."""

import logging
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import TypeVar

from kaldipy.errors import KaldipyError
from kaldipy.io.codecs import Codec
from kaldipy.io.serial import Reader, Writer
from kaldipy.io.streams import open_output
from kaldipy.io.tables import TableLookup, TableWriter, read_table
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

    def write(self, results: Iterable[tuple[str, R]], wspecifier: str, codec: Codec[R]) -> None:
        """Write the results as a table, and finish."""
        with TableWriter(wspecifier, codec) as writer:
            for key, result in results:
                writer.write(key, result)
            self.finish()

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
    results = batch.map(function, batch.read(rspecifier, reading), num_threads)
    batch.write(results, wspecifier, writing)


def convert_to_text(
    rspecifier: str, codec: Codec[T], lines: Callable[[str, T], str], name: str
) -> None:
    """Write ``lines(key, value)`` for each entry of a table, all to one file."""
    batch = Batch()
    with open_output(name) as stream:
        for _, text in batch.map(lines, batch.read(rspecifier, codec)):
            stream.write(text.encode(errors="surrogateescape"))
        batch.finish()


@contextmanager
def optional_table(
    rspecifier: str, codec: Codec[T], utt2spk: str = ""
) -> Iterator[Callable[[str], T | None]]:
    """Give a function from a key to its entry, or to None if no table was named."""
    if not rspecifier:
        yield lambda key: None
        return
    with TableLookup(rspecifier, codec, utt2spk=utt2spk) as table:
        yield table.__getitem__


def write_only(name: str, write: Callable[[Writer, T], None]) -> Codec[T]:
    """Make the codec of a kind of table that no command reads."""

    def read(reader: Reader) -> T:
        raise reader.error(f"tables of {name} can only be written")

    return Codec(name, read, write)
