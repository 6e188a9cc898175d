"""A Python function as the language model."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from kaldipy.errors import UsageError
from kaldipy.lm.ngram import BOS, EOS, NgramModel


@dataclass(frozen=True)
class UserLm:
    """Scores words by calling a function. Pass 2 asks it; pass 1 asks only about lone words.

    Attributes:
        log_prob: takes a word and the words before it, and returns a natural log probability;
            minus infinity forbids the word there. Sentences run from ``<s>`` to ``</s>``. The
            history is cut to ``order - 1`` words, and is shorter, or empty, where the search does
            not know it yet: the answer is then an estimate, which only guides pruning.
        order: one more than the longest history that matters.
        guide: an n-gram model for pass 1 to use in place of the function.
    """

    log_prob: Callable[[str, tuple[str, ...]], float]
    order: int = 3
    guide: NgramModel | None = None

    def __post_init__(self) -> None:
        if self.order < 1:
            raise UsageError(f"the order of a language model is {self.order}; give 1 or more")

    def score(self, word: str, history: tuple[str, ...]) -> float:
        """Call the function, and check its answer."""
        value = float(self.log_prob(word, history))
        if not value < math.inf:
            raise UsageError(f"the language model function gave {value} for {word} after {history}")
        return value


class BackwardReader:
    """Reads a sentence from its end by Bayes' rule, numbering the states that it meets.

    A state is the next ``order - 1`` words, whose histories are not yet whole. Putting a word in
    front takes back their estimates and scores them anew, so the estimates cancel in the end.
    """

    def __init__(self, model: UserLm) -> None:
        self._model = model
        self._states: list[tuple[str, ...]] = [()]
        self._numbers = {self._states[0]: 0}
        self._steps: dict[tuple[int, str], tuple[float, int]] = {}
        self.start_score, self.start_state = self.advance(0, EOS)

    def advance(self, state: int, word: str) -> tuple[float, int]:
        """Return what `word` adds in front of the words of `state`, and the new state."""
        if (state, word) not in self._steps:
            words = (word, *self._states[state])
            kept = words[: self._model.order - 1]
            if kept not in self._numbers:
                self._numbers[kept] = len(self._states)
                self._states.append(kept)
            gain = self._total(words) - self._total(words[1:])
            self._steps[state, word] = gain, self._numbers[kept]
        return self._steps[state, word]

    def _total(self, words: tuple[str, ...]) -> float:
        total = 0.0
        for place, word in enumerate(words):
            if word != BOS:
                score = self._model.score(word, words[:place])
                is_estimate = place < self._model.order - 1 and words[0] != BOS
                total += max(score, LEAST_ESTIMATE) if is_estimate else score
        return total


LEAST_ESTIMATE = -20.0
"""An estimate must be finite, to be taken back."""
