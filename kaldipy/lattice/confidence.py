"""The recognised words of a lattice, with their times, confidences and rivals."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kaldipy.arrays import Doubles
from kaldipy.hmm.transitions import TransitionModel
from kaldipy.lattice.boundaries import WordBoundaries
from kaldipy.lattice.confusion import Candidate, ConfusionNetwork, confusion_network
from kaldipy.lattice.core import Lattice, LatticeError
from kaldipy.lattice.notes import Weights
from kaldipy.lattice.paths import best_path
from kaldipy.lattice.timing import arc_spans, timed_words

_SUREST = 0.999  # a pruned lattice has many posteriors of exactly 1


class Calibration(NamedTuple):
    """Turns posteriors into the probability that each word is right.

    Posteriors are too sure, because a lattice lacks some rivals and a model's frames are not
    independent. The log odds of a confidence are `offset`, plus `own` times those of the word's
    posterior, plus `neighbours` times their mean for the words on either side. The defaults were
    fitted on read English speech, with a lattice beam of 6.
    """

    offset: float = -1.37
    own: float = 0.58
    neighbours: float = 0.19

    def __call__(self, posteriors: Sequence[float]) -> Doubles:
        """Return the confidences of one utterance's words."""
        return 0.5 + 0.5 * np.tanh(evidence(posteriors) @ np.array(self) / 2)


def evidence(posteriors: Sequence[float]) -> Doubles:
    """Return what a `Calibration` weighs, [words, 3]. At either end a word is its own neighbour."""
    clipped = np.clip(posteriors, 1 - _SUREST, _SUREST)
    odds = np.log(clipped / (1 - clipped))
    padded = np.concatenate([odds[:1], odds, odds[-1:]])
    return np.column_stack([np.ones(len(odds)), odds, (padded[:-2] + padded[2:]) / 2])


class LatticeWord(NamedTuple):
    """A word-id on the frames ``start:end``.

    `alternatives` holds the other word-ids that could stand there, 0 for none, with their
    posteriors, likeliest first.
    """

    word: int
    start: int
    end: int
    confidence: float
    alternatives: list[tuple[int, float]]


def recognized_words(
    lattice: Lattice,
    transitions: TransitionModel | None = None,
    boundaries: WordBoundaries | None = None,
    *,
    weights: Weights | None = None,
    calibration: Calibration | None = Calibration(),  # noqa: B008 (a tuple)
) -> list[LatticeWord]:
    """Describe the words of the best path. With no `calibration`, confidences are posteriors.

    The model and its word boundaries give the times; a word-aligned lattice needs neither.
    """
    path = best_path(lattice, weights)
    if lattice.notes.word_aligned:
        spans = [span for span in arc_spans(path) if span.label]
    elif transitions is not None and boundaries:
        spans = timed_words(path, transitions, boundaries)
    else:
        raise LatticeError("word times need word-position phones, or a word-aligned lattice")
    network, words = confusion_network(lattice, weights, minimize_risk=False), path.words.tolist()
    if network.words != words:  # a long lattice is taken in pieces, which may break a tie otherwise
        network = confusion_network(lattice, weights, hypothesis=words, minimize_risk=False)
    slots = [slot for slot, chosen in zip(network.slots, network.chosen) if chosen.word]
    return [
        LatticeWord(
            *span, sure.posterior, [(c.word, c.posterior) for c in slot if c.word != span.label]
        )
        for span, sure, slot in zip(spans, calibrated(network, calibration), slots, strict=True)
    ]


def calibrated(
    network: ConfusionNetwork, calibration: Calibration | None, *, keep_empty: bool = False
) -> list[Candidate]:
    """Return ``network.timed()`` with confidences in place of the words' posteriors."""
    timed = network.timed(keep_empty=keep_empty)
    posteriors = [min(each.posterior, 1.0) for each in timed if each.word]
    values = iter(calibration(posteriors).tolist() if calibration else posteriors)
    return [each._replace(posterior=next(values)) if each.word else each for each in timed]
