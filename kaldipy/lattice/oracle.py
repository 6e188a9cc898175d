"""The path through a lattice that comes closest to a given word sequence."""

from collections.abc import Collection, Sequence

import numpy as np
from numpy.typing import NDArray

from kaldipy.kernels.tiered import tiered
from kaldipy.lattice.core import Lattice, LatticeError
from kaldipy.lattice.paths import Path

_MAX_CELLS = 250_000_000


def oracle_path(
    lattice: Lattice, reference: Sequence[int] | NDArray[np.int32], wildcards: Collection[int] = ()
) -> tuple[Path, int]:
    """Return the path with the fewest word errors against ``reference``, and their number.

    Words among the ``wildcards`` are left out on both sides.
    """
    if lattice.is_empty:
        raise LatticeError("the lattice has no path")
    wanted = np.array([word for word in reference if word and word not in wildcards], np.int32)
    if lattice.num_states * len(wanted) > _MAX_CELLS:
        raise LatticeError(
            f"{lattice.num_states} states against {len(wanted)} words is too much to compare; "
            "prune the lattice or split the recording"
        )
    word = np.where(np.isin(lattice.word, list(wildcards)), np.int32(0), lattice.word)
    errors = np.empty((lattice.num_states, len(wanted) + 1), np.int32)
    _fill_errors(lattice.offsets, lattice.next_state, word, wanted, errors)
    return Path(lattice, _trace(lattice, word, wanted, errors)), int(errors[0, 0])


@tiered
def _fill_errors(
    offsets: NDArray[np.int64],
    next_state: NDArray[np.int32],
    word: NDArray[np.int32],
    wanted: NDArray[np.int32],
    errors: NDArray[np.int32],
) -> None:
    """Set ``errors[s, i]`` to the fewest errors from state ``s`` on against ``wanted[i:]``."""
    end, size = len(errors) - 1, len(wanted)
    for state in range(end, -1, -1):
        for place in range(size, -1, -1):
            if place < size:
                best = errors[state, place + 1] + 1
            else:
                best = 0 if state == end else 1 << 30
            for arc in range(offsets[state], offsets[state + 1]):
                best = min(best, errors[next_state[arc], place] + (word[arc] != 0))
                if place < size:
                    wrong = word[arc] != wanted[place]
                    best = min(best, errors[next_state[arc], place + 1] + wrong)
            errors[state, place] = best


def _trace(
    lattice: Lattice, word: NDArray[np.int32], wanted: NDArray[np.int32], errors: NDArray[np.int32]
) -> NDArray[np.int64]:
    arcs, state, place = [], 0, 0
    while state != lattice.num_states - 1:
        for arc in range(lattice.offsets[state], lattice.offsets[state + 1]):
            left, after = errors[state, place], errors[lattice.next_state[arc]]
            paired = place < len(wanted) and left == after[place + 1] + (word[arc] != wanted[place])
            if paired or left == after[place] + (word[arc] != 0):
                arcs.append(arc)
                state, place = int(lattice.next_state[arc]), place + bool(paired)
                break
        else:
            place += 1  # a deletion
    return np.array(arcs, np.int64)
