"""Linear and affine feature transforms, and their estimation: LDA, MLLT, fMLLR.

>>> from kaldipy.gmm import AmDiagGmm, PdfPosteriors
>>> model = AmDiagGmm.from_moments([0, 1], weights=[1], means=[[0]], variances=[[1]])
>>> frames = np.tile(np.float32([[4], [8]]), (500, 1))  # their mean is 6, and their deviation 2
>>> stats = accumulate_fmllr(model, frames, PdfPosteriors.from_alignment(np.zeros(1000, int)))
>>> estimate_fmllr(stats).transform.round(2).tolist()
[[0.5, -3.0]]
"""

from typing import TYPE_CHECKING

from kaldipy._exports import lazy_exports

if TYPE_CHECKING:
    from kaldipy.transform.fmllr import FmllrOptions, FmllrStats, accumulate_fmllr, estimate_fmllr

__all__ = ["FmllrOptions", "FmllrStats", "accumulate_fmllr", "estimate_fmllr"]
__getattr__, __dir__ = lazy_exports(__name__)
