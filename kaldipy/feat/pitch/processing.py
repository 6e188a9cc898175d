"""From a pitch track to the features that a recogniser takes."""

import math

import numpy as np

from kaldipy.arrays import Floats
from kaldipy.errors import MismatchError
from kaldipy.feat.frames import noise_runs
from kaldipy.feat.pitch.options import ProcessPitchOptions
from kaldipy.kernels.jit import kernel


def process_pitch(
    track: Floats, options: ProcessPitchOptions | None = None, *, key: str = ""
) -> Floats:
    """Turn (frames, 2) NCCFs and pitches in Hz into features. `key` seeds the slope's noise.

    >>> process_pitch(np.float32([[0.9, 120], [0.8, 125]])).shape
    (2, 3)
    """
    options = options or ProcessPitchOptions()
    if not len(track):
        return np.empty((0, options.dim), np.float32)
    if track.shape[1:] != (2,) or not (np.isfinite(track).all() and (track[:, 1] > 0).all()):
        raise MismatchError(
            "expected two columns, the NCCF and a positive pitch; "
            "make them with compute-kaldi-pitch-feats"
        )
    return pitch_features(track, 0, range(len(track) + options.delay), options, key)


def pitch_features(
    track: Floats, origin: int, rows: range, options: ProcessPitchOptions, key: str
) -> Floats:
    """Some rows of the features, from a track that starts at frame `origin` and surrounds them."""
    noise = np.zeros(len(track), np.float32)
    if deviation := options.delta_pitch_noise_stddev:
        for place, run in noise_runs(deviation, f"pitch {key}", origin, len(track)):
            noise[place] = run
    features = np.empty((len(rows), 4), np.float32)
    _measure(
        np.ascontiguousarray(track, np.float32),
        noise,
        rows.start - options.delay - origin,
        min(options.normalization_left_context, len(track)),
        min(options.normalization_right_context, len(track)),
        options.delta_window,
        features,
    )
    features *= options.pov_scale, options.pitch_scale, options.delta_pitch_scale, 1.0
    features[:, 0] += options.pov_offset
    return features.compress(options.columns, axis=1)


@kernel
def _measure(
    track: Floats, noise: Floats, first: int, left: int, right: int, window: int, features: Floats
) -> None:
    """Fill in all four features, unscaled, from frame `first` on. The track's ends repeat."""
    last = len(track) - 1
    logs = np.empty(len(track), np.float64)
    sums = np.empty((len(track) + 1, 2), np.float64)  # of weighted log pitches, and of weights
    sums[0, 0] = sums[0, 1] = 0.0
    for frame in range(len(track)):
        logs[frame] = np.log(np.float64(track[frame, 1]))
        weight = _voicing_probability(min(abs(track[frame, 0]), 1.0))
        sums[frame + 1, 0] = sums[frame, 0] + weight * logs[frame]
        sums[frame + 1, 1] = sums[frame, 1] + weight
    for row in range(len(features)):
        frame = max(first + row, 0)
        start, end = max(frame - left, 0), min(frame + right, last) + 1
        average = (sums[end, 0] - sums[start, 0]) / (sums[end, 1] - sums[start, 1])
        rise = norm = 0.0
        for lag in range(1, window + 1):
            rise += lag * (logs[min(frame + lag, last)] - logs[max(frame - lag, 0)])
            norm += 2 * lag * lag
        features[row, 0] = (1.0001 - min(max(track[frame, 0], -1.0), 1.0)) ** 0.15 - 1
        features[row, 1] = logs[frame] - average
        features[row, 2] = rise / norm + noise[frame]
        features[row, 3] = logs[frame]


@kernel
def _voicing_probability(nccf: float) -> float:
    """By the curve that Kaldi's models were trained with, for an NCCF of 0 to 1."""
    odds = 4.8 * nccf - 5.2 - 2 * math.exp(-10 * nccf)
    odds += 5.4 * math.exp(7.5 * (nccf - 1)) + 4.2 * math.exp(20 * (nccf - 1))
    return 1 / (1 + math.exp(-odds))
