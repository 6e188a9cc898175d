"""One stream's way from its input to each model's scores, and what it learns of the speaker."""

from collections import Counter, deque
from collections.abc import Callable, Sequence

import numpy as np

from kaldipy.arrays import Floats
from kaldipy.decodable import Decodable, FeatureDecodable, MatrixDecodable
from kaldipy.errors import MismatchError
from kaldipy.feat.config import FrontEndConfig
from kaldipy.feat.frontend import FrontEnd
from kaldipy.feat.htk import HtkFrontEnd
from kaldipy.feat.map_cmn import MapCmn
from kaldipy.feat.streaming import FeatureStream, join
from kaldipy.live.models import LiveModel
from kaldipy.live.options import Kind
from kaldipy.model.htk.outprob import from_outprob
from kaldipy.model.systems.base import AdaptationData
from kaldipy.model.systems.gmm import GmmScoring

_REMEMBERED_FRAMES = 9000  # adaptation looks back this far, and so follows a new speaker
_NEW_SHARE = 0.25  # it is estimated again once this share of those frames is new
_NOTHING = np.empty((0, 0), np.float32)


class Voice:
    """What one model has learnt of a stream's speaker, and its scores for the current utterance."""

    def __init__(self, model: LiveModel) -> None:
        self.model = model
        self.scoring = model.folder.system.unadapted() if model.folder else None
        self.pipeline = model.folder.system.pipeline if model.folder else None
        self.cmn = MapCmn(model.cmn, model.prior)
        self.features: list[Floats] = []
        self.scores: MatrixDecodable | FeatureDecodable = MatrixDecodable(_NOTHING)
        self._speech: deque[AdaptationData] = deque()
        self._num_new = self._num_rounds = 0

    def begin(self, *, as_matrix: bool) -> None:
        """Begin an utterance. Scores kept `as_matrix` are computed once for all their searches."""
        self.features = []
        self._stream = self.pipeline.stream(self.cmn) if self.pipeline else None
        scorer = self.scoring.scorer if isinstance(self.scoring, GmmScoring) else self.model.scorer
        self._lazy = scorer.decodable(_NOTHING, finished=False) if scorer else None
        matrix = MatrixDecodable(np.empty((0, self.model.num_indices)), finished=False)
        self.scores = matrix if as_matrix or self._lazy is None else self._lazy

    def normalize(self, raw: Floats, *, last: bool, whole: bool) -> Floats:
        """Take the front end's frames through a folder's pipeline."""
        if self.pipeline is None or self._stream is None:
            return raw
        if whole:
            return self.pipeline.apply(raw) if len(raw) else raw
        features = self._stream.accept(raw) if len(raw) else _NOTHING
        return join([features, self._stream.finish()]) if last else features

    def score(self, features: Floats, *, last: bool) -> None:
        """Make the scores of more frames ready. A scorer may hold some back until the `last`."""
        scoring, lazy = self.scoring, self._lazy
        first = lazy.num_frames_ready if lazy else 0
        if len(features):
            _check_dimension(self.model, features)
            self.features.append(features)
            if lazy:
                lazy.append(
                    scoring.adapted(features) if isinstance(scoring, GmmScoring) else features
                )
            elif scoring:  # a model that scores only whole matrices gets each block as one
                self._keep(scoring(features), 0)
        if lazy and last:
            lazy.finish()
        if lazy and self.scores is not lazy:
            self._keep(lazy, first)

    def _keep(self, source: Decodable, first: int) -> None:
        block = np.empty((source.num_frames_ready - first, self.model.num_indices), np.float32)
        if len(block):
            source.fill(first, block)
            self.scores.append(block)

    def learn(self, speech: AdaptationData) -> None:
        """Adapt to the latest utterances, of which this is one."""
        assert self.model.folder and self.scoring
        self._speech.append(speech)
        self._num_new += len(speech.features)
        held = sum(len(part.features) for part in self._speech)
        while held - len(self._speech[0].features) >= _REMEMBERED_FRAMES:
            held -= len(self._speech.popleft().features)
        if self._num_new >= _NEW_SHARE * held:
            system = self.model.folder.system
            step = min(self._num_rounds, len(system.passes) - 1)
            scoring = system.adapt(AdaptationData.concatenate(self._speech), self.scoring, step)
            self.scoring, self._num_new, self._num_rounds = scoring, 0, self._num_rounds + 1


class Hearing:
    """Feeds the voices of an utterance. Models with equal front ends share one."""

    def __init__(self, kind: Kind, process: Callable[[Floats], Floats]) -> None:
        self._kind, self._process = kind, process
        self._fronts: dict[FrontEndConfig, FrontEnd] = {}
        self._known: dict[LiveModel, Voice] = {}
        self._streams: dict[FrontEndConfig, FeatureStream] = {}
        self._whole = False
        self.voices: dict[LiveModel, Voice] = {}

    def keep_only(self, models: Sequence[LiveModel]) -> None:
        """Forget the speaker under the models that have left the engine."""
        self._known = {model: voice for model, voice in self._known.items() if model in models}

    def begin(self, users: Sequence[LiveModel], *, whole: bool) -> None:
        """Begin an utterance, given the model of each search. A `whole` one comes in one piece."""
        self._whole, self.voices = whole, {}
        for model, count in Counter(users).items():
            if model not in self._known:
                self._known[model] = Voice(model)
            self.voices[model] = self._known[model]
            self.voices[model].begin(as_matrix=count > 1 or self._kind == "scores")
        configs = {model.front_end for model in users} if self._kind == "audio" else set()
        self._fronts |= {config: config.build() for config in configs - self._fronts.keys()}
        self._streams = {} if whole else {each: self._fronts[each].stream() for each in configs}

    @property
    def lacks_mean(self) -> bool:
        """Whether a cepstral mean is being guessed from the current utterance alone."""
        fronts = (self._fronts[config] for config in self._streams)
        means = [each.cmn for each in fronts if isinstance(each, HtkFrontEnd) and "Z" in each.kind]
        if self._kind != "scores" and not self._whole:
            means += [
                v.cmn for v in self.voices.values() if v.pipeline and v.pipeline.cmvn.norm_means
            ]
        return any(cmn.prior.mean is None and cmn.options.cmn_update for cmn in means)

    def accept(self, data: Floats, *, last: bool = False) -> None:
        """Replace the scores that the searches have seen by those of more input."""
        computed: dict[FrontEndConfig, Floats] = {}
        for model, voice in self.voices.items():
            voice.scores.discard(voice.scores.num_frames_ready)
            if self._kind == "scores":
                if len(data):
                    voice.scores.append(from_outprob(data, model.num_indices))
                continue
            if model.front_end not in computed:
                raw = self._analyse(model.front_end, data, last) if self._kind == "audio" else data
                computed[model.front_end] = self._process(raw) if len(raw) else raw
            features = voice.normalize(computed[model.front_end], last=last, whole=self._whole)
            voice.score(features, last=last)

    def _analyse(self, config: FrontEndConfig, samples: Floats, last: bool) -> Floats:
        if self._whole:
            return self._fronts[config].compute(samples) if len(samples) else _NOTHING
        stream = self._streams[config]
        frames = stream.accept(samples) if len(samples) else _NOTHING
        return join([frames, stream.finish()]) if last else frames


def _check_dimension(model: LiveModel, features: Floats) -> None:
    if model.folder and features.shape[1] != model.folder.system.dim:
        raise MismatchError(
            f"the features have {features.shape[1]} values after deltas or final.mat, but "
            f"{model.folder.folder} needs {model.folder.system.dim}; give it its own raw features"
        )
