"""Sequences of labels as single integers, so that kernels store and compare them at no cost.

0 is the empty sequence and a positive number is the one label with that value, which is nearly
all that a decoding graph needs. A negative number is a cell in a table: a label and the rest.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kaldipy.fst.buffers import blank_key_table
from kaldipy.kernels.containers import KeyTable, intern_key
from kaldipy.kernels.jit import inner_kernel

EMPTY = 0
MAX_LENGTH = 500


class Strings(NamedTuple):
    """The sequences of two labels or more."""

    cells: KeyTable  # rest << 32 | first label
    scratch: NDArray[np.int64]


def new_strings(capacity: int) -> Strings:
    """Make a table with room for `capacity` cells."""
    return Strings(blank_key_table(capacity), np.empty(MAX_LENGTH, np.int64))


@inner_kernel
def first_of(table: Strings, string: int) -> int:
    """Return the first label, or 0 for the empty sequence."""
    return string if string >= 0 else table.cells.keys[-1 - string] & 0xFFFFFFFF


@inner_kernel
def rest_of(table: Strings, string: int) -> int:
    """Return the sequence without its first label."""
    return EMPTY if string >= 0 else table.cells.keys[-1 - string] >> 32


@inner_kernel
def append_label(table: Strings, string: int, label: int) -> int:
    """Return the sequence with `label` at its end; `EMPTY` if too long or if the table is full."""
    length = 0
    while string != EMPTY:
        if length == MAX_LENGTH:
            return EMPTY
        table.scratch[length] = first_of(table, string)
        string = rest_of(table, string)
        length += 1
    for index in range(length - 1, -1, -1):
        label = -1 - intern_key(table.cells, label << 32 | table.scratch[index])
        if label == EMPTY:
            break
    return label


@inner_kernel
def is_full(table: Strings) -> bool:
    """Tell whether there is no room for another cell."""
    return bool(table.cells.size[0] == len(table.cells.keys))
