"""Determinization that removes input epsilons as it goes (Kaldi's "determinize star").

A state of the result is a *subset*: the input states that one input string leads to, each with
the output and the cost that it still owes. An arc pays the cost that its subset has in common and
at most one output label. Further common labels go on arcs with epsilon input, which are the only
epsilons in the result.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kaldipy.fst import strings
from kaldipy.fst.buffers import (
    OUT_OF_ROOM,
    add_arc,
    blank_fst,
    blank_key_table,
    capacities,
    filled_part,
)
from kaldipy.fst.core import DELTA, EPSILON, NO_STATE, Fst, GraphError, positive_delta
from kaldipy.fst.openfst import FstLike, as_fst
from kaldipy.fst.strings import append_label, first_of, is_full, rest_of
from kaldipy.kernels.containers import KeyTable, intern_key, scramble, sort_pairs
from kaldipy.kernels.jit import inner_kernel, lean_kernel
from kaldipy.options import option

_OK, _TWO_OUTPUTS, _OUTPUT_DELAYED, _EPSILON_CYCLE = 0, -2, -3, -4
_MAX_SWEEPS = 20_000
_NEGLIGIBLE = 14.0  # a path that costs this much more than the others adds under a millionth
_ADVICE = "homophones, prefixes and back-off arcs need disambiguation symbols"
_REASONS = {
    _TWO_OUTPUTS: f"one input sequence has two different outputs; {_ADVICE}",
    _OUTPUT_DELAYED: f"the output stays undecided for over {strings.MAX_LENGTH} labels; {_ADVICE}",
    _EPSILON_CYCLE: "a cycle of input epsilons has a probability of one or more",
}


class NotDeterminizableError(GraphError):
    """Determinization would not end, or would lose paths."""


@dataclass(frozen=True)
class DeterminizeOptions:
    """How to determinize."""

    use_log: bool = option(
        False, "Add the probabilities of merged paths, which keeps stochasticity, or take the best."
    )
    delta: float = option(
        DELTA, "Costs that round to the same multiple of this are equal: larger merges more."
    )
    max_states: int = option(
        -1, "Give up beyond this many states. -1: a million plus ten for each input arc."
    )


class _Items(NamedTuple):
    """Parallel lists of input states with the output and the cost that each owes."""

    state: NDArray[np.int32]
    output: NDArray[np.int32]  # see `strings`
    cost: NDArray[np.float32]


class _Work(NamedTuple):
    use_log: bool
    delta: float
    end: int  # an extra input state, which every final state leads to
    status: NDArray[np.int64]  # (1,)
    strings: strings.Strings
    # All the subsets, known by a 64-bit hash of their contents.
    table: KeyTable
    bounds: NDArray[np.int64]
    subsets: _Items
    # The subset at hand, with all that epsilons lead to.
    closure: _Items
    unspread: NDArray[np.float32]  # the part of each cost not yet passed along epsilon arcs
    place: NDArray[np.int32]  # by input state: its index in `closure`, if it is there
    # The arcs that leave the closure.
    moves: _Items
    move_keys: NDArray[np.int64]  # input label << 32 | state
    move_order: NDArray[np.int32]


def determinize(fst: FstLike, options: DeterminizeOptions | None = None) -> Fst:
    """Return an equivalent FST in which no state has two arcs with the same input label.

    `fst` must give one output for each input and should have no dead ends. An input that cannot be
    determinized raises `NotDeterminizableError`, with the reason.
    """
    fst = as_fst(fst)
    options = options or DeterminizeOptions()
    if fst.start == NO_STATE:
        return Fst.empty()
    limit = _state_limit(fst, options.max_states)
    for capacity in capacities(fst.num_states + fst.num_arcs):
        num_states = max(1, min(capacity // 2, limit))
        result = blank_fst(num_states, capacity)
        work = _allocate(fst, options, num_states, capacity)
        status = _determinize(fst, work, result)
        if status > 0:
            break
        if status != OUT_OF_ROOM:
            raise NotDeterminizableError(f"cannot determinize: {_REASONS[status]}")
        if work.table.size[0] >= limit or capacity > 16 * max(limit, fst.num_arcs):
            raise _outgrown(fst, limit)
    return filled_part(result, status)


def _state_limit(fst: Fst, max_states: int) -> int:
    return max_states if max_states >= 0 else 1_000_000 + 10 * fst.num_arcs


def _outgrown(fst: Fst, limit: int) -> NotDeterminizableError:
    return NotDeterminizableError(
        f"cannot determinize: {fst} outgrew the cap of {limit:,} states (--max-states), "
        "as happens when two cycles read the same input at different costs"
    )


def _allocate(fst: Fst, options: DeterminizeOptions, num_states: int, capacity: int) -> _Work:
    def items(size: int) -> _Items:
        return _Items(np.empty(size, np.int32), np.empty(size, np.int32), np.empty(size, "f4"))

    most_states = fst.num_states + 1
    most_moves = fst.num_arcs + most_states
    return _Work(
        use_log=options.use_log,
        delta=positive_delta(options.delta),
        end=fst.num_states,
        status=np.zeros(1, np.int64),
        strings=strings.new_strings(capacity // 16),
        table=blank_key_table(num_states),
        bounds=np.zeros(num_states + 1, np.int64),
        subsets=items(2 * capacity),
        closure=items(most_states),
        unspread=np.empty(most_states, np.float32),
        place=np.zeros(most_states, np.int32),
        moves=items(most_moves),
        move_keys=np.empty(most_moves, np.int64),
        move_order=np.empty(most_moves, np.int32),
    )


@lean_kernel
def _determinize(fst: Fst, work: _Work, result: Fst) -> int:
    """Fill `result`; return its number of states, or a negative status."""
    _put(work.subsets, 0, fst.start, strings.EMPTY, 0.0)
    _intern_subset(work, 0, 1)
    state = 0
    while state < work.table.size[0]:
        result.offsets[state + 1], result.final[state] = result.offsets[state], np.inf
        begin, end = work.bounds[state], work.bounds[state + 1]
        if _common_label(work.strings, work.subsets, begin, end) != EPSILON:
            num_moves = _stay(work, begin, end)
        else:
            num_moves = _list_moves(fst, work, _close(fst, work, begin, end))
        sort_pairs(work.move_keys, work.move_order, 0, num_moves)
        first = 0
        for last in range(1, num_moves + 1):
            if last == num_moves or work.move_keys[last] >> 32 != work.move_keys[first] >> 32:
                _merge_moves(work, result, state, first, last)
                first = last
        if work.status[0] != _OK:
            return int(work.status[0])
        state += 1
    return state


@inner_kernel
def _close(fst: Fst, work: _Work, begin: int, end: int) -> int:
    """Fill `work.closure` from a subset by following input epsilons; return its size."""
    subsets, closure = work.subsets, work.closure
    size = 0
    for item in range(begin, end):
        size = _reach(work, size, subsets.state[item], subsets.output[item], subsets.cost[item])
    for _ in range(_MAX_SWEEPS):
        settled = True
        item = 0
        while item < size and work.status[0] == _OK:
            state, cost = closure.state[item], work.unspread[item]
            if state != work.end and cost <= closure.cost[item] + _NEGLIGIBLE:
                work.unspread[item] = np.inf
                for arc in range(fst.offsets[state], fst.offsets[state + 1]):
                    if fst.ilabel[arc] == EPSILON and fst.weight[arc] < np.inf:
                        output = _extend(work, closure.output[item], fst.olabel[arc])
                        target = fst.next_state[arc]
                        size = _reach(work, size, target, output, cost + fst.weight[arc])
                        settled &= work.place[target] > item
            item += 1
        if settled:
            return size
    work.status[0] = _EPSILON_CYCLE
    return size


@inner_kernel
def _reach(work: _Work, size: int, state: int, output: int, cost: float) -> int:
    """Add one more way to reach `state` to the closure; return the closure's new size."""
    closure, item = work.closure, work.place[state]
    if item >= size or closure.state[item] != state:
        _put(closure, size, state, output, cost)
        work.place[state], work.unspread[size] = size, cost
        return size + 1
    if closure.output[item] != output and work.status[0] == _OK:
        work.status[0] = _TWO_OUTPUTS
    if work.use_log or cost < closure.cost[item]:
        closure.cost[item] = _plus(closure.cost[item], cost, work.use_log)
        work.unspread[item] = _plus(work.unspread[item], cost, work.use_log)
    return size


@inner_kernel
def _list_moves(fst: Fst, work: _Work, size: int) -> int:
    """List the labelled arcs that leave the closure, and its final costs as moves to `end`."""
    count = 0
    for item in range(size):
        state, output = work.closure.state[item], work.closure.output[item]
        cost = work.closure.cost[item]
        if state == work.end:
            count = _add_move(work, count, EPSILON, work.end, output, cost)
            continue
        count = _add_move(work, count, EPSILON, work.end, output, cost + fst.final[state])
        for arc in range(fst.offsets[state], fst.offsets[state + 1]):
            if fst.ilabel[arc] != EPSILON:
                longer, total = _extend(work, output, fst.olabel[arc]), cost + fst.weight[arc]
                count = _add_move(work, count, fst.ilabel[arc], fst.next_state[arc], longer, total)
    return count


@inner_kernel
def _stay(work: _Work, begin: int, end: int) -> int:
    """List moves that go nowhere, for a subset that must first pay a label that it owes."""
    subsets, count = work.subsets, 0
    for item in range(begin, end):
        state, output = subsets.state[item], subsets.output[item]
        count = _add_move(work, count, EPSILON, state, output, subsets.cost[item])
    return count


@inner_kernel
def _add_move(work: _Work, count: int, label: int, state: int, output: int, cost: float) -> int:
    if cost == np.inf:
        return count
    _put(work.moves, count, state, output, cost)
    work.move_keys[count], work.move_order[count] = label << 32 | state, count
    return count + 1


@inner_kernel
def _merge_moves(work: _Work, result: Fst, state: int, first: int, last: int) -> None:
    """Turn the sorted moves `first:last`, which share an input label, into one arc of `state`."""
    moves, subsets = work.moves, work.subsets
    begin = end = work.bounds[work.table.size[0]]
    if work.status[0] != _OK:
        return
    if begin + last - first > len(subsets.state):
        work.status[0] = OUT_OF_ROOM
        return
    total = np.inf
    for index in range(first, last):
        move = work.move_order[index]
        total = _plus(total, moves.cost[move], work.use_log)
        if end == begin or subsets.state[end - 1] != moves.state[move]:
            _put(subsets, end, moves.state[move], moves.output[move], moves.cost[move])
            end += 1
        elif subsets.output[end - 1] == moves.output[move]:
            subsets.cost[end - 1] = _plus(subsets.cost[end - 1], moves.cost[move], work.use_log)
        else:
            work.status[0] = _TWO_OUTPUTS

    ilabel = work.move_keys[first] >> 32
    olabel = _common_label(work.strings, subsets, begin, end)
    if ilabel == olabel == EPSILON:
        result.final[state] = total
        return
    for item in range(begin, end):
        subsets.cost[item] -= total
        if olabel != EPSILON:
            subsets.output[item] = rest_of(work.strings, subsets.output[item])
    if not add_arc(result, state, _intern_subset(work, begin, end), ilabel, olabel, total):
        work.status[0] = OUT_OF_ROOM


@inner_kernel
def _intern_subset(work: _Work, begin: int, end: int) -> int:
    """Return the state for the items just past the last subset, and keep them if it is new."""
    subsets, key = work.subsets, end - begin
    for item in range(begin, end):
        key = scramble(key + (subsets.output[item] << 32 | subsets.state[item]))
        key = scramble(key + int(subsets.cost[item] / work.delta + 0.5))
    known = work.table.size[0]
    state = intern_key(work.table, key)
    if state == known:
        work.bounds[state + 1] = end
    return state


@inner_kernel
def _common_label(table: strings.Strings, items: _Items, begin: int, end: int) -> int:
    """Return the label that all the items' outputs start with, or else epsilon."""
    label = first_of(table, items.output[begin])
    for item in range(begin + 1, end):
        if first_of(table, items.output[item]) != label:
            return EPSILON
    return label


@inner_kernel
def _extend(work: _Work, output: int, label: int) -> int:
    if label == EPSILON:
        return output
    longer = append_label(work.strings, output, label)
    if longer == strings.EMPTY:
        work.status[0] = OUT_OF_ROOM if is_full(work.strings) else _OUTPUT_DELAYED
    return longer


@inner_kernel
def _put(items: _Items, index: int, state: int, output: int, cost: float) -> None:
    items.state[index], items.output[index], items.cost[index] = state, output, cost


@inner_kernel
def _plus(one: float, two: float, use_log: bool) -> float:
    """Give the cost of taking either of two paths."""
    low, high = (one, two) if one < two else (two, one)
    return low - math.log1p(math.exp(low - high)) if use_log and high < np.inf else low
