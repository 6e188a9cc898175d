"""Online i-vectors: what a neural model is told of the speaker and the channel."""

from typing import TYPE_CHECKING

from kaldipy._exports import lazy_exports

if TYPE_CHECKING:
    from kaldipy.ivector.extractor import IvectorExtractor
    from kaldipy.ivector.online import IvectorAdaptation, IvectorStream
    from kaldipy.ivector.options import IvectorOptions
    from kaldipy.ivector.silence import SilenceWeighting, SilenceWeightingOptions

__all__ = [
    "IvectorAdaptation",
    "IvectorExtractor",
    "IvectorOptions",
    "IvectorStream",
    "SilenceWeighting",
    "SilenceWeightingOptions",
]
__getattr__, __dir__ = lazy_exports(__name__)
