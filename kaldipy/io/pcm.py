"""Uncompressed samples, and the form in which every audio reader hands them on."""

import logging
from collections.abc import Iterator
from dataclasses import dataclass
from typing import BinaryIO, Literal

import numpy as np

from kaldipy.arrays import Floats, Seconds
from kaldipy.errors import FormatError

_log = logging.getLogger(__name__)

BLOCK_SAMPLES = 1 << 19  # over all channels
FULL_SCALE = 32768.0

Encoding = Literal["signed", "unsigned", "float", "mu-law", "a-law"]

_MAX_CHANNELS = 256
_LOUDEST = 2.0**31
RATES = range(100, 1_000_001)


@dataclass(frozen=True)
class AudioSource:
    """Audio whose header has been read.

    `blocks` yields float32 (samples, channels) in the 16-bit range, while the stream is open.
    `num_samples` is what the header claims for each channel, if it claims anything.
    """

    name: str
    sample_rate: int
    num_channels: int
    num_samples: int | None
    blocks: Iterator[Floats]

    def __post_init__(self) -> None:
        if self.sample_rate not in RATES or not 1 <= self.num_channels <= _MAX_CHANNELS:
            raise FormatError(
                f"{self.name}: the header is corrupt: it claims {self.num_channels} channels "
                f"at {self.sample_rate} Hz"
            )

    def duration(self, *, trust_header: bool = True) -> Seconds:
        """The length. Unless the header tells it, this uses up the blocks."""
        claimed = self.num_samples if trust_header else None
        return (claimed or sum(map(len, self.blocks))) / self.sample_rate


@dataclass(frozen=True)
class SampleFormat:
    """How interleaved samples are stored. `width` is in bytes."""

    encoding: Encoding
    width: int
    num_channels: int
    byte_order: Literal["<", ">"] = "<"

    @property
    def is_supported(self) -> bool:
        """Whether `decode` knows this encoding at this width."""
        return self.width in {"signed": (1, 2, 3, 4), "float": (4, 8)}.get(self.encoding, (1,))

    @property
    def stride(self) -> int:
        """Bytes from one sample to the next of the same channel."""
        return self.width * self.num_channels

    def decode(self, data: bytes) -> Floats:
        """Float32 (samples, channels) in the 16-bit range. A last, partial sample is dropped."""
        octets = np.frombuffer(data, np.uint8, len(data) - len(data) % self.stride)
        samples: Floats
        if self.encoding == "float":
            with np.errstate(over="ignore", invalid="ignore"):
                samples = (octets.view(f"{self.byte_order}f{self.width}") * FULL_SCALE).astype(
                    np.float32
                )
            samples = bounded(samples)
        elif self.encoding != "signed":
            samples = BYTE_VALUES[self.encoding][octets]
        elif self.width == 3:
            low, middle, high = octets.reshape(-1, 3).T[:: 1 if self.byte_order == "<" else -1]
            samples = high.view(np.int8) * np.float32(256) + middle + low / np.float32(256)
        else:
            samples = octets.view(f"{self.byte_order}i{self.width}").astype(np.float32)
            if self.width != 2:
                samples *= 256.0 ** (2 - self.width)
        return samples.reshape(-1, self.num_channels)


def bounded(samples: Floats) -> Floats:
    """Silence NaNs and clip wild values, either of which would spread through the features."""
    return np.nan_to_num(samples, copy=False).clip(-_LOUDEST, _LOUDEST)


def read_byte_blocks(stream: BinaryIO, name: str, stride: int, size: int | None) -> Iterator[bytes]:
    """`size` bytes, or all that remain, in blocks of whole samples. A short file is a warning."""
    block_size = stride * (2 * BLOCK_SAMPLES // stride)
    done = 0
    while size is None or done < size:
        data = stream.read(block_size if size is None else min(block_size, size - done))
        if not data:
            break
        done += len(data)
        yield data
    if size is not None and done < size:
        _log.warning("%s is cut short: using the %d of its %d bytes of audio", name, done, size)


def _mu_law_values() -> Floats:
    """G.711: a sign, a three-bit exponent and a four-bit mantissa, all inverted."""
    code = ~np.arange(256)
    magnitude = ((8 * (code & 15) + 132) << ((code >> 4) & 7)) - 132
    return np.where(code & 128, -magnitude, magnitude).astype(np.float32)


def _a_law_values() -> Floats:
    """G.711: the same three fields, with every second bit inverted."""
    code = np.arange(256) ^ 0x55
    exponent = (code >> 4) & 7
    magnitude = (16 * (code & 15) + 8 + 256 * (exponent > 0)) << np.maximum(exponent - 1, 0)
    return np.where(code & 128, magnitude, -magnitude).astype(np.float32)


BYTE_VALUES: dict[str, Floats] = {
    "unsigned": np.arange(-FULL_SCALE, FULL_SCALE, 256, dtype=np.float32),
    "mu-law": _mu_law_values(),
    "a-law": _a_law_values(),
}
