"""The GMM stages: monophones, triphones on deltas, LDA+MLLT and speaker-adaptive training (SAT).

Each stage is its own options; `kaldipy.train.loop.train` runs it::

    train(MonoStage(), "data/train", "data/lang", "exp/mono")
    train(DeltaStage(num_leaves=2000), "data/train", "data/lang", "exp/tri1", source="exp/mono")
"""

from __future__ import annotations

import logging
from dataclasses import dataclass, replace

from kaldipy.feat.cmvn import CmvnOptions
from kaldipy.feat.context import DeltaOptions, SpliceOptions
from kaldipy.feat.pipeline import FeaturePipeline
from kaldipy.gmm.estimation import EstimationOptions
from kaldipy.gmm.initial import flat_start
from kaldipy.hmm.transitions import TransitionModel
from kaldipy.io.streams import Name
from kaldipy.options import option, require
from kaldipy.parallel.executor import Executor
from kaldipy.train import aligning, gathering
from kaldipy.train.experiment import System, write_gmm_system
from kaldipy.train.gmm_stage import GmmStage, GmmSystem, TreeStage, reestimate
from kaldipy.train.options import AlignmentOptions, Resources, Schedule, parse_iterations
from kaldipy.train.session import Session
from kaldipy.transform.affine import compose_transforms
from kaldipy.transform.fmllr import FmllrOptions
from kaldipy.transform.lda import LdaOptions, estimate_lda
from kaldipy.transform.mllt import estimate_mllt
from kaldipy.tree.roots import monophone_tree

_log = logging.getLogger(__name__)

_MONO_SCHEDULE = Schedule(40, 30, "1 2 3 4 5 6 7 8 9 10 12 14 16 18 20 23 26 29 32 35 38")
_FLAT_START_OCCUPANCY = 3.0  # even a rare phone has to move away from the global Gaussian
_SPLICE = SpliceOptions(left_context=3, right_context=3)
_WINDOW_HELP = "Normalise by a centred window of this many frames; 0 normalises by speaker."


@dataclass(frozen=True, kw_only=True)
class MonoStage(GmmStage):
    """Monophones on delta features, from a flat start."""

    schedule: Schedule = _MONO_SCHEDULE
    initial_beam: float = option(
        6.0, "Beam of the first alignment, where a wide one is slow and gains nothing."
    )
    cmvn: CmvnOptions = CmvnOptions()
    deltas: DeltaOptions = DeltaOptions()

    def start(self, session: Session) -> GmmSystem:
        tree = monophone_tree(session.lang.topology, session.lang.sets)
        pipeline = FeaturePipeline(cmvn=self.cmvn, deltas=self.deltas)
        session.use_features(pipeline)
        system = System(
            tree=tree,
            transitions=TransitionModel.from_tree(tree, session.lang.topology),
            model=flat_start(session.total(gathering.global_moments), tree.num_pdfs),
            pipeline=pipeline,
        )
        session.shards.update(aligning.align_evenly, system.transitions, session.compiler(system))
        session.require_alignments()
        floors = replace(self.floors, min_gaussian_occupancy=_FLAT_START_OCCUPANCY)
        return reestimate(session, system, EstimationOptions(gaussians=floors))[0]

    def realign(self, session: Session, system: GmmSystem, iteration: int) -> None:
        search = self.alignment.search
        if iteration == 1:
            search = replace(search, beam=min(self.initial_beam, search.beam))
        session.align(system, self.scorer(session, system), search=search)


@dataclass(frozen=True, kw_only=True)
class DeltaStage(TreeStage):
    """Context-dependent phones on delta features."""

    cmvn: CmvnOptions = CmvnOptions()
    cmn_window: int = option(0, _WINDOW_HELP)
    deltas: DeltaOptions = DeltaOptions()

    def start(self, session: Session) -> GmmSystem:
        pipeline = FeaturePipeline(cmvn=self.cmvn, deltas=self.deltas)
        pipeline = pipeline.with_sliding_window(self.cmn_window)
        source = session.start_from_source()
        session.use_features(pipeline)
        return self.grow_tree(session, replace(source, pipeline=pipeline, full_lda=None))


@dataclass(frozen=True, kw_only=True)
class LdaMlltStage(TreeStage):
    """Context-dependent phones on spliced frames, projected by LDA and rotated by MLLT."""

    cmvn: CmvnOptions = CmvnOptions()
    cmn_window: int = option(0, _WINDOW_HELP)
    splice: SpliceOptions = _SPLICE
    lda: LdaOptions = LdaOptions()
    mllt_iters: str = option("2 4 6 12", "Iterations that estimate MLLT.")
    randprune: float = option(
        4.0, "Estimate LDA and MLLT from about one frame in this many: faster, and noisier."
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        parse_iterations(self.mllt_iters, "--mllt-iters")

    def start(self, session: Session) -> GmmSystem:
        splicing = FeaturePipeline(cmvn=self.cmvn, splice=self.splice)
        splicing = splicing.with_sliding_window(self.cmn_window)
        source = session.start_from_source()
        speech = session.weighting(source.transitions, silence_weight=0.0)
        stats = session.total(gathering.lda_stats, splicing, speech, self.randprune)
        lda = estimate_lda(stats, self.lda)
        pipeline = replace(splicing, transform=lda.projection)
        session.use_features(pipeline)
        return self.grow_tree(session, replace(source, pipeline=pipeline, full_lda=lda.full))

    def iterate(
        self, session: Session, system: GmmSystem, iteration: int
    ) -> tuple[GmmSystem, float]:
        if iteration in parse_iterations(self.mllt_iters, "--mllt-iters"):
            system = self._rotate(session, system, iteration)
        return super().iterate(session, system, iteration)

    def _rotate(self, session: Session, system: GmmSystem, iteration: int) -> GmmSystem:
        gmm, speech = system.model, session.weighting(system.transitions, silence_weight=0.0)
        stats = session.total(gathering.mllt_stats, gmm, speech, self.randprune, iteration)
        rotation, gain = estimate_mllt(stats)
        _log.info("MLLT gains %.3f a frame", gain / (stats.count or 1))
        assert system.pipeline.transform is not None
        transform = compose_transforms(rotation, system.pipeline.transform)
        pipeline = replace(system.pipeline, transform=transform)
        session.use_features(pipeline)
        return replace(system, model=gmm.with_means(gmm.means @ rotation.T), pipeline=pipeline)


@dataclass(frozen=True, kw_only=True)
class SatStage(TreeStage):
    """Speaker-adaptive training: the source's features, with an fMLLR transform per speaker."""

    power: float = option(0.2, "A pdf's share of the Gaussians grows as its count to this power.")
    fmllr: FmllrOptions = FmllrOptions()
    fmllr_iters: str = option("2 4 6 12", "Iterations that estimate the speakers' transforms.")
    silence_weight: float = option(0.0, "Weight of silent frames in those estimates.")

    def __post_init__(self) -> None:
        super().__post_init__()
        parse_iterations(self.fmllr_iters, "--fmllr-iters")
        require(self.silence_weight >= 0, "--silence-weight must not be negative")

    def start(self, session: Session) -> GmmSystem:
        source = session.start_from_source(self.fmllr)
        if not session.is_adapted():
            session.adapt(source, self.fmllr, self.silence_weight)
        return self.grow_tree(session, source)

    def iterate(
        self, session: Session, system: GmmSystem, iteration: int
    ) -> tuple[GmmSystem, float]:
        if iteration in parse_iterations(self.fmllr_iters, "--fmllr-iters"):
            session.adapt(system, self.fmllr, self.silence_weight)
        return super().iterate(session, system, iteration)

    def finish(self, session: Session, system: GmmSystem) -> GmmSystem:
        """Add the alignment model (``final.alimdl``), estimated on unadapted features."""
        return self._with_alignment_model(session, system)


def align_data(
    data: Name,
    lang: Name,
    source: Name,
    output: Name,
    options: AlignmentOptions | None = None,
    *,
    fmllr: FmllrOptions | None = None,
    executor: Executor | None = None,
    resources: Resources | None = None,
) -> None:
    """Align a data folder with the system in `source`, and write both to the folder `output`.

    A speaker-adapted system aligns, estimates fMLLR transforms and aligns again. Any other does
    so too if `fmllr` is given.
    """
    options, resources = options or AlignmentOptions(), resources or Resources()
    session = Session(data, lang, output, source, (options, fmllr), options, executor, resources)
    if session.is_finished():
        return
    system = session.start_from_source(fmllr, reuse=False)
    if fmllr and not session.is_adapted():
        session.adapt(system, fmllr)
        session.align(system, session.gmm_scorer(system.transitions, system.model))
    with session.saving(session.output, 0) as folder:
        write_gmm_system(system, folder)
    session.report_failures()
