"""Pronunciation lexicons, in memory and in `lexicon.txt` or `lexiconp.txt`."""

from __future__ import annotations

import dataclasses
import re
import sys
import unicodedata
from collections.abc import Collection, Container, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from kaldipy.errors import FormatError, KaldipyError
from kaldipy.io.streams import Name, describe, write_text
from kaldipy.io.text import Line, read_lines
from kaldipy.options import require

RESERVED_WORDS = frozenset({"<eps>", "<s>", "</s>", "#0"})
MAX_PHONES = 1000
"""The most phones in one pronunciation."""

_VARIANT = re.compile(r"(.+)\(\d+\)")
_DECIMAL = re.compile(r"\d*\.\d+([eE][-+]?\d+)?|\d+\.|\d+[eE]-\d+")


class LexiconError(KaldipyError):
    """A pronunciation cannot be used, or does not fit the phones that it is used with."""


class Pronunciation(NamedTuple):
    """One way to say a word. The phones have no marks of their position in the word."""

    word: str
    phones: tuple[str, ...]
    probability: float = 1.0


@dataclass(frozen=True)
class Lexicon:
    """Pronunciations, and the silence that may come before, between and after words.

    Of entries with the same word and phones, the first is kept.
    """

    entries: Collection[Pronunciation]
    optional_silence: str | None = "SIL"
    silence_probability: float = 0.5

    def __post_init__(self) -> None:
        require(0 <= self.silence_probability < 1, "--sil-prob must be at least 0 and below 1")
        unique: dict[tuple[str, tuple[str, ...]], Pronunciation] = {}
        for entry in self.entries:
            if problem := _problem(entry):
                raise LexiconError(problem)
            unique.setdefault((entry.word, tuple(entry.phones)), entry)
        object.__setattr__(self, "entries", tuple(unique.values()))

    @cached_property
    def by_word(self) -> Mapping[str, list[Pronunciation]]:
        """Each word's pronunciations."""
        by_word: dict[str, list[Pronunciation]] = {}
        for entry in self.entries:
            by_word.setdefault(entry.word, []).append(entry)
        return by_word

    @cached_property
    def by_folded_word(self) -> Mapping[str, str]:
        """Each word's spelling, by its `fold_case`."""
        return {fold_case(word): word for word in self.by_word}

    @cached_property
    def phones(self) -> frozenset[str]:
        """The phones that the words use."""
        return frozenset(phone for entry in self.entries for phone in entry.phones)

    def __contains__(self, word: object) -> bool:
        return word in self.by_word

    def __repr__(self) -> str:
        return f"Lexicon({len(self.by_word):,} words, {len(self.entries):,} pronunciations)"

    def with_entries(self, entries: Iterable[Pronunciation]) -> Lexicon:
        """Return this lexicon with more words, or more ways to say its words."""
        return dataclasses.replace(self, entries=(*self.entries, *entries))

    def restricted_to(self, words: Iterable[str]) -> Lexicon:
        """Return the part that spells `words`, passing over those that it lacks."""
        found = [entry for word in dict.fromkeys(words) for entry in self.by_word.get(word, ())]
        return dataclasses.replace(self, entries=found)


def fold_case(word: str) -> str:
    """Return a spelling with no letter case, composed accents and the plain apostrophe."""
    return unicodedata.normalize("NFC", word.casefold()).replace("’", "'")


def read_lexicon(
    name: Name, *, probabilities: bool | None = None, phones: Container[str] | None = None
) -> Lexicon:
    """Read lines of ``WORD PHONE...`` or ``WORD PROBABILITY PHONE...``.

    ``WORD(2)`` is a variant of ``WORD``. As in CMUdict, ``;;;`` begins a line of comment.

    Args:
        name: an extended file name.
        probabilities: whether the second field is a probability. By default it is if some line
            has a number with a decimal point there, so that phones may be named by integers.
        phones: if given, any other phone is an error.
    """
    lines = [line for line in read_lines(name) if not line.text.startswith(";;;")]
    if not lines:
        raise FormatError(f"{describe(name)} has no words; write lines of WORD PHONE PHONE...")
    if probabilities is None:
        seconds = {field for line in lines for field in line.fields[1:2]}
        probabilities = any(map(_DECIMAL.fullmatch, seconds))
    return Lexicon([_parse(line, probabilities, phones) for line in lines])


def write_lexicon(lexicon: Lexicon, name: Name, *, probabilities: bool | None = None) -> None:
    """Write what `read_lexicon` reads; by default with probabilities only if some is not 1."""
    if probabilities is None:
        probabilities = any(entry.probability != 1 for entry in lexicon.entries)
    lines = (
        [word, *([f"{probability:#.6g}"] if probabilities else []), *phones]
        for word, phones, probability in lexicon.entries
    )
    write_text(name, "".join(" ".join(fields) + "\n" for fields in lines))


def _parse(line: Line, has_probability: bool, known: Container[str] | None) -> Pronunciation:
    word, *phones = line.fields
    if variant := _VARIANT.fullmatch(word):
        word = variant[1]
    if "#" in phones[1:] and (known is None or "#" not in known):  # CMUdict's remarks
        del phones[phones.index("#", 1) :]
    probability = line.real(phones.pop(0)) if has_probability and phones else 1.0
    entry = Pronunciation(sys.intern(word), tuple(map(sys.intern, phones)), probability)
    if problem := _problem(entry):
        raise line.error(problem)
    if known is not None and (unknown := [phone for phone in phones if phone not in known]):
        raise line.error(f"{word} has the unknown phone {unknown[0]}; correct it, or list it")
    return entry


def _problem(entry: Pronunciation) -> str | None:
    word, phones, probability = entry
    if word in RESERVED_WORDS:
        return f"{word} is a reserved word; remove it from the lexicon"
    if word.split() != [word]:
        return f"the word {word!r} is empty or has white space; join its parts with _"
    if not phones:
        return f"{word} has an empty pronunciation; give it phones or remove it"
    if len(phones) > MAX_PHONES:
        return f"{word[:40]} has over {MAX_PHONES:,} phones; put each word on a line of its own"
    if not 0 < probability <= 1:
        return f"{word} has the probability {probability:g}; it must be above 0 and at most 1"
    return None
