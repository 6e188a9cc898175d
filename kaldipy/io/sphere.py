"""NIST SPHERE files: a text header, then PCM, µ-law or A-law samples, plain or shortened."""

from typing import BinaryIO

from kaldipy.errors import FormatError
from kaldipy.io.pcm import AudioSource, Encoding, SampleFormat, read_byte_blocks
from kaldipy.io.shorten import decode_shorten

MAGIC = b"NIST"

_ENCODINGS: dict[str, Encoding] = {
    "pcm": "signed",
    "ulaw": "mu-law",
    "mu-law": "mu-law",
    "alaw": "a-law",
}
_PREAMBLE = 16
_MAX_HEADER = 1 << 20


def open_sphere(stream: BinaryIO, name: str) -> AudioSource:
    """Read the header that follows the four bytes of `MAGIC`."""
    fields = _read_fields(stream, name)
    try:
        sample_rate = round(float(fields["sample_rate"]))
        num_channels = int(fields.get("channel_count", 1))
        width = int(
            fields.get("sample_n_bytes", 1 if "law" in fields.get("sample_coding", "") else 2)
        )
        num_samples = max(0, int(fields.get("sample_count", 0))) or None
    except (KeyError, ValueError, OverflowError):
        raise FormatError(
            f"{name}: the SPHERE header lacks a sample rate, or has a bad number"
        ) from None

    coding = fields.get("sample_coding", "ulaw" if width == 1 else "pcm")
    encoding, _, compression = coding.partition(",")
    if compression.startswith("embedded-shorten"):
        blocks = decode_shorten(stream.read(), name, num_channels, num_samples)
        return AudioSource(name, sample_rate, num_channels, num_samples, blocks)

    byte_format = fields.get("sample_byte_format", "01")
    if not compression and encoding in _ENCODINGS and byte_format.isdecimal():
        big_endian = byte_format[0] > byte_format[-1]
        layout = SampleFormat(_ENCODINGS[encoding], width, num_channels, ">" if big_endian else "<")
        if layout.is_supported:
            size = num_samples and num_samples * layout.stride
            blocks = map(layout.decode, read_byte_blocks(stream, name, layout.stride, size))
            return AudioSource(name, sample_rate, num_channels, num_samples, blocks)
    raise FormatError(
        f"{name}: cannot read SPHERE samples of {width} bytes coded as {coding}, {byte_format}"
    )


def _read_fields(stream: BinaryIO, name: str) -> dict[str, str]:
    """The header's `name -type value` lines. Its second line gives its size in bytes."""
    version, _, size = stream.read(_PREAMBLE - len(MAGIC)).partition(b"\n")
    if version != b"_1A" or not size.strip().isdigit() or not _PREAMBLE < int(size) <= _MAX_HEADER:
        raise FormatError(f"{name}: the SPHERE header is corrupt")
    text, end, _ = stream.read(int(size) - _PREAMBLE).decode("latin-1").partition("end_head")
    if not end:
        raise FormatError(f"{name}: the SPHERE header is cut short")
    lines = (line.split(maxsplit=2) for line in text.splitlines())
    return {line[0]: line[2].strip() for line in lines if len(line) == 3}
