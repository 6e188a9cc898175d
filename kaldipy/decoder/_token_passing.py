"""The kernels that carry tokens from one frame to the next. Importing them imports numba.

A *token* is a graph state reached at one frame, with the cost of the best way there. A *link* is
an arc taken from one token to another. Both are appended to flat arrays, and every link into a
token comes before every link out of it. See `_layout` for the graph's *cells*.

A frame is a few short passes and not one nested loop. They seldom branch on a cost, so the
processor seldom guesses wrong and can wait for many cache misses at once. That is why entries are
often written first and counted only if they are wanted. Indices are unsigned, which spares numba
its test for negative ones.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy import float32, uint64

from kaldipy.arrays import Array, Floats
from kaldipy.decoder._composing import Composer, find_targets
from kaldipy.kernels.jit import kernel
from kaldipy.kernels.prefetch import FLOATS_A_LINE, prefetch

LINK = np.dtype(
    [("source", np.uint32), ("target", np.uint32), ("cell", np.uint32), ("cost", float32)],
    align=True,
)
"""`cost` is that of the best path through the link, which is its target's if none is better."""

Marks = tuple[int, int, int]
"""The first token of the newest frame, the number of tokens, and the number of links."""

_Cost = Any  # float32 in a kernel
_NO_TOKEN = 0  # the start token has this number, but no link enters it
_FULL = -1
_BISECTIONS = 16
_CELLS_A_LINE = 4  # of the cache
_AHEAD = 6  # how many tokens early their arcs are prefetched
_HANDICAP = np.array([np.inf, 0], float32)  # by whether a token is active; a branch costs more
_LARGEST = np.finfo(float32).max
_INFINITY = float32(np.inf)
_NOTHING = float32(np.nan)  # a cutoff that no cost is within


class Limits(NamedTuple):
    """The numbers that steer the search; see `SearchOptions`."""

    acoustic_scale: float32
    beam: float32
    beam_delta: float32
    min_active: int
    max_active: int


class Pool(NamedTuple):
    """An utterance's tokens and links, in arrays of one capacity."""

    cost: Floats  # by token, less the best cost of the frame before
    state: Array  # uint32, by token
    links: Array
    spare: Array  # uint32 work space


@kernel(fastmath=True)
def _choose_cutoff(costs: Floats, limits: Limits) -> tuple[_Cost, _Cost, _Cost]:
    """Return the best cost, the worst that is worth expanding, and the next frame's beam."""
    best = worst = costs[0]
    for token in range(len(costs)):
        best = costs[token] if costs[token] < best else best
        worst = costs[token] if costs[token] > worst else worst
    if len(costs) <= limits.min_active:
        return best, worst, _LARGEST
    low, high, wanted = best, worst, limits.max_active
    middle = best + limits.beam if limits.beam < worst - best else worst
    for step in range(1 + _BISECTIONS):  # counting is vectorised, and so beats a histogram
        count = 0
        for token in range(len(costs)):
            count += costs[token] <= middle
        if step == 0 and count < limits.min_active:
            wanted = limits.min_active
        elif step == 0 and count <= limits.max_active:
            return best, middle, limits.beam
        low, high = (middle, high) if count < wanted else (low, middle)
        middle = float32(0.5) * low + float32(0.5) * high
    return best, high, high - best + limits.beam_delta


@kernel(inline=True)
def _merge(pool: Pool, token_of_state: Array, first: int, end: int, num_tokens: int) -> int:
    """Point links at the tokens of their target states, made if need be; count the tokens."""
    costs, states, links, _ = pool
    for number in range(first, end):
        link = links[uint64(number)]
        state, cost = link.target, link.cost
        costs[uint64(num_tokens)], states[uint64(num_tokens)] = _INFINITY, state
        known = token_of_state[state]
        is_new = known == _NO_TOKEN
        token = uint64(known + is_new * num_tokens)
        num_tokens += is_new
        token_of_state[state] = link.target = token
        costs[token] = cost if cost < costs[token] else costs[token]
    return num_tokens


@kernel(inline=True)
def _prefetch_frame(scores: Floats, frames_later: int) -> None:
    for line in range(len(scores) // FLOATS_A_LINE):
        prefetch(scores, frames_later * len(scores) + line * FLOATS_A_LINE)


@kernel
def _score_arcs(
    cells: Array, pool: Pool, marks: Marks, scores: Floats, limits: Limits
) -> tuple[int, _Cost, _Cost]:
    """Score the newest tokens' emitting arcs, for `_take_arcs`.

    Each self-loop's cost goes after the last token. Other promising arcs are listed as links, past
    a gap with room for the self-loops. Returns the end of that list or _FULL, what was taken off
    the costs, and the cutoff for the new ones.
    """
    costs, states, links, leaving = pool
    first_token, num_tokens, num_links = marks
    active, scale = num_tokens - first_token, limits.acoustic_scale
    _prefetch_frame(scores, 0)
    shift, cutoff, beam = _choose_cutoff(costs[first_token:num_tokens], limits)
    listed = num_links + active
    if listed + 2 >= len(links):
        return _FULL, shift, cutoff

    # Self-loops go first: they are half of the links, and tell roughly what the best cost will be.
    best, num_leaving = _INFINITY, 0
    for number in range(first_token, num_tokens):
        token = uint64(number)
        cell, is_active = cells[states[token]], costs[token] <= cutoff
        prefetch(cells, states[token] + cell.more)
        total = (costs[token] - shift) + cell.weight - scale * scores[cell.index]
        costs[uint64(number + active)] = total = total + _HANDICAP[uint64(is_active)]
        best = total if total < best else best
        leaving[uint64(num_leaving)] = token
        num_leaving += is_active & (cell.more > 0)

    _prefetch_frame(scores, 1)
    for place in range(num_leaving):
        token, later = leaving[place], leaving[uint64(min(place + _AHEAD, num_leaving - 1))]
        prefetch(cells, states[later])
        prefetch(cells, states[later] + _CELLS_A_LINE - 1)
        arc, cost, bound = np.int64(states[token]), costs[token] - shift, best + beam
        more = cells[uint64(arc)].more
        if listed + more + 2 >= len(links):
            return _FULL, shift, cutoff
        while more:
            arc += 1
            cell, link = cells[uint64(arc)], links[uint64(listed)]
            total, more = cost + cell.weight - scale * scores[cell.index], cell.more
            link.source, link.target, link.cell, link.cost = token, cell.target, arc, total
            listed += total <= bound
            best = total if total < best else best
    if best == -_INFINITY:
        return listed, shift, _NOTHING
    return listed, shift, best + beam if best + beam < _LARGEST else _LARGEST


@kernel
def _take_arcs(
    cells: Array,
    composer: Composer | None,
    pool: Pool,
    token_of_state: Array,
    marks: Marks,
    listed: int,
    cutoff: _Cost,
) -> tuple[int, int]:
    """Make links and tokens of the scored arcs within `cutoff`; count the two, or give _FULL."""
    costs, states, links, _ = pool
    first_token, num_tokens, num_links = marks
    active = num_tokens - first_token
    first_listed = num_links + active
    for token in range(first_token, num_tokens):  # no two self-loops meet, so they need no merging
        state, cost = states[uint64(token)], costs[uint64(token + active)]
        link, wanted = links[uint64(num_links)], cost <= cutoff
        link.source, link.target, link.cell, link.cost = token, num_tokens, state, cost
        costs[uint64(num_tokens)], states[uint64(num_tokens)] = cost, state
        token_of_state[state] = wanted * num_tokens
        num_tokens, num_links = num_tokens + wanted, num_links + wanted

    first_link = num_links
    for number in range(first_listed, listed):
        old, link = links[uint64(number)], links[uint64(num_links)]
        source, state, arc, cost = old.source, old.target, old.cell, old.cost
        prefetch(token_of_state, state)
        prefetch(cells, state)
        link.source, link.target, link.cell, link.cost = source, state, arc, cost
        num_links += cost <= cutoff
    if composer is not None and not find_targets(cells, composer, links, first_link, num_links):
        return num_tokens, _FULL
    return _merge(pool, token_of_state, first_link, num_links, num_tokens), num_links


@kernel
def _follow_epsilons(
    cells: Array,
    composer: Composer | None,
    pool: Pool,
    token_of_state: Array,
    marks: Marks,
    cutoff: _Cost,
) -> tuple[int, int]:
    """Extend the newest frame by epsilon arcs; return the token count and link count, or _FULL.

    Higher states go first, so that a token's cost is settled before anything leaves it.
    """
    costs, states, links, waiting = pool
    seen, num_tokens, num_links = marks
    num_waiting, height = 0, 0
    while True:
        for token in range(seen, num_tokens):
            own_height = cells[states[uint64(token)]].target
            waiting[uint64(num_waiting)] = token
            num_waiting += own_height > 0
            height = own_height if own_height > height else height
        if num_waiting == 0:
            return num_tokens, num_links

        first_link, still_waiting, next_height = num_links, 0, 0
        for place in range(num_waiting):
            token, later = waiting[place], waiting[uint64(min(place + _AHEAD, num_waiting - 1))]
            prefetch(cells, states[later] + cells[states[later]].more + 1)
            head = cells[states[token]]
            if head.target < height:
                waiting[uint64(still_waiting)] = token
                still_waiting += 1
                next_height = head.target if head.target > next_height else next_height
                continue
            arc, more = np.int64(states[token] + head.more), True
            while more:
                arc += 1
                if num_links + 2 >= len(links):
                    return num_tokens, _FULL
                cell, link = cells[uint64(arc)], links[uint64(num_links)]
                total, more = costs[token] + cell.weight, cell.more > 0
                link.source, link.target, link.cell, link.cost = token, cell.target, arc, total
                num_links += total <= cutoff
        if composer is not None and not find_targets(cells, composer, links, first_link, num_links):
            return num_tokens, _FULL
        for number in range(first_link, num_links):
            prefetch(token_of_state, links[uint64(number)].target)
            prefetch(cells, links[uint64(number)].target)
        seen, num_waiting, height = num_tokens, still_waiting, next_height
        num_tokens = _merge(pool, token_of_state, first_link, num_links, num_tokens)


@kernel
def search_frames(
    cells: Array,
    composer: Composer | None,
    pool: Pool,
    token_of_state: Array,
    marks: Marks,
    limits: Limits,
    scores: Floats,
    shifts: Floats,
) -> tuple[int, Marks]:
    """Search the frames of `scores` (frames, indices) until room runs out or no token is left.

    `token_of_state` comes in and goes out as zeros. `shifts` (frames,) receives what each frame
    took off the costs to keep them small, and so precise. With no frames, the epsilon arcs of the
    start token are followed, which counts as one. Returns how many were done, and the new marks.
    """
    for frame in range(len(shifts)):
        newest, num_tokens, num_links = marks
        cutoff = _LARGEST
        if len(scores):
            listed, shifts[frame], cutoff = _score_arcs(cells, pool, marks, scores[frame], limits)
            if listed == _FULL:
                return frame, marks
            newest = num_tokens
            num_tokens, num_links = _take_arcs(
                cells, composer, pool, token_of_state, marks, listed, cutoff
            )
        if num_links != _FULL:
            opened = newest, num_tokens, num_links
            num_tokens, num_links = _follow_epsilons(
                cells, composer, pool, token_of_state, opened, cutoff
            )
        for token in range(newest, num_tokens):
            token_of_state[pool.state[uint64(token)]] = _NO_TOKEN
        if num_links == _FULL:
            return frame, marks
        marks = newest, num_tokens, num_links
        if newest == num_tokens:
            return frame, marks
    return len(shifts), marks
