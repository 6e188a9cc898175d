"""HTK's and Julius's model files, and their conversion to a model folder."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from kaldipy.errors import MismatchError, UsageError
from kaldipy.feat.config import FrontEndConfig
from kaldipy.feat.htk_options import HtkOptions
from kaldipy.fst.files import write_fst
from kaldipy.hmm.phone_models import PhoneModels
from kaldipy.hmm.transitions import TransitionModel
from kaldipy.io.settings import Settings
from kaldipy.io.streams import Name, atomic_folder
from kaldipy.lang.htk_dictionary import DictionaryEntry, read_dictionary
from kaldipy.lang.language_model import read_lm_fst
from kaldipy.lang.lexicon import Lexicon, write_lexicon
from kaldipy.lm.grammar.files import read_grammar
from kaldipy.lm.grammar.to_fst import grammar_to_fst
from kaldipy.model.base import Model, ModelFacts
from kaldipy.model.front_end import store_model_front_end
from kaldipy.model.htk.convert import convert_model
from kaldipy.model.htk.files import read_hmm_list, read_hmms
from kaldipy.model.htk.model import HmmSet
from kaldipy.model.htk.options import HtkConvertOptions, HtkFiles, ScoringOptions
from kaldipy.model.htk.phones import phone_models
from kaldipy.model.htk.scoring import GaussianFunction, HtkScorer
from kaldipy.model.scoring import LazyScoring, Scorer, Scoring
from kaldipy.options import format_options, require

_JULIUS_WEIGHT, _JULIUS_PENALTY = 8.0, -2.0


def load(
    path: Path,
    *,
    files: HtkFiles | None = None,
    scoring: ScoringOptions | None = None,
    gaussians: GaussianFunction | None = None,
    front_end: Mapping[str, Any] | None = None,
) -> HtkModel | None:
    """Open a file as HMM definitions, with changes to the options of its `front_end`."""
    if path.is_dir() or not path.exists():
        return None
    model = HtkModel.open(path, files, **front_end or {})
    return replace(model, scoring=scoring, gaussians=gaussians)


@dataclass(frozen=True, eq=False)
class HtkModel(Model):
    """HMMs, the physical name of each logical name if there is a list, and the features.

    It has no words of its own, and no graph until it is converted.

    Attributes:
        scoring: Gaussian pruning.
        gaussians: Computes its Gaussians, in place of our kernels.
        network: Scores its states in place of its Gaussians.
    """

    default_decoder = "two-pass"

    hmms: HmmSet
    hmm_list: Mapping[str, str] | None
    front_end: HtkOptions
    scoring: ScoringOptions | None = field(default=None, kw_only=True)
    gaussians: GaussianFunction | None = field(default=None, kw_only=True)
    network: Scorer | None = field(default=None, kw_only=True)

    @classmethod
    def open(cls, name: Name, files: HtkFiles | None = None, **changes: Any) -> HtkModel:  # type: ignore[override]
        """Read ``hmmdefs`` or a binary HMM.

        The front end has the kind and size in the model's header. Its other options are
        `changes`, else the HTK configuration's, else a binary HMM's own, else Julius's defaults.
        """
        files = files or HtkFiles()
        hmms = read_hmms(*filter(None, files.hmm_macros.split(",")), name)
        hmm_list = read_hmm_list(files.hmm_list, hmms) if files.hmm_list else None
        options = HtkOptions.read(files.htk_config) if files.htk_config else hmms.embedded
        wanted = replace(options or HtkOptions(), **changes)
        fitted = hmms.front_end(wanted)
        require(
            fitted.kind == wanted.kind or "target_kind" not in changes,
            f"{hmms.source} takes {fitted.kind} features; drop --target-kind",
        )
        require(
            fitted.num_ceps == wanted.num_ceps or "num_ceps" not in changes,
            f"{hmms.source} takes {fitted.num_ceps} cepstra; drop --num-ceps",
        )
        return cls(hmms, hmm_list, fitted)

    @property
    def path(self) -> Path:
        return Path(self.hmms.source)

    @cached_property
    def settings(self) -> Settings:
        return Settings()

    @cached_property
    def facts(self) -> ModelFacts:
        return ModelFacts(unknown_word="")  # its dictionary says what each word prints

    @cached_property
    def feature_config(self) -> FrontEndConfig:
        return FrontEndConfig("htk", self.front_end)

    @property
    def dim(self) -> int:
        return self.hmms.dim

    def check_features(self, raw_dim: int) -> None:
        if raw_dim != self.dim and not self.network:  # a network checks its own input
            raise MismatchError(
                f"the features have {raw_dim} values a frame, but the model takes {self.dim} of "
                f"{self.hmms.kind}; use compute-htk-feats --model"
            )

    @cached_property
    def scorer(self) -> Scorer:
        return self.network or HtkScorer(self.hmms, self.scoring, gaussians=self.gaussians)

    def unadapted(self) -> Scoring:
        return LazyScoring(self.scorer)

    @property
    def num_pdfs(self) -> int:
        return len(self.hmms.states)

    @property
    def transitions(self) -> TransitionModel:
        raise UsageError(
            f"{self.path} is an HTK model, which only the two-pass search takes as it is; "
            "make a model folder of it with convert-htk-model"
        )

    @cached_property
    def phone_models(self) -> PhoneModels:
        return phone_models(self.hmms, self.hmm_list)

    def two_pass_weights(self, *, has_grammar: bool) -> tuple[float, float]:
        return _JULIUS_WEIGHT, 0.0 if has_grammar else _JULIUS_PENALTY

    def _packed(self, pattern: str, what: str) -> Path:
        raise UsageError(
            f"{self.path} has no words of its own; give --dictionary and --lm, or --grammar"
        )

    def convert(
        self,
        folder: Name,
        options: HtkConvertOptions | None = None,
        *,
        dictionary: Name | None = None,
        lm: Name | None = None,
        grammar: Name | None = None,
    ) -> None:
        """Write a model folder with ``lang/``, which has ``G.fst`` given an `lm` or a `grammar`.

        The words are the dictionary's, and those that the grammar has pronunciations for.
        """
        require(not (lm and grammar), "give --lm or --grammar, not both")
        rules = read_grammar(grammar) if grammar else None
        entries = read_dictionary(dictionary) if dictionary else []
        entries += [
            DictionaryEntry(w.text, w.phones) for w in (rules.words if rules else ()) if w.phones
        ]
        require(bool(entries), "give --dictionary, or a --grammar with pronunciations")
        with atomic_folder(folder) as new:
            lang = convert_model(self.hmms, self.hmm_list, entries, new, options)
            self._describe(new, lang.lexicon)
            if lm:
                write_fst(read_lm_fst(lang, lm), lang.folder / "G.fst")
            if rules:
                write_fst(grammar_to_fst(rules, lang.words), lang.folder / "G.fst")

    def _describe(self, folder: Path, lexicon: Lexicon) -> None:
        """Add what `Model` needs to compile other graphs, and to start from audio."""
        write_lexicon(lexicon, folder / "lexicon.txt")
        facts = ModelFacts(
            optional_silence=lexicon.optional_silence or "",
            silence_probability=lexicon.silence_probability,
        )
        settings = Settings().with_section("model", format_options(facts, changed_only=True))
        flags = store_model_front_end({"--kind": "htk", **self.feature_config.flags()}, folder)
        settings.with_section("front-end", flags).write(folder)
