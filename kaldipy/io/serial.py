"""Kaldi's serialisation of tokens, numbers, vectors and matrices, in text and in binary."""

import io
import re
import struct
from collections.abc import Callable, Iterable
from typing import Any, BinaryIO, TypeVar

import numpy as np

from kaldipy.arrays import Array, Ints
from kaldipy.errors import FormatError
from kaldipy.io import matrix as compressed
from kaldipy.io.streams import Name, describe, open_input, open_output
from kaldipy.io.text import as_plain

T = TypeVar("T")

MAX_TOKEN = 4096
"""The most bytes in a token or a key."""

_CHUNK = 1 << 22  # memory is claimed only as fast as data arrives, whatever a size field says
_WORD = re.compile(rb"\s*(\S+)(\s)")
_INT32 = struct.Struct("<bi")
_REALS: dict[bytes, np.dtype[Any]] = {b"F": np.dtype("<f4"), b"D": np.dtype("<f8")}


class Reader:
    """Reads the parts of Kaldi objects from a stream. `source` names it in errors."""

    def __init__(self, stream: io.BufferedReader, source: str, *, binary: bool = False) -> None:
        self.stream = stream
        self.source = source
        self.binary = binary
        self._peeked: str | None = None

    @classmethod
    def from_bytes(cls, data: bytes, source: str) -> "Reader":
        """Read from memory, starting with the mark that tells binary from text."""
        reader = cls(io.BufferedReader(io.BytesIO(data)), source)
        reader.detect_mode()
        return reader

    def error(self, message: str) -> FormatError:
        """Make an error that names the source and, where it can be told, the position."""
        place = f" at byte {self.stream.tell()}" if self.stream.seekable() else ""
        return FormatError(f"{self.source}{place}: {message}")

    def detect_mode(self) -> None:
        """Consume the mark that begins a binary object, and set `binary`."""
        first = self.peek_byte()
        self.binary = first == b"\0"
        if self.binary and self.raw(2) != b"\0B":
            raise self.error("this is not a Kaldi object; check the path")
        if first == b"\xef" and self.stream.peek(3).startswith(b"\xef\xbb\xbf"):
            self.raw(3)

    def peek_byte(self) -> bytes:
        """Return the next byte without consuming it; empty at the end."""
        return self.stream.peek(1)[:1]

    def raw(self, size: int) -> bytes:
        """Read exactly `size` bytes."""
        if not 0 <= size <= _CHUNK:
            return self.array(np.uint8, size).tobytes()
        data = self.stream.read(size)
        if len(data) < size:
            raise self._truncated()
        return data

    def array(self, dtype: Any, count: int) -> Array:
        """Read `count` raw items into a new, writable array."""
        size = np.dtype(dtype).itemsize * count
        if size < 0:
            raise self.error(f"a size is negative ({count}); the file is corrupt")
        data = np.empty(min(size, _CHUNK), np.uint8)
        filled = 0
        while filled < size:
            if filled == len(data):
                data.resize(min(size, 2 * filled), refcheck=False)
            got = self.stream.readinto(data[filled:].data)
            if not got:
                raise self._truncated()
            filled += got
        return data.view(dtype)

    def word(self) -> tuple[bytes, bytes]:
        """Read up to white space. Return the word, empty at the end, and the byte after it."""
        if (match := _WORD.match(self.stream.peek(1), 0, MAX_TOKEN)) is not None:
            self.stream.read(match.end())
            return match[1], match[2]
        word = b""
        while (byte := self.stream.read(1)) and not (word and byte.isspace()):
            word += byte.strip()
            if len(word) > MAX_TOKEN:
                raise self.error(f"a token passes {MAX_TOKEN} bytes; is this the right file?")
        return word, byte

    def token(self) -> str:
        """Read a token such as ``<Topology>``."""
        if self._peeked is not None:
            token, self._peeked = self._peeked, None
            return token
        word, _ = self.word()
        if not word:
            raise self._truncated()
        return word.decode("utf-8", "replace")

    def peek_token(self) -> str:
        """Return the next token, which the next `token` or `expect` gives again."""
        self._peeked = self.token()
        return self._peeked

    def expect(self, *tokens: str) -> None:
        """Read these tokens, in order."""
        for wanted in tokens:
            if (found := self.token()) != wanted:
                raise self.error(
                    f"expected {wanted}, found {found[:30]!r}; "
                    "the file is corrupt or of another kind"
                )

    def one_of(self, *tokens: str) -> str:
        """Read a token that must be one of these, and return it."""
        if (found := self.token()) not in tokens:
            raise self.error(
                f"expected {' or '.join(tokens)}, found {found[:30]!r}; "
                "the file is corrupt or of another kind"
            )
        return found

    def int32(self) -> int:
        """Read a 32-bit integer, signed or unsigned."""
        if not self.binary:
            return int(self.numbers([self.token()], np.int32)[0])
        size, value = _INT32.unpack(self.raw(5))
        if abs(size) != 4:
            raise self.error("expected an integer; the file is corrupt or of another kind")
        return value

    def size(self, limit: int = 2**31 - 1) -> int:
        """Read a count, from 0 to `limit`."""
        if not 0 <= (value := self.int32()) <= limit:
            raise self.error(f"a count is {value}, outside 0 to {limit}; the file is corrupt")
        return value

    def real(self) -> float:
        """Read a float or a double."""
        if not self.binary:
            return float(self.numbers([self.token()], np.float64)[0])
        size = self.raw(1)[0]
        if size not in (4, 8):
            raise self.error("expected a number; the file is corrupt or of another kind")
        return struct.unpack("<f" if size == 4 else "<d", self.raw(size))[0]

    def boolean(self) -> bool:
        """Read ``T`` or ``F``."""
        found = self.raw(1).decode("latin-1") if self.binary else self.token()
        if found not in ("T", "F"):
            raise self.error(f"expected T or F, found {found[:30]!r}; the file is corrupt")
        return found == "T"

    def int_vector(self) -> Ints:
        """Read integers as objects hold them: ``[ 1 2 3 ]``, or a count and raw values."""
        if self.binary:
            return self.array("<i4", self.size())
        return self.numbers(self._bracketed().split(), np.int32)

    def vector(self, dtype: Any = np.float32) -> Array:
        """Read a vector of either precision; ``dtype=None`` keeps the file's."""
        if not self.binary:
            return self.numbers(self._bracketed().split(), dtype or np.float32)
        stored = self._real_type(self.token(), "V", "vector")
        return _cast(self.array(stored, self.size()), dtype)

    def matrix(self, dtype: Any = np.float32) -> Array:
        """Read a float, double or compressed matrix; ``dtype=None`` keeps the file's precision."""
        if not self.binary:
            rows = [
                row for line in re.split(rb"[\r\n;]", self._bracketed()) if (row := line.split())
            ]
            if len({len(row) for row in rows}) > 1:
                raise self.error("the rows of a matrix differ in length; put one row on each line")
            shape = (len(rows), len(rows[0]) if rows else 0)
            return self.numbers(rows, dtype or np.float32).reshape(shape)
        token = self.token()
        if token in compressed.KINDS:
            return _cast(compressed.read_compressed(token, self.array, self.error), dtype)
        stored = self._real_type(token, "M", "matrix")
        height, width = self.size(), self.size()
        if (height == 0) != (width == 0):
            raise self.error(f"a matrix is {height} by {width}; the file is corrupt")
        return _cast(self.array(stored, height * width).reshape(height, width), dtype)

    def symmetric(self, dtype: Any = np.float32) -> Array:
        """Read a symmetric matrix, stored as its lower triangle, as a full one."""
        if self.binary:
            stored = self._real_type(self.token(), "P", "symmetric matrix")
            dim = self.size()
            packed = _cast(self.array(stored, dim * (dim + 1) // 2), dtype)
        else:
            packed = self.vector(dtype)
            dim = int((2 * len(packed)) ** 0.5)
            if dim * (dim + 1) // 2 != len(packed):
                raise self.error(f"{len(packed)} numbers make no triangle; the file is corrupt")
        full = np.empty((dim, dim), packed.dtype)
        full[np.tril_indices(dim)] = full.T[np.tril_indices(dim)] = packed
        return full

    def line(self) -> bytes:
        """Read the rest of a line of text."""
        return self.stream.readline()

    def numbers(self, words: Any, dtype: Any) -> Array:
        """Convert words, or rows of words, that were read from this stream."""
        try:
            with np.errstate(over="ignore"):
                return np.array(words, dtype=dtype)
        except (ValueError, OverflowError) as error:
            found = re.sub(r"^b(?=['\"])", "", str(error).rpartition(": ")[2])[:50]
            wanted = "a whole number" if np.dtype(dtype).kind == "i" else "a number"
            raise self.error(f"expected {wanted}, found {found}") from None

    def _bracketed(self) -> bytes:
        """Read ``[ … ]`` and return what is between the brackets."""
        if self._peeked is not None:
            opening = self.token().encode()
        else:
            while (opening := self.stream.read(1)).isspace():
                pass
        if not opening.startswith(b"["):
            found = (opening + self.stream.peek(1)[:20]).decode("utf-8", "replace")
            raise self.error(f"expected [, found {found!r}; the file is corrupt or of another kind")
        parts = [opening[1:], b" "]
        while (end := (ahead := self.stream.peek(1)).find(b"]")) < 0:
            if not ahead:
                raise self._truncated()
            parts.append(self.stream.read(len(ahead)))
        parts.append(self.stream.read(end + 1)[:-1])
        return b"".join(parts)

    def _real_type(self, token: str, letter: str, wanted: str) -> np.dtype[Any]:
        if token not in ("F" + letter, "D" + letter):
            raise self.error(f"expected a {wanted}, found {token[:30]!r}; is this the right file?")
        return _REALS[token[0].encode()]

    def _truncated(self) -> FormatError:
        return self.error("the data ends too early; it is truncated or of another kind")


class Writer:
    """Writes the parts of Kaldi objects to a stream; each method mirrors one of `Reader`."""

    def __init__(self, stream: BinaryIO, *, binary: bool = True) -> None:
        self.stream = stream
        self.binary = binary

    def mark_mode(self) -> None:
        """Write the mark that begins a binary object."""
        if self.binary:
            self.raw(b"\0B")

    def raw(self, data: bytes | Array) -> None:
        """Write bytes, or an array's memory."""
        self.stream.write(data if isinstance(data, bytes) else data.tobytes())

    def text(self, text: str) -> None:
        """Write layout, such as a line break, that only the text form has."""
        if not self.binary:
            self.raw(text.encode())

    def token(self, *tokens: str) -> None:
        self.raw("".join(f"{token} " for token in tokens).encode())

    def int32(self, value: int, *, unsigned: bool = False) -> None:
        if self.binary:
            self.raw(_INT32.pack(-4 if unsigned else 4, value))
        self.text(f"{value} ")

    def real(self, value: float, *, double: bool = False) -> None:
        if self.binary:
            self.raw(struct.pack("<bd", 8, value) if double else struct.pack("<bf", 4, value))
        self.text(f"{value:.7g} ")

    def boolean(self, value: bool) -> None:
        self.raw(b"T" if value else b"F")
        self.text(" ")

    def int_vector(self, values: Iterable[int] | Array) -> None:
        array = np.asarray(values if isinstance(values, np.ndarray) else list(values), "<i4")
        if self.binary:
            self.int32(len(array))
            self.raw(array)
        else:
            self.token("[", *array.tolist())
            self.text("]\n")

    def vector(self, values: Array) -> None:
        """Write a vector, as doubles if it is float64 and as floats otherwise."""
        if self.binary:
            self._reals("V", values, values.shape)
        else:
            self.text(f" [ {_format(values)}]\n")

    def matrix(self, values: Array, *, compression: int = 0) -> None:
        """Write a matrix in its own precision, or by one of Kaldi's compression methods, 1 to 7."""
        if not self.binary:
            self.text(" [" + "".join(f"\n  {_format(row)}" for row in values if len(row)))
            self.text("]\n" if values.size else " ]\n")
        elif compression and values.size:
            self.raw(compressed.compress(values, compression))
        else:
            self._reals("M", values, values.shape if values.size else (0, 0))

    def symmetric(self, values: Array) -> None:
        """Write the lower triangle of a symmetric matrix."""
        if self.binary:
            self._reals("P", values[np.tril_indices(len(values))], values.shape[:1])
        else:
            rows = (_format(row[: index + 1]) for index, row in enumerate(values))
            self.text("[\n" + "\n".join(rows) + "]\n")

    def _reals(self, letter: str, values: Array, sizes: tuple[int, ...]) -> None:
        precision = "D" if values.dtype == np.float64 else "F"
        self.token(precision + letter)
        for size in sizes:
            self.int32(size)
        self.raw(values.astype(_REALS[precision.encode()], copy=False))


def read_object(name: Name, read: Callable[[Reader], T]) -> T:
    """Read one object, text or binary: ``read_object("final.mat", Reader.matrix)``."""
    with open_input(name) as stream:
        reader = Reader(as_plain(stream, describe(name)), describe(name))
        reader.detect_mode()
        return read(reader)


def write_object(name: Name, write: Callable[[Writer], None], *, binary: bool = True) -> None:
    """Write one object: ``write_object("tree", tree.write)``."""
    with open_output(name) as stream:
        writer = Writer(stream, binary=binary)
        writer.mark_mode()
        write(writer)


def _cast(values: Array, dtype: Any) -> Array:
    if dtype is None or values.dtype == dtype:
        return values
    with np.errstate(over="ignore", invalid="ignore"):
        return values.astype(dtype)


def _format(values: Array) -> str:
    return ("%.7g " * len(values)) % tuple(values.tolist())
