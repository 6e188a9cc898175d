"""Output space for kernels that build an FST whose size they cannot know beforehand.

Such a kernel fills a blank FST state by state and gives up if it runs out of room; its caller then
tries again with more. Memory that is never written costs nothing, so the first guess is generous.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from kaldipy.fst.core import Fst, GraphError
from kaldipy.kernels.containers import KeyTable
from kaldipy.kernels.jit import inner_kernel

OUT_OF_ROOM = -1
_SMALLEST, _LARGEST = 1 << 10, 2**31 - 2


def capacities(guess: int) -> Iterator[int]:
    """Yield ever larger sizes to try, and raise once states no longer fit in 32 bits."""
    capacity = max(guess, _SMALLEST)
    while capacity < _LARGEST:
        yield capacity
        capacity *= 4
    yield _LARGEST
    raise GraphError("the graph has more than two billion states or arcs; prune the language model")


def blank_fst(num_states: int, num_arcs: int) -> Fst:
    """Allocate an FST that starts in state 0, for a kernel to fill."""
    return Fst(
        start=0,
        offsets=np.zeros(num_states + 1, np.int64),
        ilabel=np.empty(num_arcs, np.int32),
        olabel=np.empty(num_arcs, np.int32),
        weight=np.empty(num_arcs, np.float32),
        next_state=np.empty(num_arcs, np.int32),
        final=np.empty(num_states, np.float32),
    )


def blank_key_table(capacity: int) -> KeyTable:
    """Allocate a hash table without a kernel, which would have to be compiled."""
    buckets = np.full(1 << (capacity // 4).bit_length(), -1, np.int32)
    size = np.zeros(1, np.int64)
    return KeyTable(np.empty(capacity, np.int64), np.empty(capacity, np.int32), buckets, size)


def filled_part(fst: Fst, num_states: int) -> Fst:
    """Cut a blank FST down to the states that were filled."""
    arcs = slice(fst.offsets[num_states])
    return fst.select_arcs(arcs, fst.offsets[: num_states + 1])._replace(
        final=fst.final[:num_states]
    )


@inner_kernel
def add_arc(fst: Fst, state: int, next_state: int, ilabel: int, olabel: int, weight: float) -> bool:
    """Append an arc to `state`, the one being filled; return whether there was room.

    `offsets[state + 1]` must have been set to `offsets[state]` when the state was begun. A negative
    `next_state` stands for a state for which there was no room.
    """
    arc = fst.offsets[state + 1]
    if arc == len(fst.ilabel) or next_state < 0:
        return False
    fst.ilabel[arc], fst.olabel[arc] = ilabel, olabel
    fst.weight[arc], fst.next_state[arc] = weight, next_state
    fst.offsets[state + 1] = arc + 1
    return True
