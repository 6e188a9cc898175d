"""Training stages, from a flat start to a speaker-adapted system, over one EM loop."""

from typing import TYPE_CHECKING

from kaldipy._exports import lazy_exports

if TYPE_CHECKING:
    from kaldipy.train.loop import Stage, train
    from kaldipy.train.stages import DeltaStage, LdaMlltStage, MonoStage, SatStage

__all__ = ["DeltaStage", "LdaMlltStage", "MonoStage", "SatStage", "Stage", "train"]
__getattr__, __dir__ = lazy_exports(__name__)
