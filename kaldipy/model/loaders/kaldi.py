"""Kaldi's experiment folders, and the folders that training and ``pack-model`` write."""

import logging
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

from kaldipy.decodable import Decodable
from kaldipy.errors import KaldipyError, UsageError
from kaldipy.feat.config import FrontEndConfig, read_front_end
from kaldipy.feat.pipeline import FeaturePipeline
from kaldipy.hmm.transitions import TransitionModel
from kaldipy.io.streams import Name
from kaldipy.lattice.notes import Notes
from kaldipy.model.base import Model
from kaldipy.model.front_end import read_model_front_end
from kaldipy.model.scoring import AdaptationData, Pass, Scoring, SkippedFrames
from kaldipy.model.systems.base import AcousticSystem
from kaldipy.model.systems.kinds import open_system

_log = logging.getLogger(__name__)


def load(
    path: Path, *, adaptation: str | None = None, feature_config: Name | None = None
) -> "KaldiModel | None":
    """Open a folder that holds ``final.mdl``."""
    if not (path / "final.mdl").is_file():
        return None
    front_end = FrontEndConfig.read(feature_config) if feature_config else None
    return KaldiModel(path, adaptation, given_front_end=front_end)


def open_folder(name: Name | None) -> "KaldiModel":
    """Open a model for work on its files, which no other kind has."""
    model = Model.open(name)
    if not isinstance(model, KaldiModel):
        raise UsageError(f"{model.path} is not a model folder; name the one that holds final.mdl")
    return model


@dataclass(frozen=True)
class KaldiModel(Model):
    """GMMs or an SGMM in ``final.mdl``, which its `system` scores and adapts.

    A folder that also has ``lexicon.txt`` and a language model ``lm.*`` needs no graph of its own.
    """

    folder: Path
    adaptation: str | None = None
    given_front_end: FrontEndConfig | None = field(default=None, kw_only=True)

    @property
    def path(self) -> Path:
        return self.folder

    @cached_property
    def system(self) -> AcousticSystem:
        return open_system(self.folder, self.adaptation or self.facts.adaptation)

    @cached_property
    def front_end(self) -> FrontEndConfig | None:
        """The front end in its settings. A folder of Kaldi's has none."""
        return read_model_front_end(self.settings, self.folder)

    @cached_property
    def feature_config(self) -> FrontEndConfig | None:
        """The one that was given, else its own, else that of the recipe around it."""
        if found := self.given_front_end or self.front_end:
            return found
        if not (usual := self.folder.resolve().parent.parent / "conf/mfcc.conf").is_file():
            return None
        _log.info("Taking the front end from %s.", usual)
        return FrontEndConfig.read(usual)

    @cached_property
    def frame_shift(self) -> float:
        """Ready-made features need only this of a front end, so that need not be one that runs."""
        config = self.given_front_end or read_front_end(self.settings)
        with suppress(KaldipyError):
            config = config or self.feature_config
        return config.frame_shift if config else Notes.frame_shift

    @cached_property
    def silence_phones(self) -> list[int]:
        """An old folder leaves ``phones.txt`` to its graph, and then none are known."""
        return super().silence_phones if (self.folder / "phones.txt").exists() else []

    @property
    def transitions(self) -> TransitionModel:
        return self.system.transitions

    @property
    def pipeline(self) -> FeaturePipeline:
        return self.system.pipeline

    @property
    def dim(self) -> int:
        return self.system.dim

    @property
    def passes(self) -> tuple[Pass, ...]:
        return self.system.passes

    def unadapted(self) -> Scoring:
        return self.system.unadapted()

    def adapt(self, data: AdaptationData, previous: Scoring, step: int) -> Scoring:
        return self.system.adapt(data, previous, step)

    def skip_frames(self, scores: Decodable) -> SkippedFrames:
        return self.system.skip_frames(scores)
