"""Make an `NgramModel` from lists of n-grams, and take one apart again."""

import logging
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from kaldipy.arrays import Array, Longs
from kaldipy.errors import FormatError, LimitError
from kaldipy.lm.ngram import (
    BOS,
    EOS,
    LOG_ZERO,
    UNKNOWN_SPELLINGS,
    NgramModel,
    NgramTables,
    longest_matches,
)

_log = logging.getLogger(__name__)

MAX_ORDER = 100
MAX_NGRAMS = 2**31 - 2


class Ngrams(NamedTuple):
    """N-grams of one order, in any sequence.

    Attributes:
        words: (count, order) word ids.
        log_prob: (count,) natural logarithms.
        backoff: (count,) natural logarithms.
    """

    words: Array
    log_prob: Array
    backoff: Array


class Level(NamedTuple):
    """N-grams of one order, sorted by ``context`` (an index into the level below) and ``word``.

    A ``log_prob`` of NaN stands for the probability that backing off gives.
    """

    context: Array
    word: Array
    log_prob: Array
    backoff: Array


def build_model(words: Sequence[str], orders: Sequence[Ngrams]) -> NgramModel:
    """Build a model from its unigrams, bigrams and so on, whose ids index ``words``.

    A context that is not listed is added with the probability that backing off gives it, which
    changes no score. A word with no unigram gets `LOG_ZERO`. Of duplicates, the first counts.
    """
    size = len(words)
    # For each order, the index of every n-gram's prefix in the level that was built last.
    prefixes = [np.zeros(len(ngrams.words), np.int64) for ngrams in orders]
    levels = []
    for depth, ngrams in enumerate(orders):
        own, *longer = (
            prefixes[order] * size + orders[order].words[:, depth]
            for order in range(depth, len(orders))
        )
        is_sorted = (own[1:] > own[:-1]).all()  # as those of a binary file are
        listed, first = (own, slice(None)) if is_sorted else np.unique(own, return_index=True)
        if len(listed) < len(own):
            _log.warning("dropped %d repeated %d-grams", len(own) - len(listed), depth + 1)
        keys, prefixes[depth + 1 :] = (
            _locate(listed, longer) if depth else (np.arange(size), longer)
        )
        log_prob = np.full(len(keys), np.nan if depth else LOG_ZERO, np.float32)
        backoff = np.zeros(len(keys), np.float32)
        places = np.searchsorted(keys, listed) if len(keys) > len(listed) else slice(None)
        log_prob[places], backoff[places] = ngrams.log_prob[first], ngrams.backoff[first]
        context = keys // size
        levels.append(Level(context, keys - context * size, log_prob, backoff))
    return assemble(words, levels)


def _locate(keys: Longs, wanted: list[Longs]) -> tuple[Longs, list[Longs]]:
    """Add to the sorted ``keys`` those of ``wanted`` that they lack, and find each among them."""
    places = [np.searchsorted(keys, others) for others in wanted]
    missing = [others[np.append(keys, -1)[at] != others] for others, at in zip(wanted, places)]
    if any(map(len, missing)):
        keys = np.unique(np.concatenate([keys, *missing]))
        places = [np.searchsorted(keys, others) for others in wanted]
    return keys, places


def assemble(words: Sequence[str], levels: Sequence[Level]) -> NgramModel:
    """Join sorted levels into a model. The first level has one entry for each word."""
    counts = tuple(len(level.word) for level in levels)
    if sum(counts) > MAX_NGRAMS:
        raise LimitError(f"a language model holds at most {MAX_NGRAMS} n-grams; prune it first")
    num_states = count_states(counts)
    fan_outs = [
        np.bincount(level.context, minlength=contexts)
        for level, contexts in zip(levels, (1, *counts), strict=False)
    ]
    children = np.full(num_states + 1, 1 + sum(counts), np.int32)
    offsets = np.cumsum(np.concatenate([[1], *fan_outs]))
    children[: len(offsets)] = offsets
    backoffs = [level.backoff for level in levels[:-1]] or [np.zeros(counts[0])]
    tables = NgramTables(
        word=np.concatenate([[0], *(level.word for level in levels)], dtype=np.int32),
        log_prob=np.concatenate([[0.0], *(level.log_prob for level in levels)], dtype=np.float32),
        children=children,
        backoff=np.concatenate([[0.0], *backoffs], dtype=np.float32),
        suffix=np.zeros(num_states, np.int32),
    )
    model = NgramModel(tuple(words), counts, tables, *_special_ids(words))
    for order in range(2, model.order):
        _link(model, order, levels[order - 1])
    return model


def count_states(counts: Sequence[int]) -> int:
    """Return how many states a model with these numbers of n-grams has."""
    return 1 + sum(counts[: max(len(counts) - 1, 1)])


def _special_ids(words: Sequence[str]) -> tuple[int, int, int]:
    """Return the ids of ``<s>``, ``</s>`` and the unknown word; -1 for each that is absent."""
    bos, eos, unk = (
        next((words.index(name) for name in names if name in words), -1)
        for names in ((BOS, BOS.upper()), (EOS, EOS.upper()), UNKNOWN_SPELLINGS)
    )
    return bos, eos, unk


def _link(model: NgramModel, order: int, level: Level) -> None:
    """Fill in one order's suffixes and missing probabilities; the lower orders are complete."""
    tables, nodes = model.tables, model.nodes(order)
    contexts = level.context + model.nodes(order - 1).start
    scores, tables.suffix[nodes] = longest_matches(tables, tables.suffix[contexts], level.word)
    blank = np.flatnonzero(np.isnan(level.log_prob))
    tables.log_prob[nodes][blank] = scores[blank] + tables.backoff[contexts[blank]]


def list_levels(model: NgramModel) -> Iterator[Level]:
    """Yield the levels that `assemble` would join into this model."""
    tables, parents = model.tables, model.parents()
    for order in range(1, model.order + 1):
        nodes = model.nodes(order)
        log_prob = tables.log_prob[nodes]
        backoff = tables.backoff[nodes] if order < model.order else np.zeros_like(log_prob)
        context = parents[nodes] - model.nodes(order - 1).start
        yield Level(context, tables.word[nodes], log_prob, backoff)


def list_ngrams(model: NgramModel) -> Iterator[Ngrams]:
    """Yield the model's unigrams, then its bigrams and so on, in the order of their nodes."""
    words: Array = np.empty((1, 0), np.int32)
    for level in list_levels(model):
        words = np.column_stack([words[level.context], level.word])
        yield Ngrams(words, level.log_prob, level.backoff)


def renumber(model: NgramModel, new_ids: Array, words: Sequence[str]) -> NgramModel:
    """Return the model over ``words``, without the n-grams that hold a word whose new id is -1."""
    orders = []
    for ngrams in list_ngrams(model):
        ids = new_ids[ngrams.words]
        kept = (ids >= 0).all(axis=1)
        orders.append(Ngrams(ids[kept], ngrams.log_prob[kept], ngrams.backoff[kept]))
    built = build_model(words, orders)
    bos, eos, unk = (
        int(new_ids[word]) if word >= 0 else -1 for word in (model.bos, model.eos, model.unk)
    )
    return NgramModel(built.words, built.counts, built.tables, bos, eos, unk)


def is_word_number(word: str) -> bool:
    """Say whether a spelling can be the id of a word table."""
    return word.isascii() and word.isdigit() and len(word) < 10


def checked(model: NgramModel, source: str) -> NgramModel:
    """Return a model from a binary file, once sure that kernels will stay within its arrays."""
    if fault := _find_fault(model):
        raise FormatError(f"{source}: the language model is corrupt ({fault}); make it again")
    return model


def _find_fault(model: NgramModel) -> str | None:
    tables, size = model.tables, len(model.words)
    if size != model.counts[0] or not np.array_equal(tables.word[1 : size + 1], np.arange(size)):
        return "its unigrams do not match its vocabulary"
    if model.numbered and not all(map(is_word_number, model.words)):
        return "a word is not a number"
    if tables.word.min() < 0 or tables.word.max() >= size:
        return "an n-gram has a word outside the vocabulary"
    if not all(-1 <= word < size for word in (model.bos, model.eos, model.unk)):
        return "a sentence marker or the unknown word is outside the vocabulary"
    if not (np.isfinite(tables.log_prob).all() and np.isfinite(tables.backoff).all()):
        return "a probability is not a finite number"
    if (tables.children[1:] < tables.children[:-1]).any() or tables.children[-1] != len(
        tables.word
    ):
        return "its index is out of order"
    for order in range(max(model.order, 2)):
        nodes = model.nodes(order)
        if tables.children[nodes.start] != nodes.stop:
            return "its index does not match its counts"
        suffixes = tables.suffix[nodes]
        if suffixes.min(initial=0) < 0 or suffixes.max(initial=0) >= max(nodes.start, 1):
            return "a history backs off to one that is no shorter"
    rises = tables.word[2:] > tables.word[1:-1]
    firsts = tables.children[(tables.children > 1) & (tables.children < len(tables.word))]
    rises[firsts - 2] = True
    return None if rises.all() else "its n-grams are not sorted"
