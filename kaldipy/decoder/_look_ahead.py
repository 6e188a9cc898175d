"""Weight look-ahead: the kernels that find which arcs of a state of G are in a set of words.

A set is the `low` and `high` of a row of HCL; see `_operands`. Importing this imports numba.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy import float32, uint64

from kaldipy.arrays import Array, Floats, Ints
from kaldipy.decoder._operands import BLOCK_BITS
from kaldipy.kernels.jit import inner_kernel, kernel

wide: Any = np.int64
"""A kernel is compiled again for each mix of integer types, so narrow ones are widened."""

Cost = Any  # float32 in a kernel
MIXER = uint64(0xBF58476D1CE4E5B9)
_BLOCK = 1 << BLOCK_BITS

MEMO = np.dtype(
    [("key", np.uint64), ("mass", float32), ("first", np.int32), ("last", np.int32)], align=True
)

_Words = tuple[Ints, Floats]
"""Arcs of G: their `ranks` and `masses`."""


class Gathered(NamedTuple):
    """Work space for those arcs of a state of G that are in one set.

    Where words have pronunciations that begin differently, a set has thousands of intervals. The
    sets below it are then searched for its own few words, and not for all of the state's.
    """

    ranks: Ints
    masses: Floats
    arcs: Ints


@kernel(inline=True)
def first_from(values: Ints, begin: int, end: int, least: int) -> int:
    """Return where the sorted `values[begin:end]` reach `least`, by a search with no branch."""
    size = end - begin
    while size > 1:
        half = size >> 1
        begin += half if values[uint64(begin + half - 1)] < least else 0
        size -= half
    return begin + (size > 0 and values[uint64(begin)] < least)


@kernel(inline=True)
def _first_near(values: Ints, begin: int, end: int, least: int) -> int:
    """As `first_from`, where the answer is likely to be close to `begin`."""
    step = 1
    while begin + step <= end and values[uint64(begin + step - 1)] < least:
        begin, step = begin + step, 2 * step
    return first_from(values, begin, min(begin + step - 1, end), least)


@kernel(inline=True)
def mass_of(words: _Words, begin: int, end: int) -> Cost:
    """Add up the probabilities of the words `begin:end`, by whole blocks if those are there."""
    ranks, masses = words
    total, base, size = float32(0), 0, len(ranks)
    while end - begin >= 2 * _BLOCK and len(masses) > len(ranks):
        inner_begin, inner_end = (begin + _BLOCK - 1) >> BLOCK_BITS, end >> BLOCK_BITS
        for at in range(begin, inner_begin << BLOCK_BITS):
            total += masses[uint64(base + at)]
        for at in range(inner_end << BLOCK_BITS, end):
            total += masses[uint64(base + at)]
        begin, end, base, size = inner_begin, inner_end, base + size, size >> BLOCK_BITS
    for at in range(begin, end):
        total += masses[uint64(base + at)]
    return total


@kernel(inline=True)
def _next_run(
    ranks: Ints, begin: int, end: int, lows: Ints, highs: Ints, interval: int, stop: int
) -> tuple[int, int, int]:
    """Find the next run of `ranks[begin:end]` that is in an interval, and that interval."""
    while begin < end:
        is_sparse = stop - interval > 8 * (end - begin)
        if is_sparse:
            interval = first_from(highs, interval, stop, ranks[uint64(begin)] + 1)
        else:
            interval = _first_near(highs, interval, stop, ranks[uint64(begin)] + 1)
        if interval == stop:
            break
        if ranks[uint64(begin)] >= lows[uint64(interval)]:
            after = _first_near(ranks, begin + 1, end, wide(highs[uint64(interval)]))
            return begin, after, interval
        begin = _first_near(ranks, begin + 1, end, wide(lows[uint64(interval)]))
    return end, end, stop


@kernel(inline=True)
def look_ahead(
    words: _Words, lows: Ints, highs: Ints, row: Any, begin: int, end: int
) -> tuple[Cost, int, int]:
    """Return the probability of the words `begin:end` that are in a row's set, and their span."""
    ranks = words[0]
    if row.low >= 0:
        begin = first_from(ranks, begin, end, wide(row.low))
        end = _first_near(ranks, begin, end, wide(row.high))
        return mass_of(words, begin, end), begin, end
    mass, first, last, interval = float32(0), end, end, wide(~row.low)
    while True:
        run, begin, interval = _next_run(ranks, begin, end, lows, highs, interval, wide(row.high))
        if run == end:
            return mass, first, last
        mass, first, last = mass + mass_of(words, run, begin), min(first, run), begin


@inner_kernel
def recall(
    words: _Words, lows: Ints, highs: Ints, row: Any, begin: int, end: int, memos: Array
) -> tuple[Cost, int, int]:
    """As `look_ahead`, for a state with so many words that its answers are worth keeping."""
    key = uint64(wide(row.low) << 32 | begin)
    memo = memos[(key * MIXER >> uint64(32)) & uint64(len(memos) - 1)]
    if row.low >= 0 or memo.key != key:
        found = look_ahead(words, lows, highs, row, begin, end)
        if row.low >= 0:
            return found
        memo.key, (memo.mass, memo.first, memo.last) = key, found
    return memo.mass, wide(memo.first), wide(memo.last)


@inner_kernel
def gather(
    words: _Words, lows: Ints, highs: Ints, row: Any, begin: int, end: int, chosen: Gathered
) -> int:
    """Copy the words `begin:end` that are in a row's set of several intervals, and count them."""
    ranks, masses = words
    count, interval = 0, wide(~row.low)
    while begin < end:
        run, begin, interval = _next_run(ranks, begin, end, lows, highs, interval, wide(row.high))
        for arc in range(run, begin):
            place = uint64(count + arc - run)
            chosen.ranks[place], chosen.masses[place] = ranks[uint64(arc)], masses[uint64(arc)]
            chosen.arcs[place] = arc
        count += begin - run
    return count


@kernel(inline=True)
def holds(lows: Ints, highs: Ints, row: Any, rank: int) -> bool:
    if row.low >= 0:
        return row.low <= rank < row.high
    interval = first_from(highs, wide(~row.low), wide(row.high), rank + 1)
    return interval < row.high and lows[uint64(interval)] <= rank
