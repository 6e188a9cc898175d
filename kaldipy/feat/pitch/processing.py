"""From a pitch track to the features that a recogniser takes."""

import numpy as np

from kaldipy.arrays import Array, Doubles, Floats, Longs
from kaldipy.errors import MismatchError
from kaldipy.feat.context import regress, repeat_edges
from kaldipy.feat.frames import noise_runs
from kaldipy.feat.pitch.options import ProcessPitchOptions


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
    """Some rows of the features, from a track that starts at frame `origin` and has their context."""
    frames = np.maximum(np.arange(rows.start, rows.stop) - options.delay, 0) - origin
    nccf, log_pitch = np.clip(track[:, 0].astype(np.float64), -1, 1), np.log(track[:, 1])
    columns: list[Array] = []
    if options.add_pov_feature:
        warped = (1.0001 - nccf[frames]) ** 0.15 - 1
        columns.append(options.pov_scale * warped + options.pov_offset)
    if options.add_normalized_log_pitch:
        average = _average(log_pitch, _voicing_probability(nccf), frames, options)
        columns.append(options.pitch_scale * (log_pitch[frames] - average))
    if options.add_delta_pitch:
        window = options.delta_window
        slope = regress(repeat_edges(log_pitch[:, None], window, window), window)[:, 0]
        if deviation := options.delta_pitch_noise_stddev:
            for place, noise in noise_runs(deviation, f"pitch {key}", origin, len(slope)):
                slope[place] += noise
        columns.append(options.delta_pitch_scale * slope[frames])
    if options.add_raw_log_pitch:
        columns.append(log_pitch[frames])
    return np.stack(columns, axis=1, dtype=np.float32)


def _voicing_probability(nccf: Doubles) -> Doubles:
    """By the curve of Ghahremani and others (2014), which Kaldi's models were trained with."""
    size = abs(nccf)
    odds = 4.8 * size - 5.2 - 2 * np.exp(-10 * size)
    odds += 5.4 * np.exp(7.5 * (size - 1)) + 4.2 * np.exp(20 * (size - 1))
    probability: Doubles = 1 / (1 + np.exp(-odds))
    return probability


def _average(
    values: Floats, weights: Doubles, frames: Longs, options: ProcessPitchOptions
) -> Array:
    """The weighted average of the values around each of the frames."""
    sums = np.zeros((2, len(values) + 1))
    np.cumsum([weights * values, weights], axis=1, out=sums[:, 1:])
    starts = np.maximum(frames - options.normalization_left_context, 0)
    ahead = min(options.normalization_right_context, len(values))
    total, weight = sums[:, np.minimum(frames + ahead + 1, len(values))] - sums[:, starts]
    average: Array = total / weight
    return average
