"""Log-sum-exp of component scores into mixture scores, with one frame in each SIMD lane."""

from __future__ import annotations

import numpy as np

from kaldipy.arrays import Floats, Longs
from kaldipy.gmm._scoring_kernel import _exp, _log
from kaldipy.kernels.jit import kernel
from kaldipy.kernels.lanes import WIDTH, load, maximum, repeat, store

_GROUP = 16  # mixtures whose scores fill one cache line of the output


@kernel
def mix_components(
    scores: Floats, starts: Longs, rows: Longs, log_weights: Floats, out: Floats
) -> None:
    """Fill `out` (frames, mixtures) from `scores` (components, WIDTH).

    Mixture `p` has the terms ``starts[p]:starts[p + 1]``: a row of `scores` and a weight each.
    """
    group = np.empty((_GROUP, WIDTH), np.float32)
    for column in range(0, out.shape[1], _GROUP):
        members = min(_GROUP, out.shape[1] - column)
        for member in range(members):
            first, end = starts[column + member], starts[column + member + 1]
            best = load(scores, rows[first]) + repeat(log_weights[first])
            for term in range(first + 1, end):
                best = maximum(load(scores, rows[term]) + repeat(log_weights[term]), best)
            total = repeat(0.0)
            for term in range(first, end):
                total += _exp(load(scores, rows[term]) + repeat(log_weights[term]) - best)
            store(group, member, best + _log(total))
        for frame in range(len(out)):
            for member in range(members):
                out[frame, np.uint64(column + member)] = group[member, frame]
