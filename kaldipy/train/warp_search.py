"""VTLN: find each speaker's warp factor, by computing features from their audio at several."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from kaldipy.arrays import Floats
from kaldipy.errors import KaldipyError, UsageError
from kaldipy.feat.config import FrontEndConfig
from kaldipy.gmm.model import AmDiagGmm
from kaldipy.gmm.posteriors import gaussian_posteriors
from kaldipy.io.datadir import DataDir
from kaldipy.model.scoring import AdaptationData
from kaldipy.model.systems.adaptive import LvtlnSystem
from kaldipy.model.systems.gmm import DiagGmmSystem
from kaldipy.options import option, require
from kaldipy.search.passes import DecodingPasses
from kaldipy.train.clips import read_clips, warped
from kaldipy.transform.lvtln import WarpGrid

_COARSE_POINTS = 10
_FRAMES_PER_DIMENSION = 2  # fewer leave the features' covariance all but singular


@dataclass(frozen=True)
class WarpSearchOptions:
    """Which warps are tried, and on how much audio."""

    grid: WarpGrid = WarpGrid()
    max_seconds: float = option(30.0, "Audio to use of each speaker: more is slower, and steadier.")

    def __post_init__(self) -> None:
        require(0 < self.max_seconds <= 3600, "--max-seconds must be above 0 and at most 3600")


@dataclass(frozen=True)
class WarpSearch:
    """Needs no transcripts: `decoding` recognises the unwarped audio. Threads can share it."""

    decoding: DecodingPasses
    front_end: FrontEndConfig
    options: WarpSearchOptions = WarpSearchOptions()

    def __post_init__(self) -> None:
        self.decoding.model.pipeline.check(warped(self.front_end, 1.0).dim, self._gmm.dim)

    def best_warp(self, data: DataDir, utterances: Sequence[str]) -> float:
        """Return the warp under which one speaker's first utterances are most likely.

        Raises:
            KaldipyError: there is too little speech to tell.
        """
        clips = self._clips(data, utterances)
        speech, warps = self._recognize(clips), self.options.grid.warps
        if speech.posteriors.count < _FRAMES_PER_DIMENSION * self._gmm.dim:
            raise KaldipyError(f"{speech.posteriors.count:.0f} frames of speech are too few")

        @cache
        def score(index: int) -> float:
            features = np.vstack(self._features(clips, warps[index]))
            return self._log_likelihood(speech._replace(features=features))

        step = max(1, len(warps) // _COARSE_POINTS)
        best = max(range(0, len(warps), step), key=score)
        while step > 1:
            step = (step + 1) // 2
            nearby = best, max(best - step, 0), min(best + step, len(warps) - 1)
            best = max(nearby, key=score)
        if not np.isfinite(score(best)):
            raise KaldipyError("the features are singular; check the audio")
        return warps[best]

    @property
    def _gmm(self) -> AmDiagGmm:
        """The model of warped speech if there is one, or else that of speech as it comes."""
        system = getattr(self.decoding.model, "system", None)
        if not isinstance(system, DiagGmmSystem):
            raise UsageError(f"{self.decoding.model.path} is not a system of diagonal GMMs")
        return (system.scorer if isinstance(system, LvtlnSystem) else system.first_scorer).model

    def _clips(self, data: DataDir, utterances: Sequence[str]) -> list[Floats]:
        front_end, longest = warped(self.front_end, 1.0), self.options.max_seconds
        clips = []
        for _, samples in read_clips(data, utterances, front_end, longest):
            clips.append(samples)
            if sum(map(len, clips)) >= int(longest * front_end.sample_rate):
                break
        if not clips:
            raise KaldipyError("none of the audio could be read")
        return clips

    def _features(self, clips: Sequence[Floats], warp: float) -> list[Floats]:
        raw = [warped(self.front_end, warp).compute(samples) for samples in clips]
        return self.decoding.model.new_speaker().normalize(raw)

    def _recognize(self, clips: Sequence[Floats]) -> AdaptationData:
        search, speaker = self.decoding.search, self.decoding.model.new_speaker()
        return AdaptationData.concatenate(
            [
                speaker.data_from_lattice(
                    features, search.run(speaker.decodable(features), first_pass=True)
                )
                for features in self._features(clips, 1.0)
            ]
        )

    def _log_likelihood(self, speech: AdaptationData) -> float:
        """A warp changes the features' volume; their covariance's determinant makes up for it."""
        features, posteriors = speech
        weights = np.bincount(posteriors.frames, posteriors.weights, len(features))
        log_volume = np.linalg.slogdet(np.cov(features.T, aweights=weights))[1] / 2
        fit = gaussian_posteriors(self._gmm, features, posteriors).log_likelihood
        return fit + posteriors.count * float(log_volume)
