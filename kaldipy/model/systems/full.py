"""Systems that were trained on a diagonal one's tree and features, such as full covariances."""

from abc import abstractmethod
from pathlib import Path

from kaldipy.arrays import Floats
from kaldipy.errors import MismatchError
from kaldipy.feat.pipeline import FeaturePipeline
from kaldipy.gmm.full import read_full_model
from kaldipy.gmm.full_scoring import FullGmmScorer
from kaldipy.hmm.transitions import TransitionModel
from kaldipy.model.scoring import AdaptationData, Scoring, transformed
from kaldipy.model.systems.base import AcousticSystem
from kaldipy.model.systems.gmm import FmllrSystem, GmmScoring


class DerivedSystem(AcousticSystem):
    """A rich model, and perhaps the diagonal system that it came from, in ``gmm.mdl``.

    If that was speaker-adapted, it makes the first passes and finds each speaker's transform.
    """

    def __init__(self, folder: Path, transitions: TransitionModel, dim: int) -> None:
        self.pipeline, self.transitions, self.dim = FeaturePipeline.read(folder), transitions, dim
        self.source = FmllrSystem(folder, "gmm") if (folder / "gmm.mdl").exists() else None
        self.on_adapted_features = (folder / "gmm.alimdl").exists()
        if self.on_adapted_features:
            self.passes = ("rescore", "search")
        source = self.source
        if source is None and self.on_adapted_features:
            raise MismatchError(f"{folder} has gmm.alimdl but no gmm.mdl; copy the whole folder")
        if source and (source.dim, source.transitions.num_pdfs) != (dim, transitions.num_pdfs):
            raise MismatchError(f"{folder}: gmm.mdl does not fit final.mdl; take both from one run")

    @abstractmethod
    def plain(self, transform: Floats | None = None) -> Scoring:
        """Return the rich model's scores, after a speaker's affine transform if there is one."""

    def refine(self, speech: AdaptationData, previous: Scoring) -> Scoring:
        """Return the rich model's scores, adapted further than the `previous` ones of its own."""
        return previous

    def unadapted(self) -> Scoring:
        return self.source.unadapted() if self.source and self.passes else self.plain()

    def adapt(self, speech: AdaptationData, previous: Scoring, step: int) -> Scoring:
        if not isinstance(previous, GmmScoring):
            return self.refine(speech, previous)
        if not self.on_adapted_features:
            return self.refine(speech, self.plain())
        assert self.source is not None
        scoring = self.source.adapt(speech, previous, step)
        # With too little speech for a transform, only the source's alignment model fits.
        if step == 0 or scoring.scorer is not self.source.scorer:
            return scoring
        return self.refine(speech, self.plain(scoring.transform))


class FullSystem(DerivedSystem):
    """Full-covariance mixtures, as `train-full` writes them."""

    def __init__(self, folder: Path) -> None:
        transitions, model = read_full_model(folder / "final.mdl")
        super().__init__(folder, transitions, model.dim)
        self.scorer = FullGmmScorer(model)

    def plain(self, transform: Floats | None = None) -> Scoring:
        return lambda features: self.scorer.decodable(transformed(features, transform))
