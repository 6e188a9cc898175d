"""Linear and affine transforms as Kaldi stores them.

A transform from `d` dimensions is a matrix of `d` columns (linear) or `d + 1` (affine: the last
column is the offset). `kaldipy.feat.context.transform_features` applies one.
"""

from __future__ import annotations

import numpy as np

from kaldipy.arrays import Array, Floats
from kaldipy.errors import MismatchError


def identity_transform(dim: int) -> Floats:
    """The affine transform that changes nothing, (dim, dim + 1)."""
    return np.eye(dim, dim + 1, dtype=np.float32)


def compose_transforms(outer: Array, inner: Array, *, inner_is_affine: bool = False) -> Floats:
    """The transform that applies `inner`, then `outer`.

    The shapes tell whether `outer` is affine, but not whether `inner` is.
    """
    dim = len(inner)
    if not inner.size or outer.shape[1] not in (dim, dim + 1):
        raise MismatchError(
            f"cannot compose transforms: the one applied first gives {dim} dimensions, "
            f"and the other has {outer.shape[1]} columns"
        )
    product = outer[:, :dim].astype(np.float64) @ inner
    if outer.shape[1] > dim:
        if inner_is_affine:
            product[:, -1] += outer[:, dim]
        else:
            product = np.column_stack([product, outer[:, dim]])
    return product.astype(np.float32)


def log_determinant(transform: Array) -> float:
    """The log of the factor by which a transform that keeps the dimension scales volumes."""
    return float(np.linalg.slogdet(transform[:, : len(transform)].astype(np.float64))[1])
