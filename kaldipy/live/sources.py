"""Inputs: files, standard input and the microphone, each as a series of chunks."""

import io
import logging
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO, Literal, cast

import numpy as np

from kaldipy.arrays import Floats
from kaldipy.errors import KaldipyError, UsageError
from kaldipy.io.audio import convert, open_stream
from kaldipy.io.htk import read_htk
from kaldipy.io.pcm import AudioSource, SampleFormat
from kaldipy.io.streams import Name, describe, open_input
from kaldipy.io.text import read_lines
from kaldipy.io.wav import MAGICS
from kaldipy.live.net import Connection
from kaldipy.live.options import Kind

_log = logging.getLogger(__name__)

_MICROPHONE_BLOCK = 0.02  # seconds
_WHOLE_SAMPLES = 24  # bytes; a multiple of every size that a sample can have


@dataclass(frozen=True)
class Source:
    """An input for `Stream.events`. It is opened when its first chunk is asked for.

    Attributes:
        chunks: Samples, or vectors (frames, dim). None ends a segment.
        connection: The client that sends them, if it is one.
    """

    name: str
    kind: Kind
    chunks: Iterator[Floats | None]
    connection: Connection | None = None


def audio_file(
    name: Name,
    sample_rate: float,
    *,
    raw: Literal["<", ">"] | None = None,
    raw_rate: int | None = None,
) -> Source:
    """Open audio of any format, mixed down and resampled. ``-`` is standard input.

    With `raw`, a byte order, input that is not WAV is 16-bit mono at `raw_rate` or `sample_rate`.
    Such input and WAV are passed on as they arrive.
    """

    def chunks() -> Iterator[Floats]:
        with open_input(_plain(name)) as stream:
            source = _open_live(stream, describe(name), raw, raw_rate or round(sample_rate))
            for block in convert(source, sample_rate=sample_rate).blocks:
                yield block[:, 0]

    return Source(str(name), "audio", chunks())


def vector_file(name: Name, kind: Kind = "features") -> Source:
    """Open an HTK parameter file of features, or of log10 state scores."""
    return Source(str(name), kind, (read_htk(_plain(each)).frames for each in [name]))


def read_file_list(name: Name) -> list[Path]:
    """Read one path a line. A line that starts with ``#`` is a comment."""
    return [Path(line.text) for line in read_lines(_plain(name)) if not line.text.startswith("#")]


def microphone(sample_rate: float, device: str | int | None = None) -> Source:
    """Open a recording device, by its number or a part of its name; by default the system's."""
    try:
        import sounddevice
    except (ImportError, OSError) as error:
        raise UsageError(
            f"the microphone needs PortAudio and pip install 'kaldipy[microphone]' ({error})"
        ) from None
    chosen = int(device) if isinstance(device, str) and device.isdecimal() else device

    def record(rate: float) -> Iterator[Floats]:
        # The high latency is a large buffer, which holds the sound while a search ends.
        with sounddevice.InputStream(
            samplerate=rate, device=chosen, channels=1, dtype="int16", latency=0.5
        ) as stream:
            _log.info("listening; please speak")
            while True:
                samples, overflowed = stream.read(round(_MICROPHONE_BLOCK * rate))
                if overflowed:
                    _log.warning("some sound was lost: recognition fell behind the microphone")
                yield samples.astype(np.float32)

    def chunks() -> Iterator[Floats]:
        try:
            rate = round(sounddevice.query_devices(chosen, "input")["default_samplerate"])
            source = AudioSource("the microphone", rate, 1, None, record(rate))
            for block in convert(source, sample_rate=sample_rate, quiet=True).blocks:
                yield block[:, 0]
        except (sounddevice.PortAudioError, ValueError) as error:
            raise KaldipyError(f"the microphone: {error}; see python -m sounddevice") from None

    return Source("microphone", "audio", chunks())


def _plain(name: Name) -> Name:
    """A name here never runs a command, as one that ends in ``|`` does in a table."""
    return name if name == "-" else Path(name)


class _Arrivals:
    """A stream whose long reads return what has arrived, in multiples of `stride` bytes."""

    def __init__(self, stream: io.BufferedReader, head: bytes) -> None:
        self._stream, self._head = stream, head
        self.stride = 0  # until it is set, reads wait for all that they ask

    def seekable(self) -> bool:
        return False

    def read(self, size: int = -1) -> bytes:
        head, self._head = (self._head, b"") if size < 0 else (self._head[:size], self._head[size:])
        rest = size - len(head) if size >= 0 else -1
        if not self.stride:
            return head + self._stream.read(rest)
        data = head + self._stream.read1(rest)
        return data + self._stream.read(min(-len(data) % self.stride, size - len(data)))


def _open_live(
    stream: io.BufferedReader, name: str, raw: Literal["<", ">"] | None, rate: int
) -> AudioSource:
    if stream.seekable() and not raw:
        return open_stream(stream, name)
    head = stream.read(4)
    arrivals = _Arrivals(stream, head)
    if raw and head not in MAGICS:
        arrivals.stride, layout = 2, SampleFormat("signed", 2, 1, raw)
        blocks = map(layout.decode, iter(lambda: arrivals.read(1 << 16), b""))
        return AudioSource(name, rate, 1, None, blocks)
    source = open_stream(cast(BinaryIO, arrivals), name)
    if head in MAGICS:
        arrivals.stride = _WHOLE_SAMPLES * source.num_channels
    return source
