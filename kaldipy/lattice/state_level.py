"""Between compact lattices and state-level ones, whose arcs have at most one frame each."""

from dataclasses import replace

import numpy as np

from kaldipy.lattice.core import END, Lattice


def split_frames(lattice: Lattice) -> Lattice:
    """Turn each arc into a chain of one-frame arcs, with its word and costs on the first."""
    if (lattice.id_counts <= 1).all():
        return lattice
    links = np.maximum(lattice.id_counts, 1)
    arc = np.repeat(np.arange(lattice.num_arcs), links)
    is_first = np.diff(arc, prepend=-1) != 0
    inner_state = lattice.num_states + np.arange(len(arc))  # the one after each link
    return Lattice.from_arrays(
        source=np.where(is_first, lattice.source[arc], inner_state - 1),
        target=np.where(np.roll(is_first, -1), lattice.targets()[arc], inner_state),
        word=lattice.word[arc] * is_first,
        graph_cost=np.where(is_first, lattice.graph_cost[arc], 0),
        acoustic_cost=np.where(is_first, lattice.acoustic_cost[arc], 0),
        id_counts=np.minimum(lattice.id_counts[arc], 1),
        transition_ids=lattice.transition_ids,
        notes=replace(lattice.notes, word_aligned=False),
    )


def merge_chains(lattice: Lattice) -> Lattice:
    """Join each wordless arc to the arc before it, where the state between has no other arcs."""
    entering = np.bincount(lattice.next_state, minlength=lattice.num_states)
    passes_through = (entering == 1) & (np.diff(lattice.offsets) == 1)
    continues = passes_through[lattice.source] & (lattice.word == 0)
    if not continues.any():
        return lattice
    arc_into = np.zeros(lattice.num_states, np.int64)
    arc_into[lattice.next_state] = np.arange(lattice.num_arcs)
    head = np.where(continues, arc_into[lattice.source], np.arange(lattice.num_arcs))
    while continues[head].any():  # each round doubles the reach
        head = head[head]
    in_chains = np.argsort(head, kind="stable")
    starts = np.flatnonzero(~continues[in_chains])
    heads, tails = in_chains[starts], in_chains[np.roll(starts, -1) - 1]
    target = lattice.next_state[tails]
    return Lattice.from_arrays(
        source=lattice.source[heads],
        target=np.where(target == lattice.num_states - 1, END, target),
        word=lattice.word[heads],
        graph_cost=np.add.reduceat(lattice.graph_cost[in_chains], starts, dtype=np.float64),
        acoustic_cost=np.add.reduceat(lattice.acoustic_cost[in_chains], starts, dtype=np.float64),
        id_counts=np.add.reduceat(lattice.id_counts[in_chains], starts),
        transition_ids=lattice.ids_of(in_chains),
        notes=replace(lattice.notes, word_aligned=False),
    )
