"""Online features, CMN, scoring and speaker state for one stream, under each of its models."""

from collections import Counter
from collections.abc import Callable, Sequence

import numpy as np

from kaldipy.arrays import Floats
from kaldipy.decodable import Decodable, MatrixDecodable
from kaldipy.feat.config import FrontEndConfig
from kaldipy.feat.frontend import FrontEnd
from kaldipy.feat.htk import HtkFrontEnd
from kaldipy.feat.map_cmn import guesses_mean
from kaldipy.feat.streaming import FeatureStream, join
from kaldipy.live.models import LiveModel
from kaldipy.live.options import Kind
from kaldipy.model.htk.outprob import from_outprob
from kaldipy.model.online import NO_FRAMES, OnlineDecodable
from kaldipy.model.speaker import SpeakerState


class OnlineFeaturePipeline:
    """Takes a stream's input to each model's scores. Models with equal front ends share one.

    Attributes:
        speakers: What each model has learnt of the speaker.
        online: Each model's features and scores for the current utterance, unless scores come in.
    """

    def __init__(self, kind: Kind, process: Callable[[Floats], Floats]) -> None:
        self._kind, self._process = kind, process
        self._front_ends: dict[FrontEndConfig, FrontEnd] = {}
        self._streams: dict[FrontEndConfig, FeatureStream] = {}
        self._given: dict[LiveModel, MatrixDecodable] = {}
        self._whole = False
        self.speakers: dict[LiveModel, SpeakerState] = {}
        self.online: dict[LiveModel, OnlineDecodable] = {}

    def keep_only(self, models: Sequence[LiveModel]) -> None:
        """Forget the speaker under the models that have left the engine."""
        self.speakers = {model: state for model, state in self.speakers.items() if model in models}

    def begin(self, users: Sequence[LiveModel], *, whole: bool) -> None:
        """Begin an utterance, given the model of each search. A `whole` one comes in one piece."""
        self._whole, self._given, self.online = whole, {}, {}
        for model, count in Counter(users).items():
            if self._kind == "scores":
                empty = np.empty((0, model.source.num_pdfs))
                self._given[model] = MatrixDecodable(empty, finished=False)
                continue
            if model not in self.speakers:
                self.speakers[model] = model.source.new_speaker(cmn=model.cmn)
            self.online[model] = self.speakers[model].stream(whole=whole, shared=count > 1)
        configs = {model.front_end for model in users} if self._kind == "audio" else set()
        self._front_ends |= {config: config.build() for config in configs - self._front_ends.keys()}
        self._streams = {} if whole else {each: self._front_ends[each].stream() for each in configs}

    def scores(self, model: LiveModel) -> Decodable:
        """Return a model's scores for the current utterance."""
        return self._given[model] if self._kind == "scores" else self.online[model]

    @property
    def lacks_mean(self) -> bool:
        """Whether a cepstral mean is being guessed from the current utterance alone."""
        front_ends = (self._front_ends[config] for config in self._streams)
        means = (
            each.cmn for each in front_ends if isinstance(each, HtkFrontEnd) and "Z" in each.kind
        )
        if any(map(guesses_mean, means)):
            return True
        return not self._whole and any(self.speakers[model].lacks_mean for model in self.online)

    def accept(self, data: Floats, *, last: bool = False) -> None:
        """Replace the scores that the searches have seen by those of more input."""
        for scores in self._given.values():
            scores.discard(scores.num_frames_ready)
            if len(data):
                scores.append(from_outprob(data, scores.num_indices))
        computed: dict[FrontEndConfig, Floats] = {}
        for model, online in self.online.items():
            if model.front_end not in computed:
                raw = self._analyse(model.front_end, data, last) if self._kind == "audio" else data
                computed[model.front_end] = self._process(raw) if len(raw) else raw
            online.accept(computed[model.front_end], last=last)

    def _analyse(self, config: FrontEndConfig, samples: Floats, last: bool) -> Floats:
        if self._whole:
            return self._front_ends[config].compute(samples) if len(samples) else NO_FRAMES
        stream = self._streams[config]
        frames = stream.accept(samples) if len(samples) else NO_FRAMES
        return join([frames, stream.finish()]) if last else frames
