"""Stochasticity: how far each state's probabilities are from summing to one."""

from __future__ import annotations

import logging

import numpy as np
from numpy.typing import NDArray

from kaldipy.fst.core import DELTA, NO_STATE, Fst, positive_delta
from kaldipy.fst.openfst import FstLike, as_fst
from kaldipy.kernels.jit import lean_kernel

_log = logging.getLogger(__name__)

_MAX_ITERATIONS = 200
_DAMPING = 0.1  # without it the power method oscillates on an FST whose cycles share a period


def stochasticity(fst: FstLike, *, use_log: bool = True) -> tuple[float, float]:
    """Return the highest and the lowest cost of all that leaves a state; (0, 0) is stochastic.

    A negative cost means probabilities that sum to more than one. Without `use_log` a state's
    cost is that of its best way out.
    """
    fst = as_fst(fst)
    if fst.num_states == 0:
        return 0.0, 0.0
    totals = state_costs(fst, use_log=use_log)
    return float(totals.max()) + 0.0, float(totals.min()) + 0.0


def state_costs(fst: FstLike, *, use_log: bool = True) -> NDArray[np.float64]:
    """Compute the cost of all that leaves each state, shape (states,)."""
    fst = as_fst(fst)
    totals = fst.final.astype(np.float64)
    has_arcs = np.diff(fst.offsets) > 0
    first_arcs = fst.offsets[:-1][has_arcs]
    plus = np.logaddexp if use_log else np.maximum
    arc_sums = plus.reduceat(-fst.weight, first_arcs, dtype=np.float64)
    totals[has_arcs] = -plus(-totals[has_arcs], arc_sums)
    return totals


def push_special(fst: FstLike, *, delta: float = DELTA) -> Fst:
    """Move weight along paths until all states have the same sum, to within `delta` in cost.

    Every path keeps its cost. Unlike ordinary pushing this works where the total probability is
    infinite, as it is for a back-off language model. `fst` must have no dead ends.

    With final states tied back to the start, the wanted potentials are the top eigenvector of the
    matrix of arc probabilities, which the power method finds.
    """
    fst = as_fst(fst)
    delta = positive_delta(delta)
    if fst.start == NO_STATE:
        return fst
    with np.errstate(all="ignore"):
        probabilities = fst._replace(weight=np.exp(-fst.weight), final=np.exp(-fst.final))
        potential, product = np.ones(fst.num_states), np.empty(fst.num_states)
        for _ in range(_MAX_ITERATIONS):
            lowest, highest = _multiply(probabilities, potential, product)
            if highest <= lowest * np.exp(delta):
                break
            potential, product = product, potential
            potential /= potential.max()
        else:
            _log.debug("pushing left state sums between %.4g and %.4g", lowest, highest)
        cost = -np.log(potential)
    if not np.isfinite(cost).all():
        _log.warning("weights were not pushed: their range is too wide")
        return fst
    return fst._replace(
        weight=(fst.weight + cost[fst.next_state] - cost[fst.sources()]).astype(np.float32),
        final=(fst.final + cost[fst.start] - cost).astype(np.float32),
    )


@lean_kernel
def _multiply(
    fst: Fst, potential: NDArray[np.float64], product: NDArray[np.float64]
) -> tuple[float, float]:
    """Take one step of the power method; return the range of state sums under `potential`."""
    lowest, highest = np.inf, 0.0
    for state in range(len(potential)):
        total = fst.final[state] * potential[fst.start]
        for arc in range(fst.offsets[state], fst.offsets[state + 1]):
            total += fst.weight[arc] * potential[fst.next_state[arc]]
        product[state] = total + _DAMPING * potential[state]
        if potential[state] > 0:
            lowest = min(lowest, total / potential[state])
            highest = max(highest, total / potential[state])
    return lowest, highest
