"""Exact tied-mixture scores: a tile of frames, one in each SIMD lane, against each codebook."""

import numpy as np

from kaldipy.arrays import Floats, Ints, Longs
from kaldipy.gmm._scoring_kernel import _aligned_rows, _exp, _log
from kaldipy.kernels.jit import kernel
from kaldipy.kernels.lanes import WIDTH, load, maximum, repeat, store
from kaldipy.model.htk._codebooks import LOG_ZERO, Codebooks


@kernel
def score_dense(
    features: Floats, books: Codebooks, states: Ints, order: Longs, out: Floats
) -> None:
    """Fill `out` (frames, len(states)). `order` lists its columns, codebook by codebook."""
    offsets, peaks, scales, centres, codebook, first_weight, weights = books
    largest = 0
    for book in range(len(offsets) - 1):
        largest = max(largest, offsets[book + 1] - offsets[book])
    tile, densities = _aligned_rows(features.shape[1]), _aligned_rows(largest)
    scores = _aligned_rows(1)

    for first_frame in range(0, len(features), WIDTH):
        frames = min(WIDTH, len(features) - first_frame)
        for dimension in range(len(tile)):
            store(tile, dimension, repeat(0.0))
            for lane in range(frames):
                tile[dimension, lane] = features[first_frame + lane, dimension]
        book, size, best = -1, 0, repeat(LOG_ZERO)
        for column in order:
            state = states[column]
            if codebook[state] != book:  # its densities, as shares of the best one
                book, best = codebook[state], repeat(LOG_ZERO)
                size = offsets[book + 1] - offsets[book]
                for member in range(size):
                    gaussian, distance = np.uint64(offsets[book] + member), repeat(0.0)
                    for dimension in range(len(tile)):
                        scaled = load(tile, dimension) * repeat(scales[gaussian, dimension])
                        gap = scaled - repeat(centres[gaussian, dimension])
                        distance += gap * gap
                    score = repeat(peaks[gaussian]) - repeat(0.5) * distance
                    store(densities, member, score)
                    best = maximum(score, best)
                for member in range(size):
                    store(densities, member, _exp(load(densities, member) - best))
            total, first = repeat(1e-30), first_weight[state]
            for member in range(size):
                total += load(densities, member) * repeat(weights[np.uint64(first + member)])
            store(scores, 0, best + _log(total))
            for lane in range(frames):
                out[np.uint64(first_frame + lane), np.uint64(column)] = scores[0, lane]
