"""The tree-building objective: the log-likelihood of frames under one diagonal Gaussian.

Frames are summed up as moments: a row of their count, their sum and their sum of squares.
"""

import math

import numpy as np

from kaldipy.arrays import Doubles
from kaldipy.kernels.jit import kernel

_LOG_TWO_PI = math.log(2 * math.pi)
_FACTORS_PER_LOG = 8  # so few that their product stays within a double's range


@kernel(fastmath=True)
def log_likelihood(moments: Doubles, variance_floor: float) -> float:
    """Score the frames of one row of moments under their own mean and floored variance."""
    count, dim = moments[0], len(moments) // 2
    if count <= 0:
        return 0.0
    total = dim * _LOG_TWO_PI
    for first in range(0, dim, _FACTORS_PER_LOG):
        product = 1.0
        for index in range(first, min(first + _FACTORS_PER_LOG, dim)):
            variance = moments[1 + dim + index] / count - (moments[1 + index] / count) ** 2
            product *= max(variance, variance_floor)
            total += min(variance / variance_floor, 1.0)
        total += math.log(product)
    return float(-0.5 * count * total)


def log_likelihoods(moments: Doubles, variance_floor: float) -> Doubles:
    """Score each row of moments, (..., 1 + 2 * dim)."""
    rows = np.ascontiguousarray(moments).reshape(-1, moments.shape[-1])
    scores = np.empty(len(rows))
    _score_rows(rows, float(variance_floor), scores)
    return scores.reshape(moments.shape[:-1])


@kernel
def _score_rows(rows: Doubles, variance_floor: float, scores: Doubles) -> None:
    for row in range(len(rows)):
        scores[row] = log_likelihood(rows[row], variance_floor)
