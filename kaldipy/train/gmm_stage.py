"""Base classes of the diagonal GMM stages: the EM step and tree building."""

from __future__ import annotations

import logging
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from kaldipy.gmm.estimation import EstimationOptions, update_model
from kaldipy.gmm.initial import single_gaussians
from kaldipy.gmm.mixing import MixOptions
from kaldipy.gmm.model import AmDiagGmm
from kaldipy.gmm.update import GmmUpdateOptions
from kaldipy.hmm.convert import AlignmentConverter
from kaldipy.hmm.transitions import TransitionModel
from kaldipy.options import option, require
from kaldipy.train import aligning, gathering
from kaldipy.train.experiment import System, read_gmm_system, write_gmm_system
from kaldipy.train.loop import Stage
from kaldipy.train.options import AlignmentOptions, Schedule
from kaldipy.train.session import Session
from kaldipy.tree.build import TreeOptions, build_tree
from kaldipy.tree.clustering import cluster_phones
from kaldipy.tree.context import check_context
from kaldipy.tree.questions import Questions
from kaldipy.tree.stats import TreeStatsOptions

GmmSystem = System[AmDiagGmm]

_log = logging.getLogger(__name__)

# A Gaussian's few frames come from fewer speakers still, and understate its variance on new ones.
_FLOORS = GmmUpdateOptions(variance_smoothing=15.0)


@dataclass(frozen=True, kw_only=True)
class GmmStage(Stage[AmDiagGmm]):
    """Viterbi training of diagonal GMMs, growing to `num_gaussians`. Subclasses add `start`."""

    num_gaussians: int = 1000
    schedule: Schedule = Schedule()
    alignment: AlignmentOptions = AlignmentOptions()
    floors: GmmUpdateOptions = _FLOORS
    power: float = option(0.25, "A pdf's share of the Gaussians grows as its count to this power.")

    def __post_init__(self) -> None:
        require(self.num_gaussians > 0, "the number of Gaussians must be positive")
        require(0 <= self.power <= 1, "--power must lie between 0 and 1")

    def iterate(
        self, session: Session, system: GmmSystem, iteration: int
    ) -> tuple[GmmSystem, float]:
        size = self.schedule.size_at(iteration, self.first_size(system), self.num_gaussians)
        mixing = MixOptions(mix_up=size, power=self.power)
        options = EstimationOptions(gaussians=self.floors, mixing=mixing)
        return reestimate(session, system, options, seed=iteration)

    def _with_alignment_model(self, session: Session, system: GmmSystem) -> GmmSystem:
        options = EstimationOptions("mvw", replace(self.floors, remove_low_count_gaussians=False))
        unadapted, _ = reestimate(session, system, options, unadapted=True)
        return replace(system, alignment_model=unadapted.model)

    def first_size(self, system: GmmSystem) -> int:
        """The number of Gaussians that growth starts from."""
        return system.model.num_pdfs

    def scorer(self, session: Session, system: GmmSystem) -> aligning.AlignmentScorer:
        return session.gmm_scorer(system.transitions, system.model)

    def write(self, system: GmmSystem, folder: Path) -> None:
        write_gmm_system(system, folder)

    def read(self, folder: Path) -> GmmSystem:
        return read_gmm_system(folder)


@dataclass(frozen=True, kw_only=True)
class TreeStage(GmmStage):
    """A stage that begins by growing a tree of at most `num_leaves` from a source's alignments."""

    num_leaves: int = 2000
    num_gaussians: int = 10_000
    context_width: int = option(3, "Phones in a context window: 3 for triphones, 5 for quinphones.")
    central_position: int = option(1, "The modelled phone's place in the window, from 0.")
    cluster_thresh: float = option(
        -1.0, "Merge leaves that cost less likelihood than this (-1: the smallest split's gain)."
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        require(
            0 < self.num_leaves <= self.num_gaussians,
            f"{self.num_leaves} leaves cannot share {self.num_gaussians} Gaussians; "
            "give the number of leaves first, and at least as many Gaussians",
        )
        check_context(self.context_width, self.central_position)

    def first_size(self, system: GmmSystem) -> int:
        # The tree may have stopped far short of its limit, for want of data.
        return min(self.num_leaves, 2 * system.model.num_pdfs)

    def grow_tree(self, session: Session, old: System[Any]) -> GmmSystem:
        """Make a tree and a Gaussian per leaf from the shards' features and `old` alignments.

        The alignments are converted to the new system, which keeps the pipeline of `old`.
        """
        lang = session.lang
        width, centre = self.context_width, self.central_position
        stats = session.total(
            gathering.tree_stats,
            old.transitions,
            TreeStatsOptions(width, centre),
            lang.context_independent,
        )
        sets = [*cluster_phones(stats, lang.sets, centre), *lang.extra_questions]
        questions = Questions.from_phone_sets(sets, lang.topology, width)
        options = TreeOptions(
            max_leaves=self.num_leaves,
            cluster_thresh=self.cluster_thresh,
            context_width=width,
            central_position=centre,
        )
        tree = build_tree(stats, lang.roots, questions, lang.topology, options)
        transitions = TransitionModel.from_tree(tree, lang.topology)
        converter = AlignmentConverter(old.transitions, transitions, tree)
        session.shards.update(aligning.convert, transitions, converter)
        session.require_alignments()
        return System(
            tree=tree,
            transitions=transitions,
            model=single_gaussians(stats.by_pdf(tree)),
            pipeline=old.pipeline,
            full_lda=old.full_lda,
        )


def reestimate(
    session: Session,
    system: GmmSystem,
    options: EstimationOptions,
    *,
    seed: int = 0,
    unadapted: bool = False,
) -> tuple[GmmSystem, float]:
    """One EM step on the current alignments; also gives the old log-likelihood per frame."""
    transitions, gmm = system.transitions, system.model
    stats = session.total(gathering.model_stats, gmm, transitions.num_transition_ids, unadapted)
    update = update_model(transitions, gmm, stats, options, seed=seed)
    _log.debug("%d Gaussians, %d removed", update.gmm.num_gaussians, update.gaussians.num_removed)
    occupancy = stats.gmm.occupancy.astype(np.float32)
    system = replace(system, transitions=update.transitions, model=update.gmm, occupancy=occupancy)
    return system, stats.gmm.log_likelihood / stats.gmm.num_frames
