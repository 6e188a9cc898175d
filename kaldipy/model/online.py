"""The streaming Decodable of one utterance: raw features in, a speaker's scores out."""

import numpy as np

from kaldipy.arrays import Floats, Ints
from kaldipy.decodable import Decodable, FeatureDecodable, MatrixDecodable
from kaldipy.feat.cmvn import cmvn_stats
from kaldipy.feat.streaming import FeatureStream, join
from kaldipy.model.acoustic import AcousticModel
from kaldipy.model.scoring import LazyScoring, Scoring

NO_FRAMES = np.empty((0, 0), np.float32)


class OnlineDecodable(Decodable):
    """Scores that become ready as raw features arrive. `SpeakerState.stream` makes it.

    Attributes:
        features: The normalised features so far, block by block, to adapt to afterwards.
        wants_alignment: Whether `observe` does anything.
    """

    wants_alignment = False

    def __init__(
        self, model: AcousticModel, scoring: Scoring, pipeline: FeatureStream | None, shared: bool
    ) -> None:
        self.features: list[Floats] = []
        self._model, self._scoring, self._pipeline = model, scoring, pipeline
        self._lazy = (
            scoring.scorer.decodable(NO_FRAMES, finished=False)
            if isinstance(scoring, LazyScoring)
            else None
        )
        matrix = MatrixDecodable(np.empty((0, model.num_pdfs)), finished=False)
        self._scores: MatrixDecodable | FeatureDecodable = (
            matrix if shared or self._lazy is None else self._lazy
        )

    def accept(self, raw: Floats, *, last: bool = False) -> None:
        """Take more raw features (frames, dim). The scores of earlier calls are freed.

        The pipeline and the scorer may hold some frames back until the `last` call.
        """
        self._scores.discard(self.num_frames_ready)
        features, scoring, lazy = self._normalize(raw, last), self._scoring, self._lazy
        first = lazy.num_frames_ready if lazy else 0
        if len(features):
            self.features.append(features)
            if lazy and isinstance(scoring, LazyScoring):
                lazy.append(scoring.adapted(features))
            else:
                self._keep(scoring(features), 0)
        if lazy and last:
            lazy.finish()
        if lazy and self._scores is not lazy:
            self._keep(lazy, first)
        if last:
            self._scores.finish()

    def observe(self, alignment: Ints, first_frame: int = 0) -> None:
        """Take the transition-ids of the best path so far, from the frame `first_frame` on.

        A model with i-vectors then gives that path's silence less weight in those to come.
        """

    def since(self, frame: int) -> Decodable:
        """Return these scores for a search that begins at `frame`, which is its frame 0."""
        return _Since(self, frame) if frame else self

    @property
    def num_indices(self) -> int:
        return self._scores.num_indices

    @property
    def num_frames_ready(self) -> int:
        return self._scores.num_frames_ready

    def is_last_frame(self, frame: int) -> bool:
        return self._scores.is_last_frame(frame)

    def log_likelihood(self, frame: int, index: int) -> float:
        return self._scores.log_likelihood(frame, index)

    def fill(self, first_frame: int, out: Floats, indices: Ints | None = None) -> None:
        self._scores.fill(first_frame, out, indices)

    def _normalize(self, raw: Floats, last: bool) -> Floats:
        if len(raw) and not self.features:
            self._model.check_features(raw.shape[1])
        if self._pipeline is None:  # the utterance comes whole
            return self._model.pipeline.apply(raw, cmvn_stats(raw)) if len(raw) else raw
        features = self._pipeline.accept(raw) if len(raw) else NO_FRAMES
        return join([features, self._pipeline.finish()]) if last else features

    def _keep(self, source: Decodable, first: int) -> None:
        block = np.empty((source.num_frames_ready - first, self.num_indices), np.float32)
        if len(block):
            source.fill(first, block)
            self._scores.append(block)


class _Since(Decodable):
    def __init__(self, scores: Decodable, first: int) -> None:
        self._scores, self._first = scores, first

    @property
    def num_indices(self) -> int:
        return self._scores.num_indices

    @property
    def num_frames_ready(self) -> int:
        return max(self._scores.num_frames_ready - self._first, 0)

    def is_last_frame(self, frame: int) -> bool:
        return self._scores.is_last_frame(self._first + frame)

    def log_likelihood(self, frame: int, index: int) -> float:
        return self._scores.log_likelihood(self._first + frame, index)

    def fill(self, first_frame: int, out: Floats, indices: Ints | None = None) -> None:
        self._scores.fill(self._first + first_frame, out, indices)
