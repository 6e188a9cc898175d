"""Front ends, normalisation and the feature pipeline, for whole files and for streams."""

from typing import TYPE_CHECKING

from kaldipy._exports import lazy_exports

if TYPE_CHECKING:
    from kaldipy.feat.cmvn import CmvnOptions, apply_cmvn, cmvn_stats
    from kaldipy.feat.context import (
        DeltaOptions,
        SpliceOptions,
        add_deltas,
        splice_frames,
        transform_features,
    )
    from kaldipy.feat.frontend import FrontEnd
    from kaldipy.feat.htk import HtkFrontEnd
    from kaldipy.feat.htk_options import HtkOptions
    from kaldipy.feat.map_cmn import MapCmn
    from kaldipy.feat.mfcc import Fbank, FbankOptions, Mfcc, MfccOptions
    from kaldipy.feat.online_cmvn import OnlineCmvn, OnlineCmvnOptions
    from kaldipy.feat.pipeline import FeaturePipeline
    from kaldipy.feat.pitch.front_ends import Pitch
    from kaldipy.feat.pitch.options import PitchOptions, ProcessPitchOptions
    from kaldipy.feat.pitch.processing import process_pitch
    from kaldipy.feat.plp import Plp, PlpOptions
    from kaldipy.feat.streaming import Chain, FeatureStream

__all__ = [
    "Chain",
    "CmvnOptions",
    "DeltaOptions",
    "Fbank",
    "FbankOptions",
    "FeaturePipeline",
    "FeatureStream",
    "FrontEnd",
    "HtkFrontEnd",
    "HtkOptions",
    "MapCmn",
    "Mfcc",
    "MfccOptions",
    "OnlineCmvn",
    "OnlineCmvnOptions",
    "Pitch",
    "PitchOptions",
    "Plp",
    "PlpOptions",
    "ProcessPitchOptions",
    "SpliceOptions",
    "add_deltas",
    "apply_cmvn",
    "cmvn_stats",
    "process_pitch",
    "splice_frames",
    "transform_features",
]
__getattr__, __dir__ = lazy_exports(__name__)
