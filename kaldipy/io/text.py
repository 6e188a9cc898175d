"""Text files as people save them: any line ending, a BOM, UTF-16, tabs and blank lines."""

import codecs
import io
import math
import re
import shlex
from collections.abc import Iterator, Sequence
from typing import NamedTuple, TypeVar

from kaldipy.errors import FormatError, LimitError, UsageError
from kaldipy.io.streams import Name, describe, open_input, read_bytes
from kaldipy.options import parse_options

T = TypeVar("T")

MAX_LINE = 1 << 26
"""The most characters in a line."""

JAPANESE = ("utf-8", "euc_jp", "cp932")
"""The encodings of Julius's users, strictest first: pass it as `encoding` to try each."""

Encoding = str | Sequence[str] | None

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_UNDECODED = re.compile("[\0\udc80-\udcff]")
_WIDE_SPACE = re.compile("\u00a0|\u3000".encode())
# Files joined with cat keep their byte-order marks, and DOS editors end a file with Ctrl-Z.
_INVISIBLE = "\ufeff\u200b\x1a"


class Line(NamedTuple):
    """A line that is not blank, stripped, with the place that it came from."""

    source: str
    number: int
    text: str

    @property
    def fields(self) -> list[str]:
        """The line split at any white space, no-break and ideographic spaces included."""
        return self.text.split()

    @property
    def place(self) -> str:
        return f"{self.source}:{self.number}"

    def error(self, message: str) -> FormatError:
        """Make an error that names this line."""
        return FormatError(f"{self.place}: {message}")

    def integer(self, field: str) -> int:
        """Convert one of the fields to an integer that fits in 32 bits."""
        if not re.fullmatch(r"[-+]?\d{1,10}", field) or not -(2**31) <= int(field) < 2**31:
            raise self.error(f"expected a whole number, found {field[:40]!r}")
        return int(field)

    def real(self, field: str) -> float:
        """Convert one of the fields to a float that is not NaN."""
        try:
            value = float(field)
        except ValueError:
            value = math.nan
        if math.isnan(value):
            raise self.error(f"expected a number such as 0.5, found {field[:40]!r}")
        return value


def read_lines(name: Name, *, encoding: Encoding = None) -> Iterator[Line]:
    """Stream the lines of an extended file name, without the blank ones.

    A byte-order mark decides the encoding; else `encoding` does, and UTF-8 by default. Given
    several encodings, the first that decodes the whole file is used.
    """
    source = describe(name)
    if encoding is not None:
        yield from split_lines(read_text(name, encoding=encoding), source)
        return
    with open_input(name) as stream:
        yield from stream_lines(stream, source)


def stream_lines(stream: io.BufferedReader, source: str) -> Iterator[Line]:
    """Stream the lines of an open file, as `read_lines` does."""
    encoding = marked_encoding(stream.peek(64)) or "utf-8"
    text = io.TextIOWrapper(stream, encoding, errors="surrogateescape")
    number = 0
    try:
        while raw := text.readline(MAX_LINE):
            number += 1
            if len(raw) == MAX_LINE:
                raise LimitError(f"{source}:{number}: a line passes {MAX_LINE:,} characters")
            if "\0" in raw or (not raw.isascii() and _UNDECODED.search(raw)):
                raise _not_text(source, number, "\0" in raw, "UTF-8")
            if stripped := _strip(raw):
                yield Line(source, number, stripped)
    except UnicodeError:
        raise _not_text(source, number + 1, False, encoding) from None
    finally:
        if not stream.closed:
            text.detach()


def split_lines(text: str, source: str) -> Iterator[Line]:
    """Number the lines of text that is already in memory, without the blank ones."""
    for number, raw in enumerate(io.StringIO(text, newline=None), start=1):
        if stripped := _strip(raw):
            yield Line(source, number, stripped)


def read_text(name: Name, *, encoding: Encoding = None) -> str:
    """Read a whole text file, with ``\\n`` as its line ending."""
    return decode_text(read_bytes(name), describe(name), encoding=encoding)


def decode_text(data: bytes, source: str, *, encoding: Encoding = None) -> str:
    """Decode the bytes of a text file called `source`, as `read_text` does."""
    chosen = marked_encoding(data[:64]) or encoding or "utf-8"
    candidates = [chosen] if isinstance(chosen, str) else chosen
    failed_at = 0
    for candidate in candidates:
        try:
            text = data.decode(candidate)
        except UnicodeDecodeError as error:
            failed_at = max(failed_at, error.start)
            continue
        except LookupError:
            raise UsageError(f"{source}: unknown encoding {candidate!r}; try utf-8") from None
        if "\0" in text:
            raise _not_text(source, text.count("\n", 0, text.index("\0")) + 1, True, candidate)
        return text.replace("\r\n", "\n").replace("\r", "\n").strip(_INVISIBLE)
    line = data.count(b"\n", 0, failed_at) + 1
    binary = b"\0" in data[:4096]
    raise _not_text(source, line, binary, " or ".join(candidates).upper())


def marked_encoding(head: bytes) -> str | None:
    """Return the encoding that a file's first bytes declare, or plainly show."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    if re.match(rb"(?:[\t\n\r -~]\0){4}", head):
        return "utf-16-le"
    if re.match(rb"(?:\0[\t\n\r -~]){4}", head):
        return "utf-16-be"
    return None


def as_plain(stream: io.BufferedReader, source: str) -> io.BufferedReader:
    """Give Kaldi's text forms in UTF-8, with line feeds and plain spaces, however they were saved.

    A stream that begins so, or is binary, comes back as it is, and is not read into memory.
    """
    head = stream.peek(64)
    if marked_encoding(head[:64]) not in (None, "utf-8-sig"):
        data = decode_text(stream.read(), source).encode()
    elif b"\0" not in head and (_WIDE_SPACE.search(head) or re.match(rb"[^\r\n]*\r[^\n]", head)):
        data = stream.read().replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    else:
        return stream
    return io.BufferedReader(io.BytesIO(_WIDE_SPACE.sub(b" ", data)))


def read_flags(name: Name) -> dict[str, str]:
    """Read a config file of ``--flag=value`` and ``#`` comments as ``{"--flag": "value"}``."""
    flags = {}
    for line in read_lines(name):
        try:
            words = shlex.split(line.text, comments=True)
        except ValueError:
            raise line.error("a quotation mark is not closed") from None
        for word in words:
            flag, equals, value = word.partition("=")
            if not flag.startswith("--"):
                raise line.error(f"found {word!r}; write each option as --name=value")
            flags[flag.replace("_", "-").lower()] = value if equals else "true"
    return flags


def read_options(kind: type[T], name: Name, defaults: dict[str, str] | None = None) -> T:
    """Read a config file as an options dataclass. Every error names the file."""
    return parse_file_options(kind, (defaults or {}) | read_flags(name), describe(name))


def parse_file_options(kind: type[T], flags: dict[str, str], source: str) -> T:
    """As `parse_options`, for flags from the file `source`, which every error names."""
    try:
        return parse_options(kind, flags, source)
    except UsageError as error:
        raise UsageError(f"{source}: {str(error).removeprefix(f'{source}: ')}") from None


def _strip(raw: str) -> str:
    return raw.strip().strip(_INVISIBLE).strip()


def _not_text(source: str, number: int, binary: bool, encoding: str) -> FormatError:
    if binary:
        return FormatError(f"{source}:{number}: binary data where text belongs; check the path")
    return FormatError(f"{source}:{number}: not valid {encoding}; save the file as UTF-8")
