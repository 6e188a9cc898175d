"""A self-contained HTML page with a recording, its spectrogram and its transcript."""

import base64
import html
import io
import json
import struct
import zlib
from importlib.resources import files
from string import Template

import numpy as np

from kaldipy.arrays import Bytes, Floats
from kaldipy.corpus.sound import Sound, open_sound
from kaldipy.errors import LimitError
from kaldipy.export.formats import as_plain_data
from kaldipy.export.transcript import Transcript
from kaldipy.io.audio import Audio, convert
from kaldipy.io.pcm import FULL_SCALE

_RATE = 16000
_LONGEST_MINUTES = 30
_WINDOW = 256  # samples: 16 ms, short enough to show bursts and formants
_TILE_SECONDS = 10
_FINE_SECONDS = 120  # a longer recording gets fewer columns a second
_RANGE_DB = 62
_SHADES = 48
_COLOURS = [
    (14, 15, 34),
    (52, 26, 96),
    (140, 41, 114),
    (226, 84, 82),
    (252, 170, 84),
    (253, 246, 200),
]


def read_for_page(sound: Sound, sample_rate: float | None = None) -> Audio:
    """Read a recording as one channel, unless it is too long for a browser to hold."""
    blocks, length = [np.empty(0, np.float32)], 0
    with open_sound(sound, sample_rate) as source:
        for block in convert(source, sample_rate=_RATE, quiet=True).blocks:
            blocks.append(block[:, 0])
            if (length := length + len(block)) > _LONGEST_MINUTES * 60 * _RATE:
                raise LimitError(
                    f"{source.name} lasts over {_LONGEST_MINUTES} minutes, which is too long for "
                    "a page; cut it, or open the output of transcribe --format=textgrid in Praat"
                )
    return Audio(np.concatenate(blocks), _RATE)


def make_page(transcript: Transcript, audio: Audio) -> str:
    """Return HTML that needs no other file. `audio` is as `read_for_page` gives it."""
    data = {
        "transcript": as_plain_data(transcript),
        "sound": _base64(_flac(audio)),
        "tiles": _spectrogram(audio),
    }
    assets = files("kaldipy.export") / "assets"
    style, script, page = (
        (assets / f"page.{kind}").read_text(encoding="utf-8") for kind in ("css", "js", "html")
    )
    return Template(page).substitute(
        title=html.escape(transcript.name.encode(errors="replace").decode()),
        style=style,
        script=script,
        data=json.dumps(data).replace("<", "\\u003c"),  # so that no word can end the script
    )


def _flac(audio: Audio) -> bytes:
    import soundfile

    if not len(audio.samples):
        return b""
    samples = audio.samples.clip(-FULL_SCALE, FULL_SCALE - 1).round().astype(np.int16)
    soundfile.write(stream := io.BytesIO(), samples, audio.sample_rate, format="FLAC")
    return stream.getvalue()


def _spectrogram(audio: Audio) -> list[dict[str, float | str]]:
    """Give PNG pictures that lie side by side, each with its start and end in seconds."""
    shift = _RATE // (250 if audio.duration <= _FINE_SECONDS else 100)
    starts = range(0, len(audio.samples), _TILE_SECONDS * _RATE)
    padded = np.pad(audio.samples, (_WINDOW // 2 + 1, _WINDOW // 2))
    tiles = [
        _decibels(padded[start : start + _TILE_SECONDS * _RATE + _WINDOW], shift)
        for start in starts
    ]
    top = max([60.0, *(float(np.percentile(tile, 99.8)) for tile in tiles)])
    return [
        {
            "start": start / _RATE,
            "end": min(start / _RATE + _TILE_SECONDS, audio.duration),
            "png": _base64(_png(_shades(tile, top))),
        }
        for start, tile in zip(starts, tiles)
    ]


def _decibels(samples: Floats, shift: int) -> Floats:
    """Return (frequencies from the highest down, times), with high frequencies emphasised."""
    emphasised = samples[1:] - 0.95 * samples[:-1]
    frames = np.lib.stride_tricks.sliding_window_view(emphasised, _WINDOW)[::shift]
    spectra = np.abs(np.fft.rfft(frames * np.hanning(_WINDOW).astype(np.float32)))
    decibels: Floats = 20 * np.log10(spectra + 1e-3).T[::-1]
    return decibels


def _shades(decibels: Floats, top: float) -> Bytes:
    return ((1 + (decibels - top) / _RANGE_DB).clip(0, 1) ** 1.3 * (_SHADES - 1)).astype(np.uint8)


def _png(shades: Bytes) -> bytes:
    """Encode a picture whose pixels index a palette that runs through `_COLOURS`."""
    places = np.linspace(0, len(_COLOURS) - 1, _SHADES)
    palette = [np.interp(places, range(len(_COLOURS)), channel) for channel in zip(*_COLOURS)]
    height, width = shades.shape
    chunks = {
        b"IHDR": struct.pack(">IIBBBBB", width, height, 8, 3, 0, 0, 0),
        b"PLTE": np.column_stack(palette).astype(np.uint8).tobytes(),
        b"IDAT": zlib.compress(np.pad(shades, ((0, 0), (1, 0))).tobytes()),  # 0: a row's filter
        b"IEND": b"",
    }
    return b"\x89PNG\r\n\x1a\n" + b"".join(
        struct.pack(">I", len(body)) + kind + body + struct.pack(">I", zlib.crc32(kind + body))
        for kind, body in chunks.items()
    )


def _base64(data: bytes) -> str:
    return base64.b64encode(data).decode()
