"""What the descriptions share: their type, the first bytes of a file, and ways to put numbers."""

from collections.abc import Iterable
from itertools import islice
from typing import TypeAlias

from kaldipy.arrays import Seconds
from kaldipy.errors import FormatError
from kaldipy.feat.config import FrontEndConfig
from kaldipy.io.streams import Name, open_input
from kaldipy.io.text import marked_encoding

Facts: TypeAlias = dict[str, int | str]

_PACKED = {b"\x1f\x8b": ".gz", b"\xfd7zXZ": ".xz"}
_HEAD = 1 << 16
_SHOWN = 8


def read_head(name: Name) -> bytes:
    """Return a file's first bytes, unpacked; text comes as UTF-8 with plain line ends."""
    with open_input(name) as stream:
        head = stream.read(_HEAD)
    for magic, suffix in _PACKED.items():
        if head.startswith(magic):
            raise FormatError(f"{name} is compressed; unpack it, or end its name with {suffix}")
    if encoding := marked_encoding(head):
        head = head.decode(encoding, "replace").lstrip("\ufeff").encode()
    return head if b"\0" in head else head.replace(b"\r\n", b"\n").replace(b"\r", b"\n")


def some(names: Iterable[object]) -> str:
    """List the first few."""
    first = list(islice(names, _SHOWN + 1))
    return " ".join(map(str, first[:_SHOWN])) + " …" * (len(first) > _SHOWN)


def span(values: Iterable[int]) -> str:
    """Give the least and the greatest, or the one value."""
    ordered = sorted(values) or [0]
    return f"{ordered[0]:,}" + f" to {ordered[-1]:,}" * (ordered[0] != ordered[-1])


def length_of_time(seconds: Seconds) -> str:
    """Give a duration in the unit that suits it."""
    if seconds < 120:
        return f"{seconds:.2f} s"
    return f"{seconds / 60:.1f} min" if seconds < 7200 else f"{seconds / 3600:.1f} h"


def front_end(config: FrontEndConfig | None) -> str:
    """Give a front end's kind and rate, and the options that are not the usual ones."""
    if config is None:
        return "not recorded"
    flags = (f"{flag}={value}" for flag, value in config.flags().items())
    kind = config.kind + " and pitch" * bool(config.pitch)
    return " ".join([f"{kind} at {config.build().sample_rate:g} Hz", *flags])
