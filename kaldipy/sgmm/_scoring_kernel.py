"""The kernels behind `SgmmScorer`: sub-states side by side, one in each SIMD lane.

A block of sub-states' vectors stays in the first-level cache while a tile of frames passes it.
"""

from __future__ import annotations

import numpy as np

from kaldipy.arrays import Floats, Ints, Longs
from kaldipy.gmm._scoring_kernel import _aligned_rows, _exp, _log
from kaldipy.kernels.jit import kernel
from kaldipy.kernels.lanes import WIDTH, load, maximum, repeat, store


@kernel
def lay_out(table: Floats, substates: Longs) -> Floats:
    """Transpose these rows of `table` block by block, into (blocks × columns, WIDTH)."""
    num_blocks, columns = (len(substates) + WIDTH - 1) // WIDTH, table.shape[1]
    out = _aligned_rows(num_blocks * columns)
    for place in range(num_blocks * WIDTH):
        row = np.uint64(substates[min(place, len(substates) - 1)])
        first, lane = place // WIDTH * columns, np.uint64(place % WIDTH)
        for column in range(columns):
            out[np.uint64(first + column), lane] = table[row, column]
    return out


@kernel
def score_substates(
    selection: Ints, constants: Floats, linear: Floats, vectors: Floats, normalizers: Floats
) -> Floats:
    """Return the log-likelihoods (sub-states, WIDTH) of up to WIDTH frames, given their terms."""
    num_frames, width, dim = linear.shape
    num_blocks = len(vectors) // dim
    out, scores = _aligned_rows(num_blocks * WIDTH), _aligned_rows(width)
    for block in range(num_blocks):
        table = block * (len(normalizers) // num_blocks)
        for lane in range(WIDTH if num_frames < WIDTH else 0):
            store(out, block * WIDTH + lane, repeat(0.0))
        for frame in range(num_frames):
            best = repeat(-np.inf)
            # Three Gaussians at a time share each load and hide the latency of the additions.
            for a in range(0, width, 3):
                b, c = min(a + 1, width - 1), min(a + 2, width - 1)
                first, second = repeat(constants[frame, a]), repeat(constants[frame, b])
                third = repeat(constants[frame, c])
                for column in range(dim):
                    lanes = load(vectors, block * dim + column)
                    first += lanes * repeat(linear[frame, np.uint64(a), column])
                    second += lanes * repeat(linear[frame, np.uint64(b), column])
                    third += lanes * repeat(linear[frame, np.uint64(c), column])
                store(scores, a, first + load(normalizers, table + selection[frame, a]))
                store(scores, b, second + load(normalizers, table + selection[frame, b]))
                store(scores, c, third + load(normalizers, table + selection[frame, c]))
            for rank in range(width):
                best = maximum(load(scores, rank), best)
            total = repeat(0.0)
            for rank in range(width):
                total += _exp(load(scores, rank) - best)
            store(scores, 0, best + _log(total))
            for lane in range(WIDTH):
                out[np.uint64(block * WIDTH + lane), frame] = scores[0, lane]
    return out
