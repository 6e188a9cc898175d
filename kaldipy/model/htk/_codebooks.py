"""Mixtures as weights on shared sets of Gaussians, in flat arrays for the kernels."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kaldipy.arrays import Floats, Ints, Longs
from kaldipy.model.htk.model import Gaussian, Mixture

LOG_ZERO = -1e6  # the score of a frame that a state has no Gaussian for
_LEAST_WEIGHT = 1e-18  # keeps every product a normal float32, which is many times faster


class Codebooks(NamedTuple):
    """One stream's mixtures, by state. A mixture that is not tied has a codebook to itself.

    Gaussian `g` gives `x` the log density ``peaks[g] - 0.5 * sum((x * scales[g] - centres[g])²)``.
    """

    offsets: Longs  # (codebooks + 1,) codebook `c` has the Gaussians `offsets[c]:offsets[c + 1]`
    peaks: Floats  # (Gaussians,)
    scales: Floats  # (Gaussians, dim)
    centres: Floats  # (Gaussians, dim)
    codebook: Ints  # (states,)
    first_weight: Longs  # (states + 1,)
    weights: Floats  # for each state, one for each Gaussian of its codebook


def pack(gaussians: Sequence[Gaussian], mixtures: Sequence[Mixture], dim: int) -> Codebooks:
    """Keep the components that have `dim` dimensions: all, unless the stream is multi-space."""
    numbers: dict[tuple[int, ...], int] = {}
    codebook = [numbers.setdefault(mixture.gaussians, len(numbers)) for mixture in mixtures]
    fits = [np.array([len(gaussians[g].mean) == dim for g in members]) for members in numbers]
    kept = [gaussians[g] for members in numbers for g in members if len(gaussians[g].mean) == dim]
    weights = [mixture.weights[fits[number]] for mixture, number in zip(mixtures, codebook)]
    means, variances = (np.array(vectors, np.float64) for vectors in zip(*kept))
    return Codebooks(
        offsets=np.cumsum([0, *(int(fit.sum()) for fit in fits)], dtype=np.int64),
        peaks=(-0.5 * np.log(2 * math.pi * variances).sum(axis=1)).astype(np.float32),
        scales=(variances**-0.5).astype(np.float32),
        centres=(means * variances**-0.5).astype(np.float32),
        codebook=np.array(codebook, np.int32),
        first_weight=np.cumsum([0, *map(len, weights)], dtype=np.int64),
        weights=np.maximum(np.concatenate(weights), np.float32(_LEAST_WEIGHT)),
    )
