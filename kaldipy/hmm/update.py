"""Maximum-likelihood re-estimation of transition probabilities."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from kaldipy.arrays import Doubles
from kaldipy.errors import FormatError, MismatchError
from kaldipy.hmm.transitions import TransitionModel
from kaldipy.options import option, require

_FLOORING_ROUNDS = 3


@dataclass(frozen=True)
class TransitionUpdateOptions:
    """How far the counts are trusted."""

    transition_floor: float = option(0.01, "Smallest probability that a transition may get.")
    transition_min_count: float = option(
        5.0, "States seen on fewer frames than this keep their old probabilities."
    )
    share_for_pdfs: bool = option(False, "Give states that have the same pdf the same transitions.")

    def __post_init__(self) -> None:
        require(0 < self.transition_floor < 1, "--transition-floor must lie between 0 and 1")


class TransitionUpdate(NamedTuple):
    """A re-estimated model, and what it gained."""

    model: TransitionModel
    gain: float  # the rise in log-likelihood, over all frames
    num_frames: float  # those spent in states that have a choice


def update_transitions(
    model: TransitionModel, counts: ArrayLike, options: TransitionUpdateOptions | None = None
) -> TransitionUpdate:
    """Re-estimate from `counts`, (transition-ids + 1,), such as `np.bincount` of alignments."""
    options = options or TransitionUpdateOptions()
    counts = np.asarray(counts, np.float64)
    if counts.shape != model.log_probs.shape:
        raise MismatchError(
            f"the statistics are for {counts.size - 1} transition-ids, "
            f"but the model has {model.num_transition_ids}"
        )
    if not (np.isfinite(counts).all() and counts.min() >= 0):
        raise FormatError("the transition counts must be finite and not negative")
    state = model.transition_state
    pooled = _pool_by_pdf(model, counts) if options.share_for_pdfs else counts
    totals = np.bincount(state, pooled)[state]
    has_choice = np.bincount(state)[state] > 1
    updated = has_choice & (totals >= options.transition_min_count) & (totals > 0)
    probabilities = np.where(updated, pooled, 1.0)
    for _ in range(_FLOORING_ROUNDS):
        probabilities /= np.bincount(state, probabilities)[state]
        probabilities = np.maximum(probabilities, options.transition_floor)
    log_probs = np.where(updated, np.log(probabilities), model.log_probs)
    gain = float(counts @ (log_probs - model.log_probs))
    return TransitionUpdate(model.with_log_probs(log_probs), gain, float(counts[has_choice].sum()))


def _pool_by_pdf(model: TransitionModel, counts: Doubles) -> Doubles:
    """Sum the counts of like transitions over states with the same pdfs and number of them."""
    state = model.transition_state[1:]
    index = np.arange(1, len(counts)) - model.first_id[state]
    keys = np.column_stack([model.tuples[state - 1, 2:], np.diff(model.first_id)[state], index])
    group = np.unique(keys, axis=0, return_inverse=True)[1].ravel()
    return np.concatenate([[0.0], np.bincount(group, counts[1:])[group]])
