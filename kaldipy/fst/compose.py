"""Composition of two transducers."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kaldipy.fst.buffers import (
    OUT_OF_ROOM,
    add_arc,
    blank_fst,
    blank_key_table,
    capacities,
    filled_part,
)
from kaldipy.fst.core import EPSILON, NO_STATE, Fst
from kaldipy.fst.openfst import FstLike
from kaldipy.fst.structure import connect, sort_arcs
from kaldipy.kernels.containers import KeyTable, intern_key
from kaldipy.kernels.jit import inner_kernel, lean_kernel

# A state of the result is a pair of states, packed as left << 32 | right << 1 | waiting.
# Between two matched labels the left FST takes its epsilons first. Once the right one has moved
# alone, the left one is `waiting`, so that no pair of paths is counted twice.
_WAITING = 1


class _Pairs(NamedTuple):
    table: KeyTable
    # A left state that is entered by one arc, with no output, is reached from one pair only, and
    # so needs no look-up. Most states of a lexicon are like that.
    is_private: NDArray[np.bool_]


def compose(left: FstLike, right: FstLike, *, trim: bool = True) -> Fst:
    """Feed the output of `left` to the input of `right`. Neither needs to be sorted.

    Every pair of matching paths gives exactly one path, so the result is right in the log semiring
    as well as the tropical one. With `trim` false, dead ends are left in.
    """
    left, right = sort_arcs(left, "olabel"), sort_arcs(right, "ilabel")
    if NO_STATE in (left.start, right.start):
        return Fst.empty()
    is_private = np.bincount(left.next_state, minlength=left.num_states) == 1
    is_private[left.next_state[left.olabel != EPSILON]] = False
    is_private[left.start] = False
    for capacity in capacities(10 * right.num_arcs + left.num_arcs):
        result = blank_fst(capacity, capacity)
        num_states = _compose(left, right, _Pairs(blank_key_table(capacity), is_private), result)
        if num_states != OUT_OF_ROOM:
            break
    result = filled_part(result, num_states)
    return connect(result) if trim else result


@lean_kernel
def _compose(left: Fst, right: Fst, pairs: _Pairs, result: Fst) -> int:
    intern_key(pairs.table, left.start << 32 | right.start << 1)
    state = 0
    while state < pairs.table.size[0]:
        result.offsets[state + 1] = result.offsets[state]
        if not _expand(left, right, pairs, result, state):
            return OUT_OF_ROOM
        state += 1
    return state


@inner_kernel
def _expand(left: Fst, right: Fst, pairs: _Pairs, result: Fst, state: int) -> bool:
    """Give one state of the result its final cost and arcs; return whether there was room."""
    key = pairs.table.keys[state]
    one, two = key >> 32, (key & 0xFFFFFFFF) >> 1
    result.final[state] = left.final[one] + right.final[two]
    arc, end = left.offsets[one], left.offsets[one + 1]
    other, other_end = right.offsets[two], right.offsets[two + 1]
    fits = True

    while arc < end and left.olabel[arc] == EPSILON and not key & _WAITING:
        pair = left.next_state[arc] << 32 | two << 1
        if pairs.is_private[left.next_state[arc]]:
            target = _append_key(pairs.table, pair)
        else:
            target = intern_key(pairs.table, pair)
        fits &= add_arc(result, state, target, left.ilabel[arc], EPSILON, left.weight[arc])
        arc += 1
    arc = _first_above(left.olabel, arc, end, EPSILON)

    can_wait = arc < end or left.final[one] < np.inf
    waiting = _WAITING if arc > left.offsets[one] else 0
    while can_wait and other < other_end and right.ilabel[other] == EPSILON:
        target = intern_key(pairs.table, one << 32 | right.next_state[other] << 1 | waiting)
        fits &= add_arc(result, state, target, EPSILON, right.olabel[other], right.weight[other])
        other += 1

    while arc < end and other < other_end:  # each side skips ahead to the other's label
        label = left.olabel[arc]
        if label < right.ilabel[other]:
            arc = _first_above(left.olabel, arc, end, right.ilabel[other] - 1)
        elif label > right.ilabel[other]:
            other = _first_above(right.ilabel, other, other_end, label - 1)
        else:
            for match in range(other, _first_above(right.ilabel, other + 1, other_end, label)):
                pair = left.next_state[arc] << 32 | right.next_state[match] << 1
                target = intern_key(pairs.table, pair)
                weight = left.weight[arc] + right.weight[match]
                fits &= add_arc(
                    result, state, target, left.ilabel[arc], right.olabel[match], weight
                )
            arc += 1
    return fits


@inner_kernel
def _first_above(labels: NDArray[np.int32], begin: int, end: int, label: int) -> int:
    """Find the first of the sorted `labels[begin:end]` that exceeds `label`, or else `end`."""
    if begin == end or labels[begin] > label:
        return begin
    while begin < end:
        middle = (begin + end) >> 1
        if labels[middle] > label:
            end = middle
        else:
            begin = middle + 1
    return begin


@inner_kernel
def _append_key(table: KeyTable, key: int) -> int:
    """Number a key that will never be looked up; -1 if there is no room."""
    number: int = table.size[0]
    if number == len(table.keys):
        return -1
    table.keys[number] = key
    table.size[0] += 1
    return number
