"""Recognise one stream's utterances, once their bounds are known."""

import logging
import math
from collections.abc import Callable

import numpy as np

from kaldipy.arrays import Floats, Seconds
from kaldipy.errors import KaldipyError
from kaldipy.feat.streaming import join
from kaldipy.io.pcm import FULL_SCALE
from kaldipy.live._features import OnlineFeaturePipeline
from kaldipy.live._runs import Run
from kaldipy.live.engine import Engine
from kaldipy.live.events import Cause, Event, Final, Reason, Rejected, SoundClass, SpeechEnd
from kaldipy.live.options import Kind, StreamOptions
from kaldipy.live.sounds import SoundClassifier
from kaldipy.model.speaker import SpeakerState

_log = logging.getLogger(__name__)


class Utterances:
    """Runs the engine's active searches from `begin` to `finish`.

    Attributes:
        runs: The current utterance's searches.
        blocks: Its input so far.
    """

    def __init__(
        self, engine: Engine, options: StreamOptions, kind: Kind, sounds: SoundClassifier | None
    ) -> None:
        self._engine, self._options, self._kind, self._sounds = engine, options, kind, sounds
        self._features = OnlineFeaturePipeline(kind, engine.plugins.process_features)
        self._contexts: dict[str, tuple[str, ...]] = {}
        self._unadapted: dict[SpeakerState, tuple[list[Floats], Final]] = {}
        self._start = 0.0
        self.runs: list[Run] = []
        self.blocks: list[Floats] = []

    def begin(self, start: Seconds, *, whole: bool = False) -> None:
        self.adapt()
        searches = [each for each in self._engine.searches.values() if each.active and each.search]
        self._features.keep_only(list(self._engine.models.values()))
        self._features.begin([search.model for search in searches], whole=whole)
        self._start, self.blocks = start, []
        self.runs = [Run.of(each, start, self._contexts.get(each.name, ())) for each in searches]

    def accept(self, block: Floats) -> None:
        self.blocks.append(block)
        self._advance(block)

    def warm_up(self) -> None:
        """If the cepstral mean was a guess, learn it from the input so far and search again."""
        if self._options.warm_up and self._features.lacks_mean:
            self._features.accept(self.blocks[0][:0], last=True)
            self._features.begin([run.search.model for run in self.runs], whole=False)
            for run in self.runs:
                run.restart()
            self._advance(np.concatenate(self.blocks))

    def finish(
        self, end: Seconds, cause: Cause, emit: Callable[[Event], None], *, unsearched: int = 0
    ) -> None:
        """Report the end, and then each search's result as soon as it has one.

        If some of the last rows are `unsearched`, they stay so: they belong to what follows.
        """
        data, start = np.concatenate(self.blocks), self._start
        data = data[: len(data) - unsearched]
        sound = self._sounds.classify(data) if self._sounds else None
        refusal = self._refusal(data, round(end - start, 6), sound)
        if not refusal and unsearched:
            self._features.accept(data[:0], last=True)
        elif not refusal:  # so that noise teaches the cepstral mean nothing
            self.warm_up()
            self._advance(data[:0], last=True)
        num_frames = max((run.decoder.num_frames_decoded for run in self.runs), default=0)
        emit(SpeechEnd(end, start, cause, num_frames, sound, data))
        if refusal:
            emit(Rejected(start, end, *refusal))
        for run in [] if refusal else self.runs:
            emit(self._result(run, end))
        goes_on = cause in ("pause", "length")
        self._contexts = {run.search.name: run.context for run in self.runs if goes_on}
        self.drop()

    def drop(self, *, forget_context: bool = False) -> None:
        """Give the decoders back."""
        for run in self.runs:
            run.release()
        self.runs, self.blocks = [], []
        if forget_context:
            self._contexts = {}

    def adapt(self) -> None:
        """Adapt to the last utterance. This waits until its results are out."""
        while self._unadapted:
            speaker, (features, final) = self._unadapted.popitem()
            try:
                speaker.adapt_online(speaker.data_from_lattice(join(features), final.lattice))
            except KaldipyError as error:
                _log.warning("not adapting to the utterance at %.2f s: %s", final.start, error)

    def _advance(self, data: Floats, *, last: bool = False) -> None:
        self._features.accept(data, last=last)
        for run in self.runs:
            run.advance(self._features.scores(run.search.model))
        for run in reversed(self.runs):  # of a model's searches, the first has the last word
            online = self._features.online.get(run.search.model)
            if online and online.wants_alignment and not run.error:
                run.teach(online)

    def _result(self, run: Run, end: Seconds) -> Final | Rejected:
        try:
            if run.error:
                raise run.error
            final = run.final(end)
        except KaldipyError as error:
            return Rejected(self._start, end, "search", str(error), run.search.name)
        model = run.search.model
        online = self._features.online.get(model)
        if model.adapts and online and online.features and final.words:
            self._unadapted.setdefault(self._features.speakers[model], (online.features, final))
        return final

    def _refusal(
        self, data: Floats, length: Seconds, sound: SoundClass | None
    ) -> tuple[Reason, str] | None:
        options = self._options
        if length < options.reject_short:
            return "short", f"{length:.2f} s is shorter than {options.reject_short:g} s"
        if options.reject_long is not None and length >= options.reject_long:
            return "long", f"{length:.2f} s is too long; the limit is {options.reject_long:g} s"
        if options.reject_power is not None:
            power = 10 * math.log10(float(data.var(dtype=np.float64)) / FULL_SCALE**2 + 1e-20)
            if power < options.reject_power:
                return "power", f"{power:.0f} dB is quieter than {options.reject_power:g} dB"
        if sound and self._sounds and sound.name in self._sounds.reject:
            return "sound", f"it sounds like {sound.name}"
        return None
