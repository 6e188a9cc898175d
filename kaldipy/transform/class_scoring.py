"""Scores under regression-class fMLLR, where the Gaussians of one pdf see different features."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from kaldipy.arrays import Array, Floats, Ints, Longs
from kaldipy.decodable import FeatureDecodable
from kaldipy.errors import MismatchError
from kaldipy.feat.context import transform_features
from kaldipy.gmm.model import AmDiagGmm
from kaldipy.gmm.scoring import GmmScorer
from kaldipy.transform.affine import log_determinant
from kaldipy.transform.regression import ClassTransforms
from kaldipy.transform.regtree import RegressionTree

_IMPOSSIBLE = -1e30


class _Part(NamedTuple):
    """The Gaussians of one transform, as a model; `mixture_of_pdf` is -1 where a pdf has none."""

    transform: Floats
    scorer: GmmScorer
    mixture_of_pdf: Ints


class ClassFmllrScorer:
    """Scores one speaker's frames, with each transform's log-determinant. Threads can share it."""

    def __init__(self, model: AmDiagGmm, tree: RegressionTree, transforms: ClassTransforms) -> None:
        self._dim, self._all_pdfs = model.dim, np.arange(model.num_pdfs, dtype=np.int32)
        self._parts = [_part(model, *group) for group in transforms.groups(model, tree)]

    def decodable(self, features: Array, *, finished: bool = True) -> FeatureDecodable:
        """Wrap features (frames, dim) for a decoder; with `finished=False`, more may follow."""
        return FeatureDecodable(
            self._fill, features, dim=self._dim, num_indices=len(self._all_pdfs), finished=finished
        )

    def _fill(self, features: Floats, pdfs: Ints | None, out: Floats) -> None:
        pdfs = self._all_pdfs if pdfs is None else pdfs
        if len(pdfs) and not 0 <= pdfs.min() <= pdfs.max() < len(self._all_pdfs):
            raise MismatchError("a pdf-id is not in the model; use a graph built for this model")
        totals = np.full((len(pdfs), len(features)), _IMPOSSIBLE, np.float32)
        for transform, scorer, mixture_of_pdf in self._parts:
            mixtures = mixture_of_pdf[pdfs]
            rows = np.flatnonzero(mixtures >= 0)
            scores = scorer.log_likelihoods(transform_features(features, transform), mixtures[rows])
            totals[rows] = _log_add(totals[rows], np.ascontiguousarray(scores.T))
        out[:] = totals.T


def _part(model: AmDiagGmm, transform: Floats, members: Longs) -> _Part:
    pdfs, firsts = np.unique(model.pdf_of_gaussian[members], return_index=True)
    mixture_of_pdf = np.full(model.num_pdfs, -1, np.int32)
    mixture_of_pdf[pdfs] = np.arange(len(pdfs))
    own = AmDiagGmm(
        np.append(firsts, len(members)).astype(np.int32),
        model.weights[members],
        model.gconsts[members] + np.float32(log_determinant(transform)),
        model.means_invvars[members],
        model.inv_vars[members],
    )
    return _Part(transform, GmmScorer(own), mixture_of_pdf)


def _log_add(left: Floats, right: Floats) -> Floats:
    """`np.logaddexp`, from functions that numpy vectorises."""
    gap = np.minimum(np.abs(left - right), 30)
    return np.asarray(np.maximum(left, right) + np.log(1 + np.exp(-gap)))
