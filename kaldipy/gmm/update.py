"""Maximum-likelihood estimation of a diagonal GMM model from its statistics."""

from __future__ import annotations

import logging
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from kaldipy.arrays import Bools, Doubles, Ints
from kaldipy.errors import MismatchError
from kaldipy.gmm.model import AmDiagGmm
from kaldipy.gmm.stats import GmmStats
from kaldipy.options import option, require

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class GmmUpdateOptions:
    """Floors that keep Gaussians with little data from overfitting."""

    min_gaussian_weight: float = option(1e-5, "A Gaussian at or below this weight is starved.")
    min_gaussian_occupancy: float = option(
        10.0, "A Gaussian with no more frames than this is starved, and keeps its parameters."
    )
    min_variance: float = option(0.001, "Raise smaller variances to this.")
    variance_smoothing: float = option(
        0.0, "Give each Gaussian this many extra frames with the variance of its whole pdf."
    )
    remove_low_count_gaussians: bool = option(
        True, "Remove starved Gaussians, except for the last of a pdf."
    )

    def __post_init__(self) -> None:
        require(0 <= self.variance_smoothing < np.inf, "--variance-smoothing must not be negative")


class GmmUpdate(NamedTuple):
    """A new model, its gain in the auxiliary function, and the Gaussians floored and removed."""

    model: AmDiagGmm
    gain: float
    num_floored: int
    num_removed: int


def update_gmm(
    model: AmDiagGmm,
    stats: GmmStats,
    options: GmmUpdateOptions | None = None,
    *,
    parameters: str = "mvw",
) -> GmmUpdate:
    """Re-estimate the means, variances and weights, or those whose initials are in `parameters`.

    Statistics of another dimension, from a second feature stream, give a model of that dimension.
    """
    options = options or GmmUpdateOptions()
    model = _matching(model, stats)
    owner, counts = model.pdf_of_gaussian, stats.counts
    occupancy = stats.occupancy[owner]
    shares = np.divide(counts, occupancy, out=1.0 / model.sizes[owner], where=occupancy > 0)
    fed = (counts > max(options.min_gaussian_occupancy, 0)) & (shares > options.min_gaussian_weight)

    scale = 1.0 / np.where(fed, counts, 1.0)[:, None]
    centres = stats.sums * scale
    means = centres if "m" in parameters else model.means
    spread = stats.squares * scale - means * (2 * centres - means)
    if options.variance_smoothing:
        spread = _smoothed(spread, stats, owner, options.variance_smoothing)
    floor = max(options.min_variance, 1e-20)
    floored = fed & (spread.min(axis=1) < floor) & ("v" in parameters)
    variances = np.maximum(spread, floor) if "v" in parameters else model.variances
    starved_precisions = model.inv_vars[~fed].astype(np.float64)
    variances[~fed] = 1.0 / starved_precisions
    means[~fed] = model.means_invvars[~fed] / starved_precisions
    weights = (
        np.maximum(shares, options.min_gaussian_weight) if "w" in parameters else model.weights
    )
    updated = AmDiagGmm.from_moments(model.offsets, weights, means, variances)

    change = updated.coefficients - model.coefficients
    gain = float(np.einsum("gc,gc->g", change, stats.moments).sum(dtype=np.float64))
    if options.remove_low_count_gaussians and not fed.all():
        updated = _keep(updated, fed, counts)
    removed = model.num_gaussians - updated.num_gaussians
    return GmmUpdate(updated, gain, int(floored.sum()), removed)


def _smoothed(variances: Doubles, stats: GmmStats, owner: Ints, frames: float) -> Doubles:
    """Add to each Gaussian some `frames` that vary as all the frames of its pdf do."""
    pooled = np.add.reduceat(stats.moments, stats.offsets[:-1], dtype=np.float64)
    means, squares = np.hsplit(pooled[:, :-1] / np.maximum(pooled[:, -1:], 1e-10), 2)
    share = frames / (np.maximum(stats.counts, 0) + frames)
    return variances + share[:, None] * ((squares - means**2)[owner] - variances)


def _matching(model: AmDiagGmm, stats: GmmStats) -> AmDiagGmm:
    """`model`, or standard normal Gaussians in its place if the statistics' dimension differs."""
    if not np.array_equal(model.offsets, stats.offsets):
        raise MismatchError(
            f"the statistics ({len(stats.offsets) - 1} pdfs, {len(stats.moments)} Gaussians) "
            f"were not gathered with this model ({model.num_pdfs}, {model.num_gaussians})"
        )
    if stats.dim == model.dim:
        return model
    _log.warning("the model's dimension changes from %d to %d", model.dim, stats.dim)
    shape = stats.sums.shape
    return AmDiagGmm.from_moments(model.offsets, model.weights, np.zeros(shape), np.ones(shape))


def _keep(model: AmDiagGmm, fed: Bools, counts: Doubles) -> AmDiagGmm:
    """Keep the `fed` Gaussians, or else a pdf's busiest one, and renormalise the weights."""
    kept = fed.copy()
    for pdf in np.flatnonzero(~np.logical_or.reduceat(fed, model.offsets[:-1])):
        rows = model.gaussians(int(pdf))
        kept[rows.start + counts[rows].argmax()] = True
    owner = model.pdf_of_gaussian[kept]
    offsets = np.searchsorted(owner, np.arange(model.num_pdfs + 1))
    weights = np.maximum(model.weights[kept], np.float32(1e-30))
    weights /= np.add.reduceat(weights, offsets[:-1])[owner]
    return AmDiagGmm.from_natural(offsets, weights, model.means_invvars[kept], model.inv_vars[kept])
