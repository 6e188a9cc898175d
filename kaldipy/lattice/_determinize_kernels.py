"""The subset construction behind `determinize`.

A state of the result is a *subset*: the input states that one word sequence leads to and that a
word (or the end) can follow. Each *element* of it carries the cost and the transition-ids that
its best path has gathered beyond what the result's arcs have already given out.

Subsets are expanded in the order of their lowest input state. That order is topological, so the
cost of reaching a subset is exact by the time it is used for pruning.
"""

from typing import Any

import numpy as np

from kaldipy.arrays import Array, Ints
from kaldipy.kernels.containers import heap_pop, heap_push, scramble
from kaldipy.kernels.jit import kernel
from kaldipy.lattice._determinize_work import ARCS, ELEMENTS, IDS, NONE, SUBSETS, Input, Work
from kaldipy.lattice.core import END

_Int = Any  # an int64: casts to it keep numba to one signature


@kernel(inline=True)
def _relax(origin: Any, step: Any, visit: Any, element: int, arc: _Int) -> bool:
    """Go on from `origin`, an element or a visit, to `visit`; return whether it is its first."""
    cost, is_first = origin.cost + step.cost, visit.cost == np.inf
    if cost < visit.cost:
        visit.cost, visit.acoustic = cost, origin.acoustic + step.acoustic
        visit.num_ids, visit.element, visit.arc = origin.num_ids + step.num_ids, element, arc
        return is_first
    return False


@kernel
def _close(lattice: Input, work: Work, queued: _Int) -> bool:
    """Follow wordless arcs from the queued states and append the elements found; False if full."""
    offsets, arcs, visits, heap = lattice.offsets, lattice.arcs, work.visits, work.heap
    elements, used, size = work.elements, work.used, 0
    first = used[ELEMENTS]
    while queued > 0:
        state = work.closure[size] = heap[0]
        size, queued = size + 1, heap_pop(heap, heap, queued)
        visit, is_element = visits[state], state == len(visits) - 1
        for arc in range(offsets[state], offsets[state + 1]):
            step = arcs[arc]
            if step.word != 0:
                is_element = True
            elif _relax(visit, step, visits[step.target], visit.element, arc):
                queued = heap_push(heap, heap, queued, step.target, step.target)
        if is_element:
            if used[ELEMENTS] == len(elements) or used[IDS] + visit.num_ids > len(work.ids):
                return False
            element = elements[used[ELEMENTS]]
            element.state, element.cost, element.acoustic = state, visit.cost, visit.acoustic
            element.first_id, element.num_ids = used[IDS], visit.num_ids
            used[ELEMENTS] += 1
            used[IDS] += visit.num_ids
    _trace_ids(lattice, visits, elements, first, used[ELEMENTS], work.ids)
    for place in range(size):
        visits[work.closure[place]].cost = np.inf
    return True


@kernel
def _trace_ids(
    lattice: Input, visits: Array, elements: Array, first: int, end: int, ids: Ints
) -> None:
    """Fill in the ids of new elements: those of their origins, then those on the way from there."""
    for number in range(first, end):
        element = elements[number]
        visit, place = visits[element.state], element.first_id + element.num_ids
        origin = elements[visit.element]
        for index in range(origin.num_ids):
            ids[np.uint64(element.first_id + index)] = ids[np.uint64(origin.first_id + index)]
        while place > element.first_id + origin.num_ids:
            step = lattice.arcs[np.uint64(visit.arc)]
            last = step.first_id + step.num_ids
            while last > step.first_id:
                place, last = place - 1, last - 1
                ids[np.uint64(place)] = lattice.ids[np.uint64(last)]
            visit = visits[step.source]


@kernel
def _shared_length(ids: Ints, left: Any, right: Any, limit: _Int) -> int:
    """Count the ids, up to `limit`, with which two elements both begin."""
    limit, length = min(limit, left.num_ids, right.num_ids), 0
    while length < limit and ids[left.first_id + length] == ids[right.first_id + length]:
        length += 1
    return length


@kernel
def _factor_out(elements: Array, ids: Ints, arc: Any) -> None:
    """Move the best element's costs, and the ids that all begin with, onto `arc`."""
    arc.cost, arc.first_id, arc.num_ids = np.inf, elements[0].first_id, elements[0].num_ids
    for element in elements:
        arc.num_ids = _shared_length(ids, elements[0], element, np.int64(arc.num_ids))
        if element.cost < arc.cost:
            arc.cost, arc.acoustic = element.cost, element.acoustic
    for element in elements:
        element.cost -= arc.cost
        element.acoustic -= arc.acoustic
        element.first_id += arc.num_ids
        element.num_ids -= arc.num_ids


@kernel
def _are_equal(left: Array, right: Array, ids: Ints, delta: float) -> bool:
    if len(left) != len(right):
        return False
    for place in range(len(left)):
        one, other = left[place], right[place]
        if (
            one.state != other.state
            or one.num_ids != other.num_ids
            or max(abs(one.cost - other.cost), abs(one.acoustic - other.acoustic)) > delta
            or _shared_length(ids, one, other, np.int64(one.num_ids)) < one.num_ids
        ):
            return False
    return True


@kernel
def _intern(work: Work, first: _Int, delta: float) -> int:
    """Return the subset that equals the elements from `first` on, making it if it is new."""
    elements, key = work.elements[first : work.used[ELEMENTS]], 0
    for element in elements:  # costs are hashed coarsely: a near miss merely repeats a state
        key = scramble(key + (element.state << 24) + int(element.cost + 0.3))
    bucket = key % len(work.by_hash)
    number = work.by_hash[bucket]
    while number != NONE:
        subset = work.subsets[number]
        if _are_equal(elements, work.elements[subset.first : subset.end], work.ids, delta):
            work.used[ELEMENTS], work.used[IDS] = first, elements[0].first_id
            return int(number)
        number = subset.same_hash

    number, lowest = work.used[SUBSETS], elements[0].state
    work.used[SUBSETS] += 1
    subset = work.subsets[number]
    subset.first, subset.end, subset.from_start = first, work.used[ELEMENTS], np.inf
    subset.same_hash, work.by_hash[bucket] = work.by_hash[bucket], number
    subset.same_lowest, work.by_lowest[lowest] = work.by_lowest[lowest], number
    return int(number)


@kernel(inline=True)
def _list_choices(lattice: Input, work: Work, subset: Any) -> int:
    """Chain the word arcs that leave `subset` by word; return how many there are."""
    count = 0
    for element in range(subset.first, subset.end):
        state = work.elements[element].state
        for arc in range(lattice.offsets[state], lattice.offsets[state + 1]):
            word = lattice.arcs[arc].word
            if word != 0:
                choice = work.choices[count]
                choice.element, choice.arc = element, arc
                choice.same_word, work.by_word[word] = work.by_word[word], count
                count += 1
    return count


@kernel(inline=True)
def _take_word(lattice: Input, work: Work, word: int, allowance: float) -> int:
    """Queue the states after `word`, if the end is then within `allowance`; return how many."""
    first, work.by_word[word] = work.by_word[word], NONE
    place, best, queued = first, np.inf, 0
    while place != NONE:
        choice = work.choices[place]
        step = lattice.arcs[choice.arc]
        onward = step.cost + lattice.to_end[step.target]
        place, best = choice.same_word, min(best, work.elements[choice.element].cost + onward)
    place = first
    while place != NONE and best <= allowance:
        choice = work.choices[place]
        origin, place = work.elements[choice.element], choice.same_word
        step = lattice.arcs[choice.arc]
        if _relax(origin, step, work.visits[step.target], choice.element, np.int64(choice.arc)):
            queued = heap_push(work.heap, work.heap, queued, step.target, step.target)
    return queued


@kernel
def _expand(lattice: Input, work: Work, number: _Int, cutoff: float, delta: float) -> bool:
    """Add the arcs that leave one subset, and the subsets they lead to; False if full."""
    subset: Any = work.subsets[number]
    allowance = cutoff - subset.from_start
    for place in range(_list_choices(lattice, work, subset)):
        word = lattice.arcs[work.choices[place].arc].word
        if work.by_word[word] == NONE:
            continue
        queued, first = _take_word(lattice, work, word, allowance), work.used[ELEMENTS]
        if queued == 0:
            continue
        if work.used[ARCS] == len(work.arcs) or work.used[SUBSETS] == len(work.subsets):
            return False
        if not _close(lattice, work, queued):
            return False
        arc = work.arcs[work.used[ARCS]]
        work.used[ARCS] += 1
        _factor_out(work.elements[first : work.used[ELEMENTS]], work.ids, arc)
        arc.source, arc.word, arc.target = number, word, _intern(work, first, delta)
        target = work.subsets[arc.target]
        target.from_start = min(target.from_start, subset.from_start + arc.cost)

    last: Any = work.elements[subset.end - 1]
    if last.state == len(lattice.to_end) - 1 and last.cost <= allowance:
        if work.used[ARCS] == len(work.arcs):
            return False
        arc = work.arcs[work.used[ARCS]]
        work.used[ARCS] += 1
        arc.source, arc.word, arc.target = number, 0, END
        arc.cost, arc.acoustic = last.cost, last.acoustic
        arc.first_id, arc.num_ids = last.first_id, last.num_ids
    return True


@kernel
def build_subsets(lattice: Input, work: Work, cutoff: float, delta: float) -> bool:
    """Fill `work.arcs` with the arcs on paths that cost at most `cutoff`; False if full."""
    work.used[ELEMENTS] = 1  # element 0 is empty: what the start state is reached from
    work.visits[0].cost, work.heap[0] = 0.0, 0
    if not _close(lattice, work, np.int64(1)):
        return False
    work.subsets[_intern(work, np.int64(1), delta)].from_start = 0.0
    for lowest in range(len(work.by_lowest)):
        number = np.int64(work.by_lowest[lowest])
        while number != NONE:
            if not _expand(lattice, work, number, cutoff, delta):
                return False
            number = work.subsets[number].same_lowest
    return True
