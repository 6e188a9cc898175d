"""Tree statistics: the frames seen for each pdf-class of each phone in each context."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from kaldipy.arrays import Array, Doubles, Floats, Ints
from kaldipy.hmm.alignment import AlignmentError, map_phones, whole_phones
from kaldipy.hmm.context import phone_windows
from kaldipy.hmm.topology import MAX_PHONE
from kaldipy.hmm.transitions import TransitionModel
from kaldipy.io.serial import Reader, Writer
from kaldipy.kernels.containers import intern_row
from kaldipy.kernels.jit import kernel
from kaldipy.options import option, require
from kaldipy.tree.context import MAX_CONTEXT_WIDTH, ContextDependency, TreeError, check_context
from kaldipy.tree.nodes import NO_ANSWER, PDF_CLASS

ABSENT = -1
"""Stands for the neighbours of a context-independent phone, about which no tree may ask."""


@dataclass(frozen=True)
class TreeStatsOptions:
    """Which contexts are told apart."""

    context_width: int = option(3, "Phones in a window: 3 for triphones, 2 for biphones.")
    central_position: int = option(1, "Place in the window, from 0, of the phone being modelled.")
    var_floor: float = option(0.01, "Smallest variance, which keeps rare contexts from winning.")

    def __post_init__(self) -> None:
        check_context(self.context_width, self.central_position)
        require(self.var_floor > 0, "--var-floor must be positive")


@dataclass(frozen=True, eq=False)
class TreeStats:
    """Moments for each event: a pdf-class in a window of phones. Add them with `+` or `sum`."""

    events: Ints  # (n, 1 + width): the pdf-class, then the window; so key k is column k + 1
    moments: Doubles  # (n, 1 + 2 * dim): the count, sum and sum of squares
    variance_floor: float

    @classmethod
    def sum(cls, parts: Iterable[TreeStats]) -> TreeStats:
        """Merge the statistics of one or more shards, and sort their events."""
        parts = list(parts)
        filled = [part for part in parts if len(part.events)] or parts[:1]
        if len(dims := {part.moments.shape[1] // 2 for part in filled}) > 1:
            raise TreeError(f"tree statistics differ in their feature dimension: {sorted(dims)}")
        width = max(part.context_width for part in filled)
        events = np.concatenate([part.widened(width).events for part in filled])
        order = np.lexsort(events.view(np.uint32).T[::-1])  # Kaldi's order has ABSENT last.
        is_new = np.diff(events[order], axis=0, prepend=ABSENT - 1).any(axis=1)
        group = np.empty(len(events), np.int32)
        group[order] = np.cumsum(is_new) - 1
        moments = np.concatenate([part.moments for part in filled])
        summed = sum_by_group(moments, group, int(is_new.sum()))
        return cls(events[order[is_new]], summed, filled[0].variance_floor)

    def __add__(self, other: TreeStats) -> TreeStats:
        return TreeStats.sum([self, other])

    @property
    def context_width(self) -> int:
        """How many phones a window has."""
        return int(self.events.shape[1]) - 1

    def widened(self, context_width: int) -> TreeStats:
        """Pad the windows: a file does not record the places that are absent in every event."""
        if (missing := context_width - self.context_width) < 0:
            raise TreeError(
                f"the statistics have windows of {self.context_width} phones, "
                f"not {context_width}; give each step the same --context-width"
            )
        events = np.pad(self.events, ((0, 0), (0, missing)), constant_values=ABSENT)
        return TreeStats(events, self.moments, self.variance_floor)

    def pdfs(self, tree: ContextDependency) -> Ints:
        """Look up the pdf-id of each event."""
        events = self.widened(tree.context_width).events
        pdfs = tree.lookup(events[:, 1:], events[:, 0])
        if (pdfs == NO_ANSWER).any():
            pdf_class, *window = events[pdfs.argmin()].tolist()
            raise TreeError(f"the tree has no pdf for class {pdf_class} of phones {window}")
        return pdfs

    def by_pdf(self, tree: ContextDependency) -> Doubles:
        """Sum the moments for each leaf of a tree: (pdfs, 1 + 2 * dim)."""
        return sum_by_group(self.moments, self.pdfs(tree), tree.num_pdfs)

    @classmethod
    def read(cls, reader: Reader) -> TreeStats:
        """Read Kaldi's text or binary form."""
        reader.expect("BTS")
        moments: list[Doubles] = []
        events, floor = [], TreeStatsOptions().var_floor
        for _ in range(reader.size()):
            event = _read_event(reader)
            if reader.boolean():
                reader.expect("GCL")
                count, floor, sums = reader.real(), reader.real(), reader.matrix(np.float64)
                if len(sums) != 2 or (moments and 1 + sums.size != len(moments[0])):
                    raise reader.error("the sums of an event have the wrong shape")
                events.append(event)
                moments.append(np.append(count, sums))
        columns = max(map(len, events), default=1)
        table = np.array([e + [ABSENT] * (columns - len(e)) for e in events], np.int32)
        stacked = np.array(moments) if moments else np.empty((0, 1))
        if not (np.isfinite(stacked).all() and (stacked[:, 0] >= 0).all() and floor > 0):
            raise reader.error("the statistics hold NaN, infinity, or a negative count or floor")
        return cls(table.reshape(-1, columns), stacked, floor)

    def write(self, writer: Writer) -> None:
        """Write Kaldi's text or binary form."""
        writer.token("BTS")
        writer.int32(len(self.events), unsigned=True)
        for event, moments in zip(self.events.tolist(), self.moments, strict=True):
            pairs = [pair for pair in enumerate(event, PDF_CLASS) if pair[1] != ABSENT]
            writer.token("EV")
            writer.int32(len(pairs), unsigned=True)
            for number in itertools.chain(*pairs):
                writer.int32(number)
            writer.text("\n")
            writer.boolean(True)
            writer.token("GCL")
            writer.real(moments[0], double=True)
            writer.real(self.variance_floor, double=True)
            writer.matrix(moments[1:].reshape(2, -1))
        writer.text("\n")


def _read_event(reader: Reader) -> list[int]:
    reader.expect("EV")
    event = [ABSENT]
    for _ in range(reader.size(1 + MAX_CONTEXT_WIDTH)):
        key, value = reader.int32(), reader.int32()
        if not (PDF_CLASS <= key < MAX_CONTEXT_WIDTH and 0 <= value <= MAX_PHONE):
            raise reader.error(f"an event has value {value} for key {key}; the file is corrupt")
        event += [ABSENT] * (key + 2 - len(event))
        event[key + 1] = value
    return event


def sum_by_group(moments: Doubles, group: Array, num_groups: int) -> Doubles:
    """Sum the rows of each group, numbered from 0; rows of group -1 are left out."""
    sums = np.zeros((num_groups, moments.shape[1]))
    _add_rows(np.ascontiguousarray(moments), group.astype(np.int32), sums)
    return sums


@kernel
def _add_rows(moments: Doubles, group: Ints, sums: Doubles) -> None:
    for row in range(len(moments)):
        if group[row] >= 0:
            for column in range(moments.shape[1]):
                sums[group[row], column] += moments[row, column]


class TreeAccumulator:
    """Gathers `TreeStats` from aligned utterances. Use one for each thread."""

    def __init__(
        self,
        model: TransitionModel,
        options: TreeStatsOptions | None = None,
        *,
        ci_phones: Iterable[int] = (),
        phone_map: Mapping[int, int] | None = None,
    ) -> None:
        """`ci_phones` ignore their context; they are named after `phone_map` has been applied."""
        self._model, self._phone_map = model, phone_map
        self._options = options or TreeStatsOptions()
        self._ci_phones = np.array(list(ci_phones), np.int64)
        self._count = 0
        self._events = np.empty((0, 1 + self._options.context_width), np.int32)
        self._moments = np.empty((0, 1))
        self._slots = np.empty(0, np.int32)

    def add(self, features: Array, alignment: ArrayLike) -> None:
        """Add one utterance, (frames, dim), with its transition-ids."""
        ids = np.asarray(alignment, np.int32)
        if len(ids) != len(features):
            raise AlignmentError(f"{len(features)} frames of features, but {len(ids)} aligned")
        if not np.isfinite(features).all():
            raise AlignmentError("the features hold NaN or infinity")
        segments = whole_phones(self._model, ids)
        if len(ids) == 0:
            return
        phones, centre = (
            map_phones(segments.phones, self._phone_map),
            self._options.central_position,
        )
        windows = phone_windows(phones, self._options.context_width, centre)
        windows[(phones[:, None] == self._ci_phones).any(axis=1)] = ABSENT
        windows[:, centre] = phones
        self._make_room(len(ids), features.shape[1])
        self._count = _accumulate(
            np.array(features, np.float32, order="C"),
            self._model.pdf_class[ids],
            windows,
            segments.lengths,
            (self._events, self._slots, self._moments),
            self._count,
        )

    def stats(self) -> TreeStats:
        """Return all that has been added so far."""
        events, moments = self._events[: self._count], self._moments[: self._count]
        return TreeStats.sum([TreeStats(events, moments, self._options.var_floor)])

    def _make_room(self, new_events: int, dim: int) -> None:
        count = self._count
        if count and 1 + 2 * dim != self._moments.shape[1]:
            known = self._moments.shape[1] // 2
            raise AlignmentError(f"the features have dimension {dim}, earlier ones {known}")
        if count + new_events < len(self._events):
            return
        capacity = 1 << (count + new_events).bit_length()
        moments = np.zeros((capacity, 1 + 2 * dim))
        moments[:count] = self._moments[:count]
        self._events = np.resize(self._events, (capacity, self._events.shape[1]))
        self._moments, self._slots = moments, np.full(2 * capacity, -1, np.int32)
        _index_rows(self._events, self._slots, count)


@kernel
def _index_rows(rows: Ints, slots: Ints, count: int) -> None:
    for row in range(count):
        intern_row(rows, slots, row)


@kernel
def _accumulate(
    features: Floats,
    pdf_classes: Ints,
    windows: Ints,
    lengths: Ints,
    table: tuple[Ints, Ints, Doubles],
    count: int,
) -> int:
    """Add the frames to the table of `count` events, and return its new count."""
    events, slots, moments = table
    dim, start, row = features.shape[1], 0, 0
    for phone in range(len(windows)):
        for frame in range(start, start + lengths[phone]):
            if frame == start or pdf_classes[frame] != pdf_classes[frame - 1]:
                events[count, 0] = pdf_classes[frame]
                for position in range(windows.shape[1]):
                    events[count, 1 + position] = windows[phone, position]
                row = intern_row(events, slots, count)
                count += row == count
            moments[row, 0] += 1
            for index in range(dim):
                value = np.float64(features[frame, index])
                moments[row, 1 + index] += value
                moments[row, 1 + dim + index] += value * value
        start += lengths[phone]
    return count
