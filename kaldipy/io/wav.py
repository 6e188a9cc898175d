"""WAV files, read forwards only, so that pipes and Kaldi's wave archives work as files do."""

import struct
from collections.abc import Iterator
from typing import BinaryIO, Literal

import numpy as np

from kaldipy.arrays import Floats
from kaldipy.errors import FormatError, LimitError
from kaldipy.io.pcm import AudioSource, Encoding, SampleFormat, read_byte_blocks
from kaldipy.io.sndfile import open_compressed

MAGICS = (b"RIFF", b"RIFX", b"RF64")

_ENCODINGS: dict[int, Encoding] = {1: "signed", 3: "float", 6: "a-law", 7: "mu-law"}
_EXTENSIBLE = 0xFFFE
_STREAMED = 0x7FFF0000  # writers that cannot seek back leave a size of about 2^31 or 2^32
_MAX_HEADER = 1 << 26


def open_wav(magic: bytes, stream: BinaryIO, name: str) -> AudioSource:
    """Read the header that follows the four bytes of `magic`."""
    order: Literal["<", ">"] = ">" if magic == b"RIFX" else "<"
    header, description = _read_header(magic, stream, name, order)
    tag, num_channels, sample_rate, _, _, bits = struct.unpack_from(order + "HHIIHH", description)
    if tag == _EXTENSIBLE and len(description) >= 26:
        (tag,) = struct.unpack_from(order + "H", description, 24)
    if tag not in _ENCODINGS:
        return open_compressed(header, stream, name)
    encoding = "unsigned" if tag == 1 and bits <= 8 else _ENCODINGS[tag]
    layout = SampleFormat(encoding, (bits + 7) // 8, num_channels, order)
    if not (layout.is_supported and num_channels):
        raise FormatError(
            f"{name}: cannot read {num_channels} channels of {bits}-bit {encoding} WAV"
        )

    riff_size, data_size = struct.unpack(order + "II", header[4:8] + header[-4:])
    trailing = 8 + riff_size - len(header) - data_size if riff_size < _STREAMED else 0
    if data_size >= _STREAMED or (data_size == 0 and trailing <= 0):
        blocks = _streamed_blocks(stream, name, layout)
        return AudioSource(name, sample_rate, num_channels, None, blocks)
    blocks = _sized_blocks(stream, name, layout, data_size, trailing)
    return AudioSource(name, sample_rate, num_channels, data_size // layout.stride, blocks)


def encode_wav(samples: Floats, sample_rate: int) -> bytes:
    """A 16-bit WAV file of (samples,) or (samples, channels), rounded and clipped."""
    stride = 2 if samples.ndim == 1 else 2 * samples.shape[1]
    size = stride * len(samples)
    if size >= _STREAMED:
        raise LimitError(f"{size} bytes of audio are too many for a WAV file: cut it into segments")
    description = struct.pack(
        "<HHIIHH", 1, stride // 2, sample_rate, sample_rate * stride, stride, 16
    )
    header = struct.pack(
        "<4sI8sI16s4sI", b"RIFF", 36 + size, b"WAVEfmt ", 16, description, b"data", size
    )
    return header + np.rint(samples).clip(-32768, 32767).astype("<i2").tobytes()


def _read_header(magic: bytes, stream: BinaryIO, name: str, order: str) -> tuple[bytes, bytes]:
    """Everything before the first sample, and the content of the format chunk."""
    header = bytearray(magic)

    def take(size: int) -> bytes:
        if len(header) + size > _MAX_HEADER or len(data := stream.read(size)) < size:
            raise FormatError(f"{name}: the WAV file ends, or is corrupt, before its audio begins")
        header.extend(data)
        return data

    if take(8)[4:] != b"WAVE":
        raise FormatError(f"{name} is a RIFF file, but not WAV audio")
    description = b""
    while True:
        label = take(4)
        if label[0] == 0:  # the padding after a chunk of odd size, which some writers omit
            label = label[1:] + take(1)
        (size,) = struct.unpack(order + "I", take(4))
        if label == b"data":
            break
        if not label.strip(b"\0"):
            raise FormatError(f"{name}: the WAV header is corrupt at byte {len(header) - 8}")
        content = take(size)
        if label == b"fmt ":
            description = content
    if len(description) < 16:
        raise FormatError(f"{name}: the WAV file has no format chunk before its audio")
    return bytes(header), description


def _sized_blocks(
    stream: BinaryIO, name: str, layout: SampleFormat, size: int, trailing: int
) -> Iterator[Floats]:
    yield from map(layout.decode, read_byte_blocks(stream, name, layout.stride, size))
    if trailing > 0:  # in an archive, the next key follows these chunks
        stream.read(min(trailing, _MAX_HEADER))


def _streamed_blocks(stream: BinaryIO, name: str, layout: SampleFormat) -> Iterator[Floats]:
    for data in read_byte_blocks(stream, name, layout.stride, None):
        yield layout.decode(_without_closing_tags(data))


def _without_closing_tags(data: bytes) -> bytes:
    """Drop a LIST chunk that ends the stream: with no data size, it would pass for samples."""
    start = data.rfind(b"LIST", -4096)
    size = int.from_bytes(data[start + 4 : start + 8], "little")
    return data[:start] if start >= 0 and len(data) - start - 8 in (size, size + 1) else data
