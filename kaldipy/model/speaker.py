"""`SpeakerState`: one speaker's normalisation and adaptation, for whole utterances and streams."""

from collections import deque
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from kaldipy.arrays import Bools, Floats, Ints
from kaldipy.decodable import Decodable
from kaldipy.feat.cmvn import cmvn_stats
from kaldipy.feat.map_cmn import CepstralPrior, MapCmn, MapCmnOptions, guesses_mean
from kaldipy.gmm.posteriors import PdfPosteriors
from kaldipy.hmm.posteriors import rescale, weight_silence
from kaldipy.io.serial import Reader, read_object
from kaldipy.lattice.core import Lattice
from kaldipy.lattice.posteriors import frame_posteriors
from kaldipy.model.acoustic import AcousticModel
from kaldipy.model.online import OnlineDecodable
from kaldipy.model.scoring import AdaptationData

# A model was trained on the means of whole speakers, so a stream's mean moves slowly.
ONLINE_CMN = MapCmnOptions(cmn_map_weight=500.0, cmn_history=6000)

_SILENCE_WEIGHT = 0.01  # silence tells little about a speaker, and there is much of it
_LEAST_POSTERIOR = 1e-3
_REMEMBERED_FRAMES = 9000  # online adaptation looks back this far, and so follows a new speaker
_NEW_SHARE = 0.25  # it is estimated again once this share of those frames is new


class SpeakerState:
    """One speaker's CMVN, and the transform or vector that adapts a model to them.

    `Model.new_speaker` makes it. Any threads may score with it, while none adapts it.

    Example:
        >>> from kaldipy.io import read_audio
        >>> model = Model.open()
        >>> audio = read_audio("docs/hello.flac", sample_rate=model.sample_rate)
        >>> raw = model.find_front_end().build().compute(audio.samples)
        >>> speaker = model.new_speaker()
        >>> [features] = speaker.normalize([raw])
        >>> speaker.decodable(features).num_indices == model.num_pdfs
        True

    Attributes:
        scoring: From features to scores, as adapted so far.
    """

    def __init__(self, model: AcousticModel, cmn: MapCmnOptions | None = None) -> None:
        self.model, self.scoring = model, model.unadapted()
        self._cmn_options = cmn or ONLINE_CMN
        self._recent: deque[AdaptationData] = deque()
        self._num_new = self._num_rounds = 0

    def normalize(self, utterances: Sequence[Floats]) -> list[Floats]:
        """Turn raw features (frames, dim) into the model's, with the CMVN of them all."""
        for dim in {raw.shape[1] for raw in utterances}:
            self.model.check_features(dim)
        pipeline = self.model.pipeline
        stats = np.sum([cmvn_stats(raw) for raw in utterances], axis=0)
        return [pipeline.apply(raw, stats) for raw in utterances]

    def decodable(self, features: Floats) -> Decodable:
        """Score an utterance's normalised features."""
        return self.scoring(features)

    def score(self, raw: Floats) -> Decodable:
        """Score an utterance's raw features, normalised by their own mean."""
        return self.decodable(*self.normalize([raw]))

    def stream(self, *, whole: bool = False, shared: bool = False) -> OnlineDecodable:
        """Begin an utterance whose raw features arrive in chunks, and move the running mean.

        Args:
            whole: It comes in one chunk, and is normalised by its own mean.
            shared: Compute every score once and keep it, for several searches.
        """
        stage = None if whole else self.model.pipeline.stream(self._cmn)
        return OnlineDecodable(self.model, self.scoring, stage, shared)

    @property
    def lacks_mean(self) -> bool:
        """Whether a stream would guess the cepstral mean from its own frames alone."""
        return guesses_mean(self._cmn) and self.model.pipeline.cmvn.norm_means

    def data_from_lattice(self, features: Floats, lattice: Lattice) -> AdaptationData:
        """Pair normalised features with the posteriors of their lattice, to adapt to."""
        transitions, posterior = self.model.transitions, frame_posteriors(lattice)[0]
        posterior = rescale(posterior, posterior.weights > _LEAST_POSTERIOR)
        posterior = weight_silence(
            transitions, posterior, self.model.silence_phones, _SILENCE_WEIGHT
        )
        return AdaptationData(features, PdfPosteriors.from_posterior(posterior, transitions))

    def data_from_alignment(self, features: Floats, pdfs: Ints, is_sure: Bools) -> AdaptationData:
        """Pair normalised features with each frame's pdf-id. Only the sure frames count."""
        weights = np.where(self.model.silence_pdfs[pdfs], _SILENCE_WEIGHT, 1) * is_sure
        return AdaptationData(features, PdfPosteriors.from_alignment(pdfs, weights))

    def adapt(self, utterances: Sequence[AdaptationData]) -> None:
        """Take the model's next round of adaptation. After its last, that one is repeated."""
        step = min(self._num_rounds, len(self.model.passes) - 1)
        self._num_rounds += 1
        if utterances and step >= 0:
            data = AdaptationData.concatenate(utterances)
            self.scoring = self.model.adapt(data, self.scoring, step)

    def adapt_online(self, utterance: AdaptationData) -> None:
        """Remember one more utterance of a stream, and adapt to the latest if enough is new."""
        self._recent.append(utterance)
        self._num_new += len(utterance.features)
        held = sum(len(each.features) for each in self._recent)
        while held - len(self._recent[0].features) >= _REMEMBERED_FRAMES:
            held -= len(self._recent.popleft().features)
        if self._num_new >= _NEW_SHARE * held:
            self.adapt(self._recent)
            self._num_new = 0

    @cached_property
    def _cmn(self) -> MapCmn:
        return MapCmn(self._cmn_options, cepstral_prior(self.model))


def cepstral_prior(model: AcousticModel) -> CepstralPrior | None:
    """Return the mean of the training data, if the model has Kaldi's ``global_cmvn.stats``."""
    if not (path := model.path / "global_cmvn.stats").exists():
        return None
    return CepstralPrior.from_stats(read_object(path, Reader.matrix).astype(float))
