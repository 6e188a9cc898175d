"""Acoustic rescoring: the same paths, scored by another model or on other features."""

from dataclasses import replace

import numpy as np

from kaldipy.arrays import Floats, Ints, Longs
from kaldipy.decodable import Decodable
from kaldipy.errors import MismatchError
from kaldipy.hmm.alignment import checked_ids
from kaldipy.hmm.transitions import TransitionModel
from kaldipy.lattice.core import Lattice

_BLOCK = 64  # frames scored in one call, against the pdfs that any of them needs


def rescore_acoustics(
    lattice: Lattice, transitions: TransitionModel, decodable: Decodable, *, old_scale: float = 0.0
) -> Lattice:
    """Replace the acoustic costs by `decodable`'s, plus `old_scale` times the old ones.

    Only the pdfs that the lattice has near each frame are scored. The lattice stays determinized
    if it was, but each word sequence keeps the alignment that the old scores chose.
    """
    if lattice.is_empty:
        return lattice
    if lattice.num_frames != decodable.num_frames_ready:
        raise MismatchError(
            f"the lattice has {lattice.num_frames} frames but the features have "
            f"{decodable.num_frames_ready}; use those that it was decoded from"
        )
    if decodable.num_indices < transitions.num_pdfs:
        raise MismatchError(
            f"the model has {transitions.num_pdfs} pdfs but a frame has {decodable.num_indices} "
            "scores; use the model that they were computed for"
        )
    pdfs = transitions.pdf[checked_ids(transitions, lattice.transition_ids)]
    scores = _scores(decodable, lattice.id_frames(), pdfs)
    arcs = np.repeat(np.arange(lattice.num_arcs), lattice.id_counts)
    costs = old_scale * lattice.acoustic_cost - np.bincount(arcs, scores, lattice.num_arcs)
    rescored = replace(lattice, acoustic_cost=costs.astype(np.float32))
    if np.isfinite(rescored.acoustic_cost).all():
        return rescored
    return rescored.rewired(np.arange(lattice.num_arcs), lattice.source, lattice.targets())


def _scores(decodable: Decodable, frames: Longs, pdfs: Ints) -> Floats:
    """Return the log-likelihood of each pdf on its frame."""
    total, block = decodable.num_frames_ready, frames // _BLOCK
    needed = np.zeros((-(-total // _BLOCK), decodable.num_indices), bool)
    needed[block, pdfs] = True
    columns = np.cumsum(needed, axis=1, dtype=np.int32) - 1
    table = np.empty((total, int(columns.max(initial=0)) + 1), np.float32)
    for first, wanted in zip(range(0, total, _BLOCK), needed):
        indices = np.flatnonzero(wanted).astype(np.int32)
        scored = np.empty((min(_BLOCK, total - first), len(indices)), np.float32)
        decodable.fill(first, scored, indices)
        table[first : first + _BLOCK, : len(indices)] = scored
    return table[frames, columns[block, pdfs]]
