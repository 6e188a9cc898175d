"""Split a jconf file into words, as Julius does."""

import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from kaldipy.errors import FormatError, LimitError
from kaldipy.io.streams import open_input
from kaldipy.io.text import JAPANESE, Line, decode_text, split_lines

MAX_BYTES = 1 << 20

_PIECE = re.compile(
    r"""(?P<space>\s+) | (?P<comment>\#.*)
    | '(?P<literal>[^']*)' | "(?P<quoted>[^"]*)" | \\(?P<escaped>[\s\\'"\#$])
    | (?P<plain>[^\s'"\#\\]+|\\) | (?P<unclosed>.)""",
    re.VERBOSE,
)
_VARIABLE = re.compile(r"\$(?:\{(\w+)\}|\((\w+)\)|([A-Za-z_]\w*))", re.ASCII)


class JconfToken(NamedTuple):
    """A word, the place to name in a message, and the folder that a relative path starts from."""

    text: str
    place: str = ""
    folder: Path = Path()

    def path(self, text: str) -> Path:
        """Resolve a path in this word. One with Windows' backslashes works everywhere."""
        path = self.folder / text
        if "\\" in text and not os.path.lexists(path):
            return self.folder / text.replace("\\", "/")
        return path


def read_jconf(path: Path) -> list[JconfToken]:
    """Return the words of a file, without comments and quotes, and with variables expanded."""
    return [
        JconfToken(word, f"{line.place}: ", path.parent)
        for line in _continued(split_lines(_read(path), str(path)))
        for word in split_words(line)
    ]


def split_words(line: Line) -> Iterator[str]:
    """A backslash escapes only what is special, and single quotes keep a ``$`` as it is."""
    pieces: list[str] = []
    for found in _PIECE.finditer(line.text + " "):
        kind = found.lastgroup or ""
        if kind == "unclosed":
            raise line.error("a quotation mark is not closed")
        if kind in ("literal", "escaped"):
            pieces.append(found[kind])
        elif kind in ("plain", "quoted"):
            pieces.append(_expand(found[kind], line))
        elif pieces:
            yield "".join(pieces)
            pieces = []


def _read(path: Path) -> str:
    with open_input(path) as stream:
        data = stream.read(MAX_BYTES + 1)
    if len(data) > MAX_BYTES:
        raise LimitError(f"{path} passes {MAX_BYTES:,} bytes; is it a jconf file?")
    try:
        return decode_text(data, str(path), encoding=JAPANESE)
    except FormatError:
        if b"\0" in data:
            raise
        return os.fsdecode(data)  # comments in any code page do no harm, and paths keep their bytes


def _continued(lines: Iterator[Line]) -> Iterator[Line]:
    """Join a line that ends in a backslash to the next."""
    held: Line | None = None
    for line in lines:
        if held:
            line = held._replace(text=f"{held.text[:-1]} {line.text}")
        held = line if line.text.endswith("\\") and "#" not in line.text else None
        if not held:
            yield line
    if held:
        yield held._replace(text=held.text[:-1])


def _expand(text: str, line: Line) -> str:
    def value(found: re.Match[str]) -> str:
        name = found[1] or found[2] or found[3]
        if name not in os.environ:
            raise line.error(f"the environment variable {name} is not set; set it, or write \\$")
        return os.environ[name]

    return _VARIABLE.sub(value, text)
