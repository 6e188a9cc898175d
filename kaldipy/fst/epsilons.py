"""Epsilon removal that never makes an FST larger."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from kaldipy.arrays import Array
from kaldipy.fst.core import EPSILON, NO_STATE, Fst, offsets_of
from kaldipy.fst.openfst import FstLike, as_fst
from kaldipy.fst.stochastic import state_costs
from kaldipy.fst.structure import arcs_of, keep_arcs, reachable_part

_MAX_PASSES = (
    16  # the longest chain of epsilons that is sure to go; it also ends the work on cycles
)
_Limits = tuple[float, float]  # the lowest and the highest cost that may leave a state
_SLACK = 1e-5  # for rounding errors in a cost


def remove_epsilons_locally(fst: FstLike, *, keep_stochasticity: bool = False) -> Fst:
    """Join consecutive arcs wherever that adds no arc and no state.

    Two arcs can be joined if between them they have at most one input and one output label. Paths
    keep their number and their costs, so the result is equivalent in any semiring, and is
    stochastic if `fst` is. Some epsilons remain.

    Joining passes a state's excess of probability on to the state before it. With
    `keep_stochasticity`, that never takes a state further from stochastic than the worst in `fst`.
    """
    fst = as_fst(fst)
    if fst.start == NO_STATE:
        return Fst.empty()
    totals = state_costs(fst)
    limits = (-np.inf, np.inf)
    if keep_stochasticity:
        limits = (min(totals.min(), 0) - _SLACK, max(totals.max(), 0) + _SLACK)
    fst = _bypass_corridors(fst, totals, limits)
    for _ in range(_MAX_PASSES):
        absorbing = _absorbing_arcs(fst, limits)
        if not absorbing.any():
            break
        fst = _absorb(fst, absorbing)
    return reachable_part(_end_early(fst, limits))


def _bypass_corridors(fst: Fst, totals: NDArray[np.float64], limits: _Limits) -> Fst:
    """Extend arcs past the states that have one way out, and drop those no longer entered."""
    is_corridor = (np.diff(fst.offsets) == 1) & np.isinf(fst.final)
    ilabel, olabel, weight = fst.ilabel.copy(), fst.olabel.copy(), fst.weight.copy()
    next_state = fst.next_state.copy()
    arcs = np.flatnonzero(is_corridor[next_state])
    total = totals[fst.sources()[arcs]]
    for _ in range(_MAX_PASSES):
        exits = fst.offsets[next_state[arcs]]
        total += fst.weight[exits]
        joinable = (limits[0] <= total) & (total <= limits[1])
        joinable &= (ilabel[arcs] == EPSILON) | (fst.ilabel[exits] == EPSILON)
        joinable &= (olabel[arcs] == EPSILON) | (fst.olabel[exits] == EPSILON)
        arcs, exits, total = arcs[joinable], exits[joinable], total[joinable]
        ilabel[arcs] += fst.ilabel[exits]
        olabel[arcs] += fst.olabel[exits]
        weight[arcs] += fst.weight[exits]
        next_state[arcs] = fst.next_state[exits]
        goes_on = is_corridor[next_state[arcs]]
        arcs, total = arcs[goes_on], total[goes_on]
    return reachable_part(
        fst._replace(ilabel=ilabel, olabel=olabel, weight=weight, next_state=next_state)
    )


def _absorbing_arcs(fst: Fst, limits: _Limits) -> NDArray[np.bool_]:
    """Mark the arcs that are the only way into a state and can be joined to all its arcs."""
    source = fst.sources()
    is_private = (np.bincount(fst.next_state, minlength=fst.num_states) == 1) & np.isinf(fst.final)
    is_private[fst.start] = False
    absorbing: NDArray[np.bool_] = is_private[fst.next_state]
    for labels in (fst.ilabel, fst.olabel):
        has_labels = np.zeros(fst.num_states, bool)
        has_labels[source[labels != EPSILON]] = True
        absorbing &= (labels == EPSILON) | ~has_labels[fst.next_state]
    arcs = np.flatnonzero(absorbing)
    absorbing[arcs] = _stays_within(fst, source[arcs], arcs, limits)
    is_absorbed = np.zeros(fst.num_states, bool)
    is_absorbed[fst.next_state[absorbing]] = True
    return absorbing & ~is_absorbed[source]  # in a chain, the rest wait for the next pass


def _stays_within(fst: Fst, sources: Array, arcs: Array, limits: _Limits) -> NDArray[np.bool_]:
    """Say of each arc whether its source may take on the excess of the state that it enters."""
    total = _costs_of(fst, sources) + _costs_of(fst, fst.next_state[arcs])
    return (limits[0] <= total) & (total <= limits[1])


def _costs_of(fst: Fst, states: Array) -> NDArray[np.float64]:
    distinct, places = np.unique(states, return_inverse=True)
    part = fst.select_arcs(*arcs_of(fst, distinct))._replace(final=fst.final[distinct])
    return state_costs(part)[places]


def _absorb(fst: Fst, absorbing: NDArray[np.bool_]) -> Fst:
    """Replace each marked arc by the arcs of the state that it enters, which is left bare."""
    absorbed = fst.next_state[absorbing]
    inner, bounds = arcs_of(fst, absorbed)
    copies = np.ones(fst.num_arcs, np.int32)
    copies[absorbing], copies[inner] = np.diff(bounds), 0
    outer = np.repeat(np.arange(fst.num_arcs, dtype=np.int32), copies)
    result = fst.select_arcs(outer, offsets_of(copies)[fst.offsets])
    joined = np.flatnonzero(absorbing[outer])
    result.ilabel[joined] += fst.ilabel[inner]
    result.olabel[joined] += fst.olabel[inner]
    result.weight[joined] += fst.weight[inner]
    result.next_state[joined] = fst.next_state[inner]
    return result


def _end_early(fst: Fst, limits: _Limits) -> Fst:
    """Turn an epsilon arc to a state that can only stop into a final cost, if there is none yet."""
    only_stops = np.diff(fst.offsets) == 0
    arcs = np.flatnonzero(only_stops[fst.next_state] & ((fst.ilabel | fst.olabel) == EPSILON))
    states, firsts = np.unique(np.searchsorted(fst.offsets, arcs, "right") - 1, return_index=True)
    arcs = arcs[firsts]
    free = np.isinf(fst.final[states]) & _stays_within(fst, states, arcs, limits)
    states, arcs = states[free], arcs[free]
    if len(arcs) == 0:
        return fst
    final, kept = fst.final.copy(), np.ones(fst.num_arcs, bool)
    final[states] = fst.weight[arcs] + fst.final[fst.next_state[arcs]]
    kept[arcs] = False
    return keep_arcs(fst._replace(final=final), kept)
