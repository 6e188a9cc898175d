"""The words that an aligner can pronounce: a model's, a user's, and guesses at the rest."""

from collections import ChainMap
from collections.abc import Container, Iterable, Sequence

from kaldipy.align.token_search import NOISE
from kaldipy.errors import UsageError
from kaldipy.io.streams import Name
from kaldipy.lang.lexicon import Lexicon, read_lexicon
from kaldipy.lang.phones import real_phones, strip_position
from kaldipy.model.base import Model
from kaldipy.search.pronunciations import note_approximations
from kaldipy.text.normalizer import Normalizer, Token, WordIndex


class TranscriptLexicon(Container[str]):
    """A model's lexicon, in which the words of the file `lexicon` are added or replaced."""

    def __init__(self, model: Model, lexicon: Name | None, language: str | None) -> None:
        self._model, nothing = model, Lexicon([])
        self._own = (
            model.with_silence(nothing) if lexicon and not model.has_lexicon else _own(model)
        )
        phones = set(map(strip_position, real_phones(model.phones)))
        self._given = read_lexicon(lexicon, phones=phones) if lexicon else nothing
        self._replaced = {word.casefold() for word in self._given.by_word}
        larger = max(self._given, self._own, key=lambda each: len(each.entries))
        self._guess = model.guesser(larger)
        given, own = (each.word_index.by_key for each in (self._given, self._own))
        by_key: ChainMap[str, str] = ChainMap(given, own)  # type: ignore[arg-type]
        index = WordIndex(self, by_key, larger.word_index.is_upper)
        self._normalizer = Normalizer(index, language)

    def __contains__(self, word: object) -> bool:
        return word in self._given or (word in self._own and not self._is_replaced(word))

    def _is_replaced(self, word: object) -> bool:
        return str(word).casefold() in self._replaced

    def tokens(self, text: str) -> list[Token]:
        """Split a transcript. Readings made of known words put the others out of the running."""
        tokens = []
        for typed, readings in self._normalizer.tokens(text):
            known = tuple(each for each in readings if all(word in self for word in each))
            tokens.append(Token(typed, known or readings[:1] or ((NOISE,),)))
        return tokens

    def unknown(self, tokens: Iterable[Token]) -> list[str]:
        """List the words that the lexicon lacks, once each."""
        words = dict.fromkeys(word for token in tokens for word in token.readings[0])
        return [word for word in words if word not in self and word != NOISE]

    def lexicon_for(self, tokens: Sequence[Token]) -> Lexicon:
        """Return a lexicon of just these tokens' words, guessing where that is possible."""
        guesses = self._guess(self.unknown(tokens)).entries
        words = [word for token in tokens for reading in token.readings for word in reading]
        words = [self._model.facts.unknown_word, *words]
        own = self._own.restricted_to(word for word in words if not self._is_replaced(word))
        lexicon = own.with_entries([*self._given.restricted_to(words).entries, *guesses])
        note_approximations(self._model, lexicon.entries)
        return lexicon


def pronounceable(tokens: Iterable[Token], lexicon: Lexicon) -> list[Token]:
    """Put `NOISE` for each word that even `TranscriptLexicon.lexicon_for` could not give."""

    def reading(words: Iterable[str]) -> tuple[str, ...]:
        return tuple(word if word in lexicon else NOISE for word in words)

    return [Token(typed, tuple(map(reading, readings))) for typed, readings in tokens]


def _own(model: Model) -> Lexicon:
    if not model.has_lexicon:
        raise UsageError(f"{model.path} has no lexicon.txt; name one with --lexicon")
    return model.lexicon
