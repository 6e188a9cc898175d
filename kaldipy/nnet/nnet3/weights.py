"""Matrices laid out for `_products`, in float32 or rounded to 8 bits.

In 8 bits the inputs are bytes too, from 0 to `LEVELS`. Eight products at a time are added up in 16
bits, which is what makes AVX2 faster at them than at floats. Each output's weights are scaled so
that no input at all can overflow such a sum, so every processor gets the same integers.
"""

from typing import Any

import numpy as np

from kaldipy.arrays import Array, Floats

PANEL = 16
"""Weights are stored in panels of this many outputs, with four bytes for each at a time."""
RUN = 16
"""How many 8-bit inputs go into two 16-bit sums: of each four, two into one and two the other."""
LEVELS = 180
"""The largest 8-bit input. More would leave fewer levels for the weights."""
DEEPEST = 2**31 // (127 * LEVELS)
"""The most inputs of an 8-bit matrix."""

_IN_SUM = np.eye(2, dtype=np.float32)[np.arange(RUN) // 2 % 2]
_HEADROOM = (2**15 - 1) // LEVELS - RUN // 4  # rounding adds up to a half to each weight


def padded(count: Any, multiple: int) -> Any:
    """Round up to a multiple."""
    return -(-count // multiple) * multiple


def packed_bytes(weights: Floats, *, quantised: bool) -> int:
    outputs, depth = weights.shape
    return padded(outputs, PANEL) * (padded(depth, RUN) if quantised else 4 * depth)


def quantise(weights: Floats) -> tuple[Floats, Floats]:
    """Round a matrix (out, in) to whole numbers, padded to whole runs, and give each row's unit."""
    if spare := -weights.shape[1] % RUN:
        weights = np.pad(weights, ((0, 0), (0, spare)))
    sizes = np.abs(weights)
    size, balance = (each.reshape(-1, RUN) @ _IN_SUM for each in (sizes, weights))
    # A sum is at its largest when only its positive weights, or only its negative ones, count.
    largest_sum = (size + np.abs(balance)).reshape(len(weights), -1).max(axis=1) / 2
    units = np.maximum(sizes.max(axis=1) / 127, largest_sum / _HEADROOM).clip(1e-30)
    return np.rint(np.divide(weights, units[:, None], out=sizes), out=sizes), units


def pack(weights: Array, room: Array) -> None:
    """Write a matrix (out, in) as (panels, inputs, PANEL), where four int8 count as one input."""
    if spare := -len(weights) % PANEL:
        weights = np.pad(weights, ((0, spare), (0, 0)))
    words = np.ascontiguousarray(weights).view(np.int32)
    panels = words.reshape(-1, PANEL, words.shape[1]).transpose(0, 2, 1)
    room.view(np.int32).reshape(panels.shape)[:] = panels
