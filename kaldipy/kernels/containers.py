"""Containers for kernels, made of flat arrays: growable array, heap, hash table, small sort."""

from __future__ import annotations

from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from kaldipy.kernels.jit import kernel

_Scalar = TypeVar("_Scalar", bound=np.generic)


@kernel
def grow(array: NDArray[_Scalar], needed: int) -> NDArray[_Scalar]:
    """Return a one-dimensional `array` if it has `needed` places, or else a longer copy.

    Rebinding an array costs reference counting, so call this outside the innermost loop.
    """
    if needed <= len(array):
        return array
    longer = np.empty(max(needed, 2 * len(array)), array.dtype)
    for index in range(len(array)):
        longer[index] = array[index]
    return longer


@kernel
def heap_push(costs: NDArray[Any], items: NDArray[Any], size: int, cost: float, item: int) -> int:
    """Add to the min-heap in the first `size` places, which must have room; return its new size."""
    hole = size
    while hole > 0:
        parent = (hole - 1) >> 1
        if costs[parent] <= cost:
            break
        costs[hole], items[hole] = costs[parent], items[parent]
        hole = parent
    costs[hole], items[hole] = cost, item
    return size + 1


@kernel
def heap_pop(costs: NDArray[Any], items: NDArray[Any], size: int) -> int:
    """Drop the cheapest entry, `costs[0]` and `items[0]`, from a heap; return its new size."""
    size -= 1
    cost, item = costs[size], items[size]
    hole = 0
    while 2 * hole + 1 < size:
        child = 2 * hole + 1
        if child + 1 < size and costs[child + 1] < costs[child]:
            child += 1
        if cost <= costs[child]:
            break
        costs[hole], items[hole] = costs[child], items[child]
        hole = child
    costs[hole], items[hole] = cost, item
    return size


@kernel
def sort_pairs(keys: NDArray[Any], values: NDArray[Any], begin: int, end: int) -> None:
    """Sort `keys[begin:end]` in place and move `values` along. Not stable.

    A Shell sort: quick on the short runs that kernels have, and quick to compile.
    """
    gap = 1
    while gap < (end - begin) // 9:
        gap = gap * 9 // 4 + 2
    while gap > 0:
        for index in range(begin + gap, end):
            key, value = keys[index], values[index]
            hole = index
            while hole >= begin + gap and keys[hole - gap] > key:
                keys[hole], values[hole] = keys[hole - gap], values[hole - gap]
                hole -= gap
            keys[hole], values[hole] = key, value
        gap = 0 if gap == 1 else max(1, gap * 4 // 9)


@kernel
def scramble(key: int) -> int:
    """Hash an int64 to an int64, one to one, so that every bit depends on every other."""
    bits = np.uint64(key) + np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return np.int64(bits ^ (bits >> np.uint64(31)))  # type: ignore[return-value]


class KeyTable(NamedTuple):
    """A hash table that numbers int64 keys 0, 1, 2… in the order in which it first sees them.

    To map keys to values, keep the values in an array indexed by those numbers.
    """

    keys: NDArray[np.int64]  # (capacity,) the key that has each number
    chain: NDArray[np.int32]  # (capacity,) the next number in the same bucket, or -1
    buckets: NDArray[np.int32]  # (a power of two,) the first number in each bucket, or -1
    size: NDArray[np.int64]  # (1,) how many keys there are


@kernel
def new_key_table(capacity: int) -> KeyTable:
    """Make an empty table with room for `capacity` keys."""
    num_buckets = 16
    while 2 * num_buckets < capacity:
        num_buckets *= 2
    buckets = np.empty(num_buckets, np.int32)
    for bucket in range(num_buckets):
        buckets[bucket] = -1
    size = np.empty(1, np.int64)
    size[0] = 0
    return KeyTable(np.empty(capacity, np.int64), np.empty(capacity, np.int32), buckets, size)


@kernel
def find_key(table: KeyTable, key: int) -> int:
    """Return the number of `key`, or -1 if the table lacks it."""
    number: int = table.buckets[scramble(key) & (len(table.buckets) - 1)]
    while number >= 0 and table.keys[number] != key:
        number = table.chain[number]
    return number


@kernel
def intern_key(table: KeyTable, key: int) -> int:
    """Return the number of `key`, giving it the next one if it is new; -1 if there is no room."""
    bucket = scramble(key) & (len(table.buckets) - 1)
    number: int = table.buckets[bucket]
    while number >= 0 and table.keys[number] != key:
        number = table.chain[number]
    if number < 0 and table.size[0] < len(table.keys):
        number = table.size[0]
        table.size[0] += 1
        table.keys[number] = key
        table.chain[number] = table.buckets[bucket]
        table.buckets[bucket] = number
    return number


@kernel
def grow_key_table(table: KeyTable, needed: int) -> KeyTable:
    """Return `table` if it has room for `needed` keys, or else a larger one with its numbering."""
    if needed <= len(table.keys):
        return table
    larger = new_key_table(max(needed, 2 * len(table.keys)))
    for number in range(table.size[0]):
        intern_key(larger, table.keys[number])
    return larger


@kernel(inline=True)
def intern_row(rows: NDArray[np.int32], slots: NDArray[np.int32], count: int) -> int:
    """Return the number of the row that equals `rows[count]`: `count` itself if it is new.

    `slots` is the hash table of the first `count` rows. It starts as all -1, and its length is
    a power of two that exceeds the number of rows.
    """
    code = 0
    for column in range(rows.shape[1]):
        code = code * 1_000_003 + rows[count, column]
    slot = scramble(code) & (len(slots) - 1)
    while slots[slot] >= 0:
        same = True
        for column in range(rows.shape[1]):
            same &= rows[slots[slot], column] == rows[count, column]
        if same:
            break
        slot = (slot + 1) & (len(slots) - 1)
    if slots[slot] < 0:
        slots[slot] = count
    return int(slots[slot])
