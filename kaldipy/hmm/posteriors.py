"""Posteriors over transition-ids: weight their silence, or sum them by pdf or phone."""

from collections.abc import Iterable

import numpy as np

from kaldipy.arrays import Array, Ints
from kaldipy.hmm.alignment import checked_ids, frame_weights
from kaldipy.hmm.transitions import TransitionModel
from kaldipy.io.codecs import Posterior


def rescale(posterior: Posterior, factors: Array | float) -> Posterior:
    """Multiply the entries by one factor, or one each, and drop those whose factor is 0."""
    kept = np.broadcast_to(factors, posterior.ids.shape) != 0
    weights = (posterior.weights * factors).astype(np.float32)
    offsets = np.append(0, np.cumsum(kept))[posterior.offsets]
    return Posterior(offsets, posterior.ids[kept], weights[kept])


def weight_silence(
    model: TransitionModel,
    posterior: Posterior,
    silence_phones: Iterable[int],
    weight: float,
    *,
    distribute: bool = False,
) -> Posterior:
    """Scale the entries of silence phones; or, to `distribute`, each frame by its share of them."""
    factors = frame_weights(model, posterior.ids, silence_phones, weight)
    if not distribute:
        return rescale(posterior, factors)
    frames = posterior.frames
    before = np.bincount(frames, posterior.weights)
    after = np.bincount(frames, posterior.weights * factors)
    return rescale(
        posterior, np.divide(after, before, np.ones(len(after)), where=before != 0)[frames]
    )


def to_pdfs(model: TransitionModel, posterior: Posterior) -> Posterior:
    """Sum each frame's entries by pdf-id."""
    return _summed(posterior, model.pdf[checked_ids(model, posterior.ids)])


def to_phones(model: TransitionModel, posterior: Posterior) -> Posterior:
    """Sum each frame's entries by phone."""
    return _summed(posterior, model.phone[checked_ids(model, posterior.ids)])


def _summed(posterior: Posterior, ids: Ints) -> Posterior:
    span = np.int64(ids.max(initial=0)) + 1
    keys, entry = np.unique(posterior.frames.astype(np.int64) * span + ids, return_inverse=True)
    weights = np.bincount(entry, posterior.weights).astype(np.float32)
    offsets = np.searchsorted(keys, np.arange(len(posterior) + 1) * span)
    return Posterior(offsets, (keys % span).astype(np.int32), weights)
