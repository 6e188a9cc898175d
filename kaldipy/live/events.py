"""What a stream reports. Times are seconds from the start of the stream."""

from dataclasses import dataclass, field
from typing import Literal, NamedTuple, TypeAlias

from kaldipy.arrays import Floats, Seconds
from kaldipy.lattice.core import Lattice
from kaldipy.twopass.results import Result, Sentence

Cause: TypeAlias = Literal["silence", "pause", "length", "input"]
Reason: TypeAlias = Literal["short", "long", "power", "sound", "search"]


class LiveWord(NamedTuple):
    """A recognised word. It has no `confidence` if the search left no rivals to compare."""

    text: str
    start: Seconds
    end: Seconds
    confidence: float | None


class SoundClass(NamedTuple):
    """The GMM that fits an utterance best, its log10 likelihood, and its share against the rest."""

    name: str
    score: float
    confidence: float


@dataclass(frozen=True)
class SpeechStart:
    """An utterance began at `time`, head margin included."""

    time: Seconds


@dataclass(frozen=True)
class Partial:
    """A search's best words up to `time`. The two-pass search also gives pass 1's `sentence`."""

    search: str
    time: Seconds
    text: str
    sentence: Sentence | None = field(default=None, repr=False, compare=False)


@dataclass(frozen=True)
class SpeechEnd:
    """The utterance that began at `start` ended at `time`. Its results come next.

    Attributes:
        cause: The detector heard silence, the decoder a pause, the utterance reached the greatest
            length, or the input ended it.
        sound: What kind of sound it was, if the stream has GMMs.
        data: Its samples, or its vectors.
    """

    time: Seconds
    start: Seconds
    cause: Cause
    num_frames: int
    sound: SoundClass | None
    data: Floats = field(repr=False, compare=False)


@dataclass(frozen=True)
class Final:
    """A search's words for one utterance.

    Attributes:
        outcome: What the decoder gave. Its frames count from `start`.
    """

    search: str
    start: Seconds
    end: Seconds
    words: tuple[LiveWord, ...]
    outcome: Lattice | Result = field(repr=False, compare=False)

    @property
    def text(self) -> str:
        return " ".join(word.text for word in self.words)

    @property
    def result(self) -> Result | None:
        """The two-pass search's N-best sentences and alignments; None from a graph."""
        return self.outcome if isinstance(self.outcome, Result) else None

    @property
    def lattice(self) -> Lattice:
        return self.outcome.lattice if isinstance(self.outcome, Result) else self.outcome


@dataclass(frozen=True)
class Rejected:
    """An utterance has no words: from the `search` that failed, or else from any."""

    start: Seconds
    end: Seconds
    reason: Reason
    detail: str
    search: str | None = None


Event: TypeAlias = SpeechStart | Partial | SpeechEnd | Final | Rejected
