"""Cut a lattice's paths into new arcs, such as one for each word or for each phone.

In a determinized lattice words and frames are out of step. A state of the new lattice is therefore
an old state together with the frames and words that have been read but not yet put on an arc.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kaldipy.lattice.core import END, Lattice, LatticeError

_ID_BYTES = 4
_MAX_STEPS_PER_ARC = 200


class Pending(NamedTuple):
    """What is read and not yet cut: int32 transition-ids, a mark for each, and words."""

    ids: bytes
    marks: bytes
    words: tuple[int, ...]

    def id_at(self, frame: int) -> int:
        """Return the transition-id of one of the frames."""
        return memoryview(self.ids).cast("i")[frame]


class Cut(NamedTuple):
    """A new arc: how many pending frames and words it takes, and its label."""

    frames: int
    words: int
    label: int


Cutter = Callable[[Pending, bool], list[Cut] | None]
"""From what is pending and whether the path has ended: the possible cuts, or None to read on."""

_Place = tuple[int, Pending]
_NOTHING = Pending(b"", b"", ())


def recut(
    lattice: Lattice, marks: NDArray[np.uint8], cutter: Cutter, max_states: float = np.inf
) -> Lattice:
    """Return the same paths with the arcs that ``cutter`` chooses.

    ``marks`` has a byte for each of ``lattice.transition_ids``, for the cutter to go by.
    """
    if lattice.is_empty:
        return lattice
    walker = _Walker(lattice, marks, cutter)
    places: list[_Place] = [(0, _NOTHING)]
    numbers = {places[0]: 0}
    rows, strings = [], []
    for source, place in enumerate(places):  # grows as it goes
        if place == (walker.end, _NOTHING):
            rows.append((source, END, 0, 0.0, 0.0, 0))
            continue
        for state, (ids, rest_marks, words), graph, acoustic, cuts in walker.read_on(place):
            for frames, taken, label in cuts:
                rest = Pending(ids[frames * _ID_BYTES :], rest_marks[frames:], words[taken:])
                target = numbers.setdefault((state, rest), len(places))
                if target == len(places):
                    places.append((state, rest))
                rows.append((source, target, label, graph, acoustic, frames))
                strings.append(ids[: frames * _ID_BYTES])
            if state == walker.end and not (ids or words):
                rows.append((source, END, 0, graph, acoustic, 0))
        if len(places) > max_states:
            raise LatticeError(f"aligning the lattice takes more than {max_states:.0f} states")
    table = np.array(rows, np.float64).reshape(-1, 6).T
    return Lattice.from_arrays(
        source=table[0],
        target=table[1],
        word=table[2],
        graph_cost=table[3],
        acoustic_cost=table[4],
        id_counts=table[5],
        transition_ids=np.frombuffer(b"".join(strings), np.int32),
        notes=lattice.notes,
    )


class _Walker:
    """Follows the old arcs from a place, on every branch, until the cutter can decide."""

    def __init__(self, lattice: Lattice, marks: NDArray[np.uint8], cutter: Cutter) -> None:
        self.end = lattice.num_states - 1
        self._cutter = cutter
        self._steps_left = 100_000 + _MAX_STEPS_PER_ARC * lattice.num_arcs
        all_ids, all_marks = lattice.transition_ids.tobytes(), marks.tobytes()
        columns = (
            lattice.next_state,
            lattice.word,
            lattice.graph_cost,
            lattice.acoustic_cost,
            lattice.id_offsets[:-1],
            lattice.id_offsets[1:],
        )
        self._offsets = lattice.offsets.tolist()
        self._arcs = [
            (
                target,
                all_ids[first * _ID_BYTES : last * _ID_BYTES],
                all_marks[first:last],
                (word,) if word else (),
                graph,
                acoustic,
            )
            for target, word, graph, acoustic, first, last in zip(
                *(column.tolist() for column in columns), strict=True
            )
        ]

    def read_on(self, place: _Place) -> list[tuple[int, Pending, float, float, list[Cut]]]:
        """Return where each branch stops: the state, what is pending, two costs and the cuts."""
        stops, stack = [], [(*place, 0.0, 0.0)]
        while stack:
            state, pending, graph, acoustic = stack.pop()
            ended = state == self.end
            cuts = self._cutter(pending, ended) if pending != _NOTHING else None
            if cuts is not None or ended:
                stops.append((state, pending, graph, acoustic, cuts or []))
                continue
            arcs = self._arcs[self._offsets[state] : self._offsets[state + 1]]
            for target, ids, marks, words, more_graph, more_acoustic in arcs:
                longer = Pending(pending.ids + ids, pending.marks + marks, pending.words + words)
                stack.append((target, longer, graph + more_graph, acoustic + more_acoustic))
            self._steps_left -= len(arcs)
            if self._steps_left < 0:
                raise LatticeError(
                    "the lattice has too many alignments to follow; determinize or prune it, "
                    "and check that it was made with this model and lexicon"
                )
        return stops
