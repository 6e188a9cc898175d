"""Lattices in Kaldi's tables, text and binary.

Both codecs read both of Kaldi's kinds. `LATTICE` writes CompactLattice, and joins the frames of a
state-level lattice into longer arcs as it reads. `STATE_LATTICE` writes Lattice, which has an arc
for each frame, and reads either kind as it is.

A binary lattice carries its `Notes` as the output symbol table of its OpenFst header, which Kaldi
reads past. The table's name holds the numbers.
"""

import math
import zlib
from dataclasses import replace
from functools import partial

import numpy as np

from kaldipy.errors import FormatError
from kaldipy.fst.binary import MAGIC, Header, HeaderSymbols
from kaldipy.io.codecs import Codec
from kaldipy.io.serial import Reader, Writer
from kaldipy.lattice._binary import pack_states, read_states
from kaldipy.lattice._rows import Rows
from kaldipy.lattice._text import format_rows, read_rows
from kaldipy.lattice.core import Lattice, LatticeError
from kaldipy.lattice.notes import UNKNOWN_SCALE, Notes, UnknownScale
from kaldipy.lattice.state_level import merge_chains, split_frames

_ARC_TYPES = {True: "compactlattice44", False: "lattice4"}
_NOTES_MARK = "kaldipy-notes-1"
_NO_SCALE = "1"  # a noted scale of 1 is written as 1.0


def _read(reader: Reader, *, merge: bool) -> Lattice:
    if reader.peek_byte() == b"\0":
        raise reader.error("expected a lattice; this archive holds something else")
    if reader.peek_byte() == MAGIC[:1]:
        header = _read_header(reader)
        compact = header.arc_type == _ARC_TYPES[True]
        rows = read_states(reader, header.num_states, header.start, compact=compact)
        notes = _parse_notes(reader, header.output_symbols, rows)
    else:
        (rows, compact), notes = read_rows(reader), Notes(UNKNOWN_SCALE)
    try:
        lattice = rows.to_lattice(notes)
    except LatticeError as error:
        raise reader.error(f"{error}; the file is corrupt") from None
    return merge_chains(lattice) if merge and not compact else lattice


def _read_header(reader: Reader) -> Header:
    try:
        header = Header.read(reader.stream)
    except FormatError as error:
        raise reader.error(str(error)) from None
    if header.fst_type != "vector" or header.arc_type not in _ARC_TYPES.values():
        raise reader.error(f"expected a lattice, found an FST of {header.arc_type[:30]!r} arcs")
    return header


def _write(writer: Writer, lattice: Lattice, *, compact: bool) -> None:
    if not compact:
        lattice = split_frames(lattice)
    rows = Rows.of(lattice, frames_on_finals=compact)
    if not writer.binary:
        writer.text(format_rows(rows, compact=compact))
        return
    num_states = int(rows.source.max(initial=-1)) + 1
    Header(
        arc_type=_ARC_TYPES[compact],
        start=rows.start,
        num_states=num_states,
        output_symbols=_format_notes(lattice.notes, rows),
    ).write(writer.stream)
    writer.raw(pack_states(rows, num_states, compact=compact))


def _format_notes(notes: Notes, rows: Rows) -> HeaderSymbols | None:
    if notes.words is None and notes == Notes():
        return None
    scale = (
        _NO_SCALE if isinstance(notes.acoustic_scale, UnknownScale) else float(notes.acoustic_scale)
    )
    numbers = scale, float(notes.word_penalty), float(notes.frame_shift)
    name = " ".join(map(str, [_NOTES_MARK, *numbers, int(notes.word_aligned), _fingerprint(rows)]))
    if notes.words is None:
        return HeaderSymbols(name)
    words = {word: notes.spell(word) for word in np.unique(rows.word).tolist()}
    return HeaderSymbols(name, words | {0: "<eps>"})


def _parse_notes(reader: Reader, table: HeaderSymbols | None, rows: Rows) -> Notes:
    if table is None or not table.name.startswith(_NOTES_MARK + " "):
        return Notes(UNKNOWN_SCALE)
    try:
        scale, penalty, shift, aligned, fingerprint = map(float, table.name.split()[1:])
    except ValueError:
        scale = penalty = shift = math.nan
    if not (math.isfinite(scale + penalty + shift) and shift > 0):
        raise reader.error("the notes in the lattice's header are corrupt")
    notes = Notes(UNKNOWN_SCALE, frame_shift=shift, words=table.symbols or None)
    if fingerprint != _fingerprint(rows):  # Kaldi's programs pass the table on as they rescale
        return notes
    scale = UNKNOWN_SCALE if table.name.split()[1] == _NO_SCALE else scale
    return replace(notes, acoustic_scale=scale, word_penalty=penalty, word_aligned=bool(aligned))


def _fingerprint(rows: Rows) -> int:
    """Sum up the costs in a way that the order of the arcs does not affect."""
    bits = rows.graph_cost.view(np.int32) + rows.acoustic_cost.view(np.int32)
    return zlib.crc32(np.sort(bits).tobytes())


LATTICE: Codec[Lattice] = Codec(
    "lattice", partial(_read, merge=True), partial(_write, compact=True), marked=False
)
"""The codec of tables of lattices. It reads both of Kaldi's kinds, and writes CompactLattice."""
STATE_LATTICE: Codec[Lattice] = Codec(
    "lattice", partial(_read, merge=False), partial(_write, compact=False), marked=False
)
