"""Read the pronunciations and the optional silence back from HCL or HCLG.

Determinization and context move a word's label away from its phones, so the arcs around a label
do not tell how it is said. A whole sentence of that one word does, and HCL has such a sentence
for every word, as does the HCLG of any N-gram that backs off.
"""

import heapq
import math
from collections.abc import Collection, Iterator
from typing import NamedTuple

import numpy as np

from kaldipy.arrays import Bools, Floats, Ints
from kaldipy.fst.core import EPSILON, Fst, GraphError, offsets_of
from kaldipy.fst.structure import arcs_of, incoming_arcs, keep_arcs
from kaldipy.graph._distinct import distinct
from kaldipy.graph.context import distinct_rows
from kaldipy.graph.recover_paths import (
    closure,
    leaving,
    split_tokens,
    tokens_of,
    without_self_loops,
)
from kaldipy.hmm.transitions import TransitionModel
from kaldipy.lang.packed_lexicon import Spellings

MAX_VARIANTS = 1000
"""A word with more pronunciations of one length, such as a loop of any phones, gets none."""

MAX_LENGTH = 200
"""Nor does a word that can have more phones than this."""

_LEAST_PROBABILITY = 0.1  # where silence depends on the words, that at the start may be extreme


class _Prefixes(NamedTuple):
    """One level of a tree of the ways in which a sentence begins. Each adds a phone or a word."""

    parent: Ints  # in the level before
    phone: Ints  # 0 for none
    word: Ints  # the sentence's word, once its label has come
    is_closed: Bools  # whether a phone that ends a word has come


def recover_silence(graph: Fst, model: TransitionModel, costs: Floats) -> tuple[int, float]:
    """Return the phone of the sentence with no words, and its probability; else zeros.

    `costs` are those that the graph gives the transition-ids, which are not the silence's own.
    """
    graph = without_self_loops(graph, model)
    graph = keep_arcs(graph, graph.olabel == EPSILON)
    ends: dict[int, float] = {}
    queue, seen = [(0.0, graph.start, 0, False)], set()
    while queue:
        cost, state, phone, is_over = heapq.heappop(queue)
        if (state, phone, is_over) in seen:
            continue
        seen.add((state, phone, is_over))
        if (is_over or not phone) and graph.final[state] < np.inf:
            ends[phone] = min(ends.get(phone, math.inf), cost + float(graph.final[state]))
        for _, target, label, _, weight in graph.arcs(state):
            if label == EPSILON:
                heapq.heappush(queue, (cost + weight, target, phone, is_over))
            elif not is_over:
                step = int(model.phone[label]), bool(model.is_final[label])
                heapq.heappush(queue, (cost + weight - float(costs[label]), target, *step))
    without = ends.pop(0, None)
    if not ends:
        return 0, 0.0
    phone = min(ends, key=ends.__getitem__)
    probability = 0.5 if without is None else 0.5 + 0.5 * math.tanh((without - ends[phone]) / 2)
    return phone, round(min(max(probability, _LEAST_PROBABILITY), 1 - _LEAST_PROBABILITY), 2)


def recover_spellings(
    graph: Fst, model: TransitionModel, silence: int, closing: Collection[int] = ()
) -> Spellings:
    """Return every way to say each word that can be a sentence alone.

    Args:
        graph: Has no disambiguation symbols.
        model: Its transition model.
        silence: The optional silence. Paths that have this phone are not followed.
        closing: The phones that end a word, if phones tell.
    """
    graph = without_self_loops(graph, model)
    graph = keep_arcs(graph, (model.phone[graph.ilabel] != silence) | (graph.ilabel == EPSILON))
    closes = np.isin(np.arange(model.topology.phones[-1] + 1), list(closing))
    levels, ends, endless = _one_word_sentences(graph, model, closes)
    by_length: dict[int, list[Ints]] = {}
    for depth, nodes in enumerate(ends):
        finite = nodes[~np.isin(levels[depth].word[nodes], endless)]
        for rows in _spelled(levels[: depth + 1], finite):
            by_length.setdefault(rows.shape[1] - 1, []).append(rows)
    words, lengths, phones = ([np.empty(0, np.int32)] for _ in range(3))
    for length in sorted(by_length.keys() - {0}):
        rows = distinct_rows(np.concatenate(by_length[length]))[0]
        words.append(rows[:, 0])
        lengths.append(np.full(len(rows), length, np.int32))
        phones.append(rows[:, 1:].ravel())
    return Spellings(
        np.concatenate(words), offsets_of(np.concatenate(lengths)), np.concatenate(phones)
    )


def _one_word_sentences(
    graph: Fst, model: TransitionModel, closes: Bools
) -> tuple[list[_Prefixes], list[Ints], list[int]]:
    """Return the tree of prefixes, each level's whole sentences, and the words given up on."""
    can_end = _can_end(keep_arcs(graph, graph.olabel == EPSILON))
    tells = model.is_final[graph.ilabel] | (graph.olabel != EPSILON)
    telling, quiet = keep_arcs(graph, tells), keep_arcs(graph, ~tells)
    root = np.zeros(1, np.int32)
    level = _Prefixes(root, root, root, np.zeros(1, bool))
    tokens, budget = tokens_of(0, np.array([graph.start])), 20 * graph.num_arcs + 100_000
    levels: list[_Prefixes] = []
    ends, endless = [], []
    while len(tokens) and len(levels) <= MAX_LENGTH + 1:
        tokens = closure(quiet, tokens)
        nodes, states = split_tokens(tokens)
        levels.append(level)
        ends.append(distinct(nodes[np.isfinite(graph.final[states]) & (level.word[nodes] > 0)]))
        nodes, arcs = leaving(telling, tokens)
        if (budget := budget - len(arcs)) < 0:
            raise GraphError("the graph is not made from a list of pronunciations")
        ids, label, target = telling.ilabel[arcs], telling.olabel[arcs], telling.next_state[arcs]
        phone, before = model.phone[ids] * model.is_final[ids], level.word[nodes]
        word = np.maximum(before, label)
        kept = ((before == 0) | (label == 0)) & ((word == 0) | can_end[target])
        kept &= ~(level.is_closed[nodes] & (phone > 0))
        rows, tags = distinct_rows(np.column_stack([nodes.astype(np.int32), phone, word])[kept])
        parent, phone, word = rows.T.copy()
        level = _Prefixes(parent, phone, word, level.is_closed[parent] | closes[phone])
        ordered = np.sort(word[word > 0])
        crowded = distinct(
            ordered[MAX_VARIANTS:][ordered[MAX_VARIANTS:] == ordered[:-MAX_VARIANTS]]
        )
        endless += crowded.tolist()
        goes_on = ~np.isin(word, crowded)[tags]
        tokens = tokens_of(tags[goes_on], target[kept][goes_on])
    return levels, ends, endless + level.word[split_tokens(tokens)[0]].tolist()


def _can_end(graph: Fst) -> Bools:
    """Say of each state whether it leads to a final one."""
    offsets, arcs = incoming_arcs(graph)
    backward = graph._replace(offsets=offsets, next_state=graph.sources()[arcs])
    found = np.isfinite(graph.final)
    new = np.flatnonzero(found)
    while len(new):
        sources = backward.next_state[arcs_of(backward, new)[0]]
        new = distinct(sources[~found[sources]])
        found[new] = True
    return found


def _spelled(levels: list[_Prefixes], nodes: Ints) -> Iterator[Ints]:
    """Give rows of a word and its phones for some nodes of the last level, length by length."""
    words, phones = levels[-1].word[nodes], np.empty((len(nodes), len(levels)), np.int32)
    for depth in reversed(range(len(levels) if len(nodes) else 0)):
        phones[:, depth], nodes = levels[depth].phone[nodes], levels[depth].parent[nodes]
    lengths = np.count_nonzero(phones, axis=1)
    for length in distinct(lengths).tolist():
        rows = phones[lengths == length]
        yield np.column_stack([words[lengths == length], rows[rows > 0].reshape(len(rows), length)])
