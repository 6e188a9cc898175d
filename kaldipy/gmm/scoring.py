"""Log-likelihoods of feature frames under an acoustic model, for decoding and alignment."""

from __future__ import annotations

from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from kaldipy.arrays import Array, Floats, Ints
from kaldipy.decodable import FeatureDecodable
from kaldipy.errors import MismatchError, UsageError
from kaldipy.gmm.model import AmDiagGmm


class GmmScorer:
    """Scores frames against a model's mixtures. It costs nothing to make; threads can share one.

    Frames are scored 64 at a time, and the short blocks of a stream 16 at a time.
    """

    def __init__(self, model: AmDiagGmm) -> None:
        self.model = model
        self._all_pdfs = np.arange(model.num_pdfs, dtype=np.int32)
        self._largest = int(np.diff(model.offsets).max(initial=0))
        self._parameters = model.offsets, model.gconsts, model.means_invvars, model.inv_vars

    def decodable(self, features: Array, *, finished: bool = True) -> FeatureDecodable:
        """Wrap features (frames, dim) for a decoder; with `finished=False`, more may follow."""
        score = partial(self._fill, streaming=not finished)
        dim, num_pdfs = self.model.dim, self.model.num_pdfs
        return FeatureDecodable(score, features, dim=dim, num_indices=num_pdfs, finished=finished)

    def log_likelihoods(self, features: Array, pdfs: ArrayLike | None = None) -> Floats:
        """Return float32 (frames, pdfs) for features (frames, dim), by default for every pdf."""
        wanted = self._all_pdfs if pdfs is None else np.asarray(pdfs, np.int32)
        out = np.empty((len(features), len(wanted)), np.float32)
        self.decodable(features).fill(0, out, wanted)
        return out

    def _fill(self, features: Floats, pdfs: Ints | None, out: Floats, *, streaming: bool) -> None:
        from kaldipy.gmm import _scoring_kernel as kernels  # imports numba

        pdfs = self._all_pdfs if pdfs is None else np.ascontiguousarray(pdfs, np.int32)
        if out.shape != (len(features), len(pdfs)):
            raise UsageError(f"{len(pdfs)} scores a frame do not fit a block of shape {out.shape}")
        if pdfs.view(np.uint32).max(initial=0) >= self.model.num_pdfs:
            raise MismatchError(
                f"pdf-ids from {pdfs.min()} to {pdfs.max()} were asked for, but the model has "
                f"only {self.model.num_pdfs} pdfs; use a graph built for this model"
            )
        # A file has only one short block, which would not repay compiling a second kernel.
        narrow = streaming and len(features) <= kernels.SHORT_BLOCK
        score = kernels.score_narrow_tiles if narrow else kernels.score_wide_tiles
        score(features, self._parameters, self._largest, pdfs, out)
