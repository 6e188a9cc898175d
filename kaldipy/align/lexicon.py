"""The words that an aligner can pronounce: a model's, a user's, and guesses at the rest."""

from collections.abc import Iterable, Sequence

from kaldipy.align.token_search import NOISE
from kaldipy.errors import UsageError
from kaldipy.io.streams import Name
from kaldipy.lang.lexicon import Lexicon, read_lexicon
from kaldipy.lang.phones import real_phones, strip_position
from kaldipy.model.base import Model
from kaldipy.text.normalizer import Normalizer, Token


class TranscriptLexicon:
    """A model's lexicon, in which the words of the file `lexicon` are added or replaced."""

    def __init__(self, model: Model, lexicon: Name | None, language: str | None) -> None:
        self._model = model
        lexicons = [] if lexicon and not model.has_lexicon else [_own_lexicon(model)]
        if lexicon:
            phones = set(map(strip_position, real_phones(model.phones)))
            lexicons.insert(0, read_lexicon(lexicon, phones=phones))
        self._guess = model.guesser(max(lexicons, key=lambda each: len(each.entries)))
        self.lexicon = model.with_silence(lexicons[0]) if lexicon else lexicons[0]
        if len(lexicons) > 1:
            replaced = {word.casefold() for word in self.lexicon.by_word}
            kept = (each for each in lexicons[1].entries if each.word.casefold() not in replaced)
            self.lexicon = self.lexicon.with_entries(kept)
        self._normalizer = Normalizer(self.lexicon.by_word, language)

    def tokens(self, text: str) -> list[Token]:
        """Split a transcript. Readings made of known words put the others out of the running."""
        tokens = []
        for typed, readings in self._normalizer.tokens(text):
            known = tuple(each for each in readings if all(word in self.lexicon for word in each))
            tokens.append(Token(typed, known or readings[:1] or ((NOISE,),)))
        return tokens

    def unknown(self, tokens: Iterable[Token]) -> list[str]:
        """List the words that the lexicon lacks, once each."""
        words = dict.fromkeys(word for token in tokens for word in token.readings[0])
        return [word for word in words if word not in self.lexicon and word != NOISE]

    def lexicon_for(self, tokens: Sequence[Token]) -> Lexicon:
        """Return a lexicon of just these tokens' words, guessing where that is possible."""
        guesses = self._guess(self.unknown(tokens)).entries
        words = (word for token in tokens for reading in token.readings for word in reading)
        own = self.lexicon.restricted_to([self._model.facts.unknown_word, *words])
        return own.with_entries(guesses)


def pronounceable(tokens: Iterable[Token], lexicon: Lexicon) -> list[Token]:
    """Put `NOISE` for each word that even `TranscriptLexicon.lexicon_for` could not give."""

    def reading(words: Iterable[str]) -> tuple[str, ...]:
        return tuple(word if word in lexicon else NOISE for word in words)

    return [Token(typed, tuple(map(reading, readings))) for typed, readings in tokens]


def _own_lexicon(model: Model) -> Lexicon:
    if not model.has_lexicon:
        raise UsageError(f"{model.path} has no lexicon.txt; name one with --lexicon")
    return model.lexicon
