"""H, the transducer from transition-ids to phones in context, without its self-loops."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from kaldipy.arrays import Floats, Ints, Longs
from kaldipy.fst.core import NO_STATE, Arc, Fst
from kaldipy.fst.openfst import FstLike, as_fst
from kaldipy.graph.context import ContextLabels, distinct_rows
from kaldipy.hmm.context import ContextHmms
from kaldipy.hmm.topology import Hmm
from kaldipy.hmm.transitions import TransitionModel
from kaldipy.tree.context import ContextDependency, TreeError

_Arcs = tuple[ArrayLike, ...]  # the fields of `Arc`, for many arcs


class _Hmms(NamedTuple):
    """The different HMMs that some labels stand for."""

    of_label: Ints  # (labels,)
    first_ids: Ints  # (HMMs, states) the first transition-id of each state
    shape: Ints  # (HMMs,) the entry of the topology; -1 for the labels that take no time
    costs: Floats  # by transition-id
    scale: float


def make_h_transducer(
    labels: ContextLabels,
    tree: ContextDependency,
    model: TransitionModel,
    transition_scale: float = 1.0,
) -> tuple[Fst, list[int]]:
    """Build H itself, which writes any sequence of the labels. Otherwise as `compose_hmms`."""
    loops = [Arc(0, 0, label, label) for label in range(1, len(labels.windows))]
    return compose_hmms(Fst.from_arcs(loops, {0: 0.0}), labels, tree, model, transition_scale)


def compose_hmms(
    fst: FstLike,
    labels: ContextLabels,
    tree: ContextDependency,
    model: TransitionModel,
    transition_scale: float = 1.0,
) -> tuple[Fst, list[int]]:
    """Put its HMM in the place of each arc of CLG; return H∘CLG and its disambiguation symbols.

    Those are numbered after the transition-ids, one for each label that takes no time. An arc's
    output and cost go on its HMM's first transitions, and arcs with the same HMM and the same
    target share the rest. A transition's cost is that of taking it, given that the state is left.
    """
    fst = as_fst(fst)
    disambig = model.num_transition_ids + 1 + np.arange(len(labels.timeless))
    if fst.start == NO_STATE:
        return fst, disambig.tolist()
    hmms = _find_hmms(labels, tree, model, transition_scale)
    symbol = np.zeros(len(labels.windows), np.int32)
    symbol[labels.timeless] = disambig
    source, shape = fst.sources(), hmms.shape[hmms.of_label][fst.ilabel]

    def arcs_with(entry: int) -> tuple[Ints, Ints, Ints, Ints, Floats]:
        chosen = np.flatnonzero(shape == entry)
        rest = fst.next_state[chosen], fst.ilabel[chosen], fst.olabel[chosen], fst.weight[chosen]
        return source[chosen], *rest

    origin, target, label, word, cost = arcs_with(-1)
    parts: list[_Arcs] = [(origin, target, symbol[label], word, cost)]
    num_states = fst.num_states
    for entry, hmm in enumerate(model.topology.hmms):
        arcs, num_states = _expand(arcs_with(entry), hmm, hmms, num_states)
        parts += arcs
    columns = dict(zip(Arc._fields, map(np.concatenate, zip(*parts))))
    del parts, arcs
    final = np.r_[fst.final, np.full(num_states - fst.num_states, np.inf, np.float32)]
    return Fst.from_arrays(**columns, final=final, start=fst.start), disambig.tolist()


def _find_hmms(
    labels: ContextLabels, tree: ContextDependency, model: TransitionModel, scale: float
) -> _Hmms:
    spoken = labels.windows.any(axis=1)
    windows = labels.windows if spoken.any() else np.zeros((spoken.size, tree.context_width), "i4")
    first_ids, of_label = distinct_rows(ContextHmms(model, tree).first_ids(windows))
    phones = windows[:, tree.central_position]
    if (spoken & (phones == 0)).any():
        raise TreeError("the labels were made for another central position than the tree's")
    entry_of_phone = np.full(model.topology.phones[-1] + 1, -1, np.int32)
    entry_of_phone[list(model.topology.hmm_index)] = list(model.topology.hmm_index.values())
    shape = np.empty(len(first_ids), np.int32)
    shape[of_label] = entry_of_phone[phones]
    return _Hmms(of_label, first_ids, shape, model.scaled_costs(scale, 0.0), scale)


def _expand(
    arcs: tuple[Ints, Ints, Ints, Ints, Floats], hmm: Hmm, hmms: _Hmms, first_state: int
) -> tuple[list[_Arcs], int]:
    """Replace arcs whose HMMs have one shape; return the new arcs and the next free state."""
    source, target, label, word, cost = arcs
    keys = target.astype(np.int64) << 32 | hmms.of_label[label]
    keys, copy_of = np.unique(keys, return_inverse=True)
    # State 0 is the arc's own source, unless the HMM can come back to it.
    lowest = 0 if any(to == 0 for state in hmm[1:] for to, _ in state.transitions) else 1
    inner = range(lowest, len(hmm) - 1)
    base = first_state + len(inner) * np.arange(len(keys), dtype=np.int32)
    states = {number: base + place for place, number in enumerate(inner)}
    states[len(hmm) - 1] = (keys >> 32).astype(np.int32)
    parts: list[_Arcs] = []
    for number, to, ids, costs in _transitions(hmm, hmms, keys & 0xFFFFFFFF):
        if number == 0:
            parts.append((source, states[to][copy_of], ids[copy_of], word, cost + costs[copy_of]))
        if number in inner:
            parts.append((states[number], states[to], ids, np.zeros_like(ids), costs))
    return parts, first_state + len(inner) * len(keys)


def _transitions(hmm: Hmm, hmms: _Hmms, chosen: Longs) -> Iterator[tuple[int, int, Ints, Floats]]:
    """Yield each transition but the loops: its states, and its id and cost in the chosen HMMs."""
    for number, state in enumerate(hmm):
        for index, (to, probability) in enumerate(state.transitions):
            if to != number and state.emits:
                ids = hmms.first_ids[chosen, number] + index
                yield number, to, ids, hmms.costs[ids]
            elif to != number:
                costs = np.full(len(chosen), -hmms.scale * np.log(probability), np.float32)
                yield number, to, np.zeros(len(chosen), np.int32), costs
