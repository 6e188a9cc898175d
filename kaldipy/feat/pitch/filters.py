"""The pitch tracker's two windowed sinc filters: one thins the samples, one fills in the lags."""

import math

import numpy as np

from kaldipy.arrays import Array, Doubles, Floats
from kaldipy.errors import LimitError
from kaldipy.feat.pitch.options import PitchOptions
from kaldipy.options import require

MAX_PITCHES = 8000
MAX_SAMPLES = 2000  # in a frame and in the longest lag, at the rate of the search
_MAX_TAPS = 1 << 22


class Lowpass:
    """From the rate of the audio to that of the search, which repeat `period` and `len(taps)`.

    Output sample `k * len(taps) + p` is the product of `taps[p]` with the input from
    `k * period + starts[p]` on.
    """

    def __init__(self, options: PitchOptions) -> None:
        rate, new_rate = int(options.sample_frequency), int(options.resample_frequency)
        self.period, phases = (each // math.gcd(rate, new_rate) for each in (rate, new_rate))
        cutoff, zeros = options.lowpass_cutoff, options.lowpass_filter_width
        reach = zeros / (2 * cutoff)
        width = int(2 * reach * rate) + 1
        if phases * width > _MAX_TAPS:
            raise LimitError(
                f"the pitch tracker's low-pass filter would pass {_MAX_TAPS} taps; "
                "lower --lowpass-filter-width, or choose a rounder --resample-frequency"
            )
        times = np.arange(phases) / new_rate
        self.starts = np.ceil((times - reach) * rate).astype(np.int64)
        offsets = np.add.outer(self.starts, np.arange(width)) / rate - times[:, None]
        self.taps = (_windowed_sinc(offsets, cutoff, zeros) / rate).astype(np.float32)
        self._reach = int(np.float32(reach) * np.float32(rate * phases))  # in ticks of both clocks

    def count(self, num_samples: int, *, finished: bool = False) -> int:
        """How many samples come of so many, leaving out those that later ones would change."""
        ticks = num_samples * len(self.taps) - (0 if finished else self._reach)
        return max(0, -(-ticks // self.period))

    def first_input(self, sample: int) -> int:
        """Where the input of an output sample begins."""
        cycle, phase = divmod(sample, len(self.taps))
        return cycle * self.period + int(self.starts[phase])


class Lags:
    """The whole lags, `first` to `last`, that are measured, and the pitches that are searched.

    Attributes:
        seconds: The period of each pitch, rising by equal ratios.
        weights: (measured lags, pitches), which interpolate a correlation at those periods.
        bands: The first and the end of the pitches that each measured lag has a weight for.
    """

    def __init__(self, options: PitchOptions) -> None:
        rate, zeros = options.resample_frequency, options.upsample_filter_width
        self.first = math.ceil(rate * (1 / options.max_f0 - zeros / (2 * rate)))
        self.last = math.floor(rate * (1 / options.min_f0 + zeros / (2 * rate)))
        require(
            0 <= self.first <= self.last <= MAX_SAMPLES,
            f"the pitch tracker's lags would be {self.first} to {self.last} samples, outside 0 to "
            f"{MAX_SAMPLES}; check --min-f0, --max-f0, --resample-frequency and "
            "--upsample-filter-width",
        )
        self.seconds = _periods(options)
        from_first = self.seconds - np.float32(self.first / rate)
        measured = np.arange(self.last + 1 - self.first, dtype=np.float32) / np.float32(rate)
        offsets = from_first - measured[:, None]
        self.weights = (_windowed_sinc(offsets, rate / 2, zeros) / rate).astype(np.float32)
        used = self.weights != 0
        self.bands = np.column_stack([used.argmax(1), used.shape[1] - used[:, ::-1].argmax(1)])


def _periods(options: PitchOptions) -> Floats:
    """Each is rounded to float32 before the next is made of it, which gives Kaldi's very values."""
    periods, ratio = [np.float32(1 / options.max_f0)], 1 + float(np.float32(options.delta_pitch))
    while (longer := np.float32(float(periods[-1]) * ratio)) <= np.float32(1 / options.min_f0):
        if len(periods) == MAX_PITCHES:
            raise LimitError(f"there are over {MAX_PITCHES} pitches to search; raise --delta-pitch")
        periods.append(longer)
    return np.array(periods)


def _windowed_sinc(seconds: Array, cutoff: float, zeros: int) -> Doubles:
    crossings = 2 * cutoff * seconds.astype(np.float64)
    window = np.where(abs(crossings) < zeros, 0.5 + 0.5 * np.cos(np.pi * crossings / zeros), 0.0)
    response: Doubles = 2 * cutoff * np.sinc(crossings) * window
    return response
