"""A first universal background model (UBM), by clustering the Gaussians of an acoustic model."""

from __future__ import annotations

import logging

import numpy as np

from kaldipy.arrays import Array, Doubles, Floats, Longs
from kaldipy.errors import KaldipyError, MismatchError
from kaldipy.gmm.full import FullGmm, all_finite
from kaldipy.gmm.model import AmDiagGmm
from kaldipy.options import require

_log = logging.getLogger(__name__)

_ROUNDS = 20
_LEAST_WEIGHT = 1e-10


def cluster_to_ubm(
    model: AmDiagGmm, occupancy: Array, num_gaussians: int, variance_floor: float = 0.01
) -> FullGmm:
    """Merge a model's Gaussians into at most `num_gaussians`, given each pdf's frame count.

    This is k-means on Gaussians: each joins the cluster under which its frames would be likeliest.
    The clusters are diagonal, for their correlations are better learnt from frames.
    """
    require(num_gaussians > 0, f"a UBM cannot have {num_gaussians} Gaussians; ask for 1 or more")
    require(variance_floor > 0, "--cluster-varfloor must be positive")
    weights = _shares(model, occupancy)
    if num_gaussians > len(weights):
        _log.warning("the model has only %d Gaussians, and so will the UBM", len(weights))
        num_gaussians = len(weights)
    means = model.means
    moments = np.column_stack([means, model.variances + means**2, np.ones(len(means))])
    seeds = _spread_seeds(model, moments.astype(np.float32), weights, num_gaussians)
    ubm = _merged(weights[seeds, None] * moments[seeds], np.arange(num_gaussians), variance_floor)
    for _ in range(_ROUNDS):
        scores = moments.astype(np.float32) @ ubm.coefficients.T - np.log(ubm.weights)
        ubm = _merged(weights[:, None] * moments, scores.argmax(axis=1), variance_floor)
    return FullGmm.from_diagonal(ubm)


def _shares(model: AmDiagGmm, occupancy: Array) -> Doubles:
    """Each Gaussian's share of all frames."""
    if occupancy.shape != (model.num_pdfs,):
        raise MismatchError(
            f"there are {occupancy.size} occupation counts for {model.num_pdfs} pdfs; "
            "use the counts that were written with this model"
        )
    if not (all_finite(occupancy) and occupancy.min() >= 0):
        raise KaldipyError("occupation counts must be finite and not negative")
    counts = occupancy.astype(np.float64)[model.pdf_of_gaussian] * model.weights + _LEAST_WEIGHT
    return counts / counts.sum()


def _spread_seeds(model: AmDiagGmm, moments: Floats, weights: Doubles, count: int) -> list[int]:
    """Draw Gaussians in proportion to the likelihood that the earlier ones lose (k-means++)."""
    unit = AmDiagGmm.from_natural(
        model.offsets, np.ones(len(weights)), model.means_invvars, model.inv_vars
    )
    own, random = np.vecdot(moments, unit.coefficients), np.random.default_rng(0)
    seeds, losses = [], np.full(len(weights), np.inf)
    odds = weights
    for _ in range(count):
        seeds.append(int(random.choice(len(odds), p=odds / odds.sum())))
        losses = np.minimum(losses, own - moments @ unit.coefficients[seeds[-1]])
        odds = weights * np.maximum(losses, _LEAST_WEIGHT)
    return seeds


def _merged(moments: Doubles, cluster: Longs, variance_floor: float) -> AmDiagGmm:
    """One Gaussian for each cluster that has members, from rows of weighted `[x, x², 1]`."""
    sums = np.column_stack([np.bincount(cluster, column) for column in moments.T])
    sums = sums[sums[:, -1] > 0]
    means, squares = np.hsplit(sums[:, :-1] / sums[:, -1:], 2)
    variances = np.maximum(squares - means**2, variance_floor)
    return AmDiagGmm.from_moments([0, len(sums)], sums[:, -1], means, variances)
