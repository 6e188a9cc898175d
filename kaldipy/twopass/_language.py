"""The language models of the two passes, whichever kind the user gave."""

from collections.abc import Sequence

import numpy as np

from kaldipy.lm.ngram import BOS, NgramModel, NgramTables, advance
from kaldipy.lm.reversal import NgramPair
from kaldipy.twopass._words import NO_WORD, Vocabulary
from kaldipy.twopass.user_lm import LEAST_ESTIMATE, BackwardReader, UserLm


class WordModel:
    """The scores of words in their histories. This base gives none, which suits a grammar.

    Attributes:
        bigrams: the forward model of pass 1.
        forward, backward: the tables of pass 1 and pass 2.
        names: the spelling of each word, if pass 2 must ask Python for its scores.
    """

    def __init__(self) -> None:
        self.vocabulary = Vocabulary({}, [])
        self.bigrams: NgramModel | None = None
        self.forward = self.backward = _no_tables()
        self.names: list[str] | None = None

    def history(self, context: Sequence[str]) -> int:
        """Return pass 1's state after the words that came before the utterance."""
        if self.bigrams is None:
            return 0
        words = self._ids(context)
        known = words and words[-1] < len(self.bigrams.words)
        return words[-1] + 1 if known else self.bigrams.start_state

    def reader(self) -> "LmReader":
        """Return what reads one utterance backwards."""
        return LmReader()

    def _ids(self, context: Sequence[str]) -> list[int]:
        ids = (self.vocabulary.ids.get(word, self.vocabulary.unknown) for word in context)
        return [word for word in ids if word != NO_WORD]


class LmReader:
    """Scores a sentence from its end, one word at a time. This base scores nothing."""

    start_score = 0.0
    start_state = 0

    def advance(self, state: int, word: int) -> tuple[float, int]:
        """Return what a word adds in front of the words of `state`, and the new state."""
        return 0.0, 0

    def close(self, state: int, context: Sequence[str]) -> float:
        """Return what it adds that the sentence starts here, after the words of `context`."""
        return 0.0


class NgramWords(WordModel):
    """A forward 2-gram and a backward N-gram."""

    def __init__(self, pair: NgramPair) -> None:
        super().__init__()
        self.bigrams, self.ngrams = pair.first_pass, pair.second_pass
        self.forward, self.backward = _frozen(self.bigrams.tables), _frozen(self.ngrams.tables)
        unigrams = self.forward.log_prob[self.bigrams.nodes(1)].tolist()
        self.vocabulary = Vocabulary(pair.main.word_ids, unigrams, pair.main.unk)

    def reader(self) -> LmReader:
        return _NgramReader(self)


class _NgramReader(LmReader):
    def __init__(self, model: NgramWords) -> None:
        self._model = model
        self.start_state = model.ngrams.start_state

    def advance(self, state: int, word: int) -> tuple[float, int]:
        return advance(self._model.backward, state, word)

    def close(self, state: int, context: Sequence[str]) -> float:
        ngrams, total = self._model.ngrams, 0.0
        for word in [*self._model._ids(context)[::-1], ngrams.eos][: max(ngrams.order - 1, 1)]:
            log_prob, state = self.advance(state, word)
            total += log_prob
        return total


class UserWords(WordModel):
    """A user's function, with its guide or its own scores of lone words for pass 1."""

    def __init__(self, model: UserLm, words: Sequence[str]) -> None:
        super().__init__()
        self.model, guide = model, model.guide
        known = guide.word_ids if guide else {}
        others = [word for word in dict.fromkeys(words) if word not in known]
        unigrams = [max(model.score(word, ()), LEAST_ESTIMATE) for word in others]
        self.names = [*(guide.words if guide else ()), *others]
        if guide is not None:
            self.bigrams, self.forward = guide, _frozen(guide.tables)
            unigrams = guide.tables.log_prob[guide.nodes(1)].tolist() + unigrams
        self.vocabulary = Vocabulary({word: n for n, word in enumerate(self.names)}, unigrams)

    def reader(self) -> LmReader:
        return _UserReader(self.model, self.names or [])


class _UserReader(LmReader):
    def __init__(self, model: UserLm, names: list[str]) -> None:
        self._reader, self._names, self._order = BackwardReader(model), names, model.order
        self.start_score, self.start_state = self._reader.start_score, self._reader.start_state

    def advance(self, state: int, word: int) -> tuple[float, int]:
        return self._reader.advance(state, self._names[word])

    def close(self, state: int, context: Sequence[str]) -> float:
        total = 0.0
        for word in [*context[::-1], BOS][: self._order - 1]:
            log_prob, state = self._reader.advance(state, word)
            total += log_prob
        return total


def _no_tables() -> NgramTables:
    """Return the tables of a model with no words."""
    ints, floats = np.zeros(1, np.int32), np.zeros(1, np.float32)
    return _frozen(NgramTables(ints, floats, np.ones(2, np.int32), floats, ints))


def _frozen(tables: NgramTables) -> NgramTables:
    """Make the arrays read-only, as those of a mapped file are, so that kernels compile once."""
    views = [array.view() for array in tables]
    for view in views:
        view.flags.writeable = False
    return NgramTables._make(views)
