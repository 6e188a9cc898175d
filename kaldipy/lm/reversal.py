"""Models that read a sentence from its end, and the pair of directions that two passes need."""

import logging
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice

import numpy as np

from kaldipy.lm.build import Ngrams, assemble, build_model, list_levels, list_ngrams, renumber
from kaldipy.lm.ngram import BOS, EOS, NgramModel, longest_matches

_log = logging.getLogger(__name__)


def truncate(model: NgramModel, order: int) -> NgramModel:
    """Return the model without its n-grams longer than `order`."""
    if order >= model.order:
        return model
    shorter = assemble(model.words, list(islice(list_levels(model), order)))
    return replace(model, counts=shorter.counts, tables=shorter.tables)


def reverse(model: NgramModel) -> NgramModel:
    """Return a model that gives each sentence, read from the other end, exactly the same score.

    A sentence's score is a sum with one term for each n-gram of the model that occurs in it: what
    the n-gram gains over backing off, plus its own back-off weight. The sum has no direction, so
    the new model can charge each term at the n-gram's first word instead of its last. Its scores
    for single words are not normalised. Word ids stay; a missing sentence marker is added.
    """
    model = _with_markers(model)
    tables = model.tables
    backoff = np.where(tables.word[: model.num_states] == model.eos, 0.0, tables.backoff)
    terms = tables.log_prob.astype(np.float64)
    # The opening marker is never predicted: one takes over the other's unigram.
    terms[model.bos + 1] = terms[model.eos + 1]
    terms[: model.num_states] += backoff
    parents = model.parents()
    for order in range(2, model.order + 1):
        nodes = model.nodes(order)
        parent = parents[nodes]
        lower = longest_matches(tables, tables.suffix[parent], tables.word[nodes])[0]
        terms[nodes] += terms[parent] - tables.backoff[parent] - lower
    orders = [
        Ngrams(ngrams.words[:, ::-1], terms[model.nodes(order)], np.zeros_like(ngrams.backoff))
        for order, ngrams in enumerate(list_ngrams(model), 1)
    ]
    built = build_model(model.words, orders)
    return replace(model, counts=built.counts, tables=built.tables, bos=model.eos, eos=model.bos)


def _with_markers(model: NgramModel) -> NgramModel:
    """Add the sentence markers that a model lacks, in a way that changes no score."""
    if min(model.bos, model.eos) >= 0:
        return model
    spare = [marker for marker in (BOS, EOS) if marker not in model.word_ids]
    words = [*model.words, *spare[: (model.bos < 0) + (model.eos < 0)]]
    bos = model.bos if model.bos >= 0 else len(model.words)
    eos = model.eos if model.eos >= 0 else len(words) - 1
    marked = renumber(model, np.arange(len(model.words)), words)
    if model.eos < 0:
        # Ending is free after any history, whatever its back-off weight.
        orders = list(list_ngrams(model))
        for depth, histories in enumerate(
            [np.empty((1, 0), np.int32), *(one.words for one in orders[:-1])]
        ):
            ends = np.column_stack([histories, np.full(len(histories), eos)])
            free = Ngrams(ends, *np.zeros((2, len(ends))))
            orders[depth] = Ngrams(*map(np.concatenate, zip(orders[depth], free)))
        marked = build_model(words, orders)
    return replace(marked, bos=bos, eos=eos, unk=model.unk)


def as_backward(model: NgramModel, *, swap: bool = False) -> NgramModel:
    """Mark a model that was trained on reversed text, so that it opens with ``</s>``.

    Julius's users reverse the markers with the text, but most toolkits add ``<s>`` in front of
    whatever they are given. With `swap`, the two markers trade spellings to mend that.
    """
    if swap and min(model.bos, model.eos) >= 0:
        words = list(model.words)
        words[model.bos], words[model.eos] = words[model.eos], words[model.bos]
        return replace(model, words=tuple(words))
    return replace(model, bos=model.eos, eos=model.bos)


def opens_with_bos(model: NgramModel) -> bool:
    """Say whether more words follow ``<s>`` than ``</s>``."""
    fan_out, log_prob = np.diff(model.tables.children), model.tables.log_prob
    bos, eos = ((fan_out[word + 1], -log_prob[word + 1]) for word in (model.bos, model.eos))
    return min(model.bos, model.eos) >= 0 and bool(bos > eos)


@dataclass(frozen=True, eq=False)
class NgramPair:
    """A forward model, a backward one, or both; what is missing is derived on first use.

    All its models share their word ids and have both sentence markers. Make one with `of`.

    Attributes:
        main: the model that scores whole sentences: the backward one, if there is one.
        is_backward: the direction of `main`.
        helper: a forward model that was given beside a backward one.
    """

    main: NgramModel
    is_backward: bool = False
    helper: NgramModel | None = None

    @classmethod
    def of(cls, forward: NgramModel | None, backward: NgramModel | None = None) -> "NgramPair":
        """Pair up the given models. A `backward` model's ``bos`` is ``</s>``."""
        if backward is None:
            if forward is None:
                raise ValueError("give a forward model, a backward one or both")
            return cls(_with_markers(forward))
        backward = _with_markers(backward)
        if forward is not None:
            forward = _with_markers(forward)
            if differing := set(forward.words) ^ set(backward.words):
                _log.warning(
                    "%d words, such as %s, are in only one of the forward and backward models, "
                    "and cannot be recognised",
                    len(differing),
                    min(differing),
                )
            new_ids = np.array([backward.word_ids.get(word, -1) for word in forward.words])
            forward = renumber(forward, new_ids, backward.words)
        return cls(backward, True, forward)

    @cached_property
    def forward(self) -> NgramModel:
        """A forward model that scores sentences as `main` does."""
        return reverse(self.main) if self.is_backward else self.main

    @cached_property
    def first_pass(self) -> NgramModel:
        """A forward model for bigram look-ups: state ``w + 1`` is the history of word ``w``."""
        if self.is_backward:
            return self.helper or reverse(truncate(self.main, 2))
        return self.main

    @cached_property
    def second_pass(self) -> NgramModel:
        """A backward model that scores sentences as `main` does."""
        return self.main if self.is_backward else reverse(self.main)
