"""Deltas, splicing and linear transforms of float32 (frames, dim) features.

Beyond either end of an utterance, its first or last frame is repeated.
"""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import as_strided

from kaldipy.arrays import Doubles, Floats
from kaldipy.errors import MismatchError, UsageError
from kaldipy.options import option

MAX_CONTEXT = 1000  # frames on either side


@dataclass(frozen=True, kw_only=True)
class DeltaOptions:
    """Time derivatives by linear regression."""

    delta_order: int = option(2, "The highest derivative: 1 adds deltas, 2 accelerations too.")
    delta_window: int = option(2, "Frames on either side of each regression. Wider is smoother.")
    truncate: int = option(0, "Keep only this many columns of the input; 0 keeps all.")

    def __post_init__(self) -> None:
        if (
            min(self.delta_order, self.truncate) < 0
            or self.delta_window < 1
            or self.reach > MAX_CONTEXT
        ):
            raise UsageError(
                "--delta-window must be positive, --delta-order and --truncate 0 or more, "
                f"and order times window at most {MAX_CONTEXT}"
            )

    @property
    def reach(self) -> int:
        """How many frames on either side a result depends on."""
        return self.delta_order * self.delta_window


@dataclass(frozen=True, kw_only=True)
class SpliceOptions:
    """Neighbouring frames joined into one vector."""

    left_context: int = option(4, "Earlier frames to join to each frame.")
    right_context: int = option(4, "Later frames to join to each frame. Each one delays a stream.")

    def __post_init__(self) -> None:
        if not (0 <= self.left_context <= MAX_CONTEXT and 0 <= self.right_context <= MAX_CONTEXT):
            raise UsageError(f"--left-context and --right-context must be 0 to {MAX_CONTEXT}")

    @property
    def width(self) -> int:
        """How many frames make one vector."""
        return self.left_context + 1 + self.right_context


def add_deltas(features: Floats, options: DeltaOptions | None = None) -> Floats:
    """Append derivatives: (frames, dim) becomes (frames, dim * (delta_order + 1)).

    >>> add_deltas(np.zeros((100, 13), np.float32)).shape
    (100, 39)
    """
    options = options or DeltaOptions()
    if options.truncate > features.shape[1]:
        raise MismatchError(
            f"--truncate={options.truncate}, but the features have {features.shape[1]} columns"
        )
    static = features[:, : options.truncate or None]
    derivative = repeat_edges(static, options.reach, options.reach)
    columns = [static]
    for order in range(1, options.delta_order + 1):
        derivative = regress(derivative, options.delta_window)
        margin = options.reach - order * options.delta_window
        columns.append(derivative[margin : margin + len(static)])
    return np.concatenate(columns, axis=1, dtype=np.float32)


def splice_frames(features: Floats, options: SpliceOptions | None = None) -> Floats:
    """Join each frame with its neighbours: (frames, dim) becomes (frames, dim * width)."""
    options = options or SpliceOptions()
    num_frames, dim = features.shape
    padded = repeat_edges(features, options.left_context, options.right_context)
    strides = dim * padded.itemsize, padded.itemsize
    return as_strided(padded, (num_frames, dim * options.width), strides).copy()


def transform_features(features: Floats, matrix: Floats | Doubles) -> Floats:
    """Multiply each frame, along the last axis, by a matrix. One column more is an offset."""
    dim = features.shape[-1]
    if matrix.shape[1] not in (dim, dim + 1):
        raise MismatchError(
            f"the features have {dim} dimensions, but the transform has {matrix.shape[1]} columns: "
            f"it needs {dim}, or {dim + 1} with an offset"
        )
    weights = np.ascontiguousarray(matrix.T, np.float32)
    transformed: Floats = np.asarray(features, np.float32) @ weights[:dim]
    if len(weights) > dim:
        transformed += weights[dim]
    return transformed


def repeat_edges(features: Floats, before: int, after: int) -> Floats:
    """A contiguous float32 copy with the first and last frames repeated."""
    first, last = features[:1].repeat(before, axis=0), features[-1:].repeat(after, axis=0)
    return np.ascontiguousarray(np.concatenate([first, features, last], dtype=np.float32))


def regress(features: Floats, window: int) -> Floats:
    """The slope at each frame that has `window` neighbours on both sides."""
    count = max(0, len(features) - 2 * window)
    norm = 2 * sum(lag * lag for lag in range(1, window + 1))
    slope = np.zeros((count, features.shape[1]), np.float32)
    for lag in range(1, window + 1):
        step = features[window + lag :][:count] - features[window - lag :][:count]
        step *= lag / norm
        slope += step
    return slope
