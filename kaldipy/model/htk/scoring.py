"""Natural-log likelihoods of feature frames under the states of an HTK model."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import TypeAlias

import numpy as np

from kaldipy.arrays import Array, Floats, Ints
from kaldipy.decodable import FeatureDecodable
from kaldipy.errors import MismatchError, UsageError
from kaldipy.gmm.scoring import GmmScorer
from kaldipy.model.htk._codebooks import LOG_ZERO, Codebooks, pack
from kaldipy.model.htk.files import read_hmms
from kaldipy.model.htk.model import HmmSet
from kaldipy.model.htk.options import ScoringOptions
from kaldipy.model.htk.selection import selecting_states

GaussianFunction: TypeAlias = Callable[[Floats, Floats, Floats], Array]
"""From one stream's features (frames, dim), and means and variances (Gaussians, dim), to
natural-log densities (frames, Gaussians). Minus infinity leaves a Gaussian out."""

_Fill: TypeAlias = Callable[[Floats, Ints, Floats], None]  # features, states, out

_ABSENT = -0.5e10  # HTS writes -1e10 for a value that does not exist, as for unvoiced pitch
_BLOCK = 64


class HtkScorer:
    """Scores frames against every kind of HTK state. Threads can share one.

    Args:
        model: Its state ids are the indices of the scores.
        options: Gaussian pruning, and mixture selection: on each frame, the states whose monophone
            state is not among the best get that state's score.
        gaussians: Computes the Gaussians, in place of our own kernels.
    """

    def __init__(
        self,
        model: HmmSet,
        options: ScoringOptions | None = None,
        *,
        gaussians: GaussianFunction | None = None,
    ) -> None:
        self.model = model
        self.options = options = options or ScoringOptions()
        self._gaussians = gaussians
        self._all_states = np.arange(len(model.states), dtype=np.int32)
        exact = options.gaussian_pruning == "none"
        if gaussians and not exact:
            raise UsageError("a Gaussian plug-in does its own pruning; drop --gaussian-pruning")
        plain = exact and not gaussians and not model.is_tied and model.is_single_stream
        self._gmm = GmmScorer(model.to_gmm()) if plain else None
        self._streams = [] if plain else [_Stream(model, s) for s in range(len(model.stream_sizes))]
        self._selection = None
        if options.selection_model:
            monophones = read_hmms(options.selection_model)
            self._selection = HtkScorer(monophones), selecting_states(model, monophones)

    def decodable(self, features: Array, *, finished: bool = True) -> FeatureDecodable:
        """Wrap features (frames, dim) for a decoder; with `finished=False`, more may follow."""
        return FeatureDecodable(
            partial(self._fill, self._start()),
            features,
            dim=self.model.dim,
            num_indices=len(self._all_states),
            finished=finished,
        )

    def log_likelihoods(self, features: Array) -> Floats:
        """Return float32 (frames, states) for features (frames, dim)."""
        out = np.empty((len(features), len(self._all_states)), np.float32)
        self.decodable(features).fill(0, out)
        return out

    def _start(self) -> _Fill:
        """Begin an utterance: pruning remembers the best Gaussians from frame to frame."""
        if gmm := self._gmm:
            return lambda features, states, out: gmm.decodable(features).fill(0, out, states)
        fills = [stream.start(self._mixture_fill) for stream in self._streams]

        def sum_streams(features: Floats, states: Ints, out: Floats) -> None:
            fills[0](features, states, out)
            for fill in fills[1:]:
                fill(features, states, scores := np.empty_like(out))
                out += scores

        return sum_streams

    def _mixture_fill(self, books: Codebooks) -> _Fill:
        from kaldipy.model.htk._dense import score_dense  # imports numba
        from kaldipy.model.htk._pruning import score_pruned

        if self._gaussians:
            return partial(_mix, self._gaussians, books)
        options = self.options
        beam = float(options.gaussian_beam) if options.gaussian_pruning == "beam" else 0.0
        count = min(options.top_gaussians, np.diff(books.offsets).max())
        best = np.full((len(books.offsets) - 1, count), -1, np.int32)

        def fill(features: Floats, states: Ints, out: Floats) -> None:
            order = np.argsort(books.codebook[states], kind="stable")
            if options.gaussian_pruning == "none":
                score_dense(features, books, states, order, out)
            else:
                score_pruned(features, books, states, order, beam, best, out)

        return fill

    def _fill(self, fill: _Fill, features: Floats, states: Ints | None, out: Floats) -> None:
        states = self._all_states if states is None else np.ascontiguousarray(states, np.int32)
        if out.shape != (len(features), len(states)):
            raise UsageError(f"{len(states)} scores a frame do not fit a block of {out.shape}")
        if len(states) and not 0 <= states.min() <= states.max() < len(self._all_states):
            raise MismatchError(
                f"states {states.min()} to {states.max()} were asked for, but {self.model.source} "
                f"has only {len(self._all_states)}; use a graph built for this model"
            )
        if not self._selection:
            return fill(features, states, out)
        monophones, selectors = self._selection[0], self._selection[1][states]
        for start in range(0, len(features), _BLOCK):
            frames, block = features[start : start + _BLOCK], out[start : start + _BLOCK]
            rough = monophones.log_likelihoods(frames)
            worst = np.sort(rough)[:, -min(self.options.selected_states, rough.shape[1])]
            chosen = rough >= worst[:, None]
            needed = np.flatnonzero(np.isin(selectors, np.flatnonzero(chosen.any(axis=0))))
            fill(frames, states[needed], exact := np.empty((len(frames), len(needed)), np.float32))
            rough.take(selectors, axis=1, out=block)
            rows, columns = np.nonzero(chosen[:, selectors[needed]])
            block[rows, needed[columns]] = exact[rows, columns]


class _Stream:
    """A stream's columns, its weight in each state, and its mixtures in each of its spaces."""

    def __init__(self, model: HmmSet, number: int) -> None:
        start, self._size = sum(model.stream_sizes[:number]), model.stream_sizes[number]
        self._columns = slice(start, start + self._size)
        weights = np.array([state.stream_weights[number] for state in model.states], np.float32)
        self._weights = weights if (weights != 1).any() else None
        mixtures = [state.mixtures[number] for state in model.states]
        members = {
            g for gaussians in {mixture.gaussians for mixture in mixtures} for g in gaussians
        }
        dims = {len(model.gaussians[member].mean) for member in members}
        self._spaces = {dim: pack(model.gaussians, mixtures, dim) for dim in dims}

    def start(self, make_fill: Callable[[Codebooks], _Fill]) -> _Fill:
        return partial(self._fill, {dim: make_fill(books) for dim, books in self._spaces.items()})

    def _fill(self, fills: dict[int, _Fill], features: Floats, states: Ints, out: Floats) -> None:
        values = np.ascontiguousarray(features[:, self._columns])
        if fills.keys() == {self._size}:
            fills[self._size](values, states, out)
        else:
            _fill_by_space(fills, values, states, out)
        if self._weights is not None:
            out *= self._weights[states]


def _fill_by_space(fills: dict[int, _Fill], values: Floats, states: Ints, out: Floats) -> None:
    """Score each frame on the Gaussians that are as long as the values that it has."""
    present = values > _ABSENT
    dims = present.sum(axis=1)
    for dim in np.unique(dims).tolist():
        if dim not in fills:
            raise MismatchError(
                f"a frame has {dim} values in a multi-space stream whose Gaussians take "
                f"{' or '.join(map(str, sorted(fills)))}; mark absent values with -1e10"
            )
        rows = np.flatnonzero(dims == dim)
        scores = np.empty((len(rows), len(states)), np.float32)
        fills[dim](values[rows][present[rows]].reshape(len(rows), dim), states, scores)
        out[rows] = scores


def _mix(
    function: GaussianFunction, books: Codebooks, features: Floats, states: Ints, out: Floats
) -> None:
    """Weigh and add the densities that a plug-in gives."""
    densities = np.asarray(function(features, books.centres / books.scales, books.scales**-2))
    if densities.shape != (len(features), len(books.peaks)) or not np.all(densities < np.inf):
        raise UsageError(
            f"the Gaussian plug-in must give {len(features)} × {len(books.peaks)} log densities "
            f"without NaN, but gave an array of shape {densities.shape}"
        )
    wanted = books.codebook[states]
    for book in np.unique(wanted):
        columns = np.flatnonzero(wanted == book)
        scores = densities[:, books.offsets[book] : books.offsets[book + 1]]
        weights = books.weights[books.first_weight[states[columns], None] + range(scores.shape[1])]
        best = scores.max(axis=1, keepdims=True, initial=LOG_ZERO)
        out[:, columns] = best + np.log(np.exp(scores - best) @ weights.T + 1e-30)
