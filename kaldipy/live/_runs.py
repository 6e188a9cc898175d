"""One search on one utterance, alike for both decoder classes."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from contextlib import ExitStack

import numpy as np

from kaldipy.arrays import Seconds
from kaldipy.decodable import Decodable
from kaldipy.decoder.faster import FasterDecoder
from kaldipy.decoder.protocol import SearchError
from kaldipy.lattice.confidence import recognized_words
from kaldipy.lattice.core import Lattice
from kaldipy.lattice.paths import best_path
from kaldipy.lattice.timing import arc_spans
from kaldipy.live.events import Final, LiveWord, Partial
from kaldipy.live.searches import LiveSearch
from kaldipy.model.online import OnlineDecodable
from kaldipy.twopass.decoder import TwoPassDecoder
from kaldipy.twopass.results import Result, Sentence

_CONTEXT_WORDS = 8


class Run(ABC):
    """Holds a decoder of the search's until `release`.

    Attributes:
        error: Why the search has stopped, if it has.
        context: The words that an N-gram takes as coming before; after `final`, its own last.
    """

    def __init__(self, search: LiveSearch, start: Seconds, context: Sequence[str]) -> None:
        assert search.search is not None
        self.search, self.start, self.context = search, start, tuple(context)
        self.error: SearchError | None = None
        self._model, self._notes = search.model.source, search.search.notes
        self._outputs, self._unknown = search.search.outputs, self._model.facts.unknown_word
        self._loan = ExitStack()
        self.decoder = self._loan.enter_context(search.search.borrow())
        self.restart()

    @staticmethod
    def of(search: LiveSearch, start: Seconds, context: Sequence[str]) -> "Run":
        return (_GraphRun if search.decoder == "graph" else _TwoPassRun)(search, start, context)

    @property
    def searched(self) -> Seconds:
        """How much of the utterance it has searched."""
        return self.decoder.num_frames_decoded * self._model.frame_shift

    def advance(self, scores: Decodable) -> None:
        if self.error is None:
            try:
                self.decoder.advance(scores)
            except SearchError as error:
                self.error = error

    def teach(self, scores: OnlineDecodable) -> None:  # noqa: B027 (only a graph has alignments)
        """Show the best path so far to the stream that it searches."""

    def endpoint_rule(self) -> int:
        """Return the number of the model's endpoint rule that holds here; 0 if none does."""
        return 0

    def release(self) -> None:
        self._loan.close()

    def _time(self, frame: int) -> Seconds:
        return round(self.start + frame * self._model.frame_shift, 6)

    def _partial(self, texts: Iterable[str], sentence: Sentence | None = None) -> Partial:
        text = " ".join(each for each in texts if each not in ("", self._unknown))
        return Partial(
            self.search.name, self._time(self.decoder.num_frames_decoded), text, sentence
        )

    def _final(self, end: Seconds, words: Iterable[LiveWord], outcome: Lattice | Result) -> Final:
        known = tuple(word for word in words if word.text not in ("", self._unknown))
        return Final(self.search.name, self.start, end, known, outcome)

    @abstractmethod
    def restart(self) -> None:
        """Go back to before the first frame."""

    @abstractmethod
    def partial(self) -> Partial:
        """Return the best words so far."""

    @abstractmethod
    def pause(self) -> Seconds:
        """Return for how long the best path has been in silence."""

    @abstractmethod
    def final(self, end: Seconds) -> Final:
        """End the search. It may raise `SearchError`."""


class _GraphRun(Run):
    decoder: FasterDecoder

    def restart(self) -> None:
        self.decoder.start()
        self.error = None

    def teach(self, scores: OnlineDecodable) -> None:
        scores.observe(self.decoder.trace()[1])

    def endpoint_rule(self) -> int:
        return self.search.model.endpointer(self.decoder)

    def partial(self) -> Partial:
        return self._partial(map(self._spell, self.decoder.trace()[0].tolist()))

    def pause(self) -> Seconds:
        phones = self._model.transitions.phone[self.decoder.trace()[1]]
        spoken = np.flatnonzero(~np.isin(phones, self._model.silence_phones))
        return (len(phones) - 1 - int(spoken.max(initial=-1))) * self._model.frame_shift

    def final(self, end: Seconds) -> Final:
        model, num_frames = self._model, self.decoder.num_frames_decoded
        if not num_frames:
            raise SearchError("there are no frames to decode")
        best = None if model.word_boundaries or self.search.rescore else self.decoder.best()
        lattice = self.decoder.finish().with_notes(self._notes)
        if self.search.rescore:
            lattice = self.search.rescore(lattice)
        spans: list[tuple[int, int, int, float | None]]
        if best:  # without word-position phones, only the places of the labels are known
            frames = [*best.word_frames.tolist(), num_frames]
            spans = [(w, a, b, None) for w, a, b in zip(best.words.tolist(), frames, frames[1:])]
        elif not model.word_boundaries:
            labels = [span for span in arc_spans(best_path(lattice)) if span.label]
            ends = [*(span.start for span in labels[1:]), num_frames]
            spans = [(span.label, span.start, end, None) for span, end in zip(labels, ends)]
        else:
            found = recognized_words(lattice, model.transitions, model.word_boundaries)
            spans = [word[:4] for word in found]
        words = (
            LiveWord(self._spell(w), self._time(a), self._time(b), sure) for w, a, b, sure in spans
        )
        return self._final(end, words, lattice)

    def _spell(self, word: int) -> str:
        spelling = self._notes.spell(word)
        return self._outputs.get(spelling, spelling)


class _TwoPassRun(Run):
    decoder: TwoPassDecoder

    def restart(self) -> None:
        self.decoder.start(self.context)
        self.error = None

    def partial(self) -> Partial:
        sentence = self.decoder.first_pass()
        return self._partial((word.entry.text for word in sentence.words if word.word_id), sentence)

    def pause(self) -> Seconds:
        return self.decoder.pause_frames * self._model.frame_shift

    def final(self, end: Seconds) -> Final:
        result = self.decoder.result()
        best = result.sentences[0]
        self.context = (*self.context, *_history(best))[-_CONTEXT_WORDS:]
        words = (
            LiveWord(word.entry.text, self._time(word.start), self._time(word.end), word.confidence)
            for word in best.words
            if word.word_id
        )
        return self._final(end, words, result)


def _history(sentence: Sentence) -> list[str]:
    return [
        word.entry.name for word in sentence.words if word.word_id and not word.entry.transparent
    ]
