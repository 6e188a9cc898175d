"""Per-frame terms of SGMM likelihoods, and posteriors of sub-states and Gaussians."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from kaldipy.arrays import Array, Floats, Ints, Longs
from kaldipy.gmm.full import checked_features
from kaldipy.gmm.pairs import Pairs
from kaldipy.gmm.posteriors import PdfPosteriors, random_prune
from kaldipy.gmm.selection import checked_selection, select_in_two_steps
from kaldipy.kernels.jit import kernel
from kaldipy.options import require
from kaldipy.sgmm.model import AmSgmm, Speaker, blocks

CHUNK = 2048
"""Frames whose terms are worked out together."""

_NEGLIGIBLE = -16.0  # a log-likelihood this far below a frame's best adds nothing in float32


class FrameTerms(NamedTuple):
    """On frame `t`, the Gaussian ``i = selection[t, k]`` of the sub-state `m` scores::

    normalizers[m, i] + constants[t, k] + linear[t, k] @ vectors[m]
    """

    selection: Ints
    constants: Floats
    linear: Floats


class SgmmPosteriors(NamedTuple):
    """Parallel arrays: the posterior, on a frame, of one Gaussian of one term of a pdf.

    A term is an index into `AmSgmm.substate_weights`.
    """

    frames: Ints
    terms: Ints
    gaussians: Ints
    weights: Floats

    def pruned(self, threshold: float) -> SgmmPosteriors:
        """Return fewer entries with the same expected weights."""
        weights = random_prune(self.weights, threshold)
        kept = weights != 0
        return SgmmPosteriors(
            self.frames[kept], self.terms[kept], self.gaussians[kept], weights[kept]
        )


class SgmmFrames:
    """Features (frames, dim) of one speaker, with their Gaussian selection, checked for a model.

    Without a selection one is made, and without a speaker the vector is zero.
    """

    def __init__(
        self,
        model: AmSgmm,
        features: Array,
        selection: Array | None = None,
        speaker: Speaker | None = None,
    ) -> None:
        self.model = model
        self.features = checked_features(features, model.dim)
        if selection is None:
            selection = select_in_two_steps(model.ubm, self.features).gaussians
        self.selection = checked_selection(selection, len(self.features), model.num_gaussians)
        self.speaker = speaker or model.speaker()
        shapes = self.speaker.shifts.shape, len(self.speaker.log_totals)
        fits = shapes == ((model.num_gaussians, model.dim), model.num_substates)
        require(fits, "the speaker was made by another model; call speaker() on this one")

    def __len__(self) -> int:
        return len(self.features)

    def terms(self, rows: slice | Array) -> FrameTerms:
        """Work out what every sub-state's score needs of these frames."""
        model, selection = self.model, self.selection[rows]
        pairs = Pairs.selected(self.features[rows], self.speaker.shifts, selection)
        distances, linear = pairs.distances(model.frame_matrices)
        constants = self.speaker.boosts[selection] - 0.5 * distances.reshape(selection.shape)
        return FrameTerms(selection, constants, linear.reshape(*selection.shape, model.phone_dim))

    def posteriors(self, by_pdf: PdfPosteriors, prune: float = 0.0) -> tuple[SgmmPosteriors, float]:
        """Divide the pdfs' posteriors further; also return the total weighted log-likelihood.

        Shares below `prune` are rounded to it or to zero, in such a way that the total is kept.
        """
        require(0 <= prune <= 1, f"--rand-prune is {prune}; give 0 to 1")
        by_pdf.check(self.features, self.model.num_pdfs)
        log_weights = self.model.term_log_weights(self.speaker)
        order, parts, total = np.argsort(by_pdf.frames, kind="stable"), [], 0.0
        for block in blocks(len(order), CHUNK) or [slice(0)]:
            chosen = order[block]
            frames, weights = by_pdf.frames[chosen], by_pdf.weights[chosen]
            found, scores = self._divide(frames, by_pdf.pdfs[chosen], log_weights, prune)
            amounts = found.weights * weights[found.frames]
            parts.append(found._replace(frames=frames[found.frames], weights=amounts))
            total += float(weights.astype(np.float64) @ scores)
        return SgmmPosteriors(*map(np.concatenate, zip(*parts))), total

    def _divide(
        self, frames: Ints, pdfs: Ints, log_weights: Floats, prune: float
    ) -> tuple[SgmmPosteriors, Floats]:
        """The shares and the score of each pair; the result's `frames` number the pairs."""
        model, (used, rows) = self.model, np.unique(frames, return_inverse=True)
        first, end = model.term_offsets[pdfs], model.term_offsets[pdfs + 1]
        most = int((end - first).sum()) * self.selection.shape[1]
        room = [np.empty(most, kind) for kind in (np.int32, np.int32, np.int32, np.float32)]
        scores = np.empty(len(frames), np.float32)
        parameters = model.vectors, model.normalizers, model.term_substates, log_weights
        inputs: tuple[Any, ...] = *self.terms(used), *parameters, rows, first, end, float(prune)
        count = _share(*inputs + (scores, *room))
        return SgmmPosteriors._make(part[:count].copy() for part in room), scores


@kernel(fastmath=True)
def _share(
    selection: Ints,
    constants: Floats,
    linear: Floats,
    vectors: Floats,
    normalizers: Floats,
    substates: Longs,
    log_weights: Floats,
    rows: Longs,
    first_terms: Longs,
    end_terms: Longs,
    prune: float,
    log_likelihoods: Floats,
    out_entries: Ints,
    out_terms: Ints,
    out_gaussians: Ints,
    out_shares: Floats,
) -> int:
    """Score each entry, a frame's row and a pdf's terms. List its shares and return how many."""
    width, longest = selection.shape[1], 0
    for entry in range(len(rows)):
        longest = max(longest, end_terms[entry] - first_terms[entry])
    scores = np.empty((longest, width), np.float32)
    count, carried = 0, prune / 2
    for entry in range(len(rows)):
        row, first, size = (
            np.uint64(rows[entry]),
            first_terms[entry],
            end_terms[entry] - first_terms[entry],
        )
        best = np.float32(-np.inf)
        for term in range(size):
            substate = np.uint64(substates[first + term])
            for rank in range(width):
                score = normalizers[substate, selection[row, rank]] + constants[row, rank]
                for column in range(vectors.shape[1]):
                    score += linear[row, rank, column] * vectors[substate, column]
                scores[term, rank] = score + log_weights[first + term]
                best = max(best, scores[term, rank])
        total = np.float32(0)
        for term in range(size):
            for rank in range(width):
                below = scores[term, rank] - best
                scores[term, rank] = np.exp(below) if below > _NEGLIGIBLE else 0
                total += scores[term, rank]
        log_likelihoods[entry] = best + np.log(total)
        for term in range(size):
            for rank in range(width):
                share = scores[term, rank] / total
                if share < prune:
                    carried += share
                    share = prune if carried >= prune else 0.0
                    carried -= share
                if share > 0:
                    out_entries[count], out_terms[count] = entry, first + term
                    out_gaussians[count], out_shares[count] = selection[row, rank], share
                    count += 1
    return count
