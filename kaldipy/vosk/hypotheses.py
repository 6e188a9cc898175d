"""From an utterance's lattice to timed words: those of least risk, or its N best sentences."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

from kaldipy.arrays import Seconds
from kaldipy.lattice.align import align_words
from kaldipy.lattice.confusion import confusion_network
from kaldipy.lattice.core import Lattice, LatticeError
from kaldipy.lattice.notes import Weights
from kaldipy.lattice.paths import best_path, nbest_paths
from kaldipy.lattice.timing import arc_spans, timed_words
from kaldipy.model.base import Model

FINAL_LM_SCALE = 0.9  # Vosk lightens the graph's costs once the search is over


class TimedWord(NamedTuple):
    """A word of a result. Only the words of least risk have a posterior."""

    text: str
    start: Seconds
    end: Seconds
    posterior: float | None = None


class TimedSentence(NamedTuple):
    """One of the N best, with its negated cost."""

    words: list[TimedWord]
    score: float


@dataclass(frozen=True)
class Hypotheses:
    """Reads the lattice of an utterance that began at `start`, printing words by `spellings`."""

    model: Model
    lattice: Lattice
    start: Seconds
    spellings: Mapping[str, str]
    lm_scale: float = 1.0

    def least_risk(self) -> list[TimedWord]:
        """Return the words with the fewest expected errors."""
        try:
            network = confusion_network(self._aligned(self.lattice), self._weights)
        except LatticeError:  # it is too large
            best = best_path(self.lattice, self._weights).to_lattice()
            network = confusion_network(self._aligned(best), self._weights)
        return [
            self._word(each.word, each.start, each.end, min(each.posterior, 1.0))
            for each in network.timed()
        ]

    def best(self, count: int) -> list[TimedSentence]:
        """Return the likeliest sentences, best first."""
        model, sentences = self.model, []
        costs = self.lattice.costs(self._weights)
        for path in nbest_paths(self.lattice, count, self._weights):
            if model.word_boundaries:
                spans = timed_words(path, model.transitions, model.word_boundaries)
            else:
                spans = arc_spans(path)
            words = [self._word(*span) for span in spans if span.label]
            sentences.append(TimedSentence(words, -float(costs[path.arcs].sum())))
        return sentences

    @property
    def _weights(self) -> Weights:
        notes = self.lattice.notes
        return notes.weights(acoustic_scale=notes.acoustic_scale, lm_scale=self.lm_scale)

    def _aligned(self, lattice: Lattice) -> Lattice:
        """Without word boundaries, the times are those of the graph's labels."""
        boundaries = self.model.word_boundaries
        return align_words(lattice, self.model.transitions, boundaries) if boundaries else lattice

    def _word(
        self, word: int, start: float, end: float, posterior: float | None = None
    ) -> TimedWord:
        name, shift = self.lattice.notes.spell(word), self.model.frame_shift
        text = self.spellings.get(name, name)
        return TimedWord(text, self.start + start * shift, self.start + end * shift, posterior)
