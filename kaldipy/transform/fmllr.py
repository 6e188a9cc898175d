"""fMLLR (constrained MLLR): the affine feature transform that best fits a speaker to a model."""

from __future__ import annotations

import logging
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from kaldipy.arrays import Array, Doubles, Floats, Ints, Longs
from kaldipy.errors import MismatchError
from kaldipy.gmm.model import AmDiagGmm
from kaldipy.gmm.posteriors import GaussianPosteriors, PdfPosteriors, gaussian_posteriors
from kaldipy.kernels.jit import kernel
from kaldipy.options import option
from kaldipy.transform import _rows

_log = logging.getLogger(__name__)

FmllrKind = Literal["full", "diag", "offset", "none"]
_RICHEST_FIRST: tuple[FmllrKind, ...] = ("full", "diag", "offset")
_SHARE_OF_MIN_COUNT = {"full": 1.0, "diag": 0.2, "offset": 0.05}


@dataclass(frozen=True)
class FmllrOptions:
    """Which transform to estimate, and from how little speech."""

    fmllr_update_type: FmllrKind = option(
        "full", "A full matrix adapts best; diag and offset need far less speech."
    )
    fmllr_min_count: float = option(500.0, "Frames needed before a transform is estimated.")
    fmllr_num_iters: int = option(40, "Passes over the rows of a full transform.")


@dataclass(frozen=True, eq=False)
class FmllrStats:
    """One speaker's statistics, over frames extended to `[x, 1]`. They add with `+`.

    Attributes:
        count: The total weight of the frames.
        linear: float64 (dim, dim + 1); row `i` sums frames times mean over variance in `i`.
        quadratic: float64 (dim, dim + 1, dim + 1); outer products over the variance in `i`.
    """

    count: float
    linear: Doubles
    quadratic: Doubles

    @classmethod
    def zeros(cls, dim: int) -> FmllrStats:
        """The statistics of no speech."""
        return cls(0.0, np.zeros((dim, dim + 1)), np.zeros((dim, dim + 1, dim + 1)))

    @classmethod
    def from_frames(
        cls,
        count: float,
        features: Array,
        means_invvars: Array,
        inv_vars: Array,
    ) -> FmllrStats:
        """From each frame's posterior-weighted sums of the Gaussians' parameters, (frames, dim)."""
        used = inv_vars[:, 0] != 0
        extended = np.ones((np.count_nonzero(used), features.shape[1] + 1), np.float32)
        extended[:, :-1] = features[used]
        linear = (means_invvars[used].T @ extended).astype(np.float64)
        return cls(count, linear, _rows.weighted_scatters(extended, inv_vars[used]))

    def __add__(self, other: FmllrStats) -> FmllrStats:
        if self.linear.shape != other.linear.shape:
            raise MismatchError(
                f"cannot add fMLLR statistics of dimensions {len(self.linear)} "
                f"and {len(other.linear)}"
            )
        return FmllrStats(
            self.count + other.count, self.linear + other.linear, self.quadratic + other.quadratic
        )

    def objective(self, transform: Array) -> float:
        """The auxiliary function, log-determinant included, of a (dim, dim + 1) transform."""
        matrix = transform.astype(np.float64)
        return _rows.objective(matrix, self.count, self.linear, self.quadratic)


class FmllrEstimate(NamedTuple):
    """A (dim, dim + 1) transform, its kind, and its gain over the identity on `count` frames."""

    transform: Floats
    kind: FmllrKind
    gain: float
    num_frames: float


def accumulate_fmllr(
    model: AmDiagGmm, features: Floats, posteriors: PdfPosteriors | GaussianPosteriors
) -> FmllrStats:
    """Gather statistics for a transform of `features` (frames, dim).

    Gaussian posteriors may come from the alignment model of `model`, or from features that were
    already adapted; the transform is in either case one for `features` as they are given.
    """
    if isinstance(posteriors, PdfPosteriors):
        posteriors = gaussian_posteriors(model, features, posteriors)
    posteriors.check(model, features)
    entries = posteriors.entries
    sums = np.zeros((len(features), 2 * model.dim), np.float32)
    _sum_parameters(
        model.coefficients,
        model.offsets[entries.pdfs],
        entries.frames,
        posteriors.starts,
        posteriors.values,
        sums,
    )
    count = float(posteriors.values.sum(dtype=np.float64))
    return FmllrStats.from_frames(count, features, sums[:, : model.dim], -2 * sums[:, model.dim :])


def estimate_fmllr(
    stats: FmllrStats, options: FmllrOptions | None = None, *, name: str = "fMLLR"
) -> FmllrEstimate:
    """Estimate the kind of transform asked for, or the identity below the minimum count.

    Singular statistics give the next simpler kind. A warning says so, under `name`.
    """
    options = options or FmllrOptions()
    enough = stats.count > options.fmllr_min_count
    estimate = _first_that_works(stats, _kinds(options) if enough else (), options)
    if estimate.kind != options.fmllr_update_type:
        _log.warning(
            "%s: the transform falls back from %s to %s: the statistics of %g frames are %s",
            name,
            options.fmllr_update_type,
            estimate.kind,
            stats.count,
            "singular" if enough else f"below --fmllr-min-count={options.fmllr_min_count:g}",
        )
    return estimate


def estimate_fmllr_with_backoff(
    stats: FmllrStats, options: FmllrOptions | None = None
) -> FmllrEstimate:
    """Estimate the richest transform that the amount of speech supports, up to the one asked for.

    A full transform needs the minimum count, a diagonal one a fifth of it, an offset a twentieth.
    """
    options = options or FmllrOptions()
    supported = tuple(
        kind
        for kind in _kinds(options)
        if stats.count > _SHARE_OF_MIN_COUNT[kind] * options.fmllr_min_count
    )
    return _first_that_works(stats, supported, options)


def _kinds(options: FmllrOptions) -> tuple[FmllrKind, ...]:
    if options.fmllr_update_type == "none":
        return ()
    return _RICHEST_FIRST[_RICHEST_FIRST.index(options.fmllr_update_type) :]


def _first_that_works(
    stats: FmllrStats, kinds: tuple[FmllrKind, ...], options: FmllrOptions
) -> FmllrEstimate:
    identity = np.eye(*stats.linear.shape, dtype=np.float32)
    for kind in kinds if stats.count > 0 else ():
        if kind == "full":
            transform = _full(stats, options.fmllr_num_iters)
        else:
            transform = _diagonal(stats, scaled=kind == "diag")
        if transform is not None and np.isfinite(transform).all():
            gain = stats.objective(transform) - stats.objective(identity)
            return FmllrEstimate(transform.astype(np.float32), kind, gain, stats.count)
    return FmllrEstimate(identity, "none", 0.0, stats.count)


def _full(stats: FmllrStats, num_iters: int) -> Doubles | None:
    if not _rows.well_conditioned(stats.quadratic):
        return None
    return _rows.maximise(stats.count, stats.linear, stats.quadratic, num_iters)


def _diagonal(stats: FmllrStats, *, scaled: bool) -> Doubles | None:
    """Each dimension's best offset and, if `scaled`, its best scale: both have closed forms."""
    each = np.arange(len(stats.linear))
    squares, sums = stats.quadratic[each, each, each], stats.quadratic[each, each, -1]
    weights, targets = stats.quadratic[:, -1, -1], stats.linear[:, -1]
    if not weights.min() > 0:
        return None
    scales = np.ones(len(each))
    if scaled:
        spread = squares - sums**2 / weights
        if not (spread > 1e-5 * squares).all():
            return None
        slope = stats.linear[each, each] - targets * sums / weights
        scales = (slope + np.sqrt(slope**2 + 4 * spread * stats.count)) / (2 * spread)
    return np.column_stack([np.diag(scales), (targets - scales * sums) / weights])


@kernel(fastmath=True)
def _sum_parameters(
    coefficients: Floats,
    first_gaussians: Ints,
    frames: Ints,
    starts: Longs,
    values: Floats,
    sums: Floats,
) -> None:
    for entry in range(len(frames)):
        total = sums[frames[entry]]
        for gaussian in range(starts[entry + 1] - starts[entry]):
            weight = values[starts[entry] + gaussian]
            if abs(weight) > 1e-7:  # most of a mixture is negligible on any one frame
                row = coefficients[first_gaussians[entry] + gaussian]
                for column in range(len(total)):
                    total[column] += weight * row[column]
