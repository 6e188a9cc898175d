"""The words of HTK's definition language, which may change between text and binary at any tag."""

import re
import struct

import numpy as np

from kaldipy.arrays import Floats
from kaldipy.errors import FormatError
from kaldipy.io.text import JAPANESE, decode_text, marked_encoding

END = "the end of the file"

# In the binary form a tag is a colon and its place in this list.
_CODES = dict(
    enumerate(
        """BEGINHMM USE ENDHMM NUMMIXES NUMSTATES STREAMINFO VECSIZE NULLD POISSOND GAMMAD RELD GEND
        DIAGC FULLC XFORMC STATE TMIX MIXTURE STREAM SWEIGHTS MEAN VARIANCE INVCOVAR XFORM GCONST
        DURATION INVDIAGC TRANSP DPROB LLTC LLTCOVAR""".split()  # noqa: SIM905
    )
) | {109: "INPUTXFORM", 110: "RCLASS", 119: "HMMSETID"}
_TAG = re.compile(r"[\s\ufeff]*(?:(<\w{1,40}>)|(~[a-zA-Z])|:(.)|(\Z)|(\S{1,30}))", re.DOTALL)
_NAME = re.compile(r"""\s*(?:"((?:[^"\\\n]|\\.){1,1000})"|'([^'\n]{1,1000})'|([^\s<"]{1,1000}))""")
_COUNT = re.compile(r"\s*([-+]?[0-9]{1,10})(?![\w.])")
_NUMBERS = re.compile(r"[^<~:]*")
_NEXT_MACRO = re.compile(r'~[a-z] ?"|\Z')
_BINARY_COUNT = re.compile(rb":[\x03-\x06\x14\x15\x1b]\0")


class Scanner:
    """Reads one file. `tag` is the current word: ``<MEAN>``, ``~s`` or `END`.

    Take the tag's names and numbers, and then `advance`.
    """

    def __init__(self, data: bytes, source: str) -> None:
        self.source = source
        self._has_binary = not marked_encoding(data[:64]) and bool(_BINARY_COUNT.search(data))
        self._text = (
            data.decode("latin-1")
            if self._has_binary
            else decode_text(data, source, encoding=JAPANESE)
        )
        self._at = self._tag_at = 0
        self._binary = False
        self.tag = END
        self.advance()

    def error(self, message: str) -> FormatError:
        """Make an error that names the place of the current tag."""
        if self._has_binary:
            return FormatError(f"{self.source}, byte {self._tag_at}: {message}")
        line = 1 + self._text.count("\n", 0, self._tag_at)
        return FormatError(f"{self.source}:{line}: {message}")

    def advance(self) -> None:
        """Move to the next tag."""
        match = _TAG.match(self._text, self._at)
        assert match and match.lastindex
        keyword, macro, code, _, other = match.groups()
        self._at, self._tag_at = match.end(), match.start(match.lastindex)
        self._binary = code is not None
        if keyword:
            self.tag = keyword.upper()
        elif code:
            self.tag = f"<{_CODES.get(ord(code), ord(code))}>"
        else:
            self.tag = macro.lower() if macro else repr(other) if other else END

    def skip_macro(self) -> None:
        """Move to the start of the next macro."""
        match = _NEXT_MACRO.search(self._text, self._at)
        assert match
        self._at = match.start()
        self.advance()

    def name(self) -> str:
        """Take a name, quoted or not."""
        if not (match := _NAME.match(self._text, self._at)):
            raise self.error(f"expected a name after {self.tag}")
        self._at = match.end()
        name = match[1] or match[2] or match[3]
        if self._has_binary and not name.isascii():
            return decode_text(name.encode("latin-1"), self.source, encoding=JAPANESE)
        return name

    def count(self, least: int, most: int) -> int:
        """Take a whole number in a range."""
        if self._binary:
            value = struct.unpack(">h", self._bytes(2))[0]
        elif match := _COUNT.match(self._text, self._at):
            value, self._at = int(match[1]), match.end()
        else:
            raise self.error(f"expected a whole number after {self.tag}")
        if not least <= value <= most:
            raise self.error(f"{self.tag} has {value}, but only {least} to {most} fits here")
        return value

    def reals(self, count: int) -> Floats:
        """Take the tag's last numbers, and advance."""
        if self._binary:
            values = np.frombuffer(self._bytes(4 * count), ">f4").astype(np.float32)
        else:
            values = self._convert(self._words())
        return self._finish(values, count)

    def repeated_reals(self, count: int) -> Floats:
        """Take numbers of which each may have a count, as in ``0.25*4``, and advance."""
        runs: list[tuple[str, str]] = []
        if self._binary:
            missing = count
            while missing > 0:
                (value,) = struct.unpack(">f", self._bytes(4))
                times = self._bytes(1)[0] if value < 0 else 1  # a count is flagged by taking off 2
                runs.append((repr(value + 2 if value < 0 else value), str(times)))
                missing -= times
        else:
            runs = [
                (word.partition("*")[0], word.partition("*")[2] or "1") for word in self._words()
            ]
        values, repeats = (self._convert([run[part] for run in runs]) for part in (0, 1))
        if not (np.all((repeats >= 0) & (repeats <= count)) and repeats.sum() == count):
            raise self.error(f"{self.tag} needs {count} weights, but has {repeats.sum():g}")
        return self._finish(np.repeat(values, repeats.astype(np.int64)), count)

    def _words(self) -> list[str]:
        match = _NUMBERS.match(self._text, self._at)
        assert match
        self._at = match.end()
        return match[0].split()

    def _convert(self, words: list[str]) -> Floats:
        try:
            return np.array(words, np.float32)
        except ValueError as error:
            found = str(error).rpartition(": ")[2][:40]
            raise self.error(
                f"expected a number such as 0.5 in {self.tag}, found {found}"
            ) from None

    def _finish(self, values: Floats, count: int) -> Floats:
        if len(values) != count:
            cure = "; the file is cut short" if self._at == len(self._text) else ""
            raise self.error(f"{self.tag} needs {count} numbers, but has {len(values)}{cure}")
        self.advance()
        return values

    def _bytes(self, size: int) -> bytes:
        if not self._has_binary or self._at + size > len(self._text):
            raise self.error(f"the numbers of {self.tag} are cut short; copy the file again")
        self._at += size
        return self._text[self._at - size : self._at].encode("latin-1")
