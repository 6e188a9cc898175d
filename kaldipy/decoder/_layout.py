"""How a graph lies in memory for the search, which spends most of its time waiting for memory.

States and arcs share one array of *cells*. A state is its own cell, then its emitting arcs, then
its epsilon arcs, and its number is the place of that first cell. The cell doubles as the state's
self-loop, of infinite weight if it has none. Successors are placed close to their states, so that
a token's next steps are mostly in the cache lines that it has already touched.
"""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any, NamedTuple, Protocol

import numpy as np

from kaldipy.arrays import Array, Floats, Ints
from kaldipy.fst.core import EPSILON, Fst
from kaldipy.kernels.jit import kernel

CELL = np.dtype(
    [
        ("weight", np.float32),
        ("index", np.uint32),  # into a frame's scores
        ("target", np.uint32),  # in a state's cell: the most epsilon arcs in a row that can follow
        ("more", np.uint32),  # emitting arcs after this cell; for an epsilon arc, epsilon arcs
    ],
    align=True,
)
_UNPLACED = -1


class Layout(NamedTuple):
    """The cells, and what is looked up only for the paths that survive. The start state is 0."""

    cells: Array
    ilabel: Array  # by cell, as uint16 if all labels fit, and otherwise as int32
    olabel: Array
    final_states: Ints  # ascending, and ended by one past the last cell
    final_costs: Floats


class Cells(Protocol):
    """What a search needs of its graph, be that laid out whole or composed on the way."""

    @property
    def cells(self) -> Array: ...

    @property
    def composer(self) -> Any:
        """What makes the states that arcs lead to; None if they are all there."""

    def start(self) -> int:
        """Return the start state."""

    def labels(self, arcs: Array) -> tuple[Ints, Ints]:
        """Return the input and output labels of some cells."""

    def final(self, states: Array) -> Floats:
        """Return the cost of ending in each of `states`."""

    def table_by_state(self) -> AbstractContextManager[Array]:
        """Lend uint32 zeros, one for each cell, to be handed back as zeros."""

    def make_room(self, states: Array, arcs: Array, *, grow: bool) -> bool:
        """If it is full, keep only these cells, renumbered in place. Say whether it was."""


class StaticCells:
    """The `Cells` of a whole graph. All decoders share them, and those that take turns a table."""

    composer = None

    def __init__(self, layout: Layout) -> None:
        self.layout, self.cells = layout, layout.cells
        self._idle_tables: list[Array] = []

    def start(self) -> int:
        return 0

    def labels(self, arcs: Array) -> tuple[Ints, Ints]:
        return self.layout.ilabel[arcs].astype(np.int32), self.layout.olabel[arcs].astype(np.int32)

    def final(self, states: Array) -> Floats:
        states, (*_, final_states, final_costs) = states.view(np.int32), self.layout
        found = np.searchsorted(final_states, states)
        return np.where(final_states[found] == states, final_costs[found], np.inf)

    @contextmanager
    def table_by_state(self) -> Iterator[Array]:
        try:
            table = self._idle_tables.pop()
        except IndexError:
            table = np.zeros(len(self.cells), np.uint32)
        yield table
        self._idle_tables.append(table)

    def make_room(self, states: Array, arcs: Array, *, grow: bool) -> bool:
        return False


def lay_out(fst: Fst, indices: Ints, heights: Ints) -> Layout:
    """Arrange the reachable part of a valid FST, given each label's index and state's height."""
    places, loops = np.full(fst.num_states, _UNPLACED, np.int32), np.empty(fst.num_states, np.bool_)
    size = _place_states(fst, places, loops, np.empty(fst.num_states, np.int32))
    largest = max(len(indices), int(fst.olabel.max(initial=0)))
    labels = np.empty((2, size), np.uint16 if largest < 2**16 else np.int32)
    finals = np.flatnonzero(np.isfinite(fst.final) & (places != _UNPLACED))
    finals = finals[np.argsort(places[finals])]
    final_states = np.append(places[finals], np.int32(size))
    final_costs = np.append(fst.final[finals], np.float32(np.inf))
    layout = Layout(np.empty(size, CELL), labels[0], labels[1], final_states, final_costs)
    _fill_cells(fst, indices, heights, places, layout)
    return layout


@kernel
def _place_states(fst: Fst, places: Ints, loops: Array, stack: Ints) -> int:
    """Give places depth first, with the successors of a state side by side; count the cells."""
    offsets, next_state, ilabel = fst.offsets, fst.next_state, fst.ilabel
    for state in range(len(loops)):
        loops[state] = False
        for arc in range(offsets[state], offsets[state + 1]):
            loops[state] |= (next_state[arc] == state) & (ilabel[arc] != EPSILON)
    places[fst.start], stack[0], depth = 0, fst.start, 1
    used = 1 + offsets[fst.start + 1] - offsets[fst.start] - loops[fst.start]
    while depth > 0:
        depth -= 1
        for arc in range(offsets[stack[depth]], offsets[stack[depth] + 1]):
            target = next_state[arc]
            if places[target] == _UNPLACED:
                places[target], stack[depth], depth = used, target, depth + 1
                used += 1 + offsets[target + 1] - offsets[target] - loops[target]
    return int(used)


@kernel
def _fill_cells(fst: Fst, indices: Ints, heights: Ints, places: Ints, layout: Layout) -> None:
    _, offsets, ilabel, olabel, weight, next_state, _ = fst
    for state in range(len(places)):
        own = np.int64(places[state])
        if own == _UNPLACED:
            continue
        loop, emitting, epsilons = -1, 0, 0
        for arc in range(offsets[state], offsets[state + 1]):
            if ilabel[arc] == EPSILON:
                epsilons += 1
            elif next_state[arc] == state and loop < 0:
                loop = arc
            else:
                emitting += 1
        head, last_emitting, last = layout.cells[own], own + emitting, own + emitting + epsilons
        head.weight, head.index, head.more = np.inf, 0, emitting
        layout.ilabel[own] = layout.olabel[own] = 0
        for arc in range(offsets[state], offsets[state + 1]):
            # Arcs go in backward: of paths that tie the last one wins, and in Kaldi the first.
            if arc == loop:
                place = own
            elif ilabel[arc] == EPSILON:
                place, epsilons = last_emitting + epsilons, epsilons - 1
            else:
                place, emitting = own + emitting, emitting - 1
            cell = layout.cells[place]
            cell.weight, cell.index = weight[arc], indices[ilabel[arc]]
            cell.target = places[next_state[arc]]
            cell.more = (last if place > last_emitting else last_emitting) - place
            layout.ilabel[place], layout.olabel[place] = ilabel[arc], olabel[arc]
        head.target = heights[state]
