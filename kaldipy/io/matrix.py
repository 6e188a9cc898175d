"""Kaldi's three kinds of compressed matrix.

Each starts with the smallest value, the range and the shape. ``CM2`` and ``CM3`` then spread 16
or 8 bits evenly over the range. ``CM`` gives every column four 16-bit quantiles (0, 25, 75 and
100%), and each value a byte on the three straight pieces between them.
"""

import struct
from collections.abc import Callable
from typing import Any

import numpy as np

from kaldipy.arrays import Array, Floats
from kaldipy.errors import FormatError, UsageError

KINDS = ("CM", "CM2", "CM3")

_HEADER = struct.Struct("<ffii")
_EVEN = {"CM2": ("<u2", 65535), "CM3": ("u1", 255)}
_KNOTS = np.array([0, 64, 192, 255])  # the bytes that stand for the four quantiles
# Kaldi's method numbers: the kind, and the smallest value and range where those are fixed.
_METHODS = {
    2: ("CM", None),
    3: ("CM2", None),
    4: ("CM2", (-32768.0, 65535.0)),
    5: ("CM3", None),
    6: ("CM3", (0.0, 255.0)),
    7: ("CM3", (0.0, 1.0)),
}


def read_compressed(
    kind: str, read: Callable[[Any, int], Array], error: Callable[[str], FormatError]
) -> Floats:
    """Expand the matrix after the token `kind`; ``read(dtype, count)`` supplies its data."""
    low, span, rows, columns = _HEADER.unpack(read("u1", _HEADER.size).tobytes())
    if rows == columns == 0:
        return np.empty((0, 0), np.float32)
    if rows <= 0 or columns <= 0 or not abs(low) + abs(span) < 1e38:
        raise error("a compressed matrix has an impossible header; the file is corrupt")
    if kind in _EVEN:
        dtype, top = _EVEN[kind]
        return _expand(read(dtype, rows * columns).reshape(rows, columns), low, span, top)
    quantiles = _expand(read("<u2", 4 * columns).reshape(columns, 4), low, span, 65535)
    codes = read("u1", rows * columns).reshape(columns, rows)
    used = np.arange(256) if rows > 256 else codes
    piece = np.searchsorted(_KNOTS[1:3], used) + np.zeros((columns, 1), np.intp)
    start = np.take_along_axis(quantiles, piece, 1)
    step = np.take_along_axis(np.diff(quantiles) / np.diff(_KNOTS), piece, 1)
    values = (start + step * (used - _KNOTS[piece])).astype(np.float32)
    if used is not codes:  # a table for each column is less work than each value
        values = np.take_along_axis(values, codes, 1)
    return np.ascontiguousarray(values.T)


def compress(matrix: Array, method: int) -> bytes:
    """Encode a matrix that is not empty. Method 1 picks ``CM``, or ``CM2`` up to 8 rows."""
    if method == 1:
        method = 2 if len(matrix) > 8 else 3
    if method not in _METHODS:
        raise UsageError(f"--compression-method is {method}; choose from 1 to 7")
    matrix = matrix.astype(np.float32, copy=False)
    if not np.isfinite(matrix).all():
        raise UsageError("cannot compress a matrix that holds NaN or infinity")
    kind, fixed = _METHODS[method]
    low, span = fixed or (float(matrix.min()), float(matrix.max() - matrix.min()))
    span = span or 1.0 + abs(low)
    head = f"{kind} ".encode() + _HEADER.pack(low, span, *matrix.shape)
    if kind in _EVEN:
        dtype, top = _EVEN[kind]
        return head + _quantise(matrix, low, span, top).astype(dtype).tobytes()
    marks = _column_marks(matrix, low, span)
    codes = [
        np.interp(column, quantiles, _KNOTS) + 0.5
        for column, quantiles in zip(matrix.T, _expand(marks, low, span, 65535))
    ]
    return head + marks.astype("<u2").tobytes() + np.array(codes).astype("u1").tobytes()


def _column_marks(matrix: Floats, low: float, span: float) -> Array:
    """Give each column's four quantiles as strictly rising 16-bit codes, ``[columns, 4]``."""
    rows = len(matrix)
    ranks = [0, rows // 4, 3 * (rows // 4), rows - 1] if rows >= 5 else np.arange(4) % rows
    marks = _quantise(np.sort(matrix.T)[:, np.sort(ranks)], low, span, 65535)
    steps = np.arange(4)
    return np.maximum.accumulate(np.minimum(marks - steps, 65532), axis=1) + steps


def _quantise(values: Array, low: float, span: float, top: int) -> Array:
    fraction = np.clip((values - np.float32(low)) / np.float32(span), 0, 1)
    return ((fraction * np.float32(top)).astype(np.float64) + 0.499).astype(np.int64)


def _expand(codes: Array, low: float, span: float, top: int) -> Floats:
    return np.float32(low) + codes.astype(np.float32) * np.float32(span / top)
