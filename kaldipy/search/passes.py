"""From raw features to lattices: normalise, search, adapt to the speaker and search again."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import chain
from typing import TypeAlias

import numpy as np

from kaldipy.arrays import Floats
from kaldipy.errors import FormatError, KaldipyError, MismatchError
from kaldipy.feat.cmvn import cmvn_stats
from kaldipy.gmm.posteriors import PdfPosteriors
from kaldipy.hmm.posteriors import rescale, weight_silence
from kaldipy.lattice.acoustic import rescore_acoustics
from kaldipy.lattice.core import Lattice
from kaldipy.lattice.posteriors import frame_posteriors
from kaldipy.model.loaders.kaldi import Model
from kaldipy.model.systems.base import AdaptationData, Pass, Scoring
from kaldipy.parallel.executor import count_cores, map_ordered
from kaldipy.search.base import Search
from kaldipy.search.speakers import SpeakerUtterances

Outcome: TypeAlias = Lattice | KaldipyError
"""An utterance's lattice, or why it has none."""

_SILENCE_WEIGHT = 0.01  # silence tells little about a speaker, and there is much of it
_LEAST_POSTERIOR = 1e-3
_UTTERANCES_PER_THREAD = 24  # in a batch, so that threads seldom wait between its passes


@dataclass
class _Voice:
    """What a speaker's utterances share. A list of them here would be a cycle, and freed late."""

    scoring: Scoring


@dataclass
class _Utterance:
    key: str
    voice: _Voice
    features: Floats
    outcome: Outcome | None = None


@dataclass(frozen=True)
class DecodingPasses:
    """All of a model's passes over a search. Threads can share it.

    Attributes:
        rescore: Is applied to each final lattice, such as an `LmRescorer`.
    """

    model: Model
    search: Search
    rescore: Callable[[Lattice], Lattice] | None = None

    def run(
        self, speakers: Iterable[SpeakerUtterances], num_threads: int = 1
    ) -> Iterator[tuple[str, Outcome]]:
        """Stream each utterance's key and outcome, in order.

        Raises:
            MismatchError: the features' dimension is not the model's.
        """
        num_threads = num_threads or count_cores()
        prepared = map(self._prepare, speakers)
        passes = self.model.system.passes
        if not passes:
            utterances = chain.from_iterable(prepared)
            yield from map_ordered(partial(self._finish, "search"), utterances, num_threads)
            return
        for batch in _batches(prepared, _UTTERANCES_PER_THREAD * (num_threads - 1)):
            everyone = list(chain.from_iterable(batch))
            for step, before in enumerate(("rough", *passes[:-1])):
                list(map_ordered(partial(self._pass, before), everyone, num_threads))
                list(map_ordered(partial(self._adapt, step), batch, num_threads))
            yield from map_ordered(partial(self._finish, passes[-1]), everyone, num_threads)

    def speech(self, features: Floats, lattice: Lattice) -> AdaptationData:
        """Pair the pipeline's features with what a lattice says of them, for adaptation."""
        transitions = self.model.system.transitions
        posterior = frame_posteriors(lattice)[0]
        posterior = rescale(posterior, posterior.weights > _LEAST_POSTERIOR)
        posterior = weight_silence(
            transitions, posterior, self.model.silence_phones, _SILENCE_WEIGHT
        )
        return AdaptationData(features, PdfPosteriors.from_posterior(posterior, transitions))

    def _prepare(self, speaker: SpeakerUtterances) -> list[_Utterance]:
        """Normalise by all the speaker's usable frames, and take the pipeline's other steps."""
        system = self.model.system
        problems = [self._problem(key, raw) for key, raw in speaker]
        usable = [raw for (_, raw), problem in zip(speaker, problems) if problem is None]
        stats = np.sum([cmvn_stats(raw) for raw in usable], axis=0)
        voice, utterances = _Voice(system.unadapted()), []
        for (key, raw), problem in zip(speaker, problems):
            features = raw if problem else system.pipeline.apply(raw, stats)
            utterances.append(_Utterance(key, voice, features, problem))
        return utterances

    def _problem(self, key: str, raw: Floats) -> KaldipyError | None:
        if not raw.size:
            return FormatError("it has no frames")
        system = self.model.system
        try:
            system.pipeline.check(raw.shape[1], system.dim)
        except MismatchError as error:
            raise MismatchError(f"{key} does not fit {self.model.folder}: {error}") from None
        if not np.isfinite(raw).all():
            return FormatError("its features hold NaN or infinity; check the audio")
        return None

    def _pass(self, kind: Pass | str, utterance: _Utterance) -> None:
        system, before = self.model.system, utterance.outcome
        if isinstance(before, FormatError):
            return
        try:
            scores = utterance.voice.scoring(utterance.features)
            if kind == "rescore" and isinstance(before, Lattice):
                utterance.outcome = rescore_acoustics(before, system.transitions, scores)
            else:
                utterance.outcome = system.decode(self.search, scores, rough=kind == "rough")
        except KaldipyError as error:
            utterance.outcome = error

    def _adapt(self, step: int, utterances: list[_Utterance]) -> None:
        parts = [
            self.speech(utterance.features, utterance.outcome)
            for utterance in utterances
            if isinstance(utterance.outcome, Lattice)
        ]
        if parts:
            voice = utterances[0].voice
            voice.scoring = self.model.system.adapt(
                AdaptationData.concatenate(parts), voice.scoring, step
            )

    def _finish(self, kind: Pass, utterance: _Utterance) -> tuple[str, Outcome]:
        self._pass(kind, utterance)
        outcome, utterance.outcome = utterance.outcome, None
        assert outcome is not None
        try:
            if self.rescore and isinstance(outcome, Lattice):
                outcome = self.rescore(outcome)
        except KaldipyError as error:
            outcome = error
        return utterance.key, outcome


def _batches(speakers: Iterable[list[_Utterance]], size: int) -> Iterator[list[list[_Utterance]]]:
    """Group whole speakers until they have `size` utterances."""
    batch = []
    for utterances in speakers:
        batch.append(utterances)
        if sum(map(len, batch)) >= size:
            yield batch
            batch = []
    if batch:
        yield batch
