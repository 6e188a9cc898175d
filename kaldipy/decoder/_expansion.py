"""One decoder's part of a composed graph: the states that it has reached."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from kaldipy.arrays import Array, Floats, Ints
from kaldipy.decoder._composing import IS_FULL, ORIGIN, USED, Composer, find_states
from kaldipy.decoder._layout import CELL
from kaldipy.decoder._look_ahead import MEMO, Gathered
from kaldipy.decoder._operands import LookaheadHcl, RankedGrammar
from kaldipy.decoder.protocol import SearchError
from kaldipy.kernels.memory import reserve

_FIRST_CAPACITY = 1 << 20  # cells, of 48 bytes in all; memory is taken only as they are used
_MAX_CAPACITY = 1 << 30
_MEMOS = 1 << 16
_MOST_GATHERED = 1 << 12  # a state of G with more arcs has too many in any set for that to pay


class ComposedCells:
    """The `Cells` of HCL ∘ G. They outlast an utterance, and are dropped when they fill up."""

    cells: Array
    composer: Composer

    def __init__(self, hcl: LookaheadHcl, grammar: RankedGrammar, index_of_label: Ints) -> None:
        gathered = (reserve(kind, _MOST_GATHERED) for kind in (np.int32, np.float32, np.int32))
        self._operands = hcl, grammar, index_of_label, Gathered(*gathered), reserve(MEMO, _MEMOS)
        self._start = np.zeros(1, ORIGIN)
        self._start["history"], self._start["pending"] = grammar.start, grammar.old_start.clip(0)
        self._allocate(_FIRST_CAPACITY)

    def start(self) -> int:
        state = np.empty(1, np.uint32)
        if not find_states(self.cells, self.composer, self._start, state):
            self._refill(self._start, state, np.empty(0, np.uint32))
        return int(state[0])

    def labels(self, arcs: Array) -> tuple[Ints, Ints]:
        origins = self.composer.origins
        return origins["ilabel"][arcs], origins["word"][arcs]

    def final(self, states: Array) -> Floats:
        return self.composer.origins["final"][states]

    @contextmanager
    def table_by_state(self) -> Iterator[Array]:
        yield self._table

    def make_room(self, states: Array, arcs: Array, *, grow: bool) -> bool:
        if is_full := bool(self.composer.numbers[IS_FULL]):
            self._refill(self.composer.origins[states], states, arcs, grow=grow)
        return is_full

    def _refill(self, wanted: Array, states: Array, arcs: Array, *, grow: bool = False) -> None:
        taken, arcs[:] = np.unique(arcs, return_inverse=True)
        cells, origins = self.cells[taken], self.composer.origins[taken]
        capacity = len(self.cells) << grow
        while capacity <= _MAX_CAPACITY:
            if 2 * len(taken) < capacity:
                if capacity > len(self.cells):
                    self._allocate(capacity)
                else:
                    self.composer.slots[:] = self.composer.numbers[:] = 0
                self.cells[: len(taken)], self.composer.origins[: len(taken)] = cells, origins
                self.composer.numbers[USED] = len(taken)
                fits = find_states(self.cells, self.composer, wanted, states)
                # With half of the room free, the time that this takes stays in proportion.
                if fits and 2 * self.composer.numbers[USED] <= capacity:
                    return
            capacity *= 2
        raise SearchError("the search has too many paths; narrow the beams or cut the audio")

    def _allocate(self, capacity: int) -> None:
        self.cells, self._table = reserve(CELL, capacity), reserve(np.uint32, capacity)
        origins, slots = reserve(ORIGIN, capacity), reserve(np.uint32, capacity)
        self.composer = Composer(*self._operands, origins, slots, np.zeros(2, np.int64))
