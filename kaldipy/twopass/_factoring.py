"""2-gram factoring: the best score that the words below a tree node have after a given word."""

import numpy as np

from kaldipy.arrays import Array
from kaldipy.kernels.jit import kernel
from kaldipy.lm.ngram import NgramModel, NgramTables
from kaldipy.twopass._tables import Record, Successors


def list_successors(arcs: Array, model: NgramModel | None) -> Successors:
    """Turn each bigram of a model into one entry for each arc of its second word."""
    if model is None or model.order < 2:
        return Successors(np.zeros(0, np.int64), np.zeros(0, np.int32), np.zeros(0, np.float32))
    bigrams, tables = model.nodes(2), model.tables
    by_word = np.argsort(arcs["lm_word"])
    bounds = np.searchsorted(arcs["lm_word"][by_word], np.arange(len(model.words) + 1))
    words = tables.word[bigrams]
    counts = np.diff(bounds)[words]
    places = np.repeat(bounds[words] - np.cumsum(counts) + counts, counts)
    found = by_word[places + np.arange(len(places))]
    histories = np.repeat(model.parents()[bigrams], counts)
    log_probs = np.repeat(tables.log_prob[bigrams], counts) + arcs["log_prob"][found]
    order = np.lexsort((found, histories))
    starts = np.searchsorted(histories[order], np.arange(len(model.words) + 2))
    return Successors(starts, found[order].astype(np.int32), log_probs[order])


@kernel(inline=True)
def bigram_factor(
    bigrams: NgramTables, successors: Successors, node: Record, history: int
) -> float:
    """Return the best log probability that a word below `node` has after `history`."""
    if node.is_silent:
        return float(node.factor)
    first, last = successors.bounds[history], successors.bounds[history + 1]
    high = last
    while first < high:
        middle = (first + high) >> 1
        if successors.arcs[middle] < node.first_arc:
            first = middle + 1
        else:
            high = middle
    best: float = node.factor + bigrams.backoff[history]
    while first < last and successors.arcs[first] < node.last_arc:
        best = max(best, successors.log_probs[first])
        first += 1
    return best
