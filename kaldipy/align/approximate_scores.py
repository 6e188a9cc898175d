"""Every pdf's score on every frame, roughly, for a third of the work.

Sounds change slowly. So only one frame in four is scored in full, and the frames between get exact
scores for just the pdfs that did best nearby. Their other pdfs trail the best as they did there.
"""

from collections.abc import Iterator

import numpy as np

from kaldipy.arrays import Floats, Ints
from kaldipy.decodable import Decodable
from kaldipy.model.scoring import Scoring

_STEP = 4
_MARGIN = 6.0  # of log-likelihood, within which a pdf is among a frame's best
_BLOCK = 64  # frames, as many as a scorer takes at once
_FEW_PDFS = 256  # so few are scored in full: among them a CTC network's, which do change fast


def best_scores(scoring: Scoring, features: Floats) -> Floats:
    """Estimate the highest score of each frame of features (frames, dim)."""
    return np.concatenate([known.max(axis=1) for _, _, known in _survey(scoring, features)])


def approximate_scores(scoring: Scoring, features: Floats) -> Floats:
    """Estimate all the scores (frames, pdfs) of features (frames, dim)."""
    scores = np.empty((len(features), scoring(features[:1]).num_indices), np.float32)
    nearest = (np.arange(_BLOCK) + (_STEP - 1) // 2) // _STEP
    for number, (lags, pdfs, known) in enumerate(_survey(scoring, features)):
        block = scores[number * _BLOCK :][:_BLOCK]
        lags.take(nearest[: len(block)], axis=0, out=block, mode="clip")
        block += known.max(axis=1, keepdims=True)
        block[:, pdfs] = known
    return scores


def _survey(scoring: Scoring, features: Floats) -> Iterator[tuple[Floats, Ints, Floats]]:
    """For each block: its sampled frames' scores less their best, some pdfs, and their scores."""
    exact, sampled, share = scoring(features), scoring(features[::_STEP]), _BLOCK // _STEP
    margin = _MARGIN if exact.num_indices > _FEW_PDFS else np.inf
    for first in range(0, sampled.num_frames_ready, _BLOCK):
        lags = _block(sampled, first)
        lags -= lags.max(axis=1, keepdims=True)
        for at in range(0, len(lags), share):
            nearby = lags[at : at + share + 1]
            pdfs = np.flatnonzero(nearby.max(axis=0) >= -margin).astype(np.int32)
            yield nearby, pdfs, _block(exact, (first + at) * _STEP, pdfs)


def _block(scores: Decodable, first: int, pdfs: Ints | None = None) -> Floats:
    width = scores.num_indices if pdfs is None else len(pdfs)
    block = np.empty((min(_BLOCK, scores.num_frames_ready - first), width), np.float32)
    scores.fill(first, block, pdfs)
    return block
