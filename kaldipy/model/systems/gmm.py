"""Diagonal GMM systems: as they are, or with an fMLLR transform for each speaker."""

from dataclasses import dataclass
from pathlib import Path

from kaldipy.errors import MismatchError
from kaldipy.feat.pipeline import FeaturePipeline
from kaldipy.gmm.files import read_model
from kaldipy.gmm.model import AmDiagGmm
from kaldipy.gmm.posteriors import GaussianPosteriors, gaussian_posteriors
from kaldipy.gmm.scoring import GmmScorer
from kaldipy.model.scoring import AdaptationData, LazyScoring, Scoring
from kaldipy.model.systems.base import AcousticSystem
from kaldipy.transform.fmllr import FmllrStats, accumulate_fmllr, estimate_fmllr_with_backoff


@dataclass(frozen=True, eq=False)
class GmmScoring(LazyScoring):
    """A `Scoring` by a GMM, which also gathers the statistics for the next transform."""

    scorer: GmmScorer

    def share(self, speech: AdaptationData) -> GaussianPosteriors:
        """Divide each pdf's posterior among its Gaussians."""
        features = self.adapted(speech.features)
        return gaussian_posteriors(self.scorer.model, features, speech.posteriors)

    def fmllr_stats(self, model: AmDiagGmm, speech: AdaptationData) -> FmllrStats:
        """Gather what fits the unadapted features to `model`, with frames shared as here."""
        parts = (accumulate_fmllr(model, one.features, self.share(one)) for one in speech.pieces())
        return sum(parts, FmllrStats.zeros(model.dim))


class DiagGmmSystem(AcousticSystem):
    """The system in a Kaldi experiment folder, with no adaptation.

    Attributes:
        scorer: By ``final.mdl``.
        first_scorer: By ``final.alimdl``, the model for unadapted features, if there is one.
    """

    def __init__(self, folder: Path, stem: str = "final") -> None:
        self.pipeline = FeaturePipeline.read(folder)
        self.transitions, model = read_model(folder / f"{stem}.mdl")
        self.dim = model.dim
        self.scorer = self.first_scorer = GmmScorer(model)
        if (path := folder / f"{stem}.alimdl").exists():
            first = read_model(path)[1]
            if first.dim != model.dim or first.offsets.tolist() != model.offsets.tolist():
                raise MismatchError(
                    f"{path} and {stem}.mdl have different Gaussians; take both from one run"
                )
            self.first_scorer = GmmScorer(first)

    def unadapted(self) -> GmmScoring:
        return GmmScoring(self.first_scorer)


class FmllrSystem(DiagGmmSystem):
    """fMLLR for each speaker, on a speaker-adaptively trained model or a plain one."""

    passes = ("search", "rescore")

    def adapt(self, speech: AdaptationData, previous: Scoring, step: int) -> GmmScoring:
        assert isinstance(previous, GmmScoring)
        estimate = estimate_fmllr_with_backoff(previous.fmllr_stats(self.scorer.model, speech))
        # On a few seconds, the model for unadapted speech fits better than a cut-down transform.
        if estimate.kind != "full" and self.first_scorer is not self.scorer:
            stats = self.unadapted().fmllr_stats(self.first_scorer.model, speech)
            return GmmScoring(self.first_scorer, estimate_fmllr_with_backoff(stats).transform)
        return GmmScoring(self.scorer, estimate.transform)
