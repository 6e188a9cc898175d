"""Score one word backwards from a given end, with the exact HMMs for its neighbours."""

import math
from typing import NamedTuple, TypeAlias

import numpy as np

from kaldipy.arrays import Array, Doubles, Floats, Ints
from kaldipy.kernels.containers import sort_pairs
from kaldipy.kernels.jit import kernel
from kaldipy.twopass._tables import PAUSE, SHORT_PAUSE, WORD, Hmms, Record, TreeLexicon, record

START = record(ints="time left", floats="acoustic")
"""Where a word may start, after which phone, and its score from there to its end."""

LEFT = record(ints="row met  hmm first last")
"""For a left context: its row of scores, and when it was last met. For a row: its HMM and span."""

_Span: TypeAlias = tuple[np.int32, np.int32]
_UNHEARD_CONTEXT = 20.0  # the handicap of a context that pass 1 did not see before a short pause


class Workspace(NamedTuple):
    """Room for `score_word`, and its results."""

    rows: Floats  # (lefts + 2, times) the score from each time to the word's end
    betas: Floats  # (2, HMM width)
    lefts: Array  # LEFT
    starts: Array  # START
    losses: Doubles  # how far each start, with the best path before it, is behind the best
    order: Ints  # the place in `starts` of each loss


@kernel
def _scan(
    hmms: Hmms,
    hmm: int,
    scores: Floats,
    betas: Floats,
    later: Floats,
    span: _Span,
    floor: float,
    out: Floats,
) -> _Span:
    """Put a phone before a span of times, which score `later`; return its own span of `out`."""
    chain, states, moves, nothing = hmms.chains[hmm], hmms.states, hmms.moves, np.float32(-math.inf)
    low, time = span[0], int(span[1])
    size = 1
    while size < len(chain) and chain[size] >= 0:
        betas[time & 1, size] = nothing
        size += 1
    entry, first, last = states[chain[0]], 0, -1
    while time >= 0:
        here, after = time & 1, later[time] if time >= low else nothing
        total = after + entry.leave
        for move in range(np.uint32(entry.first_move), np.uint32(entry.last_move)):
            total = max(total, moves[move].log_prob + betas[here, np.uint32(moves[move].to)])
        out[time] = total
        if total > floor:
            first, last = time, max(last, time)
        time, best = time - 1, nothing
        for step in range(1, size if time >= 0 else 0):
            state = states[np.uint32(chain[step])]
            score = after + state.leave
            for move in range(np.uint32(state.first_move), np.uint32(state.last_move)):
                score = max(score, moves[move].log_prob + betas[here, np.uint32(moves[move].to)])
            betas[here ^ 1, step] = score = score + scores[time, np.uint32(state.column)]
            best = max(best, score)
        if best <= floor and time < low:
            break
    return np.int32(first), np.int32(last)


@kernel
def score_word(
    lexicon: TreeLexicon,
    hmms: Hmms,
    scores: Floats,
    frames: Array,
    ends: Array,
    word: Record,
    right: int,
    floor: float,
    beam: float,
    work: Workspace,
) -> tuple[int, float]:
    """List in `work`, best first, where a word of the trellis may start after another.

    Paths through the word that fall to `floor` are dropped, and so are starts a `beam` behind both
    the best and pass 1's. Returns the number of starts, and the best score with the path before.
    """
    rows, betas, lefts, starts, losses, order = work
    arcs = lexicon.arcs
    arc, row, span = arcs[word.arc], len(lefts), (word.time, word.time)
    rows[row, word.time] = 0.0
    for number in range(arc.last_unit - 1, arc.first_unit, -1):
        hmm = hmms.variants[lexicon.units[number].base + lexicon.units[number].per_right * right]
        other = 2 * len(lefts) + 1 - row
        span, row = _scan(hmms, hmm, scores, betas, rows[row], span, floor, rows[other]), other
    for one in lefts:
        one.row = one.met = -1
    # Row 0 has the left context that pass 1 chose. It tells which others are worth scoring.
    unit, guide = lexicon.units[arc.first_unit], lefts[0]
    base = unit.base + unit.per_right * right
    guide.hmm = hmms.variants[base + unit.per_left * ends[word.previous].context]
    guide.first, guide.last = _scan(hmms, guide.hmm, scores, betas, rows[row], span, floor, rows[0])
    times, best = range(guide.first, min(guide.last + 1, word.time)), -math.inf
    for time in times:
        if time == ends[word.previous].time:
            best = ends[word.previous].score + rows[0, time]
    count, num_rows = 0, 1
    for time in times:
        for number in range(frames[time].first_end, frames[time].last_end):
            before = ends[number]
            if before.score + rows[0, time] <= min(best, word.heard) - beam:
                break
            kind = arcs[before.arc].kind if before.arc >= 0 else WORD
            if before.state != arc.source or min(kind, arc.kind) >= PAUSE:  # no two pauses in a row
                continue
            is_open = kind == SHORT_PAUSE
            low, high = (0, len(lefts)) if is_open else (before.context, before.context + 1)
            for left in range(low, high):
                one = lefts[left]
                if one.row < 0:
                    hmm, one.row = hmms.variants[base + unit.per_left * left], 0
                    while one.row < num_rows and lefts[one.row].hmm != hmm:
                        one.row += 1
                    if one.row == num_rows:
                        new, out, num_rows = lefts[num_rows], rows[num_rows], num_rows + 1
                        new.hmm = hmm
                        new.first, new.last = _scan(
                            hmms, hmm, scores, betas, rows[row], span, floor, out
                        )
                if one.met != time and lefts[one.row].first <= time <= lefts[one.row].last:
                    start, one.met = starts[count], time
                    start.time, start.left, start.acoustic = time, left, rows[one.row, time]
                    total = (
                        before.score + start.acoustic - _UNHEARD_CONTEXT * (left != before.context)
                    )
                    losses[count], order[count], best = -total, count, max(best, total)
                    count += total > min(best, word.heard) - beam
    sort_pairs(losses, order, 0, count)
    for place in range(count):
        losses[place] += best
    return count, best
