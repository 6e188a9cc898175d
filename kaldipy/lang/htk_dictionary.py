"""Pronunciation dictionaries as HTK and Julius write them. A plain lexicon is one too."""

import math
import re
from collections.abc import Iterable
from typing import NamedTuple

from kaldipy.errors import FormatError
from kaldipy.io.streams import Name, describe
from kaldipy.io.text import JAPANESE, Line, read_text, split_lines

_ENTRY = re.compile(
    r"""(?P<name>"(?:\\.|[^"\\])+"(?=\s)|\S+)
    (?:\s+@(?P<share>[-+.\d]\S*)\s+(?P<member>\S+))?
    (?:\s+(?:\[(?P<output>.*?)\]|\{(?P<transparent>.*?)\})(?=\s|$))?
    (?:\s+(?P<probability>(?:\d+\.\d*|\.\d+)(?:[eE][-+]?\d+)?|\d+[eE]-\d+)(?=\s))?
    (?P<phones>.*)""",
    re.VERBOSE,
)
_SYNTAX = re.compile(r'[-"\\(@\[{.#]')
_ESCAPE = re.compile(rb"\\([0-3][0-7]{2}|.)")
_VARIANT = re.compile(r"(?<=.)\(\d+\)$")


class DictionaryEntry(NamedTuple):
    """One pronunciation of a word.

    Attributes:
        name: what the language model calls it: the word, or its class.
        phones: the names of its phones.
        output: what to print for it. Empty prints nothing, and None prints the name.
        log_prob: the natural log probability of this entry, given its name.
        transparent: whether the language model leaves it out of other words' histories.
    """

    name: str
    phones: tuple[str, ...]
    output: str | None = None
    log_prob: float = 0.0
    transparent: bool = False

    @property
    def text(self) -> str:
        """What is printed for it."""
        return self.name if self.output is None else self.output


def read_dictionary(name: Name, *, encoding: str | None = None) -> list[DictionaryEntry]:
    """Read a dictionary, by default in UTF-8, or failing that in EUC-JP or Shift-JIS."""
    return parse_dictionary(read_text(name, encoding=encoding or JAPANESE), describe(name))


def parse_dictionary(text: str, source: str = "dictionary") -> list[DictionaryEntry]:
    """Parse lines of ``NAME [OUTPUT] PROBABILITY PHONE...``; the middle two are optional.

    ``{OUTPUT}`` marks a transparent word. ``CLASS @LOG10PROB WORD`` in the place of the name
    makes a member of a class. ``WORD(2)`` is ``WORD``, and a repeated line counts once.
    """
    if text.startswith("version https://git-lfs"):
        raise FormatError(f"{source} is a Git LFS pointer; fetch the real file with git lfs pull")
    entries = list(dict.fromkeys(_entries(split_lines(text, source))))
    if not entries:
        raise FormatError(f"{source} has no words; write a word and its phones on each line")
    return entries


def _entries(lines: Iterable[Line]) -> Iterable[DictionaryEntry]:
    shared: dict[str, str] = {}  # one string for each phone, however many words have it
    for line in lines:
        if line.text == "DICEND":
            return
        if line.text.startswith((";;;", "# ")):
            continue
        name, *phones = line.text.split()
        if phones and not _SYNTAX.search(line.text):  # as most lines are, and much quicker
            yield DictionaryEntry(name, tuple(map(shared.setdefault, phones, phones)))
            continue
        found = _ENTRY.match(line.text)
        phones = found["phones"].partition(" # ")[0].split() if found else []
        if not found or not phones:
            raise line.error("expected a word, an optional [output] and at least one phone")
        if phones[0][0] in "[{" and len(phones[0]) > 1:
            raise line.error(f"the bracket of {phones[0][:40]} is not closed")
        name, share, member, output, transparent, probability, _ = found.groups()
        yield DictionaryEntry(
            _spelling(name),
            tuple(map(shared.setdefault, phones, phones)),
            output if output is not None else member if transparent is None else transparent,
            _log_prob(line, share, probability) if share or probability else 0.0,
            transparent is not None,
        )


def _spelling(name: str) -> str:
    """Undo HTK's quotes and escapes, and drop a variant's number."""
    if len(name) > 2 and name[0] == name[-1] == '"':
        name = name[1:-1]
    if "\\" in name:
        plain = _ESCAPE.sub(
            lambda code: bytes([int(code[1], 8)]) if code[1][1:] else code[1], name.encode()
        )
        name = plain.decode(errors="replace")
    return _VARIANT.sub("", name) if name[-1] == ")" else name


def _log_prob(line: Line, share: str | None, probability: str | None) -> float:
    in_class, chance = line.real(share or "0"), line.real(probability or "1")
    if not -math.inf < in_class <= 0:
        raise line.error(f"@{share} is not a log10 probability; write 0 or less")
    if not 0 < chance <= 1:
        raise line.error(f"{probability} is not a probability; write more than 0 and at most 1")
    return in_class * math.log(10) + math.log(chance)
