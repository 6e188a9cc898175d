"""Minimization of determinized lattices."""

from __future__ import annotations

from dataclasses import replace
from itertools import takewhile

from kaldipy.lattice.core import END, Lattice, LatticeArc


def minimize(lattice: Lattice, delta: float = 1 / 1024) -> Lattice:
    """Move costs and transition-ids toward the start, then merge states with the same future.

    Every path keeps its words, its alignment and, to `delta` for each arc, its two costs.
    """
    if lattice.is_empty:
        return lattice
    arcs, step = lattice.arcs(), max(delta, 1e-9)
    pushed = {
        END: LatticeArc(END, END)
    }  # by state: the state that stands for it, and what it gave up
    futures: dict[frozenset[tuple[object, ...]], int] = {}
    kept: list[LatticeArc] = []
    for state in reversed(range(lattice.num_states - 1)):
        own = arcs[lattice.offsets[state] : lattice.offsets[state + 1]]
        own = [_join(arc, pushed[arc.target]) for arc in own]
        shared = _shared_part(own) if state > 0 else LatticeArc(state, state)
        own = [_without(arc, shared) for arc in own]
        future = frozenset(
            (target, word, round(graph_cost / step), round(acoustic_cost / step), ids)
            for _, target, word, graph_cost, acoustic_cost, ids in own
        )
        standing_in = futures.setdefault(future, state) if state > 0 else state
        pushed[state] = shared._replace(target=standing_in)
        if standing_in == state:
            kept += own
    return Lattice.from_arcs(kept, notes=replace(lattice.notes, word_aligned=False))


def _join(arc: LatticeArc, tail: LatticeArc) -> LatticeArc:
    return arc._replace(
        target=tail.target,
        graph_cost=arc.graph_cost + tail.graph_cost,
        acoustic_cost=arc.acoustic_cost + tail.acoustic_cost,
        transition_ids=(*arc.transition_ids, *tail.transition_ids),
    )


def _shared_part(arcs: list[LatticeArc]) -> LatticeArc:
    """Return the cheapest arc's costs with the transition-ids that all begin with."""
    best = min(arcs, key=lambda arc: arc.graph_cost + arc.acoustic_cost)
    columns = zip(*(arc.transition_ids for arc in arcs))
    agreed = takewhile(lambda ids: len(set(ids)) == 1, columns)
    return best._replace(transition_ids=tuple(ids[0] for ids in agreed))


def _without(arc: LatticeArc, head: LatticeArc) -> LatticeArc:
    return arc._replace(
        graph_cost=arc.graph_cost - head.graph_cost,
        acoustic_cost=arc.acoustic_cost - head.acoustic_cost,
        transition_ids=arc.transition_ids[len(head.transition_ids) :],
    )
