"""The seam between acoustic scoring and search."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from kaldipy.arrays import Array, Floats, Ints
from kaldipy.errors import FormatError, MismatchError, UsageError

__all__ = ["Decodable", "FeatureDecodable", "MatrixDecodable"]


class Decodable(ABC):
    """Unscaled acoustic log-likelihoods, by frame and index. An index is a pdf-id, from 0.

    A subclass answers `log_likelihood`, `num_indices` and `num_frames_ready`. A live source also
    overrides `is_last_frame`, and a fast one `fill`, which is what decoders call.
    """

    @property
    @abstractmethod
    def num_indices(self) -> int:
        """How many scores a frame has."""

    @property
    @abstractmethod
    def num_frames_ready(self) -> int:
        """How many frames can be scored now; on a live source it grows."""

    @abstractmethod
    def log_likelihood(self, frame: int, index: int) -> float:
        """Score one index on one frame."""

    def is_last_frame(self, frame: int) -> bool:
        """Say whether the input ends with this frame."""
        return frame == self.num_frames_ready - 1

    def fill(self, first_frame: int, out: Floats, indices: Ints | None = None) -> None:
        """Score a block: ``out[t, k]`` becomes index ``indices[k]`` on frame ``first_frame + t``.

        `out` is C-contiguous float32, ``[frames, len(indices)]``; no `indices` means all of them.
        """
        wanted = range(self.num_indices) if indices is None else indices.tolist()
        for offset, row in enumerate(out):
            row[:] = [self.log_likelihood(first_frame + offset, index) for index in wanted]


class MatrixDecodable(Decodable):
    """Scores computed elsewhere, as ``[frames, indices]``.

    With ``finished=False`` it is a stream: `append` more frames, then `finish`.

    >>> scores = MatrixDecodable(np.log([[0.9, 0.1], [0.2, 0.8], [0.5, 0.5]]))
    >>> scores.num_frames_ready, scores.num_indices
    (3, 2)
    """

    def __init__(self, scores: Array, *, finished: bool = True) -> None:
        self._scores = _checked(scores)
        self._first = 0  # the frame that the first row holds
        self._size = len(self._scores)
        self._finished = finished

    @property
    def num_indices(self) -> int:
        return int(self._scores.shape[1])

    @property
    def num_frames_ready(self) -> int:
        return self._first + self._size

    def log_likelihood(self, frame: int, index: int) -> float:
        return float(self._rows(frame, 1)[0, index])

    def is_last_frame(self, frame: int) -> bool:
        return self._finished and super().is_last_frame(frame)

    def fill(self, first_frame: int, out: Floats, indices: Ints | None = None) -> None:
        rows = self._rows(first_frame, len(out))
        out[:] = rows if indices is None else rows[:, indices]

    def append(self, scores: Array) -> None:
        """Add frames at the end."""
        scores = _checked(scores)
        if scores.shape[1] != self.num_indices:
            raise UsageError(f"got {scores.shape[1]} scores a frame after {self.num_indices}")
        end = self._size + len(scores)
        if end > len(self._scores):
            larger = np.empty((2 * end, self.num_indices), np.float32)
            larger[: self._size] = self._scores[: self._size]
            self._scores = larger
        self._scores[self._size : end] = scores
        self._size = end

    def discard(self, before_frame: int) -> None:
        """Free the frames that no decoder will ask for again; later ones keep their numbers."""
        count = min(max(before_frame - self._first, 0), self._size)
        self._scores = self._scores[count : self._size].copy()
        self._first += count
        self._size -= count

    def finish(self) -> None:
        """Mark the end of the stream."""
        self._finished = True

    def _rows(self, frame: int, count: int) -> Floats:
        if not self._first <= frame <= self.num_frames_ready - count:
            raise IndexError(f"frames {frame} to {frame + count - 1} are not held")
        return self._scores[frame - self._first :][:count]


class FeatureDecodable(Decodable):
    """Features (frames, `dim`) that are scored when they are asked for.

    ``score(features, indices, out)`` fills a block as `fill` does, and leaves the features as they
    are. With ``finished=False`` it is a stream: `append` more frames, then `finish`.
    """

    def __init__(
        self,
        score: Callable[[Floats, Ints | None, Floats], None],
        features: Array,
        *,
        dim: int,
        num_indices: int,
        finished: bool = True,
    ) -> None:
        self._score = score
        self._dim = dim
        self._num_indices = num_indices
        self._frames = MatrixDecodable(self._checked(features), finished=finished)

    @property
    def num_indices(self) -> int:
        return self._num_indices

    @property
    def num_frames_ready(self) -> int:
        return self._frames.num_frames_ready

    def is_last_frame(self, frame: int) -> bool:
        return self._frames.is_last_frame(frame)

    def log_likelihood(self, frame: int, index: int) -> float:
        out = np.empty((1, 1), np.float32)
        self.fill(frame, out, np.array([index], np.int32))
        return float(out[0, 0])

    def fill(self, first_frame: int, out: Floats, indices: Ints | None = None) -> None:
        self._score(self._frames._rows(first_frame, len(out)), indices, out)

    def append(self, features: Array) -> None:
        """Add frames (frames, dim) at the end."""
        self._frames.append(self._checked(features))

    def discard(self, before_frame: int) -> None:
        """Free the frames that no decoder will ask for again; later ones keep their numbers."""
        self._frames.discard(before_frame)

    def finish(self) -> None:
        """Mark the end of the stream."""
        self._frames.finish()

    def _checked(self, features: Array) -> Array:
        features = np.require(features, np.float32, ["C", "W", "E"])  # one layout: one compilation
        if len(features) == 0:
            return features.reshape(0, self._dim)
        if features.shape[1:] != (self._dim,):
            raise MismatchError(
                f"the features have dimension {features.shape[-1]} but the model has {self._dim}; "
                "apply the deltas or transform that the model was trained with"
            )
        if not np.isfinite(features).all():
            raise FormatError("the features hold NaN or infinity; check the audio and front end")
        return features


def check_decodable(decodable: object) -> None:
    """Raise `UsageError` unless a decoder or an aligner can ask `decodable` for scores."""
    if not hasattr(decodable, "num_frames_ready"):
        raise UsageError(
            f"expected a Decodable, not {type(decodable).__name__}; wrap log-likelihoods in "
            "MatrixDecodable(scores), or score features with a scorer's decodable(features)"
        )


def _checked(scores: Array) -> Floats:
    scores = np.asarray(scores, dtype=np.float32)
    if scores.ndim != 2:
        raise UsageError(f"scores have shape {scores.shape}; give a [frames, indices] matrix")
    if scores.size and not scores.max() < np.inf:
        raise FormatError("the scores hold NaN or +inf; check what computed them")
    return scores
