"""Estimate an interpolated, modified Kneser-Ney model (Chen and Goodman) from text."""

import logging
from array import array
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from itertools import count
from typing import NamedTuple

import numpy as np

from kaldipy.arrays import Array, Doubles
from kaldipy.errors import KaldipyError, warn_if_string
from kaldipy.lm.build import MAX_ORDER, Level, assemble
from kaldipy.lm.ngram import BOS, EOS, LOG_ZERO, UNKNOWN_SPELLINGS, NgramModel
from kaldipy.lm.pruning import PruneOptions, prune
from kaldipy.options import option, require

_log = logging.getLogger(__name__)

_BOS_ID, _EOS_ID, _UNK_ID = 0, 1, 2
_FALLBACK_DISCOUNTS = (0.0, 0.5, 1.0, 1.5)


@dataclass(frozen=True)
class TrainLmOptions:
    """How large a model to estimate."""

    order: int = option(3, "Length of the longest n-grams. More needs more text and memory.")
    max_vocab: int = option(0, "Keep this many of the most frequent words; 0 keeps all.")
    unk_symbol: str = option("<unk>", "The word that stands for all those left out.")
    pruning: PruneOptions = field(default_factory=PruneOptions)

    def __post_init__(self) -> None:
        require(1 <= self.order <= MAX_ORDER, f"--order must be from 1 to {MAX_ORDER}")
        require(self.max_vocab >= 0, "--max-vocab must be 0 or more")
        require(
            self.unk_symbol not in (BOS, EOS) and self.unk_symbol.split() == [self.unk_symbol],
            f"--unk-symbol must be one ordinary word, not {self.unk_symbol!r}",
        )


class _Counts(NamedTuple):
    """The distinct n-grams of one order; ``context`` and ``suffix`` index the order below."""

    context: Array
    word: Array
    suffix: Array
    occurrences: Array


def train_lm(
    sentences: Iterable[Sequence[str]],
    options: TrainLmOptions | None = None,
    *,
    vocabulary: Iterable[str] | None = None,
) -> NgramModel:
    """Estimate a model from sentences, each a list of words, and prune it if asked.

    With a ``vocabulary``, other words count as unknown, and listed words that the text lacks get
    a small probability. Sentence markers in the text are skipped.

    >>> model = train_lm([["the", "cat", "sat"], ["the", "dog", "sat"]], TrainLmOptions(order=2))
    >>> write_arpa(model, "pets.arpa")
    >>> len(read_lm("pets.arpa").word_scores(["the", "cat"]))  # the sentence's end has one too
    3
    """
    options = options or TrainLmOptions()
    words, tokens = _limit_vocabulary(
        *_tokenize(sentences, options.unk_symbol), options, vocabulary
    )
    counts = _count(tokens, len(words), options.order)
    model = replace(assemble(words, _smooth(counts)), unk=_UNK_ID)
    if not options.pruning.is_wanted:
        return model
    # Kneser-Ney's lower orders are no estimate of how frequent a history is, so use the counts.
    occurrences = np.concatenate([[0], *(level.occurrences for level in counts)])
    frequencies = occurrences / np.count_nonzero(tokens != _BOS_ID)
    return prune(model, options.pruning, frequencies=frequencies)


def _tokenize(sentences: Iterable[Sequence[str]], unknown: str) -> tuple[list[str], Array]:
    """Return the words seen, and the whole text as their ids, with sentence markers."""
    ids: dict[str, int] = defaultdict(count(_UNK_ID + 1).__next__)
    ids.update({BOS: -1, EOS: -1, unknown: _UNK_ID})
    text = array("i")
    for sentence in sentences:
        warn_if_string(sentence)
        text.append(_BOS_ID)
        text.extend(map(ids.__getitem__, sentence))
        text.append(_EOS_ID)
    if len(ids) == _UNK_ID + 1:
        raise KaldipyError("the text has no words; give one sentence a line")
    tokens = np.frombuffer(text, np.int32)
    return list(ids), tokens[tokens >= 0]


def _limit_vocabulary(
    seen: list[str],
    tokens: Array,
    options: TrainLmOptions,
    vocabulary: Iterable[str] | None,
) -> tuple[list[str], Array]:
    """Choose the model's words and renumber the text; the rest become the unknown word."""
    special = seen[: _UNK_ID + 1]
    chosen = sorted(
        set(seen if vocabulary is None else vocabulary) - {*special, *UNKNOWN_SPELLINGS}
    )
    if options.max_vocab:
        frequency = dict(zip(seen, np.bincount(tokens).tolist(), strict=False))
        chosen.sort(key=lambda word: -frequency.get(word, 0))
        chosen = sorted(chosen[: options.max_vocab])
    ids = {word: index for index, word in enumerate(special + chosen)}
    return list(ids), np.array([ids.get(word, _UNK_ID) for word in seen], np.int32)[tokens]


def _count(tokens: Array, size: int, order: int) -> list[_Counts]:
    """Count the n-grams of each order, as far as the sentences are long enough."""
    roots = np.zeros(size, np.int64)
    levels = [_Counts(roots, np.arange(size), roots, np.bincount(tokens, minlength=size))]
    ending_at = tokens.astype(np.int64)  # the last level's n-gram that ends here, or -1
    while len(levels) < order:
        ends = 1 + np.flatnonzero((ending_at[:-1] >= 0) & (tokens[1:] != _BOS_ID))
        if len(ends) == 0:
            _log.warning("no sentence has a %d-gram, so the order is lower", len(levels) + 1)
            break
        keys, which, occurrences = np.unique(
            ending_at[ends - 1] * size + tokens[ends], return_inverse=True, return_counts=True
        )
        suffix = np.empty(len(keys), np.int64)
        suffix[which] = ending_at[ends]
        levels.append(_Counts(keys // size, keys % size, suffix, occurrences))
        ending_at.fill(-1)
        ending_at[ends] = which
    return levels


def _adjusted_counts(levels: list[_Counts], depth: int) -> Array:
    """Below the highest order, count the distinct words that an n-gram follows."""
    adjusted = levels[depth].occurrences.copy()
    if depth + 1 < len(levels):
        predecessors = np.bincount(levels[depth + 1].suffix, minlength=len(adjusted))
        # Only n-grams that open a sentence follow nothing. They keep their plain counts.
        adjusted = np.where(predecessors > 0, predecessors, adjusted)
    if depth == 0:
        adjusted[_BOS_ID] = 0
    return adjusted


def _discounts(adjusted: Array, order: int) -> Doubles:
    """Return what is taken from a count of 0, 1, 2, and 3 or more."""
    how_many = np.bincount(np.minimum(adjusted, 5), minlength=6)[1:5]
    if how_many.all():
        counts = np.arange(1, 4)
        scale = how_many[0] / (how_many[0] + 2 * how_many[1])
        discounts = counts - (counts + 1) * scale * how_many[1:] / how_many[:-1]
        if (discounts > 0).all():
            return np.append(0.0, discounts)
    _log.info("too little text to estimate %d-gram discounts; using 0.5, 1 and 1.5", order)
    return np.array(_FALLBACK_DISCOUNTS)


def _smooth(counts: list[_Counts]) -> list[Level]:
    """Interpolate each order with the one below, and the unigrams with a flat distribution."""
    lower = np.array([1.0 / (len(counts[0].word) - 1)])
    levels: list[Level] = []
    for depth, level in enumerate(counts):
        adjusted = _adjusted_counts(counts, depth)
        taken = _discounts(adjusted, depth + 1)[np.minimum(adjusted, 3)]
        totals = np.bincount(level.context, adjusted, len(lower))
        spare = np.bincount(level.context, taken, len(lower))
        weights = np.divide(spare, totals, out=np.ones(len(lower)), where=totals > 0)
        own = (adjusted - taken) / totals[level.context]
        lower = own + weights[level.context] * lower[level.suffix]
        if levels:
            levels[-1] = levels[-1]._replace(backoff=np.log(weights))
        levels.append(Level(level.context, level.word, np.log(lower), np.zeros(len(lower))))
    levels[0].log_prob[_BOS_ID] = LOG_ZERO
    return levels
