"""The row-by-row update of MLLT and fMLLR, with one quadratic form per row.

Both maximise `count * log|det A| + sum(w[i] @ linear[i] - w[i] @ quadratic[i] @ w[i] / 2)` over
the rows `w[i]` of a transform whose square part is `A` (Gales, 1998).
"""

from __future__ import annotations

import math

import numpy as np

from kaldipy.arrays import Array, Doubles, Floats
from kaldipy.kernels.jit import kernel
from kaldipy.transform.affine import log_determinant

_BLOCK = 192  # frames; their products stay in the second-level cache
_WORST_CONDITION = 1e6  # the statistics were summed in single precision


def weighted_scatters(vectors: Array, weights: Array) -> Doubles:
    """For each column of `weights` (frames, n), the weighted sum of outer products, (n, d, d)."""
    dim = vectors.shape[1]
    rows, columns = np.tril_indices(dim)
    packed = np.zeros((len(rows), weights.shape[1]))
    _add_products(
        np.ascontiguousarray(vectors, np.float32), np.ascontiguousarray(weights, np.float32), packed
    )
    scatters = np.empty((weights.shape[1], dim, dim))
    scatters[:, rows, columns] = scatters[:, columns, rows] = packed.T
    return scatters


def objective(transform: Doubles, count: float, linear: Doubles, quadratic: Doubles) -> float:
    """The auxiliary function at `transform`."""
    penalty = np.einsum("ij,ijk,ik->", transform, quadratic, transform)
    return count * log_determinant(transform) + float(np.vdot(transform, linear) - penalty / 2)


def well_conditioned(quadratic: Doubles) -> bool:
    """Whether every matrix of a stack can be inverted safely, whatever the features' scales."""
    diagonals = np.einsum("ijj->ij", quadratic)
    if not (np.isfinite(quadratic).all() and diagonals.min() > 0):
        return False
    scale = diagonals**-0.5
    correlations = quadratic * scale[:, :, None] * scale[:, None, :]
    try:
        np.linalg.cholesky(correlations - np.eye(quadratic.shape[1]) / _WORST_CONDITION)
    except np.linalg.LinAlgError:
        return False
    return True


def maximise(count: float, linear: Doubles, quadratic: Doubles, num_iters: int) -> Doubles:
    """Update each row in turn, `num_iters` times, starting from the identity."""
    inverses = np.asarray(np.linalg.inv(quadratic), np.float64)
    targets = np.ascontiguousarray(np.einsum("ijk,ik->ij", inverses, linear))
    transform = np.eye(*linear.shape)
    _update_rows(transform, transform.copy(), float(count), targets, inverses, num_iters)
    return transform


@kernel(fastmath=True)
def _add_products(vectors: Floats, weights: Floats, packed: Doubles) -> None:
    dim = vectors.shape[1]
    columns = np.empty((dim, _BLOCK), np.float32)
    scratch = np.empty(len(packed) * _BLOCK, np.float32)
    sums = np.empty(packed.shape, np.float32)
    for begin in range(0, len(vectors), _BLOCK):
        length = min(_BLOCK, len(vectors) - begin)
        for frame in range(length):
            for i in range(dim):
                columns[i, frame] = vectors[begin + frame, i]
        products = scratch[: len(packed) * length].reshape(len(packed), length)
        for i in range(dim):
            for j in range(i + 1):
                product, left, right = products[i * (i + 1) // 2 + j], columns[i], columns[j]
                for frame in range(length):
                    product[frame] = left[frame] * right[frame]
        np.dot(products, weights[begin : begin + length], sums)
        for pair in range(len(packed)):
            for i in range(packed.shape[1]):
                packed[pair, i] += sums[pair, i]


@kernel(fastmath=True)
def _update_rows(
    transform: Doubles,
    cofactors: Doubles,
    count: float,
    targets: Doubles,
    inverses: Doubles,
    num_iters: int,
) -> None:
    """`cofactors` is the transposed inverse of the square part, padded with zeros, kept current."""
    dim, width = transform.shape
    direction = np.empty(width)
    for step in range(num_iters * dim):
        row = step % dim
        cofactor = cofactors[row]
        for j in range(width):
            direction[j] = _dot(inverses[row, j], cofactor)
        # The best row is `target + length * direction`. Of the two stationary lengths, the one
        # with the sign of `slope` gives the larger determinant at the smaller penalty.
        curvature, slope = _dot(direction, cofactor), _dot(targets[row], cofactor)
        root = math.sqrt(slope * slope + 4 * curvature * count)
        length = 2 * count / (slope + root if slope >= 0 else slope - root)
        for j in range(width):
            transform[row, j] = targets[row, j] + length * direction[j]
        _follow_row(cofactors, row, transform[row])


@kernel(fastmath=True)
def _follow_row(cofactors: Doubles, row: int, replacement: Doubles) -> None:
    """Update a transposed inverse after one row of its matrix was replaced (Sherman-Morrison)."""
    pivot = cofactors[row]
    scale = 1.0 / _dot(pivot, replacement)
    for j in range(len(pivot)):
        pivot[j] *= scale
    for other in range(len(cofactors)):
        if other != row:
            overlap = _dot(cofactors[other], replacement)
            for j in range(len(pivot)):
                cofactors[other, j] -= overlap * pivot[j]


@kernel(fastmath=True)
def _dot(left: Doubles, right: Doubles) -> float:
    total = 0.0
    for j in range(len(left)):
        total += left[j] * right[j]
    return total
