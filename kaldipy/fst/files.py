"""FSTs in files and in tables: OpenFst's binary layouts, and its text form with numeric labels."""

import io
import os
from collections.abc import Iterable, Iterator
from typing import IO

from kaldipy.errors import FormatError, LimitError, UsageError
from kaldipy.fst.binary import MAGIC, HeaderSymbols, read_binary, write_binary
from kaldipy.fst.core import NO_STATE, Arc, Fst, GraphError
from kaldipy.fst.openfst import FstLike, as_fst, tables_of
from kaldipy.io.codecs import Codec
from kaldipy.io.serial import Reader, Writer
from kaldipy.io.streams import Name, describe, open_input, open_output
from kaldipy.io.text import Line, marked_encoding, stream_lines
from kaldipy.options import require

_MAX_UNUSED_STATES = 1 << 20  # the text form numbers its states freely, and each takes memory


def read_fst(name: Name | bytes | IO[bytes]) -> Fst:
    """Read an FST from a file, bytes or a binary stream.

    It may be in the text form, or of the types vector, const, ngram or olabel_lookahead.
    A `str` is an extended file name. A stream is read to its end.
    """
    if isinstance(name, str | os.PathLike):
        with open_input(name) as stream:
            return _read(stream, describe(name))
    require(not hasattr(name, "arc_type"), "this is an FST already; convert it with as_fst")
    data = name.read() if hasattr(name, "read") and not isinstance(name, io.TextIOBase) else name
    if not isinstance(data, bytes | bytearray | memoryview):
        raise UsageError(
            f"read_fst takes a file name, bytes or a binary stream, not {type(name).__name__}"
        )
    source = "the bytes" if data is name else str(getattr(name, "name", "the stream"))
    return _read(io.BufferedReader(io.BytesIO(data)), source)


def _read(stream: io.BufferedReader, source: str) -> Fst:
    head = stream.peek(1)
    if not head:
        raise FormatError(f"{source}: expected an FST, found nothing; did the step before fail?")
    if head.startswith(MAGIC[:1]):
        return _read_binary(Reader(stream, source))
    if b"\0" in head and not marked_encoding(head):
        raise FormatError(f"{source} is not an FST, but another binary file; check the path")
    try:
        return _parse(stream_lines(stream, source), source)
    except FormatError as error:
        raise FormatError(f"{error}; is this an FST?") from None


def write_fst(
    fst: FstLike, name: Name, *, const: bool = False, symbols: HeaderSymbols | None = None
) -> None:
    """Write a binary FST, in the `const` layout that loads faster or else the vector one.

    `symbols` is stored in the header as the table of both sides' labels. By default a pywrapfst or
    pynini FST keeps its own tables.
    """
    converted = as_fst(fst)
    with open_output(name) as stream:
        write_binary(converted, stream, const=const, symbols=symbols or tables_of(fst))


def format_fst(fst: FstLike) -> str:
    """Give the text form: a line for each arc and each final state, those of the start first."""
    fst = as_fst(fst)
    if fst.start == NO_STATE or not (fst.arcs(fst.start) or fst.final[fst.start] < float("inf")):
        return ""
    lines = []
    for state in [fst.start, *range(fst.start), *range(fst.start + 1, fst.num_states)]:
        lines += [_format_line(arc[:4], arc.weight) for arc in fst.arcs(state)]
        if fst.final[state] < float("inf"):
            lines.append(_format_line([state], fst.final[state]))
    return "".join(lines)


def _format_line(numbers: Iterable[int], cost: float) -> str:
    weight = f"\t{cost:.9g}".replace("inf", "Infinity") if cost else ""
    return "\t".join(map(str, numbers)) + weight + "\n"


def _parse(lines: Iterable[Line], source: str) -> Fst:
    arcs: list[Arc] = []
    final: dict[int, float] = {}
    start, largest = NO_STATE, 0
    for line in lines:
        fields = line.fields
        if len(fields) not in (1, 2, 4, 5):
            raise line.error("expected SOURCE NEXT INPUT OUTPUT [COST], or STATE [COST]")
        cost = line.real(fields.pop()) if len(fields) in (2, 5) else 0.0
        numbers = [line.integer(field) for field in fields]
        if min(numbers) < 0:
            raise line.error("states and labels count from 0")
        start = numbers[0] if start == NO_STATE else start
        largest = max(largest, *numbers[:2])
        if len(numbers) == 1:
            final[numbers[0]] = cost
        else:
            arcs.append(Arc._make([*numbers, cost]))
    if largest > 2 * len(arcs) + len(final) + _MAX_UNUSED_STATES:
        raise LimitError(f"{source}: state {largest} in so small an FST; number the states from 0")
    try:
        return Fst.from_arcs(arcs, final, start)
    except GraphError as error:
        raise FormatError(f"{source}: {error}") from None


def _read_binary(reader: Reader) -> Fst:
    try:
        return read_binary(reader.stream)
    except FormatError as error:
        raise FormatError(f"{reader.source}: {error}") from None


def _entry_lines(reader: Reader) -> Iterator[Line]:
    """Give the lines of a table's entry, which begins on a new line and ends at a blank one."""
    number = 1
    text = reader.line().strip() or reader.line().strip()
    while text:
        yield Line(reader.source, number, text.decode(errors="replace"))
        number, text = number + 1, reader.line().strip()


def _read_entry(reader: Reader) -> Fst:
    if reader.peek_byte() in (MAGIC[:1], b""):
        return _read_binary(reader)
    return _parse(_entry_lines(reader), reader.source)


def _write_entry(writer: Writer, fst: FstLike) -> None:
    if writer.binary:
        write_binary(as_fst(fst), writer.stream)
    else:
        writer.text(f"\n{format_fst(fst)}\n")


FST: Codec[Fst] = Codec("FST", _read_entry, _write_entry, marked=False)
"""The codec of tables of FSTs, such as training graphs."""
