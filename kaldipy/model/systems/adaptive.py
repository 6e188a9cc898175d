"""Diagonal GMM systems that adapt by a warp, or by the classes of a regression tree."""

from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from kaldipy.arrays import Floats
from kaldipy.decodable import Decodable
from kaldipy.errors import UsageError
from kaldipy.gmm.scoring import GmmScorer
from kaldipy.gmm.stats import accumulate
from kaldipy.io.serial import Reader, read_object
from kaldipy.model.scoring import AdaptationData, Scoring
from kaldipy.model.systems.base import AcousticSystem
from kaldipy.model.systems.gmm import DiagGmmSystem, FmllrSystem, GmmScoring
from kaldipy.transform.class_scoring import ClassFmllrScorer
from kaldipy.transform.exponential import ExponentialTransform
from kaldipy.transform.fmllr import FmllrStats
from kaldipy.transform.lvtln import LinearVtln, LvtlnOptions
from kaldipy.transform.regression import (
    ClassFmllrOptions,
    MllrOptions,
    estimate_class_fmllr,
    estimate_mllr,
)
from kaldipy.transform.regtree import RegressionTree, build_regression_tree

_NUM_CLASSES = 16
_MLLR = MllrOptions()
_FMLLR = ClassFmllrOptions(fmllr_min_count=3000.0)
_LVTLN = LvtlnOptions(norm_type="diag", logdet_scale=0.0)


class LvtlnSystem(DiagGmmSystem):
    """A linear warp from ``final.lvtln`` for each speaker, then a diagonal transform."""

    passes = ("search",)

    def __init__(self, folder: Path) -> None:
        super().__init__(folder)
        self.warps = read_object(_trained(folder / "final.lvtln", "train-lvtln"), LinearVtln.read)

    def adapt(self, speech: AdaptationData, previous: Scoring, step: int) -> GmmScoring:
        estimate = self.warps.estimate(_stats(self, speech, previous), _LVTLN)
        return GmmScoring(self.scorer, estimate.transform)


class EtSystem(DiagGmmSystem):
    """The exponential transform in ``final.et`` for each speaker, then a diagonal transform."""

    passes = ("search",)

    def __init__(self, folder: Path) -> None:
        super().__init__(folder)
        shared = read_object(_trained(folder / "final.et", "train-et"), ExponentialTransform.read)
        self.warps = replace(shared, norm_type="diag")

    def adapt(self, speech: AdaptationData, previous: Scoring, step: int) -> GmmScoring:
        estimate = self.warps.estimate(_stats(self, speech, previous))
        return GmmScoring(self.scorer, estimate.transform)


class _RegtreeSystem(AcousticSystem):
    """A GMM system with the tree in ``final.regtree``, or else with one made here."""

    passes = ("search", "rescore")

    def __init__(self, folder: Path) -> None:
        self.fmllr = plain = FmllrSystem(folder)
        self.transitions, self.pipeline, self.dim = plain.transitions, plain.pipeline, plain.dim
        model, path, occs = plain.scorer.model, folder / "final.regtree", folder / "final.occs"
        if path.exists():
            self.tree = read_object(path, partial(RegressionTree.read, model=model))
        else:
            occupancy = read_object(occs, Reader.vector) if occs.exists() else None
            self.tree = build_regression_tree(model, _NUM_CLASSES, occupancy=occupancy)

    def unadapted(self) -> GmmScoring:
        return self.fmllr.unadapted()


class RegtreeMllrSystem(_RegtreeSystem):
    """MLLR of the means by class. A speaker-adaptively trained model gets its fMLLR first."""

    def adapt(self, speech: AdaptationData, previous: Scoring, step: int) -> GmmScoring:
        assert isinstance(previous, GmmScoring)
        final = self.fmllr.scorer
        if self.fmllr.first_scorer is not final:
            previous = self.fmllr.adapt(speech, previous, step)
            if step == 0 or previous.scorer is not final:
                return previous
        if speech.posteriors.count < _MLLR.mllr_min_count:
            return previous
        features = previous.adapted(speech.features)
        stats = accumulate(previous.scorer.model, features, speech.posteriors)
        transforms = estimate_mllr(final.model, self.tree, stats, _MLLR).transforms
        adapted = transforms.move_means(final.model, self.tree)
        return GmmScoring(GmmScorer(adapted), previous.transform)


@dataclass(frozen=True, eq=False)
class _ClassScoring:
    """A `Scoring` with a transform for each class, after the speaker's `overall` one."""

    overall: GmmScoring
    by_class: ClassFmllrScorer

    def __call__(self, features: Floats) -> Decodable:
        return self.by_class.decodable(self.overall.adapted(features))


class RegtreeFmllrSystem(_RegtreeSystem):
    """Global fMLLR for the second search, and a transform for each class to rescore with."""

    def adapt(self, speech: AdaptationData, previous: Scoring, step: int) -> Scoring:
        if isinstance(previous, _ClassScoring):
            previous = previous.overall
        overall = self.fmllr.adapt(speech, previous, step)
        if step == 0 or speech.posteriors.count < 2 * _FMLLR.fmllr_min_count:
            return overall
        model, features = self.fmllr.scorer.model, overall.adapted(speech.features)
        found = estimate_class_fmllr(model, self.tree, features, overall.share(speech), _FMLLR)
        return _ClassScoring(overall, ClassFmllrScorer(model, self.tree, found.transforms))


def _stats(system: DiagGmmSystem, speech: AdaptationData, previous: Scoring) -> FmllrStats:
    assert isinstance(previous, GmmScoring)
    return previous.fmllr_stats(system.scorer.model, speech)


def _trained(path: Path, command: str) -> Path:
    if not path.exists():
        raise UsageError(f"{path.parent} has no {path.name}; train such a system with {command}")
    return path
