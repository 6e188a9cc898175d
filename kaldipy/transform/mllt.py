"""MLLT (a global semi-tied covariance): the rotation that best suits diagonal Gaussians."""

from __future__ import annotations

import logging
from dataclasses import dataclass

import numpy as np

from kaldipy.arrays import Doubles, Floats
from kaldipy.errors import MismatchError
from kaldipy.gmm.model import AmDiagGmm
from kaldipy.gmm.posteriors import GaussianPosteriors
from kaldipy.io.serial import Reader, Writer
from kaldipy.transform import _rows

_log = logging.getLogger(__name__)
_CHUNK = 50_000  # residuals held at once


@dataclass(frozen=True, eq=False)
class MlltStats:
    """Statistics for MLLT. Those of two data sets add with `+`.

    Attributes:
        count: The total weight of the frames.
        scatters: float64 (dim, dim, dim); `scatters[i]` sums the outer products of the frames'
            distances from their means, weighted by the inverse variance in dimension `i`.
    """

    count: float
    scatters: Doubles

    @classmethod
    def read(cls, reader: Reader) -> MlltStats:
        """Read Kaldi's MLLT accumulator."""
        reader.expect("<MlltAccs>")
        count, dim = reader.real(), reader.size()
        reader.expect("<G>")
        scatters = [reader.symmetric(np.float64) for _ in range(dim)]
        reader.expect("</MlltAccs>")
        if {len(scatter) for scatter in scatters} != {dim} or not np.isfinite(count):
            raise reader.error("the MLLT statistics are inconsistent; the file is corrupt")
        return cls(count, np.array(scatters))

    def write(self, writer: Writer) -> None:
        """Write what `read` reads."""
        writer.token("<MlltAccs>")
        writer.text("\n")
        writer.real(self.count, double=True)
        writer.int32(len(self.scatters))
        writer.token("<G>")
        writer.text("\n")
        for scatter in self.scatters:
            writer.symmetric(scatter)
        writer.token("</MlltAccs>")
        writer.text("\n")

    def __add__(self, other: MlltStats) -> MlltStats:
        if self.scatters.shape != other.scatters.shape:
            raise MismatchError(
                f"cannot add MLLT statistics of dimensions {len(self.scatters)} "
                f"and {len(other.scatters)}"
            )
        return MlltStats(self.count + other.count, self.scatters + other.scatters)


def accumulate_mllt(
    model: AmDiagGmm, features: Floats, posteriors: GaussianPosteriors
) -> MlltStats:
    """Gather statistics. The time taken follows the non-zero posteriors: prune them first."""
    posteriors.check(model, features)
    frames, gaussians, weights = posteriors.nonzero(model)
    means = model.means_invvars / model.inv_vars
    scatters = np.zeros((model.dim,) * 3)
    for begin in range(0, len(frames), _CHUNK):
        part = slice(begin, begin + _CHUNK)
        residuals = features[frames[part]] - means[gaussians[part]]
        precisions = model.inv_vars[gaussians[part]] * weights[part, None]
        scatters += _rows.weighted_scatters(residuals, precisions)
    return MlltStats(float(weights.sum(dtype=np.float64)), scatters)


def estimate_mllt(stats: MlltStats, *, num_iters: int = 200) -> tuple[Floats, float]:
    """Return the (dim, dim) transform for features and means, and its log-likelihood gain.

    With too few frames or singular statistics, the transform is the identity.
    """
    dim = len(stats.scatters)
    identity, linear = np.eye(dim), np.zeros((dim, dim))
    if stats.count < 2 * dim or not _rows.well_conditioned(stats.scatters):
        _log.warning(
            "the MLLT statistics of %g frames are too few or singular: the features stay as "
            "they are",
            stats.count,
        )
        return identity.astype(np.float32), 0.0
    transform = _rows.maximise(stats.count, linear, stats.scatters, num_iters)
    before, after = (
        _rows.objective(matrix, stats.count, linear, stats.scatters)
        for matrix in (identity, transform)
    )
    return transform.astype(np.float32), after - before
