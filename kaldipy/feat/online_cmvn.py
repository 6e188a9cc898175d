"""Kaldi's online CMVN: each frame is normalised by the frames up to it."""

from dataclasses import dataclass

import numpy as np

from kaldipy.arrays import Doubles, Floats
from kaldipy.errors import FormatError, MismatchError
from kaldipy.feat.cmvn import VARIANCE_FLOOR, CmvnOptions
from kaldipy.feat.streaming import FrameQueue
from kaldipy.io.serial import read_object
from kaldipy.io.streams import Name, describe
from kaldipy.kernels.jit import kernel
from kaldipy.options import option, require

_BLOCK = 512  # frames at a time, which bounds the sums that are held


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
        spoken = limited(self._speaker, self._speaker[0, -1], options.speaker_frames)
        general = global_stats[: shape[0]] * (options.global_frames / global_stats[0, -1])
        self._priors = np.array([spoken, general], np.float64)
        self._mask = options.mask(self.dim) * options.norm_means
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
        options, totals = self._options, self._totals
        frames = np.ascontiguousarray(chunk, np.float32)
        normalised = np.empty_like(frames)
        for at in range(0, len(frames), _BLOCK):
            block = frames[at : at + _BLOCK]
            totals.forget_before(totals.end - options.cmn_window)
            totals.extend(len(block))
            _normalise(
                block,
                totals.since(totals.start),
                options.cmn_window,
                self._priors,
                self._mask,
                normalised[at:],
            )
        return normalised

    def finish(self) -> Floats:
        """Give no frames, since none was held back."""
        return np.empty((0, self.dim), np.float32)


@kernel
def _normalise(
    frames: Floats, totals: Doubles, window: int, priors: Doubles, mask: Doubles, output: Floats
) -> None:
    """Fill in the last rows of `totals`, one for each frame, and normalise where `mask` is 1.

    `priors` are the speaker's and the global statistics, scaled to the most that they count for.
    """
    dim = frames.shape[1]
    stats = np.empty(totals.shape[1:], np.float64)
    for frame in range(len(frames)):
        now = len(totals) - len(frames) + frame
        for row in range(len(stats)):
            before, after = totals[now - 1, row], totals[now, row]
            oldest = totals[max(0, now - window), row]
            for index in range(dim):
                value = np.float64(frames[frame, index])
                after[index] = before[index] + (value * value if row else value)
                stats[row, index] = after[index] - oldest[index]
            after[dim] = before[dim] + (row == 0)
        count = np.float64(min(now, window))
        for prior in range(len(priors)):
            most = priors[prior, 0, dim]
            missing = min(window - count, most)
            if missing > 0:
                count += missing
                for row in range(len(stats)):
                    for index in range(dim):
                        stats[row, index] += missing / most * priors[prior, row, index]
        for index in range(dim):
            output[frame, index] = frames[frame, index] - mask[index] * stats[0, index] / count
        for index in range(dim if len(stats) > 1 else 0):
            if mask[index]:
                mean = stats[0, index] / count
                variance = stats[1, index] / count - mean * mean
                output[frame, index] /= np.sqrt(max(variance, VARIANCE_FLOOR))


def limited(stats: Doubles, count: float, most: float) -> Doubles:
    """A copy of statistics of `count` frames, scaled down to `most` if they are more."""
    return stats * (most / count if count > most else 1.0)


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
