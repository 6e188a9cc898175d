"""What every front end shares: the way from a stream of samples to tiles of frames."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from kaldipy.arrays import Floats
from kaldipy.errors import UsageError, warn
from kaldipy.feat.frames import TILE, Framing, noise_runs
from kaldipy.feat.streaming import FeatureStream, run_stream

BLOCK = 16 * TILE  # frames analysed at once: their spectra stay in the second-level cache


class FrontEnd(ABC):
    """Turns mono audio, in the 16-bit range and at `sample_rate`, into `dim` numbers a frame."""

    def __init__(self, framing: Framing, *, sample_rate: float, dim: int) -> None:
        _keep_freed_memory()
        self.framing = framing
        self.sample_rate = sample_rate
        self.dim = dim

    @property
    def frame_shift(self) -> float:
        """Seconds from one frame to the next."""
        return self.framing.shift / self.sample_rate

    def compute(self, samples: ArrayLike, *, key: str = "") -> Floats:
        """The float32 (frames, dim) features of a whole utterance. `key` seeds the dither."""
        mono = as_samples(samples)
        # Audio libraries give doubles from -1 to 1; our own readers never give doubles.
        if getattr(samples, "dtype", None) == np.float64 and 0 < abs(mono).max(initial=0) <= 1:
            warn("the samples lie within ±1, and not in the 16-bit range; multiply them by 32768")
        return run_stream(self.stream(key=key), [mono])

    @abstractmethod
    def stream(self, *, key: str = "") -> FeatureStream:
        """Begin an utterance whose samples arrive in chunks."""


def as_samples(samples: ArrayLike) -> Floats:
    """Mono samples as float32, copied only if they are not that already."""
    try:
        mono = np.asarray(samples, np.float32)
    except (TypeError, ValueError):
        raise UsageError(
            f"expected samples, not {type(samples).__name__}; pass read_audio(name).samples"
        ) from None
    if mono.ndim != 1:
        raise UsageError(f"expected one channel of samples, not an array of shape {mono.shape}")
    return mono


@functools.cache
def _keep_freed_memory() -> None:
    """Stop glibc handing each utterance's arrays back to the system, to be faulted in again.

    It keeps twice the size of the largest block that it has seen freed. That saves a fifth of the
    time, and costs nothing elsewhere, because this block is never touched.
    """
    np.empty(1 << 24, np.uint8)


class FrameStream:
    """Keeps the samples that the next frames need, and analyses frames as they are complete.

    `analyse` maps a span of samples to its features, (tiles, TILE, dim).
    """

    def __init__(
        self,
        framing: Framing,
        analyse: Callable[[Floats], Floats],
        *,
        dim: int,
        dither: float = 0.0,
        key: str = "",
        block: int = BLOCK,
    ) -> None:
        self._block_size = block
        self._framing = framing
        self._analyse = analyse
        self._dim = dim
        self._dither = dither
        self._key = key
        self._held = np.empty(0, np.float32)  # samples, then zeros that fill up the last tile
        self._origin = 0  # the position of the first held sample
        self._num_samples = 0
        self._num_frames = 0

    def accept(self, chunk: Floats, /) -> Floats:
        """Take samples, and give the frames that end within them."""
        self._append(as_samples(chunk))
        framing, received = self._framing, self._num_samples
        return self._give(min(framing.num_whole_frames(received), framing.num_frames(received)))

    def finish(self) -> Floats:
        """Give the frames that overhang the end, if edges are not snipped."""
        return self._give(self._framing.num_frames(self._num_samples))

    def _append(self, samples: Floats) -> None:
        old = self._num_samples - self._origin
        end = old + len(samples)
        held = np.empty(end + TILE * self._framing.shift, np.float32)
        held[:old], held[end:] = self._held[:old], 0.0
        if self._dither:
            for place, noise in noise_runs(
                self._dither, self._key, self._num_samples, len(samples)
            ):
                np.add(samples[place], noise, out=held[old:][place])
        else:
            held[old:end] = samples
        self._held = held
        self._num_samples += len(samples)

    def _give(self, end: int) -> Floats:
        if end <= self._num_frames:
            return np.empty((0, self._dim), np.float32)
        first = self._num_frames - self._num_frames % TILE
        size = self._block_size
        blocks = [self._block(at, min(size, end - at)) for at in range(first, end, size)]
        features = np.concatenate(blocks)[self._num_frames - first : end - first]
        self._num_frames = end
        self._forget_before(self._framing.first_sample(end - end % TILE - 1))
        return features

    def _block(self, first_frame: int, count: int) -> Floats:
        framing, size = self._framing, count + -count % TILE
        start = framing.first_sample(first_frame)
        stop = framing.first_sample(first_frame + size - 1) + framing.length
        if start < 0 or first_frame + count > framing.num_whole_frames(self._num_samples):
            span = self._mirrored(start, stop)
        else:
            span = self._held[start - self._origin : stop - self._origin]
        return self._analyse(span).reshape(size, -1)

    def _mirrored(self, start: int, stop: int) -> Floats:
        """The samples from `start` to `stop`, mirrored where they lie outside the audio."""
        before, after = max(0, -start), max(0, stop - self._num_samples)
        origin = 0 if before else max(self._origin, start - self._framing.length)
        samples = self._held[origin - self._origin : self._num_samples - self._origin]
        padded = np.pad(samples, (before, after), "symmetric")
        return padded[start + before - origin : stop + before - origin]

    def _forget_before(self, position: int) -> None:
        origin = min(max(position, self._origin), self._num_samples)
        self._held = self._held[origin - self._origin :]
        self._origin = origin
