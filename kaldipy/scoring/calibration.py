"""Word confidence measures (NCE, ROC area), and calibration by logistic regression."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from kaldipy.arrays import Bools, Doubles
from kaldipy.errors import KaldipyError
from kaldipy.lattice.confidence import Calibration, evidence
from kaldipy.scoring.edits import align

_SUREST = 1 - 1e-7  # as NIST's sclite clips
_NEWTON_STEPS = 30
_RIDGE = 0.1  # keeps the fit finite where the posteriors part right from wrong perfectly
_MAX_FOLDS = 10


class Judged(NamedTuple):
    """One utterance's recognised words: their posteriors, and which of them are right."""

    posteriors: Sequence[float]
    correct: Sequence[bool]

    @classmethod
    def against(
        cls, reference: Sequence[str], words: Sequence[str], posteriors: Sequence[float]
    ) -> "Judged":
        """Mark the words that the best alignment pairs with an equal one."""
        pairs = align(reference, words)
        return cls(posteriors, [ref == hyp for ref, hyp in pairs if hyp is not None])


def normalized_cross_entropy(confidences: Doubles, correct: Bools) -> float:
    """Return NIST's NCE: 1 is perfect, and 0 is no better than always giving the accuracy."""
    _require_both_kinds(correct)

    def entropy(guess: Doubles | np.floating) -> float:
        return -float(np.log(np.where(correct, guess, 1 - guess)).sum())

    return 1 - entropy(np.clip(confidences, 1 - _SUREST, _SUREST)) / entropy(correct.mean())


def roc_area(confidences: Doubles, correct: Bools) -> float:
    """Return how often a right word is surer than a wrong one; ties count half."""
    _require_both_kinds(correct)
    right, wrong = confidences[correct], np.sort(confidences[~correct])
    below = np.searchsorted(wrong, right, "left") + np.searchsorted(wrong, right, "right")
    return float(below.mean() / (2 * len(wrong)))


def fit_calibration(utterances: Sequence[Judged]) -> Calibration:
    """Fit by logistic regression."""
    inputs = np.concatenate([evidence(each.posteriors) for each in utterances])
    correct = np.concatenate([each.correct for each in utterances])
    weights = np.zeros(inputs.shape[1])
    for _ in range(_NEWTON_STEPS):
        guess = 0.5 + 0.5 * np.tanh(inputs @ weights / 2)
        curvature = (inputs.T * guess * (1 - guess)) @ inputs + _RIDGE * np.eye(len(weights))
        weights += np.linalg.solve(curvature, inputs.T @ (correct - guess) - _RIDGE * weights)
    return Calibration(*weights.tolist())


def held_out_confidences(utterances: Mapping[str, Judged], speakers: Mapping[str, str]) -> Doubles:
    """Calibrate each speaker's words with a fit to other speakers. It takes at least two."""
    names = sorted({speakers[key] for key in utterances})
    fold_of = {name: number % _MAX_FOLDS for number, name in enumerate(names)}
    fits = [
        fit_calibration(
            [each for key, each in utterances.items() if fold_of[speakers[key]] != fold]
        )
        for fold in range(min(len(names), _MAX_FOLDS))
    ]
    return np.concatenate(
        [fits[fold_of[speakers[key]]](each.posteriors) for key, each in utterances.items()]
    )


def _require_both_kinds(correct: Bools) -> None:
    if correct.all() or not correct.any():
        raise KaldipyError("judging confidences takes both right and wrong words; use more speech")
