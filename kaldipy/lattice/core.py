"""The lattice: the word sequences that a search kept, with their costs and alignments."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from kaldipy.errors import KaldipyError, require_type
from kaldipy.fst.core import NO_STATE, offsets_of
from kaldipy.lattice._order import fill_times, useful_states
from kaldipy.lattice.notes import Notes, Weights

END = -1
"""As an arc's target: the end of the lattice. Such an arc with no word is a final weight."""


class LatticeError(KaldipyError):
    """A lattice is malformed, or does not fit what it is used with."""


class LatticeArc(NamedTuple):
    """One arc, for building and inspecting small lattices."""

    source: int
    target: int
    word: int = 0
    graph_cost: float = 0.0
    acoustic_cost: float = 0.0
    transition_ids: Sequence[int] = ()


@dataclass(frozen=True, eq=False)
class Lattice:
    """Kaldi's CompactLattice as flat arrays; build one with ``from_arrays`` or ``from_arcs``.

    Every arc leads to a higher state and lies on a path from state 0 to the last state, the *end*.
    Final weights are wordless arcs to the end, so algorithms need no case for them. A lattice with
    no path has no states.

    Attributes:
        offsets: int64 [states + 1]; state ``s`` has the arcs ``offsets[s]:offsets[s + 1]``.
        next_state: int32 [arcs].
        word: int32 [arcs]; 0 is no word.
        graph_cost: float32 [arcs]; language model, pronunciation and transition costs.
        acoustic_cost: float32 [arcs]; negated log-likelihoods, unscaled.
        id_offsets: int64 [arcs + 1]; where each arc's part of ``transition_ids`` lies.
        transition_ids: int32, one per frame of each arc. A decoder with no transition model
            stores any other positive label.
        notes: the scale to read it at, and its spellings.
        file_states: int32 [states], the numbers its states had in a file, for a copy to keep.

    >>> lattice = Lattice.from_arcs([LatticeArc(0, 1, word=7), LatticeArc(1, END, graph_cost=2)])
    >>> [(arc.word, arc.target) for arc in lattice.arcs(lattice.start)]
    [(7, 1)]
    >>> lattice.final.tolist()
    [inf, inf, 0.0]
    """

    offsets: NDArray[np.int64]
    next_state: NDArray[np.int32]
    word: NDArray[np.int32]
    graph_cost: NDArray[np.float32]
    acoustic_cost: NDArray[np.float32]
    id_offsets: NDArray[np.int64]
    transition_ids: NDArray[np.int32]
    notes: Notes = field(default_factory=Notes)
    file_states: NDArray[np.int32] | None = None

    @classmethod
    def from_arrays(
        cls,
        *,
        source: ArrayLike,
        target: ArrayLike,
        word: ArrayLike,
        graph_cost: ArrayLike,
        acoustic_cost: ArrayLike,
        id_counts: ArrayLike,
        transition_ids: ArrayLike,
        start: int = 0,
        notes: Notes | None = None,
        keep_numbers: bool = False,
    ) -> Lattice:
        """Build a lattice from arcs in any order, sorting it and dropping arcs on no path.

        Paths run from ``start`` to the target ``END``. ``transition_ids`` holds the arcs' strings
        one after another, and ``id_counts`` their lengths. ``keep_numbers`` sets ``file_states``.

        Raises:
            LatticeError: there is a cycle, a negative state or label, or a cost that is no number.
        """
        sources, targets = np.asarray(source, np.int32), np.asarray(target, np.int32)
        counts = np.asarray(id_counts, np.int64)
        loose = cls(
            np.zeros(1, np.int64),
            targets,
            np.asarray(word, np.int32),
            np.asarray(graph_cost, np.float32),
            np.asarray(acoustic_cost, np.float32),
            offsets_of(counts),
            np.asarray(transition_ids, np.int32),
            notes or Notes(),
        )
        _check_arcs(loose, sources, counts)
        return _sorted_and_trimmed(loose, sources, start, keep_numbers=keep_numbers)

    @classmethod
    def from_arcs(
        cls, arcs: Iterable[LatticeArc], *, start: int = 0, notes: Notes | None = None
    ) -> Lattice:
        """Build a lattice from ``LatticeArc`` tuples, as ``from_arrays`` does."""
        arcs = list(arcs)
        return cls.from_arrays(
            source=[arc.source for arc in arcs],
            target=[arc.target for arc in arcs],
            word=[arc.word for arc in arcs],
            graph_cost=[arc.graph_cost for arc in arcs],
            acoustic_cost=[arc.acoustic_cost for arc in arcs],
            id_counts=[len(arc.transition_ids) for arc in arcs],
            transition_ids=[label for arc in arcs for label in arc.transition_ids],
            start=start,
            notes=notes,
        )

    @classmethod
    def linear(
        cls,
        words: Sequence[int] | NDArray[np.int32],
        transition_ids: Sequence[int] | NDArray[np.int32] = (),
        *,
        graph_cost: float = 0.0,
        acoustic_cost: float = 0.0,
        notes: Notes | None = None,
    ) -> Lattice:
        """Build a lattice of one path. Its arcs share the frames evenly; the last has the costs."""
        *shares, last = np.array_split(np.asarray(transition_ids, np.int32), len(words) + 1)
        arcs = [
            LatticeArc(place, place + 1, int(word), 0.0, 0.0, share.tolist())
            for place, (word, share) in enumerate(zip(words, shares))
        ]
        arcs.append(LatticeArc(len(words), END, 0, graph_cost, acoustic_cost, last.tolist()))
        return cls.from_arcs(arcs, notes=notes)

    @property
    def start(self) -> int:
        """The start state: 0, or -1 if there is no path."""
        return NO_STATE if self.is_empty else 0

    @cached_property
    def final(self) -> NDArray[np.float32]:
        """The cost of stopping in each state: 0 in the end state, ``final[END]``, else infinite."""
        costs = np.full(self.num_states, np.inf, np.float32)
        costs[END:] = 0
        return costs

    @property
    def num_states(self) -> int:
        """The number of states, the end included."""
        return len(self.offsets) - 1

    @property
    def num_arcs(self) -> int:
        """The number of arcs, final weights included."""
        return len(self.next_state)

    @property
    def is_empty(self) -> bool:
        """Whether it has no path."""
        return self.num_arcs == 0

    @property
    def num_frames(self) -> int:
        """The length of the longest path's alignment."""
        return 0 if self.is_empty else int(self.state_times[-1])

    @cached_property
    def source(self) -> NDArray[np.int32]:
        """The state that each arc leaves."""
        return np.repeat(np.arange(self.num_states, dtype=np.int32), np.diff(self.offsets))

    @cached_property
    def id_counts(self) -> NDArray[np.int64]:
        """The number of frames on each arc."""
        return np.diff(self.id_offsets)

    @cached_property
    def state_times(self) -> NDArray[np.int64]:
        """The number of frames before each state, on the longest way there."""
        times = np.zeros(self.num_states, np.int64)
        fill_times(self.source, self.next_state, self.id_counts, times)
        return times

    def arcs(self, state: int | None = None) -> list[LatticeArc]:
        """List the arcs that leave `state`, or all of them, in the form that ``from_arcs`` takes.

        An arc into the end state has the target ``END``, which `arcs` and `final` also take.
        """
        if state is not None and not END <= state < self.num_states:
            raise LatticeError(f"state {state} is not among the lattice's {self.num_states}")
        if state == END:
            return []
        span = slice(None) if state is None else slice(*self.offsets[state : state + 2])
        targets = np.where(self.next_state[span] == self.num_states - 1, END, self.next_state[span])
        columns = (
            self.word,
            self.graph_cost,
            self.acoustic_cost,
            self.id_offsets[:-1],
            self.id_offsets[1:],
        )
        rows = zip(
            self.source[span].tolist(), targets.tolist(), *(each[span].tolist() for each in columns)
        )
        return [
            LatticeArc._make([*row, tuple(self.transition_ids[first:last].tolist())])
            for *row, first, last in rows
        ]

    def targets(self) -> NDArray[np.int32]:
        """Return ``next_state`` with ``END`` in place of the last state."""
        return np.where(self.next_state == self.num_states - 1, np.int32(END), self.next_state)

    def costs(self, weights: Weights | None = None) -> NDArray[np.float64]:
        """Return one cost per arc, by default at the noted weights."""
        weights = weights or self.notes.weights()
        require_type(weights, Weights, "write Weights(acoustic_scale=0.1)")
        total = weights.lm_scale * self.graph_cost.astype(np.float64)
        total += weights.acoustic_scale * self.acoustic_cost.astype(np.float64)
        if weights.word_penalty:
            total += weights.word_penalty * (self.word != 0)
        return total

    def ids_of(self, arcs: NDArray[np.integer]) -> NDArray[np.int32]:
        """Return the transition-ids of the given arcs, one arc after another."""
        return self.transition_ids[spans(self.id_offsets[arcs], self.id_counts[arcs])]

    def id_frames(self) -> NDArray[np.int64]:
        """Return the frame that each of ``transition_ids`` lies on."""
        return spans(self.state_times[self.source], self.id_counts)

    def rewired(
        self,
        arcs: NDArray[np.integer],
        source: ArrayLike,
        target: ArrayLike,
        *,
        graph_cost: ArrayLike | None = None,
    ) -> Lattice:
        """Return a lattice of copies of the given arcs, between new states, maybe at new costs."""
        return Lattice.from_arrays(
            source=source,
            target=target,
            word=self.word[arcs],
            graph_cost=self.graph_cost[arcs] if graph_cost is None else graph_cost,
            acoustic_cost=self.acoustic_cost[arcs],
            id_counts=self.id_counts[arcs],
            transition_ids=self.ids_of(arcs),
            notes=self.notes,
        )

    def with_notes(self, notes: Notes) -> Lattice:
        """Return the same lattice with other notes."""
        return replace(self, notes=notes)

    def __repr__(self) -> str:
        return f"<Lattice of {self.num_states} states and {self.num_arcs} arcs>"


def spans(firsts: NDArray[np.int64], counts: NDArray[np.int64]) -> NDArray[np.int64]:
    """Return ``range(first, first + count)`` for each pair, one after another."""
    bounds = offsets_of(counts)
    return np.repeat(firsts - bounds[:-1], counts) + np.arange(bounds[-1])


def _check_arcs(loose: Lattice, source: NDArray[np.int32], counts: NDArray[np.int64]) -> None:
    columns = (loose.next_state, loose.word, loose.graph_cost, loose.acoustic_cost, counts)
    if any(column.shape != source.shape for column in columns):
        raise LatticeError("a lattice's arrays must have one entry for each arc")
    if (counts < 0).any() or loose.id_offsets[-1] != len(loose.transition_ids):
        raise LatticeError("a lattice's id counts must add up to its number of transition-ids")
    if (source < 0).any() or (loose.next_state < END).any():
        raise LatticeError("the lattice has a negative state number")
    if (loose.word < 0).any() or (loose.transition_ids < 0).any():
        raise LatticeError("the lattice has a negative word-id or transition-id")
    if not ((loose.graph_cost > -np.inf) & (loose.acoustic_cost > -np.inf)).all():
        raise LatticeError("the lattice has a cost that is NaN or minus infinity")


def _sorted_and_trimmed(
    loose: Lattice, source: NDArray[np.int32], start: int, *, keep_numbers: bool
) -> Lattice:
    """Put the arcs of ``loose``, which has no offsets yet, in the order the class promises."""
    target = loose.next_state
    end = max(int(source.max(initial=0)), int(target.max(initial=0)), start) + 1
    if end > 4 * len(source) + 1024:  # sparse numbers must not cost memory
        used = np.unique(np.concatenate([source, target[target != END], [start]]))
        source, start = np.searchsorted(used, source).astype(np.int32), int(np.sum(used < start))
        target, end = np.where(target == END, END, np.searchsorted(used, target)), len(used)
    target = np.where(target == END, end, target).astype(np.int32)

    arcs = np.flatnonzero(np.isfinite(loose.graph_cost) & np.isfinite(loose.acoustic_cost))
    arcs = arcs[np.argsort(source[arcs], kind="stable")]
    offsets = offsets_of(np.bincount(source[arcs], minlength=end + 1))
    states = useful_states(offsets, target[arcs], start) if start >= 0 else source[:0]
    if states is None:
        raise LatticeError("the lattice has a cycle")

    number = np.full(end + 1, -1, np.int32)
    number[states] = np.arange(len(states))
    arcs = arcs[(number[source[arcs]] >= 0) & (number[target[arcs]] >= 0)]
    arcs = arcs[np.argsort(number[source[arcs]], kind="stable")]
    in_place = np.array_equal(arcs, np.arange(len(source)))
    return Lattice(
        offsets_of(np.bincount(number[source[arcs]], minlength=len(states))),
        number[target[arcs]],
        loose.word[arcs],
        loose.graph_cost[arcs],
        loose.acoustic_cost[arcs],
        offsets_of(loose.id_counts[arcs]),
        loose.transition_ids.copy() if in_place else loose.ids_of(arcs),
        loose.notes,
        states if keep_numbers else None,
    )
