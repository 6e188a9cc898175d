"""The inner loops of Viterbi alignment.

A training graph is a narrow band, so few pdfs matter at any time. The search names those just
ahead of its tokens, gets a block of frames scored for them alone, and runs until the block
ends or a token wants a pdf that the block lacks.
"""

from typing import NamedTuple

import numpy as np

from kaldipy.arrays import Doubles, Floats, Ints, Longs
from kaldipy.kernels.jit import kernel, lean_kernel

# What `advance` stopped for.
NEEDS_SCORES, NEEDS_ROOM, NO_TOKENS, NEGATIVE_CYCLE = range(4)
# The places in `AlignmentSearch.counters`.
FRAME, TOKENS, STEPS, WANTED = range(4)

_NONE = -1


class AlignmentGraph(NamedTuple):
    """A graph as the search sees it."""

    offsets: Longs
    next_state: Ints
    pdf: Ints  # by arc; -1 if the arc takes no frame
    cost: Floats  # by arc, with the transition cost
    skips: Ints  # by state: how many of its arcs take no frame


class AlignmentSearch(NamedTuple):
    """The tokens of one frame, and the steps that led to them."""

    counters: Longs
    state: Ints  # by token
    cost: Doubles  # by token
    step: Ints  # by token: its last step
    new_state: Ints  # by candidate for the next frame, with a spare place
    new_cost: Doubles
    arrival: Doubles  # by state: the best cost of entering it; infinite between frames
    winner: Longs  # by state: the step and, in the low 32 bits, the arc that give that cost
    candidate: Ints  # by state: its candidate while epsilons are followed, else -1
    queue: Ints  # room for every state
    wanted: Ints  # the pdfs of the block
    column: Ints  # by pdf: its place in `wanted`, or -1
    previous: Ints  # by step: the step before, or -1
    arc: Ints  # by step
    score: Floats  # by step: the frame's log-likelihood


@lean_kernel
def prepare_network(
    network: AlignmentGraph, ilabel: Ints, weight: Floats, pdfs: Ints, costs: Floats
) -> int:
    """Fill in a network from tables by transition-id. Return a label out of range, or 0."""
    for state in range(len(network.skips)):
        for arc in range(network.offsets[state], network.offsets[state + 1]):
            label = ilabel[arc]
            if not 0 <= label < len(pdfs):
                return label
            network.pdf[arc] = pdfs[label] if label else _NONE
            network.cost[arc] = weight[arc] + costs[label]
            network.skips[state] += label == 0
    return 0


@lean_kernel
def _follow_skips(network: AlignmentGraph, search: AlignmentSearch, count: int) -> int:
    """Extend the candidates along epsilon arcs. Return their number, or -1 if it never ends."""
    base = search.counters[STEPS]
    for source in range(count):
        search.candidate[search.new_state[source]] = source
    sweeps, changed = 0, True
    while changed:
        if sweeps > count:
            return _NONE
        sweeps, changed, source = sweeps + 1, False, 0
        while source < count:
            state = search.new_state[source]
            end = network.offsets[state + 1] if network.skips[state] else 0
            for arc in range(network.offsets[state], end):
                cost = search.new_cost[source] + network.cost[arc]
                if network.pdf[arc] != _NONE or not cost < np.inf:
                    continue
                target = search.candidate[network.next_state[arc]]
                if target == _NONE:
                    target, count = count, count + 1
                    search.candidate[network.next_state[arc]] = target
                    search.new_state[target] = network.next_state[arc]
                elif cost >= search.new_cost[target]:
                    continue
                changed |= target <= source
                search.new_cost[target] = cost
                search.previous[base + target] = base + source
                search.arc[base + target] = arc
                search.score[base + target] = 0.0
            source += 1
    for source in range(count):
        search.candidate[search.new_state[source]] = _NONE
    return count


@kernel(inline=True)
def _take_frame(
    network: AlignmentGraph, search: AlignmentSearch, scores: Floats, frame: int, scale: float
) -> int:
    """Make the next frame's candidates, and count them; -1 if a token lacks a score.

    Which arc wins a state is close to random, so the winner is chosen without a branch. Indices
    are made unsigned, which spares numba's test for negative ones.
    """
    arrival, winner, new_state = search.arrival, search.winner, search.new_state
    count, complete = 0, True
    for token in range(search.counters[TOKENS]):
        state, so_far = np.uint32(search.state[token]), search.cost[token]
        origin = np.int64(search.step[token]) << 32
        for arc in range(np.uint32(network.offsets[state]), np.uint32(network.offsets[state + 1])):
            if network.pdf[arc] == _NONE:
                continue
            place = search.column[np.uint32(network.pdf[arc])]
            if place == _NONE:
                complete = False
                continue
            cost = so_far + network.cost[arc] - scale * scores[frame, np.uint32(place)]
            if abs(cost) < np.inf:
                target = np.uint32(network.next_state[arc])
                rival = arrival[target]
                new_state[np.uint32(count)] = target
                count += rival == np.inf
                arrival[target] = min(cost, rival)
                winner[target] += (origin + arc - winner[target]) * (cost < rival)
    base = search.counters[STEPS]
    for index in range(count):
        target, step = np.uint32(new_state[index]), np.uint32(base + index)
        won = np.uint32(winner[target] & 0xFFFFFFFF)
        search.new_cost[index], arrival[target] = arrival[target], np.inf
        search.previous[step], search.arc[step] = winner[target] >> 32, won
        place = search.column[np.uint32(network.pdf[won])]
        search.score[step] = scores[frame, np.uint32(place)]
    return count if complete else _NONE


@kernel(inline=True)
def _prune(search: AlignmentSearch, count: int, beam: float, min_active: int) -> None:
    """Make tokens of the candidates within the beam, widened until it holds `min_active`."""
    costs, base = search.new_cost, search.counters[STEPS]
    best = np.inf
    for index in range(count):
        best = min(best, costs[index])
    while True:
        within = 0
        for index in range(count):
            within += costs[index] - best <= beam
        if within >= min(min_active, count):
            break
        beam *= 1.5
    kept = 0
    for index in range(count):
        token = np.uint32(kept)
        search.state[token], search.cost[token] = search.new_state[index], costs[index]
        search.step[token] = base + index
        kept += costs[index] - best <= beam
    search.counters[TOKENS], search.counters[STEPS] = kept, base + count


@lean_kernel
def advance(
    network: AlignmentGraph,
    search: AlignmentSearch,
    scores: Floats,
    acoustic_scale: float,
    beam: float,
    min_active: int,
    lookahead: int,
) -> int:
    """Search through `scores`, (frames, wanted pdfs), and name the pdfs of the next block.

    A search starts at frame -1, with its start state as the only candidate and one row of no
    scores.
    """
    counters, status = search.counters, NEEDS_SCORES
    for frame in range(len(scores)):
        if counters[STEPS] + len(network.skips) > len(search.previous):
            status = NEEDS_ROOM
            break
        count = 1
        if counters[FRAME] >= 0:
            count = _take_frame(network, search, scores, frame, acoustic_scale)
        if count == _NONE:
            break
        if count == 0:
            return NO_TOKENS
        skips = 0
        for index in range(count):
            skips += network.skips[np.uint32(search.new_state[index])]
        if skips:
            count = _follow_skips(network, search, count)
            if count == _NONE:
                return NEGATIVE_CYCLE
        _prune(search, count, beam, min_active)
        counters[FRAME] += 1
    _choose_pdfs(network, search, lookahead)
    return status


@lean_kernel
def _choose_pdfs(network: AlignmentGraph, search: AlignmentSearch, lookahead: int) -> None:
    """List in `search.wanted` the pdfs within `lookahead` arcs of a token."""
    queue, seen, column, wanted = search.queue, search.candidate, search.column, search.wanted
    for place in range(search.counters[WANTED]):
        column[wanted[place]] = _NONE
    begin, end, count = 0, search.counters[TOKENS], 0
    for token in range(end):
        queue[token] = search.state[token]
        seen[queue[token]] = 0
    for _ in range(lookahead):
        layer, begin = range(begin, end), end
        for position in layer:
            state = queue[position]
            for arc in range(network.offsets[state], network.offsets[state + 1]):
                pdf, destination = network.pdf[arc], network.next_state[arc]
                if pdf != _NONE and column[pdf] == _NONE:
                    column[pdf], wanted[count] = count, pdf
                    count += 1
                if seen[destination] == _NONE:
                    seen[destination], queue[end] = 0, destination
                    end += 1
    for position in range(end):
        seen[queue[position]] = _NONE
    search.counters[WANTED] = count


@lean_kernel
def drop_dead_steps(search: AlignmentSearch, renumbered: Ints) -> None:
    """Keep only the steps that lead to a token. `renumbered`, by step, comes filled with -1."""
    previous = search.previous
    for token in range(search.counters[TOKENS]):
        step = search.step[token]
        while step != _NONE and renumbered[step] == _NONE:
            renumbered[step] = 0
            step = previous[step]
    count = 0
    for step in range(search.counters[STEPS]):
        if renumbered[step] != _NONE:
            renumbered[step] = count
            previous[count], search.arc[count] = previous[step], search.arc[step]
            search.score[count] = search.score[step]
            count += 1
    for step in range(count):
        if previous[step] != _NONE:
            previous[step] = renumbered[previous[step]]
    for token in range(search.counters[TOKENS]):
        search.step[token] = renumbered[search.step[token]]
    search.counters[STEPS] = count


@kernel
def trace_back(previous: Ints, last: int) -> Ints:
    """List the steps up to `last` in order, without the one that stands for the start."""
    length, step = 0, last
    while previous[step] != _NONE:
        length, step = length + 1, previous[step]
    path = np.empty(length, np.int32)
    for position in range(length - 1, -1, -1):
        path[position], last = last, previous[last]
    return path
