"""Gaussian pruning: a state is scored on the few best Gaussians of its codebook alone.

The previous frame's best are computed first. Safe pruning then abandons each other Gaussian as
soon as its partial distance rules it out, so it finds the true best. Beam pruning abandons it
once it trails all of the previous best by a margin at any dimension.
"""

import math

import numpy as np

from kaldipy.arrays import Floats, Ints, Longs
from kaldipy.kernels.jit import kernel
from kaldipy.model.htk._codebooks import LOG_ZERO, Codebooks


@kernel(inline=True)
def _insert(members: Ints, scores: Floats, member: int, score: float) -> None:
    """Put a Gaussian among the best, which are in falling order, if it belongs there."""
    place = len(scores)
    while place > 0 and scores[place - 1] < score:
        if place < len(scores):
            members[place], scores[place] = members[place - 1], scores[place - 1]
        place -= 1
    if place < len(scores):
        members[place], scores[place] = member, score


@kernel
def _select(
    frame: Floats,
    books: Codebooks,
    book: int,
    beam: float,
    best: Ints,
    scores: Floats,
    limits: Floats,
) -> None:
    """Replace `best`, the previous frame's members of the codebook or -1, and give their scores."""
    peaks, scales, centres = books.peaks, books.scales, books.centres
    first = books.offsets[book]
    by_beam = beam > 0 and best[0] >= 0
    for dimension in range(len(frame)):
        limits[dimension] = 0.0 if by_beam else np.inf
    for place in range(len(best)):
        member, distance = best[place], 0.0
        best[place], scores[place] = -1, LOG_ZERO
        if member >= 0:
            gaussian = first + member
            for dimension in range(len(frame)):
                gap = frame[dimension] * scales[gaussian, dimension] - centres[gaussian, dimension]
                distance += gap * gap
                limits[dimension] = max(limits[dimension], distance + beam)
            _insert(
                best[: place + 1], scores[: place + 1], member, peaks[gaussian] - 0.5 * distance
            )

    for member in range(books.offsets[book + 1] - first):
        gaussian, distance = first + member, 0.0
        bound = 2 * (peaks[gaussian] - scores[len(scores) - 1])
        for dimension in range(len(frame)):
            gap = frame[dimension] * scales[gaussian, dimension] - centres[gaussian, dimension]
            distance += gap * gap
            if distance > min(bound, limits[dimension]):
                break
        else:
            is_new = True
            for place in range(len(best)):
                is_new &= best[place] != member
            if is_new:
                _insert(best, scores, member, peaks[gaussian] - 0.5 * distance)


@kernel
def score_pruned(
    features: Floats,
    books: Codebooks,
    states: Ints,
    order: Longs,
    beam: float,
    best: Ints,
    out: Floats,
) -> None:
    """Score as `score_dense` does; a `beam` of 0 is safe pruning.

    `best` (codebooks, how many to keep) starts as -1, and carries over from block to block.
    """
    codebook, first_weight, weights = books.codebook, books.first_weight, books.weights
    scores, shares = np.empty(best.shape[1], np.float32), np.empty(best.shape[1], np.float32)
    limits = np.empty(features.shape[1], np.float32)
    for frame in range(len(features)):
        book = -1
        for column in order:
            state = states[column]
            if codebook[state] != book:
                book = codebook[state]
                _select(features[frame], books, book, beam, best[book], scores, limits)
                for place in range(len(scores)):
                    shares[place] = math.exp(scores[place] - scores[0])
            total = np.float32(1e-30)
            for place in range(len(scores)):
                if best[book, place] >= 0:
                    total += shares[place] * weights[first_weight[state] + best[book, place]]
            out[frame, column] = scores[0] + np.log(total)
