"""What the entries of a table hold. Other types keep their codec beside them."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Generic, TypeAlias, TypeVar

import numpy as np

from kaldipy.arrays import Array, Ints
from kaldipy.errors import UsageError, warn_if_string
from kaldipy.io.serial import Reader, Writer

T = TypeVar("T")

_TAGGED_INT = np.dtype([("size", "i1"), ("value", "<i4")])


@dataclass(frozen=True)
class Codec(Generic[T]):
    """How one entry of a table is read and written."""

    name: str
    read: Callable[[Reader], T]
    write: Callable[[Writer, T], None]
    marked: bool = True
    """Whether a binary entry starts with Kaldi's mark. FSTs, lattices, audio and tokens do not:
    their `read` tells the form by itself, while `Writer.binary` still says which is wanted."""
    load: Callable[[str], T] | None = None
    """Reads a whole location in a script file, where `read` on its stream will not do."""


@dataclass(frozen=True, eq=False)
class Posterior:
    """Weighted ids for each frame: frame ``t`` has entries ``offsets[t]:offsets[t + 1]``."""

    offsets: Array
    """int64, ``[frames + 1]``."""
    ids: Ints
    weights: Array
    """float32."""

    @classmethod
    def from_alignment(cls, alignment: Ints) -> "Posterior":
        """Give each frame its one id, with weight 1."""
        return cls(np.arange(len(alignment) + 1), alignment, np.ones(len(alignment), np.float32))

    @classmethod
    def from_lists(cls, frames: Sequence[Sequence[tuple[int, float]]]) -> "Posterior":
        """Take a list of ``(id, weight)`` for each frame."""
        offsets = np.cumsum([0, *map(len, frames)])
        ids = np.array([index for frame in frames for index, _ in frame], np.int32)
        weights = np.array([weight for frame in frames for _, weight in frame], np.float32)
        return cls(offsets, ids, weights)

    def to_lists(self) -> list[list[tuple[int, float]]]:
        """Give a list of ``(id, weight)`` for each frame."""
        pairs = list(zip(self.ids.tolist(), self.weights.tolist()))
        return [pairs[start:end] for start, end in zip(self.offsets, self.offsets[1:])]

    @property
    def frames(self) -> Ints:
        """The frame of each entry."""
        return np.repeat(np.arange(len(self), dtype=np.int32), np.diff(self.offsets))

    def __len__(self) -> int:
        return len(self.offsets) - 1


def _array_codec(name: str, read: Any, write: Any, dtype: Any) -> Codec[Array]:
    def write_entry(writer: Writer, values: Array) -> None:
        values = np.asarray(values, dtype)
        if values.size and values.ndim != (2 if name == "matrix" else 1):
            raise UsageError(f"an array of shape {values.shape} is not a {name}; use another codec")
        write(writer, values)

    return Codec(name, lambda reader: read(reader, dtype), write_entry)


def compressed_matrix(method: int = 1) -> Codec[Array]:
    """Give a codec that writes matrices by one of Kaldi's compression methods, 1 to 7."""
    return Codec("matrix", Reader.matrix, lambda out, value: out.matrix(value, compression=method))


def _read_ints(reader: Reader) -> Ints:
    if not reader.binary:
        return reader.numbers(reader.line().split(), np.int32)
    tagged = reader.array(_TAGGED_INT, reader.size())
    if (tagged["size"] != 4).any():
        raise reader.error("expected integers; the archive is corrupt or of another kind")
    return np.array(tagged["value"])


def _write_ints(writer: Writer, values: Sequence[int] | Ints) -> None:
    if writer.binary:
        tagged = np.empty(len(values), _TAGGED_INT)
        tagged["size"], tagged["value"] = 4, values
        writer.int32(len(values))
        writer.raw(tagged)
    else:
        writer.token(*np.asarray(values, np.int32).tolist())
        writer.text("\n")


def _read_int_lists(reader: Reader) -> list[Ints]:
    if reader.binary:
        return [_read_ints(reader) for _ in range(reader.size())]
    *lists, rest = reader.line().split(b";")
    if rest.strip():
        raise reader.error("each list of integers must end with ';'")
    return [reader.numbers(text.split(), np.int32) for text in lists]


def _write_int_lists(writer: Writer, lists: Sequence[Sequence[int] | Ints]) -> None:
    if writer.binary:
        writer.int32(len(lists))
    for values in lists:
        if writer.binary:
            _write_ints(writer, values)
        else:
            writer.token(*map(str, values), ";")
    writer.text("\n")


def _read_posterior(reader: Reader) -> Posterior:
    """In binary, every count, id and weight takes five bytes, so all can be read as integers."""
    if not reader.binary:
        return _parse_posterior(reader)
    counts, parts = [0], []
    for _ in range(reader.size()):
        counts.append(reader.size())
        parts.append(reader.raw(10 * counts[-1]))
    tagged = np.frombuffer(b"".join(parts), _TAGGED_INT)
    if (tagged["size"] != 4).any():
        raise reader.error("expected posteriors; the archive is corrupt or of another kind")
    ids, weights = np.array(tagged["value"][::2]), np.array(tagged["value"][1::2]).view("<f4")
    return Posterior(np.cumsum(counts), ids, weights)


def _parse_posterior(reader: Reader) -> Posterior:
    *between, last = re.split(rb"\[([^\[\]]*)\]", reader.line())
    frames = [text.split() for text in between[1::2]]
    if b"".join([*between[::2], last]).strip() or any(len(frame) % 2 for frame in frames):
        raise reader.error("expected [ id weight … ] for each frame")
    words = [word for frame in frames for word in frame]
    offsets = np.cumsum([0, *(len(frame) // 2 for frame in frames)])
    ids, weights = reader.numbers(words[::2], np.int32), reader.numbers(words[1::2], np.float32)
    return Posterior(offsets, ids, weights)


def _write_posterior(writer: Writer, posterior: Posterior) -> None:
    if not writer.binary:
        for frame in posterior.to_lists():
            writer.token("[", *(f"{index} {weight:.7g}" for index, weight in frame), "]")
        writer.text("\n")
        return
    tagged = np.empty(len(posterior) + 2 * len(posterior.ids), _TAGGED_INT)
    tagged["size"] = 4
    entries = posterior.frames + 1 + 2 * np.arange(len(posterior.ids))
    values = tagged["value"]
    values[np.arange(len(posterior)) + 2 * posterior.offsets[:-1]] = np.diff(posterior.offsets)
    values[entries] = posterior.ids
    values[entries + 1] = posterior.weights.astype("<f4").view("<i4")
    writer.int32(len(posterior))
    writer.raw(tagged)


def _read_tokens(reader: Reader) -> list[str]:
    try:
        text = reader.line().decode()
    except UnicodeDecodeError:
        raise reader.error("not valid UTF-8; save the file as UTF-8") from None
    if "\0" in text:
        raise reader.error("binary data where text belongs; check the path")
    return text.split()


def _read_token(reader: Reader) -> str:
    tokens = _read_tokens(reader)
    if len(tokens) != 1:
        raise reader.error(f"expected one word after the key, found {len(tokens)}")
    return tokens[0]


def _write_tokens(writer: Writer, tokens: Sequence[str]) -> None:
    warn_if_string(tokens)
    writer.raw(" ".join(tokens).encode() + b"\n")


def _scalar_codec(name: str, read: Any, write: Any, dtype: Any) -> Codec[Any]:
    def read_entry(reader: Reader) -> Any:
        if reader.binary:
            return read(reader)
        return reader.numbers([_read_token(reader)], dtype).item()

    def write_entry(writer: Writer, value: Any) -> None:
        write(writer, value)
        writer.text("\n")

    return Codec(name, read_entry, write_entry)


_IntSequence: TypeAlias = Any  # read as int32 arrays, written from any sequence of integers

MATRIX = _array_codec("matrix", Reader.matrix, Writer.matrix, np.float32)
"""The codec of float32 matrices, such as features; it also reads double and compressed ones."""
DOUBLE_MATRIX = _array_codec("matrix", Reader.matrix, Writer.matrix, np.float64)
"""The codec of float64 matrices, such as CMVN statistics."""
ANY_MATRIX = _array_codec("matrix", Reader.matrix, Writer.matrix, None)
VECTOR = _array_codec("vector", Reader.vector, Writer.vector, np.float32)
"""The codec of float32 vectors."""
DOUBLE_VECTOR = _array_codec("vector", Reader.vector, Writer.vector, np.float64)
ANY_VECTOR = _array_codec("vector", Reader.vector, Writer.vector, None)
INT: Codec[int] = _scalar_codec("integer", Reader.int32, Writer.int32, np.int32)
"""The codec of one integer for each key."""
FLOAT: Codec[float] = _scalar_codec("number", Reader.real, Writer.real, np.float64)
"""The codec of one number for each key."""
INT_VECTOR: Codec[_IntSequence] = Codec("integer vector", _read_ints, _write_ints)
"""The codec of int32 vectors, such as alignments and word-ids."""
INT_VECTORS: Codec[list[_IntSequence]] = Codec("integer lists", _read_int_lists, _write_int_lists)
"""The codec of lists of int32 vectors, such as Gaussian selections."""
POSTERIOR = Codec("posterior", _read_posterior, _write_posterior)
"""The codec of `Posterior` entries."""
TOKEN: Codec[str] = Codec("token", _read_token, lambda out, text: _write_tokens(out, [text]), False)
"""The codec of one word for each key, as in ``utt2spk``."""
TOKENS: Codec[list[str]] = Codec("tokens", _read_tokens, _write_tokens, False)
"""The codec of a list of words for each key, as in ``text``."""
