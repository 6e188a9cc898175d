"""SGMM speaker adaptation: speaker vectors and fMLLR."""

from __future__ import annotations

import logging
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from kaldipy.arrays import Array, Doubles, Floats
from kaldipy.gmm.full import TINY
from kaldipy.gmm.pairs import Pairs
from kaldipy.options import option, require
from kaldipy.sgmm._newton import damped_step
from kaldipy.sgmm.frames import SgmmPosteriors
from kaldipy.sgmm.model import AmSgmm

_log = logging.getLogger(__name__)

_NEWTON_STEPS = 5
_WORST_CONDITION = 1e6  # the statistics were summed in single precision


@dataclass(frozen=True)
class SgmmFmllrOptions:
    """How long to search for a transform, and from how little speech."""

    fmllr_iters: int = option(30, "Steps of the quasi-Newton search.")
    fmllr_min_count: float = option(1000.0, "Frames needed before a transform is estimated.")

    def __post_init__(self) -> None:
        require(self.fmllr_iters > 0, "--fmllr-iters must be positive")


class Adapted(NamedTuple):
    """A vector or a transform, and its gain over none at all; 0 if the data would not do."""

    value: Floats
    gain: float


@dataclass(frozen=True, eq=False)
class SpeakerStats:
    """One speaker's statistics, for either kind of adaptation. They add with `+`.

    Attributes:
        moments: Each Gaussian's weighted sum of ``[x, 1]ᵀ [x, 1, v]``, over frames `x` and the
            vectors `v` of their sub-states.
        by_substate: The frames of each sub-state.
    """

    moments: Doubles
    by_substate: Doubles

    @classmethod
    def gather(cls, model: AmSgmm, features: Floats, posteriors: SgmmPosteriors) -> SpeakerStats:
        """Sum over features (frames, dim); `posteriors` may be those of their adapted form."""
        fits = features.shape[1] == model.dim and posteriors.frames.max(initial=-1) < len(features)
        require(fits, "the posteriors or the model do not belong to these features")
        substates = model.term_substates[posteriors.terms]
        origin = np.zeros((model.num_gaussians, model.dim))
        pairs = Pairs(features, origin, posteriors.frames, posteriors.gaussians)
        moments = pairs.moments(posteriors.weights, model.vectors, substates)
        by_substate = np.bincount(substates, posteriors.weights, model.num_substates)
        return cls(moments.astype(np.float64), by_substate.astype(np.float64))

    def __add__(self, other: SpeakerStats) -> SpeakerStats:
        return SpeakerStats(self.moments + other.moments, self.by_substate + other.by_substate)

    @property
    def count(self) -> float:
        """The total weight of the frames."""
        return float(self.by_substate.sum())


def estimate_speaker_vector(
    model: AmSgmm,
    stats: SpeakerStats,
    min_count: float = 100.0,
    transform: Array | None = None,
    *,
    name: str = "",
) -> Adapted:
    """Find the likeliest vector for the features after `transform` (dim, dim + 1), if any.

    Below `min_count` frames it is zero; given a `name`, a warning says so.
    """
    require(model.speaker_dim > 0, "the model has no speaker subspace; train one that has")
    if not stats.count > max(min_count, 0):
        _warn(name, f"the vector stays zero: {stats.count:g} frames are too few")
        return Adapted(np.zeros(model.speaker_dim, np.float32), 0.0)
    extended, vectors = np.hsplit(stats.moments[:, model.dim], [model.dim + 1])
    counts = extended[:, -1]
    sums = extended[:, :-1] if transform is None else extended @ transform.T
    errors = sums - np.einsum("ids,is->id", model.mean_projections, vectors)
    scaled = (model.precisions @ model.speaker_projections).astype(np.float64)
    linear = np.einsum("id,idt->t", errors, scaled)
    quadratic = np.tensordot(
        counts[:, None, None] * scaled, model.speaker_projections, ([0, 1], [0, 1])
    )

    def objective(vector: Doubles) -> tuple[float, Doubles, Doubles]:
        value, slope, curvature = _by_weights(model, counts, stats.by_substate, vector)
        value += vector @ (linear - quadratic @ vector / 2)
        return value, slope + linear - quadratic @ vector, curvature + quadratic

    vector = np.zeros(model.speaker_dim)
    gain, slope, curvature = objective(vector)
    scale = 1.0
    for _ in range(1 if model.speaker_weight_projections is None else _NEWTON_STEPS):
        trial = vector + scale * damped_step(curvature, slope, _WORST_CONDITION)
        if (found := objective(trial))[0] >= gain:
            vector, (gain, slope, curvature) = trial, found
        else:
            scale /= 2
    return Adapted(vector.astype(np.float32), float(gain))


def estimate_sgmm_fmllr(
    model: AmSgmm,
    stats: SpeakerStats,
    vector: Array | None = None,
    options: SgmmFmllrOptions | None = None,
    *,
    start: Array | None = None,
    name: str = "",
) -> Adapted:
    """Find the likeliest affine transform (dim, dim + 1), given the speaker's vector.

    The search begins at `start`, by default the identity. That is also the result if the frames
    are too few or singular; given a `name`, a warning says so.
    """
    from scipy.optimize import minimize

    options, dim = options or SgmmFmllrOptions(), model.dim
    first = np.eye(dim, dim + 1) if start is None else start.astype(np.float64)
    require(first.shape == (dim, dim + 1), f"a transform is {first.shape}, not {(dim, dim + 1)}")
    scatters, cross = np.split(stats.moments / (stats.count or 1), [dim + 1], axis=2)
    enough = stats.count > max(options.fmllr_min_count, 0)
    if not enough or (right := _whitener(scatters.sum(axis=0))) is None:
        reason = "singular" if enough else "too few"
        _warn(name, f"the transform stays as it was: {stats.count:g} frames are {reason}")
        return Adapted(first.astype(np.float32), 0.0)
    precisions, shifts = model.precisions.astype(np.float64), model.speaker(vector).shifts
    targets = model.mean_projections @ cross.mT + shifts[:, :, None] * scatters[:, -1:]
    linear = (precisions @ targets).sum(axis=0)
    left = np.linalg.inv(np.linalg.cholesky(np.tensordot(scatters[:, -1, -1], precisions, 1))).T
    side_by_side = precisions.reshape(-1, dim).T

    def loss(point: Doubles) -> tuple[float, Doubles]:
        """In coordinates where the average Gaussian and the frames are white."""
        transform = first + left @ point.reshape(first.shape) @ right
        pull = side_by_side @ (transform @ scatters).reshape(-1, dim + 1)
        value = np.linalg.slogdet(transform[:, :-1])[1] + np.vdot(transform, linear - pull / 2)
        slope = linear - pull
        slope[:, :-1] += np.linalg.pinv(transform[:, :-1]).T
        return -value, -(left.T @ slope @ right.T).ravel()

    origin = np.zeros(first.size)
    found = minimize(
        loss, origin, jac=True, method="L-BFGS-B", options={"maxiter": options.fmllr_iters}
    )
    transform = first + left @ found.x.reshape(first.shape) @ right
    return Adapted(transform.astype(np.float32), stats.count * float(loss(origin)[0] - found.fun))


def _by_weights(
    model: AmSgmm, counts: Doubles, by_substate: Doubles, vector: Doubles
) -> tuple[float, Doubles, Doubles]:
    """The value, slope and a safe curvature of what a speaker's vector gains through `u`."""
    if (projections := model.speaker_weight_projections) is None:
        return 0.0, np.zeros(len(vector)), np.zeros((len(vector), len(vector)))
    speaker = model.speaker(vector)
    scaled = (by_substate * np.exp(-speaker.log_totals)).astype(np.float32)
    expected = scaled @ model.weights * np.exp(speaker.boosts)
    value = counts @ speaker.boosts - by_substate @ speaker.log_totals
    return float(value), (counts - expected) @ projections, (projections.T * expected) @ projections


def _whitener(scatter: Doubles) -> Doubles | None:
    """The matrix that makes frames of this scatter white, unless they fill too few dimensions."""
    scales = np.sqrt(np.maximum(np.diag(scatter), TINY))
    if not np.linalg.eigvalsh(scatter / np.outer(scales, scales))[0] > 1 / _WORST_CONDITION:
        return None
    return np.linalg.inv(np.linalg.cholesky(scatter))


def _warn(name: str, message: str) -> None:
    if name:
        _log.warning("%s: %s", name, message)
