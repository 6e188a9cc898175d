"""A neural model's speaker: their i-vector and CMVN, over whole utterances and over streams."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from kaldipy.arrays import Doubles, Floats, Ints
from kaldipy.feat.cmvn import cmvn_stats
from kaldipy.feat.map_cmn import MapCmn, MapCmnOptions
from kaldipy.feat.online_cmvn import OnlineCmvn
from kaldipy.feat.streaming import join
from kaldipy.ivector.online import IvectorAdaptation
from kaldipy.ivector.silence import SilenceWeighting
from kaldipy.model.nnet3.parts import Nnet3Parts
from kaldipy.model.nnet3.silence import speech_weights
from kaldipy.model.online import OnlineDecodable
from kaldipy.model.speaker import SpeakerState
from kaldipy.options import require

_PIECE = 1000  # about so many frames of a whole utterance share an i-vector
_ENOUGH = 100  # frames of speech; earlier pieces make up for a lack, and beyond that only harm


class IvectorSpeaker(SpeakerState):
    """Each stream that ends leaves its statistics here, and the next one starts from them.

    Attributes:
        adaptation: Those of the i-vector.
        cmvn_stats: Those of the online CMVN of the network's input.
    """

    model: Nnet3Parts

    def __init__(self, model: Nnet3Parts, cmn: MapCmnOptions | None = None) -> None:
        super().__init__(model, cmn)
        self.adaptation: IvectorAdaptation | None = None
        self.cmvn_stats: Doubles | None = None

    def normalize(self, utterances: Sequence[Floats]) -> list[Floats]:
        """Turn raw features (frames, dim) into the network's, with each frame's i-vector appended.

        The rows keep the rate of the input.
        """
        if dither := self.model.silence_dither:
            utterances = list(map(dither, utterances))
        features = super().normalize(utterances)
        stats = self.cmvn_stats
        for number, each in enumerate(features if self.model.online_cmvn else ()):
            cmvn = self.new_cmvn(stats)
            features[number], stats = cmvn.accept(each), cmvn.speaker_stats
        if not self.model.extractor:
            return features
        return [np.hstack(pair) for pair in zip(features, self._ivectors(utterances))]

    def stream(self, *, whole: bool = False, shared: bool = False) -> OnlineDecodable:
        """Begin an utterance whose raw features arrive in chunks.

        Args:
            whole: Score it at its end, with the i-vector of all of it.
            shared: Has no effect, since every score is computed once in any case.
        """
        return _NetworkStream(self, None if whole else self._cmn)

    def new_cmvn(self, speaker_stats: Doubles | None) -> OnlineCmvn:
        """Begin the online CMVN of an utterance, for a model that has it."""
        assert self.model.online_cmvn
        return OnlineCmvn(*self.model.online_cmvn, speaker_stats)

    def _ivectors(self, utterances: Sequence[Floats]) -> list[Floats]:
        """Give each frame the i-vector of the speech in its piece."""
        extractor, adaptation = self.model.extractor, self.adaptation
        assert extractor
        results = []
        for raw in utterances:
            rows = []
            for piece in np.array_split(raw, max(1, round(len(raw) / _PIECE))):
                base = piece[:, : extractor.feature_dim]
                weights = speech_weights(base, self.model.feature_config)
                lack = max(_ENOUGH - float(weights.sum()), 0) * extractor.options.posterior_scale
                stream = extractor.stream(_faded(adaptation, lack) if adaptation and lack else None)
                stream.accept(base)
                stream.finish()
                stream.set_weights(0, weights)
                rows.append(np.broadcast_to(stream.ivector(), (len(piece), extractor.dim)))
                adaptation = stream.adaptation()
            results.append(join(rows))
        return results


def _faded(adaptation: IvectorAdaptation, most: float) -> IvectorAdaptation:
    stats = adaptation.ivector_stats
    return (
        replace(adaptation, ivector_stats=stats * (most / stats[0]))
        if stats[0] > most
        else adaptation
    )


class _NetworkStream(OnlineDecodable):
    """Scores fixed blocks of frames, each with the i-vector at its end, however the input is cut.

    As in Kaldi's looped decoding, the first block is longer by the network's right context. Without
    `cmn` the utterance is one block.
    """

    def __init__(self, speaker: IvectorSpeaker, cmn: MapCmn | None) -> None:
        model, options = speaker.model, speaker.model.looped
        stage = model.pipeline.stream(cmn) if cmn and model.pipeline.cmvn.norm_means else None
        super().__init__(model, speaker.scoring, stage, shared=True)
        self._speaker, self._is_whole = speaker, cmn is None
        self._network = model.scorer.stream(
            extra_left_context_initial=options.extra_left_context_initial
        )
        self._cmvn = speaker.new_cmvn(speaker.cmvn_stats) if model.online_cmvn else None
        self._extractor, self._dither = model.extractor, model.silence_dither
        self._ivectors = model.extractor and model.extractor.stream(speaker.adaptation)
        self._weighting = None
        if self._ivectors and (weights := model.silence_weighting).active and cmn:
            phones = model.transitions.phone
            self._weighting = SilenceWeighting(self._ivectors, weights, phones, model.subsampling)
        self.wants_alignment = self._weighting is not None
        self._observed: tuple[Ints, int] | None = None
        self._block = options.frames_per_chunk + -options.frames_per_chunk % model.subsampling
        self._next_block = self._block + model.scorer.right_context
        self._waiting: list[Floats] = []
        self._num_waiting = self._num_scored = 0
        self._has_ended = False

    def accept(self, raw: Floats, *, last: bool = False) -> None:
        require(not (self._has_ended and len(raw)), "this stream has ended; begin another")
        self._scores.discard(self._scores.num_frames_ready)
        if len(raw):
            self._model.check_features(raw.shape[1])
            self._waiting.append(np.array(raw, np.float32))
            self._num_waiting += len(raw)
        if self._num_waiting >= self._next_block and not self._is_whole:
            ends = range(self._next_block, self._num_waiting + 1, self._block)
            frames = join(self._waiting)
            self._waiting, self._num_waiting = [frames[ends[-1] :]], len(frames) - ends[-1]
            self._next_block = self._block
            self._score(frames[: ends[-1]], ends, last=False)
        if last and not self._has_ended:
            self._finish()

    def observe(self, alignment: Ints, first_frame: int = 0) -> None:
        if self._weighting:
            if self._observed and self._observed[1] != first_frame:  # another search has begun
                self._weighting.update(*self._observed)
            self._observed = np.array(alignment), first_frame

    def _finish(self) -> None:
        self._has_ended = True
        if self._num_waiting:
            self._score(join(self._waiting), [self._num_waiting], last=True)
        self._waiting, self._num_waiting = [], 0
        self._scores.append(self._network.finish())
        self._scores.finish()
        if self._pipeline:
            self._pipeline.finish()
        if self._ivectors:
            self._speaker.adaptation = self._ivectors.adaptation()
        if self._cmvn:
            self._speaker.cmvn_stats = self._cmvn.speaker_stats

    def _score(self, raw: Floats, ends: Sequence[int], *, last: bool) -> None:
        """Score the blocks that end at these rows."""
        if self._dither:
            raw = self._dither(raw, self._num_scored)
        self._num_scored += len(raw)
        ivectors = self._estimate(raw, ends, last) if self._ivectors else None
        if self._pipeline:
            raw = self._pipeline.accept(raw)
        elif self._is_whole:
            raw = self._model.pipeline.apply(raw, cmvn_stats(raw))
        features = self._cmvn.accept(raw) if self._cmvn else raw
        self._scores.append(self._network.accept(features, ivectors))

    def _estimate(self, raw: Floats, ends: Sequence[int], last: bool) -> Floats:
        """Return the i-vector of one block, or else that of each frame."""
        stream = self._ivectors
        assert stream
        assert self._extractor
        stream.accept(raw[:, : self._extractor.feature_dim])
        if last:
            stream.finish()
        if self._weighting and self._observed:
            self._weighting.update(*self._observed)
        if len(ends) == 1:
            return stream.ivector()
        frames = np.array(ends) + (stream.num_frames_ready - len(raw) - 1)
        ivectors = np.zeros((len(ends), self._extractor.dim), np.float32)
        ivectors[frames >= 0] = stream.ivectors(frames[frames >= 0])
        return ivectors.repeat(np.diff(ends, prepend=0), axis=0)
