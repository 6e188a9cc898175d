"""Kernels for Gaussian posteriors and accumulation, a block of one pdf's frames at a time.

Each block costs two matrix products: the pdf's coefficients by the frames' `[x, x², 1]` gives the
scores, and the posteriors by the same gives the statistics. They are so small that BLAS would spend
most of its time on packing them. Importing this module imports numba.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy import uint64

from kaldipy.arrays import Array, Floats, Ints
from kaldipy.kernels.jit import kernel, lean_kernel
from kaldipy.kernels.lanes import NARROW, load_narrow, repeat_narrow, store
from kaldipy.kernels.prefetch import FLOATS_A_LINE, prefetch

if TYPE_CHECKING:
    from kaldipy.gmm.model import AmDiagGmm

_TILES = 4
_BLOCK = _TILES * NARROW  # frames; they stay in the first-level cache
_SPAN = 5 * NARROW  # sums that stay in AVX2's registers: x and x² of 40 dimensions
_AHEAD = 12  # a pdf's frames lie far apart, so each is prefetched this many entries early
_LOWEST_SCORE = -24.0  # relative to a frame's best Gaussian; keeps products clear of denormals


class Sweep(NamedTuple):
    """A model, features and validated entries sorted by pdf, as kernels take them."""

    coefficients: Floats
    offsets: Ints
    features: Floats
    frames: Ints
    pdfs: Ints
    weights: Floats
    largest_mixture: int


def frozen(features: Array) -> Floats:
    """A read-only float32 view, so that mapped and ordinary features share one compilation."""
    view = np.ascontiguousarray(features, np.float32).view()
    view.flags.writeable = False
    return view


def prepare(model: AmDiagGmm, features: Floats, frames: Ints, pdfs: Ints, weights: Floats) -> Sweep:
    """Bundle arguments that the caller has checked against each other."""
    largest = int(model.sizes.max())
    return Sweep(
        model.coefficients, model.offsets, frozen(features), frames, pdfs, weights, largest
    )


@kernel(fastmath=True)
def add_moments(sweep: Sweep, targets: Floats, moments: Floats) -> float:
    """Add the posterior-weighted `[x, x², 1]` of `targets` to each Gaussian's row of `moments`."""
    columns, scores = _work_space(sweep)
    dim = targets.shape[1]
    width = (2 * dim + _SPAN - 1) // _SPAN * _SPAN
    rows, sums = np.zeros((_BLOCK, width), np.float32), np.empty((1, width), np.float32)
    total, begin = 0.0, 0
    while begin < len(sweep.pdfs):
        size, length, log_likelihood = _next_block(sweep, begin, columns, scores)
        for frame in range(length):
            target = targets[sweep.frames[begin + frame]]
            linear, squared = rows[frame], rows[frame, dim:]
            for column in range(dim):
                linear[column], squared[column] = target[column], target[column] * target[column]
        for gaussian in range(size):
            row, count = moments[sweep.offsets[sweep.pdfs[begin]] + gaussian], np.float32(0)
            _sum_rows(rows, scores, gaussian, length, sums)
            for column in range(2 * dim):
                row[column] += sums[0, column]
            for frame in range(length):
                count += scores[gaussian, frame]
            row[2 * dim] += count
        total += log_likelihood
        begin += length
    return total


@kernel(fastmath=True)
def store_posteriors(sweep: Sweep, values: Floats) -> float:
    """Write the entries' Gaussian posteriors end to end, and return the log-likelihood."""
    columns, scores = _work_space(sweep)
    total, begin, written = 0.0, 0, 0
    while begin < len(sweep.pdfs):
        size, length, log_likelihood = _next_block(sweep, begin, columns, scores)
        for frame in range(length):
            for gaussian in range(size):
                values[written] = scores[gaussian, frame]
                written += 1
        total += log_likelihood
        begin += length
    return total


@kernel
def _work_space(sweep: Sweep) -> tuple[Floats, Floats]:
    """Room for a block's features (dim, frames), and for its scores with two spare rows."""
    columns = np.zeros((sweep.features.shape[1], _BLOCK), np.float32)
    return columns, np.empty((sweep.largest_mixture + 2, _BLOCK), np.float32)


@kernel(fastmath=True)
def _next_block(
    sweep: Sweep, begin: int, columns: Floats, scores: Floats
) -> tuple[int, int, float]:
    """Put the posteriors of one pdf's entries from `begin` on in `scores` (Gaussians, frames).

    Returns how many Gaussians and frames there are, and the log-likelihood.
    """
    features, pdf, end = sweep.features, sweep.pdfs[begin], begin
    dim = features.shape[1]
    while end < min(begin + _BLOCK, len(sweep.pdfs)) and sweep.pdfs[end] == pdf:
        later = np.int64(sweep.frames[min(end + _AHEAD, len(sweep.frames) - 1)]) * dim
        for line in range(2 + (dim - 2) // FLOATS_A_LINE):
            prefetch(features, later + min(line * FLOATS_A_LINE, dim - 1))
        frame, place = uint64(sweep.frames[end]), uint64(end - begin)
        for dimension in range(dim):
            columns[dimension, place] = features[frame, dimension]
        end += 1
    first, size = sweep.offsets[pdf], sweep.offsets[pdf + 1] - sweep.offsets[pdf]
    for gaussian in range(0, size, 2):
        one = sweep.coefficients[first + gaussian]
        other = sweep.coefficients[first + min(gaussian + 1, size - 1)]
        _score_pair(one, other, columns, end - begin, scores, gaussian)
    return size, end - begin, _softmax(scores, size, sweep.weights[begin:end])


@lean_kernel
def _score_pair(
    one: Floats, other: Floats, columns: Floats, length: int, scores: Floats, row: int
) -> None:
    """Score a block under two Gaussians' coefficients, into `row` of `scores` and the next."""
    dim = len(columns)
    for tile in range((length + NARROW - 1) // NARROW):
        a, b = repeat_narrow(one[2 * dim]), repeat_narrow(other[2 * dim])
        c = d = repeat_narrow(0.0)
        for dimension in range(dim):
            x, square = load_narrow(columns, dimension * _TILES + tile), uint64(dim + dimension)
            a, b = a + one[dimension] * x, b + other[dimension] * x
            c, d = c + one[square] * (x * x), d + other[square] * (x * x)
        store(scores, row * _TILES + tile, a + c)
        store(scores, (row + 1) * _TILES + tile, b + d)


@lean_kernel
def _sum_rows(rows: Floats, weights: Floats, gaussian: int, length: int, sums: Floats) -> None:
    """Add up the first `length` rows, each times its weight for one Gaussian."""
    stride = rows.shape[1] // NARROW
    for span in range(rows.shape[1] // _SPAN):
        a = b = c = d = e = repeat_narrow(0.0)
        for frame in range(length):
            weight, first = weights[uint64(gaussian), frame], frame * stride + 5 * span
            a += weight * load_narrow(rows, first)
            b += weight * load_narrow(rows, first + 1)
            c += weight * load_narrow(rows, first + 2)
            d += weight * load_narrow(rows, first + 3)
            e += weight * load_narrow(rows, first + 4)
        for place, lanes in enumerate((a, b, c, d, e)):
            store(sums, 5 * span + place, lanes)


@kernel(fastmath=True)
def _softmax(scores: Floats, size: int, weights: Floats) -> float:
    """Turn each column of scores into posteriors that sum to its weight, in place."""
    length, best, sums = len(weights), scores[-2], scores[-1]
    for frame in range(length):
        best[frame], sums[frame] = scores[0, frame], 0.0
    for gaussian in range(1, size):
        for frame in range(length):
            best[frame] = max(best[frame], scores[gaussian, frame])
    for gaussian in range(size):
        for frame in range(length):
            scores[gaussian, frame] = _exp(scores[gaussian, frame] - best[frame])
            sums[frame] += scores[gaussian, frame]
    total = 0.0
    for frame in range(length):
        total += weights[frame] * (best[frame] + math.log(sums[frame]))
        sums[frame] = weights[frame] / sums[frame]
    for gaussian in range(size):
        for frame in range(length):
            scores[gaussian, frame] *= sums[frame]
    return total


@kernel(fastmath=True, inline=True)
def _exp(score: np.float32) -> np.float32:
    """The exponential of a score below zero, as (series of score / 32) ** 32, which vectorises."""
    one = np.float32(1)
    x = max(score, np.float32(_LOWEST_SCORE)) * np.float32(1 / 32)
    y = one + x * np.float32(1 / 5) * (one + x * np.float32(1 / 6))
    y = one + x * np.float32(1 / 3) * (one + x * np.float32(1 / 4) * y)
    y = one + x * (one + x * np.float32(1 / 2) * y)
    for _ in range(5):
        y *= y
    return y
