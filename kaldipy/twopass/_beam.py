"""The HMMs that pass 1 keeps alive: take them through a frame, and prune them.

Indices are cast to unsigned in the inner loops, which spares numba's test for negative ones.
"""

import math
from typing import NamedTuple

import numpy as np

from kaldipy.arrays import Array, Floats, Ints
from kaldipy.kernels.jit import kernel
from kaldipy.twopass._tables import Hmms, record

ACTIVE = record(ints="node hmm history next", floats="best")
"""A node that is being searched, with one of its HMMs. `next` is another copy of the node."""

TOKEN = record(ints="origin", floats="score")
"""The best path into an HMM state, and the word end that its word started from."""

EXIT = record(ints="node origin", floats="score")

LOOKUP = record(ints="time previous place", floats="log_prob")
"""For an arc: its best predecessor if it starts at `time`, and its place among the word ends."""

_BINS = 256
_MOST_WIDENING = 8.0


class Pruning(NamedTuple):
    """The limits of pass 1."""

    beam: float
    min_active: int
    max_active: int
    trellis_beam: float
    word_pairs: int


class Beam(NamedTuple):
    """The paths that are alive, and room to work."""

    active: Array  # ACTIVE
    tokens: Array  # TOKEN (len(active), HMM width); column 0 is waiting to enter
    copies: Ints  # by node, its first place in `active`, or -1
    exits: Array  # EXIT
    lookups: Array  # LOOKUP, by arc
    ended: Array  # WORD_END, the current frame's
    entered: Ints  # by root, how many word ends have entered it on this frame


@kernel
def pool_scores(hmms: Hmms, scores: Floats, row: Floats) -> None:
    """Copy a frame's scores into `row`, and after them the mean of each pool's best two."""
    bounds, pools = hmms.pool_bounds, hmms.pools
    for column in range(len(scores)):
        row[column] = scores[column]
    for pool in range(len(bounds) - 1):
        best = second = np.float32(-math.inf)
        for member in range(np.uint32(bounds[pool]), np.uint32(bounds[pool + 1])):
            score = scores[np.uint32(pools[member])]
            best, second = max(best, score), max(second, min(best, score))
        row[len(scores) + pool] = (best + second) / 2 if second > -math.inf else best


@kernel
def step_hmms(hmms: Hmms, beam: Beam, count: int, row: Floats) -> int:
    """Take every active HMM through one frame; return the best of them, or -1."""
    chains, states, moves, active, tokens = (
        hmms.chains,
        hmms.states,
        hmms.moves,
        beam.active,
        beam.tokens,
    )
    width, nothing = chains.shape[1], np.float32(-math.inf)
    scores, origins = np.full(width, nothing), np.zeros(width, np.int32)
    leader, lead = -1, nothing
    for place in range(count):
        hmm, size = np.uint32(active[place].hmm), 0
        while size < width and chains[hmm, size] >= 0:
            token, state = tokens[place, size], states[np.uint32(chains[hmm, size])]
            for move in range(np.uint32(state.first_move), np.uint32(state.last_move)):
                to, score = np.uint32(moves[move].to), token.score + moves[move].log_prob
                origins[to] = token.origin if score > scores[to] else origins[to]
                scores[to] = max(score, scores[to])
            size += 1
        best = tokens[place, 0].score = nothing
        for step in range(1, size):
            score = scores[step] + row[np.uint32(states[np.uint32(chains[hmm, step])].column)]
            tokens[place, step].score, tokens[place, step].origin = score, origins[step]
            best, scores[step] = max(best, score), nothing
        active[place].best = best
        if best > lead:
            leader, lead = place, best
    return leader


@kernel
def _cutoff(active: Array, count: int, best: float, pruning: Pruning) -> float:
    """Return the lowest score to keep, relative to `best`: the beam, as the two counts bend it."""
    inside, widest = 0, 1e-3
    for place in range(count):
        behind = best - active[place].best
        inside += behind < pruning.beam
        widest = max(widest, behind if behind < pruning.beam else 0.0)
    if pruning.min_active <= inside <= pruning.max_active:
        return -pruning.beam
    wanted = pruning.max_active
    if inside < pruning.min_active:
        wanted, widest = pruning.min_active, _MOST_WIDENING * pruning.beam
    if count <= wanted or widest == math.inf:
        return -widest
    sizes, step = np.zeros(_BINS + 1, np.int32), widest / _BINS
    for place in range(count):
        sizes[int(min((best - active[place].best) / step, _BINS))] += 1
    kept = sizes[0]
    for number in range(1, _BINS):
        kept += sizes[number]
        if kept > wanted:
            return -number * step
    return -widest


@kernel
def prune(
    hmms: Hmms, pruning: Pruning, beam: Beam, count: int, best: float
) -> tuple[int, int, float]:
    """Drop the HMMs outside the beam; return how many stay, how many exit, and the cutoff."""
    chains, states = hmms.chains, hmms.states
    active, tokens, copies, exits = beam.active, beam.tokens, beam.copies, beam.exits
    floor = max(_cutoff(active, count, best, pruning), -1e30)
    for place in range(count):
        copies[np.uint32(active[place].node)] = -1
    kept = num_exits = 0
    for place in range(count):
        if active[place].best - best < floor:
            continue
        active[kept] = active[place]
        node, hmm, out = np.uint32(active[kept].node), np.uint32(active[kept].hmm), exits[num_exits]
        active[kept].next, copies[node] = copies[node], kept
        leaving, origin = np.float32(-math.inf), np.int32(0)
        tokens[kept, 0].score = leaving
        for step in range(1, chains.shape[1]):
            if chains[hmm, step] < 0:
                break
            token = tokens[kept, step]
            token.score, token.origin = tokens[place, step].score - best, tokens[place, step].origin
            score = token.score + states[np.uint32(chains[hmm, step])].leave
            origin = token.origin if score > leaving else origin
            leaving = max(leaving, score)
        out.node, out.score, out.origin = node, leaving, origin
        num_exits += 1 if leaving >= floor else 0
        kept += 1
    return kept, num_exits, floor
