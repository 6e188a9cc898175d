"""Kaldi's online CMVN: each frame is normalised by the frames up to it."""

from dataclasses import dataclass

import numpy as np

from kaldipy.arrays import Doubles, Floats
from kaldipy.errors import FormatError, MismatchError
from kaldipy.feat.cmvn import VARIANCE_FLOOR, CmvnOptions
from kaldipy.feat.streaming import FrameQueue, join
from kaldipy.io.serial import read_object
from kaldipy.io.streams import Name, describe
from kaldipy.options import option, require

_BLOCK = 512  # frames whose sums stay in the cache


@dataclass(frozen=True, kw_only=True)
class OnlineCmvnOptions(CmvnOptions):
    """Normalisation by a trailing window, which earlier statistics fill up at the start."""

    cmn_window: int = option(600, "Frames to average. Fewer follow changes faster and are noisier.")
    speaker_frames: int = option(600, "The most frames that the speaker's past stands in for.")
    global_frames: int = option(200, "The most frames that the global statistics stand in for.")

    def __post_init__(self) -> None:
        super().__post_init__()
        require(self.cmn_window > 0, f"--cmn-window must be positive, not {self.cmn_window}")
        require(
            min(self.speaker_frames, self.global_frames) >= 0,
            "--speaker-frames and --global-frames must be 0 or more",
        )


class OnlineCmvn:
    """Normalises one utterance, as a `FeatureStream` that holds no frame back.

    Args:
        global_stats: CMVN statistics of the training data, (2, dim + 1).
        speaker_stats: The `speaker_stats` of this speaker's last utterance.

    >>> cmvn = OnlineCmvn(np.array([[0.0, 1], [1, 0]]), OnlineCmvnOptions(global_frames=1))
    >>> cmvn.accept(np.float32([[4], [8]])).tolist()
    [[2.0], [4.0]]
    """

    def __init__(
        self,
        global_stats: Doubles,
        options: OnlineCmvnOptions | None = None,
        speaker_stats: Doubles | None = None,
    ) -> None:
        _check(global_stats, "the global CMVN statistics")
        self._options = options = options or OnlineCmvnOptions()
        self.dim = global_stats.shape[1] - 1
        shape = 1 + options.norm_vars, self.dim + 1  # squares are summed only if they are needed
        self._speaker = np.zeros(shape) if speaker_stats is None else speaker_stats[: shape[0]]
        if self._speaker.shape != shape:
            raise MismatchError("the speaker's CMVN statistics come from other features or options")
        self._global = global_stats[: shape[0]]
        self._skipped = np.flatnonzero(options.mask(self.dim) == 0)
        self._totals = FrameQueue(*shape, dtype=np.float64)  # row t sums the first t frames
        self._totals.extend(1)[:] = 0.0

    @property
    def speaker_stats(self) -> Doubles:
        """The speaker's statistics with this utterance's. Without `norm_vars` they are one row."""
        stats: Doubles = self._speaker + self._totals.since(self._totals.end - 1)[0]
        return stats

    def accept(self, chunk: Floats, /) -> Floats:
        """Normalise the next (frames, dim) features."""
        if not len(chunk):
            return self.finish()
        if chunk.shape[1:] != (self.dim,):
            raise MismatchError(
                f"the features have {chunk.shape[-1]} dimensions, but the global CMVN statistics "
                f"are for {self.dim}; compute the features as in training"
            )
        if len(chunk) > _BLOCK:
            return join(
                [self.accept(chunk[at : at + _BLOCK]) for at in range(0, len(chunk), _BLOCK)]
            )
        stats = self._windows(chunk)
        if not self._options.norm_means:
            return chunk
        moments = stats[..., :-1] / stats[:, :1, -1:]
        normalised = chunk - moments[:, 0]
        if self._options.norm_vars:
            normalised /= np.sqrt(np.maximum(moments[:, 1] - moments[:, 0] ** 2, VARIANCE_FLOOR))
        if len(self._skipped):
            normalised[:, self._skipped] = chunk[:, self._skipped]
        return np.asarray(normalised, np.float32)

    def finish(self) -> Floats:
        """Give no frames, since none was held back."""
        return np.empty((0, self.dim), np.float32)

    def _windows(self, chunk: Floats) -> Doubles:
        """Count the frames in, and give the statistics that normalise each."""
        totals, window, first = self._totals, self._options.cmn_window, self._totals.end
        totals.forget_before(first - window)
        added = totals.extend(len(chunk))
        added[:, 0, :-1], added[:, 0, -1] = chunk, 1.0
        if self._options.norm_vars:
            added[:, 1, :-1], added[:, 1, -1] = added[:, 0, :-1] ** 2, 0.0
        running = totals.since(first - 1)
        np.add.accumulate(running, out=running)
        stats: Doubles = added.copy()
        short = min(max(window - first, 0), len(chunk))  # frames whose window is not full
        if short:
            self._fill_up(stats[:short])
        if short < len(chunk):
            stats[short:] -= totals.since(first + short - window)[: len(chunk) - short]
        return stats

    def _fill_up(self, stats: Doubles) -> None:
        options, spoken = self._options, self._speaker[0, -1]
        for prior, most in (
            (self._speaker, min(options.speaker_frames, spoken)),
            (self._global, options.global_frames),
        ):
            if most > 0:
                missing = np.minimum(options.cmn_window - stats[:, :1, -1:], most)
                stats += missing * (prior / prior[0, -1])


def read_global_stats(name: Name) -> Doubles:
    """Read a file such as ``global_cmvn.stats``."""
    stats: Doubles = read_object(name, lambda reader: reader.matrix(np.float64))
    _check(stats, describe(name))
    return stats


def _check(stats: Doubles, name: str) -> None:
    if not (stats.ndim == len(stats) == 2 <= stats.shape[1] and stats[0, -1] >= 1):
        raise FormatError(
            f"{name}: expected two rows of sums, the first ending in a count of frames; "
            "make them with compute-cmvn-stats"
        )
    if not (np.abs(stats) < 1e30).all():
        raise FormatError(f"{name}: a sum is huge or not a number; the statistics are corrupt")
