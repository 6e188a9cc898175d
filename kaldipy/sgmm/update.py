"""The M step of an SGMM: one update for each of Kaldi's update flags."""

from __future__ import annotations

import logging
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from kaldipy.arrays import Array, Doubles, Floats
from kaldipy.gmm.full import TINY, invert
from kaldipy.options import option, require
from kaldipy.sgmm._newton import cross_sums, damped_step, outer_sums, packed, unpacked
from kaldipy.sgmm.growth import discriminants
from kaldipy.sgmm.model import AmSgmm, blocks, log_softmax, safe_exp
from kaldipy.sgmm.stats import SgmmStats

_log = logging.getLogger(__name__)

_HALVINGS = 8
_NEEDS = {
    "v": ("gamma", "y"),
    "M": ("gamma", "Y"),
    "w": ("gamma",),
    "S": ("gamma", "Y", "S"),
    "c": (),
    "N": ("Z", "R"),
    "u": ("gamma", "t", "U"),
}


@dataclass(frozen=True)
class SgmmUpdateOptions:
    """Limits that keep the estimates sane where there is little data."""

    tau_c: float = option(2.0, "Frames added to every sub-state's count for its weight.")
    cov_floor: float = option(0.025, "Floor on the covariances, as a fraction of their average.")
    cov_diag_ratio: float = option(
        2.0, "A Gaussian with fewer frames than this times the dimension becomes diagonal."
    )
    max_cond: float = option(1e5, "Damp each step so that its condition number is about this.")
    weight_projections_iters: int = option(3, "Newton steps for the weight projections.")
    max_impr_u: float = option(0.25, "Largest gain per frame of a step of the speaker weights.")
    renormalize_v: bool = option(True, "Whiten the vectors afterwards; no likelihood changes.")

    def __post_init__(self) -> None:
        require(self.tau_c >= 0, "--tau-c must not be negative")
        require(0 < self.cov_floor <= 1, "--cov-floor must lie above 0 and be at most 1")
        require(1 <= self.max_cond <= 1e6, "--max-cond must lie between 1 and 1e6")
        require(self.max_impr_u > 0, "--max-impr-u must be positive")


class SgmmUpdate(NamedTuple):
    """A re-estimated model, and the auxiliary function's gain for each update flag."""

    model: AmSgmm
    gains: Mapping[str, float]


def check_sgmm_flags(flags: str) -> str:
    """Spell out `a` as all the update flags, or raise if one is unknown."""
    flags = flags.replace("a", "vMwScNut")
    require(set(flags) <= {*_NEEDS, "t"}, f"--update-flags is {flags!r}; use letters of vMwScNut")
    return flags


def update_sgmm(
    model: AmSgmm, stats: SgmmStats, flags: str = "vMwSc", options: SgmmUpdateOptions | None = None
) -> SgmmUpdate:
    """Re-estimate the parameters that `flags` name, where the model has them.

    The letters are those of `AmSgmm`, with `S` for the covariances. `M` and `N` would correct
    the same errors, so they belong in different iterations.
    """
    options, flags = options or SgmmUpdateOptions(), check_sgmm_flags(flags)
    stats.check(model)
    present = {"N": model.speaker_dim > 0, "u": model.speaker_weight_projections is not None}
    chosen = [letter for letter in _NEEDS if letter in flags and present.get(letter, True)]
    for letter in chosen:
        gathered = set(_NEEDS[letter]) <= set(stats.sums)
        require(gathered, f"the statistics cannot update {letter}; gather them with that flag")
    if not stats.occupancy.sum() > 0:
        _log.warning("the statistics are empty, so the model stays as it was")
        return SgmmUpdate(model, dict.fromkeys(chosen, 0.0))
    updater = _Updater(model, stats.sums, options)
    steps: dict[str, Callable[[], float]] = {
        "v": updater.vectors,
        "M": updater.mean_projections,
        "w": updater.weight_projections,
        "S": updater.covariances,
        "c": updater.substate_weights,
        "N": updater.speaker_projections,
        "u": updater.speaker_weight_projections,
    }
    gains = {letter: steps[letter]() for letter in chosen}
    updated = replace(model, **updater.changes)
    return SgmmUpdate(_whitened(updated) if options.renormalize_v else updated, gains)


class _Updater:
    """Each method puts new parameters into `changes` and returns its gain."""

    def __init__(
        self, model: AmSgmm, sums: Mapping[str, Array], options: SgmmUpdateOptions
    ) -> None:
        self.model, self.sums, self.options = model, sums, options
        self.changes: dict[str, Any] = {}
        self._vector_scatters: Doubles | None = None

    def vectors(self) -> float:
        model, gain = self.model, 0.0
        metrics = packed(model.metrics).astype(np.float32)
        vectors = self.changes["vectors"] = model.vectors.copy()
        for rows in blocks(model.num_substates):
            vectors[rows], gains = self._some_vectors(rows, metrics)
            gain += gains.sum()
        if unseen := np.count_nonzero(~self.sums["gamma"].any(axis=1)):
            _log.warning("%d sub-states have no frames, and stay as they were", unseen)
        return float(gain)

    def mean_projections(self) -> float:
        model, linear = self.model, self.sums["Y"]
        if "vectors" in self.changes:  # what they have corrected must not be corrected twice
            moves = self.changes["vectors"] - model.vectors
            linear = linear - model.mean_projections @ cross_sums(
                self.sums["gamma"], moves, model.vectors
            )
        return self._projections("mean_projections", linear, self._scatters())

    def speaker_projections(self) -> float:
        return self._projections("speaker_projections", self.sums["Z"], self.sums["R"])

    def weight_projections(self) -> float:
        vectors, everything = self.changes.get("vectors", self.model.vectors), slice(None)
        projections = self.model.weight_projections
        now = start = self._weigh(vectors, projections, everything)
        for _ in range(self.options.weight_projections_iters):
            slopes, curvatures = now.derivatives()
            step = self._step(outer_sums(curvatures, vectors), slopes.T @ vectors)
            for halving in range(_HALVINGS):
                trial = (projections + step / 2**halving).astype(np.float32)
                if (then := self._weigh(vectors, trial, everything)).total >= now.total:
                    projections, now = trial, then
                    break
        self.changes["weight_projections"] = projections
        return now.total - start.total

    def covariances(self) -> float:
        model, counts = self.model, self.sums["gamma"].sum(axis=0, dtype=np.float64)
        means = model.mean_projections.astype(np.float64)
        cross = (self.sums["Y"] - means @ self._scatters() / 2) @ means.mT
        scatters = self.sums["S"] - cross - cross.mT
        old = invert(model.precisions)
        new = _limited(scatters, counts, old, self.options)
        self.changes["precisions"] = precisions = invert(new)
        logs = np.linalg.slogdet(old)[1] - np.linalg.slogdet(new)[1]
        return float(counts @ logs - np.vdot(precisions - model.precisions, scatters)) / 2

    def substate_weights(self) -> float:
        counts, offsets = self.sums["gamma_c"].astype(np.float64), self.model.term_offsets
        smoothed = counts + self.options.tau_c + TINY
        weights = smoothed / np.repeat(np.add.reduceat(smoothed, offsets[:-1]), np.diff(offsets))
        self.changes["substate_weights"] = weights
        return float(counts @ np.log(weights / np.maximum(self.model.substate_weights, TINY)))

    def speaker_weight_projections(self) -> float:
        step = self._step(self.sums["U"], self.sums["t"])
        gains = np.vecdot(step, self.sums["t"]) / 2
        # The curvature holds only nearby.
        limits = self.options.max_impr_u * self.sums["gamma"].sum(axis=0)
        scales = np.sqrt(np.minimum(limits / np.maximum(gains, TINY), 1))
        old = self.model.speaker_weight_projections
        self.changes["speaker_weight_projections"] = old + scales[:, None] * step
        return float(gains @ (scales * (2 - scales)))

    def _some_vectors(self, rows: slice, metrics: Floats) -> tuple[Floats, Doubles]:
        """A Newton step for each vector, halved until it gains."""
        old, projections = self.model.vectors[rows], self.model.weight_projections
        before = self._weigh(old, projections, rows)
        slopes, curvatures = before.derivatives()
        quadratic = unpacked(before.counts @ metrics).astype(np.float64)
        linear = self.sums["y"][rows] - np.einsum("mij,mj->mi", quadratic, old)
        curvature = quadratic + outer_sums(curvatures.T, projections)
        step = self._step(curvature, linear + slopes @ projections)
        rise, fall = (
            np.vecdot(step, linear),
            np.vecdot(step, np.einsum("mij,mj->mi", quadratic, step)),
        )
        scales = np.ones(len(old))
        for _ in range(_HALVINGS):
            new = (old + scales[:, None] * step).astype(np.float32)
            by_weights = self._weigh(new, projections, rows).objectives - before.objectives
            gains = scales * rise - scales**2 * fall / 2 + by_weights
            if not (worse := gains < -1e-4 * before.counts.sum(axis=1)).any():
                break
            scales[worse] /= 2
        return np.where(worse[:, None], old, new), np.where(worse, 0, gains)

    def _projections(self, name: str, linear: Array, quadratic: Array) -> float:
        """Regress each Gaussian's frames on the vectors."""
        old, quadratic = getattr(self.model, name), quadratic.astype(np.float64)
        slope = linear - old @ quadratic
        step = damped_step(quadratic, slope.mT, self.options.max_cond).mT
        self.changes[name] = old + step
        return float(np.vdot(self.model.precisions @ step, slope - step @ quadratic / 2))

    def _scatters(self) -> Doubles:
        """Each Gaussian's weighted sum of the old vectors' outer products."""
        if self._vector_scatters is None:
            vectors = self.model.vectors.astype(np.float64)
            self._vector_scatters = outer_sums(self.sums["gamma"], vectors)
        return self._vector_scatters

    def _step(self, curvature: Array, slope: Array) -> Doubles:
        return damped_step(curvature, slope[:, :, None], self.options.max_cond)[:, :, 0]

    def _weigh(self, vectors: Floats, projections: Floats, rows: slice) -> _Weights:
        logits = vectors @ projections.T
        if "a" in self.sums:  # the speakers' effect on the weights, averaged
            logits += np.log(self.sums["a"][rows] + TINY)
        counts, log_weights = self.sums["gamma"][rows], log_softmax(logits)
        return _Weights(counts, log_weights, np.vecdot(counts, log_weights).astype(np.float64))


class _Weights(NamedTuple):
    """The part of the auxiliary function that the Gaussians' weights make, by sub-state."""

    counts: Floats
    log_weights: Floats
    objectives: Doubles

    @property
    def total(self) -> float:
        return float(self.objectives.sum())

    def derivatives(self) -> tuple[Floats, Floats]:
        """The slope in each logit, and a curvature that is safely too large."""
        expected = safe_exp(self.log_weights) * self.counts.sum(axis=1, keepdims=True)
        return self.counts - expected, np.maximum(self.counts, expected)


def _limited(
    scatters: Doubles, counts: Doubles, old: Doubles, options: SgmmUpdateOptions
) -> Doubles:
    """Covariances: diagonal on few frames, the `old` ones on none, and floored."""
    dim, seen = scatters.shape[1], counts > 1
    covariances = old.copy()
    covariances[seen] = scatters[seen] / counts[seen, None, None]
    rare = seen & (counts < options.cov_diag_ratio * dim)
    covariances[rare] *= np.eye(dim)
    # The old average is positive definite whatever the statistics are.
    root = np.linalg.cholesky(options.cov_floor * np.average(old, axis=0, weights=counts + TINY))
    whitener = np.linalg.inv(root)
    whitened = whitener @ covariances @ whitener.T
    low = seen & (np.linalg.eigvalsh(whitened)[:, 0] < 1)
    values, vectors = np.linalg.eigh(whitened[low])
    covariances[low] = root @ (vectors * np.maximum(values, 1)[:, None]) @ vectors.mT @ root.T
    if low.any() or rare.any() or not seen.all():
        _log.warning(
            "for want of data, %d covariances are floored, %d diagonal and %d unchanged",
            *map(np.count_nonzero, (low, rare, ~seen)),
        )
    return covariances


def _whitened(model: AmSgmm) -> AmSgmm:
    """Change the basis so that the vectors are white, which keeps single precision enough."""
    vectors = model.vectors.astype(np.float64)
    scatter = vectors.T @ vectors / len(vectors)
    if not np.linalg.cond(scatter) < 1e8:  # they do not fill the subspace
        return model
    basis, _ = discriminants(scatter, scatter @ model.metrics.mean(axis=0) @ scatter)
    return replace(
        model,
        vectors=vectors @ np.linalg.inv(basis).T,
        mean_projections=(model.mean_projections @ basis).astype(np.float32),
        weight_projections=(model.weight_projections @ basis).astype(np.float32),
    )
