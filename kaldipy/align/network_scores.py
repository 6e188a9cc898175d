"""A network's scores, computed once for all the searches of an alignment.

A piece has one row for each frame of scores. Where a model subsamples, that row holds several
frames of features side by side.
"""

import tempfile
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from kaldipy.arrays import Array, Floats, Ints, Seconds
from kaldipy.decodable import Decodable
from kaldipy.errors import KaldipyError
from kaldipy.model.base import Model
from kaldipy.parallel.executor import map_ordered

_WINDOW: Seconds = 30.0  # of a long recording, scored as one speaker's
_CONTEXT: Seconds = 1.0  # that the network also hears on each side of it
_LARGEST = float(np.finfo(np.float16).max)


def stack_frames(raw: Floats, factor: int) -> Floats:
    """Put each `factor` frames (frames, dim) in one row. Copies of the last fill the last row."""
    if spare := -len(raw) % factor:
        raw = np.pad(raw, ((0, spare), (0, 0)), "edge")
    return raw.reshape(-1, factor * raw.shape[1])


def score_pieces(model: Model, pieces: Sequence[Floats]) -> Iterator[Floats]:
    """Give in turn the scores (rows, pdfs) of one speaker's pieces of stacked features."""
    speaker = model.new_speaker()
    unstacked = [rows.reshape(len(rows) * model.subsampling, -1) for rows in pieces]
    for features in speaker.normalize(unstacked):
        decodable = speaker.decodable(features)
        scores = np.empty((decodable.num_frames_ready, decodable.num_indices), np.float32)
        decodable.fill(0, scores)
        yield scores


def score_long(
    model: Model, rows: Floats, num_threads: int, advance: Callable[[int], None]
) -> Array:
    """Return a long recording's scores, mapped from a temporary file, as they outgrow memory."""
    step, margin = (round(length / model.frame_shift) for length in (_WINDOW, _CONTEXT))

    def score(first: int) -> Array:
        before = min(first, margin)
        (scores,) = score_pieces(model, [rows[first - before : first + step + margin]])
        return scores[before:][:step].clip(-_LARGEST, _LARGEST).astype(np.float16)

    try:
        with tempfile.TemporaryFile() as file:
            for block in map_ordered(score, range(0, len(rows), step), num_threads):
                file.write(block.data)
                advance(len(block))
            file.flush()
            return np.asarray(np.memmap(file, np.float16, "r").reshape(len(rows), -1))
    except OSError as error:
        raise KaldipyError(
            f"cannot keep a long recording's scores in {tempfile.gettempdir()}: {error.strerror}; "
            "set TMPDIR to a folder with room"
        ) from None


class StoredScores(Decodable):
    """Scores (frames, pdfs) of any float type, which are converted only as they are read."""

    def __init__(self, scores: Array) -> None:
        self._scores = scores

    @property
    def num_indices(self) -> int:
        return int(self._scores.shape[1])

    @property
    def num_frames_ready(self) -> int:
        return len(self._scores)

    def log_likelihood(self, frame: int, index: int) -> float:
        return float(self._scores[frame, index])

    def fill(self, first_frame: int, out: Floats, indices: Ints | None = None) -> None:
        rows = self._scores[first_frame : first_frame + len(out)]
        out[:] = rows if indices is None else rows[:, indices]


def highest_scores(scores: Array) -> Floats:
    """Return each frame's best score."""
    blocks = np.array_split(scores, 1 + len(scores) // 256)
    return np.concatenate([block.astype(np.float32, copy=False).max(axis=1) for block in blocks])
