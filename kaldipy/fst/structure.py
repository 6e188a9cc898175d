"""Operations that drop or reorder states and arcs, and leave every path as it is."""

from __future__ import annotations

from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from kaldipy.fst.core import EPSILON, NO_STATE, Fst, offsets_of, stable_order
from kaldipy.fst.openfst import FstLike, as_fst
from kaldipy.kernels.jit import lean_kernel


def connect(fst: FstLike) -> Fst:
    """Drop the states that lie on no path from the start to a final state.

    The rest are numbered depth first from 0, which keeps a chain of states together in memory.
    """
    fst = as_fst(fst)
    offsets, arcs = incoming_arcs(fst)
    finals = np.flatnonzero(np.isfinite(fst.final)).astype(np.int32)
    useful = np.zeros(fst.num_states, bool)
    useful[_search(offsets, fst.sources()[arcs], finals)] = True
    if fst.start == NO_STATE or not useful[fst.start]:
        return Fst.empty()
    return reachable_part(fst if useful.all() else keep_arcs(fst, useful[fst.next_state]))


def reachable_part(fst: FstLike) -> Fst:
    """Keep the states that the start leads to, numbered depth first."""
    fst = as_fst(fst)
    if fst.start == NO_STATE:
        return Fst.empty()
    order = _search(fst.offsets, fst.next_state, np.array([fst.start], np.int32))
    new_state = np.empty(fst.num_states, np.int32)
    new_state[order] = np.arange(len(order), dtype=np.int32)
    return keep_states(fst, order, new_state)


def keep_states(fst: FstLike, kept: NDArray[np.int32], new_state: NDArray[np.int32]) -> Fst:
    """Keep the states `kept`, in that order, and send arcs into `s` to `new_state[s]`."""
    fst = as_fst(fst)
    result = fst.select_arcs(*arcs_of(fst, kept))
    return result._replace(
        start=int(new_state[fst.start]),
        next_state=new_state[result.next_state],
        final=fst.final[kept],
    )


def arcs_of(fst: FstLike, states: NDArray[Any]) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """List the arcs that leave each of `states`, and where each state's share begins."""
    fst = as_fst(fst)
    first = fst.offsets[states]
    counts = fst.offsets[1:][states] - first
    offsets = offsets_of(counts)
    arcs = np.repeat(first - offsets[:-1], counts)
    arcs += np.arange(len(arcs))
    return arcs, offsets


def keep_arcs(fst: FstLike, mask: NDArray[np.bool_]) -> Fst:
    """Keep the arcs where `mask`, shape (arcs,), is true. No state is dropped."""
    fst = as_fst(fst)
    return fst.select_arcs(mask, offsets_of(mask)[fst.offsets])


def sort_arcs(fst: FstLike, by: Literal["ilabel", "olabel"] = "ilabel") -> Fst:
    """Order each state's arcs by one of their labels; arcs with equal labels keep their order."""
    fst = as_fst(fst)
    labels: NDArray[np.int32] = getattr(fst, by)
    begins_state = np.zeros(fst.num_arcs + 1, bool)
    begins_state[fst.offsets] = True
    if ((labels[1:] >= labels[:-1]) | begins_state[1:-1]).all():
        return fst
    keys = fst.sources().astype(np.int64) << 32 | labels
    return fst.select_arcs(np.argsort(keys, kind="stable"), fst.offsets)


def epsilon_components(fst: Fst) -> NDArray[np.int32]:
    """Give the same number to states that reach each other by epsilon arcs."""
    from scipy.sparse import coo_array, csgraph

    epsilon = fst.ilabel == EPSILON
    ends = fst.sources()[epsilon], fst.next_state[epsilon]
    matrix = coo_array((np.ones(epsilon.sum()), ends), shape=(fst.num_states, fst.num_states))
    return np.asarray(csgraph.connected_components(matrix, connection="strong")[1])


def written_on_epsilon_cycles(fst: Fst) -> NDArray[np.int32]:
    """List the output labels that a path can write again and again without reading anything."""
    arcs = np.flatnonzero((fst.ilabel == EPSILON) & (fst.olabel != EPSILON))
    if not len(arcs):
        return fst.olabel[:0]
    component, sources = epsilon_components(fst), np.searchsorted(fst.offsets, arcs, "right") - 1
    return np.unique(fst.olabel[arcs[component[sources] == component[fst.next_state[arcs]]]])


def incoming_arcs(fst: FstLike) -> tuple[NDArray[np.int64], NDArray[np.int32]]:
    """Group arcs by the state that they enter: `arcs[offsets[s]:offsets[s + 1]]` enter `s`."""
    fst = as_fst(fst)
    counts = np.bincount(fst.next_state, minlength=fst.num_states)
    return offsets_of(counts), stable_order(fst.next_state)


def _search(
    offsets: NDArray[np.int64], neighbours: NDArray[np.int32], roots: NDArray[np.int32]
) -> NDArray[np.int32]:
    """List the states that `roots` lead to, depth first."""
    seen = np.zeros(len(offsets) - 1, bool)
    seen[roots] = True
    stack, order = np.empty(len(seen), np.int32), np.empty(len(seen), np.int32)
    stack[: len(roots)] = roots
    return order[: _drain(offsets, neighbours, seen, stack, len(roots), order)]


@lean_kernel
def _drain(
    offsets: NDArray[np.int64],
    neighbours: NDArray[np.int32],
    seen: NDArray[np.bool_],
    stack: NDArray[np.int32],
    depth: int,
    order: NDArray[np.int32],
) -> int:
    count = 0
    while depth > 0:
        depth -= 1
        state = stack[depth]
        order[count] = state
        count += 1
        for arc in range(offsets[state + 1] - 1, offsets[state] - 1, -1):
            if not seen[neighbours[arc]]:
                seen[neighbours[arc]] = True
                stack[depth] = neighbours[arc]
                depth += 1
    return count
