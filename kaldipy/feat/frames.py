"""From samples to overlapping frames, and from frames to spectra.

Frames travel in tiles: arrays of shape (tiles, TILE, ...), in which frame t of an utterance
always sits at place t % TILE. BLAS may round a row differently according to its place in a
matrix and the matrix's size, so fixing both makes every feature independent, to the last bit,
of how the audio was cut into chunks. A span is the run of samples that some whole tiles cover.
"""

import functools
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np

from kaldipy.arrays import Array, Floats
from kaldipy.errors import UsageError

TILE = 16
TINY = float(np.finfo(np.float32).eps)  # the floor under every logarithm

WindowType = Literal["povey", "hamming", "hanning", "sine", "rectangular", "blackman"]

_MAX_FRAME_LENGTH = 1 << 16
_NOISE_TABLE = 1 << 17
_NOISE_RUN = 1 << 15


@dataclass(frozen=True)
class Framing:
    """How audio is cut into frames, and how each is prepared for the FFT. Sizes are in samples."""

    length: int
    shift: int
    snip_edges: bool = True
    round_to_power_of_two: bool = True
    remove_dc_offset: bool = True
    preemphasis: float = 0.97
    window_type: WindowType = "povey"
    blackman_coeff: float = 0.42

    def __post_init__(self) -> None:
        if not (2 <= self.length <= _MAX_FRAME_LENGTH and 1 <= self.shift <= _MAX_FRAME_LENGTH):
            raise UsageError(
                f"frames of {self.length} samples every {self.shift} are out of range: "
                f"the length must be 2 to {_MAX_FRAME_LENGTH}, and the shift 1 to the same"
            )
        if not 0.0 <= self.preemphasis <= 1.0:
            raise UsageError(f"pre-emphasis must be between 0 and 1, not {self.preemphasis}")

    @property
    def fft_length(self) -> int:
        """The length of a frame once it is padded with zeros."""
        return 1 << (self.length - 1).bit_length() if self.round_to_power_of_two else self.length

    def first_sample(self, frame: int) -> int:
        """Where a frame begins: before 0 if it is centred on the start of the audio."""
        return frame * self.shift + (0 if self.snip_edges else self.shift // 2 - self.length // 2)

    def num_whole_frames(self, num_samples: int) -> int:
        """How many frames end within the first `num_samples`."""
        return max(0, 1 + (num_samples - self.first_sample(0) - self.length) // self.shift)

    def num_frames(self, num_samples: int) -> int:
        """How many frames a finished utterance of `num_samples` gives."""
        if self.snip_edges:
            return self.num_whole_frames(num_samples)
        return (num_samples + self.shift // 2) // self.shift

    def taper(self, span: Floats) -> Floats:
        """Centre, pre-emphasise, window and pad the frames of a span: (tiles, TILE, fft_length)."""
        frames = self._overlapping(span)
        # Frames overlap, so it is cheaper to filter the span once and then mend each frame's start.
        emphasised = span.copy()
        emphasised[1:] -= self.preemphasis * span[:-1]
        remainder = 1.0 - self.preemphasis  # what pre-emphasis leaves of a constant
        tapered = np.zeros((len(frames), TILE, self.fft_length), np.float32)
        tapered[..., : self.length] = self._overlapping(emphasised)
        tapered[..., 0] = remainder * frames[..., 0]
        if self.remove_dc_offset:
            tapered -= remainder / self.length * np.einsum("tfs->tf", frames)[..., None]
        tapered *= self.window
        return tapered

    def raw_energy(self, span: Floats) -> Floats:
        """The energy of a span's frames before pre-emphasis and the window: (tiles, TILE)."""
        frames = self._overlapping(span.astype(np.float64))
        energy = np.vecdot(frames, frames)
        if self.remove_dc_offset:
            energy -= np.einsum("tfs->tf", frames) ** 2 / self.length
        return energy.astype(np.float32)

    def magnitudes(self, tapered: Floats) -> Floats:
        """The magnitude spectrum of each tapered frame: (tiles, TILE, fft_length // 2 + 1)."""
        # Without a norm, numpy takes float32 through its float64 FFT, which is six times slower.
        spectra: Floats = np.abs(np.fft.rfft(tapered, norm="forward"))
        spectra *= self.fft_length
        return spectra

    def _overlapping(self, span: Array) -> Array:
        """View a contiguous span as (tiles, TILE, length)."""
        num_tiles = (len(span) - self.length + self.shift) // (TILE * self.shift)
        strides = [span.itemsize * step for step in (TILE * self.shift, self.shift, 1)]
        return np.ndarray((num_tiles, TILE, self.length), span.dtype, span.data, strides=strides)

    @functools.cached_property
    def window(self) -> Floats:
        """The padded window, once for each frame of a tile."""
        angle = np.linspace(0.0, 2.0 * np.pi, self.length)
        hanning = 0.5 - 0.5 * np.cos(angle)
        shapes = {
            "povey": hanning**0.85,
            "hamming": 0.08 + 0.92 * hanning,
            "hanning": hanning,
            "sine": np.sin(angle / 2.0),
            "rectangular": np.ones(self.length),
            "blackman": hanning + (0.5 - self.blackman_coeff) * (np.cos(2.0 * angle) - 1.0),
        }
        if self.window_type not in shapes:
            raise UsageError(f"unknown window {self.window_type!r}: use {', '.join(shapes)}")
        padding = self.fft_length - self.length
        window = np.pad(shapes[self.window_type], (0, padding))
        return np.tile(window.astype(np.float32), (TILE, 1))


def noise_runs(
    deviation: float, key: str, position: int, size: int
) -> Iterator[tuple[slice, Floats]]:
    """Yield Gaussian noise for `size` samples from `position` on, each piece with its place.

    It depends only on the key and each sample's position. Drawing a number for every sample would
    cost as much as the FFT, so runs come from one table, at offsets that the key and the run's
    number choose.
    """
    table = _noise_table(deviation)
    done = 0
    while done < size:
        run, within = divmod(position + done, _NOISE_RUN)
        offset = zlib.crc32(f"{run} {key}".encode(errors="replace")) % _NOISE_TABLE + within
        count = min(_NOISE_RUN - within, size - done)
        yield slice(done, done + count), table[offset : offset + count]
        done += count


@functools.lru_cache(maxsize=4)
def _noise_table(deviation: float) -> Floats:
    # RandomState, unlike Generator, gives the same numbers in every version of numpy.
    return (
        np.random.RandomState(0)
        .normal(0.0, deviation, _NOISE_TABLE + _NOISE_RUN)
        .astype(np.float32)
    )
