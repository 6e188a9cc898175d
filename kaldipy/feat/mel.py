"""The mel scale, triangular filter banks and the cosine transform, as matrices.

Each matrix multiplies from the right: `spectra @ filters`, `log_energies @ cosine_transform(...)`.
"""

import numpy as np
from numpy.typing import ArrayLike

from kaldipy.arrays import Doubles


def to_mel(hertz: ArrayLike) -> Doubles:
    """Frequencies on the mel scale."""
    return 1127.0 * np.log1p(np.asarray(hertz, np.float64) / 700.0)


def from_mel(mels: ArrayLike) -> Doubles:
    """Mel values in hertz."""
    return 700.0 * np.expm1(np.asarray(mels, np.float64) / 1127.0)


def filter_edges(low: float, high: float, num_filters: int) -> Doubles:
    """The num_filters + 2 corners of the filters, in hertz, evenly spaced in mels."""
    return from_mel(np.linspace(to_mel(low), to_mel(high), num_filters + 2))


def warp_edges(edges: Doubles, factor: float, knees: tuple[float, float]) -> Doubles:
    """VTLN: divide by `factor` between the knees, and join up to the fixed ends linearly."""
    low, high = edges[0], edges[-1]
    return np.interp(edges, [low, *knees, high], [low, knees[0] / factor, knees[1] / factor, high])


def triangular_filters(edges: Doubles, sample_rate: float, fft_length: int) -> Doubles:
    """The weights, (fft_length // 2 + 1, filters), of triangles in mels over the given corners."""
    bins = to_mel(np.fft.rfftfreq(fft_length, 1.0 / sample_rate))[:, None]
    corners = to_mel(edges)
    rising = (bins - corners[:-2]) / np.diff(corners)[:-1]
    falling = (corners[2:] - bins) / np.diff(corners)[1:]
    weights: Doubles = np.maximum(0.0, np.minimum(rising, falling))
    return weights


def cosine_transform(num_filters: int, num_ceps: int) -> Doubles:
    """The DCT-II, (num_filters, num_ceps), in HTK's scaling: C0 is weighted like the others."""
    angles = np.outer(np.arange(num_filters) + 0.5, np.arange(num_ceps)) * np.pi / num_filters
    basis: Doubles = np.sqrt(2.0 / num_filters) * np.cos(angles)
    return basis


def lifter_weights(num_ceps: int, lifter: float) -> Doubles:
    """Weights for C0 onwards that even out the cepstra's ranges. A lifter of 0 gives ones."""
    if lifter == 0.0:
        return np.ones(num_ceps)
    return 1.0 + 0.5 * lifter * np.sin(np.pi * np.arange(num_ceps) / lifter)
