"""SGMM systems: as they are, with a vector for each speaker, or with fMLLR on top of that."""

from dataclasses import dataclass, replace
from pathlib import Path

from kaldipy.arrays import Floats
from kaldipy.errors import MismatchError, UsageError
from kaldipy.model.scoring import AdaptationData, Scoring, transformed
from kaldipy.model.systems.full import DerivedSystem
from kaldipy.sgmm.adaptation import SpeakerStats, estimate_sgmm_fmllr, estimate_speaker_vector
from kaldipy.sgmm.files import read_sgmm_model
from kaldipy.sgmm.frames import SgmmFrames
from kaldipy.sgmm.model import Speaker
from kaldipy.sgmm.scoring import SgmmDecodable, SgmmScorer

_ROUNDS = 2  # of estimation from one pass's lattices
_PRUNE = 0.05


@dataclass(frozen=True, eq=False)
class SgmmScoring:
    """A `Scoring` by an SGMM, for a `speaker` and after an affine `transform`, if any."""

    scorer: SgmmScorer
    transform: Floats | None = None
    speaker: Speaker | None = None

    def __call__(self, features: Floats) -> SgmmDecodable:
        return self.scorer.decodable(transformed(features, self.transform), speaker=self.speaker)


class SgmmSystem(DerivedSystem):
    """An SGMM with no adaptation of its own.

    Attributes:
        scorer: By ``final.mdl``.
        first_scorer: By ``final.alimdl``, Kaldi's model without speaker vectors, if there is one.
    """

    def __init__(self, folder: Path) -> None:
        transitions, self.model = read_sgmm_model(folder / "final.mdl")
        super().__init__(folder, transitions, self.model.dim)
        self.scorer = self.first_scorer = SgmmScorer(self.model)
        if (path := folder / "final.alimdl").exists():
            first = read_sgmm_model(path)[1]
            if (first.dim, first.num_pdfs) != (self.dim, self.model.num_pdfs):
                raise MismatchError(f"{path} does not fit final.mdl; take both from one run")
            self.first_scorer = SgmmScorer(first)

    def plain(self, transform: Floats | None = None) -> SgmmScoring:
        return SgmmScoring(self.first_scorer, transform)


class _AdaptingSystem(SgmmSystem):
    """Estimates a speaker's vector, if the model takes one, and `_transform` in turns."""

    def __init__(self, folder: Path) -> None:
        super().__init__(folder)
        self.passes = (*(self.passes or ("search",)), "rescore")

    def refine(self, speech: AdaptationData, previous: Scoring) -> SgmmScoring:
        assert isinstance(previous, SgmmScoring)
        model, scoring = self.model, replace(previous, scorer=self.scorer)
        by_pdf, selection = speech.posteriors.pruned(_PRUNE), None
        for _ in range(_ROUNDS):
            adapted = transformed(speech.features, scoring.transform)
            frames = SgmmFrames(model, adapted, selection, scoring.speaker)
            (posteriors, _), selection = frames.posteriors(by_pdf, _PRUNE), frames.selection
            stats = SpeakerStats.gather(model, speech.features, posteriors)
            if model.speaker_dim:
                vector = estimate_speaker_vector(model, stats, transform=scoring.transform).value
                scoring = replace(scoring, speaker=model.speaker(vector))
            scoring = replace(scoring, transform=self._transform(stats, scoring))
        return scoring

    def _transform(self, stats: SpeakerStats, scoring: SgmmScoring) -> Floats | None:
        return scoring.transform


class SgmmVectorSystem(_AdaptingSystem):
    """An SGMM with a vector for each speaker."""

    def __init__(self, folder: Path) -> None:
        super().__init__(folder)
        if not self.model.speaker_dim:
            raise UsageError(
                f"the model in {folder} was trained without speaker vectors; "
                "choose --adaptation=none or fmllr"
            )


class SgmmFmllrSystem(_AdaptingSystem):
    """An SGMM with an fMLLR transform for each speaker, and a vector if it takes one."""

    def _transform(self, stats: SpeakerStats, scoring: SgmmScoring) -> Floats:
        vector = scoring.speaker.vector if scoring.speaker else None
        return estimate_sgmm_fmllr(self.model, stats, vector, start=scoring.transform).value
