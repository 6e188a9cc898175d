"""Subspace Gaussian mixture models."""

from typing import TYPE_CHECKING

from kaldipy._exports import lazy_exports

if TYPE_CHECKING:
    from kaldipy.sgmm.files import read_sgmm_model
    from kaldipy.sgmm.model import AmSgmm
    from kaldipy.sgmm.scoring import SgmmScorer

__all__ = ["AmSgmm", "SgmmScorer", "read_sgmm_model"]
__getattr__, __dir__ = lazy_exports(__name__)
