"""Gaussian selection (gselect): the best few Gaussians of a large mixture on each frame.

A selection is int32 (frames, n): each row lists Gaussians, the likeliest first.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from kaldipy.arrays import Array, Floats, Ints
from kaldipy.errors import MismatchError
from kaldipy.gmm.full import FullGmm, checked_features
from kaldipy.gmm.model import AmDiagGmm
from kaldipy.gmm.pairs import Pairs
from kaldipy.io.codecs import INT_VECTORS, Codec
from kaldipy.io.serial import Reader
from kaldipy.options import option, require

_CHUNK = 2048  # frames


@dataclass(frozen=True)
class SelectionOptions:
    """How many Gaussians survive each step of the selection."""

    diag_gmm_nbest: int = option(50, "Gaussians that the diagonal UBM shortlists on each frame.")
    full_gmm_nbest: int = option(15, "Gaussians kept from those. Scoring time is in proportion.")

    def __post_init__(self) -> None:
        require(self.diag_gmm_nbest > 0, "--diag-gmm-nbest must be positive")
        require(self.full_gmm_nbest > 0, "--full-gmm-nbest must be positive")


class Selected(NamedTuple):
    """A selection, and the weighted log-likelihood of each Gaussian in it."""

    gaussians: Ints
    scores: Floats

    def posteriors(self) -> tuple[Floats, Floats]:
        """The selected Gaussians' posteriors, and each frame's log-likelihood."""
        shares = np.exp(self.scores - self.scores[:, :1])
        totals = shares.sum(axis=1, keepdims=True)
        return shares / totals, (self.scores[:, :1] + np.log(totals))[:, 0]


def select_gaussians(
    gmm: FullGmm | AmDiagGmm, features: Array, n: int, among: Ints | None = None
) -> Selected:
    """Find the `n` best Gaussians of each frame: of all, or of an earlier selection `among`."""
    require(n > 0, f"cannot select {n} Gaussians; ask for 1 or more")
    features = checked_features(features, gmm.dim)
    if among is not None:
        among = checked_selection(among, len(features), gmm.num_gaussians)

    def select(rows: slice) -> Selected:
        return _select(gmm, features[rows], n, None if among is None else among[rows])

    return _in_chunks(select, len(features))


def select_in_two_steps(
    ubm: FullGmm, features: Array, options: SelectionOptions | None = None
) -> Selected:
    """Shortlist with the diagonal form of the UBM, then choose with the full one."""
    options = options or SelectionOptions()
    features = checked_features(features, ubm.dim)
    length = max(options.diag_gmm_nbest, options.full_gmm_nbest)

    def select(rows: slice) -> Selected:
        shortlist = _top(_diagonal_scores(ubm.diagonal, features[rows]), length)
        return _select(ubm, features[rows], options.full_gmm_nbest, shortlist)

    return _in_chunks(select, len(features))


def checked_selection(selection: Array, num_frames: int, num_gaussians: int) -> Ints:
    """Return a selection that kernels can take, or raise."""
    if selection.ndim != 2 or len(selection) != num_frames or not selection.shape[1]:
        raise MismatchError(
            f"the Gaussian selection has shape {selection.shape} but the features have "
            f"{num_frames} frames; select again from these features"
        )
    if selection.size and not 0 <= selection.min() <= selection.max() < num_gaussians:
        raise MismatchError(
            f"the selection names a Gaussian outside 0 to {num_gaussians - 1}; "
            "select again with this model"
        )
    return np.ascontiguousarray(selection, np.int32)


def _in_chunks(select: Callable[[slice], Selected], num_frames: int) -> Selected:
    parts = [select(slice(first, first + _CHUNK)) for first in range(0, num_frames or 1, _CHUNK)]
    return Selected(*map(np.concatenate, zip(*parts)))


def _select(gmm: FullGmm | AmDiagGmm, features: Floats, n: int, among: Array | None) -> Selected:
    if among is None:
        among = np.broadcast_to(np.arange(gmm.num_gaussians), (len(features), gmm.num_gaussians))
    if isinstance(gmm, FullGmm):
        scores = gmm.score_pairs(Pairs.selected(features, gmm.means, among), among)
    else:
        scores = np.take_along_axis(_diagonal_scores(gmm, features), among, axis=1)
    best = np.argsort(-scores, axis=1)[:, :n]
    gaussians = np.take_along_axis(among, best, axis=1).astype(np.int32)
    return Selected(gaussians, np.take_along_axis(scores, best, axis=1))


def _diagonal_scores(gmm: AmDiagGmm, features: Floats) -> Floats:
    ones = np.ones((len(features), 1), np.float32)
    return np.hstack([features, features * features, ones]) @ gmm.coefficients.T


def _top(scores: Floats, n: int) -> Array:
    """The columns of each row's `n` largest scores, in any order."""
    return np.argpartition(scores, -min(n, scores.shape[1]), axis=1)[:, -n:]


def _read_selection(reader: Reader) -> Ints:
    frames = INT_VECTORS.read(reader)
    if len({len(frame) for frame in frames}) > 1:
        raise reader.error("the frames of a Gaussian selection must all list equally many")
    return np.array(frames, np.int32) if frames else np.empty((0, 1), np.int32)


SELECTION: Codec[Ints] = Codec(
    "Gaussian selection", _read_selection, lambda out, rows: INT_VECTORS.write(out, list(rows))
)
"""Kaldi's ``gselect`` tables."""
