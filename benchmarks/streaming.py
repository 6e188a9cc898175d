"""The jobs of the live rows. Each runs in a process of its own and prints its figures as JSON."""

import json
import os
import sys
import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from kaldipy.arrays import Floats
from kaldipy.io.audio import read_audio
from kaldipy.io.datadir import DataDir
from kaldipy.live.engine import Engine
from kaldipy.live.events import Event, Final, Partial, SpeechEnd
from kaldipy.live.models import LiveModel
from kaldipy.live.stream import Stream
from kaldipy.lm.grammar.core import phrase_grammar
from kaldipy.search.language import Language

_RATE = 16_000
_CHUNK = 320  # 20 ms, as a sound card or a telephone line gives


class Delays:
    """How far one stream's results lag its audio. `now` is the time since that audio began."""

    def __init__(self, now: Callable[[], float]) -> None:
        self._now = now
        self._shown: float | None = None
        self.partials: list[float] = []
        self.finals: list[float] = []

    def note(self, event: Event) -> None:
        """A partial's lag is taken at its greatest: when the next one replaces it."""
        if isinstance(event, Partial):
            self.partials.append(self._now() - (self._shown or event.time))
            self._shown = event.time
        elif isinstance(event, SpeechEnd):
            self._shown = None
        elif isinstance(event, Final):
            self.finals.append(self._now() - event.end)


class HastyClock:
    """Real time without the waiting: work takes its CPU time, and a wait takes none."""

    def __init__(self) -> None:
        self._origin = time.thread_time()

    def now(self) -> float:
        return time.thread_time() - self._origin

    def wait_until(self, moment: float) -> None:
        self._origin -= max(0.0, moment - self.now())


class WallClock:
    """Real time, from `delay` seconds on."""

    def __init__(self, delay: float) -> None:
        self._origin = time.perf_counter() + delay

    def now(self) -> float:
        return time.perf_counter() - self._origin

    def wait_until(self, moment: float) -> None:
        if (ahead := moment - self.now()) > 0:
            time.sleep(ahead)


def dictate(folder: str) -> dict[str, Any]:
    """Join each speaker's utterances into one stream, and recognise it with the defaults."""
    speakers = _speakers(folder)
    engine = _warm_engine(next(iter(speakers.values())))
    began = time.process_time()
    words, delays = zip(*(_listen(engine, audio, HastyClock()) for audio in speakers.values()))
    cost = (time.process_time() - began) * _RATE / sum(map(len, speakers.values()))
    return {"heard": dict(zip(speakers, words)), "figures": _figures(cost, delays)}


def crowd(folder: str, count: str, seconds: str) -> dict[str, Any]:
    """Run streams of different speech in real time, a thread each. They join within 5 seconds."""
    speech = np.concatenate(list(_speakers(folder).values()))
    engine, length, size = _warm_engine(speech), int(seconds) * _RATE, int(count)
    starts = np.linspace(0, len(speech) - length, size).astype(int)
    audios = [speech[first : first + length] for first in starts]
    clocks = [WallClock(delay) for delay in np.linspace(0, 5, size)]
    began = time.process_time()
    with ThreadPoolExecutor(size) as threads:
        words, delays = zip(*threads.map(partial(_listen, engine), audios, clocks))
    return _figures((time.process_time() - began) / size / int(seconds), delays) | {
        "worst lag ms": 1000 * max(max(each.partials + each.finals) for each in delays),
        "words": sum(map(len, words)),
    }


def swap() -> dict[str, Any]:
    """Replace a running search's grammar by one of 1,000 other words, made from text."""
    engine = Engine()
    engine.add_model("default", LiveModel())
    engine.set_language("commands", Language().with_grammar(phrase_grammar(["YES", "NO"])))
    engine.add_search("commands", language="commands")
    words = [entries[0].name for entries in engine.models["default"].words.values()]
    words = [word for word in words if word.isalpha()]
    cpu, wall = [], []
    for first in range(15):
        chosen = words[first :: len(words) // 1000][:1000]
        began = time.thread_time(), time.perf_counter()
        engine.set_language("commands", Language().with_grammar(phrase_grammar(chosen)))
        cpu.append(1000 * (time.thread_time() - began[0]))
        wall.append(1000 * (time.perf_counter() - began[1]))
    return {
        "median ms, CPU": float(np.median(cpu)),
        "slowest ms, CPU": max(cpu),
        "median ms, wall": float(np.median(wall)),
    }


def endure(folder: str, minutes: str) -> dict[str, Any]:
    """Take dictation for 20 seconds of each minute, in faint noise, from changing speakers."""
    speech = np.concatenate(list(_speakers(folder).values()))
    stream, length = Stream(Engine.open()), 20 * _RATE
    noise = np.random.default_rng(0).normal(0, 20, 60 * _RATE).astype(np.float32)
    figures, finals, quarter = {}, 0, int(minutes) // 4
    for minute in range(1, int(minutes) + 1):
        audio, first = noise.copy(), length * minute % (len(speech) - length)
        audio[_RATE : _RATE + length] += speech[first : first + length]
        for second in np.split(audio, 60):
            finals += sum(isinstance(event, Final) for event in stream.feed(second))
        if minute % quarter == 0:
            pages = int(Path("/proc/self/statm").read_text().split()[1])
            figures[f"MB at {minute} min"] = pages * os.sysconf("SC_PAGE_SIZE") / 2**20
    return {**figures, "utterances": finals}


def _listen(
    engine: Engine, audio: Floats, clock: HastyClock | WallClock
) -> tuple[list[str], Delays]:
    """Feed each chunk when its last sample is due."""

    def chunks() -> Iterator[Floats]:
        for first in range(0, len(audio), _CHUNK):
            clock.wait_until(min(first + _CHUNK, len(audio)) / _RATE)
            yield audio[first : first + _CHUNK]

    delays = Delays(clock.now)
    events = Stream(engine, on_event=delays.note).events(chunks())
    return [word.text for each in events if isinstance(each, Final) for word in each.words], delays


def _figures(cost: float, delays: Sequence[Delays]) -> dict[str, float]:
    partials, finals = zip(*((each.partials, each.finals) for each in delays))
    return {
        "CPU s per audio s": cost,
        "partial p95 ms": 1000 * float(np.percentile(np.concatenate(partials), 95)),
        "final p95 ms": 1000 * float(np.percentile(np.concatenate(finals), 95)),
    }


def _speakers(folder: str) -> dict[str, Floats]:
    data, parts = DataDir.read(folder), defaultdict(list)
    for key, name in sorted(data.table("wav.scp").items()):
        parts[data.utt2spk[key]].append(read_audio(name).samples)
    return {speaker: np.concatenate(samples) for speaker, samples in parts.items()}


def _warm_engine(speech: Floats) -> Engine:
    """Open the default model, and load its kernels by recognising a little."""
    engine = Engine.open()
    list(Stream(engine).events([speech[: 10 * _RATE], None, speech[:_RATE]]))
    return engine


if __name__ == "__main__":
    jobs: list[Callable[..., dict[str, Any]]] = [dictate, crowd, swap, endure]
    print(json.dumps({job.__name__: job for job in jobs}[sys.argv[1]](*sys.argv[2:])))
