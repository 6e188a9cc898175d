"""Cut a recording of any length into pieces at its pauses, holding a minute or two at a time."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from kaldipy.arrays import Bools, Doubles, Floats, Seconds

# Lengths are in steps of a hundredth of a second, and levels in decibels.
_STEPS_PER_SECOND = 100
_HELD = 9000
_LONGEST = 3000
_SHORTEST_PART = 300  # of a piece that is too long
_MARGIN = 40  # of the pause that is kept on each side of speech
_LEAST_RISE, _MOST_RISE = 6.0, 10.0  # of speech above the background
_NO_SIGNAL = -20.0


class SpeechSegment(NamedTuple):
    """Some samples, and the place of the first one in the recording."""

    offset: int
    samples: Floats


def cut_at_pauses(
    blocks: Iterable[Floats], rate: int, min_pause: Seconds
) -> Iterator[SpeechSegment]:
    """Give what lies between the pauses of at least `min_pause`, in pieces of up to 30 s.

    Where nobody pauses that long, the cut is at the quietest moment. The middle of a long pause is
    left out, so a recording of nothing but steady noise gives no piece.
    """
    step, pause = rate // _STEPS_PER_SECOND, min(min_pause * _STEPS_PER_SECOND, _LONGEST)
    held, offset = np.empty(0, np.float32), 0
    for block in blocks:
        held = np.concatenate([held, block])
        if len(held) < _HELD * step:
            continue
        settled = len(held) // step - round(pause) - _MARGIN  # later speech may join what follows
        for start, end in _spans(held, step, pause):
            if end > settled:
                settled = min(start, settled)
                break
            yield SpeechSegment(offset + start * step, held[start * step : end * step].copy())
        held, offset = held[settled * step :], offset + settled * step
    for start, end in _spans(held, step, pause):
        yield SpeechSegment(offset + start * step, held[start * step : end * step])


def _spans(samples: Floats, step: int, pause: float) -> Iterator[tuple[int, int]]:
    """Find the steps of each piece."""
    levels = _levels(samples, step)
    loud = np.flatnonzero(_is_loud(levels))
    if not len(loud):
        return
    breaks = np.flatnonzero(np.diff(loud) > pause)
    middles = (loud[breaks] + loud[breaks + 1]) // 2
    starts = np.maximum(loud[[0, *breaks + 1]] - _MARGIN, [0, *middles])
    ends = np.minimum(loud[[*breaks, -1]] + _MARGIN, [*middles, len(levels)])
    for start, end in zip(starts.tolist(), ends.tolist()):
        yield from _shortened(levels, start, end)


def _levels(samples: Floats, step: int) -> Doubles:
    """Measure each step. Differences between samples are deaf to hum and to an offset."""
    steps = samples[: len(samples) // step * step].reshape(-1, step)
    changes = np.diff(steps, axis=1)
    power = np.einsum("ij,ij->i", changes, changes).astype(np.float64) / step
    levels: Doubles = 10 * np.log10(_smoothed(power, 5) + 1e-3)
    return levels


def _is_loud(levels: Doubles) -> Bools:
    signal = levels[levels > _NO_SIGNAL]  # digital silence says nothing of the background
    if not len(signal):
        return levels > _NO_SIGNAL
    background = float(np.percentile(signal, 5))
    rise = min(max(0.3 * (float(signal.max()) - background), _LEAST_RISE), _MOST_RISE)
    return levels > background + rise


def _shortened(levels: Doubles, start: int, end: int) -> Iterator[tuple[int, int]]:
    if end - start <= _LONGEST:
        yield start, end
        return
    inner = _smoothed(levels[start:end], 41)[_SHORTEST_PART:-_SHORTEST_PART]
    cut = start + _SHORTEST_PART + int(inner.argmin())
    yield from _shortened(levels, start, cut)
    yield from _shortened(levels, cut, end)


def _smoothed(values: Doubles, width: int) -> Doubles:
    if not len(values):
        return values
    return np.convolve(np.pad(values, width // 2, "edge"), np.ones(width) / width, "valid")
