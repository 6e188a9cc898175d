"""What the server's clients may ask for, and what they get if they do not."""

from dataclasses import dataclass

from kaldipy.options import option, require

MAX_PHRASE_WORDS = 10_000
_MAX_ALTERNATIVES = 100
_LEAST_RATE, _GREATEST_RATE = 4000, 192_000


@dataclass(frozen=True, kw_only=True)
class SessionOptions:
    """A client's ``config`` message overrides these."""

    sample_rate: float | None = option(
        None, "The rate of a client's audio, unless it states one. By default the model's."
    )
    words: bool = option(True, "Give the times of words, unless a client says otherwise.")
    max_alternatives: int = option(0, "Sentences in a result, unless a client says otherwise.")

    def __post_init__(self) -> None:
        require(
            self.sample_rate is None or _LEAST_RATE <= self.sample_rate <= _GREATEST_RATE,
            f"the sample rate must be {_LEAST_RATE} to {_GREATEST_RATE}, not {self.sample_rate}",
        )
        require(
            0 <= self.max_alternatives <= _MAX_ALTERNATIVES,
            f"the number of alternatives must be 0 to {_MAX_ALTERNATIVES}",
        )
