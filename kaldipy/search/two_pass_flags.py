"""What a two-pass search is given: its words, its language model and its settings."""

from dataclasses import dataclass
from typing import Any

from kaldipy.model.htk.options import HtkFiles, ScoringOptions
from kaldipy.options import option, require
from kaldipy.twopass.options import NetworkOptions, TwoPassOptions

WORD_FLAGS = {"dictionary", "lm", "grammar", "words", "word_list", "encoding"}
"""The flags of `TwoPassFlags` that the graph decoder takes too."""


@dataclass(frozen=True, kw_only=True)
class TwoPassFlags:
    """The two weights here replace those of `search`, since their defaults depend on the model.

    `files` and `scoring` are for HTK models only.
    """

    dictionary: str = option("", "An HTK dictionary or a lexicon. By default the model's own.")
    lm: str = option("", "A forward N-gram, or Julius's binary one. By default the model's own.")
    backward_lm: str = option("", "A backward N-gram, alone or beside --lm (Julius's -nrl).")
    grammar: str = option("", "Grammars in place of an N-gram, of any kind, joined by commas.")
    words: str = option("", "A file of phrases, one a line, in its place.")
    word_list: str = option("", "Isolated words with their phones, in its place (Julius's -w).")
    encoding: str | None = option(None, "Of these files. By default UTF-8, EUC-JP or Shift-JIS.")
    lm_weight: float | None = option(
        None, "Weight of the language model. By default the model's, 12, or 8 for HTK's."
    )
    insertion_penalty: float | None = option(
        None, "Log10 score for each word. By default the model's, 0, or -2 for HTK's with N-grams."
    )
    network: NetworkOptions = NetworkOptions()
    search: TwoPassOptions = TwoPassOptions()
    files: HtkFiles = HtkFiles()
    scoring: ScoringOptions = ScoringOptions()

    def __post_init__(self) -> None:
        require(
            not (self.has_grammar and (self.lm or self.backward_lm)),
            "give N-grams (--lm, --backward-lm) or grammars (--grammar, --words, --word-list), "
            "not both",
        )

    @property
    def model_options(self) -> dict[str, Any]:
        """Those that are for `Model.open`."""
        return {"files": self.files, "scoring": self.scoring}

    @property
    def has_grammar(self) -> bool:
        return bool(self.grammar or self.words or self.word_list)
