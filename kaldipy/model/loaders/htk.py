"""An HTK model with the files that go with it, and its conversion to a model folder."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from kaldipy.arrays import Seconds
from kaldipy.feat.config import FrontEndConfig, with_front_end
from kaldipy.feat.htk_options import HtkOptions
from kaldipy.fst.files import write_fst
from kaldipy.io.settings import Settings
from kaldipy.io.streams import Name, atomic_folder
from kaldipy.lang.htk_dictionary import DictionaryEntry, read_dictionary
from kaldipy.lang.language_model import read_lm_fst
from kaldipy.lang.lexicon import Lexicon, write_lexicon
from kaldipy.lm.grammar.files import read_grammar
from kaldipy.lm.grammar.to_fst import grammar_to_fst
from kaldipy.model.htk.convert import convert_model
from kaldipy.model.htk.files import read_hmm_list, read_hmms
from kaldipy.model.htk.model import HmmSet
from kaldipy.model.htk.options import HtkConvertOptions, HtkFiles
from kaldipy.model.loaders.kaldi import ModelFacts
from kaldipy.options import format_options, require


@dataclass(frozen=True, eq=False)
class HtkModel:
    """HMMs, the physical name of each logical name if there is a list, and the features."""

    hmms: HmmSet
    hmm_list: Mapping[str, str] | None
    front_end: HtkOptions

    @classmethod
    def open(cls, name: Name, files: HtkFiles | None = None, **changes: Any) -> HtkModel:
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
    def frame_shift(self) -> Seconds:
        return self.front_end.frame_step / self.front_end.sample_frequency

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
        with_front_end(settings, FrontEndConfig("htk", self.front_end)).write(folder)
