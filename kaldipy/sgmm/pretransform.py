"""The fMLLR pre-transform that Kaldi's ``sgmm2-est-fmllr`` reads after the model."""

from __future__ import annotations

import numpy as np

from kaldipy.arrays import Array
from kaldipy.gmm.full import TINY, invert
from kaldipy.io.serial import Writer
from kaldipy.sgmm._newton import outer_sums
from kaldipy.sgmm.files import write_section
from kaldipy.sgmm.growth import discriminants
from kaldipy.sgmm.model import AmSgmm

_LEAST_SPREAD = 1e-4


def write_pretransform(writer: Writer, model: AmSgmm, occupancy: Array) -> None:
    """It makes the covariances white on average, and the means centred and uncorrelated."""
    counts = model.substate_counts(occupancy) + TINY
    shares = (counts / counts.sum())[:, None] * model.weights
    projections, vectors = model.mean_projections, model.vectors.astype(np.float64)
    mean = np.einsum("ids,is->d", projections, shares.T @ vectors)
    squares = (projections @ outer_sums(shares, vectors) @ projections.mT).sum(axis=0)
    within = np.tensordot(shares.sum(axis=0), invert(model.precisions), 1)
    inverse, spreads = discriminants(within, squares - np.outer(mean, mean))
    forward = np.linalg.inv(inverse)
    writer.token("<SGMM_FMLLR_GLOBAL_PARAMS>")
    write_section(
        writer, "<PRE_XFORM>", Writer.matrix, [np.column_stack([forward, -forward @ mean])]
    )
    write_section(writer, "<INV_XFORM>", Writer.matrix, [np.column_stack([inverse, mean])])
    write_section(writer, "<MEAN_SCATTER>", Writer.vector, [np.maximum(spreads, _LEAST_SPREAD)])
    writer.token("</SGMM_FMLLR_GLOBAL_PARAMS>")
