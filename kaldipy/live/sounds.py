"""Tell speech from other sounds by Gaussian mixtures, as Julius's ``-gmm`` does."""

from collections.abc import Iterable

import numpy as np

from kaldipy.arrays import Doubles, Floats
from kaldipy.feat.htk import HtkFrontEnd
from kaldipy.live.events import SoundClass
from kaldipy.lm.ngram import LN10
from kaldipy.model.htk.options import ScoringOptions
from kaldipy.model.htk.scoring import HtkScorer
from kaldipy.model.loaders.htk import HtkModel
from kaldipy.options import require

_SHARPNESS = 0.05  # of confidences, as in Julius


class SoundClassifier:
    """HTK HMMs of one emitting state each, of which those named in `reject` are not speech.

    Streams can share one.
    """

    def __init__(
        self, model: HtkModel, reject: Iterable[str] = (), scoring: ScoringOptions | None = None
    ) -> None:
        self.model, self.reject = model, frozenset(reject)
        hmms, source = model.hmms.hmms, model.hmms.source
        self.names = list(hmms)
        for name, hmm in hmms.items():
            require(len(hmm.states) == 1, f"{source}: {name} is no GMM; give it one emitting state")
        strange = ", ".join(sorted(self.reject - hmms.keys()))
        require(not strange, f"{source} has no GMM {strange}; choose from {', '.join(hmms)}")
        self._states = [hmm.states[0] for hmm in hmms.values()]
        self._is_speech = np.array([name not in self.reject for name in hmms])
        self._scorer = HtkScorer(model.hmms, scoring)

    def classify(self, data: Floats) -> SoundClass | None:
        """Name the sound in an utterance's samples, or its features. With no frame, None."""
        features = HtkFrontEnd(self.model.front_end).compute(data) if data.ndim == 1 else data
        if not len(features):
            return None
        totals = self._scores(features).sum(axis=0)
        best = int(totals.argmax())
        share = 1 / np.sum(10 ** (_SHARPNESS * (totals - totals[best])))
        return SoundClass(self.names[best], float(totals[best]), float(share))

    def speech_lead(self, features: Floats) -> Doubles:
        """Return by how much, in log10, the best speech GMM beats the best other on each frame."""
        scores = self._scores(features)
        lead: Doubles = scores[:, self._is_speech].max(1) - scores[:, ~self._is_speech].max(1)
        return lead

    def _scores(self, features: Floats) -> Doubles:
        return self._scorer.log_likelihoods(features)[:, self._states].astype(np.float64) / LN10
