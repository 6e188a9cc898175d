"""The Gaussians or the network in a model folder: their scores, and how those adapt."""

from abc import ABC, abstractmethod
from typing import Any

from kaldipy.decodable import Decodable
from kaldipy.feat.pipeline import FeaturePipeline
from kaldipy.hmm.transitions import TransitionModel
from kaldipy.lattice.core import Lattice
from kaldipy.model.scoring import AdaptationData, Pass, Scoring, SkippedFrames


class AcousticSystem(ABC):
    """The part of a `KaldiModel` that differs with ``final.mdl`` and the kind of adaptation.

    It never changes. Its members are those of `Model` that have the same names.
    """

    transitions: TransitionModel
    pipeline: FeaturePipeline
    dim: int
    passes: tuple[Pass, ...] = ()

    @abstractmethod
    def unadapted(self) -> Scoring:
        """Return the scores for a speaker of whom nothing is known."""

    def adapt(self, speech: AdaptationData, previous: Scoring, step: int) -> Scoring:
        """With too little speech the result is a simpler adaptation, or `previous` itself."""
        return previous

    def skip_frames(self, scores: Decodable) -> SkippedFrames:
        return scores, lambda lattice: lattice

    def decode(self, search: Any, scores: Decodable, *, rough: bool = False) -> Lattice:
        """Search one utterance's scores. This is for released programs; use `skip_frames`."""
        fewer, restore = self.skip_frames(scores)
        return restore(search.run(fewer, first_pass=rough))
