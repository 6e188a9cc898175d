"""Shrink a back-off model by relative entropy (Stolcke's criterion)."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from kaldipy.arrays import Doubles
from kaldipy.errors import KaldipyError
from kaldipy.lm.build import Level, assemble, list_levels
from kaldipy.lm.ngram import NgramModel, longest_matches
from kaldipy.options import option, require

# Probabilities are stored as float32, so a smaller remainder is rounding noise.
_LEAST_MASS = 1e-7


@dataclass(frozen=True)
class PruneOptions:
    """How far to prune. A smaller model makes a smaller graph and more errors."""

    prune_threshold: float = option(
        0.0, "Drop n-grams whose loss raises perplexity by less than this share; try 1e-7."
    )
    max_ngrams: int = option(0, "Prune until at most this many n-grams remain; 0 sets no limit.")

    def __post_init__(self) -> None:
        require(
            self.prune_threshold >= 0 and self.max_ngrams >= 0,
            "--prune-threshold and --max-ngrams must be 0 or more",
        )

    @property
    def is_wanted(self) -> bool:
        """Whether either limit is set."""
        return bool(self.prune_threshold or self.max_ngrams)


class _Masses(NamedTuple):
    """For each n-gram of one order, its probability and that of its word after a shorter history.

    ``left`` and ``lower_left`` are, for each context, what its n-grams leave of either.
    """

    own: Doubles
    lower: Doubles
    left: Doubles
    lower_left: Doubles


def prune(
    model: NgramModel, options: PruneOptions, *, frequencies: Doubles | None = None
) -> NgramModel:
    """Return a normalised model without its least useful n-grams. All unigrams stay.

    `frequencies`, shape (nodes,), say how often each n-gram occurs per word of text. By default
    they are the model's own estimate.
    """
    max_ngrams = options.max_ngrams
    if 0 < max_ngrams < model.counts[0]:
        raise KaldipyError(
            f"--max-ngrams={max_ngrams} is less than the {model.counts[0]} words of the "
            "vocabulary; raise it or limit the vocabulary"
        )
    worth = _worth(model, _own_frequencies(model) if frequencies is None else frequencies)
    kept = worth >= np.log1p(options.prune_threshold)
    if max_ngrams and np.count_nonzero(kept) - 1 > max_ngrams:
        # Stable, so that on a tie a context is kept before the n-grams that need it.
        kept[np.argsort(-worth, kind="stable")[max_ngrams + 1 :]] = False
    levels = []
    for order, level in enumerate(list_levels(model), 1):
        keep = kept[model.nodes(order)]
        if keep.any():
            context = (np.cumsum(kept[model.nodes(order - 1)]) - 1)[level.context[keep]]
            levels.append(Level(context, *(column[keep] for column in level[1:])))
    pruned = assemble(model.words, levels)
    for order, level in enumerate(levels[1:], 2):
        masses = _masses(pruned, order, level)
        pruned.tables.backoff[pruned.nodes(order - 1)] = np.log(masses.left / masses.lower_left)
    return replace(model, counts=pruned.counts, tables=pruned.tables)


def _own_frequencies(model: NgramModel) -> Doubles:
    """Estimate how frequent each n-gram is by the chain rule."""
    frequencies = np.exp(model.tables.log_prob, dtype=np.float64)
    if min(model.bos, model.eos) >= 0:  # as many sentences start as end
        frequencies[model.bos + 1] = frequencies[model.eos + 1]
    parents = model.parents()
    for order in range(2, model.order + 1):
        frequencies[model.nodes(order)] *= frequencies[parents[model.nodes(order)]]
    return frequencies


def _masses(model: NgramModel, order: int, level: Level) -> _Masses:
    shorter = model.tables.suffix[model.nodes(order - 1)]
    own = np.exp(level.log_prob, dtype=np.float64)
    lower = np.exp(longest_matches(model.tables, shorter[level.context], level.word)[0])
    left, lower_left = (
        np.maximum(1.0 - np.bincount(level.context, mass, len(shorter)), _LEAST_MASS)
        for mass in (own, lower)
    )
    return _Masses(own, lower, left, lower_left)


def _worth(model: NgramModel, frequencies: Doubles) -> Doubles:
    """Return the entropy that dropping each node would add, or that of its best descendant."""
    worth = np.full(len(model.tables.word), np.inf)
    levels = list(enumerate(list_levels(model), 1))[1:]
    for order, level in levels:
        own, lower, left, lower_left = _masses(model, order, level)
        left, lower_left = left[level.context], lower_left[level.context]
        new_backoff = (left + own) / (lower_left + lower)
        divergence = own * np.log(own / (lower * new_backoff))
        divergence += left * np.log(left / lower_left / new_backoff)
        history = frequencies[model.nodes(order - 1)][level.context]
        worth[model.nodes(order)] = np.fmax(history * divergence, 0.0)
    for order, level in reversed(levels):
        np.maximum.at(
            worth[model.nodes(order - 1)], level.context, worth[model.nodes(order)].copy()
        )
    return worth
