"""Single paths through a lattice: the best, the N best, and random ones."""

import heapq
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count, islice

import numpy as np
from numpy.typing import NDArray

from kaldipy.errors import require_type
from kaldipy.kernels.tiered import tiered
from kaldipy.lattice.core import END, Lattice, LatticeError
from kaldipy.lattice.notes import Weights


@dataclass(frozen=True, eq=False)
class Path:
    """A way through ``lattice`` from its start to its end, as the indices of its ``arcs``."""

    lattice: Lattice
    arcs: NDArray[np.int64]

    @property
    def words(self) -> NDArray[np.int32]:
        """Its word-ids."""
        words = self.lattice.word[self.arcs]
        return words[words != 0]

    @property
    def spelled(self) -> list[str]:
        """Its words as the lattice's notes spell them."""
        return [self.lattice.notes.spell(word) for word in self.words.tolist()]

    @property
    def transition_ids(self) -> NDArray[np.int32]:
        """Its alignment, one transition-id per frame."""
        return self.lattice.ids_of(self.arcs)

    @property
    def graph_cost(self) -> float:
        """The sum of its graph costs, as stored."""
        return float(self.lattice.graph_cost[self.arcs].sum(dtype=np.float64))

    @property
    def acoustic_cost(self) -> float:
        """The sum of its acoustic costs, as stored."""
        return float(self.lattice.acoustic_cost[self.arcs].sum(dtype=np.float64))

    def to_lattice(self) -> Lattice:
        """Return a lattice that holds this path alone."""
        states = np.arange(len(self.arcs))
        return self.lattice.rewired(self.arcs, states, np.append(states[1:], END))


def best_path(lattice: Lattice, weights: Weights | None = None) -> Path:
    """Return the cheapest path, by default at the noted weights.

    Kaldi's lattices note none. Give `weights` for those, or the scale is 1, with a warning.

    Raises:
        LatticeError: the lattice is empty.

    >>> one = LatticeArc(0, END, word=1, graph_cost=1, acoustic_cost=20)
    >>> two = LatticeArc(0, END, word=2, graph_cost=5, acoustic_cost=10)
    >>> best_path(Lattice.from_arcs([one, two]), Weights(acoustic_scale=0.1)).words.tolist()
    [1]
    """
    require_type(lattice, Lattice, "read_table gives pairs of a key and a lattice")
    _, best_arc = _best_ways(lattice, lattice.costs(weights))
    return _follow(lattice, best_arc)


def costs_to_end(lattice: Lattice, costs: NDArray[np.float64]) -> NDArray[np.float64]:
    """Return the cost of the cheapest way from each state to the end, given each arc's cost."""
    return _best_ways(lattice, costs)[0]


def only_path(lattice: Lattice) -> Path:
    """Return the path of a lattice that has just one."""
    if lattice.num_arcs != lattice.num_states - 1:
        amount = "no path" if lattice.is_empty else "several paths; pass it through lattice-1best"
        raise LatticeError(f"the lattice has {amount}")
    return Path(lattice, np.arange(lattice.num_arcs))


def nbest_paths(lattice: Lattice, n: int, weights: Weights | None = None) -> list[Path]:
    """Return the ``n`` cheapest paths, best first. Their words differ if it is determinized.

    >>> lattice = Lattice.from_arcs([LatticeArc(0, END, 1, 3.0), LatticeArc(0, END, 2, 1.0)])
    >>> [(path.words.tolist(), path.graph_cost) for path in nbest_paths(lattice, 5)]
    [([2], 1.0), ([1], 3.0)]
    """
    return list(islice(_paths_by_cost(lattice, lattice.costs(weights)), n))


def random_paths(lattice: Lattice, n: int, generator: np.random.Generator) -> list[Path]:
    """Return ``n`` paths, each found by choosing evenly among the arcs of every state it meets."""
    _require_path(lattice)
    first, last = lattice.offsets[:-2], lattice.offsets[1:-1]
    return [_follow(lattice, generator.integers(first, last)) for _ in range(n)]


def _require_path(lattice: Lattice) -> None:
    if lattice.is_empty:
        raise LatticeError("the lattice has no path")


def _best_ways(
    lattice: Lattice, costs: NDArray[np.float64]
) -> tuple[NDArray[np.float64], NDArray[np.int64]]:
    _require_path(lattice)
    to_end, best_arc = np.zeros(lattice.num_states), lattice.offsets[:-1].copy()
    _sweep_backward(lattice.offsets, lattice.next_state, costs, to_end, best_arc)
    return to_end, best_arc


@tiered
def _sweep_backward(
    offsets: NDArray[np.int64],
    next_state: NDArray[np.int32],
    costs: NDArray[np.float64],
    to_end: NDArray[np.float64],
    best_arc: NDArray[np.int64],
) -> None:
    for state in range(len(to_end) - 2, -1, -1):
        best = np.inf
        for arc in range(offsets[state], offsets[state + 1]):
            cost = costs[arc] + to_end[next_state[arc]]
            if cost < best:
                best, best_arc[state] = cost, arc
        to_end[state] = best


def _follow(
    lattice: Lattice, choice: NDArray[np.int64], first_arcs: list[int] | None = None
) -> Path:
    """Go on from ``first_arcs`` to the end, by the arc that ``choice`` gives for each state."""
    arcs, end = first_arcs or [], lattice.num_states - 1
    state = lattice.next_state.item(arcs[-1]) if arcs else 0
    while state != end:
        arcs.append(choice.item(state))
        state = lattice.next_state.item(arcs[-1])
    return Path(lattice, np.array(arcs, np.int64))


def _paths_by_cost(lattice: Lattice, costs: NDArray[np.float64]) -> Iterator[Path]:
    """Yield every path. Each leaves an earlier one by one arc, and then goes the best way."""
    to_end, best_arc = _best_ways(lattice, costs)
    detour = (costs + to_end[lattice.next_state] - to_end[lattice.source]).tolist()
    offsets, source = lattice.offsets.tolist(), lattice.source.tolist()
    tie_break = count()
    queue: list[tuple[float, int, list[int], int, int]] = []
    extra, fixed = 0.0, list[int]()
    while True:
        first_free = len(fixed)
        path = _follow(lattice, best_arc, fixed)
        yield path
        arcs = path.arcs.tolist()
        for place in range(first_free, len(arcs)):
            state = source[arcs[place]]
            for arc in range(offsets[state], offsets[state + 1]):
                if arc != arcs[place]:
                    heapq.heappush(queue, (extra + detour[arc], next(tie_break), arcs, place, arc))
        if not queue:
            return
        extra, _, arcs, place, arc = heapq.heappop(queue)
        fixed = [*arcs[:place], arc]
