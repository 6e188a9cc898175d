"""Stages that take an utterance in chunks and give frames as soon as they are certain.

What a stage gives, joined together, never depends on where the chunks were cut.
"""

from collections.abc import Callable, Iterable
from typing import Any, Protocol

import numpy as np

from kaldipy.arrays import Array, Floats

_PIECE = 1 << 20  # how much of a long chunk a stage gets, and so may copy, at once
_SPARE_ROWS = 256


class FeatureStream(Protocol):
    """One utterance on its way through a stage."""

    def accept(self, chunk: Floats, /) -> Floats:
        """Take the next samples or frames, and give the (frames, dim) that became ready."""

    def finish(self) -> Floats:
        """End the utterance, and give the frames that were waiting for more input."""


class Chain:
    """Stages in series."""

    def __init__(self, first: FeatureStream, *rest: FeatureStream) -> None:
        self._first = first
        self._rest = rest

    def accept(self, chunk: Floats, /) -> Floats:
        """Pass a chunk through every stage."""
        frames = self._first.accept(chunk)
        for stage in self._rest:
            frames = stage.accept(frames)
        return frames

    def finish(self) -> Floats:
        """Drain each stage into the next."""
        frames = self._first.finish()
        for stage in self._rest:
            frames = join([stage.accept(frames), stage.finish()])
        return frames


class Paste:
    """Stages side by side on the same input. The one that gives the fewest frames ends them all."""

    def __init__(self, *stages: FeatureStream) -> None:
        self._stages = stages
        self._waiting = [np.empty((0, 0), np.float32) for _ in stages]

    def accept(self, chunk: Floats, /) -> Floats:
        """Give the frames that every stage now has."""
        return self._give([stage.accept(chunk) for stage in self._stages])

    def finish(self) -> Floats:
        """Give the last frames that every stage has."""
        return self._give([stage.finish() for stage in self._stages])

    def _give(self, blocks: list[Floats]) -> Floats:
        parts = [join([*pair]) for pair in zip(self._waiting, blocks, strict=True)]
        count = min(map(len, parts))
        self._waiting = [part[count:] for part in parts]
        return np.hstack([part[:count] for part in parts])


class ContextStream:
    """The streaming form of a function whose frame t depends on frames t - left to t + right.

    The function maps (frames, dim) to (frames, any), must accept zero frames, and must round
    a frame in the same way wherever it stands in the matrix.
    """

    def __init__(self, function: Callable[[Floats], Floats], left: int = 0, right: int = 0) -> None:
        self._function = function
        self._left = left
        self._right = right
        self._held = np.empty((0, 0), np.float32)
        self._num_given = 0  # how many of the held frames remain only as left context

    def accept(self, chunk: Floats, /) -> Floats:
        """Give the frames whose right context has now arrived."""
        self._held = join([self._held, chunk])
        return self._give(max(self._num_given, len(self._held) - self._right))

    def finish(self) -> Floats:
        """Give the last frames, as the function treats the end of an utterance."""
        return self._give(len(self._held))

    def _give(self, end: int) -> Floats:
        if self._held.shape == (0, 0):
            return self._held
        frames = self._function(self._held)[self._num_given : end]
        self._num_given = min(end, self._left)
        self._held = self._held[end - self._num_given :].copy()
        return frames


class FrameQueue:
    """Rows `start` to `end` of a stream, in one array that is seldom copied."""

    def __init__(self, *row_shape: int, dtype: Any = np.float32, start: int = 0) -> None:
        self.start = self.end = start
        self._origin = start  # the row at the head of the array
        self._rows = np.empty((0, *row_shape), dtype)

    def extend(self, count: int) -> Array:
        """Add `count` rows, and return them to be filled."""
        if self.end + count - self._origin > len(self._rows):
            kept = self.since(self.start)
            size = len(kept) * 3 // 2 + count + _SPARE_ROWS
            self._rows = np.empty((size, *kept.shape[1:]), kept.dtype)
            self._rows[: len(kept)] = kept
            self._origin = self.start
        self.end += count
        return self.since(self.end - count)

    def since(self, first: int) -> Array:
        """A view of the rows from `first`, which must not have been forgotten, to the end."""
        return self._rows[first - self._origin : self.end - self._origin]

    def forget_before(self, first: int) -> None:
        """Let go of the earlier rows."""
        self.start = max(self.start, min(first, self.end))


def run_stream(stream: FeatureStream, chunks: Iterable[Floats]) -> Floats:
    """Pass a whole utterance through a stream."""
    pieces = (chunk[at : at + _PIECE] for chunk in chunks for at in range(0, len(chunk), _PIECE))
    return join([*map(stream.accept, pieces), stream.finish()])


def join(blocks: list[Floats]) -> Floats:
    """Stack blocks of frames. An empty block may have any width."""
    filled = [block for block in blocks if len(block)]
    if not filled:
        return max(blocks, key=lambda block: block.shape[-1])
    return filled[0] if len(filled) == 1 else np.concatenate(filled)
