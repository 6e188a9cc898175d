"""Describe archives and script files, whose entries do not say what they are."""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from kaldipy.errors import KaldipyError
from kaldipy.fst.files import FST
from kaldipy.gmm.posteriors import GAUSSIAN_POSTERIOR
from kaldipy.info.facts import Facts, length_of_time, read_head, some, span
from kaldipy.io import codecs
from kaldipy.io.audio import WAVE
from kaldipy.io.htk import HTK
from kaldipy.io.kinds import COUNT, PATTERNS, RANGE, is_script, is_stored
from kaldipy.io.serial import Reader, read_object
from kaldipy.io.tables import read_entry, read_script, read_table
from kaldipy.lattice.files import STATE_LATTICE
from kaldipy.sgmm.gpost import SGMM_GPOST


class _Kind(NamedTuple):
    """What entries may be if they begin with `pattern`, and the sizes of one."""

    name: str
    pattern: bytes
    codec: codecs.Codec[Any]
    sizes: Callable[[Any], dict[str, float]] = lambda value: {}


def _graph_sizes(graph: Any) -> dict[str, float]:
    return {"states": graph.num_states, "arcs": graph.num_arcs}


_KINDS = [
    _Kind(
        "matrices, such as features",
        PATTERNS["ANY_MATRIX"],
        codecs.MATRIX,
        lambda matrix: {"rows": len(matrix), "columns": matrix.shape[1]},
    ),
    _Kind("vectors", PATTERNS["ANY_VECTOR"], codecs.VECTOR, lambda vector: {"values": len(vector)}),
    _Kind(
        "lattices",
        PATTERNS["LATTICE"],
        STATE_LATTICE,
        lambda lattice: {"frames": lattice.num_frames, "arcs": lattice.num_arcs},
    ),
    _Kind("FSTs", PATTERNS["FST"], FST, _graph_sizes),
    _Kind(
        "audio",
        PATTERNS["WAVE"],
        WAVE,
        lambda audio: {"seconds": audio.duration, "sample rate": audio.sample_rate},
    ),
    _Kind("single numbers", PATTERNS["FLOAT"], codecs.FLOAT),
    _Kind(
        "integer sequences, such as alignments",
        PATTERNS["INT_VECTOR"],
        codecs.INT_VECTOR,
        lambda ids: {"frames": len(ids)},
    ),
    _Kind(
        "posteriors",
        PATTERNS["POSTERIOR"],
        codecs.POSTERIOR,
        lambda posterior: {"frames": len(posterior), "weights": len(posterior.ids)},
    ),
    _Kind(
        "lists of integers, such as Gaussian selections",
        PATTERNS["INT_VECTORS"],
        codecs.INT_VECTORS,
        lambda lists: {"lists": len(lists)},
    ),
    _Kind("Gaussian posteriors", COUNT, GAUSSIAN_POSTERIOR),
    _Kind("SGMM posteriors", COUNT, SGMM_GPOST),
    _Kind("HTK features", PATTERNS["HTK"], HTK, lambda htk: {"frames": len(htk.frames)}),
]
_NOT_SUMMED = ("columns", "sample rate")


@dataclass
class _Tally:
    """The entries that were read as one kind, and the errors of those that could not be."""

    kind: _Kind
    keys: list[str] = field(default_factory=list)
    totals: Counter[str] = field(default_factory=Counter)
    seen: dict[str, set[int]] = field(default_factory=dict)
    errors: list[KaldipyError] = field(default_factory=list)

    def add(self, entries: Iterable[tuple[str, Any]]) -> None:
        try:
            for key, value in entries:
                self.keys.append(key)
                sizes = self.kind.sizes(value)
                self.totals.update(sizes)
                for name, size in sizes.items():
                    self.seen.setdefault(name, set()).add(round(size))
        except KaldipyError as error:
            self.errors.append(error)

    def facts(self, container: str) -> Facts:
        facts: Facts = {"kind": f"{container} of {self.kind.name}", "entries": len(self.keys)}
        for name, total in self.totals.items():
            each = span(self.seen[name])
            if name == "seconds":
                facts["duration"] = length_of_time(total)
            else:
                facts[name] = each if name in _NOT_SUMMED else f"{total:,} ({each} each)"
        return facts | {"keys": some(self.keys)}


def describe_table(path: Path, head: bytes) -> Facts | None:
    """Describe an archive or a script file that begins with `head`; None if it is neither."""
    if not (key := re.match(rb"\s*[^\0- ]+[ \t]", head)):
        return None
    entry = head[key.end() :]
    if is_script(head):
        return _describe_script(path)
    tallies = []
    for kind in _candidates(entry):
        tallies.append(tally := _Tally(kind))
        tally.add(read_table(f"ark:{path.absolute()}", kind.codec))
        if not tally.errors:
            return tally.facts("archive")
    # Text that only begins like an archive is not a damaged one.
    if tallies and (b"\0" in head or any(tally.keys for tally in tallies)):
        raise max(tallies, key=lambda tally: len(tally.keys)).errors[0]
    return None


def _candidates(entry: bytes) -> list[_Kind]:
    return [kind for kind in _KINDS if re.match(kind.pattern, entry, re.DOTALL)]


def _describe_script(path: Path) -> Facts:
    """Read the entries that are in files; the first of them tells the kind."""
    entries = list(read_script(str(path.absolute())))
    stored = [(key, place) for key, place in entries if is_stored(place)]
    commands = sum(place.endswith("|") for _, place in entries)
    facts: Facts = {"kind": "script file", "entries": 0, "keys": some(key for key, _ in entries)}
    damaged = 0
    if tally := _kind_of_scripted(stored):
        for entry in stored:
            tally.add(_scripted(*entry, tally.kind))
        facts, damaged = tally.facts("script file"), len(tally.errors)
    faults = {
        "commands, not run": commands,
        "in missing files": len(entries) - len(stored) - commands,
        "unreadable": damaged,
    }
    return facts | {"entries": len(entries)} | {name: n for name, n in faults.items() if n}


def _kind_of_scripted(stored: list[tuple[str, str]]) -> _Tally | None:
    """Find the first kind that an entry reads as, without leaving a number of its own unread."""
    for _, place in stored[:10]:
        whole = RANGE.sub("", place)
        try:
            kinds = _candidates(read_head(whole))
        except KaldipyError:
            continue
        for kind in kinds:
            with suppress(KaldipyError):
                if kind.codec.load or read_object(whole, partial(_fills_entry, kind.codec)):
                    return _Tally(kind)
    return None


def _fills_entry(codec: codecs.Codec[Any], reader: Reader) -> bool:
    codec.read(reader)
    return not re.match(rb"\x04|[ \t]*\[", reader.stream.peek(8))


def _scripted(key: str, place: str, kind: _Kind) -> Iterator[tuple[str, Any]]:
    yield key, read_entry(place, kind.codec)
