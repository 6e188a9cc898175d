"""Options of ``kaldipy train``."""

from dataclasses import dataclass
from typing import Literal

from kaldipy.options import option, require


@dataclass(frozen=True)
class TrainingOptions:
    """The words, the speakers and the kind of system."""

    lexicon: str = option("", "Lines of WORD PHONE PHONE...; without one, letters are the phones.")
    text: str = option("", "More text for the language model, with one sentence a line.")
    language: str = option("", "A code such as de, to read digits in. By default it is guessed.")
    speakers: Literal["folder", "prefix", "file", "one"] = option(
        "folder", "What tells a file's speaker; a prefix of its name ends at - or _."
    )
    held_out: float = option(
        0.1, "The share of the speech, up to 20 minutes, to test on and not train on; 0 for none."
    )
    system: Literal["mono", "deltas", "lda-mllt", "sat"] | None = option(
        None, "The last stage. By default the amount of speech and the speakers decide."
    )
    keep_work: bool = option(
        False, "Keep OUT/work, with Kaldi's data, lang and experiment folders."
    )

    def __post_init__(self) -> None:
        require(0 <= self.held_out <= 0.5, "--held-out must be from 0 to 0.5")
