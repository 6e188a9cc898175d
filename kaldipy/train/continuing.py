"""Retraining of a diagonal GMM system on its own tree, so that its graphs still fit; HLDA."""

from __future__ import annotations

import logging
from dataclasses import dataclass, replace

import numpy as np

from kaldipy.arrays import Floats
from kaldipy.errors import UsageError
from kaldipy.gmm.estimation import EstimationOptions
from kaldipy.gmm.initial import flat_start
from kaldipy.gmm.model import AmDiagGmm
from kaldipy.gmm.update import GmmUpdateOptions
from kaldipy.options import option, require
from kaldipy.train.gathering import Weighting, global_moments
from kaldipy.train.gmm_stage import GmmStage, GmmSystem, reestimate
from kaldipy.train.options import Schedule, parse_iterations
from kaldipy.train.session import Session
from kaldipy.train.shard import Shard
from kaldipy.transform.hlda import HldaStats, accumulate_hlda, estimate_hlda

_log = logging.getLogger(__name__)
_SHORT = Schedule(25, 16, "10 20")
_FIRST_FLOORS = GmmUpdateOptions(min_gaussian_occupancy=3.0)


@dataclass(frozen=True, kw_only=True)
class ContinuingStage(GmmStage):
    """Grows new mixtures on the source's tree, from one Gaussian a pdf.

    The source's own would not do: they have learned the training speakers as they are, so the
    transform that fits them best is none.
    """

    num_gaussians: int = 10_000
    schedule: Schedule = _SHORT

    def start(self, session: Session) -> GmmSystem:
        source = session.start_from_source()
        if session.is_adapted():
            session.use_features(source.pipeline)
        flat = flat_start(session.total(global_moments), source.model.num_pdfs)
        system = replace(source, model=flat, alignment_model=None)
        return reestimate(session, system, EstimationOptions(gaussians=_FIRST_FLOORS))[0]


@dataclass(frozen=True, kw_only=True)
class HldaStage(ContinuingStage):
    """Replaces an LDA system's projection with HLDA's."""

    hlda_iters: str = option("2 4 6 12", "Iterations that estimate HLDA.")
    speedup: float = option(
        0.25, "Share of the frames to estimate from: less is faster, and noisier."
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        parse_iterations(self.hlda_iters, "--hlda-iters")
        require(0 < self.speedup <= 1, "--speedup must be above 0 and at most 1")

    def start(self, session: Session) -> GmmSystem:
        source = super().start(session)
        kept, full = source.pipeline.transform, source.full_lda
        if kept is None or full is None or full.shape != (kept.shape[1], kept.shape[1]):
            raise UsageError(
                f"{session.source} needs final.mat and a square full.mat; "
                "start from a system of train-lda-mllt, without --remove-offset"
            )
        # MLLT has mixed the rows that are kept, but they span the same space as before.
        return replace(source, full_lda=np.vstack([kept, full[len(kept) :]], dtype=np.float32))

    def iterate(
        self, session: Session, system: GmmSystem, iteration: int
    ) -> tuple[GmmSystem, float]:
        if iteration in parse_iterations(self.hlda_iters, "--hlda-iters"):
            system = self._project(session, system, iteration)
        return super().iterate(session, system, iteration)

    def _project(self, session: Session, system: GmmSystem, iteration: int) -> GmmSystem:
        gmm, speech = system.model, session.weighting(system.transitions, silence_weight=0.0)
        assert system.full_lda is not None
        projection = system.full_lda[: gmm.dim]
        stats = session.total(_hlda_stats, gmm, projection, speech, self.speedup, iteration)
        full, model, gain, count = estimate_hlda(stats, gmm, system.full_lda)
        _log.info("HLDA gains %.3f a frame", gain / (count or 1))
        pipeline = replace(system.pipeline, transform=full[: gmm.dim])
        session.use_features(pipeline)
        return replace(system, model=model, pipeline=pipeline, full_lda=full)


def _hlda_stats(
    shard: Shard,
    gmm: AmDiagGmm,
    projection: Floats,
    speech: Weighting,
    share: float,
    iteration: int,
) -> HldaStats:
    spliced = shard.compute(replace(shard.pipeline, transform=None))
    posteriors, seed = speech.posteriors(shard.alignment), (iteration << 20) + shard.plan.job
    return accumulate_hlda(gmm, projection, spliced, posteriors, share=share, seed=seed)
