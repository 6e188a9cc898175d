"""A corpus's lexicon: a given one extended by G2P, or a graphemic one."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from kaldipy.lang.dictionary import Dictionary
from kaldipy.lang.g2p import MAX_LETTERS, Guesses, guess_missing
from kaldipy.lang.g2p_letters import is_marker, spell
from kaldipy.lang.lexicon import Lexicon, Pronunciation
from kaldipy.lm.ngram import UNKNOWN_SPELLINGS
from kaldipy.text.normalizer import Normalizer

UNKNOWN = "<UNK>"
_SILENCE, _SPOKEN_NOISE = "SIL", "SPN"
_FEWEST_UNKNOWN = 20  # to train a phone of their own
_STRESSED = re.compile(r"(\D+)(\d)")


def make_normalizer(given: Lexicon | None, texts: Iterable[str], language: str) -> Normalizer:
    """Make what turns transcripts into words. Without a lexicon, they tell their own language."""
    if given is not None:
        words = [word for word in given.by_word if word not in UNKNOWN_SPELLINGS]
        return Normalizer([*words, UNKNOWN], language or None)
    if not language:
        plain = Normalizer()
        seen = Normalizer(sorted({word for text in texts for word in plain.words(text)}))
        language = seen.language or ""
    return Normalizer(language=language or None)


@dataclass(frozen=True)
class CorpusLexicon:
    """The pronunciations of a corpus's words.

    Attributes:
        guessed: The pronunciations that a given lexicon lacked.
        unpronounceable: How often each word that has none occurs.
    """

    lexicon: Lexicon
    guessed: Sequence[Pronunciation]
    unpronounceable: Counter[str]

    @classmethod
    def of(cls, sentences: Iterable[Sequence[str]], given: Lexicon | None) -> "CorpusLexicon":
        """Pronounce the words of some sentences."""
        counts = Counter(word for words in sentences for word in words if word != UNKNOWN)
        if given is None:
            entries, unknown = _spelled(sorted(counts))
            guessed: list[Pronunciation] = []
        else:
            guessed, unknown = guess_missing(given, sorted(counts))
            entries = [each for each in given.entries if each.word not in UNKNOWN_SPELLINGS]
        unpronounceable = Counter({word: counts[word] for word in unknown})
        phone = _SPOKEN_NOISE if unpronounceable.total() >= _FEWEST_UNKNOWN else _SILENCE
        lexicon = Lexicon([Pronunciation(UNKNOWN, (phone,)), *entries, *guessed], _SILENCE)
        return cls(lexicon, guessed, unpronounceable)

    def known(self, words: Iterable[str]) -> list[str]:
        """Map out-of-vocabulary words to the unknown word."""
        return [word if word in self.lexicon else UNKNOWN for word in words]

    def fewest_phones(self, words: Iterable[str]) -> int:
        """Count the phones of a sentence's shortest pronunciation."""
        ways = (self.lexicon.by_word[word] for word in self.known(words))
        return sum(min(len(entry.phones) for entry in entries) for entries in ways)

    def dictionary(self) -> Dictionary:
        """Group the phones: those of markers alone are silences, and AH0 and AH1 share a tree."""
        entries = (entry for entry in self.lexicon.entries if not is_marker(entry.word))
        speech = {phone for entry in entries for phone in entry.phones} - {_SILENCE, _SPOKEN_NOISE}
        silence = [_SILENCE, *sorted(self.lexicon.phones - speech - {_SILENCE})]
        groups, by_stress = defaultdict(list), defaultdict(list)
        for phone in sorted(speech):
            match = _STRESSED.fullmatch(phone)
            groups[match[1] if match else phone].append(phone)
            if match:
                by_stress[match[2]].append(phone)
        silences = [[phone] for phone in silence]
        return Dictionary(self.lexicon, silences, [*groups.values()], [*by_stress.values()])


def _spelled(words: Iterable[str]) -> Guesses:
    """A digit may mark a word's tone, but a bare number is not said as it is written."""
    found = Guesses([], [])
    for word in words:
        letters = spell(word)
        if len(letters) <= MAX_LETTERS and not all(map(str.isdecimal, letters)):
            found.entries.append(Pronunciation(word, letters))
        else:
            found.unpronounceable.append(word)
    return found
