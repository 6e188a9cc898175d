"""The i-vectors of one stream, and what a speaker carries from it to the next."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from kaldipy.arrays import Doubles, Floats
from kaldipy.errors import MismatchError, UsageError
from kaldipy.feat.context import SpliceOptions
from kaldipy.feat.online_cmvn import OnlineCmvn, OnlineCmvnOptions, limited
from kaldipy.feat.streaming import FrameQueue
from kaldipy.ivector.options import IvectorOptions
from kaldipy.ivector.parameters import Parameters

MEMORY = 2000
"""How many frames, back from the last that was counted, may be weighted anew or asked for."""


@dataclass(frozen=True, eq=False)
class IvectorAdaptation:
    """What is remembered of a speaker. Streams copy it, so it may start any number of them.

    Attributes:
        cmvn_stats: For `OnlineCmvn`.
        ivector_stats: The count of frames, the linear term and the quadratic term's lower
            triangle, in one vector and without the prior.
    """

    cmvn_stats: Doubles
    ivector_stats: Doubles


class IvectorStream:
    """One utterance, or one endless stream. `IvectorExtractor.stream` makes it.

    Frames are counted only when an i-vector is asked for, so the results depend on which frames
    are asked for and how they are weighted by then, and never on how the features were cut.
    """

    def __init__(
        self,
        parameters: Parameters,
        options: IvectorOptions,
        splice: SpliceOptions,
        cmvn: OnlineCmvnOptions,
        global_stats: Doubles,
        adaptation: IvectorAdaptation | None,
    ) -> None:
        self._parameters, self._options, self._splice = parameters, options, splice
        self._cmvn = OnlineCmvn(global_stats, cmvn, adaptation.cmvn_stats if adaptation else None)
        self._stats = np.zeros(1 + len(parameters.prior_mean) + parameters.quadratic.shape[1])
        if adaptation:
            if adaptation.ivector_stats.shape != self._stats.shape:
                raise MismatchError(
                    "the speaker's adaptation comes from another i-vector extractor"
                )
            self._stats += adaptation.ivector_stats
        self._solution = parameters.prior_mean.copy()
        # Each frame as the UBM sees it and as the extractor does. Copies of the ends pad them.
        self._frames = FrameQueue(2, self._cmvn.dim, start=-splice.left_context)
        self._weights = FrameQueue(2)  # the weight that is wanted, and the one that was counted
        self._estimates = FrameQueue(len(self._solution))  # one for each period
        self._num_counted = 0
        self._first_changed = 0
        self._finished = False

    @property
    def num_frames_ready(self) -> int:
        """How many frames may be asked for: those whose right context has arrived."""
        return max(0, self._frames.end - self._splice.right_context)

    def accept(self, features: Floats) -> None:
        """Take the next raw (frames, feature_dim) features, without CMVN or pitch."""
        if not len(features):
            return
        if self._finished:
            raise UsageError("this stream has finished; begin another")
        if not np.isfinite(features).all():
            raise MismatchError("the features hold NaN or infinity; compute them again")
        normalised = self._cmvn.accept(features)
        padding = max(0, -self._frames.end)
        rows = self._frames.extend(padding + len(features))
        rows[padding:, 0] = normalised
        rows[padding:, 1] = normalised if self._options.online_cmvn_iextractor else features
        if padding:
            rows[:padding] = rows[padding]

    def finish(self) -> None:
        """End the utterance, which makes its last frames ready."""
        if self._frames.end > 0 and not self._finished:
            last = self._frames.since(self._frames.end - 1)
            self._frames.extend(self._splice.right_context)[:] = last
        self._finished = True

    def set_weights(self, first_frame: int, weights: ArrayLike) -> None:
        """Say what some frames count for, in place of 1 or of what was said before.

        They may lie ahead, or up to 2,000 frames before the last that was asked for; older frames
        keep their weights. The change shows once a later frame is asked for.
        """
        values = np.asarray(weights, np.float32)
        if first_frame < 0 or values.ndim != 1 or not np.isfinite(values).all():
            raise UsageError(
                "frame weights must be a list of finite numbers, from frame 0 or later"
            )
        self._weigh_up_to(first_frame + len(values))
        first = max(first_frame, self._weights.start)
        values = values[first - first_frame :]
        self._weights.since(first)[: len(values), 0] = values
        self._first_changed = min(self._first_changed, first)

    def ivector(self, frame: int | None = None) -> Floats:
        """The (dim,) i-vector for a frame, by default the latest. It is 0 until one is ready."""
        if frame is None and not self.num_frames_ready:
            return np.zeros(len(self._solution), np.float32)
        result: Floats = self.ivectors([self.num_frames_ready - 1 if frame is None else frame])[0]
        return result

    def ivectors(self, frames: ArrayLike) -> Floats:
        """The (len(frames), dim) i-vectors that asking for each frame in turn would give."""
        wanted, ready = np.asarray(frames, np.int64), self.num_frames_ready
        if not len(wanted):
            return np.empty((0, len(self._solution)), np.float32)
        listed = wanted.tolist()
        first, last = min(listed), max(listed)
        if first < 0 or last >= ready:
            raise UsageError(f"frames {first} to {last} were asked for, but {ready} are ready")
        if self._options.greedy_ivector_extractor:
            return self._estimate([ready] * len(listed), ready)
        if not self._options.periodic:
            return self._estimate([frame + 1 for frame in listed], last + 1)
        period, estimates = self._options.ivector_period, self._estimates
        if first // period < estimates.start:
            raise UsageError(f"frame {first} is forgotten; ask for frames in order")
        new = self._estimate(list(range(estimates.end * period + 1, last + 2, period)), last + 1)
        estimates.extend(len(new))[:] = new
        result: Floats = estimates.since(estimates.start)[wanted // period - estimates.start]
        estimates.forget_before((last - MEMORY) // period)
        return result

    def adaptation(self) -> IvectorAdaptation:
        """The speaker's state after the frames so far, for the next utterance."""
        most, cmvn_stats = self._options.max_remembered_frames, self._cmvn.speaker_stats
        return IvectorAdaptation(
            limited(cmvn_stats, cmvn_stats[0, -1], most),
            limited(self._stats, self._stats[0], most * self._options.posterior_scale),
        )

    def _estimate(self, ends: list[int], last_end: int) -> Floats:
        """Count the frames up to each end and estimate there; then count on to `last_end`."""
        options, first = self._options, self._first_changed
        self._weigh_up_to(last_end)
        results = np.empty((len(ends), len(self._solution)), np.float32)
        _estimator()(
            self._parameters,
            self._frames.since(first - self._splice.left_context),
            self._weights.since(first),
            self._num_counted - first,
            np.array([*ends, last_end]) - first,
            min(options.num_gselect, len(self._parameters.quadratic)),
            float(options.min_post),
            float(options.posterior_scale),
            float(options.max_count),
            self._stats,
            self._solution,
            results,
        )
        if last_end > self._num_counted:
            self._first_changed = self._num_counted = last_end
            self._weights.forget_before(last_end - MEMORY)
            self._frames.forget_before(last_end - MEMORY - self._splice.left_context)
        return results

    def _weigh_up_to(self, end: int) -> None:
        if end > self._weights.end:
            self._weights.extend(end - self._weights.end)[:] = 1.0, 0.0


@functools.cache
def _estimator() -> Callable[..., None]:
    """The kernel. Its module imports numba, which opening a model should not."""
    from kaldipy.ivector._kernels import estimate

    return estimate
