"""The kernels of pass 2: stack decoding from the end of the utterance, with a stack for each time.

A hypothesis is the end of a sentence, scored exactly from some time on. The trellis says which
words may come before it, and how well the rest can score. Hypotheses that no earlier word can
tell apart are merged, so the search leaves a word graph. Its node 0 is the utterance's end.
"""

import math
from typing import NamedTuple

import numpy as np

from kaldipy.arrays import Array, Doubles, Floats, Ints, Longs
from kaldipy.kernels.containers import grow, intern_key, new_key_table, sort_pairs
from kaldipy.kernels.jit import kernel
from kaldipy.lm.ngram import NgramTables, advance
from kaldipy.twopass._rescoring import Workspace, score_word
from kaldipy.twopass._tables import (
    PAUSE,
    SHORT_PAUSE,
    Hmms,
    Record,
    Scoring,
    TreeLexicon,
    bonus,
    record,
)

HYPOTHESIS = record(
    ints="state lm_state left right paused  node next  target arc end after",
    floats="acoustic language",
    doubles="score",
)
"""What an earlier word must fit, a node of the graph, a link in a list, and its own first word.

`left` is the phone that it was scored after, `right` its first phone, and `after` that of `target`.
"""

CANDIDATE = record(ints="hypothesis word_end lm_word lm_state", floats="log_prob estimate")
"""A word of the trellis that may come before a hypothesis, with the LM's score and new state."""

FREE, NUM_MADE, NUM_LINKS, NUM_NODES = range(4)
_CONTEXT_BITS = 13


class StackSearch(NamedTuple):
    """What pass 2 reads, and its state apart from the arrays that grow."""

    lexicon: TreeLexicon
    hmms: Hmms
    scoring: Scoring
    beam: float
    envelope: int
    graph_beam: float
    scores: Floats
    frames: Array  # FRAME
    ends: Array  # WORD_END
    work: Workspace
    waiting: Ints  # by time, the first of a list of hypotheses, or -1
    bounds: Doubles  # by time, the best estimate of a hypothesis whose first word spans it
    counts: Longs  # by FREE, NUM_MADE, NUM_LINKS and NUM_NODES


@kernel
def search_backwards(
    search: StackSearch, ngrams: NgramTables, made: Array, links: Array
) -> tuple[Array, Array]:
    """Work through all the stacks but that of time 0; return `made` and `links`, grown."""
    for time in range(len(search.waiting) - 1, 0, -1):
        if search.waiting[time] >= 0:
            stack, candidates = open_stack(search, made, time)
            for one in candidates:
                if one.lm_word >= 0:
                    one.log_prob, one.lm_state = advance(ngrams, one.lm_state, one.lm_word)
            made = extend(search, made, time, stack, candidates)
            links = close_stack(search, made, time, stack, links)
    return made, links


@kernel
def open_stack(search: StackSearch, made: Array, time: int) -> tuple[Array, Array]:
    """Merge the hypotheses that start at `time`; return them, and the words that fit before."""
    arcs, ends, now = search.lexicon.arcs, search.ends, search.frames[time]
    size, number = 0, search.waiting[time]
    while number >= 0:
        size, number = size + 1, made[number].next
    stack, keys = np.empty(size, made.dtype), new_key_table(size)
    size, number = 0, search.waiting[time]
    while number >= 0:
        one = made[number]
        key = (one.lm_state * len(search.lexicon.final) + one.state) * 2 + one.paused
        one.node = intern_key(keys, (key << _CONTEXT_BITS | one.left) << _CONTEXT_BITS | one.right)
        if one.node == size or one.score > stack[one.node].score:
            stack[one.node] = one
            stack[one.node].node = -1
        size, number = max(size, one.node + 1), one.next
    candidates, count = np.empty(size * (now.last_end - now.first_end), CANDIDATE), 0
    for word_end in range(now.first_end, now.last_end if time else 0):
        arc = arcs[ends[word_end].arc]
        for place in range(size):
            one = stack[place]
            joins = one.left == arc.last_phone or arc.kind == SHORT_PAUSE
            if joins and one.state == arc.target and not (one.paused and arc.kind >= PAUSE):
                new = candidates[count]
                new.hypothesis, new.word_end = place, word_end
                new.lm_word, new.lm_state, new.log_prob = arc.lm_word, one.lm_state, 0.0
                count += 1
    return stack[:size], candidates[:count]


@kernel
def _select(search: StackSearch, time: int, stack: Array, candidates: Array) -> tuple[Ints, float]:
    """Choose the candidates to extend, those of one word together; also return the threshold."""
    arcs, ends, best = search.lexicon.arcs, search.ends, search.bounds[time]
    for one in candidates:
        end = ends[one.word_end]
        # Pass 1 has scored the word, so only what the following words add to that is new.
        gain = search.scoring.lm_weight * (one.log_prob - arcs[end.arc].unigram)
        one.estimate = stack[one.hypothesis].score + end.score + gain
        best = max(best, one.estimate)
    costs, chosen = np.empty(len(candidates)), np.empty(len(candidates), np.int32)
    count, threshold = 0, best - search.beam
    for place in range(len(candidates)):
        if candidates[place].estimate > threshold:
            costs[count], chosen[count] = -candidates[place].estimate, place
            count += 1
    if count > search.envelope:
        sort_pairs(costs, chosen, 0, count)
        count = search.envelope
    for place in range(count):
        one = candidates[chosen[place]]
        costs[place] = one.word_end << _CONTEXT_BITS | stack[one.hypothesis].right
    sort_pairs(costs, chosen, 0, count)
    return chosen[:count], threshold


@kernel(inline=True)
def _best_alike(stack: Array, candidates: Array, chosen: Ints, first: int) -> float:
    """Return the best estimate in a run of candidates that one scoring of their word serves."""
    lead, best = candidates[chosen[first]], -math.inf
    for place in range(first, len(chosen)):
        one = candidates[chosen[place]]
        if (
            one.word_end != lead.word_end
            or stack[one.hypothesis].right != stack[lead.hypothesis].right
        ):
            break
        best = max(best, one.estimate)
    return best


@kernel
def extend(search: StackSearch, made: Array, time: int, stack: Array, candidates: Array) -> Array:
    """Put the best candidates before their hypotheses; return `made`, grown."""
    lexicon, hmms, scoring, beam, envelope = search[:5]
    scores, frames, ends, work, waiting, bounds, counts = search[6:]
    chosen, threshold = _select(search, time, stack, candidates)
    scored_end, scored_right, num_starts, best = -1, -1, 0, 0.0
    for place in range(len(chosen)):
        one = candidates[chosen[place]]
        old, end = stack[one.hypothesis], ends[one.word_end]
        arc = lexicon.arcs[end.arc]
        if one.word_end != scored_end or old.right != scored_right:
            scored_end, scored_right = one.word_end, old.right
            margin = _best_alike(stack, candidates, chosen, place) - threshold
            floor = end.heard + scoring.lm_weight * (arc.log_prob + arc.unigram) - margin - beam / 2
            num_starts, best = score_word(
                lexicon, hmms, scores, frames, ends, end, old.right, floor, margin, work
            )
        if num_starts == 0:
            continue
        if old.node < 0:
            old.node = counts[NUM_NODES]
            counts[NUM_NODES] += 1
        for inside in range(work.starts[work.order[0]].time + 1, time):
            bounds[inside] = max(bounds[inside], one.estimate + min(best - end.heard, 0.0))
        margin = one.estimate - threshold + max(best - end.heard, 0.0)
        language = scoring.lm_weight * (one.log_prob + arc.log_prob) + bonus(scoring, arc)
        made, room = grow(made, counts[NUM_MADE] + num_starts), envelope
        for rank in range(num_starts):
            start = work.starts[work.order[rank]]
            if work.losses[rank] > margin or room == 0:
                break
            if arc.kind == SHORT_PAUSE and start.left != old.left:
                continue
            new = _push(waiting, counts, made, start.time)
            new.state, new.left, new.paused = arc.source, start.left, arc.kind >= PAUSE
            new.lm_state = old.lm_state if arc.transparent else one.lm_state
            new.right = old.right if arc.kind == SHORT_PAUSE else arc.first_phone
            new.target, new.arc, new.end, new.after = old.node, end.arc, time, old.right
            new.acoustic, new.language = start.acoustic, language
            new.score = old.score + start.acoustic + language
            room -= 1
    return made


@kernel(inline=True)
def _push(waiting: Ints, counts: Longs, made: Array, time: int) -> Record:
    """Add a blank hypothesis to the list of a time, in the place of a finished one if possible."""
    number = counts[FREE]
    if number >= 0:
        counts[FREE] = made[number].next
    else:
        number = counts[NUM_MADE]
        counts[NUM_MADE] += 1
    made[number].next, waiting[time] = waiting[time], number
    return made[number]


@kernel
def close_stack(search: StackSearch, made: Array, time: int, stack: Array, links: Array) -> Array:
    """Free the hypotheses of a time, keeping links for those that were given a node."""
    counts, frames, number = search.counts, search.frames, search.waiting[time]
    links = grow(links, counts[NUM_LINKS] + counts[NUM_MADE])
    while number >= 0:
        one = made[number]
        merged = stack[one.node]
        if merged.node >= 0 and merged.score - one.score <= search.graph_beam:
            link = links[counts[NUM_LINKS]]
            link.source, link.target, link.arc = merged.node, one.target, one.arc
            link.start, link.end, link.left, link.right = time, one.end, one.left, one.after
            link.acoustic = one.acoustic + (frames[one.end].offset - frames[time].offset)
            link.language, link.loss = one.language, merged.score - one.score
            counts[NUM_LINKS] += 1
        following = one.next
        one.next, counts[FREE] = counts[FREE], number
        number = following
    return links


@kernel
def add_up_losses(links: Array, num_nodes: int) -> None:
    """Make each link's loss that of the best sentence through it. The last node is the start."""
    losses = np.full(num_nodes, math.inf)
    losses[num_nodes - 1] = 0.0
    for place in range(len(links) - 1, -1, -1):
        link = links[place]
        link.loss += losses[link.source]
        losses[link.target] = min(losses[link.target], link.loss)
