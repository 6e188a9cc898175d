"""Read and write ARPA files.

The text is taken in blocks of a few megabytes, and each block is parsed a column at a time, so
that no Python code runs per line.
"""

import io
import logging
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import count

import numpy as np

from kaldipy.arrays import Array, Doubles, Longs
from kaldipy.errors import FormatError, LimitError, UsageError
from kaldipy.io.streams import Name, decompressed, describe, open_input, open_output
from kaldipy.io.text import JAPANESE, MAX_LINE, decode_text, marked_encoding
from kaldipy.lm.build import MAX_ORDER, Ngrams, build_model, list_ngrams
from kaldipy.lm.ngram import LN10, LOG_ZERO, NgramModel

_log = logging.getLogger(__name__)

_BLOCK = 1 << 21
_LINES_PER_WRITE = 1 << 16
_MARKER = re.compile(rb"\\(data|end|(\d{1,9})-grams)[\\:][ \t\x1a]*$", re.MULTILINE | re.IGNORECASE)
_COUNT = re.compile(rb"ngram\s+(\d{1,9})\s*=\s*(\d{1,18})", re.IGNORECASE)
_LARGEST_LOG = 1e6


def read_arpa(name: Name, *, encoding: str | None = None) -> NgramModel:
    """Read an ARPA file, plain or compressed.

    Its words are in `encoding`; by default UTF-8, or failing that EUC-JP or Shift-JIS.
    """
    with open_input(name) as stream:
        return parse_arpa(decompressed(stream, describe(name)), describe(name), encoding)


def parse_arpa(stream: io.BufferedReader, source: str, encoding: str | None) -> NgramModel:
    """Read an ARPA model from an open stream."""
    if marked_encoding(stream.peek(64)) not in (None, "utf-8-sig"):
        text = decode_text(stream.read(), source).encode()
        stream, encoding = io.BufferedReader(io.BytesIO(text)), "utf-8"
    parser = _Parser(source)
    for block in _blocks(stream, source):
        parser.feed(block)
    orders = parser.finish()
    return build_model(decode_words(list(parser.word_ids), source, encoding), orders)


def decode_words(words: Sequence[bytes], source: str, encoding: str | None) -> list[str]:
    """Decode a vocabulary with the first encoding that fits all of it."""
    for candidate in [encoding] if encoding else JAPANESE:
        try:
            return [word.decode(candidate) for word in words]
        except UnicodeError:
            continue
        except LookupError:
            raise UsageError(f"{source}: unknown encoding {candidate!r}; try utf-8") from None
    raise FormatError(f"{source}: its words are not valid {encoding or 'UTF-8'}; save it as UTF-8")


def _blocks(stream: io.BufferedReader, source: str) -> Iterator[bytes]:
    """Yield whole lines, many at a time, ending in plain line feeds."""
    while block := stream.read(_BLOCK):
        rest = stream.readline(MAX_LINE)
        if len(rest) == MAX_LINE:
            raise LimitError(f"{source}: a line passes {MAX_LINE:,} bytes; is this an ARPA file?")
        block = block.removeprefix(b"\xef\xbb\xbf") + rest
        if b"\r" in block:
            block = block.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        yield block


class _Parser:
    """Follows the sections. Before ``\\data\\`` and after ``\\end\\``, anything goes."""

    def __init__(self, source: str) -> None:
        self.word_ids: dict[bytes, int] = defaultdict(count().__next__)
        self._source = source
        self._line = 1
        self._order: int | None = None  # of the current section; 0 among the counts
        self._ended = False
        self._declared: dict[int, int] = {}
        self._parts: dict[int, list[Ngrams]] = defaultdict(list)

    def feed(self, block: bytes) -> None:
        if self._line == 1 and block.lstrip().startswith((b"iARPA", b"qARPA")):
            raise self._error("this is IRSTLM's own format; convert it with compile-lm --text=yes")
        done = 0
        for marker in _MARKER.finditer(block):
            before = block[done : marker.start()]
            self._body(before)
            done = marker.start()
            if before.rpartition(b"\n")[2].strip():
                continue  # prose that mentions a marker
            self._enter(marker)
            done = marker.end()
        self._body(block[done:])

    def finish(self) -> list[Ngrams]:
        if self._order is None:
            raise FormatError(f"{self._source}: not a language model: it has no \\data\\ line")
        orders = []
        for order in range(1, max([1, *self._declared, *self._parts]) + 1):
            empty = Ngrams(np.empty((0, order), np.int32), *np.empty((2, 0), np.float32))
            orders.append(Ngrams(*map(np.concatenate, zip(empty, *self._parts.pop(order, [])))))
            self._check_count(order, len(orders[-1].words))
        if not self.word_ids:
            raise self._error("the model has no n-grams")
        return orders

    def _check_count(self, order: int, found: int) -> None:
        declared = self._declared.get(order, 0)
        if found < declared and not self._ended:
            raise self._error(f"the file is truncated: it has {found} of {declared} {order}-grams")
        if found != declared:
            _log.warning(
                "%s has %d %d-grams, not %d as it says", self._source, found, order, declared
            )

    def _error(self, message: str, lines_on: int = 0) -> FormatError:
        return FormatError(f"{self._source}:{self._line + lines_on}: {message}")

    def _enter(self, marker: re.Match[bytes]) -> None:
        name = marker[1].lower()
        if self._ended or (self._order is None and name != b"data"):
            return
        if name == b"end":
            self._ended = True
        else:
            self._order = 0 if name == b"data" else self._checked_order(marker[2])

    def _checked_order(self, digits: bytes, lines_on: int = 0) -> int:
        if not 1 <= int(digits) <= MAX_ORDER:
            raise self._error(f"an order must be from 1 to {MAX_ORDER}", lines_on)
        return int(digits)

    def _body(self, text: bytes) -> None:
        if self._order is not None and not self._ended and text.strip():
            if self._order == 0:
                self._read_counts(text)
            else:
                self._parts[self._order].append(self._read_ngrams(text, self._order))
        self._line += text.count(b"\n")

    def _read_counts(self, text: bytes) -> None:
        for number, line in enumerate(text.split(b"\n")):
            if found := _COUNT.fullmatch(line.strip()):
                self._declared[self._checked_order(found[1], number)] = int(found[2])
            elif line.strip():
                raise self._error("expected 'ngram N=COUNT' or '\\1-grams:'", number)

    def _read_ngrams(self, text: bytes, order: int) -> Ngrams:
        fields = np.array(text.split(), object)
        widths = _fields_per_line(text)
        lines = np.flatnonzero(widths)
        widths = widths[lines]
        for line in lines[(widths <= order) | (widths > order + 2)]:
            raise self._error(
                f"expected a log probability, {order} word{'s' * (order > 1)} and perhaps a "
                "back-off weight; is the file cut short?",
                line,
            )
        first = np.cumsum(widths) - widths
        spellings = fields[(first[:, None] + np.arange(1, order + 1)).ravel()].tolist()
        words = np.fromiter(map(self.word_ids.__getitem__, spellings), np.int32, len(spellings))
        weighted = widths == order + 2
        backoff = np.zeros(len(lines), np.float32)
        backoff[weighted] = self._logs(fields[first[weighted] + order + 1], lines[weighted])
        log_prob = self._logs(fields[first], lines).astype(np.float32)
        return Ngrams(words.reshape(-1, order), log_prob, backoff)

    def _logs(self, fields: Array, lines: Longs) -> Doubles:
        """Convert a column of base-10 logarithms to natural ones."""
        try:
            values = fields.astype(np.float64)
        except ValueError:
            values = np.array([_float_or_nan(field) for field in fields])
        values[values < -_LARGEST_LOG] = -99.0
        for bad in np.flatnonzero(~(values < _LARGEST_LOG)):
            found = fields[bad][:40].decode(errors="replace")
            raise self._error(f"expected a logarithm such as -1.5, found {found!r}", lines[bad])
        return values * LN10


def _float_or_nan(field: bytes) -> float:
    try:
        return float(field)
    except ValueError:
        return np.nan


def _fields_per_line(text: bytes) -> Longs:
    """Count the fields that `bytes.split` finds on each line."""
    codes = np.frombuffer(b"\n" + text + b"\n", np.uint8)
    is_space = (codes == ord(" ")) | ((codes >= ord("\t")) & (codes <= ord("\r")))
    field_starts = np.flatnonzero(is_space[:-1] > is_space[1:])
    return np.diff(np.searchsorted(field_starts, np.flatnonzero(codes == ord("\n"))))


def write_arpa(model: NgramModel, name: Name) -> None:
    """Write a model as ARPA text in UTF-8, compressed if the name ends in ``.gz``."""
    spellings = np.array([word.encode() for word in model.words], object)
    with open_output(name) as stream:
        stream.write(b"\\data\\\n")
        stream.writelines(b"ngram %d=%d\n" % pair for pair in enumerate(model.counts, 1))
        for order, ngrams in enumerate(list_ngrams(model), 1):
            stream.write(b"\n\\%d-grams:\n" % order)
            for first in range(0, len(ngrams.words), _LINES_PER_WRITE):
                part = Ngrams(*(column[first : first + _LINES_PER_WRITE] for column in ngrams))
                stream.write(_format(part, spellings, with_backoff=order < model.order))
        stream.write(b"\n\\end\\\n")


def to_log10(logs: Array) -> Array:
    """Convert natural logarithms. "Never" comes back as exactly -99, which Julius looks for."""
    return np.where(np.isclose(logs, LOG_ZERO), -99.0, logs / LN10)


def _format(ngrams: Ngrams, spellings: Array, *, with_backoff: bool) -> bytes:
    line = b"%.6f\t" + b" ".join([b"%b"] * ngrams.words.shape[1]) + b"\t%.6f" * with_backoff
    log_prob, backoff = (to_log10(logs).astype(object) for logs in ngrams[1:])
    rows = np.column_stack([log_prob, spellings[ngrams.words], *[backoff] * with_backoff])
    return (line + b"\n") * len(rows) % tuple(rows.ravel().tolist())
