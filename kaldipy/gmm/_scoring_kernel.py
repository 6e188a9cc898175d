"""The kernels behind `GmmScorer`: a tile of frames, one in each SIMD lane, against many mixtures.

The tile stays in the first-level cache while the model streams past it once. Lanes never mix, so
a frame's score is the same to the last bit whichever tile it falls in, wide or narrow.

With h = x / 2, a Gaussian's m x - p x² / 2 is 2 h (m - p h): two fused multiply-adds. Four narrow
sums run at once, which is enough to hide their latency and few enough for AVX2's registers.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from kaldipy.arrays import Array, Floats, Ints
from kaldipy.kernels.jit import kernel
from kaldipy.kernels.lanes import (
    NARROW,
    WIDTH,
    exponent,
    load,
    load_narrow,
    maximum,
    power_of_two,
    repeat,
    repeat_narrow,
    settled,
    store,
)
from kaldipy.kernels.prefetch import FLOATS_A_LINE, prefetch

SHORT_BLOCK = 2 * NARROW
"""Up to this many frames, narrow tiles are the faster."""

_Lanes = Any
_Model = tuple[Ints, Floats, Floats, Floats]  # offsets, gconsts, means × precisions, precisions

_LOWEST_SCORE = -1e30  # stands for a likelihood of zero, and survives subtraction
_ROUNDER = 1.5 * 2**23  # a float32 this large has no fraction left
_LOG_2 = math.log(2)
_ROOT_2 = math.sqrt(2)
_GROUP = 16  # pdfs whose scores fill one cache line of the output
_AHEAD = 6  # how many Gaussians early their parameters are prefetched


@kernel(inline=True)
def _exp(negative: _Lanes) -> _Lanes:
    """Return e ** negative, to a relative error of 4e-6."""
    power = maximum(negative * (1 / _LOG_2), -60.0)
    whole = (power + _ROUNDER) - _ROUNDER
    fraction = power - whole
    series = (0.00966637 * fraction + 0.05592198) * fraction + 0.24022349  # fits 2 ** fraction
    return ((series * fraction + 0.69312105) * fraction + 1.0) * power_of_two(whole)


@kernel(inline=True)
def _log(positive: _Lanes) -> _Lanes:
    """Return the natural logarithm, to an error of 2e-6."""
    whole = exponent(positive * _ROOT_2)
    scale = power_of_two(whole)
    ratio = (positive - scale) / (positive + scale)
    square = ratio * ratio
    series = (2 / 5 * square + 2 / 3) * square + 2.0  # 2 artanh(ratio)
    return whole * _LOG_2 + series * ratio


@kernel
def _aligned_rows(count: int) -> Floats:
    """Allocate (count, WIDTH) numbers on a cache-line boundary: a split load costs two."""
    memory = np.empty(count * WIDTH + 16, np.float32)
    skip = (-np.int64(memory.ctypes.data) % 64) // 4
    return memory[skip : skip + count * WIDTH].reshape((count, WIDTH))


@kernel
def _load_tile(halves: Floats, features: Floats) -> None:
    """Put half of each of the first frames in a lane. Spare lanes repeat the last frame."""
    for lane in range(halves.shape[1]):
        frame = features[min(lane, len(features) - 1)]
        for dimension in range(len(halves)):
            halves[dimension, lane] = np.float32(0.5) * frame[dimension]


@kernel
def score_wide_tiles(
    features: Floats, model: _Model, largest: int, pdfs: Ints, out: Floats
) -> None:
    """Fill `out` (frames, len(pdfs)). The pdf-ids are valid, with at most `largest` Gaussians."""
    dim = features.shape[1]
    space = _aligned_rows(dim + _GROUP + largest)
    halves, group, scores = space[:dim], space[dim : dim + _GROUP], space[dim + _GROUP :]
    for first in range(0, len(features), WIDTH):
        _load_tile(halves, features[first:])
        _score_wide(halves, model, pdfs, scores, group, out[first : first + WIDTH])


@kernel
def score_narrow_tiles(
    features: Floats, model: _Model, largest: int, pdfs: Ints, out: Floats
) -> None:
    """Do what `score_wide_tiles` does: a little slower for each lane, but with fewer left idle."""
    dim, most = features.shape[1], _GROUP * largest + 3
    space = _aligned_rows((dim + _GROUP + most) * NARROW // WIDTH + 1).reshape((-1, NARROW))
    gaussians = np.zeros(most, np.uint32)
    halves, group, scores = space[:dim], space[dim : dim + _GROUP], space[dim + _GROUP :]
    for first in range(0, len(features), NARROW):
        _load_tile(halves, features[first:])
        _score_narrow(halves, model, pdfs, gaussians, scores, group, out[first : first + NARROW])


@kernel
def _score_wide(
    halves: Floats, model: _Model, pdfs: Ints, scores: Floats, group: Floats, out: Floats
) -> None:
    """Score one Gaussian at a time, on the four quarters of a tile (dim, WIDTH)."""
    offsets, gconsts, linear, precision = model
    for column in range(0, len(pdfs), _GROUP):
        members = _GROUP if column + _GROUP < len(pdfs) else len(pdfs) - column
        for member in range(members):
            for lane in range(member * WIDTH // _GROUP, (member + 1) * WIDTH // _GROUP):
                prefetch(out, lane * len(pdfs) + column + _GROUP - 1)
            first, end = offsets[pdfs[column + member]], offsets[pdfs[column + member] + 1]
            for row in range(end - first):
                gaussian, later = np.uint64(first + row), (first + row + _AHEAD) * len(halves)
                for line in range(1 + len(halves) // FLOATS_A_LINE):
                    prefetch(linear, later + line * FLOATS_A_LINE)
                    prefetch(precision, later + line * FLOATS_A_LINE)
                sum_a = sum_b = sum_c = sum_d = repeat_narrow(0.0)
                for dimension in range(len(halves)):
                    m, p = linear[gaussian, dimension], precision[gaussian, dimension]
                    a, b = (
                        load_narrow(halves, 4 * dimension),
                        load_narrow(halves, 4 * dimension + 1),
                    )
                    sum_a, sum_b = sum_a + a * (m - p * a), settled(sum_b + b * (m - p * b))
                    c = load_narrow(halves, 4 * dimension + 2)
                    d = load_narrow(halves, 4 * dimension + 3)
                    sum_c, sum_d = sum_c + c * (m - p * c), settled(sum_d + d * (m - p * d))
                store(scores, 4 * row, gconsts[gaussian] + 2.0 * sum_a)
                store(scores, 4 * row + 1, gconsts[gaussian] + 2.0 * sum_b)
                store(scores, 4 * row + 2, gconsts[gaussian] + 2.0 * sum_c)
                store(scores, 4 * row + 3, gconsts[gaussian] + 2.0 * sum_d)
            best, total = repeat(_LOWEST_SCORE), repeat(0.0)
            for row in range(end - first):
                best = maximum(load(scores, row), best)
            for row in range(end - first):
                total += _exp(load(scores, row) - best)
            store(group, member, best + _log(total))
        for lane in range(len(out)):
            for member in range(members):
                out[lane, np.uint64(column + member)] = group[member, lane]


@kernel
def _score_narrow(
    halves: Floats,
    model: _Model,
    pdfs: Ints,
    gaussians: Array,
    scores: Floats,
    group: Floats,
    out: Floats,
) -> None:
    """Score four Gaussians at a time on a tile (dim, NARROW). Up to three spare ones are idle."""
    offsets, gconsts, linear, precision = model
    for column in range(0, len(pdfs), _GROUP):
        members, count = _GROUP if column + _GROUP < len(pdfs) else len(pdfs) - column, 0
        for member in range(column, column + members):
            for gaussian in range(offsets[pdfs[member]], offsets[pdfs[member] + 1]):
                gaussians[count], count = gaussian, count + 1
        for row in range(0, count, 4):
            a, b, c, d = gaussians[row], gaussians[row + 1], gaussians[row + 2], gaussians[row + 3]
            sum_a = sum_b = sum_c = sum_d = repeat_narrow(0.0)
            for dimension in range(len(halves)):
                half = load_narrow(halves, dimension)
                sum_a += half * (linear[a, dimension] - precision[a, dimension] * half)
                sum_b += half * (linear[b, dimension] - precision[b, dimension] * half)
                sum_c += half * (linear[c, dimension] - precision[c, dimension] * half)
                sum_d += half * (linear[d, dimension] - precision[d, dimension] * half)
            store(scores, row, gconsts[a] + 2.0 * sum_a)
            store(scores, row + 1, gconsts[b] + 2.0 * sum_b)
            store(scores, row + 2, gconsts[c] + 2.0 * sum_c)
            store(scores, row + 3, gconsts[d] + 2.0 * sum_d)
        end = 0
        for member in range(members):
            pdf = pdfs[column + member]
            first, end = end, end + offsets[pdf + 1] - offsets[pdf]
            best, total = repeat_narrow(_LOWEST_SCORE), repeat_narrow(0.0)
            for row in range(first, end):
                best = maximum(load_narrow(scores, row), best)
            for row in range(first, end):
                total += _exp(load_narrow(scores, row) - best)
            store(group, member, best + _log(total))
        for lane in range(len(out)):
            for member in range(members):
                out[lane, np.uint64(column + member)] = group[member, lane]
