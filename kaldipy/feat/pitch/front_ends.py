"""Pitch as a front end of its own, and beside another front end's features."""

from dataclasses import replace

import numpy as np

from kaldipy.arrays import Floats
from kaldipy.errors import MismatchError
from kaldipy.feat.frames import Framing
from kaldipy.feat.frontend import FrontEnd, as_samples
from kaldipy.feat.pitch.options import PitchConfig, PitchOptions, ProcessPitchOptions
from kaldipy.feat.pitch.processing import pitch_features
from kaldipy.feat.pitch.tracker import PitchPlan, PitchTracker
from kaldipy.feat.streaming import FeatureStream, Paste, join
from kaldipy.options import require

_LIVE_CHUNK = 20  # frames, as Vosk takes them


class Pitch(FrontEnd):
    """Each frame's NCCF and pitch in Hz or, with `processing`, the features that are made of them.

    >>> hum = 1000 * np.sin(2 * np.pi * 200 * np.arange(16000) / 16000)
    >>> round(float(Pitch().compute(hum)[50, 1]))
    200
    """

    def __init__(
        self, options: PitchOptions | None = None, processing: ProcessPitchOptions | None = None
    ) -> None:
        self._plan = plan = PitchPlan(options or PitchOptions())
        self._processing = processing
        rate = plan.options.sample_frequency
        length, shift = (
            round(size * rate / plan.options.resample_frequency)
            for size in (plan.length, plan.shift)
        )
        framing = Framing(length, shift, plan.options.snip_edges)
        super().__init__(framing, sample_rate=rate, dim=processing.dim if processing else 2)

    def stream(self, *, key: str = "", eager: bool = False) -> FeatureStream:
        """Begin an utterance. Without `frames_per_chunk`, all its frames come at the end.

        Args:
            eager: Search a chunk once it is whole, as a decoder does. Kaldi's commands first see
                whether it is the last, which changes the first pass over that one.
        """
        return _PitchStream(self._plan, self._processing, key, eager)


class WithPitch(FrontEnd):
    """A front end's features and then pitch, as Kaldi's online decoders give them to a network.

    That is a first pass, in chunks of `frames_per_chunk` or else of 20 frames.
    """

    def __init__(self, base: FrontEnd, config: PitchConfig) -> None:
        chunk = config.tracking.frames_per_chunk or _LIVE_CHUNK
        tracking = replace(config.tracking, frames_per_chunk=chunk, simulate_first_pass_online=True)
        self.base, self._pitch = base, Pitch(tracking, config.processing)
        ours, theirs = (
            f"every {each.framing.shift} samples at {each.sample_rate:g} Hz"
            for each in (self._pitch, base)
        )
        if ours != theirs:
            raise MismatchError(
                f"pitch comes {ours}, but the other features {theirs}; "
                "give both the same --sample-frequency and --frame-shift"
            )
        super().__init__(base.framing, sample_rate=base.sample_rate, dim=base.dim + self._pitch.dim)

    def stream(self, *, key: str = "") -> FeatureStream:
        """Begin an utterance that arrives in chunks. Its frames equal those of `compute`."""
        return Paste(self.base.stream(key=key), self._pitch.stream(key=key, eager=True))


class _PitchStream:
    """Cuts the audio into the options' own chunks, so that the caller's cuts do not matter."""

    def __init__(
        self, plan: PitchPlan, processing: ProcessPitchOptions | None, key: str, eager: bool
    ) -> None:
        self._options = options = plan.options
        self._tracker = PitchTracker(plan)
        self._processing, self._key = processing, key
        seconds = options.frames_per_chunk * options.frame_shift / 1000
        self._chunk = int(seconds * options.sample_frequency + 1e-6)
        self._margin = 0 if eager else 1
        self._num_searched = self._num_given = 0  # samples and frames
        self._finished = False
        self._nothing = np.empty((0, processing.dim if processing else 2), np.float32)

    def accept(self, chunk: Floats, /) -> Floats:
        tracker, blocks = self._tracker, [self._nothing]
        samples = as_samples(chunk)
        if self._finished:
            require(not len(samples), "this stream has finished; begin another")
            return self._nothing
        if not (abs(samples) < 1e8).all():
            raise MismatchError("the samples are far outside the 16-bit range, or not numbers")
        tracker.accept(samples)
        while 0 < self._chunk <= tracker.num_samples - self._margin - self._num_searched:
            self._num_searched += self._chunk
            tracker.advance(self._num_searched)
            blocks.append(self._give())
        return join(blocks)

    def finish(self) -> Floats:
        self._tracker.advance(self._tracker.num_samples)
        self._tracker.finish()
        self._finished = True
        return self._give()

    def _give(self) -> Floats:
        tracker, processing, first = self._tracker, self._processing, self._num_given
        first_pass = self._options.simulate_first_pass_online
        held_back = min(tracker.num_in_doubt, self._options.max_frames_latency)
        end = ready = tracker.track.end - held_back if first_pass else tracker.num_settled
        reach = 0
        if processing and ready:
            reach = processing.delay + max(
                processing.normalization_left_context, processing.delta_window
            )
            end += processing.delay
            if not self._finished:
                ahead = 0 if first_pass else processing.delta_window
                end -= max(processing.normalization_right_context, ahead)
        if end <= first:
            return self._nothing
        origin = max(0, first - reach)
        track = tracker.track.since(origin)[: ready - origin]
        tracker.track.forget_before(min(end - reach, tracker.num_settled))
        self._num_given = end
        if processing is None:
            return track.copy()
        return pitch_features(track, origin, range(first, end), processing, self._key)
