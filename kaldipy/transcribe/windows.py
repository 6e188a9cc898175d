"""Sort the speech of many recordings into windows, each of which is adapted to on its own."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from kaldipy.arrays import Floats, Seconds
from kaldipy.corpus.sound import Sound, name_of, open_sound
from kaldipy.errors import KaldipyError
from kaldipy.export.transcript import Segment, Transcript
from kaldipy.io.audio import convert, warn_of_narrow_band
from kaldipy.vad.segmenter import cut_at_pauses


@dataclass(eq=False)
class PendingRecording:
    """One input, and what is known of it so far."""

    sound: Sound
    sample_rate: float | None
    speaker: str = ""
    segments: list[Segment] = field(default_factory=list)
    duration: Seconds = 0.0
    error: KaldipyError | None = None
    is_done: bool = False

    def stretches(self, rate: int, min_pause: Seconds) -> Iterator["Stretch"]:
        """Give its speech at `rate`, and then an empty stretch that marks its end."""
        try:
            with open_sound(self.sound, self.sample_rate) as source:
                claimed = (source.num_samples or 0) / source.sample_rate
                warn_of_narrow_band(source.sample_rate, rate)
                blocks = convert(source, sample_rate=rate, quiet=True).blocks
                for offset, samples in cut_at_pauses(self._timed(blocks, rate), rate, min_pause):
                    start, end = offset / rate, (offset + len(samples)) / rate
                    yield Stretch(
                        self, start, end, samples, min(end / claimed, 1) if claimed else 0
                    )
        except KaldipyError as error:
            self.error = error
        except OSError as error:
            self.error = KaldipyError(f"cannot read {self.sound}: {error.strerror or error}")
        yield Stretch(self, self.duration, self.duration, None, 1.0)

    def outcome(self) -> Transcript | KaldipyError:
        """Return its transcript, or why it has none."""
        duration = round(self.duration, 6)
        return self.error or Transcript(tuple(self.segments), duration, name_of(self.sound))

    def _timed(self, blocks: Iterable[Floats], rate: int) -> Iterator[Floats]:
        for block in blocks:
            self.duration += len(block) / rate
            yield block[:, 0]


class Stretch(NamedTuple):
    """A part of a recording between pauses. `share` of the recording ends with it."""

    recording: PendingRecording
    start: Seconds
    end: Seconds
    samples: Floats | None
    share: float


def in_windows(stretches: Iterable[Stretch], length: Seconds) -> Iterator[list[Stretch]]:
    """Group stretches into about `length` of speech. A short last group joins the one before."""
    full: list[Stretch] = []
    window: list[Stretch] = []
    seconds = 0.0
    for stretch in stretches:
        window.append(stretch)
        seconds += stretch.end - stretch.start
        if full and seconds >= length / 2:
            yield full
            full = []
        if seconds >= length:
            full, window, seconds = window, [], 0.0
    if full or window:
        yield full + window
