"""The best pitch track through the audio so far.

Each frame is correlated with its delayed copies, which gives the normalised cross-correlation
function (NCCF). A ballast in the denominator shrinks that for quiet frames, so that the Viterbi
search carries the pitch of their neighbours through them.
"""

import math

import numpy as np

from kaldipy.arrays import Array, Doubles, Floats, Longs
from kaldipy.feat.pitch import _kernels
from kaldipy.feat.pitch.filters import MAX_SAMPLES, Lags, Lowpass
from kaldipy.feat.pitch.options import PitchOptions
from kaldipy.feat.streaming import FrameQueue
from kaldipy.options import require

MAX_DOUBT = 10_000
"""A frame that is still in doubt after so many more keeps the pitch that it has."""

_BLOCK = 128  # frames that are searched at once
_SAME_LOUDNESS = 0.01


class PitchPlan:
    """What all the trackers with some options share. Sizes are samples at the search's rate."""

    def __init__(self, options: PitchOptions) -> None:
        self.options = options
        self.length, self.shift = (
            int(options.resample_frequency * milliseconds / 1000 + 1e-6)
            for milliseconds in (options.frame_length, options.frame_shift)
        )
        require(
            self.length >= 2 and self.shift >= 1 and max(self.length, self.shift) <= MAX_SAMPLES,
            f"the pitch tracker's frames of {self.length} samples every {self.shift} are out of "
            "range; check --frame-length, --frame-shift and --resample-frequency",
        )
        self.lowpass, self.lags = Lowpass(options), Lags(options)
        self.span = self.length + self.lags.last
        self.first_sample = 0 if options.snip_edges else self.shift // 2 - self.span // 2
        self.shortfalls = np.float32(options.soft_min_f0) * self.lags.seconds
        step = np.float32(math.log1p(np.float32(options.delta_pitch)) ** 2)
        self.penalty = step * np.float32(options.penalty_factor)

    def num_frames(self, num_samples: int, *, finished: bool) -> int:
        """How many frames so many samples give. At the end, their delayed copies may overhang."""
        needed = self.length if finished else self.span
        if num_samples < needed:
            return 0
        if finished and not self.options.snip_edges:
            return (2 * num_samples + self.shift) // (2 * self.shift)
        return 1 + (num_samples - self.first_sample - needed) // self.shift

    def ballast(self, power: Doubles) -> Doubles:
        """What is added to the product of energies, given the signal's variance."""
        return (power * self.length) ** 2 * self.options.nccf_ballast


class PitchTracker:
    """One utterance. `accept` only filters samples; `advance` searches a chunk of them.

    Attributes:
        track: Each frame's NCCF and pitch in Hz, on the best track so far.
        num_settled: How many frames of it will not change.
        num_in_doubt: How many frames come after the last at which all tracks have one source.
    """

    def __init__(self, plan: PitchPlan) -> None:
        self._plan = plan
        self.num_samples = self.num_settled = self.num_in_doubt = 0
        self.track = FrameQueue(2)
        self._held = np.zeros(-plan.lowpass.first_input(0), np.float32)
        self._held_from = plan.lowpass.first_input(0)
        self._signal = FrameQueue()
        self._sums = np.zeros(3)  # the count, sum and sum of squares of the samples that were seen
        num_lags, num_pitches = plan.lags.weights.shape
        self._costs = np.zeros(num_pitches, np.float32)
        self._sources = FrameQueue(num_pitches, dtype=np.int16)
        self._voicing = FrameQueue(num_lags)  # the NCCF without ballast
        self._chosen = FrameQueue(dtype=np.int16)
        # The NCCF, mean energy and power of the frames that will be searched again.
        self._early: list[tuple[Floats, Doubles, Doubles]] = []

    def accept(self, samples: Floats) -> None:
        """Take more audio."""
        self.num_samples += len(samples)
        self._downsample(samples, self._plan.lowpass.count(self.num_samples))

    def advance(self, num_samples: int) -> None:
        """Search as if just the first `num_samples` of the audio had come."""
        self._search_up_to(self._plan.lowpass.count(num_samples), finished=False)

    def finish(self) -> None:
        """Search the last frames, which settles all."""
        count = self._plan.lowpass.count(self.num_samples, finished=True)
        self._downsample(np.empty(0, np.float32), count)
        self._search_up_to(count, finished=True)
        if self._early:
            self._search_again()
            self._trace()
        self.num_settled, self.num_in_doubt = self.track.end, 0

    def _downsample(self, samples: Floats, end: int) -> None:
        lowpass, first = self._plan.lowpass, self._signal.end
        padding = np.zeros(lowpass.taps.shape[1], np.float32)
        padded = np.concatenate([self._held, samples, padding])
        _kernels.downsample(
            padded[lowpass.first_input(first) - self._held_from :],
            lowpass.taps,
            lowpass.starts,
            lowpass.period,
            first % len(lowpass.taps),
            self._signal.extend(end - first),
        )
        keep_from = min(lowpass.first_input(end), self.num_samples)
        self._held = padded[keep_from - self._held_from : -len(padding)].copy()
        self._held_from = keep_from

    def _search_up_to(self, num_samples: int, *, finished: bool) -> None:
        plan, options = self._plan, self._plan.options
        end = plan.num_frames(num_samples, finished=finished)
        if not options.nccf_ballast_online:
            self._count_up_to(num_samples)
        while (first := self.track.end) < end:
            early = first < options.recompute_frame and not options.nccf_ballast_online
            stop = min(first + _BLOCK, end, options.recompute_frame if early else end)
            starts = np.arange(first, stop) * plan.shift + plan.first_sample
            power = self._power(np.minimum(starts + plan.span, num_samples))
            nccf, energies = self._correlate(starts, num_samples, power)
            self._search(nccf, self._sources.extend(len(nccf)))
            self.track.extend(len(nccf))
            self._chosen.extend(len(nccf))[:] = -1
            if early:
                self._early.append((nccf, energies, power))
                if stop == options.recompute_frame:
                    self._search_again()
            self._trace()
        self._signal.forget_before(min(end * plan.shift + plan.first_sample, int(self._sums[0])))

    def _count_up_to(self, end: int) -> None:
        while (first := int(self._sums[0])) < end:
            new = self._signal.since(first)[: min(end - first, 1 << 16)].astype(np.float64)
            self._sums += len(new), np.add.reduce(new), new.dot(new)

    def _power(self, ends: Longs) -> Doubles:
        """The variance by which each frame is judged, given where it ends."""
        if not self._plan.options.nccf_ballast_online:
            return np.full(len(ends), _variance(self._sums))
        seen = int(self._sums[0])
        new = self._signal.since(seen)[: ends[-1] - seen]
        steps = np.vander(new.astype(np.float64), 3, increasing=True)
        sums = np.cumsum(np.vstack([self._sums, steps]), axis=0)[ends - seen]
        self._sums = sums[-1]
        return _variance(sums.T)

    def _correlate(self, starts: Longs, num_samples: int, power: Doubles) -> tuple[Floats, Doubles]:
        """The frames' NCCF at each pitch, with ballast, and their mean products of energies."""
        plan, origin = self._plan, self._signal.start
        nccf, energies = (
            np.zeros((len(starts), len(self._costs)), np.float32),
            np.zeros(len(starts)),
        )
        _kernels.correlate(
            self._signal.since(origin)[: num_samples - origin],
            starts - origin,
            plan.length,
            plan.lags.first,
            np.float32(plan.options.preemphasis_coefficient),
            plan.ballast(power),
            plan.lags.weights,
            plan.lags.bands,
            self._voicing.extend(len(starts)),
            nccf,
            energies,
        )
        return nccf, energies

    def _search(self, nccf: Floats, sources: Array) -> None:
        _kernels.search(nccf, self._plan.shortfalls, self._plan.penalty, self._costs, sources)

    def _search_again(self) -> None:
        """Give the early frames the ballast that the audio has since called for."""
        nccf, energy, power = map(np.concatenate, zip(*self._early, strict=True))
        self._early = []
        latest = _variance(self._sums)
        if (abs(power - latest) > _SAME_LOUDNESS * (abs(power) + abs(latest))).any():
            old, new = (energy + self._plan.ballast(each) for each in (power, latest))
            nccf *= np.sqrt(old / new).astype(np.float32)[:, None]
            self._costs[:] = 0.0
            self._search(nccf, self._sources.since(0))
            self._chosen.since(0)[:] = -1

    def _trace(self) -> None:
        lags, first = self._plan.lags, self.num_settled
        self.num_in_doubt = _kernels.trace(
            self._sources.since(first),
            int(self._costs.argmin()),
            self._voicing.since(first),
            lags.weights,
            lags.seconds,
            self._chosen.since(first),
            self.track.since(first),
        )
        if not self._early:
            self.num_settled = max(first, self.track.end - 1 - min(self.num_in_doubt, MAX_DOUBT))
            for queue in (self._sources, self._voicing, self._chosen):
                queue.forget_before(self.num_settled)


def _variance(sums: Doubles) -> Doubles:
    count, total, squares = sums[0], sums[1], sums[2]
    variance: Doubles = squares / count - (total / count) ** 2
    return variance
