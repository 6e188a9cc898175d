"""Stages with full covariances: a universal background model, and an acoustic model."""

from __future__ import annotations

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from kaldipy.gmm.full import AmFullGmm, FullGmm, read_full_model, write_full_model
from kaldipy.gmm.full_estimation import (
    FullStats,
    FullUpdateOptions,
    accumulate_full,
    accumulate_ubm,
    update_full,
)
from kaldipy.gmm.full_scoring import FullGmmScorer
from kaldipy.gmm.mixing import MixOptions, mix
from kaldipy.gmm.selection import SelectionOptions, select_in_two_steps
from kaldipy.gmm.ubm import cluster_to_ubm
from kaldipy.io.serial import read_object, write_object
from kaldipy.options import option, require
from kaldipy.train.aligning import AlignmentScorer
from kaldipy.train.experiment import System
from kaldipy.train.gathering import Weighting
from kaldipy.train.loop import Stage
from kaldipy.train.options import AlignmentOptions, Schedule
from kaldipy.train.refining import RefinedSystem, read_refined, silence_factors, start_refining
from kaldipy.train.session import Session
from kaldipy.train.shard import Shard

_UBM_SELECTION = SelectionOptions(diag_gmm_nbest=25, full_gmm_nbest=10)
_MIXTURE_FLOORS = FullUpdateOptions(min_gaussian_occupancy=10.0, diagonal_smoothing=200.0)


@dataclass(frozen=True, kw_only=True)
class UbmStage(Stage[FullGmm]):
    """One full-covariance mixture for all speech, clustered from the source's Gaussians."""

    num_gaussians: int = 400
    num_iters: int = option(3, "Passes of EM.")
    silence_weight: float = option(
        1.0, "Weight of silent frames; less gives speech more Gaussians."
    )
    frames_per_gaussian: int = option(
        1500, "Skip frames evenly so that each pass has about this many for each Gaussian."
    )
    selection: SelectionOptions = _UBM_SELECTION
    floors: FullUpdateOptions = FullUpdateOptions()
    alignment: AlignmentOptions = AlignmentOptions()

    def __post_init__(self) -> None:
        require(self.num_iters > 0, "--num-iters must be positive")
        require(self.frames_per_gaussian > 0, "--frames-per-gaussian must be positive")
        require(self.silence_weight >= 0, "--silence-weight must not be negative")

    @property
    def schedule(self) -> Schedule:  # type: ignore[override]
        return Schedule(num_iters=self.num_iters + 1, realign_iters="")

    def start(self, session: Session) -> System[FullGmm]:
        source = start_refining(session)
        assert source.occupancy is not None
        counts = source.occupancy.copy()
        counts[source.transitions.pdfs_of_phones(session.lang.silence)] *= self.silence_weight
        return source.with_model(cluster_to_ubm(source.model, counts, self.num_gaussians))

    def iterate(
        self, session: Session, system: System[FullGmm], iteration: int
    ) -> tuple[System[FullGmm], float]:
        assert system.occupancy is not None
        ubm, weighting = system.model, session.weighting(system.transitions, self.silence_weight)
        step = max(int(system.occupancy.sum()) // (self.frames_per_gaussian * ubm.num_gaussians), 1)
        rows = slice(iteration % step, None, step)
        stats = session.total(_ubm_stats, ubm, rows, weighting, self.selection)
        # A Gaussian may yet win frames back, so none goes before the end.
        last = iteration == self.num_iters
        floors = self.floors if last else replace(self.floors, remove_low_count_gaussians=False)
        updated = update_full(AmFullGmm.of_one(ubm), stats, floors).gaussians
        return replace(system, model=updated), stats.log_likelihood / (stats.counts.sum() or 1)

    def scorer(self, session: Session, system: System[FullGmm]) -> AlignmentScorer:
        """A UBM tells no pdf from another, so the source's model stands in."""
        return session.gmm_scorer(system.transitions, _refined(system).gmm)

    def write(self, system: System[FullGmm], folder: Path) -> None:
        write_object(folder / "final.ubm", system.model.write)
        _refined(system).write_support(folder)

    def read(self, folder: Path) -> System[FullGmm]:
        return read_refined(folder, read_object(folder / "final.ubm", FullGmm.read))


@dataclass(frozen=True, kw_only=True)
class FullStage(Stage[AmFullGmm]):
    """The source's mixtures, merged down to `num_gaussians` and given full covariances."""

    num_gaussians: int = 5000
    num_iters: int = option(4, "Passes of EM.")
    realign_iters: str = option("3", "Iterations that align again first.")
    power: float = option(0.5, "A pdf's share of the Gaussians grows as its count to this power.")
    floors: FullUpdateOptions = _MIXTURE_FLOORS
    alignment: AlignmentOptions = AlignmentOptions()

    def __post_init__(self) -> None:
        require(self.num_gaussians > 0, "the number of Gaussians must be positive")
        require(self.num_iters > 0, "--num-iters must be positive")
        require(0 <= self.power <= 1, "--power must lie between 0 and 1")
        _ = self.schedule

    @property
    def schedule(self) -> Schedule:  # type: ignore[override]
        return Schedule(num_iters=self.num_iters + 1, realign_iters=self.realign_iters)

    def start(self, session: Session) -> System[AmFullGmm]:
        source = start_refining(session)
        assert source.occupancy is not None
        mixing = MixOptions(mix_down=self.num_gaussians, power=self.power)
        merged = mix(source.model, source.occupancy, mixing)
        return source.with_model(AmFullGmm.from_diagonal(merged))

    def iterate(
        self, session: Session, system: System[AmFullGmm], iteration: int
    ) -> tuple[System[AmFullGmm], float]:
        stats = session.total(_model_stats, system.model)
        updated = update_full(system.model, stats, self.floors)
        return replace(system, model=updated), stats.log_likelihood / stats.counts.sum()

    def scorer(self, session: Session, system: System[AmFullGmm]) -> AlignmentScorer:
        model = system.model
        factors = silence_factors(session, system, model.offsets, self.alignment.boost_silence)
        boosted = replace(model.gaussians, weights=model.gaussians.weights * factors)
        return FullGmmScorer(replace(model, gaussians=boosted))

    def write(self, system: System[AmFullGmm], folder: Path) -> None:
        write_full_model(folder / "final.mdl", system.transitions, system.model)
        _refined(system).write_support(folder)

    def read(self, folder: Path) -> System[AmFullGmm]:
        return read_refined(folder, read_full_model(folder / "final.mdl")[1])


def _refined(system: System[Any]) -> RefinedSystem[Any]:
    assert isinstance(system, RefinedSystem)
    return system


def _ubm_stats(
    shard: Shard, ubm: FullGmm, rows: slice, weighting: Weighting, options: SelectionOptions
) -> FullStats:
    weights = weighting.weights[shard.alignment[rows]]
    used = np.flatnonzero(weights)
    features = shard.features[rows][used]
    return accumulate_ubm(ubm, features, select_in_two_steps(ubm, features, options), weights[used])


def _model_stats(shard: Shard, model: AmFullGmm) -> FullStats:
    return accumulate_full(model, shard.features, shard.posteriors)
