"""The last step of a decoding graph: the HMMs' self-loops, which would slow every earlier one."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from kaldipy.arrays import Bools, Floats, Ints, Longs
from kaldipy.fst.core import EPSILON, NO_STATE, Fst, GraphError, offsets_of
from kaldipy.fst.openfst import FstLike, as_fst
from kaldipy.fst.structure import arcs_of
from kaldipy.graph._distinct import distinct
from kaldipy.hmm.transitions import TransitionModel


def add_self_loops(
    fst: FstLike,
    model: TransitionModel,
    self_loop_scale: float = 1.0,
    *,
    reorder: bool = True,
    disambig: Sequence[int] = (),
) -> Fst:
    """Let each HMM state last, and charge for leaving it.

    Args:
        fst: has transition-ids, epsilons and the symbols in `disambig` as its input labels.
        model: gives the probabilities.
        self_loop_scale: the weight of the choice between staying in a state and leaving it.
        reorder: put each loop after its state's forward transition and not before. That makes a
            smaller graph, and is how Kaldi's alignments and lattices are ordered.
        disambig: labels that are not transition-ids.
    """
    fst = as_fst(fst)
    if fst.start == NO_STATE:
        return fst
    loop = _loop_of_arcs(fst, model, disambig)
    fst, state_loop = _split_by_entry(fst, loop) if reorder else _split_by_exit(fst, loop)
    leaving = -self_loop_scale * model.non_self_loop_log_probs[model.transition_state]
    return _with_loops(fst, state_loop, -self_loop_scale * model.log_probs, leaving)


def _loop_of_arcs(fst: Fst, model: TransitionModel, disambig: Sequence[int]) -> Ints:
    """Give each arc the transition-id of its HMM state's self-loop, or 0."""
    ids = np.where(np.isin(fst.ilabel, disambig), EPSILON, fst.ilabel) if disambig else fst.ilabel
    if ids.max(initial=0) > model.num_transition_ids:
        raise GraphError(
            f"the graph has label {ids.max()} but the model only {model.num_transition_ids} "
            "transition-ids; use the graph's own model, and remove the disambiguation symbols"
        )
    if model.is_self_loop[ids].any():
        raise GraphError("the graph has its self-loops already")
    return model.self_loop_id[model.transition_state][ids]


def _split_by_entry(fst: Fst, loop: Ints) -> tuple[Fst, Ints]:
    """Split states until all the arcs into each want one loop; return that loop for each state.

    A state's parts either each get all its arcs, or lead by epsilon to one part that has them.
    """
    entries = np.r_[fst.next_state, fst.start].astype(np.int64) << 32 | np.r_[loop, 0]
    keys = distinct(entries)
    counts = np.bincount(keys >> 32, minlength=fst.num_states)
    has_plain = np.zeros(fst.num_states, bool)
    has_plain[keys[keys & 0xFFFFFFFF == 0] >> 32] = True
    shares = _worth_sharing(np.diff(fst.offsets), counts, has_plain)
    keys = distinct(np.r_[keys, np.flatnonzero(shares) << 32])
    old, state_loop = (keys >> 32).astype(np.int32), keys.astype(np.int32)
    entered = np.searchsorted(keys, entries).astype(np.int32)
    del entries, keys

    # One epsilon arc for each sharing state is appended, as the arcs of an extra state.
    shared = np.flatnonzero(shares)
    plain = np.searchsorted(old, shared.astype(np.int32)).astype(np.int32)
    nothing = np.zeros(len(shared), np.int32)
    extended = Fst(
        start=int(entered[-1]),
        offsets=np.r_[fst.offsets, fst.num_arcs + 1 + np.arange(len(shared))],
        ilabel=np.r_[fst.ilabel, nothing],
        olabel=np.r_[fst.olabel, nothing],
        weight=np.r_[fst.weight, nothing.view(np.float32)],
        next_state=np.r_[entered[:-1], plain],
        final=np.r_[fst.final, np.full(len(shared), np.inf, np.float32)],
    )
    forwards = shares[old] & (state_loop != 0)
    old[forwards] = fst.num_states + np.searchsorted(shared, old[forwards])
    result = extended.select_arcs(*arcs_of(extended, old))
    return result._replace(final=extended.final[old]), state_loop


def _worth_sharing(num_arcs: Longs, num_parts: Longs, has_plain: Bools) -> Bools:
    """Choose epsilons where they take fewer arcs than copies would: a search is slower on them."""
    return num_parts * num_arcs > num_arcs + num_parts - has_plain


def _split_by_exit(fst: Fst, loop: Ints) -> tuple[Fst, Ints]:
    """Split states until all the ways out of each want one loop; return that loop for each."""
    source = fst.sources()
    state_loop = np.zeros(fst.num_states, np.int32)
    state_loop[source] = loop
    state_loop[np.isfinite(fst.final)] = 0
    state_loop[source[loop != state_loop[source]]] = 0
    moved = loop != state_loop[source]
    keys, part = np.unique(source[moved].astype(np.int64) << 32 | loop[moved], return_inverse=True)
    source[moved] = fst.num_states + part
    # The epsilon into a part carries the whole probability of its arcs, so both stay stochastic.
    log_sums = np.full(len(keys), -np.inf)
    np.logaddexp.at(log_sums, part, -fst.weight[moved])
    entering = np.where(np.isfinite(log_sums), -log_sums, 0.0)
    weight = fst.weight.copy()
    weight[moved] -= entering[part]
    nothing = np.zeros(len(keys))
    result = Fst.from_arrays(
        source=np.r_[source, keys >> 32],
        next_state=np.r_[fst.next_state, fst.num_states + np.arange(len(keys))],
        ilabel=np.r_[fst.ilabel, nothing],
        olabel=np.r_[fst.olabel, nothing],
        weight=np.r_[weight, entering],
        final=np.r_[fst.final, nothing + np.inf],
        start=fst.start,
    )
    return result, np.r_[state_loop, keys.astype(np.int32)]


def _with_loops(fst: Fst, state_loop: Ints, staying: Floats, leaving: Floats) -> Fst:
    """Add each state's loop after its other arcs. The costs are by the loop's transition-id."""
    states = np.flatnonzero(state_loop)
    loops, places = state_loop[states], fst.offsets[states + 1]
    exit_cost = leaving[state_loop]
    weight = fst.weight + np.repeat(exit_cost, np.diff(fst.offsets))
    return Fst(
        start=fst.start,
        offsets=fst.offsets + offsets_of(state_loop != 0),
        ilabel=np.insert(fst.ilabel, places, loops),
        olabel=np.insert(fst.olabel, places, EPSILON),
        weight=np.insert(weight, places, staying[loops]),
        next_state=np.insert(fst.next_state, places, states),
        final=fst.final + exit_cost,
    )
