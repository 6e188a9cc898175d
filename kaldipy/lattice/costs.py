"""Changes to a lattice's stored costs that keep its notes true."""

from dataclasses import replace

import numpy as np

from kaldipy.arrays import Array, Floats
from kaldipy.lattice.core import Lattice, LatticeError


def scale_costs(
    lattice: Lattice,
    *,
    acoustic_scale: float | None = None,
    lm_scale: float | None = None,
    acoustic_to_lm: float = 0.0,
    lm_to_acoustic: float = 0.0,
) -> Lattice:
    """Multiply the stored costs, by the noted scale unless either scale is given.

    The result's noted scale is 1, so nothing later scales it a second time. The last two arguments
    add that much of one original cost to the other.
    """
    weights = lattice.notes.weights(acoustic_scale=acoustic_scale, lm_scale=lm_scale)
    graph = lattice.graph_cost.astype(np.float64)
    acoustic = lattice.acoustic_cost.astype(np.float64)
    return replace(
        lattice,
        graph_cost=_stored(weights.lm_scale * graph + acoustic_to_lm * acoustic),
        acoustic_cost=_stored(weights.acoustic_scale * acoustic + lm_to_acoustic * graph),
        notes=replace(lattice.notes, acoustic_scale=1.0, word_penalty=weights.word_penalty),
    )


def add_word_penalty(lattice: Lattice, penalty: float | None = None) -> Lattice:
    """Add ``penalty``, by default the noted one, to the graph cost of every word.

    The result's noted penalty is 0: a penalty that is given replaces the noted one.
    """
    if penalty is None:
        penalty = lattice.notes.word_penalty
    return replace(
        lattice,
        graph_cost=_stored(lattice.graph_cost + np.where(lattice.word, penalty, 0.0)),
        notes=replace(lattice.notes, word_penalty=0.0),
    )


def _stored(costs: Array) -> Floats:
    if not (np.abs(costs) <= np.finfo(np.float32).max).all():
        raise LatticeError("a cost becomes too large to store; use a smaller scale or penalty")
    return costs.astype(np.float32)
