"""The arrays that the subset construction in `_determinize_kernels` reads and fills."""

from typing import NamedTuple

import numpy as np

from kaldipy.arrays import Array, Doubles, Ints, Longs
from kaldipy.kernels.memory import reserve
from kaldipy.lattice.core import Lattice
from kaldipy.lattice.notes import Weights
from kaldipy.lattice.paths import costs_to_end

NONE = -1

# `cost` is the graph cost plus the scaled acoustic cost; `acoustic` is unscaled.
_WEIGHT = [("cost", "f8"), ("acoustic", "f8"), ("first_id", "i4"), ("num_ids", "i4")]
_ELEMENT = np.dtype([*_WEIGHT, ("state", "i4")], align=True)
_ARC = np.dtype([*_WEIGHT, ("source", "i4"), ("target", "i4"), ("word", "i4")], align=True)
_SUBSET = np.dtype(
    [
        ("from_start", "f8"),
        ("first", "i4"),  # its elements
        ("end", "i4"),
        ("same_hash", "i4"),  # the next subset in its hash bucket
        ("same_lowest", "i4"),  # the next subset with the same lowest input state
    ],
    align=True,
)
_VISIT = np.dtype(  # the best way to an input state, from an element, in the current closure
    [("cost", "f8"), ("acoustic", "f8"), ("num_ids", "i4"), ("element", "i4"), ("arc", "i4")],
    align=True,
)
_STEP = np.dtype(  # an arc of the input; its words are numbered densely
    [*_WEIGHT, ("source", "u4"), ("target", "u4"), ("word", "u4")], align=True
)
_CHOICE = np.dtype([("element", "i4"), ("arc", "i4"), ("same_word", "i4")], align=True)

SUBSETS, ELEMENTS, IDS, ARCS = range(4)  # places in `Work.used`


class Input(NamedTuple):
    """A `Lattice` with its arcs as records, and the costs from each state to its end."""

    offsets: Longs
    arcs: Array
    ids: Ints
    to_end: Doubles


def new_input(lattice: Lattice, weights: Weights) -> Input:
    """Lay a lattice out for `build_subsets`."""
    arcs, costs = np.zeros(lattice.num_arcs, _STEP), lattice.costs(weights)
    arcs["source"], arcs["target"] = lattice.source, lattice.next_state
    arcs["cost"], arcs["acoustic"] = costs, lattice.acoustic_cost
    arcs["first_id"], arcs["num_ids"] = lattice.id_offsets[:-1], lattice.id_counts
    spoken = np.flatnonzero(lattice.word)
    arcs["word"][spoken] = np.unique(lattice.word[spoken], return_inverse=True)[1] + 1
    return Input(lattice.offsets, arcs, lattice.transition_ids, costs_to_end(lattice, costs))


class Work(NamedTuple):
    """The result as it grows, and work space."""

    subsets: Array
    elements: Array
    ids: Ints
    arcs: Array
    used: Longs  # how much of each of the four arrays above is taken
    by_hash: Ints
    by_lowest: Ints  # by input state
    visits: Array  # by input state; the cost is infinite outside a closure
    heap: Ints
    closure: Ints
    choices: Array  # the word arcs that leave the current subset
    by_word: Ints


def new_work(lattice: Input, size: int) -> Work:
    """Make room for a result of about `size` bytes."""
    num_states = len(lattice.to_end)
    visits = np.zeros(num_states, _VISIT)
    visits["cost"] = np.inf
    return Work(
        subsets=reserve(_SUBSET, size // 16 // _SUBSET.itemsize + 2),
        elements=reserve(_ELEMENT, size // 4 // _ELEMENT.itemsize + 2),
        ids=reserve(np.int32, size // 2 // 4),
        arcs=reserve(_ARC, size // 6 // _ARC.itemsize + 2),
        used=np.zeros(4, np.int64),
        by_hash=np.full(size // 512 + 1, NONE, np.int32),
        by_lowest=np.full(num_states, NONE, np.int32),
        visits=visits,
        heap=np.empty(num_states, np.int32),
        closure=np.empty(num_states, np.int32),
        choices=np.empty(np.count_nonzero(lattice.arcs["word"]), _CHOICE),
        by_word=np.full(lattice.arcs["word"].max() + 1, NONE, np.int32),
    )
