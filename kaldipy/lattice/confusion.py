"""Confusion networks and minimum Bayes risk decoding.

The method is that of Xu, Povey, Mangu and Zhu (2011): align the whole lattice with a hypothesis by
a recursion that bounds the expected edit distance, read off what each position was aligned with,
put the likeliest word in each position, and repeat. It needs no word times.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kaldipy.kernels.tiered import tiered
from kaldipy.lattice.core import END, Lattice, LatticeError
from kaldipy.lattice.notes import Weights
from kaldipy.lattice.paths import best_path
from kaldipy.lattice.posteriors import arc_shares

_MAX_ROUNDS = 100
_PIECE_STATES = 3000  # the work is states times words, so long lattices are taken in pieces
_MAX_CELLS = 50_000_000
_INSERTION_EXTRA = 1e-5  # so that an extra word takes an empty slot rather than none


class Candidate(NamedTuple):
    """A word (0 for none) in one slot, with its posterior and its mean start and end in frames."""

    word: int
    posterior: float
    start: float
    end: float


@dataclass(frozen=True)
class ConfusionNetwork:
    """A lattice squeezed into a row of slots.

    Attributes:
        slots: each slot's candidates, likeliest first. There is a slot for each word of the
            hypothesis, and one before, between and after them for words that it may have missed.
        chosen: the hypothesis, as one candidate for each slot.
        risk: the expected number of word errors of the hypothesis.
    """

    slots: list[list[Candidate]]
    chosen: list[Candidate]
    risk: float

    @property
    def words(self) -> list[int]:
        """The word-ids of the hypothesis."""
        return [candidate.word for candidate in self.chosen if candidate.word]

    def timed(self, *, keep_empty: bool = False) -> list[Candidate]:
        """Return the hypothesis with overlaps shared out. ``keep_empty`` keeps wordless slots."""
        kept = [candidate for candidate in self.chosen if candidate.word or keep_empty]
        spans = _without_overlaps([(candidate.start, candidate.end) for candidate in kept])
        return [Candidate(*old[:2], *span) for old, span in zip(kept, spans, strict=True)]

    def slot_times(self) -> list[tuple[float, float]]:
        """Return each slot's expected start and end in frames."""
        starts = [sum(each.posterior * each.start for each in slot) for slot in self.slots]
        ends = [sum(each.posterior * each.end for each in slot) for slot in self.slots]
        return _without_overlaps(list(zip(starts, ends, strict=True)))


def confusion_network(
    lattice: Lattice,
    weights: Weights | None = None,
    *,
    hypothesis: Sequence[int] | None = None,
    minimize_risk: bool = True,
) -> ConfusionNetwork:
    """Align the lattice with ``hypothesis``, by default its best path.

    With ``minimize_risk`` the hypothesis is then changed for as long as its expected number of
    errors falls. The times are word times only if the lattice is word-aligned.

    >>> lattice = Lattice.from_arcs([LatticeArc(0, END, 1, 3.0), LatticeArc(0, END, 2, 1.0)])
    >>> [(each.word, round(each.posterior, 2)) for each in confusion_network(lattice).slots[1]]
    [(2, 0.88), (1, 0.12)]
    """
    if hypothesis is not None:
        return _decode(lattice, weights, list(hypothesis), 0, minimize_risk=minimize_risk)
    parts = [
        _decode(
            piece,
            weights,
            best_path(piece, weights).words.tolist(),
            first_frame,
            minimize_risk=minimize_risk,
        )
        for piece, first_frame in _pieces(lattice)
    ]
    return ConfusionNetwork(
        [slot for part in parts for slot in part.slots],
        [candidate for part in parts for candidate in part.chosen],
        sum(part.risk for part in parts),
    )


def _pieces(lattice: Lattice) -> Iterator[tuple[Lattice, int]]:
    """Cut a large lattice at states that all paths visit; yield the pieces and first frames."""
    if lattice.num_states <= _PIECE_STATES:
        yield lattice, 0
        return
    furthest = np.maximum.accumulate(lattice.next_state)[lattice.offsets[1:-1] - 1]
    end, cuts = lattice.num_states - 1, [0]
    for state in (np.flatnonzero(furthest == np.arange(1, end + 1)) + 1).tolist():
        if state - cuts[-1] >= _PIECE_STATES // 4 or state == end:
            cuts.append(state)
    for first, last in pairwise(cuts):
        arcs = np.arange(lattice.offsets[first], lattice.offsets[last])
        target = np.where(lattice.next_state[arcs] == last, END, lattice.next_state[arcs] - first)
        piece = lattice.rewired(arcs, lattice.source[arcs] - first, target)
        yield piece, int(lattice.state_times[first])


def _decode(
    lattice: Lattice,
    weights: Weights | None,
    words: list[int],
    first_frame: int,
    *,
    minimize_risk: bool,
) -> ConfusionNetwork:
    shares, _ = arc_shares(lattice, weights)
    times = (lattice.state_times + first_frame).astype(np.float64)
    vocabulary = np.unique(np.concatenate([[0], lattice.word, words]).astype(np.int32))
    arc_word = np.searchsorted(vocabulary, lattice.word)
    best = np.searchsorted(vocabulary, words)
    for _ in range(_MAX_ROUNDS):
        slot_word = np.zeros(2 * np.count_nonzero(best) + 1, np.int64)
        slot_word[1::2] = best[best != 0]
        if (lattice.num_states + len(vocabulary)) * len(slot_word) > _MAX_CELLS:
            raise LatticeError("the lattice is too large for a confusion network; prune it first")
        distance = np.zeros((lattice.num_states, len(slot_word) + 1))
        moves = np.zeros((lattice.num_arcs, len(slot_word) + 1), np.int8)
        sums = np.zeros((len(slot_word), len(vocabulary), 3))
        arcs = (lattice.source, lattice.next_state, arc_word, shares)
        _align_forward(*arcs, times, slot_word, distance, moves)
        _gather_backward(*arcs, times, moves, sums)
        mass = sums[:, :, 0]
        best = mass.argmax(axis=1)
        settled = mass.max(axis=1) <= mass[np.arange(len(slot_word)), slot_word]
        if not minimize_risk or settled.all():
            break
    slots, chosen = _read_slots(sums, vocabulary, vocabulary[slot_word].tolist())
    return ConfusionNetwork(slots, chosen, float(distance[-1, -1]))


def _read_slots(
    sums: NDArray[np.float64], vocabulary: NDArray[np.int32], words: list[int]
) -> tuple[list[list[Candidate]], list[Candidate]]:
    slot, column = np.nonzero(sums[:, :, 0])
    mass, start, end = sums[slot, column].T
    columns = (slot, vocabulary[column], mass, start / mass, end / mass)
    order = np.argsort(-mass, kind="stable")
    slots: list[list[Candidate]] = [[] for _ in words]
    for place, *candidate in zip(*(values[order].tolist() for values in columns), strict=True):
        slots[place].append(Candidate(*candidate))
    chosen = [
        next((each for each in slot if each.word == word), Candidate(word, 0.0, *slot[0][2:]))
        for slot, word in zip(slots, words, strict=True)
    ]
    return slots, chosen


def _without_overlaps(spans: list[tuple[float, float]]) -> list[tuple[float, float]]:
    result: list[tuple[float, float]] = []
    for span in spans:
        start, end = span
        if result and result[-1][1] > start:
            start = max((result[-1][1] + start) / 2, result[-1][0])
            result[-1] = (result[-1][0], start)
        result.append((start, max(start, end)))
    return result


_INSERT, _PAIR, _DELETE = 0, 1, 2


@tiered
def _align_forward(
    source: NDArray[np.int32],
    target: NDArray[np.int32],
    word: NDArray[np.int64],
    shares: NDArray[np.float64],
    times: NDArray[np.float64],
    slot_word: NDArray[np.int64],
    distance: NDArray[np.float64],
    moves: NDArray[np.int8],
) -> None:
    """Fill in the expected ``distance[s, q]`` of the paths up to ``s`` from the first ``q`` slots.

    ``moves[arc, q]`` records how the arc best arrives there.
    """
    for used in range(1, len(slot_word) + 1):
        distance[0, used] = distance[0, used - 1] + (slot_word[used - 1] != 0)
    for arc in range(len(source)):
        before, after = distance[source[arc]], distance[target[arc]]
        insertion = 1.0 + _INSERTION_EXTRA if word[arc] != 0 else 0.0
        is_instant = word[arc] == 0 and times[source[arc]] == times[target[arc]]
        best = before[0] + insertion
        after[0] += shares[arc] * best
        for used in range(1, len(slot_word) + 1):
            deleted = best + (slot_word[used - 1] != 0)
            best, move = before[used - 1] + (word[arc] != slot_word[used - 1]), _PAIR
            inserted = before[used] + insertion
            # An arc with neither word nor frames leaves a wordless slot to the pause before it.
            if inserted < best or (inserted == best and is_instant and slot_word[used - 1] == 0):
                best, move = inserted, _INSERT
            if deleted < best:
                best, move = deleted, _DELETE
            moves[arc, used] = move
            after[used] += shares[arc] * best


@tiered
def _gather_backward(
    source: NDArray[np.int32],
    target: NDArray[np.int32],
    word: NDArray[np.int64],
    shares: NDArray[np.float64],
    times: NDArray[np.float64],
    moves: NDArray[np.int8],
    sums: NDArray[np.float64],
) -> None:
    """Send the probability back along ``moves``; ``sums[slot, word]`` gets mass, start and end."""
    slots = len(sums)
    flow = np.zeros((len(times), slots + 1))
    flow[len(times) - 1, slots] = 1.0
    for arc in range(len(source) - 1, -1, -1):
        carried = 0.0
        for used in range(slots, -1, -1):
            mass, carried = carried + shares[arc] * flow[target[arc], used], 0.0
            if mass == 0.0:
                continue
            if moves[arc, used] == _INSERT:
                flow[source[arc], used] += mass
                continue
            if moves[arc, used] == _PAIR:
                flow[source[arc], used - 1] += mass
                filler, start = word[arc], times[source[arc]]
            else:
                carried, filler, start = mass, 0, times[target[arc]]
            sums[used - 1, filler, 0] += mass
            sums[used - 1, filler, 1] += mass * start
            sums[used - 1, filler, 2] += mass * times[target[arc]]
    carried = 0.0
    for used in range(slots, 0, -1):  # slots passed over before the first arc
        carried += flow[0, used]
        sums[used - 1, 0, 0] += carried
        sums[used - 1, 0, 1] += carried * times[0]
        sums[used - 1, 0, 2] += carried * times[0]
