"""Time-aligned results of recognition and alignment. Times are seconds from the audio's start."""

from collections.abc import Mapping
from dataclasses import dataclass, field


@dataclass(frozen=True)
class Interval:
    """A label on a stretch of the recording, such as a phone."""

    text: str
    start: float
    end: float


@dataclass(frozen=True)
class Alternative:
    """A competing word of the confusion network, with its posterior. No text stands for no word."""

    text: str
    probability: float


@dataclass(frozen=True)
class Word:
    """A word with its start and end times.

    Attributes:
        confidence: The probability that it is right, where that is known.
        alternatives: Its rivals, likeliest first.
    """

    text: str
    start: float
    end: float
    confidence: float | None = None
    alternatives: tuple[Alternative, ...] = ()
    phones: tuple[Interval, ...] = ()


@dataclass(frozen=True)
class Segment:
    """One person's speech between pauses.

    Attributes:
        rejected: Whether this is speech that the grammar does not allow. It then has no words.
    """

    start: float
    end: float
    words: tuple[Word, ...] = ()
    speaker: str = ""
    rejected: bool = False

    @property
    def text(self) -> str:
        return " ".join(word.text for word in self.words)


@dataclass(frozen=True)
class Transcript:
    """The segments of one recording, in order. ``str()`` gives its text.

    Attributes:
        name: What the output formats call the recording.
        tiers: Further labels by the name of their tier, which TextGrids and JSON keep.
    """

    segments: tuple[Segment, ...]
    duration: float
    name: str = "audio"
    tiers: Mapping[str, tuple[Interval, ...]] = field(default_factory=dict)

    @property
    def words(self) -> list[Word]:
        return [word for segment in self.segments for word in segment.words]

    @property
    def text(self) -> str:
        return " ".join(word.text for word in self.words)

    def __str__(self) -> str:
        return self.text
