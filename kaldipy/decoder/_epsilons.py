"""An order for a graph's epsilon arcs, so that a search follows each at most once a frame."""

from __future__ import annotations

import numpy as np

from kaldipy.arrays import Array, Ints, Longs
from kaldipy.fst.core import EPSILON, Fst, GraphError
from kaldipy.fst.structure import epsilon_components
from kaldipy.kernels.jit import kernel

_MAX_UNROLLED_ARCS = 5_000_000
_UNSEEN, _ON_PATH = -1, -2


def without_epsilon_cycles(fst: Fst, name: str) -> tuple[Fst, Ints]:
    """Return an FST with the same best paths and no epsilon cycle, and its `epsilon_heights`."""
    while (heights := epsilon_heights(fst)) is None:
        fst = unroll_epsilon_cycles(fst, name)
    return fst, heights


def epsilon_heights(fst: Fst) -> Ints | None:
    """Return the length of each state's longest epsilon path, or None if there is a cycle."""
    heights, path = np.full(fst.num_states, _UNSEEN, np.int32), np.empty(fst.num_states, np.int32)
    acyclic = _measure_heights(fst, heights, path, np.empty(fst.num_states, np.int64))
    return heights if acyclic else None


@kernel
def _measure_heights(fst: Fst, heights: Ints, path: Ints, next_arc: Longs) -> bool:
    offsets, ilabel, next_state = fst.offsets, fst.ilabel, fst.next_state
    for root in range(len(heights)):
        depth, path[0], next_arc[0] = (0 if heights[root] == _UNSEEN else -1), root, offsets[root]
        while depth >= 0:
            state, arc = path[depth], next_arc[depth]
            heights[state], end = _ON_PATH, offsets[state + 1]
            while arc < end and (ilabel[arc] != EPSILON or heights[next_state[arc]] >= 0):
                arc += 1
            if arc < end:
                child = next_state[arc]
                if heights[child] == _ON_PATH:
                    return False
                next_arc[depth], depth = arc, depth + 1
                path[depth], next_arc[depth] = child, offsets[child]
                continue
            heights[state], depth = 0, depth - 1
            for arc in range(offsets[state], end):
                if ilabel[arc] == EPSILON and heights[next_state[arc]] >= heights[state]:
                    heights[state] = heights[next_state[arc]] + 1
    return True


def unroll_epsilon_cycles(fst: Fst, name: str) -> Fst:
    """Return an FST without epsilon cycles that has every path which does not go round one.

    The `n` states that reach each other by epsilons are copied into `n` layers. Paths enter at the
    first layer and leave from the last, and each step between layers is an epsilon arc of the
    original or a free one that stays put.
    """
    source, component = fst.sources(), epsilon_components(fst)
    inside = (fst.ilabel == EPSILON) & (component[source] == component[fst.next_state])
    steps = np.bincount(component)[component] - 1
    if steps.sum() + steps[source[inside]].sum() > _MAX_UNROLLED_ARCS:
        raise GraphError(
            f"{name} has epsilon cycles through as many as {steps.max() + 1:,} states; "
            "remove them with fstrmepsilon"
        )
    first_copy = fst.num_states + np.cumsum(steps) - steps

    def copy_of(states: Array, layers: Array) -> Array:
        return np.where(layers == 0, states, first_copy[states] + layers - 1)

    states, outer = np.arange(fst.num_states), np.flatnonzero(~inside)
    inner, layer = _each_step(np.flatnonzero(inside), steps[source[inside]])
    idle, idle_layer = _each_step(states, steps)
    exits = copy_of(states, steps)
    final = np.full(fst.num_states + steps.sum(), np.inf, np.float32)
    final[exits] = fst.final
    sources = exits[source[outer]], copy_of(source[inner], layer), copy_of(idle, idle_layer)
    targets = (
        fst.next_state[outer],
        copy_of(fst.next_state[inner], layer + 1),
        copy_of(idle, idle_layer + 1),
    )
    ilabel, olabel, weight = (
        np.concatenate([column[outer], column[inner], np.zeros(len(idle), column.dtype)])
        for column in (fst.ilabel, fst.olabel, fst.weight)
    )
    return Fst.from_arrays(
        source=np.concatenate(sources),
        next_state=np.concatenate(targets),
        ilabel=ilabel,
        olabel=olabel,
        weight=weight,
        final=final,
        start=fst.start,
    )


def _each_step(items: Array, steps: Array) -> tuple[Array, Array]:
    """Pair each item with each of the numbers below its count of `steps`."""
    numbers = np.arange(steps.sum()) - np.repeat(np.cumsum(steps) - steps, steps)
    return np.repeat(items, steps), numbers
