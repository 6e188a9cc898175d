"""The kernels of pass 1: a frame-synchronous beam search over the tree lexicon.

After each frame the best score is taken off all scores, and off that frame's log-likelihoods. So
scores stay small however long the utterance is, and pass 2 can compare them across frames.
"""

import math

import numpy as np

from kaldipy.arrays import Array, Floats
from kaldipy.kernels.containers import sort_pairs
from kaldipy.kernels.jit import kernel
from kaldipy.lm.ngram import NgramTables, word_log_prob
from kaldipy.twopass._beam import Beam, Pruning, pool_scores, prune, step_hmms
from kaldipy.twopass._factoring import bigram_factor
from kaldipy.twopass._tables import (
    PAUSE,
    SHORT_PAUSE,
    Hmms,
    Record,
    Scoring,
    Successors,
    TreeLexicon,
    bonus,
)

_PREDECESSORS = 24  # how many of a frame's best word ends a word may choose to follow


@kernel
def search_frames(
    lexicon: TreeLexicon,
    hmms: Hmms,
    bigrams: NgramTables,
    successors: Successors,
    scoring: Scoring,
    pruning: Pruning,
    beam: Beam,
    count: int,
    scores: Floats,
    frames: Array,
    ends: Array,
    time: int,
    stop: int,
) -> tuple[int, int]:
    """Go on from `time` to `stop`, or until `ends` is full or no path is left.

    Returns the time reached and the new `count` of active nodes, which is -1 if all died.
    """
    row = np.empty(scores.shape[1] + len(hmms.pool_bounds) - 1, np.float32)
    while time < stop and frames[time].last_end + len(lexicon.arcs) <= len(ends):
        # Words start on the frame after others end, so that a chunk's last frame is like any other.
        now = frames[time]
        num_exits = _start_words(lexicon, pruning.word_pairs, beam, ends, now)
        count, _ = _spread(
            lexicon, hmms, bigrams, successors, scoring, pruning, beam, count, num_exits, ends, now
        )
        pool_scores(hmms, scores[time], row)
        leader = step_hmms(hmms, beam, count, row)
        if leader < 0:
            return time, -1
        best, later = beam.active[leader].best, frames[time + 1]
        for column in range(scores.shape[1]):
            scores[time, column] -= best
        later.offset, later.first_end = now.offset + best, now.last_end
        later.pause_frames = (now.pause_frames + 1) * lexicon.nodes[
            beam.active[leader].node
        ].is_silent
        count, num_exits, later.floor = prune(hmms, pruning, beam, count, best)
        time += 1
        later.time = time
        count, num_ended = _spread(
            lexicon,
            hmms,
            bigrams,
            successors,
            scoring,
            pruning,
            beam,
            count,
            num_exits,
            ends,
            later,
        )
        _record(lexicon, bigrams, scoring, pruning, beam, num_ended, frames, ends, time)
    return time, count


@kernel
def _start_words(
    lexicon: TreeLexicon, word_pairs: int, beam: Beam, ends: Array, now: Record
) -> int:
    """Make the best word ends of a time exit from the roots that may follow; count the exits."""
    num_states, entered, exits = len(lexicon.final), beam.entered, beam.exits
    num_exits = 0
    for origin in range(now.first_end, now.last_end):
        end = ends[origin]
        paused = end.arc >= 0 and lexicon.arcs[end.arc].kind >= PAUSE
        for root in range(end.state, num_states * (1 if paused else 2), num_states):
            if entered[root] < word_pairs and num_exits < len(exits):
                entered[root] += 1
                out = exits[num_exits]
                out.node, out.score, out.origin = root, end.score, origin
                num_exits += 1
    for place in range(num_exits):
        entered[exits[place].node] = 0
    return num_exits


@kernel
def _spread(
    lexicon: TreeLexicon,
    hmms: Hmms,
    bigrams: NgramTables,
    successors: Successors,
    scoring: Scoring,
    pruning: Pruning,
    beam: Beam,
    count: int,
    num_exits: int,
    ends: Array,
    now: Record,
) -> tuple[int, int]:
    """Pass each exit on to the node's children, and to the words that end there.

    Returns how many nodes are active, and how many words are in ``beam.ended``.
    """
    nodes, variants, chains, states = lexicon.nodes, hmms.variants, hmms.chains, hmms.states
    active, tokens, copies, exits, lookups, ended, _ = beam
    by_bigram, weight, num_ended = len(successors.bounds) > 0, scoring.lm_weight, 0
    while num_exits > 0:
        num_exits -= 1
        number, origin = exits[num_exits].node, exits[num_exits].origin
        node, start = nodes[number], ends[origin]
        factor = node.factor
        if by_bigram and number >= 2 * len(lexicon.final):
            factor = bigram_factor(bigrams, successors, node, start.history)
        heard = exits[num_exits].score - weight * factor
        for arc in range(node.first_arc, node.last_ending if origin < now.first_end else 0):
            place = lookups[arc].place
            if place >= num_ended or ended[place].arc != arc:
                place = lookups[arc].place = num_ended
                ended[place].arc, ended[place].heard = arc, -math.inf
                num_ended += 1
            if heard > ended[place].heard:
                ended[place].heard, ended[place].previous = heard, origin
        history = start.history if pruning.word_pairs > 1 else 0
        for number in range(node.first_child, node.last_child):
            child = nodes[np.uint32(number)]
            factor = (
                bigram_factor(bigrams, successors, child, start.history)
                if by_bigram
                else child.factor
            )
            score = heard + weight * factor
            if score < now.floor:
                continue
            hmm = variants[np.uint32(child.base + child.per_left * start.context)]
            place = copies[np.uint32(number)]
            while place >= 0 and (active[place].hmm != hmm or active[place].history != history):
                place = active[place].next
            if place < 0 and count < len(active):
                place, copy = count, active[count]
                copy.node, copy.hmm, copy.history, copy.next = number, hmm, history, copies[number]
                copies[number] = place
                for step in range(chains.shape[1]):
                    tokens[place, step].score = -math.inf
                count += 1
            if place >= 0 and score > tokens[place, 0].score:
                tokens[place, 0].score, tokens[place, 0].origin = score, origin
                score += states[chains[hmm, 0]].leave  # a tee model can be left at once
                if score >= now.floor and num_exits < len(exits):
                    out = exits[num_exits]
                    out.node, out.score, out.origin = number, score, origin
                    num_exits += 1
    return count, num_ended


@kernel
def _record(
    lexicon: TreeLexicon,
    bigrams: NgramTables,
    scoring: Scoring,
    pruning: Pruning,
    beam: Beam,
    num_ended: int,
    frames: Array,
    ends: Array,
    time: int,
) -> None:
    """Give the words that ended their 2-gram scores, and add the best to the trellis in order."""
    costs, places = np.empty(num_ended), np.empty(num_ended, np.int32)
    vocabulary, weight, kept = bigrams.children[1] - 1, scoring.lm_weight, 0
    # The trellis beam widens along with the main one.
    widening = max(-frames[time].floor / pruning.beam, 1.0)
    for place in range(num_ended):
        end = beam.ended[place]
        arc, lookup, start = lexicon.arcs[end.arc], beam.lookups[end.arc], ends[end.previous]
        log_prob, in_bigrams = arc.unigram, 0 <= arc.lm_word < vocabulary
        if in_bigrams:
            if lookup.time != start.time:
                _choose_predecessor(bigrams, weight, arc, lookup, ends, frames[start.time])
            end.heard += ends[lookup.previous].score - start.score
            end.previous, start, log_prob = lookup.previous, ends[lookup.previous], lookup.log_prob
        end.score = end.heard + weight * (log_prob + arc.log_prob) + bonus(scoring, arc)
        end.time, end.state, end.history = time, arc.target, start.history
        end.context = start.context if arc.kind == SHORT_PAUSE else arc.last_phone
        if arc.lm_word >= 0 and not arc.transparent:
            end.history = arc.lm_word + 1 if in_bigrams else 0
        if end.score > -pruning.trellis_beam * widening:
            costs[kept], places[kept] = -end.score, place
            kept += 1
    sort_pairs(costs, places, 0, kept)
    first = frames[time].first_end
    for rank in range(kept):
        ends[first + rank] = beam.ended[places[rank]]
    frames[time].last_end = first + kept


@kernel
def _choose_predecessor(
    bigrams: NgramTables, weight: float, arc: Record, lookup: Record, ends: Array, start: Record
) -> None:
    """Find the word end of a time that `arc` follows best, now that its word is known."""
    best, tried = -math.inf, 0
    for previous in range(start.first_end, start.last_end):
        if ends[previous].score <= best or tried == _PREDECESSORS:
            break
        if ends[previous].state == arc.source:
            log_prob = word_log_prob(bigrams, ends[previous].history, arc.lm_word)
            if not tried or ends[previous].score + weight * log_prob > best:
                best = ends[previous].score + weight * log_prob
                lookup.time, lookup.previous, lookup.log_prob = start.time, previous, log_prob
            tried += 1
