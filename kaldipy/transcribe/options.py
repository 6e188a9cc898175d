"""How a recognizer cuts, adapts, searches and rejects."""

import math
from dataclasses import dataclass, field

from kaldipy.model.decode_options import DecodeOptions
from kaldipy.options import option, require


@dataclass(frozen=True)
class RecognizerOptions:
    """How a `Recognizer` cuts, adapts, searches and rejects."""

    min_pause: float = option(
        1.0, "Seconds of quiet that end a segment, and so a sentence of a grammar."
    )
    adaptation_window: float = option(
        60.0, "Seconds of speech to adapt to at a time; less follows changes of speaker sooner."
    )
    max_misfit: float = option(
        1.0, "Speech that fits a grammar worse than this is rejected; inf forces it in."
    )
    search: DecodeOptions = field(default_factory=DecodeOptions)

    def __post_init__(self) -> None:
        require(self.min_pause >= 0.1, "--min-pause must be at least 0.1 seconds")
        require(
            0 < self.adaptation_window < math.inf, "--adaptation-window must be a positive number"
        )
