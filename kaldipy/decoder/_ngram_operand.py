"""An N-gram as the composing search's G, made straight from its trie in one pass.

It has the paths and costs of `lm_to_fst`'s G. Its states are those of the model, of which the ones
that no n-gram extends are left empty: arcs go past them to their suffixes.
"""

import numpy as np

from kaldipy.arrays import Ints
from kaldipy.decoder._operands import RankedGrammar, blank_grammar, with_masses
from kaldipy.decoder._reach import END_RANK
from kaldipy.fst.core import EPSILON
from kaldipy.kernels.containers import sort_pairs
from kaldipy.kernels.jit import inner_kernel, lean_kernel
from kaldipy.lm.ngram import NgramModel, NgramTables, _longest_match


def rank_ngram(lm: NgramModel, labels: Ints, rank: Ints) -> RankedGrammar:
    """Arrange a forward model, given each word's label or -1, and each label's rank or 0."""
    ranks = np.append(rank, np.int32(0))[np.where(labels < len(rank), labels, -1)]
    if lm.bos >= 0:
        ranks[lm.bos] = 0
    if lm.eos >= 0:
        ranks[lm.eos] = END_RANK
    tables, sizes = lm.tables, np.diff(lm.tables.children)
    size = len(tables.word) + int(np.count_nonzero(sizes)) + 1
    ranked = blank_grammar(lm.num_states, size, lm.start_state)
    nodes = np.empty(sizes.max() + 1, np.int32)
    size = _fill(tables, ranks, labels, lm.eos < 0, ranked, nodes)
    arcs = {name: getattr(ranked, name)[:size] for name in ("ranks", "weights", "steps")}
    return with_masses(ranked._replace(**arcs))


@inner_kernel
def _put_arc(
    tables: NgramTables, ranked: RankedGrammar, arc: int, history: int, log_prob: float, label: int
) -> None:
    while history > 0 and tables.children[history] == tables.children[history + 1]:
        log_prob, history = log_prob + tables.backoff[history], tables.suffix[history]
    ranked.weights[arc], ranked.steps[arc, 0], ranked.steps[arc, 1] = -log_prob, history, label


@lean_kernel
def _fill(
    tables: NgramTables,
    ranks: Ints,
    labels: Ints,
    may_end: bool,
    ranked: RankedGrammar,
    nodes: Ints,
) -> int:
    """Write every state, and count the arcs. If it `may_end` anywhere, state 0 is final."""
    states, size = ranked.states, 0
    for state in range(len(tables.backoff)):
        begin, end, suffix = (
            tables.children[state],
            tables.children[state + 1],
            tables.suffix[state],
        )
        if state > 0:
            states[state, 1] = states[suffix, 1] + 1
        if state > 0 and (begin < end or state == ranked.start[0]):
            _put_arc(tables, ranked, size, suffix, tables.backoff[state], EPSILON)
            ranked.ranks[size], size = 0, size + 1
        elif state == 0 and may_end:
            _put_arc(tables, ranked, size, state, 0.0, EPSILON)
            ranked.ranks[size], size = END_RANK, size + 1
        own, count = ranked.ranks[size:], 0
        for node in range(begin, end):
            own[count], nodes[count] = ranks[tables.word[node]], node
            count += own[count] > 0
        sort_pairs(own, nodes, np.int64(0), count)  # type: ignore[arg-type]
        for at in range(count):
            history, word = np.int64(nodes[at]), tables.word[nodes[at]]
            log_prob, label = tables.log_prob[history], labels[word]
            if own[at] == END_RANK:
                history, label = np.int64(0), np.int32(EPSILON)
            elif history >= len(tables.backoff):
                history = np.int64(_longest_match(tables, suffix, word)[1])
            _put_arc(tables, ranked, size + at, history, log_prob, label)  # type: ignore[arg-type]
        states[state + 1, 0] = size = size + count
    return size
