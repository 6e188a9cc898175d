"""Audio input of the Python API: a path, an array of samples, or a data folder's utterance."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from kaldipy.arrays import Floats
from kaldipy.corpus.data_folder import ScpUtterance
from kaldipy.errors import UsageError
from kaldipy.io.audio import Audio, open_audio
from kaldipy.io.pcm import FULL_SCALE, RATES, AudioSource, bounded
from kaldipy.io.streams import Name
from kaldipy.options import require

Sound: TypeAlias = Name | Audio | NDArray[Any] | ScpUtterance
"""A path, samples of shape (samples,) or (samples, channels), or a data folder's utterance.

Floats run from -1 to 1, or are in the 16-bit range if any is beyond ±8. The types uint8, int8,
int16 and int32 use their whole range, and int64 uses that of int16.
"""

_LOUDEST_UNIT_FLOAT = 8.0
_MOST_CHANNELS = 256
_BLOCK = 1 << 18


@contextmanager
def open_sound(sound: Sound, sample_rate: float | None = None) -> Iterator[AudioSource]:
    """Open a recording with its own rate and channels. Only an array needs `sample_rate`."""
    if isinstance(sound, str | os.PathLike):
        with open_audio(sound if sound == "-" else Path(sound)) as source:
            yield source
    elif isinstance(sound, ScpUtterance):
        with sound.open() as source:
            yield source
    elif isinstance(sound, Audio):
        yield _source(sound.samples, sound.sample_rate, 0.0, 1.0)
    else:
        samples = _as_samples(sound)
        require(sample_rate is not None, "samples need their rate; give sample_rate=16000, say")
        yield _source(samples, sample_rate or 0, *_zero_and_gain(samples))


def name_of(sound: Sound) -> str:
    """Return a file's name without its suffix, or ``audio`` for samples."""
    return Path(sound).stem if isinstance(sound, str | os.PathLike) else "audio"


def _as_samples(sound: object) -> NDArray[Any]:
    """Refuse bytes, which numpy would take for 8-bit samples, and whatever else is not numbers."""
    require(
        not isinstance(sound, bytes | bytearray),
        "bytes do not say what they hold; give numpy.frombuffer(data, 'int16') for raw samples, "
        "or what soundfile.read(io.BytesIO(data)) returns for a file's",
    )
    with suppress(ValueError):  # of a pair of samples and their rate, for one
        if (samples := np.asarray(sound)).dtype.kind not in "OSU":
            return samples
    raise UsageError(f"this {type(sound).__name__} is no recording; give one path, or samples")


def _zero_and_gain(samples: NDArray[Any]) -> tuple[float, float]:
    kind, size = samples.dtype.kind, samples.dtype.itemsize
    require(kind in "iuf", f"samples of type {samples.dtype} cannot be used; give int16 or floats")
    if kind == "f":
        loudest = np.abs(samples).max(initial=0, where=np.isfinite(samples))
        return 0.0, FULL_SCALE if loudest <= _LOUDEST_UNIT_FLOAT else 1.0
    half = 2.0 ** (8 * size - 1) if size < 8 else FULL_SCALE
    return half if kind == "u" else 0.0, FULL_SCALE / half


def _source(samples: NDArray[Any], rate: float, zero: float, gain: float) -> AudioSource:
    """Convert a block at a time, so that a long recording is never copied whole."""
    require(RATES[0] <= rate <= RATES[-1], f"the sample rate is {rate}; give it in Hz")
    frames = samples[:, None] if samples.ndim == 1 else samples
    require(
        frames.ndim == 2 and 0 < frames.shape[1] <= _MOST_CHANNELS,
        f"the samples have the shape {samples.shape}; give (samples,) or (samples, channels)",
    )

    def blocks() -> Iterator[Floats]:
        for start in range(0, len(frames), _BLOCK):
            yield bounded((frames[start : start + _BLOCK].astype(np.float32) - zero) * gain)

    return AudioSource("the samples", round(rate), frames.shape[1], len(frames), blocks())
