"""Log-likelihoods under full-covariance mixtures, for decoding and alignment."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable

import numpy as np

from kaldipy.arrays import Array, Floats, Ints, Longs
from kaldipy.decodable import Decodable
from kaldipy.errors import MismatchError, UsageError
from kaldipy.gmm.full import AmFullGmm, checked_features
from kaldipy.gmm.pairs import ragged_range

TileScorer = Callable[[slice], Floats]
"""Scores some components on a tile of frames, as (components, lanes)."""


class TiledDecodable(Decodable):
    """Scores mixtures a tile of frames at a time, and only the components that are asked for.

    Pdf `p` has the terms ``offsets[p]:offsets[p + 1]``, each with a component and a log weight.
    """

    def __init__(
        self, num_frames: int, offsets: Array, components: Longs, log_weights: Floats
    ) -> None:
        self._num_frames, self._offsets = num_frames, offsets.astype(np.int64)
        self._components, self._log_weights = components, log_weights

    @abstractmethod
    def _tile_scorer(self, components: Longs | None) -> TileScorer:
        """Get ready to score these components, or all."""

    @property
    def num_indices(self) -> int:
        return len(self._offsets) - 1

    @property
    def num_frames_ready(self) -> int:
        return self._num_frames

    def log_likelihood(self, frame: int, index: int) -> float:
        out = np.empty((1, 1), np.float32)
        self.fill(frame, out, np.array([index], np.int32))
        return float(out[0, 0])

    def fill(self, first_frame: int, out: Floats, indices: Ints | None = None) -> None:
        from kaldipy.gmm._mixing_kernel import mix_components
        from kaldipy.kernels.lanes import WIDTH

        self._check(first_frame, out, indices)
        wanted, starts, rows, log_weights = None, self._offsets, self._components, self._log_weights
        if indices is not None:
            sizes = starts[indices + 1] - starts[indices]
            terms = ragged_range(starts[indices], sizes)
            wanted, rows = np.unique(rows[terms], return_inverse=True)
            starts, log_weights = np.append(0, np.cumsum(sizes)), log_weights[terms]
        score = self._tile_scorer(wanted)
        for first in range(0, len(out), WIDTH):
            tile = out[first : first + WIDTH]
            frames = slice(first_frame + first, first_frame + first + len(tile))
            mix_components(score(frames), starts, rows, log_weights, tile)

    def _check(self, first_frame: int, out: Floats, indices: Ints | None) -> None:
        if not 0 <= first_frame <= self._num_frames - len(out):
            raise IndexError(f"frames {first_frame} to {first_frame + len(out) - 1} are not held")
        width = self.num_indices if indices is None else len(indices)
        if out.shape[1:] != (width,):
            raise UsageError(f"{width} scores a frame do not fit a block of shape {out.shape}")
        if indices is not None and ((indices < 0) | (indices >= self.num_indices)).any():
            raise MismatchError(
                f"pdf-ids from {indices.min()} to {indices.max()} were asked for, but the model "
                f"has only {self.num_indices} pdfs; use a graph built for this model"
            )


class FullGmmScorer:
    """Scores frames against a model. Threads can share one.

    A Gaussian's log-likelihood is linear in the products of pairs of ``[x, 1]``, so one matrix
    product scores a tile of frames against all the Gaussians.
    """

    def __init__(self, model: AmFullGmm) -> None:
        self.model = model
        gmm = model.gaussians
        forms = np.pad(-gmm.precisions, ((0, 0), (0, 1), (0, 1)))
        forms[:, -1] = np.column_stack([gmm.means_invcovars, 2 * gmm.gconsts])
        self._left, self._right = np.tril_indices(gmm.dim + 1)
        halves = np.where(self._left == self._right, 0.5, 1.0).astype(np.float32)
        self._coefficients = np.ascontiguousarray(forms[:, self._left, self._right] * halves)

    def decodable(self, features: Array) -> Decodable:
        """Wrap one utterance's features (frames, dim) for a decoder."""
        return _FullDecodable(self, checked_features(features, self.model.dim))


class _FullDecodable(TiledDecodable):
    def __init__(self, scorer: FullGmmScorer, features: Floats) -> None:
        size = scorer.model.gaussians.num_gaussians
        no_weights = np.zeros(size, np.float32)  # they are in the coefficients
        super().__init__(len(features), scorer.model.offsets, np.arange(size), no_weights)
        self._scorer, self._features = scorer, features

    def _tile_scorer(self, components: Longs | None) -> TileScorer:
        from kaldipy.kernels.lanes import WIDTH

        scorer = self._scorer
        coefficients = scorer._coefficients[slice(None) if components is None else components]

        def score(frames: slice) -> Floats:
            tile = np.ones((scorer.model.dim + 1, WIDTH), np.float32)
            tile[:-1, : frames.stop - frames.start] = self._features[frames].T
            return coefficients @ (tile[scorer._left] * tile[scorer._right])

        return score
