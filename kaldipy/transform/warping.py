"""Per-speaker warp estimation, for linear VTLN and the exponential transform.

A warp factor picks a transform from a family, and an offset or a diagonal transform follows it.
"""

from __future__ import annotations

import logging
from typing import Literal, NamedTuple

import numpy as np

from kaldipy.arrays import Array, Doubles, Floats
from kaldipy.errors import MismatchError
from kaldipy.transform.affine import log_determinant
from kaldipy.transform.fmllr import FmllrStats

NormType = Literal["offset", "diag", "none"]

_log = logging.getLogger(__name__)
_MIN_COUNT = 25.0
_MIN_COUNT_TO_SCALE = 100.0


class WarpEstimate(NamedTuple):
    """A (dim, dim + 1) transform, its warp, and its gain over the identity on `num_frames`."""

    transform: Floats
    warp: float
    gain: float
    num_frames: float


class Normalized(NamedTuple):
    """A (dim, dim + 1) transform whose rows were given `scales`, and then new offsets."""

    transform: Doubles
    scales: Doubles
    objective: float

    def estimate(self, stats: FmllrStats, warp: float) -> WarpEstimate:
        """Report it as a speaker's result."""
        gain = self.objective - stats.objective(np.eye(*self.transform.shape))
        return WarpEstimate(self.transform.astype(np.float32), warp, gain, stats.count)


def usable(stats: FmllrStats, dim: int, name: str) -> bool:
    """Whether the statistics can tell one warp from another. If not, warn under `name`."""
    if len(stats.linear) != dim:
        raise MismatchError(
            f"the warps are for dimension {dim}, but the model has {len(stats.linear)}; "
            "take both from one run"
        )
    finite = np.isfinite(stats.quadratic).all() and np.isfinite(stats.linear).all()
    if finite and stats.count >= _MIN_COUNT and _spread(stats, np.eye(dim, dim + 1)).min() > 0:
        return True
    _log.warning(
        "%s: the statistics of %g frames are too few or singular, so the default warp is used",
        name,
        stats.count,
    )
    return False


def normalize(stats: FmllrStats, transform: Array, kind: NormType) -> Normalized:
    """Follow a (dim, dim + 1) transform with the best one of a `kind`. Both have closed forms."""
    rows, scales = transform.astype(np.float64), np.ones(len(transform))
    if kind != "none":
        weights, targets = stats.quadratic[:, -1, -1], stats.linear[:, -1]
        sums = np.vecdot(rows, stats.quadratic[:, -1])
        if kind == "diag" and stats.count >= _MIN_COUNT_TO_SCALE:
            spread = _spread(stats, rows)
            slope = np.vecdot(rows, stats.linear) - targets * sums / weights
            if spread.min() > 0:
                scales = (slope + np.sqrt(slope**2 + 4 * spread * stats.count)) / (2 * spread)
        rows *= scales[:, None]
        rows[:, -1] += (targets - scales * sums) / weights
    fit = np.vdot(rows, stats.linear - times_quadratic(stats, rows) / 2)
    return Normalized(rows, scales, stats.count * log_determinant(rows) + float(fit))


def times_quadratic(stats: FmllrStats, rows: Doubles) -> Doubles:
    """Each row of a transform times its own quadratic form, (dim, dim + 1)."""
    return np.asarray((stats.quadratic @ rows[:, :, None])[:, :, 0])


def _spread(stats: FmllrStats, rows: Doubles) -> Doubles:
    """The weighted scatter of each output about its mean; 0 where it is only rounding error."""
    products = times_quadratic(stats, rows)
    squares = np.vecdot(rows, products)
    spread = squares - products[:, -1] ** 2 / stats.quadratic[:, -1, -1]
    return np.where(spread > 1e-5 * squares, spread, 0.0)
