"""A cursor over the bytes of one of Julius's binary files."""

import struct
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np

from kaldipy.arrays import Floats
from kaldipy.errors import FormatError
from kaldipy.io.text import JAPANESE, decode_text

T = TypeVar("T")


class Cursor:
    """Reads numbers in one byte `order`, and never past the end."""

    def __init__(self, data: bytes, source: str, order: str) -> None:
        self.source = source
        self._data, self._order, self._at = data, order, 0

    def error(self, message: str) -> FormatError:
        return FormatError(
            f"{self.source}, byte {self._at}: {message}; copy or make the file again"
        )

    def raw(self, size: int) -> bytes:
        if not 0 <= size <= len(self._data) - self._at:
            raise self.error("the file is cut short or damaged")
        self._at += size
        return self._data[self._at - size : self._at]

    def fields(self, layout: str) -> tuple[Any, ...]:
        """Read numbers, named by the letters of `struct`."""
        layout = self._order + layout
        return struct.unpack(layout, self.raw(struct.calcsize(layout)))

    def count(self, letter: str) -> int:
        return self.fields(letter)[0]

    def floats(self, count: int) -> Floats:
        return np.frombuffer(self.raw(4 * count), self._order + "f4").astype(np.float32)

    def string(self) -> str:
        """Read up to a NUL."""
        length = self._data.find(b"\0", self._at) - self._at
        text = self.raw(length + 1 if length >= 0 else -1)[:-1]
        return (
            text.decode() if text.isascii() else decode_text(text, self.source, encoding=JAPANESE)
        )

    def records(self, read: Callable[[], T]) -> list[T]:
        """Read a count, and that many records."""
        return [read() for _ in range(self.count("I"))]

    def index(self, items: Sequence[Any]) -> int:
        """Read the number of one of `items`."""
        if (index := self.count("I")) >= len(items):
            raise self.error(f"entry {index} of a table of {len(items)} is asked for")
        return index
