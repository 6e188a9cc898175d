"""Minimization that moves no weight and no label, and so keeps stochasticity.

All states start in one class. A state's *signature* is a 64-bit hash of its final cost and of its
arcs' labels, costs and target classes. Each round splits the classes whose members' signatures
differ. A signature is a sum over arcs, so a state that changes class only corrects the signatures
of its predecessors, and only they are looked at in the next round.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kaldipy.fst.buffers import blank_key_table
from kaldipy.fst.core import DELTA, NO_STATE, Fst, positive_delta
from kaldipy.fst.openfst import FstLike, as_fst
from kaldipy.fst.structure import incoming_arcs, keep_states
from kaldipy.kernels.containers import KeyTable, intern_key, scramble
from kaldipy.kernels.jit import inner_kernel, lean_kernel


class _Incoming(NamedTuple):
    """Arcs, grouped by the state that they enter."""

    offsets: NDArray[np.int64]
    source: NDArray[np.int32]
    code: NDArray[np.int64]  # a hash of the labels and the rounded cost


class _Partition(NamedTuple):
    signature: NDArray[np.int64]  # by state
    class_of: NDArray[np.int32]  # by state
    is_suspect: NDArray[np.bool_]  # by state: its signature has changed in this round
    suspects: NDArray[np.int32]
    class_size: NDArray[np.int32]
    heir: NDArray[np.int32]  # by class: its largest group
    # The suspects of one class that agree in signature form a group.
    groups: KeyTable
    group_of: NDArray[np.int32]  # by place in `suspects`
    group_size: NDArray[np.int32]
    group_class: NDArray[np.int32]


def minimize(fst: FstLike, *, delta: float = DELTA) -> Fst:
    """Merge states whose futures agree arc for arc, with costs rounded to multiples of `delta`.

    The input need not be deterministic; if it is, the result is the smallest FST with labels and
    costs in the same places. A merged state keeps the exact costs of one of its members.
    """
    fst = as_fst(fst)
    if fst.start == NO_STATE:
        return Fst.empty()
    class_of = _equivalence_classes(fst, positive_delta(delta))
    states = np.arange(fst.num_states, dtype=np.int32)
    member = np.empty(class_of.max() + 1, np.int32)
    member[class_of[::-1]] = states[::-1]
    kept = np.sort(member)
    new_state = np.empty_like(member)
    new_state[class_of[kept]] = states[: len(kept)]
    return keep_states(fst, kept, new_state[class_of])


def _equivalence_classes(fst: Fst, delta: float) -> NDArray[np.int32]:
    def by_state() -> NDArray[np.int32]:
        return np.zeros(fst.num_states, np.int32)

    signature, codes = np.empty(fst.num_states, np.int64), np.empty(fst.num_arcs, np.int64)
    _encode(fst, delta, signature, codes)
    offsets, arcs = incoming_arcs(fst)
    incoming = _Incoming(offsets, fst.sources()[arcs], codes[arcs])
    del arcs, codes
    partition = _Partition(
        signature=signature,
        class_of=by_state(),
        is_suspect=np.ones(fst.num_states, bool),
        suspects=np.arange(fst.num_states, dtype=np.int32),
        class_size=by_state(),
        heir=by_state(),
        groups=blank_key_table(fst.num_states),
        group_of=by_state(),
        group_size=by_state(),
        group_class=by_state(),
    )
    _refine(incoming, partition, by_state(), by_state())
    return partition.class_of


@lean_kernel
def _encode(fst: Fst, delta: float, signature: NDArray[np.int64], codes: NDArray[np.int64]) -> None:
    """Hash every arc, and sign every state as if all targets were in class 0."""
    for state in range(len(fst.final)):
        signature[state] = scramble(_rounded(fst.final[state], delta))
        for arc in range(fst.offsets[state], fst.offsets[state + 1]):
            labels = scramble(fst.ilabel[arc] << 32 | fst.olabel[arc])
            codes[arc] = scramble(labels + _rounded(fst.weight[arc], delta))
            signature[state] += scramble(codes[arc])


@inner_kernel
def _rounded(cost: float, delta: float) -> int:
    return int(np.floor(cost / delta + 0.5)) if cost < 1e18 * delta else 1 << 62


@lean_kernel
def _refine(
    incoming: _Incoming, partition: _Partition, movers: NDArray[np.int32], homes: NDArray[np.int32]
) -> None:
    """Split classes until every class has one signature."""
    num_suspects = partition.class_size[0] = len(partition.class_of)
    num_classes = 1
    while num_suspects > 0:
        num_groups = _form_groups(partition, num_suspects)
        num_classes = _assign_classes(partition, num_groups, num_classes)
        num_movers = 0
        for index in range(num_suspects):
            state = partition.suspects[index]
            home = partition.group_class[partition.group_of[index]]
            # A state that is alone in its class stays marked, and so is never listed again.
            partition.is_suspect[state] = partition.class_size[home] == 1
            if home != partition.class_of[state]:
                movers[num_movers], homes[num_movers] = state, home
                num_movers += 1
        num_suspects = 0
        for index in range(num_movers):
            state, home = movers[index], homes[index]
            for arc in range(incoming.offsets[state], incoming.offsets[state + 1]):
                source, code = incoming.source[arc], incoming.code[arc]
                change = scramble(code + home) - scramble(code + partition.class_of[state])
                partition.signature[source] += change
                if not partition.is_suspect[source]:
                    partition.is_suspect[source] = True
                    partition.suspects[num_suspects] = source
                    num_suspects += 1
            partition.class_of[state] = home


@inner_kernel
def _form_groups(partition: _Partition, num_suspects: int) -> int:
    """Take the suspects out of their classes and group them; return the number of groups."""
    # A table no larger than this round needs is quick to clear and stays in the cache.
    whole, num_buckets = partition.groups, 1
    while num_buckets < min(num_suspects, len(whole.buckets)):
        num_buckets *= 2
    groups = KeyTable(whole.keys, whole.chain, whole.buckets[:num_buckets], whole.size)
    for bucket in range(num_buckets):
        groups.buckets[bucket] = -1
    groups.size[0] = 0

    for index in range(num_suspects):
        state = partition.suspects[index]
        old, known = partition.class_of[state], groups.size[0]
        group = intern_key(groups, partition.signature[state] + scramble(old << 32))
        if group == known:
            partition.group_size[group], partition.group_class[group] = 0, old
            partition.heir[old] = group
        partition.group_of[index] = group
        partition.group_size[group] += 1
        partition.class_size[old] -= 1
    return int(groups.size[0])


@inner_kernel
def _assign_classes(partition: _Partition, num_groups: int, num_classes: int) -> int:
    """Give each group a new class, but let the largest inherit a class that was left empty."""
    heir, group_size = partition.heir, partition.group_size
    for group in range(num_groups):
        old = partition.group_class[group]
        if group_size[group] > group_size[heir[old]]:
            heir[old] = group
    for group in range(num_groups):
        old = partition.group_class[group]
        if heir[old] != group or partition.class_size[old] > 0:
            partition.group_class[group] = num_classes
            num_classes += 1
        partition.class_size[partition.group_class[group]] = group_size[group]
    return num_classes
