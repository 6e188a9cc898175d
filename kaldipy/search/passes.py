"""From raw features to lattices: normalise, search, adapt to the speaker and search again."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import chain
from typing import TypeAlias

import numpy as np

from kaldipy._aliases import overridden_decode
from kaldipy.arrays import Floats
from kaldipy.decodable import Decodable
from kaldipy.errors import FormatError, KaldipyError, MismatchError
from kaldipy.lattice.acoustic import rescore_acoustics
from kaldipy.lattice.core import Lattice
from kaldipy.model.base import Model
from kaldipy.model.scoring import AdaptationData, Pass
from kaldipy.model.speaker import SpeakerState
from kaldipy.parallel.executor import count_cores, map_ordered
from kaldipy.search.base import Search
from kaldipy.search.speakers import SpeakerUtterances

Outcome: TypeAlias = Lattice | KaldipyError
"""An utterance's lattice, or why it has none."""

_UTTERANCES_PER_THREAD = 24  # in a batch, so that threads seldom wait between its passes


@dataclass
class _Utterance:
    key: str
    speaker: SpeakerState
    features: Floats
    outcome: Outcome | None = None


@dataclass(frozen=True)
class DecodingPasses:
    """All of a model's passes over a search: it normalises, searches, adapts and searches again.

    Threads can share it.

    Example:
        >>> from kaldipy.io import read_audio
        >>> from kaldipy.lattice import best_path
        >>> from kaldipy.model import Model
        >>> model = Model.open()
        >>> audio = read_audio("docs/hello.flac", sample_rate=model.sample_rate)
        >>> speaker = [("hello", model.find_front_end().build().compute(audio.samples))]
        >>> [(key, lattice)] = DecodingPasses(model, build_search(model)).run([speaker])
        >>> [lattice.notes.spell(word) for word in best_path(lattice).words[:2]]
        ['GOOD', 'MORNING']

    Attributes:
        rescore: Is applied to each final lattice, such as an `LmRescorer`.
    """

    model: Model
    search: Search
    rescore: Callable[[Lattice], Lattice] | None = None

    def run(
        self, speakers: Iterable[SpeakerUtterances], num_threads: int = 1
    ) -> Iterator[tuple[str, Outcome]]:
        """Stream each utterance's key and its lattice, or the error that left it none, in order.

        A speaker is a list of keys with their raw features (frames, dim).

        Raises:
            MismatchError: the features' dimension is not the model's.
        """
        num_threads = num_threads or count_cores()
        prepared = map(self._prepare, speakers)
        passes = self.model.passes
        if not passes:
            utterances = chain.from_iterable(prepared)
            yield from map_ordered(partial(self._finish, "search"), utterances, num_threads)
            return
        for batch in _batches(prepared, _UTTERANCES_PER_THREAD * (num_threads - 1)):
            everyone = list(chain.from_iterable(batch))
            for before in ("first", *passes[:-1]):
                list(map_ordered(partial(self._pass, before), everyone, num_threads))
                list(map_ordered(self._adapt, batch, num_threads))
            yield from map_ordered(partial(self._finish, passes[-1]), everyone, num_threads)

    def speech(self, features: Floats, lattice: Lattice) -> AdaptationData:
        """Pair normalised features with the posteriors of their lattice, to adapt to."""
        return self.model.new_speaker().data_from_lattice(features, lattice)

    def _prepare(self, utterances: SpeakerUtterances) -> list[_Utterance]:
        """Normalise by all the speaker's usable frames."""
        speaker = self.model.new_speaker()
        prepared = [_Utterance(key, speaker, raw, _problem(raw)) for key, raw in utterances]
        usable = [each for each in prepared if each.outcome is None]
        for dim, key in {each.features.shape[1]: each.key for each in usable[::-1]}.items():
            try:
                self.model.check_features(dim)
            except MismatchError as error:
                raise MismatchError(f"{key} does not fit {self.model.path}: {error}") from None
        for utterance, features in zip(
            usable, speaker.normalize([each.features for each in usable])
        ):
            utterance.features = features
        return prepared

    def _pass(self, kind: Pass | str, utterance: _Utterance) -> None:
        before = utterance.outcome
        if isinstance(before, FormatError):
            return
        try:
            scores = utterance.speaker.decodable(utterance.features)
            if kind == "rescore" and isinstance(before, Lattice):
                utterance.outcome = rescore_acoustics(before, self.model.transitions, scores)
            else:
                utterance.outcome = self._search(scores, kind == "first", utterance.key)
        except KaldipyError as error:
            utterance.outcome = error

    def _search(self, scores: Decodable, first_pass: bool, key: str) -> Lattice:
        if own_way := overridden_decode(self.model):
            return own_way(self.search, scores, rough=first_pass)
        fewer, restore = self.model.skip_frames(scores)
        return restore(self.search.run(fewer, first_pass=first_pass, key=key))

    def _adapt(self, utterances: list[_Utterance]) -> None:
        if utterances:
            speaker = utterances[0].speaker
            speaker.adapt(
                [
                    speaker.data_from_lattice(each.features, each.outcome)
                    for each in utterances
                    if isinstance(each.outcome, Lattice)
                ]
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


def _problem(raw: Floats) -> KaldipyError | None:
    if not raw.size:
        return FormatError("it has no frames")
    if not np.isfinite(raw).all():
        return FormatError("its features hold NaN or infinity; check the audio")
    return None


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
