"""A back-off n-gram model of any order, as a trie in flat arrays.

Every n-gram is a *node*. Node 0 is the empty n-gram and node ``w + 1`` is the unigram of
word ``w``; then come the bigrams, the trigrams and so on, each order sorted by context and
word. The nodes that can be a history are the *states*: all but those of the highest order,
and the unigrams in any case. Probabilities are natural logarithms.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from kaldipy.arrays import Array, Doubles, Floats, Ints, Longs
from kaldipy.errors import warn_if_string
from kaldipy.io.symbols import SymbolTable
from kaldipy.kernels.jit import kernel

BOS = "<s>"
EOS = "</s>"
UNKNOWN_SPELLINGS = ("<unk>", "<UNK>")
LN10 = math.log(10.0)
LOG_ZERO = -99.0 * LN10
"""What ARPA files write for "never", as a natural logarithm."""


class NgramTables(NamedTuple):
    """The arrays that kernels read.

    Attributes:
        word: int32 (nodes,), the n-gram's last word.
        log_prob: float32 (nodes,), of that word after the others.
        children: int32 (states + 1,); nodes ``children[s]:children[s + 1]`` extend state ``s``.
        backoff: float32 (states,), added when the next word is not among the children.
        suffix: int32 (states,), the longest shorter history that is in the model.
    """

    word: Ints
    log_prob: Floats
    children: Ints
    backoff: Floats
    suffix: Ints


@kernel(inline=True)
def _child(tables: NgramTables, state: int, word: int) -> int:
    """Return the node that extends ``state`` by ``word``, or -1."""
    if state == 0:
        return word + 1
    first = int(tables.children[state])
    size = tables.children[state + 1] - first
    if size == 0:
        return -1
    while size > 1:  # a binary search with no unpredictable branch
        half = size >> 1
        first += half if tables.word[first + half] <= word else 0
        size -= half
    return first if tables.word[first] == word else -1


@kernel(inline=True)
def _longest_match(tables: NgramTables, state: int, word: int) -> tuple[float, int, int]:
    """Back off until ``word`` is found; return its log probability, its node and its parent."""
    total = 0.0
    node = _child(tables, state, word)
    while node < 0:
        total += tables.backoff[state]
        state = tables.suffix[state]
        node = _child(tables, state, word)
    return total + tables.log_prob[node], node, state


@kernel
def word_log_prob(tables: NgramTables, state: int, word: int) -> float:
    """Return the log probability of ``word`` in ``state``; minus infinity for word -1."""
    if word < 0:
        return -math.inf
    return _longest_match(tables, state, word)[0]


@kernel
def advance(tables: NgramTables, state: int, word: int) -> tuple[float, int]:
    """Return the log probability of ``word`` in ``state``, and the state after it.

    The new state is the shortest history that predicts the same, so that paths merge early.
    Word -1 gives minus infinity and state 0.
    """
    if word < 0:
        return -math.inf, 0
    score, node, parent = _longest_match(tables, state, word)
    if node >= len(tables.backoff):
        node = _longest_match(tables, tables.suffix[parent], word)[1]
    while (
        node > 0 and tables.children[node] == tables.children[node + 1] and not tables.backoff[node]
    ):
        node = tables.suffix[node]
    return score, node


@kernel
def _score_sequence(tables: NgramTables, state: int, words: Longs, scores: Doubles) -> None:
    for index in range(len(words)):
        scores[index], state = advance(tables, state, words[index])


def longest_matches(tables: NgramTables, states: Array, words: Array) -> tuple[Doubles, Longs]:
    """Return the log probability of each word in its state, and the node that gave it.

    It is plain numpy, because importing numba takes longer than most conversions of a model.
    """
    bounds = tables.children[: states.max(initial=0) + 2]
    contexts = np.repeat(np.arange(len(bounds) - 1, dtype=np.int64), np.diff(bounds))
    keys = np.append(contexts << 32 | tables.word[1 : bounds[-1]], np.iinfo(np.int64).max)
    scores, nodes = np.zeros(len(words)), words.astype(np.int64) + 1
    pending = np.flatnonzero(states)
    states = states[pending]
    while len(pending):
        wanted = states.astype(np.int64) << 32 | words[pending]
        places = np.searchsorted(keys, wanted)
        found = keys[places] == wanted
        nodes[pending[found]] = places[found] + 1
        pending, states = pending[~found], states[~found]
        scores[pending] += tables.backoff[states]
        states = tables.suffix[states]
        pending, states = pending[states > 0], states[states > 0]
    return scores + tables.log_prob[nodes], nodes


@dataclass(frozen=True, eq=False, repr=False)
class NgramModel:
    """A back-off n-gram model. It is never changed, so threads can share it.

    Attributes:
        words: the spelling of each word id.
        counts: the number of n-grams of each order, unigrams first.
        tables: the trie.
        bos: the id of the word that opens a sentence, or -1. A backward model opens with ``</s>``.
        eos: the id of the word that closes it, or -1.
        unk: the id that stands for unknown words, or -1.
        numbered: the spellings are the numbers of a symbol table, as in Kaldi's ``G.carpa``.
    """

    words: tuple[str, ...]
    counts: tuple[int, ...]
    tables: NgramTables
    bos: int
    eos: int
    unk: int
    numbered: bool = False

    def __repr__(self) -> str:
        return f"NgramModel(counts={self.counts})"

    @property
    def order(self) -> int:
        """The length of the longest n-grams."""
        return len(self.counts)

    @property
    def num_states(self) -> int:
        """How many nodes can be a history."""
        return len(self.tables.backoff)

    @property
    def start_state(self) -> int:
        """The state at the start of a sentence; the empty history if the model has no ``<s>``."""
        return self.bos + 1

    @cached_property
    def word_ids(self) -> dict[str, int]:
        """The id of each spelling."""
        return {word: index for index, word in enumerate(self.words)}

    def nodes(self, order: int) -> slice:
        """Return the nodes of the n-grams of one order."""
        if order == 0:
            return slice(0, 1)
        first = 1 + sum(self.counts[: order - 1])
        return slice(first, first + self.counts[order - 1])

    def parents(self) -> Ints:
        """Return each node's context, int32 (nodes,). Node 0 is its own."""
        sizes = np.diff(self.tables.children)
        sizes[0] += 1
        return np.repeat(np.arange(self.num_states, dtype=np.int32), sizes)

    def word_map(self, symbols: SymbolTable) -> Ints:
        """Return the model's id for each id of ``symbols``: ``unk`` where it lacks the word."""
        labels = self.labels(symbols)
        known = np.flatnonzero(labels >= 0)
        mapping = np.full(symbols.next_id, self.unk)
        known = known[labels[known] < len(mapping)]
        mapping[labels[known]] = known
        return mapping.astype(np.int32)

    def labels(self, symbols: SymbolTable) -> Ints:
        """Return the id in ``symbols`` of each word of the model, or -1."""
        if self.numbered:
            return np.array([int(word) for word in self.words], np.int32)
        return np.array([symbols.get(word, -1) for word in self.words], np.int32)

    def word_scores(self, sentence: Iterable[str]) -> Doubles:
        """Return the log probability of each word of a sentence, and then of its end.

        A word outside the vocabulary counts as ``unk``; without one it scores minus infinity
        and clears the history. A model with no ``</s>`` ends a sentence at no cost.
        """
        warn_if_string(sentence)
        ids = np.array([*(self.word_ids.get(word, self.unk) for word in sentence), self.eos])
        scores = np.empty(len(ids))
        _score_sequence(self.tables, self.start_state, ids, scores)
        if self.eos < 0:
            scores[-1] = 0.0
        return scores
