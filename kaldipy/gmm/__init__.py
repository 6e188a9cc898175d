"""Gaussian mixture acoustic models: storage, scoring and estimation.

>>> transitions, gmm = read_model(ENGLISH / "final.mdl")
>>> scores = GmmScorer(gmm).decodable(np.zeros((100, gmm.dim)))
>>> scores.num_frames_ready, scores.num_indices == transitions.num_pdfs
(100, True)
"""

from typing import TYPE_CHECKING

from kaldipy._exports import lazy_exports

if TYPE_CHECKING:
    from kaldipy.gmm.files import read_model, write_model
    from kaldipy.gmm.model import AmDiagGmm
    from kaldipy.gmm.posteriors import PdfPosteriors
    from kaldipy.gmm.scoring import GmmScorer

__all__ = ["AmDiagGmm", "GmmScorer", "PdfPosteriors", "read_model", "write_model"]
__getattr__, __dir__ = lazy_exports(__name__)
