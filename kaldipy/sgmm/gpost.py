"""Kaldi's ``Sgmm2GauPost``: posteriors of sub-states and Gaussians, to carry to another model."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from kaldipy.arrays import Floats, Ints
from kaldipy.errors import MismatchError
from kaldipy.gmm.full import all_finite
from kaldipy.gmm.posteriors import PdfPosteriors
from kaldipy.gmm.selection import checked_selection
from kaldipy.hmm.alignment import checked_ids
from kaldipy.hmm.transitions import TransitionModel
from kaldipy.io.codecs import Codec, Posterior
from kaldipy.io.serial import Reader, Writer
from kaldipy.sgmm.frames import SgmmFrames, SgmmPosteriors
from kaldipy.sgmm.model import AmSgmm


@dataclass(frozen=True, eq=False)
class SgmmGpost:
    """Posteriors of transition-ids, each with those of its sub-states and Gaussians.

    Attributes:
        selection: (frames, n), the Gaussians of each frame.
        shares: For each entry of `posterior`, (n, sub-states of its pdf).
    """

    selection: Ints
    posterior: Posterior
    shares: Sequence[Floats]

    @classmethod
    def compute(
        cls, frames: SgmmFrames, transitions: TransitionModel, posterior: Posterior
    ) -> SgmmGpost:
        """Divide a posterior as the model of `frames` does."""
        model, width = frames.model, frames.selection.shape[1]
        pdfs = transitions.pdf[checked_ids(transitions, posterior.ids)]
        keys = posterior.frames.astype(np.int64) * model.num_pdfs + pdfs
        distinct, places = np.unique(keys, return_inverse=True)
        rows, own_pdfs = np.divmod(distinct, model.num_pdfs)
        found, _ = frames.posteriors(
            PdfPosteriors.from_entries(len(posterior), rows, own_pdfs, 1.0)
        )
        found_pdfs = np.searchsorted(model.term_offsets, found.terms, side="right") - 1
        owners = np.searchsorted(
            distinct, found.frames.astype(np.int64) * model.num_pdfs + found_pdfs
        )
        ranks = (frames.selection[found.frames] == found.gaussians[:, None]).argmax(axis=1)
        starts = np.append(0, np.cumsum(np.diff(model.term_offsets)[own_pdfs]))
        table = np.zeros((width, starts[-1]), np.float32)
        columns = starts[owners] + found.terms - model.term_offsets[found_pdfs]
        np.add.at(table, (ranks, columns), found.weights)
        shares = [
            weight * table[:, starts[place] : starts[place + 1]]
            for weight, place in zip(posterior.weights, places)
        ]
        return cls(frames.selection, posterior, shares)

    def for_model(self, model: AmSgmm, transitions: TransitionModel) -> SgmmPosteriors:
        """List the shares for a model that has the same sub-states and Gaussians."""
        selection = checked_selection(self.selection, len(self.posterior), model.num_gaussians)
        pdfs = transitions.pdf[checked_ids(transitions, self.posterior.ids)]
        sizes, width = np.diff(model.term_offsets)[pdfs], selection.shape[1]
        if [each.shape for each in self.shares] != [(width, size) for size in sizes]:
            raise MismatchError("its posteriors are of other sub-states than this model has")
        table = np.hstack([np.empty((width, 0), np.float32), *self.shares])
        ranks, columns = np.nonzero(table)
        entries = np.repeat(np.arange(len(pdfs)), sizes)[columns]
        terms = model.term_offsets[pdfs[entries]] + columns - (np.cumsum(sizes) - sizes)[entries]
        rows = self.posterior.frames[entries]
        return SgmmPosteriors(
            rows, terms.astype(np.int32), selection[rows, ranks], table[ranks, columns]
        )


def _read(reader: Reader) -> SgmmGpost:
    reader.expect("<Sgmm2GauPost>")
    selection, frames, shares = [], [], []
    for _ in range(reader.size()):
        reader.expect("<gselect>")
        selection.append(reader.int_vector())
        reader.expect("<tids>")
        own = [(int(label), reader.matrix()) for label in reader.int_vector()]
        frames.append([(label, float(matrix.sum())) for label, matrix in own])
        shares += [matrix for _, matrix in own]
    reader.expect("</Sgmm2GauPost>")
    posterior = Posterior.from_lists(frames)
    if len({len(row) for row in selection}) > 1 or not all_finite(posterior.weights):
        raise reader.error("the selections differ in length, or a posterior is not finite")
    return SgmmGpost(np.array(selection, np.int32), posterior, shares)


def _write(writer: Writer, gpost: SgmmGpost) -> None:
    writer.token("<Sgmm2GauPost>")
    writer.int32(len(gpost.posterior))
    for gaussians, (first, end) in zip(gpost.selection, pairwise(gpost.posterior.offsets)):
        writer.token("<gselect>")
        writer.int_vector(gaussians)
        writer.token("<tids>")
        writer.int_vector(gpost.posterior.ids[first:end])
        for matrix in gpost.shares[first:end]:
            writer.matrix(matrix)
    writer.token("</Sgmm2GauPost>")
    writer.text("\n")


SGMM_GPOST = Codec("SGMM posterior", _read, _write)
