"""Follow one input through the engine, and report what is heard."""

import time
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import chain, count
from pathlib import Path
from typing import Literal

import numpy as np

from kaldipy.arrays import Floats
from kaldipy.io.audio import Audio, write_wav
from kaldipy.julius._control import Control, Request
from kaldipy.julius._output import Output
from kaldipy.julius._process import Processes, ProcessResult
from kaldipy.julius._settings import Section
from kaldipy.live.engine import Engine
from kaldipy.live.events import Event, Final, Partial, Rejected, SpeechEnd, SpeechStart
from kaldipy.live.options import Kind, StreamOptions
from kaldipy.live.protocols import send_command
from kaldipy.live.sounds import SoundClassifier
from kaldipy.live.sources import Source
from kaldipy.live.stream import Stream
from kaldipy.model.htk.outprob import write_outprob

_STEP = 0.1  # seconds of input between looks at what the clients ask
_LONGEST_BUFFER = 120.0  # seconds of a live input that -norealtime holds


@dataclass(frozen=True)
class Setup:
    """What all of a program's listeners share."""

    common: Section
    processes: Processes
    control: Control
    output: Output
    options: StreamOptions
    sounds: SoundClassifier | None
    realtime: bool


class Listener:
    """Takes one source after another, and carries the cepstral mean from each to the next."""

    def __init__(self, setup: Setup, kind: Kind) -> None:
        self.in_speech = False
        self.request: Request | None = None
        self._setup, self._control, self._kind = setup, setup.control, kind
        self._model = model = setup.processes.acoustics.model
        self._rate = model.sample_rate if kind == "audio" else 1 / model.row_shift(kind)
        self._source: Source | None = None
        self._held: list[Floats] = []
        self._num_held = 0
        self._ending: list[Event] = []
        self._outcomes: list[ProcessResult] = []
        self._recognizer = Stream(
            setup.processes.engine, setup.options, kind=kind, sounds=setup.sounds, on_event=self._on
        )
        self._stream = self._recognizer if setup.realtime else self._cutter()

    def recognize(self, source: Source, *, live: bool) -> list[ProcessResult]:
        """Return a file's outcomes. While paused, a file waits and a `live` source is not heard."""
        self._source, self._outcomes = source, []
        with self._control.lock:
            self._control.listeners.append(self)
        try:
            for chunk in chain(self._pieces(source), [None]):
                if self._control.closed:
                    break
                self._take(chunk, live=live)
                if live:
                    self._outcomes.clear()
        finally:
            self._drop()
            self._control.leave(self)
        return self._outcomes

    def tell_sender(self, command: Literal["pause", "resume", "terminate"]) -> None:
        if self._source and self._source.connection and self._kind == "audio":
            send_command(self._source.connection, command)

    def _cutter(self) -> Stream | None:
        """A stream that only finds the utterances, so that each is then recognised as a whole."""
        setup, engine = self._setup, Engine()
        if setup.options.detector == "none" or self._kind != "audio":
            return None
        engine.add_model("rate", self._model)
        return Stream(engine, replace(setup.options, warm_up=0), sounds=setup.sounds)

    def _pieces(self, source: Source) -> Iterator[Floats | None]:
        scale = self._setup.common.get("-lvscale", 1.0) if self._kind == "audio" else 1.0
        size = max(round(_STEP * self._rate), 1)
        for chunk in source.chunks:
            if chunk is None:
                yield None
                continue
            data = np.asarray(chunk, np.float32) * scale
            yield from (data[first : first + size] for first in range(0, len(data), size))

    def _take(self, chunk: Floats | None, *, live: bool) -> None:
        with self._control.lock:
            request, self.request = self.request, None
        if request == "abort":
            self._drop()
        elif request == "end":
            self._end()
        if not self._control.hears(self, wait=not live):
            self._drop()
        elif chunk is None:
            self._end()
        elif self._stream:
            self._report(self._stream.feed(chunk))
        else:
            self._held.append(chunk)
            self._num_held = len(chunk) + self._num_held * (len(self._held) > 1)
            if live and self._num_held >= _LONGEST_BUFFER * self._rate:
                self._end()

    def _end(self) -> None:
        if self._stream:
            self._report(self._stream.end())
        elif self._held:
            data, self._held = np.concatenate(self._held), []
            self._recognizer.whole(data)
            self._finish()

    def _drop(self) -> None:
        self._held, self._ending = [], []
        if self._stream:
            self._stream.abort()

    def _report(self, events: list[Event]) -> None:
        self._finish()
        for event in events if self._stream is not self._recognizer else ():
            if isinstance(event, SpeechEnd):
                self._recognizer.whole(event.data)
                self._finish()

    def _on(self, event: Event) -> None:
        if isinstance(event, SpeechStart):
            self._finish()
            with self._control.lock:
                self.in_speech = self._control.active and self.request != "abort"
                if self.in_speech:
                    self._setup.output.speech_started()
                else:
                    self.request = "abort"
        elif not isinstance(event, Partial):
            self._ending.append(event)
        elif event.sentence and self.in_speech:
            for process in self._setup.processes.all:
                if event.search in process.searches and process.section.get("-progout"):
                    frame = max((word.end for word in event.sentence.words), default=0)
                    self._setup.output.partial(process, event.sentence, frame)

    def _finish(self) -> None:
        """Report an utterance, once all the searches have had their say."""
        events, self._ending = self._ending, []
        if not (events and isinstance(end := events[0], SpeechEnd)):
            return
        outcomes = list(self._judge(events[1:]))
        with self._control.lock:
            if not self.in_speech:  # a client has terminated it
                return
            self._save(end)
            self._setup.output.utterance(end, outcomes)
            self._outcomes += outcomes * ("-outfile" in self._setup.common)
            self.in_speech, self.request = False, None
            self._control.utterance_ended()

    def _judge(self, events: list[Event]) -> Iterator[ProcessResult]:
        refusals = [one.reason for one in events if isinstance(one, Rejected) and not one.search]
        for process in self._setup.processes.all:
            own = [e for e in events if isinstance(e, Final | Rejected) and process.owns(e.search)]
            if refusals and process.active:
                yield ProcessResult(process, refusals[0])
            elif own:
                yield process.outcome([e.result for e in own if isinstance(e, Final) and e.result])

    def _save(self, end: SpeechEnd) -> None:
        common = self._setup.common
        if "-record" in common and self._kind == "audio":
            write_wav(_fresh_name(common.get("-record")), Audio(end.data, round(self._rate)))
        if "-outprobout" in common and self._kind != "scores":
            scores = self._setup.processes.acoustics.log_likelihoods(end.data)
            period = round(1e7 * self._model.frame_shift)
            write_outprob(common.get("-outprobout"), scores, period=period)


def _fresh_name(folder: Path) -> Path:
    stem = time.strftime("%Y.%m%d.%H%M%S")
    names = (folder / f"{stem}{f'_{number}' * bool(number)}.wav" for number in count())
    return next(path for path in names if not path.exists())
