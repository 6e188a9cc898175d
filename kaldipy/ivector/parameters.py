"""An extractor's numbers, laid out for the kernel."""

from typing import NamedTuple

import numpy as np

from kaldipy.arrays import Array, Doubles, Floats

_PANEL = 16  # the width of narrow lanes, whose module would import numba


class Parameters(NamedTuple):
    """An extractor as the kernel reads it: two matrices `in_panels`, and the `Subspace`."""

    lda: Floats  # multiplies [spliced frames, 1]
    ubm: Floats  # multiplies [x, x², 1]
    linear: Floats
    quadratic: Floats
    prior_mean: Doubles


def in_panels(matrix: Array) -> Array:
    """Lay (outputs, inputs) out as (panels, inputs, 16), with zeros for the spare outputs."""
    padded = np.pad(matrix, ((0, -len(matrix) % _PANEL), (0, 0)))
    return np.ascontiguousarray(padded.reshape(-1, _PANEL, matrix.shape[1]).transpose(0, 2, 1))
