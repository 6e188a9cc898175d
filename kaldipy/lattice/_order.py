"""The topological order of a lattice's states, and their times."""

import numpy as np
from numpy.typing import NDArray

from kaldipy.kernels.tiered import tiered


def useful_states(
    offsets: NDArray[np.int64], target: NDArray[np.int32], start: int
) -> NDArray[np.int32] | None:
    """List the states on paths from ``start`` to the last one in order, or None for a cycle."""
    count = len(offsets) - 1
    source = np.repeat(np.arange(count), np.diff(offsets))
    if start == 0 and (target > source).all():
        entered = np.bincount(target, minlength=count)[1:].all()
        if entered and np.diff(offsets)[:-1].all():
            return np.arange(count, dtype=np.int32)
    finished = np.empty(count, np.int32)
    found = _search_depth_first(offsets, target, start, finished)
    return None if found < 0 else finished[:found][::-1].copy()


@tiered
def _search_depth_first(
    offsets: NDArray[np.int64], target: NDArray[np.int32], start: int, finished: NDArray[np.int32]
) -> int:
    """List the states that reach the last one as they finish; return how many, -1 on a cycle."""
    unseen, open_, dead, alive = 0, 1, 2, 3
    count = len(offsets) - 1
    mark = np.zeros(count, np.int8)
    reaches_end = np.zeros(count, np.bool_)
    next_arc = offsets.copy()
    stack = np.empty(count, np.int32)
    reaches_end[count - 1] = True
    stack[0], mark[start] = start, open_
    depth, found = 1, 0
    while depth > 0:
        state = stack[depth - 1]
        if next_arc[state] == offsets[state + 1]:
            depth -= 1
            mark[state] = alive if reaches_end[state] else dead
            if reaches_end[state]:
                finished[found] = state
                found += 1
            continue
        child = target[next_arc[state]]
        if mark[child] == open_:
            return -1
        if mark[child] == unseen:
            stack[depth], mark[child] = child, open_
            depth += 1
            continue
        if mark[child] == alive:
            reaches_end[state] = True
        next_arc[state] += 1
    return found


@tiered
def fill_times(
    source: NDArray[np.int32],
    target: NDArray[np.int32],
    lengths: NDArray[np.int64],
    times: NDArray[np.int64],
) -> None:
    """Set each state's time to the length of the longest way there."""
    for arc in range(len(source)):
        times[target[arc]] = max(times[target[arc]], times[source[arc]] + lengths[arc])
