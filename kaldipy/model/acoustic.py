"""The half of a `Model` that turns features into scores: all that a `SpeakerState` uses."""

from abc import ABC, abstractmethod
from functools import cached_property
from pathlib import Path

import numpy as np

from kaldipy.arrays import Bools
from kaldipy.decodable import Decodable
from kaldipy.feat.cmvn import CmvnOptions
from kaldipy.feat.pipeline import FeaturePipeline
from kaldipy.hmm.transitions import TransitionModel
from kaldipy.model.scoring import AdaptationData, Pass, Scoring, SkippedFrames

NO_PIPELINE = FeaturePipeline(cmvn=CmvnOptions(norm_means=False))


class AcousticModel(ABC):
    """The base of `Model`: its features, pdfs, scores and adaptation."""

    @property
    @abstractmethod
    def path(self) -> Path:
        """The folder or file that it was read from."""

    @property
    def pipeline(self) -> FeaturePipeline:
        """From the front end's raw features to those that it scores."""
        return NO_PIPELINE

    @property
    @abstractmethod
    def dim(self) -> int:
        """The dimension of the features that it scores."""

    def check_features(self, raw_dim: int) -> None:
        """Raise `MismatchError` unless it takes raw features of this dimension."""
        self.pipeline.check(raw_dim, self.dim)

    @property
    def subsampling(self) -> int:
        """How many frames of features give one of scores; so does what is left at the end."""
        return 1

    @property
    @abstractmethod
    def transitions(self) -> TransitionModel:
        """What the transition-ids in its graphs and lattices stand for."""

    @property
    def num_pdfs(self) -> int:
        """How many scores a frame has."""
        return self.transitions.num_pdfs

    @cached_property
    @abstractmethod
    def silence_phones(self) -> list[int]:
        """The phone-ids that are not speech."""

    @cached_property
    def silence_pdfs(self) -> Bools:
        """bool (pdfs,): those of the silence phones."""
        transitions, silent = self.transitions, np.zeros(self.num_pdfs, bool)
        silent[transitions.pdf[np.isin(transitions.phone, self.silence_phones)]] = True
        return silent

    @abstractmethod
    def unadapted(self) -> Scoring:
        """Return the function from features (frames, dim) to a new speaker's `Decodable`."""

    @property
    def passes(self) -> tuple[Pass, ...]:
        """For each round of adaptation, whether a ``search`` or a ``rescore`` follows it."""
        return ()

    @property
    def learns_speakers(self) -> bool:
        """Whether it gains by knowing which utterances have one speaker."""
        return bool(self.passes) or self.pipeline.cmvn.norm_means

    def adapt(self, data: AdaptationData, previous: Scoring, step: int) -> Scoring:
        """Return the scoring for ``passes[step]``. The `previous` one gave the posteriors."""
        return previous

    def skip_frames(self, scores: Decodable) -> SkippedFrames:
        """Return the frames that a search must see, and what restores the rest to its lattice."""
        return scores, lambda lattice: lattice
