"""Linear and affine feature transforms, and their estimation: LDA, MLLT, fMLLR."""

from typing import TYPE_CHECKING

from kaldipy._exports import lazy_exports

if TYPE_CHECKING:
    from kaldipy.transform.fmllr import FmllrOptions, FmllrStats, accumulate_fmllr, estimate_fmllr

__all__ = ["FmllrOptions", "FmllrStats", "accumulate_fmllr", "estimate_fmllr"]
__getattr__, __dir__ = lazy_exports(__name__)
