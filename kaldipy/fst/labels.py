"""Edits to the arcs that carry given labels, chiefly disambiguation symbols."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from kaldipy.fst.core import EPSILON, Fst, GraphError
from kaldipy.fst.openfst import FstLike, as_fst
from kaldipy.fst.structure import connect, keep_arcs

Side = Literal["ilabel", "olabel"]


def _carries(fst: Fst, labels: Sequence[int], side: Side) -> NDArray[np.bool_]:
    return np.isin(getattr(fst, side), np.array(labels, np.int64))


def erase_labels(fst: FstLike, labels: Sequence[int], side: Side = "ilabel") -> Fst:
    """Replace `labels` by epsilon on one side."""
    fst = as_fst(fst)
    erased = np.where(_carries(fst, labels, side), np.int32(EPSILON), getattr(fst, side))
    return fst._replace(ilabel=erased) if side == "ilabel" else fst._replace(olabel=erased)


def remove_labelled_arcs(fst: FstLike, labels: Sequence[int], side: Side = "ilabel") -> Fst:
    """Remove every path that has one of `labels` on one side."""
    fst = as_fst(fst)
    return connect(keep_arcs(fst, ~_carries(fst, labels, side)))


def penalize_labels(fst: FstLike, labels: Sequence[int], cost: float, side: Side = "ilabel") -> Fst:
    """Add `cost` to the arcs that have one of `labels` on one side."""
    fst = as_fst(fst)
    carries = _carries(fst, labels, side)
    return fst._replace(weight=np.where(carries, fst.weight + np.float32(cost), fst.weight))


def add_pass_through_loops(fst: FstLike, ilabels: Sequence[int], olabels: Sequence[int]) -> Fst:
    """Let a lexicon pass a grammar's disambiguation symbols through, between words.

    Each state that is final or has an arc with output gets a loop for each pair of labels.
    """
    fst = as_fst(fst)
    if len(ilabels) != len(olabels):
        raise GraphError(f"cannot pair {len(ilabels)} input labels with {len(olabels)} outputs")
    source = fst.sources()
    between_words = np.isfinite(fst.final)
    between_words[source[fst.olabel != EPSILON]] = True
    states = np.flatnonzero(between_words)
    loops = np.repeat(states, len(ilabels))
    return Fst.from_arrays(
        source=np.append(source, loops),
        next_state=np.append(fst.next_state, loops),
        ilabel=np.append(fst.ilabel, np.tile(ilabels, len(states))),
        olabel=np.append(fst.olabel, np.tile(olabels, len(states))),
        weight=np.append(fst.weight, np.zeros(len(loops))),
        final=fst.final,
        start=fst.start,
    )
