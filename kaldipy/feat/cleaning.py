"""What Julius does to audio before it analyses it: runs of zeros, DC offset and steady noise."""

import numpy as np

from kaldipy.arrays import Floats
from kaldipy.errors import FormatError, MismatchError
from kaldipy.feat.frames import Framing
from kaldipy.feat.frontend import FrameStream, as_samples
from kaldipy.feat.streaming import run_stream
from kaldipy.io.streams import Name, describe, open_output, read_bytes

_SHORTEST_RUN = 16
_DEAD_SAMPLE = -32767  # some sound cards give this, not 0, while they start
_OFFSET_SAMPLES = 48000


class ZeroStripper:
    """A stream of samples without the long runs of zeros that would have no logarithm."""

    def __init__(self) -> None:
        self._run = np.empty(0, np.float32)  # the zeros at the end, whose run may yet grow

    def accept(self, chunk: Floats, /) -> Floats:
        samples = np.concatenate([self._run, as_samples(chunk)])
        dead = (samples == 0) | (samples == _DEAD_SAMPLE)
        bounds = np.flatnonzero(np.diff(dead, prepend=False, append=False)).reshape(-1, 2)
        open_from = bounds[-1, 0] if dead[-1:].any() else len(samples)
        self._run = samples[open_from:][:_SHORTEST_RUN].copy()
        keep = np.ones(open_from, bool)
        for start, stop in bounds[bounds[:, 1] - bounds[:, 0] >= _SHORTEST_RUN]:
            keep[start:stop] = False
        return samples[:open_from] if keep.all() else samples[:open_from][keep]

    def finish(self) -> Floats:
        return self._run if len(self._run) < _SHORTEST_RUN else self._run[:0]


class OffsetRemover:
    """Subtracts from a stream its running mean, which is frozen after 48,000 samples."""

    def __init__(self) -> None:
        self._total = 0.0
        self._count = 0

    def accept(self, chunk: Floats, /) -> Floats:
        samples = as_samples(chunk)
        early = samples[: _OFFSET_SAMPLES - self._count]
        totals = np.cumsum(np.concatenate([[self._total], early]))
        means = totals / np.maximum(self._count + np.arange(len(totals)), 1)
        self._total, self._count = totals[-1], self._count + len(early)
        offsets = np.pad(means, (0, len(samples) - len(early)), "edge")[1:]
        return np.rint(samples - offsets).astype(np.float32)

    def finish(self) -> Floats:
        return np.empty(0, np.float32)


def strip_zeros(samples: Floats) -> Floats:
    """A whole recording without its long runs of zeros."""
    return run_stream(ZeroStripper(), [samples])


def remove_offset(samples: Floats) -> Floats:
    """A whole recording less its mean. Like Julius, it stays in whole numbers."""
    return np.rint(samples - np.float32(samples.sum(dtype=np.float64) / max(len(samples), 1)))


def measure_noise(samples: Floats, framing: Framing) -> Floats:
    """The mean magnitude spectrum of a recording, (fft_length // 2 + 1,)."""
    if len(samples) < framing.length:
        raise MismatchError(
            f"a noise spectrum needs at least {framing.length} samples, not {len(samples)}"
        )
    stream = FrameStream(
        framing,
        lambda span: framing.magnitudes(framing.taper(span)),
        dim=framing.fft_length // 2 + 1,
    )
    return np.asarray(run_stream(stream, [samples]).mean(axis=0, dtype=np.float64), np.float32)


def subtract_noise(magnitudes: Floats, noise: Floats, *, alpha: float, floor: float) -> Floats:
    """Take `alpha` times the noise's power away; where none would be left, scale by `floor`."""
    power = magnitudes**2 - alpha * noise**2
    return np.where(power < 0, floor * magnitudes, np.sqrt(np.abs(power)))


def read_noise(name: Name, framing: Framing) -> Floats:
    """Read a spectrum from ``mkss``: a count, then a float for each FFT point, big-endian."""
    data = read_bytes(name)
    size = int.from_bytes(data[:4])
    if len(data) != 4 + 4 * size or not np.isfinite(noise := np.frombuffer(data, ">f4")[1:]).all():
        raise FormatError(f"{describe(name)} is not a noise spectrum; make one with mkss")
    if size != framing.fft_length:
        raise MismatchError(
            f"{describe(name)} has {size} FFT points, but frames of {framing.length} samples have "
            f"{framing.fft_length}; run mkss with that frame size"
        )
    return noise[: size // 2 + 1].astype(np.float32)


def write_noise(name: Name, noise: Floats) -> None:
    """Write what `measure_noise` gave, with the mirrored half that the format includes."""
    spectrum = np.concatenate([noise, noise[-2:0:-1]])
    with open_output(name) as stream:
        stream.write(len(spectrum).to_bytes(4) + spectrum.astype(">f4").tobytes())
