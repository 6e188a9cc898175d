"""Audio files of any common format, as float32 samples in Kaldi's 16-bit range."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import BinaryIO

import numpy as np

from kaldipy.arrays import Floats, Seconds
from kaldipy.errors import FormatError, MismatchError, require_type
from kaldipy.io import sphere, wav
from kaldipy.io.codecs import Codec
from kaldipy.io.pcm import RATES, AudioSource
from kaldipy.io.serial import Reader, Writer
from kaldipy.io.sndfile import open_compressed
from kaldipy.io.streams import Name, describe, open_input, open_output
from kaldipy.options import require

_log = logging.getLogger(__name__)

_LEAST_SHARE_OF_RATE = 0.75
_warned_rates: set[tuple[float, float]] = set()


@dataclass(frozen=True, eq=False)
class Audio:
    """A recording: float32 `samples` in the 16-bit range, (samples,) or (samples, channels)."""

    samples: Floats
    sample_rate: int

    @property
    def num_channels(self) -> int:
        return 1 if self.samples.ndim == 1 else self.samples.shape[1]

    @property
    def duration(self) -> Seconds:
        return len(self.samples) / self.sample_rate

    def channel(self, index: int) -> "Audio":
        """One channel, counted from 0."""
        _check_channel(index, self.num_channels, "the audio")
        return self if self.samples.ndim == 1 else replace(self, samples=self.samples[:, index])

    def segment(
        self, start: Seconds, end: Seconds = -1, *, max_overshoot: Seconds = 0.5
    ) -> "Audio":
        """A stretch of the audio. An end of -1, or one slightly too late, is the audio's end."""
        clipped = self.duration if end == -1 else min(end, self.duration)
        if not 0 <= start < clipped or end > self.duration + max_overshoot:
            raise MismatchError(
                f"the segment from {start:g} to {end:g} s is empty or outside the audio, "
                f"which lasts {self.duration:g} s"
            )
        first, last = (int(time * self.sample_rate + 0.5) for time in (start, clipped))
        return replace(self, samples=self.samples[first:last])

    def as_source(self, name: str) -> AudioSource:
        """The audio as a single block."""
        block = self.samples.reshape(len(self.samples), self.num_channels)
        return AudioSource(name, self.sample_rate, self.num_channels, len(block), iter([block]))


def read_audio(
    name: Name, *, sample_rate: float | None = None, channel: int | None = None, mono: bool = True
) -> Audio:
    """Read a WAV, FLAC, Opus, Vorbis, MP3 or SPHERE file, whatever its extension.

    Several channels are mixed down, unless `channel` picks one or `mono` is false. Audio at
    another rate than `sample_rate` is resampled. Both are logged as warnings.

    >>> audio = read_audio("docs/hello.flac")
    >>> audio.sample_rate, audio.samples.dtype
    (16000, dtype('float32'))
    """
    with open_audio(name) as source:
        return collect(convert(source, sample_rate=sample_rate, channel=channel, mono=mono))


def read_audio_blocks(
    name: Name, *, sample_rate: float | None = None, channel: int | None = None
) -> Iterator[Floats]:
    """Stream the mono samples that `read_audio` would give, for recordings of any length."""
    with open_audio(name) as source:
        for block in convert(source, sample_rate=sample_rate, channel=channel).blocks:
            yield block[:, 0]


def read_duration(name: Name, *, trust_header: bool = True) -> Seconds:
    """The length of a recording, from its header where that tells it."""
    with open_audio(name) as source:
        return source.duration(trust_header=trust_header)


def write_wav(name: Name, audio: Audio) -> None:
    """Write 16-bit WAV. Samples are rounded, and clipped to that range."""
    require_type(audio, Audio, "write Audio(samples, sample_rate)")
    with open_output(name) as stream:
        stream.write(wav.encode_wav(audio.samples, audio.sample_rate))


@contextmanager
def open_audio(name: Name) -> Iterator[AudioSource]:
    """Open an extended file name and read its header."""
    with open_input(name) as stream:
        yield open_stream(stream, describe(name))


def open_stream(stream: BinaryIO, name: str) -> AudioSource:
    """Read the header of the audio in a stream. Its first bytes tell the format."""
    magic = stream.read(4)
    if not magic:
        raise FormatError(f"{name} is empty, where audio was expected")
    if magic in wav.MAGICS:
        return wav.open_wav(magic, stream, name)
    if magic == sphere.MAGIC:
        return sphere.open_sphere(stream, name)
    return open_compressed(magic, stream, name)


def convert(
    source: AudioSource,
    *,
    sample_rate: float | None = None,
    channel: int | None = None,
    mono: bool = True,
    quiet: bool = False,
) -> AudioSource:
    """Pick a channel or mix down, and resample, as `read_audio` describes."""
    level = logging.DEBUG if quiet else logging.WARNING
    if channel is not None:
        _check_channel(channel, source.num_channels, source.name)
        picked = (block[:, channel : channel + 1] for block in source.blocks)
        source = replace(source, num_channels=1, blocks=picked)
    elif mono and source.num_channels > 1:
        _log.log(level, "%s: mixing %d channels down to one", source.name, source.num_channels)
        mixed = (block.mean(axis=1, keepdims=True) for block in source.blocks)
        source = replace(source, num_channels=1, blocks=mixed)
    if sample_rate is None or (rate := round(sample_rate)) == source.sample_rate:
        return source
    require(rate in RATES, f"cannot resample to {rate} Hz; give {RATES[0]} to {RATES[-1]}")
    _log.log(level, "%s: resampling from %d to %d Hz", source.name, source.sample_rate, rate)
    return replace(source, sample_rate=rate, num_samples=None, blocks=_resample(source, rate))


def warn_of_narrow_band(rate: float, model_rate: float) -> None:
    """Say, once for each pair of rates, that audio lacks much of what a model listens to."""
    if rate < _LEAST_SHARE_OF_RATE * model_rate and (rate, model_rate) not in _warned_rates:
        _warned_rates.add((rate, model_rate))
        _log.warning(
            "Audio at %g Hz lacks the high frequencies that a model of %g Hz expects, so more "
            "words will be wrong; a model trained at the lower rate does better.",
            rate,
            model_rate,
        )


def collect(source: AudioSource) -> Audio:
    """Read the rest of a source into memory."""
    blocks = list(source.blocks) or [np.empty((0, source.num_channels), np.float32)]
    samples = blocks[0] if len(blocks) == 1 else np.concatenate(blocks)
    if source.num_channels == 1:
        samples = np.ascontiguousarray(samples[:, 0])
    return Audio(samples, source.sample_rate)


def _resample(source: AudioSource, rate: int) -> Iterator[Floats]:
    import soxr

    resampler = soxr.ResampleStream(source.sample_rate, rate, source.num_channels)
    for block in source.blocks:
        yield resampler.resample_chunk(np.ascontiguousarray(block))
    yield resampler.resample_chunk(np.empty((0, source.num_channels), np.float32), last=True)


def _check_channel(index: int, num_channels: int, name: str) -> None:
    if not 0 <= index < num_channels:
        raise MismatchError(f"{name} has no channel {index}, only 0 to {num_channels - 1}")


def _read_archived(reader: Reader) -> Audio:
    magic = reader.raw(4)
    if magic not in wav.MAGICS:
        raise reader.error("expected WAV audio; a list of audio files is read with scp:, not ark:")
    return collect(wav.open_wav(magic, reader.stream, reader.source))


def _write_archived(writer: Writer, audio: Audio) -> None:
    require_type(audio, Audio, "write Audio(samples, sample_rate)")
    require(writer.binary, "audio has no text form; drop the 't' from the specifier")
    # A data size of 0 means "to the end of the stream", which would swallow the later entries.
    require(len(audio.samples) > 0, "audio without any samples cannot go in an archive")
    writer.raw(wav.encode_wav(audio.samples, audio.sample_rate))


WAVE: Codec[Audio] = Codec(
    "audio",
    _read_archived,
    _write_archived,
    marked=False,
    load=lambda location: read_audio(location, mono=False),
)
"""Tables of recordings, with their own rates and channels. A script file may list any format."""
