"""Cepstral mean and variance normalisation, by Kaldi's statistics or over a sliding window.

Statistics are a float64 (2, dim + 1) matrix: the sums and then the frame count, above the sums
of squares and a zero. Those of several utterances add up with `+`.
"""

from dataclasses import dataclass

import numpy as np

from kaldipy.arrays import Array, Doubles, Floats, Longs
from kaldipy.errors import FormatError, MismatchError, UsageError
from kaldipy.options import option

VARIANCE_FLOOR = 1e-10


@dataclass(frozen=True, kw_only=True)
class CmvnOptions:
    """Normalisation by statistics gathered beforehand."""

    norm_means: bool = option(True, "Subtract the mean. If false, the features pass unchanged.")
    norm_vars: bool = option(False, "Also scale each dimension to unit variance.")
    skip_dims: str = option("", "Dimensions to leave alone, counted from 0, as in 13:14:15.")

    def __post_init__(self) -> None:
        if self.norm_vars and not self.norm_means:
            raise UsageError("--norm-vars=true needs --norm-means=true")
        if self.skip_dims and not all(dim.isdecimal() for dim in self.skip_dims.split(":")):
            raise UsageError(f"--skip-dims={self.skip_dims} should look like 13:14:15")

    @property
    def skipped(self) -> list[int]:
        """The dimensions in `skip_dims`."""
        return [int(index) for index in self.skip_dims.split(":") if index]

    def mask(self, dim: int) -> Doubles:
        """1 for each dimension that is normalised, and 0 for the rest."""
        if max(self.skipped, default=-1) >= dim:
            raise MismatchError(f"--skip-dims={self.skip_dims}, but features have {dim} dimensions")
        mask = np.ones(dim)
        mask[self.skipped] = 0.0
        return mask


@dataclass(frozen=True, kw_only=True)
class SlidingCmvnOptions:
    """Normalisation by the frames nearby."""

    cmn_window: int = option(600, "Frames to average. Fewer follow changes faster and are noisier.")
    min_cmn_window: int = option(100, "Frames to look ahead to at the start, unless centred.")
    center: bool = option(False, "Centre the window on each frame. If false, it trails the frame.")
    norm_vars: bool = option(False, "Also scale each dimension to unit variance.")

    def __post_init__(self) -> None:
        if self.cmn_window < 1:
            raise UsageError(f"--cmn-window must be positive, not {self.cmn_window}")


def cmvn_stats(features: Floats, weights: Array | None = None) -> Doubles:
    """The statistics of (frames, dim) features, optionally with a weight for each frame."""
    if weights is not None and len(weights) != len(features):
        raise MismatchError(f"{len(weights)} weights for {len(features)} frames")
    counts = np.ones(len(features)) if weights is None else weights.astype(np.float64)
    values = features.astype(np.float64)
    stats = np.zeros((2, features.shape[1] + 1))
    stats[0] = *(counts @ values), counts.sum()
    stats[1, :-1] = counts @ np.square(values, out=values)
    return stats


def apply_cmvn(
    features: Floats,
    stats: Doubles,
    options: CmvnOptions | None = None,
    *,
    reverse: bool = False,
) -> Floats:
    """Normalise (frames, dim) features; with `reverse`, give them the statistics' moments.

    >>> first, second = np.float32([[1], [2]]), np.float32([[6]])  # two utterances of one speaker
    >>> apply_cmvn(first, cmvn_stats(first) + cmvn_stats(second)).tolist()
    [[-2.0], [-1.0]]
    """
    options = options or CmvnOptions()
    if not options.norm_means:
        return features
    dim = features.shape[1]
    if stats.shape not in ((2, dim + 1), (1 + options.norm_vars, dim + 1)):
        raise MismatchError(
            f"the features have {dim} dimensions and need CMVN statistics of 2 by {dim + 1}, "
            f"but these are {' by '.join(map(str, stats.shape))}"
        )
    mask = options.mask(dim)
    mean, variance = moments(stats)
    offset = (mean * mask).astype(np.float32)
    if not options.norm_vars:
        return features + offset if reverse else features - offset
    deviation = (np.sqrt(variance) ** mask).astype(np.float32)
    return features * deviation + offset if reverse else (features - offset) / deviation


def moments(stats: Doubles) -> tuple[Doubles, Doubles]:
    """The mean and the floored variance that statistics describe."""
    count = stats[0, -1]
    if not (count >= 1.0 and np.isfinite(stats).all()):
        raise FormatError(
            f"CMVN statistics must be finite and count a frame or more, not {count:g}"
        )
    mean = stats[0, :-1] / count
    return mean, np.maximum(stats[-1, :-1] / count - mean**2, VARIANCE_FLOOR)


def neutralised(stats: Doubles, options: CmvnOptions) -> Doubles:
    """The statistics with mean 0 and variance 1 in the dimensions that `options` skip."""
    if len(stats) != 2 or stats.shape[1] < 2:
        raise MismatchError(f"CMVN statistics have 2 rows, but this matrix is {stats.shape}")
    result = stats.copy()
    result[:, np.flatnonzero(options.mask(stats.shape[1] - 1) == 0)] = [[0.0], [stats[0, -1]]]
    return result


def apply_sliding_cmvn(features: Floats, options: SlidingCmvnOptions | None = None) -> Floats:
    """Normalise each of (frames, dim) features by the moments of a window of frames."""
    options = options or SlidingCmvnOptions()
    if len(features) == 0:
        return features
    starts, ends = _windows(len(features), options)

    def window_means(values: Doubles) -> Doubles:
        sums = np.pad(np.cumsum(values, axis=0), ((1, 0), (0, 0)))
        means: Doubles = (sums[ends] - sums[starts]) / (ends - starts)[:, None]
        return means

    centred = features - features.mean(axis=0, dtype=np.float64)  # keeps the running sums small
    mean = window_means(centred)
    normalised = centred - mean
    if options.norm_vars:
        normalised /= np.sqrt(np.maximum(window_means(centred**2) - mean**2, VARIANCE_FLOOR))
    return np.asarray(normalised, np.float32)


def _windows(num_frames: int, options: SlidingCmvnOptions) -> tuple[Longs, Longs]:
    """Where each frame's window starts and ends. One that overhangs an end is slid back in."""
    frames = np.arange(num_frames)
    if options.center:
        starts = np.maximum(frames - options.cmn_window // 2, 0)
        ends = starts + options.cmn_window
    else:
        starts = np.maximum(frames - options.cmn_window, 0)
        ends = np.maximum(frames + 1, options.min_cmn_window)
    overhang = np.maximum(ends - num_frames, 0)
    return np.maximum(starts - overhang, 0), ends - overhang
