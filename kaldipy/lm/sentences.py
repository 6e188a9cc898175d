"""Measure a model on sentences, and draw sentences from it."""

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from kaldipy.arrays import Doubles
from kaldipy.errors import KaldipyError
from kaldipy.lm.ngram import BOS, EOS, NgramModel, advance

_MAX_SAMPLED_WORDS = 1000


class Perplexity(NamedTuple):
    """Totals over a text. The end of each sentence is predicted too, but is not among `words`.

    Attributes:
        sentences: how many were scored.
        words: all their words.
        unknown: the words outside the vocabulary.
        known_log_prob: natural logarithm, summed over the other words and the sentence ends.
        unknown_log_prob: the same over the unknown words; minus infinity without an ``<unk>``.
    """

    sentences: int
    words: int
    unknown: int
    known_log_prob: float
    unknown_log_prob: float

    @property
    def with_unknown(self) -> float:
        """The perplexity when unknown words count as ``<unk>``."""
        total = self.known_log_prob + self.unknown_log_prob
        return _perplexity(total, self.words + self.sentences)

    @property
    def without_unknown(self) -> float:
        """The perplexity of the known words alone."""
        return _perplexity(self.known_log_prob, self.words - self.unknown + self.sentences)


def _perplexity(log_prob: float, predictions: int) -> float:
    try:
        return math.exp(-log_prob / predictions)
    except OverflowError:
        return math.inf


def measure_perplexity(model: NgramModel, sentences: Iterable[Sequence[str]]) -> Perplexity:
    """Score sentences, each a list of words. Sentence markers in them are skipped."""
    num_sentences = num_words = num_unknown = 0
    known_total = unknown_total = 0.0
    for sentence in sentences:
        words = [word for word in sentence if word not in (BOS, EOS)]
        scores = model.word_scores(words)
        unknown = np.array([*(model.word_ids.get(w, model.unk) == model.unk for w in words), False])
        num_sentences += 1
        num_words += len(words)
        num_unknown += int(unknown.sum())
        known_total += scores[~unknown].sum()
        unknown_total += scores[unknown].sum()
    if num_sentences == 0:
        raise KaldipyError("the text is empty; give one sentence a line")
    return Perplexity(num_sentences, num_words, num_unknown, known_total, unknown_total)


def sample_sentences(
    model: NgramModel, *, seed: int | None = None, ignore: Iterable[int] = ()
) -> Iterator[list[str]]:
    """Yield random sentences without end, in the model's direction and never with `ignore`."""
    chance = np.random.default_rng(seed)
    barred = [word for word in (model.bos, *ignore) if word >= 0]
    while True:
        state = model.start_state
        sentence: list[str] = []
        while len(sentence) < _MAX_SAMPLED_WORDS:
            scores = _all_scores(model, state)
            scores[barred] = -np.inf
            # The largest score after adding Gumbel noise is a draw from the distribution.
            word = int(np.argmax(scores + chance.gumbel(size=len(scores))))
            if word == model.eos:
                break
            sentence.append(model.words[word])
            state = advance(model.tables, state, word)[1]
        yield sentence


def _all_scores(model: NgramModel, state: int) -> Doubles:
    """Return the log probability of every word in a state."""
    tables = model.tables
    if state == 0:
        return tables.log_prob[model.nodes(1)].astype(np.float64)
    scores = _all_scores(model, tables.suffix[state]) + tables.backoff[state]
    children = slice(tables.children[state], tables.children[state + 1])
    scores[tables.word[children]] = tables.log_prob[children]
    return scores
