"""The letters of a word in any script, which serve as phones where there is no lexicon."""

import re
import unicodedata

_HANGUL = re.compile("[\uac00-\ud7a3]+")
_MARKER = re.compile(r"<.*>|\[.*\]|\{.*\}|\+\+.*\+\+|![A-Z]+")


def is_marker(word: str) -> bool:
    """Say whether a lexicon's word is one such as ``<UNK>`` or ``[noise]``, and not spelled."""
    return bool(_MARKER.fullmatch(word))


def fold(word: str) -> str:
    """Return a word in lower case and one Unicode form, with Korean syllables as their letters."""
    if word.isascii():
        return "".join(word.lower().split())
    # Compatibility forms may be capitals, and folding may leave a letter decomposed.
    word = unicodedata.normalize("NFKC", unicodedata.normalize("NFKC", word).casefold())
    word = "".join(word.replace("\u2019", "'").split())
    return _HANGUL.sub(lambda match: unicodedata.normalize("NFD", match[0]), word)


def spell(word: str) -> tuple[str, ...]:
    """Return a word's letters and digits, each with its diacritics; punctuation is silent.

    The vowel signs of Indian scripts are sounds of their own, so they count as letters.
    """
    letters: list[str] = []
    for character in fold(word):
        if letters and unicodedata.combining(character):
            letters[-1] += character
        elif unicodedata.category(character)[0] in "LMN":
            letters.append(character)
    return tuple(letters)
