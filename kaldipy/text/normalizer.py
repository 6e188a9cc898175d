"""Text normalisation: map typed transcripts to the words of a lexicon."""

import re
import unicodedata
from collections.abc import Container, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby
from typing import NamedTuple, Self

from kaldipy.text import numerals

_PLAIN = str.maketrans(
    dict.fromkeys("’‘ʼ´`′", "'")
    | dict.fromkeys("‐‑", "-")
    | dict.fromkeys("\xad\u200b\u200e\u200f\u2060\ufeff", "")
)
_NOTE = r"\[[^\[\]\n]{1,80}\]|<[^<>\n]{1,80}>|\{[^{}\n]{1,80}\}"
# Dashes, ellipses and ideographic stops end a word even where no space follows them.
_STOP = r"(?:[—–―…。、，！？；：]|--|\.\.\.)"
_TOKEN = re.compile(rf"(?:{_NOTE})[^\w\s\[<{{]*|(?:(?!{_STOP})\S)+(?:{_STOP}[.-]*)*")
# Thai, Lao, Burmese, Khmer, kana and Han are written without spaces.
_UNSPACED = re.compile("[\u0e00-\u0eff\u1000-\u109f\u1780-\u17ff\u3040-\u30ff\u3400-\u9fff]")
_LONGEST_UNSPACED = 20
_ABBREVIATIONS = {
    "mr": ("mister",),
    "mrs": ("missus",),
    "dr": ("doctor", "drive"),
    "st": ("saint", "street"),
    "prof": ("professor",),
    "vs": ("versus",),
    "etc": ("et cetera",),
}


class Token(NamedTuple):
    """A word as it was typed, and the ways to read it as lexicon words, the likeliest first.

    A note such as ``[laughs]`` that the lexicon lacks has no readings.
    """

    text: str
    readings: tuple[tuple[str, ...], ...]


@dataclass(frozen=True)
class WordIndex:
    """A vocabulary as a `Normalizer` looks it up, so that a large one can be indexed just once.

    Attributes:
        by_key: The first of the words that differ only in case or Unicode form, by `spelling_key`.
        is_upper: Whether most words are in capitals.
    """

    words: Container[str]
    by_key: Mapping[str, str]
    is_upper: bool

    @classmethod
    def of(cls, vocabulary: Iterable[str]) -> Self:
        words = dict.fromkeys(vocabulary)
        by_key = {spelling_key(word): word for word in reversed(words)}
        return cls(words, by_key, 2 * sum(map(str.isupper, words)) > len(words))


class Normalizer:
    """Finds a vocabulary's words in typed text. Threads can share it.

    Case, punctuation, the kind of quote or hyphen and the Unicode normal form do not matter. A
    word that the vocabulary lacks comes out bare and composed, in the case that most of its words
    have, or else in lower case.

    Args:
        vocabulary: The words of a lexicon; none, to get the words for a new one.
        language: A code such as ``en`` or ``de``, in which numerals are read. By default it is
            the one whose numbers the vocabulary has. Failing that, digits stay as they are.
    """

    def __init__(
        self, vocabulary: Iterable[str] | WordIndex = (), language: str | None = None
    ) -> None:
        index = vocabulary if isinstance(vocabulary, WordIndex) else WordIndex.of(vocabulary)
        self._words, self._by_key, self._upper = index.words, index.by_key, index.is_upper
        self._language = numerals.check_language(language) if language else None

    @cached_property
    def language(self) -> str | None:
        """The language in which numerals are read."""
        if self._language or not self._by_key:
            return self._language
        return numerals.guess_language(lambda word: spelling_key(word) in self._by_key)

    def tokens(self, text: str) -> list[Token]:
        """Split a transcript into what is said. Free-standing punctuation is left out."""
        tokens = []
        for typed in (part for whole in _TOKEN.findall(text) for part in self._segment(whole)):
            readings = tuple(dict.fromkeys(filter(None, self._readings(typed))))
            if readings or re.match(_NOTE, typed):
                tokens.append(Token(typed, readings))
        return tokens

    def words(self, text: str) -> list[str]:
        """Return the likeliest reading of a transcript."""
        return [word for token in self.tokens(text) for each in token.readings[:1] for word in each]

    def _find(self, text: str) -> str | None:
        return text if text in self._words else self._by_key.get(spelling_key(text))

    def _readings(self, typed: str) -> list[tuple[str, ...]]:
        if note := re.match(_NOTE, typed):
            return [(word,)] if (word := self._find(note[0])) else []
        bare = _strip(typed)
        if bare and (word := self._find(typed)):
            return [(word,)]
        text = unicodedata.normalize("NFKC", typed.translate(_PLAIN))
        forms = [text]
        if re.search(r"[\d&%+°@=]", text) and not self._find(bare) and self.language:
            forms = numerals.spell_out(text, self.language)
        elif spelling_key(bare) in _ABBREVIATIONS and self.language == "en":
            forms = [*_ABBREVIATIONS[spelling_key(bare)], *([text] if self._find(bare) else [])]
        return [
            tuple(word for part in form.split() for word in self._split(part)) for form in forms
        ]

    def _split(self, text: str) -> list[str]:
        """Take off punctuation, and break at hyphens and the like, until the words are known."""
        bare = _strip(text)
        if not any(map(str.isalnum, bare)):  # an emoji leaves its joiners and selectors behind
            return []
        if bare != text:
            quoted = _strip(text, keep="'")
            # 'tis and dogs' are words, but in 'em' the apostrophes are quotation marks.
            elided = [quoted] if quoted[0] != quoted[-1] or quoted[0] != "'" else []
            dotted = [f"{bare}."] if "." in bare else []
            if word := next(filter(None, map(self._find, [*elided, *dotted])), None):
                return [word]
        if word := self._find(bare):
            return [word]
        runs = groupby(bare, lambda letter: letter == "'" or _is_spoken(letter))
        parts = ["".join(run) for spoken, run in runs if spoken]
        if len(parts) > 1:
            if joined := "-" in bare and self._find("".join(parts)):
                return [joined]
            return [word for part in parts for word in self._split(part)]
        head, _, tail = bare.partition("'")
        for pair in ((f"{head}'", tail), (head, f"'{tail}")) if tail else ():  # l'eau, John's
            if len(words := list(filter(None, map(self._find, pair)))) == 2:
                return words
        cased = bare.upper() if self._upper else bare.replace("İ", "i").lower()
        return [unicodedata.normalize("NFC", cased)]

    def _segment(self, typed: str) -> Iterator[str]:
        """Cut text in a script without spaces at the longest known words, or else at letters."""
        if not _UNSPACED.search(typed) or re.match(_NOTE, typed) or self._find(_strip(typed)):
            yield typed
            return
        start = 0
        while start < len(typed):
            ends = range(min(start + _LONGEST_UNSPACED, len(typed)), start, -1)
            end = next((end for end in ends if self._find(typed[start:end])), start + 1)
            while end < len(typed) and not _may_cut(typed[end - 1], typed[end]):
                end += 1
            yield typed[start:end]
            start = end


def spelling_key(word: str) -> str:
    """What the spellings of one word have in common."""
    if word.isascii():
        return word.lower().replace("`", "'")
    plain = unicodedata.normalize("NFKC", word.translate(_PLAIN))
    return unicodedata.normalize("NFC", plain.replace("İ", "i").casefold())


def _is_spoken(letter: str) -> bool:
    """Letters, their marks and joiners, and digits."""
    return unicodedata.category(letter)[0] in "LMN" or letter in "\u200c\u200d"


def _strip(text: str, keep: str = "") -> str:
    return text.strip("".join({each for each in text if not (_is_spoken(each) or each in keep)}))


def _may_cut(before: str, after: str) -> bool:
    return after.isalnum() and bool(_UNSPACED.search(before + after))
