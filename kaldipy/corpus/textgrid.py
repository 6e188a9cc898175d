"""Praat's TextGrid files, in the long and the short text form.

Both forms are the same sequence of quoted strings and free-standing numbers. The labels of the
long form, such as ``xmin =`` and ``item [1]:``, are only comments.
"""

import re
from collections.abc import Iterator
from typing import NamedTuple

from kaldipy.arrays import Seconds
from kaldipy.errors import FormatError
from kaldipy.io.streams import Name, describe, read_bytes
from kaldipy.io.text import decode_text

_PIECE = re.compile(r'"(?P<text>(?:[^"]++|"")*+)"|!.*|[^\s="]+|"')
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*+|\.\d+)([eE][-+]?\d{1,2})?")


class TierInterval(NamedTuple):
    """A labelled stretch of a tier."""

    start: Seconds
    end: Seconds
    text: str


def read_textgrid(name: Name) -> list[tuple[str, list[TierInterval]]]:
    """Return the name of each interval tier, and those of its intervals that have text."""
    data, source = read_bytes(name), describe(name)
    if data.startswith(b"ooBinaryFile"):
        raise FormatError(f"{source} is a binary TextGrid; in Praat, save it as a text file")
    values = _Values(decode_text(data, source), source)
    if not values.text().startswith("ooTextFile") or values.text() != "TextGrid":
        raise FormatError(f"{source} is not a TextGrid; in Praat, save one as a text file")
    values.number(), values.number()
    tiers = []
    for _ in range(int(values.number())):
        kind, tier = values.text(), values.text().strip()
        _, _, size = values.number(), values.number(), int(values.number())
        if kind == "IntervalTier":
            found = [
                TierInterval(values.number(), values.number(), values.text()) for _ in range(size)
            ]
            tiers.append((tier, [interval for interval in found if interval.text.strip()]))
        else:
            for _ in range(size):
                values.number(), values.text()
    values.expect_end()
    return tiers


class _Values:
    """The strings and numbers of a file, in order."""

    def __init__(self, content: str, source: str) -> None:
        self._content, self._source = content, source
        self._matches: Iterator[re.Match[str]] = (
            match
            for match in _PIECE.finditer(content)
            if match[0][0] in '"-+.0123456789'  # what Praat takes for the start of a value
        )

    def text(self) -> str:
        match = next(self._matches, None)
        if match is None or match["text"] is None:
            raise self._error(match, "text in quotes")
        return match["text"].replace('""', '"')

    def number(self) -> float:
        match = next(self._matches, None)
        if match is None or not _NUMBER.fullmatch(match[0][:101]) or len(match[0]) > 100:
            raise self._error(match, "a number such as 1.5")
        return float(match[0])

    def expect_end(self) -> None:
        if match := next(self._matches, None):
            raise self._error(match, "the end, as the sizes above say")

    def _error(self, match: re.Match[str] | None, expected: str) -> FormatError:
        line = self._content.count("\n", 0, match.start() if match else None) + 1
        found = repr(match[0][:40]) if match else "the end of the file"
        return FormatError(
            f"{self._source}:{line}: expected {expected}, found {found}; "
            "save the TextGrid again from Praat"
        )
