"""The kernels that make the states of HCL ∘ G as a search reaches them. They import numba.

A state is laid out in the cells of `_layout`, so one token-passing loop serves both kinds of
graph. An arc's target is `UNKNOWN` until a token first takes it.

Label look-ahead leaves out an arc of HCL below which G's state has no word. Weight look-ahead
charges, on the way down, for the summed probability of the words that are left, as the weights of
a static graph do, and takes that off again when the word is known. Once a single arc of G is left
it is taken early, so that paths with different histories meet sooner; its word is then *pending*
until HCL writes it.

G's epsilons, such as those that back off, are taken from fresh states, just before HCL rules out a
word. So the paths and their costs are those of the static composition.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy import float32, uint64

from kaldipy.arrays import Array, Ints, Longs
from kaldipy.decoder._look_ahead import (
    MIXER,
    Cost,
    Gathered,
    first_from,
    gather,
    holds,
    look_ahead,
    mass_of,
    recall,
    wide,
)
from kaldipy.decoder._operands import (
    DECIDES,
    FINAL,
    FRESH,
    HEIGHT_BITS,
    NARROWING,
    OPENING,
    PLAIN,
    WORD,
    LookaheadHcl,
    RankedGrammar,
)
from kaldipy.decoder._reach import END_RANK
from kaldipy.kernels.jit import inner_kernel, kernel, lean_kernel
from kaldipy.kernels.prefetch import prefetch

ORIGIN = np.dtype(
    [
        ("state", np.int32),
        ("history", np.int32),
        ("pending", np.int32),
        ("ilabel", np.int32),
        ("word", np.int32),
        ("final", float32),
    ],
    align=True,
)
"""By cell: the states of HCL and G that it stands for or leads to, and its labels.

`pending` is a rank, 0, or `_BACKED_OFF`. In rescoring it is the state of the old G.
"""

UNKNOWN = 0xFFFFFFFF
NO_ROOM = -1
USED, IS_FULL = range(2)

_BACKED_OFF = -1  # the state was entered by an epsilon of G, and must now decide on a word
_INFINITY = float32(np.inf)


class Composer(NamedTuple):
    """The operands, and the states that have been made so far."""

    hcl: LookaheadHcl
    grammar: RankedGrammar
    index_of_label: Ints
    gathered: Gathered
    memos: Array  # a power of two long
    origins: Array
    slots: Array  # uint32, a hash table of one more than each state's cell; a power of two long
    numbers: Longs  # how many cells are USED, and whether it IS_FULL


@kernel(inline=True)
def _put(
    cell: Any, origin: Any, row: Any, weight: Cost, history: int, pending: int, word: int
) -> None:
    cell.weight, cell.target = weight, UNKNOWN
    origin.state, origin.ilabel = row.target, row.ilabel
    origin.history, origin.pending, origin.word = history, pending, word


@kernel(inline=True)
def _expand(cells: Array, composer: Composer, own: int) -> int:
    """Write the arcs of the state at `own`, and return the cell after them, or `NO_ROOM`.

    G's arcs `begin:end` can still be taken. The look-ahead searches `words[first:last]`, which are
    those or a gathered copy. `paid` is what the look-ahead charged on the way here.
    """
    (rows, lows, highs, _), grammar, _, gathered, memos, origins, _, _ = composer
    states, ranks, weights, steps, masses, _, _ = grammar
    me = origins[uint64(own)]
    state, history, pending = wide(me.state), wide(me.history), wide(me.pending)
    head, place = rows[uint64(state)], own + 1
    decides, begin, end, mass = head.kind & DECIDES and pending <= 0, 0, 0, float32(1)
    if decides:
        begin, end = wide(states[uint64(history), 0]), wide(states[uint64(history + 1), 0])
    words, first, last = (ranks, masses), begin, end
    is_narrow = decides and not head.kind & FRESH
    is_large = end - begin > len(gathered.arcs)
    gathers = is_narrow and head.low < 0 and not is_large
    if gathers:
        first, last = 0, gather(words, lows, highs, head, begin, end, gathered)
        words = gathered.ranks, gathered.masses
        mass = mass_of(words, first, last)
    elif is_narrow:
        mass, begin, end = recall(words, lows, highs, head, begin, end, memos)
        if not is_large:  # a memo is known by the first arc of the whole state
            first, last = begin, end
    paid = -np.log(mass) if is_narrow else float32(0)

    for number in range(state + 1, state + 1 + head.target):
        row = rows[uint64(number)]
        if place + 1 >= len(cells):
            return NO_ROOM
        cell, origin, weight = cells[uint64(place)], origins[uint64(place)], row.weight - paid
        if row.kind == PLAIN or (row.kind == OPENING and pending > 0):
            _put(cell, origin, row, row.weight, history, pending, 0)
            place += pending != _BACKED_OFF
        elif row.kind == OPENING:
            _put(cell, origin, row, weight, history, 0, 0)
            place += 1
        elif pending > 0 and row.kind == NARROWING:
            _put(cell, origin, row, weight, history, pending, 0)
            place += holds(lows, highs, row, pending)
        elif pending > 0 and row.low == pending:
            _put(cell, origin, row, weight, history, 0, 0)
            place += row.kind == WORD
            me.final = weight if row.kind == FINAL else me.final
        elif row.kind == NARROWING:
            if is_large:
                mass, arc, after = recall(words, lows, highs, row, first, last, memos)
            else:
                mass, arc, after = look_ahead(words, lows, highs, row, first, last)
            span = after - arc
            if span == 1:
                arc = wide(gathered.arcs[uint64(arc)]) if gathers else arc
                step, rank = steps[uint64(arc)], wide(ranks[uint64(arc)])
                cost = weight + weights[uint64(arc)]
                _put(cell, origin, row, cost, wide(step[0]), rank, wide(step[1]))
            elif span:
                _put(cell, origin, row, weight - np.log(mass), history, 0, 0)
            place += span > 0
        else:
            arc = first_from(ranks, begin, end, wide(row.low))
            while arc < end and ranks[uint64(arc)] == row.low:
                if place + 1 >= len(cells):
                    return NO_ROOM
                step, cost = steps[uint64(arc)], weight + weights[uint64(arc)]
                cell, origin = cells[uint64(place)], origins[uint64(place)]
                _put(cell, origin, row, cost, wide(step[0]), 0, wide(step[1]))
                place, arc = place + (row.kind == WORD), arc + 1
                me.final = cost if row.kind == FINAL else me.final

    while decides and head.kind & FRESH and begin < end and ranks[uint64(begin)] == 0:
        if place + 1 >= len(cells):
            return NO_ROOM
        origin, step = origins[uint64(place)], steps[uint64(begin)]
        cost = weights[uint64(begin)]
        _put(cells[uint64(place)], origin, head, cost, wide(step[0]), _BACKED_OFF, wide(step[1]))
        origin.state, origin.ilabel = state, 0
        place, begin = place + 1, begin + 1
    return place


@inner_kernel
def _back_off_to(grammar: RankedGrammar, state: int, rank: int) -> tuple[Cost, int]:
    """Take G's epsilons only until it has the word; return the cost and the state after it."""
    states, ranks, weights, steps, _, _, _ = grammar
    cost = float32(0)
    while True:
        begin, end = wide(states[state, 0]), wide(states[state + 1, 0])
        arc = first_from(ranks, begin, end, rank)
        if arc < end and ranks[arc] == rank:
            return cost + weights[arc], wide(steps[arc, 0])
        if begin == end or ranks[begin] != 0:
            return _INFINITY, state
        cost, state = cost + weights[begin], wide(steps[begin, 0])


@inner_kernel
def _expand_rescored(
    cells: Array, rows: Array, grammar: RankedGrammar, origins: Array, own: int
) -> int:
    """As `_expand`, for a whole HCLG whose words lose one G's costs and get another's."""
    me, place = origins[own], own + 1
    if place + rows[me.state].target + 1 >= len(cells):
        return NO_ROOM
    for number in range(me.state + 1, me.state + 1 + rows[me.state].target):
        row, new, old, word = rows[number], wide(me.history), wide(me.pending), 0
        weight = row.weight
        if row.kind in (WORD, FINAL):
            added, new = _back_off_to(grammar, new, row.low)
            removed, old = _back_off_to(grammar, old, row.low)
            weight = weight + added - removed if removed < _INFINITY else _INFINITY
            word = row.low - END_RANK
        _put(cells[place], origins[place], row, weight, new, old, word)
        place += row.kind != FINAL and weight < _INFINITY
        me.final = weight if row.kind == FINAL else me.final
    return place


@kernel(inline=True)
def _first_slot(origin: Any, num_slots: int) -> int:
    key = uint64(origin.state) + uint64(origin.history) * uint64(0x9E3779B1)
    key = (key + uint64(wide(origin.pending) << 40)) * MIXER
    return wide(key >> uint64(32)) & (num_slots - 1)


@kernel(inline=True)
def _find_state(cells: Array, composer: Composer, wanted: Any) -> int:
    """Return the cell of the state that an origin names, made if need be, or `NO_ROOM`."""
    hcl, grammar, index_of_label, _, _, origins, slots, numbers = composer
    slot = _first_slot(wanted, len(slots))
    while slots[uint64(slot)]:
        known = origins[slots[uint64(slot)] - uint64(1)]
        if (known.state, known.history, known.pending) == (
            wanted.state,
            wanted.history,
            wanted.pending,
        ):
            return wide(slots[uint64(slot)]) - 1
        slot = (slot + 1) & (len(slots) - 1)

    own = numbers[USED]
    if own + 1 >= len(cells):
        return NO_ROOM
    head, row, me = cells[uint64(own)], hcl.rows[uint64(wanted.state)], origins[uint64(own)]
    me.state, me.history, me.pending = wanted.state, wanted.history, wanted.pending
    me.ilabel, me.word, me.final = row.ilabel, 0, _INFINITY
    if grammar.old_start[0] >= 0:
        end = _expand_rescored(cells, hcl.rows, grammar, origins, own)
    else:
        end = _expand(cells, composer, own)
    if end == NO_ROOM:
        return NO_ROOM
    slots[uint64(slot)], numbers[USED] = own + 1, end

    after_emitting = end
    while after_emitting > own + 1 and origins[uint64(after_emitting - 1)].ilabel == 0:
        after_emitting -= 1
    for place in range(own, end):
        cell = cells[uint64(place)]
        cell.index = index_of_label[uint64(origins[uint64(place)].ilabel)]
        cell.more = (after_emitting if place < after_emitting else end) - place - 1
    head.weight, head.target = _INFINITY if me.pending == _BACKED_OFF else row.weight, 0
    if after_emitting < end:
        head.target = (wide(row.height) << HEIGHT_BITS) + grammar.states[uint64(me.history), 1]
    return own


@lean_kernel
def find_states(cells: Array, composer: Composer, wanted: Array, found: Array) -> bool:
    """Look up or make the state of each origin, and say whether there was room."""
    for place in range(len(wanted)):
        state = _find_state(cells, composer, wanted[place])
        if state == NO_ROOM:
            return False
        found[place] = state
    return True


@inner_kernel
def find_targets(cells: Array, composer: Composer, links: Array, first: int, end: int) -> bool:
    """Fill in the unknown targets of some links and their arcs, and say whether there was room."""
    origins, slots, rows = composer.origins, composer.slots, composer.hcl.rows
    for number in range(first, end):
        link = links[uint64(number)]
        if link.target == UNKNOWN:
            origin = origins[link.cell]
            prefetch(slots, _first_slot(origin, len(slots)))
            prefetch(rows, origin.state)
            prefetch(composer.grammar.states, 2 * origin.history)
    for number in range(first, end):
        link = links[uint64(number)]
        if link.target == UNKNOWN:
            state = _find_state(cells, composer, origins[link.cell])
            if state == NO_ROOM:
                composer.numbers[IS_FULL] = True
                return False
            link.target = cells[link.cell].target = state
    return True
