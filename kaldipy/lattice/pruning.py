"""Beam pruning, and lattice depth: the measure of how much is left."""

import numpy as np
from numpy.typing import NDArray

from kaldipy.kernels.tiered import tiered
from kaldipy.lattice.core import Lattice
from kaldipy.lattice.notes import Weights
from kaldipy.lattice.paths import costs_to_end

_ROUNDING = 1e-6  # sums in two directions differ in their last bits; the best path must survive


def prune(lattice: Lattice, beam: float, weights: Weights | None = None) -> Lattice:
    """Keep the arcs that lie on a path within ``beam`` of the best. Stored costs do not change.

    >>> lattice = Lattice.from_arcs([LatticeArc(0, END, 1, 3.0), LatticeArc(0, END, 2, 1.0)])
    >>> prune(lattice, beam=1.5).word.tolist()
    [2]
    """
    if lattice.is_empty:
        return lattice
    costs = lattice.costs(weights)
    to_end = costs_to_end(lattice, costs)
    from_start = np.full(lattice.num_states, np.inf)
    _sweep_forward(lattice.source, lattice.next_state, costs, from_start)
    through = from_start[lattice.source] + costs + to_end[lattice.next_state]
    kept = np.flatnonzero(through <= to_end[0] + beam + _ROUNDING + 1e-12 * abs(to_end[0]))
    return lattice.rewired(kept, lattice.source[kept], lattice.targets()[kept])


def depth_per_frame(lattice: Lattice) -> NDArray[np.int32]:
    """Return how many arcs cross each frame."""
    first, size = lattice.state_times[lattice.source], lattice.num_frames + 1
    change = np.bincount(first, minlength=size)
    change -= np.bincount(first + lattice.id_counts, minlength=size)
    return np.cumsum(change[:-1], dtype=np.int32)


@tiered
def _sweep_forward(
    source: NDArray[np.int32],
    target: NDArray[np.int32],
    costs: NDArray[np.float64],
    from_start: NDArray[np.float64],
) -> None:
    from_start[0] = 0.0
    for arc in range(len(source)):
        cost = from_start[source[arc]] + costs[arc]
        from_start[target[arc]] = min(from_start[target[arc]], cost)
