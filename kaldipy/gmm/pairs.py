"""Matrix products over scattered (frame, Gaussian) pairs, one product for each Gaussian.

With full covariances, each frame meets only a few Gaussians. Gathering the frames of one Gaussian
turns many matrix-vector products into one matrix product. Callers check the indices.
"""

from __future__ import annotations

import numpy as np

from kaldipy.arrays import Array, Floats, Ints, Longs
from kaldipy.kernels.jit import kernel

_BLOCK = 96  # frames in one product: its operands stay in the first-level cache


class Pairs:
    """Pair `p` is the vector ``features[frames[p]] - centres[gaussians[p]]``.

    `features` is (frames, dim) and `centres` is (num_gaussians, dim).
    """

    def __init__(self, features: Array, centres: Array, frames: Array, gaussians: Array) -> None:
        # numpy sorts 16-bit keys in linear time.
        keys = gaussians.astype(np.uint16) if len(centres) <= 2**16 else gaussians
        starts = np.append(0, np.cumsum(np.bincount(keys, minlength=len(centres))))
        order = np.argsort(keys, kind="stable")
        self._size, self._shape = len(order), centres.shape
        self._sorted = _floats(features), _floats(centres), _ints(frames), order, starts

    @classmethod
    def selected(cls, features: Array, centres: Array, selection: Ints) -> Pairs:
        """Pair each frame with its row of `selection` (frames, n), in that order."""
        frames = np.repeat(np.arange(len(selection), dtype=np.int32), selection.shape[1])
        return cls(features, centres, frames, selection.ravel())

    def distances(self, matrices: Floats) -> tuple[Floats, Floats]:
        """Multiply each pair by its Gaussian's matrix, of (num_gaussians, dim, dim + extra).

        Return the squared length of the first `dim` results, and the others, (pairs, extra).
        """
        out = np.empty(self._size, np.float32)
        extras = np.empty((self._size, matrices.shape[2] - self._shape[1]), np.float32)
        _distances(*self._sorted, matrices, out, extras)
        return out, extras

    def project(self, matrices: Floats, rows: Array, weights: Array, num_rows: int) -> Floats:
        """Multiply each pair by its weight and its Gaussian's matrix, and sum into `rows`."""
        out = np.zeros((num_rows, matrices.shape[2]), np.float32)
        _project(*self._sorted, matrices, _ints(rows), _floats(weights), out)
        return out

    def moments(
        self, weights: Array, table: Array | None = None, rows: Array | None = None
    ) -> Floats:
        """Each Gaussian's weighted sum of ``[x, 1]ᵀ [x, 1, table[rows[p]]]`` over its pairs `x`."""
        if table is None or rows is None:
            table, rows = np.empty((1, 0)), np.zeros(self._size, np.int32)
        num_gaussians, dim = self._shape
        out = np.zeros((num_gaussians, dim + 1, dim + 1 + table.shape[1]), np.float32)
        _moments(*self._sorted, _floats(table), _ints(rows), _floats(weights), out)
        return out


def ragged_range(starts: Array, counts: Array) -> Longs:
    """Join the ranges of `counts[k]` numbers that begin at each `starts[k]`."""
    ends = np.cumsum(counts, dtype=np.int64)
    return np.arange(counts.sum()) + np.repeat(starts - (ends - counts), counts)


def _floats(values: Array) -> Floats:
    return np.ascontiguousarray(values, np.float32)


def _ints(values: Array) -> Ints:
    return np.ascontiguousarray(values, np.int32)


@kernel
def _gather(features: Floats, centre: Floats, frames: Ints, pairs: Longs, block: Floats) -> None:
    for place in range(len(pairs)):
        frame = np.uint64(frames[pairs[place]])
        for column in range(len(centre)):
            block[place, column] = features[frame, column] - centre[column]


@kernel(fastmath=True)
def _distances(
    features: Floats,
    centres: Floats,
    frames: Ints,
    order: Longs,
    starts: Longs,
    matrices: Floats,
    out: Floats,
    extras: Floats,
) -> None:
    _, dim, width = matrices.shape
    block, product = np.empty((_BLOCK, dim), np.float32), np.empty((_BLOCK, width), np.float32)
    for gaussian in range(len(centres)):
        for first in range(starts[gaussian], starts[gaussian + 1], _BLOCK):
            pairs = order[first : min(first + _BLOCK, starts[gaussian + 1])]
            _gather(features, centres[gaussian], frames, pairs, block)
            np.dot(block[: len(pairs)], matrices[gaussian], product[: len(pairs)])
            for place in range(len(pairs)):
                pair, total = np.uint64(pairs[place]), np.float32(0)
                for column in range(dim):
                    total += product[place, column] * product[place, column]
                out[pair] = total
                for column in range(width - dim):
                    extras[pair, column] = product[place, np.uint64(dim + column)]


@kernel(fastmath=True)
def _project(
    features: Floats,
    centres: Floats,
    frames: Ints,
    order: Longs,
    starts: Longs,
    matrices: Floats,
    rows: Ints,
    weights: Floats,
    out: Floats,
) -> None:
    block = np.empty((_BLOCK, features.shape[1]), np.float32)
    product = np.empty((_BLOCK, matrices.shape[2]), np.float32)
    for gaussian in range(len(centres)):
        for first in range(starts[gaussian], starts[gaussian + 1], _BLOCK):
            pairs = order[first : min(first + _BLOCK, starts[gaussian + 1])]
            _gather(features, centres[gaussian], frames, pairs, block)
            np.dot(block[: len(pairs)], matrices[gaussian], product[: len(pairs)])
            for place in range(len(pairs)):
                row, weight = np.uint64(rows[pairs[place]]), weights[pairs[place]]
                for column in range(product.shape[1]):
                    out[row, column] += weight * product[place, column]


@kernel(fastmath=True)
def _moments(
    features: Floats,
    centres: Floats,
    frames: Ints,
    order: Longs,
    starts: Longs,
    table: Floats,
    rows: Ints,
    weights: Floats,
    out: Floats,
) -> None:
    _, height, width = out.shape
    left, right = np.empty((_BLOCK, height), np.float32), np.empty((_BLOCK, width), np.float32)
    product = np.empty((height, width), np.float32)
    for gaussian in range(len(centres)):
        for first in range(starts[gaussian], starts[gaussian + 1], _BLOCK):
            pairs = order[first : min(first + _BLOCK, starts[gaussian + 1])]
            _gather(features, centres[gaussian], frames, pairs, right)
            for place in range(len(pairs)):
                row, weight = np.uint64(rows[pairs[place]]), weights[pairs[place]]
                right[place, height - 1] = 1
                for column in range(table.shape[1]):
                    right[place, np.uint64(height + column)] = table[row, column]
                for column in range(height):
                    left[place, column] = weight * right[place, column]
            np.dot(left[: len(pairs)].T, right[: len(pairs)], product)
            for line in range(height):
                for column in range(width):
                    out[gaussian, line, column] += product[line, column]
