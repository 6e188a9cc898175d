"""Label look-ahead: for each state of HCL, which words can be the next that it writes.

Words are renumbered by *rank*, the order in which a depth-first walk meets them. The words below
a state of a prefix tree then have consecutive ranks, and a set is a few intervals. The end of the
sentence counts as a word.
"""

from typing import NamedTuple

import numpy as np

from kaldipy.arrays import Array, Bools, Ints, Longs
from kaldipy.fst.core import EPSILON, Fst
from kaldipy.kernels.containers import sort_pairs
from kaldipy.kernels.jit import lean_kernel
from kaldipy.kernels.memory import reserve

END_RANK = 1
"""The rank of the end of the sentence. Epsilon has 0, and words have 2 and up."""

_UNSEEN, _OPEN = -1, -2
# A set of more intervals is widened to one. That prunes less, but loses no path.
_MOST_INTERVALS = 4096


class Reach(NamedTuple):
    """The sets, of which states that reach the same words in a row share one. Set 0 is empty."""

    rank: Ints  # by output label; 0 for one that is on no arc
    order: Ints  # the states, as the walk met them; the start is first
    set_of_state: Ints
    bounds: Longs  # set `s` is the intervals `bounds[s]:bounds[s + 1]`
    lows: Ints  # by interval, its first rank
    highs: Ints  # and one past its last


class _Walk(NamedTuple):
    component: Ints  # by state, the place in `finished` at which its component begins
    finished: Ints  # the states, with each strongly connected component after those it leads to
    number: Ints  # by state, its place in `Reach.order`
    lowest: Ints  # by state, the lowest number that it can get back to
    open: Ints  # a stack of the states whose component is not known yet
    path: Ints
    next_arc: Longs


def find_reach(hcl: Fst) -> Reach:
    """Rank the output labels of a valid FST, and find the set of each state."""
    size = hcl.num_states
    rank, order = np.zeros(hcl.olabel.max(initial=0) + 1, np.int32), np.empty(size, np.int32)
    columns: list[Array] = [np.full(size, _UNSEEN, np.int32) for _ in range(6)]
    walk = _Walk._make([*columns, reserve(np.int64, size)])
    _walk(hcl, walk, rank, order)
    room = 2 * (hcl.num_arcs + size + _MOST_INTERVALS)
    while True:
        intervals = reserve(np.int32, room), reserve(np.int32, room)
        reach = Reach(rank, order, walk.number, reserve(np.int64, size + 2), *intervals)
        if num_sets := _unite(hcl, walk.component, walk.finished, reach, walk.lowest):
            used = reach.bounds[num_sets]
            return reach._replace(lows=reach.lows[:used], highs=reach.highs[:used])
        room *= 4


def find_fresh(hcl: Fst, set_of_state: Ints) -> Bools:
    """Mark the states where nothing has been decided about the next word since the last one."""
    fresh = np.zeros(hcl.num_states, np.bool_)
    fresh[hcl.start] = fresh[hcl.next_state[hcl.olabel != EPSILON]] = True
    stack = np.empty(hcl.num_states, np.int32)
    seeds = np.flatnonzero(fresh)
    stack[: len(seeds)] = seeds
    _spread(hcl, set_of_state, fresh, stack, len(seeds))
    return fresh


@lean_kernel
def _walk(hcl: Fst, walk: _Walk, rank: Ints, order: Ints) -> None:
    """Tarjan's algorithm, over the arcs that write nothing."""
    component, finished, number, lowest, opened, path, next_arc = walk
    num_seen = num_open = num_finished = 0
    next_rank = END_RANK + 1
    for turn in range(-1, len(order)):
        root = hcl.start if turn < 0 else turn
        depth, path[0] = (0 if component[root] == _UNSEEN else -1), root
        while depth >= 0:
            state = path[depth]
            if component[state] == _UNSEEN:
                component[state], next_arc[depth] = _OPEN, hcl.offsets[state]
                number[state] = lowest[state] = num_seen
                order[num_seen] = opened[num_open] = state
                num_seen, num_open = num_seen + 1, num_open + 1
            arc = next_arc[depth]
            if arc < hcl.offsets[state + 1]:
                label, target = hcl.olabel[arc], hcl.next_state[arc]
                if label == EPSILON and component[target] == _UNSEEN:
                    depth += 1
                    path[depth] = target
                    continue
                if label == EPSILON and component[target] == _OPEN:
                    lowest[state] = min(lowest[state], lowest[target])
                elif label != EPSILON and rank[label] == 0:
                    rank[label], next_rank = next_rank, next_rank + 1
                next_arc[depth] = arc + 1
                continue
            depth, first = depth - 1, num_finished
            while lowest[state] == number[state] and component[state] == _OPEN:
                num_open -= 1
                finished[num_finished], component[opened[num_open]] = opened[num_open], first
                num_finished += 1


@lean_kernel
def _unite(hcl: Fst, component: Ints, finished: Ints, reach: Reach, sizes: Array) -> int:
    """Give each component the union of what it leads to. Count the sets; 0 if room runs out.

    `sizes` is work space for the number of words in each set but the empty one.
    """
    rank, _, set_of_state, bounds, lows, highs = reach
    num_sets, first = 1, 0
    while first < len(finished):
        begin = end = bounds[num_sets]
        last, largest = first, 0
        while last < len(finished) and component[finished[last]] == first:
            state, last = finished[last], last + 1
            for arc in range(hcl.offsets[state], hcl.offsets[state + 1] + 1):
                if end + _MOST_INTERVALS > len(lows):
                    return 0
                if arc == hcl.offsets[state + 1]:
                    lows[end], highs[end] = END_RANK, END_RANK + 1
                    end += hcl.final[state] < np.inf
                elif hcl.olabel[arc] != EPSILON:
                    lows[end], highs[end] = rank[hcl.olabel[arc]], rank[hcl.olabel[arc]] + 1
                    end += 1
                elif component[hcl.next_state[arc]] != first:
                    below = set_of_state[hcl.next_state[arc]]
                    if below != largest and below != 0:
                        for interval in range(bounds[below], bounds[below + 1]):
                            lows[end], highs[end] = lows[interval], highs[interval]
                            end += 1
                        if largest == 0 or sizes[below - 1] > sizes[largest - 1]:
                            largest = below
        end, size = _merge_intervals(lows, highs, begin, end)
        if size > (sizes[largest - 1] if largest else 0):
            sizes[num_sets - 1], bounds[num_sets + 1] = size, end
            largest, num_sets = num_sets, num_sets + 1
        for place in range(first, last):
            set_of_state[finished[place]] = largest
        first = last
    return num_sets


@lean_kernel
def _merge_intervals(lows: Ints, highs: Ints, begin: int, end: int) -> tuple[int, int]:
    """Sort and join intervals in place; return where they now end, and how many ranks they hold."""
    sort_pairs(lows, highs, begin, end)
    kept = begin
    for interval in range(begin, end):
        if kept > begin and lows[interval] <= highs[kept - 1]:
            highs[kept - 1] = max(highs[kept - 1], highs[interval])
        else:
            lows[kept], highs[kept] = lows[interval], highs[interval]
            kept += 1
    if kept - begin > _MOST_INTERVALS:
        highs[begin], kept = highs[kept - 1], begin + 1
    size = 0
    for interval in range(begin, kept):
        size += highs[interval] - lows[interval]
    return kept, size


@lean_kernel
def _spread(hcl: Fst, set_of_state: Ints, fresh: Bools, stack: Ints, depth: int) -> None:
    while depth > 0:
        depth -= 1
        state = stack[depth]
        for arc in range(hcl.offsets[state], hcl.offsets[state + 1]):
            target = hcl.next_state[arc]
            if not fresh[target] and set_of_state[target] == set_of_state[state]:
                fresh[target], stack[depth], depth = True, target, depth + 1
