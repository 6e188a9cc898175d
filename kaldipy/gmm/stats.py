"""Sufficient statistics for estimating a diagonal GMM model."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from kaldipy.arrays import Doubles, Floats, Ints
from kaldipy.errors import KaldipyError, MismatchError
from kaldipy.gmm.model import AmDiagGmm
from kaldipy.gmm.posteriors import PdfPosteriors


@dataclass(frozen=True, eq=False)
class GmmStats:
    """Weighted sums over the frames of each Gaussian. Those of two data sets add with `+`.

    Attributes:
        offsets: int32 (num_pdfs + 1,), as in the model.
        moments: float32 (num_gaussians, 2 dim + 1), the sums of `[x, x², 1]`.
        log_likelihood: The weighted log-likelihood of the frames.
        num_frames: Their total weight.
    """

    offsets: Ints
    moments: Floats
    log_likelihood: float
    num_frames: float

    @property
    def dim(self) -> int:
        """The feature dimension."""
        return int(self.moments.shape[1]) // 2

    @property
    def counts(self) -> Doubles:
        """Each Gaussian's occupancy, (num_gaussians,)."""
        return self.moments[:, -1].astype(np.float64)

    @property
    def sums(self) -> Floats:
        """The sums of x, (num_gaussians, dim)."""
        return self.moments[:, : self.dim]

    @property
    def squares(self) -> Floats:
        """The sums of x², (num_gaussians, dim)."""
        return self.moments[:, self.dim : -1]

    @property
    def occupancy(self) -> Doubles:
        """Each pdf's occupancy, (num_pdfs,)."""
        return np.add.reduceat(self.counts, self.offsets[:-1])

    def __add__(self, other: GmmStats) -> GmmStats:
        if self.dim != other.dim or not np.array_equal(self.offsets, other.offsets):
            raise MismatchError(
                f"cannot add statistics of different models: {len(self.moments)} Gaussians of "
                f"dimension {self.dim}, and {len(other.moments)} of dimension {other.dim}"
            )
        return GmmStats(
            self.offsets,
            self.moments + other.moments,
            self.log_likelihood + other.log_likelihood,
            self.num_frames + other.num_frames,
        )


def accumulate(
    model: AmDiagGmm,
    features: Floats,
    posteriors: PdfPosteriors,
    *,
    targets: Floats | None = None,
) -> GmmStats:
    """Gather the statistics of `features` (frames, dim).

    One call on many utterances end to end is much faster than one call for each.

    Args:
        model: Divides each pdf's weight among its Gaussians.
        features: What the model scores.
        posteriors: Which pdfs each frame belongs to.
        targets: A second stream of as many frames, of any dimension, to be summed instead of
            `features`. Updating from it carries a model over to that stream.
    """
    from kaldipy.gmm import _sweeps  # imports numba

    model.check_features(features)
    posteriors.check(features, model.num_pdfs)
    summed = _sweeps.frozen(features if targets is None else targets)
    if len(summed) != len(features):
        raise MismatchError(f"the feature streams have {len(features)} and {len(summed)} frames")
    moments = np.zeros((model.num_gaussians, 2 * summed.shape[1] + 1), np.float32)
    sweep = _sweeps.prepare(model, features, posteriors.frames, posteriors.pdfs, posteriors.weights)
    log_likelihood = _sweeps.add_moments(sweep, summed, moments)
    if not math.isfinite(log_likelihood):
        raise KaldipyError("the features hold a value that is not finite, or far too large")
    return GmmStats(model.offsets, moments, log_likelihood, posteriors.count)
