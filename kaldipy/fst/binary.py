"""OpenFst's binary files: the header, and the `vector`, `const`, `ngram` and look-ahead layouts.

Readers take bounded blocks and never read past the FST, so an FST may be followed by more data,
and a corrupt count ends in an error and not in a huge allocation. A look-ahead file is a `const`
FST followed by tables that can be derived from it, which are left unread.
"""

from __future__ import annotations

import struct
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from kaldipy.errors import FormatError
from kaldipy.fst.core import Fst, GraphError, offsets_of
from kaldipy.fst.ngram import read_ngram

MAGIC = struct.pack("<i", 2125659606)
_SYMBOLS_MAGIC, _ADD_ON_MAGIC = 2125658996, 446681434
_LOOKAHEAD_TYPES = ("olabel_lookahead", "ilabel_lookahead", "arc_lookahead")
_HAS_INPUT_SYMBOLS, _HAS_OUTPUT_SYMBOLS, _IS_ALIGNED = 1, 2, 4  # header flags
_EXPANDED, _MUTABLE = 1, 2  # property bits; OpenFst works out the others when it needs them
_ALIGNMENT = 16
_MAX_STRING = 1 << 20
_MAX_COUNT = 2**31 - 1
_BLOCK = 1 << 16  # states or arcs handled at a time

# Sizes in 32-bit words. An arc is input, output, weight, next state. A vector state is its final
# cost and a 64-bit arc count, then its arcs. A const state is its final cost, first arc, and
# counts of arcs, input epsilons and output epsilons; all the arcs follow all the states.
_ARC, _VECTOR_STATE, _CONST_STATE = 4, 3, 5

_SIZE, _LABEL, _BARE_ENTRY = struct.Struct("<i"), struct.Struct("<q"), 12

_Words = NDArray[np.int32]


class _Source:
    """A stream that gives exactly what is asked for, and counts it."""

    def __init__(self, stream: IO[bytes]) -> None:
        self._stream = stream
        self.position = 0

    def take(self, size: int) -> bytes:
        data = self._stream.read(size)
        self.position += len(data)
        if len(data) != size:
            raise FormatError("the FST is cut short" if self.position else "no FST: input is empty")
        return data

    def unpack(self, layout: str) -> tuple[Any, ...]:
        return struct.unpack(layout, self.take(struct.calcsize(layout)))

    def string(self) -> str:
        (size,) = self.unpack("<i")
        if not 0 <= size <= _MAX_STRING:
            raise FormatError(f"the FST header is corrupt: it has a string of {size} bytes")
        return self.take(size).decode(errors="surrogateescape")

    def opening(self) -> tuple[str, str, int, int]:
        """Return the types of an FST and of its arcs, its version and its flags."""
        if self.take(len(MAGIC)) != MAGIC:
            raise FormatError("not a binary OpenFst file")
        fst_type, arc_type, (version, flags) = self.string(), self.string(), self.unpack("<ii")
        return fst_type, arc_type, version, flags

    def rows(self, count: int, width: int) -> Iterator[_Words]:
        for first in range(0, count, _BLOCK):
            data = self.take(4 * width * min(_BLOCK, count - first))
            yield np.frombuffer(data, "<i4").reshape(-1, width)

    def array(self, dtype: str, count: int) -> NDArray[Any]:
        data, size = bytearray(), count * np.dtype(dtype).itemsize
        while len(data) < size:
            data += self.take(min(_MAX_STRING, size - len(data)))
        return np.frombuffer(data, dtype)

    def align(self) -> None:
        self.take(-self.position % _ALIGNMENT)


def _pack_string(text: str) -> bytes:
    data = text.encode(errors="surrogateescape")
    return struct.pack("<i", len(data)) + data


def _entry_end(data: bytes, at: int) -> int:
    """Return where a symbol table's entry ends, or a place that it cannot end before."""
    size = _SIZE.unpack_from(data, at)[0] if at + 4 <= len(data) else 0
    if not 0 <= size <= _MAX_STRING:
        raise FormatError(f"the FST header is corrupt: it has a string of {size} bytes")
    return at + _BARE_ENTRY + size


@dataclass(frozen=True)
class HeaderSymbols:
    """A symbol table as it is stored after a header."""

    name: str
    symbols: Mapping[int, str] = field(default_factory=dict)

    @classmethod
    def _read(cls, source: _Source) -> HeaderSymbols:
        if source.unpack("<i") != (_SYMBOLS_MAGIC,):
            raise FormatError("the symbol table in the FST header is corrupt")
        name = source.string()
        _, size = source.unpack("<qq")
        symbols, data, at = {}, b"", 0
        for left in range(size, 0, -1):
            while (end := _entry_end(data, at)) > len(data):
                # Each later entry has at least its two numbers, so this read cannot overshoot.
                ahead = _BARE_ENTRY * min(left - 1, _BLOCK)
                data, at = data[at:] + source.take(end - len(data) + ahead), 0
            text = data[at + 4 : end - 8].decode(errors="surrogateescape")
            symbols[_LABEL.unpack_from(data, end - 8)[0]], at = text, end
        return cls(name, symbols)

    def _pack(self) -> bytes:
        parts = [struct.pack("<i", _SYMBOLS_MAGIC), _pack_string(self.name)]
        parts.append(struct.pack("<qq", max(self.symbols, default=-1) + 1, len(self.symbols)))
        for label, symbol in self.symbols.items():
            parts += [_pack_string(symbol), struct.pack("<q", label)]
        return b"".join(parts)


Tables = tuple[HeaderSymbols | None, HeaderSymbols | None]
"""The symbol tables of an FST's input and output labels."""


@dataclass(frozen=True, kw_only=True)
class Header:
    """What every OpenFst file starts with, whatever its kind of arc."""

    fst_type: str = "vector"
    arc_type: str = "standard"
    version: int = 2
    properties: int = _EXPANDED | _MUTABLE
    start: int
    num_states: int
    num_arcs: int = 0  # vector files leave it at 0
    aligned: bool = False
    input_symbols: HeaderSymbols | None = None
    output_symbols: HeaderSymbols | None = None

    @classmethod
    def read(cls, stream: IO[bytes]) -> Header:
        """Read a header and its symbol tables, leaving `stream` at the first state."""
        return cls._read(_Source(stream))

    @staticmethod
    def has_output_symbols(stream: IO[bytes]) -> bool:
        """Read just enough of a header to tell."""
        return bool(_Source(stream).opening()[3] & _HAS_OUTPUT_SYMBOLS)

    @classmethod
    def _read(cls, source: _Source) -> Header:
        fst_type, arc_type, version, flags = source.opening()
        properties, start, num_states, num_arcs = source.unpack("<Qqqq")
        if not (0 <= num_states <= _MAX_COUNT and -1 <= start < num_states):
            raise FormatError(f"the FST header is corrupt: {num_states} states, start {start}")
        return cls(
            fst_type=fst_type,
            arc_type=arc_type,
            version=version,
            properties=properties,
            start=start,
            num_states=num_states,
            num_arcs=num_arcs,
            aligned=bool(flags & _IS_ALIGNED) or (fst_type, version) == ("const", 1),
            input_symbols=HeaderSymbols._read(source) if flags & _HAS_INPUT_SYMBOLS else None,
            output_symbols=HeaderSymbols._read(source) if flags & _HAS_OUTPUT_SYMBOLS else None,
        )

    def write(self, stream: IO[bytes]) -> None:
        """Write the header and its symbol tables."""
        tables = {_HAS_INPUT_SYMBOLS: self.input_symbols, _HAS_OUTPUT_SYMBOLS: self.output_symbols}
        flags = sum(flag for flag, table in tables.items() if table) + _IS_ALIGNED * self.aligned
        stream.write(MAGIC + _pack_string(self.fst_type) + _pack_string(self.arc_type))
        stream.write(struct.pack("<iiQ", self.version, flags, self.properties))
        stream.write(struct.pack("<qqq", self.start, self.num_states, self.num_arcs))
        stream.write(b"".join(table._pack() for table in tables.values() if table))


def read_binary(stream: IO[bytes]) -> Fst:
    """Read an FST with tropical or log weights, and check every index in it."""
    source = _Source(stream)
    header = Header._read(source)
    if header.fst_type in _LOOKAHEAD_TYPES:
        if source.unpack("<i") != (_ADD_ON_MAGIC,):
            raise FormatError(f"the {header.fst_type} FST is corrupt after its header")
        header = Header._read(source)
    if header.arc_type not in ("standard", "log"):
        raise FormatError(f"expected a graph of standard arcs, not {header.arc_type[:40]!r} arcs")
    try:
        fst = _read_body(source, header)
        fst.validate()
    except GraphError as error:
        raise FormatError(f"the FST is corrupt: {error}") from None
    return fst


def _read_body(source: _Source, header: Header) -> Fst:
    if header.fst_type == "ngram":
        return read_ngram(source.array)
    if header.fst_type not in ("vector", "const"):
        raise FormatError(
            f"cannot read a {header.fst_type[:40]!r} FST; run fstconvert --fst_type=const on it"
        )
    states, arcs = _Columns(2), _Columns(_ARC)
    (_read_vector if header.fst_type == "vector" else _read_const)(source, header, states, arcs)
    final, counts = states.finish()
    ilabel, olabel, weight, next_state = arcs.finish()
    weights, finals = weight.view(np.float32), final.view(np.float32)
    return Fst(header.start, offsets_of(counts), ilabel, olabel, weights, next_state, finals)


class _Columns:
    """Gathers blocks of rows into one array a column, with no second copy of the whole."""

    def __init__(self, width: int) -> None:
        self._columns = [bytearray() for _ in range(width)]

    def add(self, rows: _Words) -> None:
        for column, values in zip(self._columns, rows.T, strict=True):
            column += values.tobytes()

    def finish(self) -> list[_Words]:
        return [np.frombuffer(column, np.int32) for column in self._columns]


def _read_const(source: _Source, header: Header, states: _Columns, arcs: _Columns) -> None:
    if header.aligned:
        source.align()
    for rows in source.rows(header.num_states, _CONST_STATE):
        states.add(rows[:, [0, 2]])
    if header.aligned:
        source.align()
    for rows in source.rows(header.num_arcs, _ARC):
        arcs.add(rows)


def _read_vector(source: _Source, header: Header, states: _Columns, arcs: _Columns) -> None:
    states_left = header.num_states
    arc_words_left = 0  # of the state that the last block ended in
    unused = b""
    while states_left or arc_words_left:
        data, end = unused, arc_words_left
        heads: list[int] = []
        # The file holds at least this many words, so a read cannot overshoot.
        while 4 * (wanted := min(end + _VECTOR_STATE * states_left, _ARC * _BLOCK)) > len(data):
            data += source.take(4 * wanted - len(data))
            found, end = _find_states(memoryview(data).cast("I"), end, states_left)
            heads += found
            states_left -= len(found)
        whole = end if end <= wanted else wanted - (wanted - end) % _ARC
        arc_words_left, unused = end - whole, data[4 * whole :]

        words = np.frombuffer(data, "<i4", whole)
        state_words = np.array(heads, np.intp)[:, None] + np.arange(_VECTOR_STATE)
        if words[state_words[:, 2]].any():
            raise FormatError("the FST is corrupt: a state has an impossible number of arcs")
        states.add(words[state_words[:, :2]])
        arcs.add(np.delete(words, state_words.ravel()).reshape(-1, _ARC))


def _find_states(words: memoryview, position: int, limit: int) -> tuple[list[int], int]:
    """Return where up to `limit` states begin in a block, and where the last one's arcs end."""
    heads = []
    last = len(words) - _VECTOR_STATE
    for _ in range(limit):
        if position > last:
            break
        heads.append(position)
        position += _VECTOR_STATE + _ARC * words[position + 1]
    return heads, position


def write_binary(
    fst: Fst,
    stream: IO[bytes],
    *,
    const: bool = False,
    symbols: HeaderSymbols | Tables | None = None,
) -> None:
    """Write `fst` with standard arcs, in the vector layout or the const one, which loads faster."""
    tables = symbols if isinstance(symbols, tuple) else (symbols, symbols)
    Header(
        fst_type="const" if const else "vector",
        properties=_EXPANDED if const else _EXPANDED | _MUTABLE,
        start=fst.start,
        num_states=fst.num_states,
        num_arcs=fst.num_arcs if const else 0,
        input_symbols=tables[0],
        output_symbols=tables[1],
    ).write(stream)
    blocks = [
        (first, fst.offsets[first : first + _BLOCK + 1])
        for first in range(0, fst.num_states, _BLOCK)
    ]
    for first, offsets in blocks:
        final = fst.final[first : first + _BLOCK].view(np.int32)
        stream.write((_const_states if const else _vector_states)(fst, final, offsets).tobytes())
    if const:
        for _, offsets in blocks:
            stream.write(_arc_rows(fst, offsets).tobytes())


def _arc_rows(fst: Fst, offsets: NDArray[np.int64]) -> _Words:
    columns = (fst.ilabel, fst.olabel, fst.weight.view(np.int32), fst.next_state)
    return np.column_stack([column[offsets[0] : offsets[-1]] for column in columns])


def _const_states(fst: Fst, final: _Words, offsets: NDArray[np.int64]) -> _Words:
    epsilons = [
        np.diff(offsets_of(labels[offsets[0] : offsets[-1]] == 0)[offsets - offsets[0]])
        for labels in (fst.ilabel, fst.olabel)
    ]
    return np.column_stack([final, offsets[:-1], np.diff(offsets), *epsilons]).astype(np.int32)


def _vector_states(fst: Fst, final: _Words, offsets: NDArray[np.int64]) -> _Words:
    arcs = _arc_rows(fst, offsets)
    heads = _VECTOR_STATE * np.arange(len(final)) + _ARC * (offsets[:-1] - offsets[0])
    words = np.zeros(_VECTOR_STATE * len(final) + arcs.size, np.int32)
    is_arc = np.ones(len(words), bool)
    is_arc[heads[:, None] + np.arange(_VECTOR_STATE)] = False
    words[heads], words[heads + 1], words[is_arc] = final, np.diff(offsets), arcs.ravel()
    return words
