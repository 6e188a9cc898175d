"""One input on its way through an engine: chunks go in, and events come out."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from copy import copy

import numpy as np
from numpy.typing import ArrayLike

from kaldipy.arrays import Array, Floats, Seconds
from kaldipy.errors import FormatError, KaldipyError, UsageError, require_type
from kaldipy.io.pcm import bounded
from kaldipy.live._detection import make_detector
from kaldipy.live._utterances import Utterances
from kaldipy.live.engine import Engine
from kaldipy.live.events import Cause, Event, SpeechStart
from kaldipy.live.options import Kind, StreamOptions
from kaldipy.live.plugins import Plugins
from kaldipy.live.sounds import SoundClassifier
from kaldipy.options import require
from kaldipy.parallel.fair_semaphore import CORES
from kaldipy.vad.detectors import HOP, HOPS_IN_BLOCK, REVISED_HOPS

_LATE = 2 / 3  # of the greatest length; from here on, any short pause ends an utterance
_SHORT_PAUSE = 0.1
_LATE_FOR_RULE = 0.85  # the same for the last endpoint rule, which cuts wherever it falls
_IDLE_RESTART = 3.0  # the decoder as a detector starts afresh after this long without a word


class Stream:
    """One speaker's input, for one thread at a time. Many streams can share an engine.

    It works in blocks of 0.1 s whatever the chunks are, so the events never depend on them.
    Each call returns the events that it caused; `on_event` gets each as soon as it happens.

    Args:
        engine: Its active searches all hear the stream.
        options: Vectors have no loudness, so of the detectors only the decoder applies to them.
        kind: Audio is mono, at the models' rate. Features are raw for a model folder, and whole
            vectors for an HTK model.
        sounds: GMMs that name and reject sounds, and serve the GMM detector.
        on_event: A callback.

    Example:
        >>> stream = Stream(Engine.open())
        >>> events = stream.events(audio_file("docs/hello.flac", 16_000).chunks)
        >>> next(event.text for event in events if isinstance(event, Final)).split()[:2]
        ['GOOD', 'MORNING']
    """

    def __init__(
        self,
        engine: Engine,
        options: StreamOptions | None = None,
        *,
        kind: Kind = "audio",
        sounds: SoundClassifier | None = None,
        on_event: Callable[[Event], object] | None = None,
    ) -> None:
        require_type(engine, Engine, "make one with Engine.open")
        self.engine, self.kind, self.on_event = engine, kind, on_event
        self.options = options = options or StreamOptions()
        require(bool(engine.models), "the engine has no acoustic model; add one first")
        model, is_audio = next(iter(engine.models.values())), kind == "audio"
        require(is_audio or options.reject_power is None, "--reject-power needs audio")
        require(kind != "scores" or not sounds, "GMMs cannot classify state scores")
        require(
            not sounds or sounds.model.front_end.sample_frequency == model.sample_rate,
            f"the GMMs must take audio at the models' rate, {model.sample_rate:g} Hz",
        )
        self._rate = model.sample_rate if is_audio else 1 / model.row_shift(kind)  # rows a second
        self._hop = max(1, round(HOP * self._rate))
        self._block = self._hop * HOPS_IN_BLOCK if is_audio else self._rows(HOP * HOPS_IN_BLOCK)
        self._detector = make_detector(options, sounds) if is_audio else None
        self._utterances = Utterances(engine, options, kind, sounds)
        self._waiting = np.empty(0, np.float32)  # less than a block
        self._recent: list[Floats] = []  # the blocks from which an utterance may yet start
        self._position = 0  # the rows that have left `_waiting`
        self._start: int | None = None  # of the current utterance
        self._announced = self._by_rules = False
        self._last_speech = self._last_partial = 0
        self._events: list[Event] = []
        self._core = ExitStack()

    @property
    def time(self) -> Seconds:
        """How much it has been fed."""
        return self._seconds(self._position + len(self._waiting))

    @property
    def in_speech(self) -> bool:
        """Whether an utterance has started and not ended."""
        return self._announced

    def feed(self, chunk: ArrayLike) -> list[Event]:
        """Take any number of samples in the 16-bit range, or of vectors (frames, dim)."""
        data = self._joined(chunk)
        whole_blocks = len(data) - len(data) % self._block
        self._waiting = data[whole_blocks:].copy()
        with self._collecting() as events:
            for first in range(0, whole_blocks, self._block):
                block = self._processed(data[first : first + self._block].copy())
                with self._core:
                    self._core.enter_context(CORES.take())
                    self._take(block)
        return events

    def end(self) -> list[Event]:
        """End the current utterance, as the end of a file or segment does. More may follow."""
        rest, self._waiting = self._waiting, self._waiting[:0]
        with self._collecting() as events:
            if len(rest):
                self._position += len(rest)
                if self._start is None and not self._detector:
                    self._open([self._processed(rest)])
                elif self._start is not None:
                    self._utterances.accept(self._processed(rest))
            if self._start is not None:
                self._close("input")
            self.abort()
        return events

    def whole(self, data: ArrayLike) -> list[Event]:
        """Recognise one utterance as a whole: with its own cepstral mean, and without detection."""
        ended, checked = self.end(), self._joined(data)
        with self._collecting() as events:
            if len(checked):
                self._position += len(checked)
                self._open([self._processed(checked)], whole=True)
                self._close("input")
        return ended + events

    def events(self, chunks: Iterable[ArrayLike | None]) -> Iterator[Event]:
        """Feed a whole input and yield its events. A chunk that is None ends a segment."""
        for chunk in chunks:
            if chunk is None:
                yield from self.end()
                continue
            data = _as_array(chunk)
            for first in range(0, len(data), self._block):
                yield from self.feed(data[first : first + self._block])
        yield from self.end()

    def abort(self) -> None:
        """Drop the current utterance, with no event."""
        self._utterances.drop(forget_context=True)
        self._position += len(self._waiting)
        self._waiting, self._recent = self._waiting[:0], []
        self._start, self._announced = None, False

    def skip(self, count: int) -> None:
        """Abort, and let the time of `count` samples or vectors pass unheard."""
        self.abort()
        self._position += count

    def _take(self, block: Floats) -> None:
        self._utterances.adapt()
        self._position += len(block)
        first_speech = self._detect(block)
        if self._start is not None:
            self._utterances.accept(block)
        else:
            self._recent.append(block)
            if not self._detector:
                self._open(self._recent)
            elif first_speech is not None:
                length = self._position - first_speech + self._rows(self.options.head_margin)
                self._open([np.concatenate(self._recent)[-length:]])
            else:
                kept = self._rows(self.options.head_margin + REVISED_HOPS * HOP) // self._block
                del self._recent[: -kept - 1]
                return
        self._follow()

    def _detect(self, block: Floats) -> int | None:
        """Note where speech was last heard; return where it begins in the `_recent` blocks."""
        if not self._detector:
            return None
        marks = self._detector(block)
        starts = self._position - self._hop * (len(marks) - np.flatnonzero(marks))
        if len(starts):
            self._last_speech = int(starts[-1]) + self._hop
        unheard = starts[starts >= self._position - len(block) - sum(map(len, self._recent))]
        return int(unheard[0]) if len(unheard) else None

    def _open(self, blocks: list[Floats], *, whole: bool = False) -> None:
        data, self._recent = np.concatenate(blocks), []
        self._start = self._last_partial = self._position - len(data)
        self._utterances.begin(self._seconds(self._start), whole=whole)
        self._by_rules = self._follows_rules()
        by_words = self.options.detector == "decoder" or (self._by_rules and not self._detector)
        if whole or not by_words:
            self._announce()
        self._utterances.accept(data)

    def _follows_rules(self) -> bool:
        """Say whether the models' endpoint rules end this utterance. They need a graph's search."""
        options, searches = self.options, [run.search for run in self._utterances.runs]
        wanted = options.endpoint_rules
        if wanted is None:
            is_usual = (
                options.detector != "none" and options.tail_margin == StreamOptions.tail_margin
            )
            wanted = is_usual and all(each.model.source.ends_by_rules for each in searches)
        return wanted and bool(searches) and all(each.decoder == "graph" for each in searches)

    def _announce(self) -> None:
        assert self._start is not None
        self._announced = True
        self._emit(SpeechStart(self._seconds(self._start)))

    def _follow(self) -> None:
        """After a block of an utterance: report on it, or end it."""
        assert self._start is not None
        options, length = self.options, self._position - self._start
        if length >= self._rows(options.warm_up):
            self._utterances.warm_up()
        if not self._announced and self._has_words():
            self._announce()
        if not self._announced:
            if length >= self._rows(min(_IDLE_RESTART + options.head_margin, options.max_length)):
                self._recent = self._tail(options.head_margin)
                self._utterances.drop(forget_context=True)
                self._start = None
        elif (cause := self._endpoint(length)) and self._by_rules and cause != "silence":
            self._close_at_search(cause)
        elif cause:
            # The next segment gets the pause too, since a sentence may have to open with one.
            shared = self._tail(min(self._pause(), options.head_margin)) if cause == "pause" else []
            self._close(cause)
            self._recent = shared
        elif 0 < self._rows(options.partial_interval) <= self._position - self._last_partial:
            self._last_partial = self._position
            for run in self._utterances.runs:
                if not run.error:
                    self._emit(run.partial())

    def _endpoint(self, length: int) -> Cause | None:
        """Return the endpoint rule that ends the utterance here, if one does."""
        options, quiet = self.options, self._position - self._last_speech
        runs = [run for run in self._utterances.runs if not run.error] if self._by_rules else []
        if self._detector and not runs and quiet >= max(1, self._rows(options.tail_margin)):
            return "silence"
        if length + self._block > self._rows(options.max_length):
            return "length"
        if runs and all(rules := [run.endpoint_rule() for run in runs]):
            return "length" if max(rules) == 5 else "pause"
        split = options.split_pause
        if options.detector == "decoder" and not runs:
            split = split or max(options.tail_margin, HOP)
        if split and self._pause() >= split and self._has_words():
            return "pause"
        limits = (run.search.model.source.endpoint.rule5.min_utterance_length for run in runs)
        late = min(
            [_LATE * options.max_length, *(_LATE_FOR_RULE * each for each in limits if each > 0)]
        )
        return "length" if length >= self._rows(late) and self._pause() >= _SHORT_PAUSE else None

    def _close_at_search(self, cause: Cause) -> None:
        """End where the search stands. A network lags, and speech may have begun in that time."""
        assert self._start is not None
        searched = max(run.searched for run in self._utterances.runs)
        lag = max(self._position - self._start - self._rows(searched), 0) if searched else 0
        shared = self._tail(self._seconds(lag) + min(self._pause(), self.options.head_margin))
        self._close(cause, unsearched=lag)
        self._recent = shared
        if not self._detector or self._last_speech > self._position - lag:
            self._open(shared)

    def _close(self, cause: Cause, *, unsearched: int = 0) -> None:
        announced = self._announced or self._has_words()
        if announced and not self._announced:
            self._announce()
        self._start, self._announced = None, False
        if announced:
            end = self._seconds(self._position - unsearched)
            self._utterances.finish(end, cause, self._emit, unsearched=unsearched)

    def _pause(self) -> Seconds:
        pauses = (run.pause() for run in self._utterances.runs if not run.error)
        return round(min(pauses, default=0.0), 6)

    def _has_words(self) -> bool:
        return any(run.error or run.partial().text for run in self._utterances.runs)

    def _tail(self, length: Seconds) -> list[Floats]:
        data = np.concatenate(self._utterances.blocks)
        return [data[max(0, len(data) - self._rows(length)) :].copy()]

    def _joined(self, chunk: ArrayLike) -> Floats:
        """Check a chunk, and return a copy of it behind what is waiting."""
        data = _as_array(chunk).astype(np.float32)
        if not data.size:
            return self._waiting
        if self.kind == "audio":
            require(data.ndim == 1, f"expected one channel of samples, not the shape {data.shape}")
        elif data.ndim != 2 or self._waiting.shape[1:] not in ((), data.shape[1:]):
            raise FormatError(f"expected (frames, dim) with one dim throughout, not {data.shape}")
        return np.concatenate([self._waiting, data]) if len(self._waiting) else data

    def _processed(self, block: Floats) -> Floats:
        if self.kind != "audio":
            return block
        return self.engine.plugins.process_audio(
            block if abs(block).max() < 1e9 else bounded(block)
        )

    @contextmanager
    def _collecting(self) -> Iterator[list[Event]]:
        """Gather events. After an error the stream is ready for the next utterance."""
        self._events = []
        try:
            yield self._events
        except BaseException:
            self.abort()
            raise

    def _emit(self, event: Event) -> None:
        self._core.close()  # a callback may be slow, and what is left of the block is urgent
        self._events.append(event)
        self.engine.plugins.report(event)
        if self.on_event:
            self.on_event(event)

    def _rows(self, seconds: Seconds) -> int:
        return max(round(seconds * self._rate), seconds > 0)

    def _seconds(self, rows: int) -> Seconds:
        return round(rows / self._rate, 6)


def precompile(engine: Engine) -> None:
    """Load or compile the searches' kernels now, so that the first speaker need not wait.

    They hear a second of noise. No plug-in sees it, and no cepstral mean is saved.
    """
    engine = copy(engine)
    engine.plugins = Plugins()
    stream = Stream(engine, StreamOptions(detector="none"))
    noise = np.random.default_rng(0).normal(0, 100, stream._rows(1.0))
    with suppress(KaldipyError):  # some models take only features
        stream.feed(noise)
        stream.abort()
        stream.whole(noise)


def _as_array(chunk: ArrayLike) -> Array:
    if isinstance(chunk, str | bytes):
        raise UsageError(
            f"expected an array, not {type(chunk).__name__}; read a file with "
            'audio_file(name, rate).chunks, and 16-bit bytes with np.frombuffer(data, "<i2")'
        )
    return np.asarray(chunk)
