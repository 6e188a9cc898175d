"""Pronunciation lexicons, in memory and in `lexicon.txt` or `lexiconp.txt`."""

from __future__ import annotations

import dataclasses
import re
import sys
import unicodedata
from abc import abstractmethod
from collections.abc import Collection, Container, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from kaldipy.errors import FormatError, KaldipyError
from kaldipy.io.streams import Name, describe, write_text
from kaldipy.io.text import Line, read_lines
from kaldipy.options import require
from kaldipy.text.normalizer import WordIndex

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


class IndexedEntries(Collection[Pronunciation]):
    """Entries, checked and without repeats, that answer for a `Lexicon` without being listed."""

    by_word: Mapping[str, list[Pronunciation]]
    by_folded_word: Mapping[str, str]
    word_index: WordIndex
    phones: frozenset[str]

    @abstractmethod
    def sample(self, size: int) -> list[Pronunciation]:
        """Return the entries of about so many words, evenly spread."""


class _Checked(tuple[Pronunciation, ...]):
    """Entries that a lexicon has taken already."""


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
        if isinstance(self.entries, IndexedEntries):
            for name in ("by_word", "by_folded_word", "word_index", "phones"):
                object.__setattr__(self, name, getattr(self.entries, name))
            return
        if not isinstance(self.entries, _Checked):
            object.__setattr__(self, "entries", _checked(tuple(self.entries)))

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
    def word_index(self) -> WordIndex:
        """Its words, as a `Normalizer` takes them."""
        return WordIndex.of(self.by_word)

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
        own, new = tuple(self.entries), _checked(tuple(entries))
        words = {entry.word for entry in new}
        taken = {(word, tuple(phones)) for word, phones, _ in own if word in words}
        kept = (entry for entry in new if (entry.word, tuple(entry.phones)) not in taken)
        return dataclasses.replace(self, entries=_Checked((*own, *kept)))

    def restricted_to(self, words: Iterable[str]) -> Lexicon:
        """Return the part that spells `words`, passing over those that it lacks."""
        found = [entry for word in dict.fromkeys(words) for entry in self.by_word.get(word, ())]
        return dataclasses.replace(self, entries=found)


def fold_case(word: str) -> str:
    """Return a spelling with no letter case, composed accents and the plain apostrophe."""
    if word.isascii():
        return word.lower()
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
    rows = [line.text.split() for line in lines]
    if probabilities is None:
        probabilities = any(map(_DECIMAL.fullmatch, {row[1] for row in rows if len(row) > 1}))
    entries = [_parse(line, row, probabilities, phones) for line, row in zip(lines, rows)]
    try:
        return Lexicon(entries)
    except LexiconError as error:
        raise next(line for line, entry in zip(lines, entries) if _problem(entry)).error(
            str(error)
        ) from None


def write_lexicon(lexicon: Lexicon, name: Name, *, probabilities: bool | None = None) -> None:
    """Write what `read_lexicon` reads; by default with probabilities only if some is not 1."""
    if probabilities is None:
        probabilities = any(entry.probability != 1 for entry in lexicon.entries)
    lines = (
        [word, *([f"{probability:#.6g}"] if probabilities else []), *phones]
        for word, phones, probability in lexicon.entries
    )
    write_text(name, "".join(" ".join(fields) + "\n" for fields in lines))


def _parse(
    line: Line, fields: list[str], has_probability: bool, known: Container[str] | None
) -> Pronunciation:
    """Use up `fields`, so that a large file's are not all in memory twice."""
    word = fields.pop(0)
    if word[-1] == ")" and (variant := _VARIANT.fullmatch(word)):
        word = variant[1]
    if "#" in line.text and "#" in fields[1:] and (known is None or "#" not in known):
        del fields[fields.index("#", 1) :]  # CMUdict's remarks
    probability = line.real(fields.pop(0)) if has_probability and fields else 1.0
    phones = tuple(map(sys.intern, fields))
    fields.clear()
    if known is not None and (unknown := [phone for phone in phones if phone not in known]):
        raise line.error(f"{word} has the unknown phone {unknown[0]}; correct it, or list it")
    return Pronunciation(word, phones, probability)


def _checked(entries: Sequence[Pronunciation]) -> _Checked:
    if not _are_sound(entries):
        raise LexiconError(next(filter(None, map(_problem, entries))))
    keys = [(word, tuple(phones)) for word, phones, _ in entries]
    if len(set(keys)) == len(keys):
        return _Checked(entries)
    first = dict(zip(reversed(keys), reversed(entries)))
    return _Checked(first[key] for key in dict.fromkeys(keys))


def _are_sound(entries: Sequence[Pronunciation]) -> bool:
    """Say whether no entry has a `_problem`, several times as fast as asking of each."""
    words = [entry[0] for entry in entries]
    return (
        RESERVED_WORDS.isdisjoint(words)
        and " ".join(words).split() == words
        and all(0 < size <= MAX_PHONES for size in {len(entry[1]) for entry in entries})
        and all(0 < probability <= 1 for probability in {entry[2] for entry in entries})
    )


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
