"""The options of the two-pass search: how its network is compiled, and how it is searched."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

from kaldipy.options import flag_name, option, require


@dataclass(frozen=True)
class NetworkOptions:
    """How a dictionary and a language model become a network of words."""

    short_pause: str = option(
        "", "A phone, such as sp, that may come between any two words and is no phone's context."
    )
    short_pause_penalty: float = option(-1.0, "Log10 score added for each such short pause.")
    cross_word: bool = option(
        True, "Use neighbouring words' phones as contexts; false suits word-internal triphones."
    )
    head_word: str = option("<s>", "The dictionary's word for the silence that opens a sentence.")
    tail_word: str = option("</s>", "The dictionary's word for the silence that closes one.")
    missing_triphones: Literal["error", "back-off"] = option(
        "error", "Refuse words that need a triphone which the model lacks, or use a stand-in."
    )


class Widths(NamedTuple):
    """The options that a preset decides."""

    first_beam: float
    first_min_active: int
    first_max_active: int
    trellis_beam: float
    second_beam: float
    envelope: int
    graph_beam: float


_LARGEST_COUNT = 1 << 20


def _preset(name: str, lm_weight: float) -> Widths:
    """Pass 2's beams grow with the LM weight, since most of what it corrects is LM scores."""
    if name == "efficient":
        return Widths(150.0, 150, 1000, 100.0, 5.5 * lm_weight, 20, 3.0 * lm_weight)
    return Widths(180.0, 250, 2500, 130.0, 7.5 * lm_weight, 50, 5.0 * lm_weight)


@dataclass(frozen=True)
class TwoPassOptions:
    """How paths are scored and pruned. Beams are differences of natural log-likelihoods."""

    preset: Literal["standard", "efficient"] = option(
        "standard", "Sets each beam and limit that is not given: for accuracy, or for speed."
    )
    lm_weight: float = option(8.0, "Weight of the language model against the log-likelihoods.")
    insertion_penalty: float = option(0.0, "Log10 score added for each word; below 0 gives fewer.")
    first_lm_weight: float | None = option(None, "Another --lm-weight for pass 1.")
    first_insertion_penalty: float | None = option(None, "Another --insertion-penalty for pass 1.")
    first_beam: float | None = option(None, "Pass 1 drops paths this far behind the best.")
    first_min_active: int | None = option(
        None, "Pass 1 widens its beams, up to eight times, to keep this many phones a frame."
    )
    first_max_active: int | None = option(None, "Pass 1 keeps at most this many phones a frame.")
    trellis_beam: float | None = option(
        None, "Pass 2 sees only words that ended this close to pass 1's best path."
    )
    second_beam: float | None = option(None, "Pass 2 drops hypotheses this far behind the best.")
    envelope: int | None = option(None, "Pass 2 extends at most this many hypotheses a frame.")
    graph_beam: float | None = option(
        None, "The word graph and the N-best list hold the sentences this close to the best."
    )
    nbest: int = option(1, "List up to this many sentences.")
    factoring: Literal["unigram", "bigram"] = option(
        "unigram", "What pass 1 expects of a word not yet ended. Bigrams prune better, but slowly."
    )
    word_pairs: int = option(
        1, "Above 1, pass 1 follows this many previous words apart (the word-pair approximation)."
    )
    confidence_scale: float = option(
        1.0, "Sharpness of word confidences: 1 weighs the language model by 1; less is flatter."
    )

    def __post_init__(self) -> None:
        counts = ("nbest", "word_pairs")
        weights = ("lm_weight", "first_lm_weight", "confidence_scale")
        for name in (*Widths._fields, *counts, *weights):
            value = getattr(self, name)
            require(value is None or value > 0, f"{flag_name(name)} is {value}; give more than 0")
        for name in (*weights, "insertion_penalty", "first_insertion_penalty"):
            value = getattr(self, name)
            require(abs(value or 0) < 1e6, f"{flag_name(name)} is {value}; that is too large")
        require(
            self.preset in ("standard", "efficient"),
            f"--preset is {self.preset}; give standard or efficient",
        )

    @property
    def widths(self) -> Widths:
        """The beams and limits in force."""
        preset = _preset(self.preset, float(self.lm_weight))
        chosen = (getattr(self, name) or value for name, value in preset._asdict().items())
        return Widths._make(
            float(value) if isinstance(usual, float) else min(int(value), _LARGEST_COUNT)
            for usual, value in zip(preset, chosen)
        )
