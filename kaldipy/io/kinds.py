"""What a table holds, told from its first bytes: Kaldi's entries do not say what they are."""

import importlib
import io
import os
import re
from collections.abc import Callable, Iterator
from typing import Any

from kaldipy.errors import KaldipyError, UsageError
from kaldipy.io.codecs import Codec
from kaldipy.io.streams import split_offset

FST_MAGIC, _INTEGERS = rb"\xd6\xfd\xb2\x7e", rb"[ \t]*-?\d[-\d \t]*"
COUNT = rb"\0B\x04"
# How an entry of each codec may begin.
PATTERNS = {
    "ANY_MATRIX": rb"\0B([FD]M|CM[23]?) |\s*\[[ \t]*\r?\n",
    "ANY_VECTOR": rb"\0B[FD]V |\s*\[(?![ \t]*\r?\n)",
    "LATTICE": FST_MAGIC + rb".{14}(compact)?lattice|[ \t]*\r?\n[\d\r\n][^\0]*,",
    "FST": FST_MAGIC + rb"|\s*\n\d",
    "WAVE": rb"RIF[FX]|RF64|riff|NIST_1A|fLaC|OggS|ID3[\2-\4]|FORM\0|\.snd|caff\0|\xff[\xe2-\xfb]",
    "INT": COUNT + rb"|[ \t]*-?\d+\s*\n",
    "FLOAT": COUNT + rb"|\0B\x08|[ \t]*[-+.\deE]+\s*\n",
    "INT_VECTOR": COUNT + rb"|" + _INTEGERS + rb"(\r?\n|\Z)",
    "POSTERIOR": COUNT + rb"|\s*\[(?![ \t]*\r?\n)",
    "INT_VECTORS": COUNT + rb"|" + _INTEGERS + rb";",
    "HTK": rb"\0[^B]|[^\0]{1,2}\0\0",
    "TOKENS": rb"(?!\s*\[\s|\s*\n\d+(\s*\n|\t| \d)|" + _INTEGERS + rb";)[^\0]*\Z",
}
_HOMES = {"LATTICE": "lattice.files", "FST": "fst.files", "WAVE": "io.audio", "HTK": "io.htk"}
_SAMPLE_SIZES = (1 << 12, 1 << 16, 1 << 20, 1 << 24)
_ENOUGH_ENTRIES = 100
_KEY = re.compile(rb"\s*[^\0- ]+(?:[ \t]|(?=[\r\n]))")
_PATH_LIKE = re.compile(r".*(\||:\d+|\.(wav|flac|sph|opus|ogg|mp3|mfc|htk|mat|fst))", re.IGNORECASE)
RANGE = re.compile(r"\[[\d:,]+\]$")

_Entries = Callable[[io.BufferedReader, str, Codec[Any]], Iterator[Any]]


def is_stored(location: str) -> bool:
    """Say whether a script file's location is in a file that exists."""
    return os.path.isfile(split_offset(RANGE.sub("", location))[0])


def is_script(head: bytes) -> bool:
    """Say whether a table that begins with `head` lists files or commands."""
    if b"\0" in head or not (key := _KEY.match(head)):
        return False
    location = head[key.end() :].partition(b"\n")[0].decode(errors="replace").strip()
    return bool(_PATH_LIKE.fullmatch(RANGE.sub("", location)[-20:])) or is_stored(location)


def guess_codec(
    stream: io.BufferedReader, source: str, entries: _Entries, key: bytes = b""
) -> tuple[Codec[Any], io.BufferedReader]:
    """Return the one codec that reads an archive's start, and a stream that starts over.

    `entries` reads an archive with a codec. Give a `key` if the stream starts at an entry's value.
    """
    sample, names = key, None
    for size in _SAMPLE_SIZES:
        sample += stream.read(size - len(sample))
        if names is None:
            first = sample[match.end() :] if (match := _KEY.match(sample)) else None
            names = [
                n for n, p in PATTERNS.items() if first is not None and re.match(p, first, re.S)
            ]
            names = names if sample.strip() else ["TOKENS"]
        if len(names) < 2:
            break
        whole = len(sample) < size
        trials = {name: _try(entries, _codec(name), sample, whole) for name in names}
        # If none fits, the archive is damaged, and the codec that gets furthest will say where.
        names = [name for name in names if trials[name][0]] or [max(names, key=trials.__getitem__)]
        if whole or len(names) == 1 or min(trials[name][1] for name in names) >= _ENOUGH_ENTRIES:
            break
    if not names or (key and names == ["TOKENS"]):
        raise UsageError(f"{source}: cannot tell what the entries are; pass their codec")
    if len(names) > 1:
        choices = " or ".join(name.removeprefix("ANY_") for name in names)
        raise UsageError(
            f"{source}: the entries can be read in several ways; pass the codec that is meant, "
            f"{choices}, from kaldipy.io"
        )
    if stream.seekable():
        stream.seek(len(key) - len(sample), io.SEEK_CUR)
        return _codec(names[0]), stream
    return _codec(names[0]), io.BufferedReader(_Replay(sample[len(key) :], stream))


def _codec(name: str) -> Codec[Any]:
    """Import by name: lattices and FSTs belong to higher layers, and take time to import."""
    return getattr(importlib.import_module(f"kaldipy.{_HOMES.get(name, 'io.codecs')}"), name)


def _try(entries: _Entries, codec: Codec[Any], sample: bytes, whole: bool) -> tuple[bool, int]:
    """Say whether `codec` reads all of the sample, which may be cut short; and how many entries."""
    stream: io.BufferedReader = io.BufferedReader(io.BytesIO(sample))
    count = 0
    try:
        for _ in entries(stream, "", codec):
            count += 1
    except KaldipyError:
        return not whole and not stream.peek(1), count
    return True, count


class _Replay(io.RawIOBase):
    """What was taken from a pipe, and then the rest of it."""

    def __init__(self, taken: bytes, rest: io.BufferedReader) -> None:
        self._taken, self._rest = io.BytesIO(taken), rest

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        return self._taken.readinto(buffer) or self._rest.readinto1(buffer)
