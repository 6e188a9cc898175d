"""A model folder, and what can be learned or made from it."""

import hashlib
import logging
import os
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

from kaldipy import __version__
from kaldipy.errors import UsageError
from kaldipy.feat.config import FrontEndConfig, read_front_end
from kaldipy.fst.core import Fst
from kaldipy.fst.files import write_fst
from kaldipy.graph.hclg import compile_graph
from kaldipy.io.cache import cached_folder
from kaldipy.io.serial import read_object
from kaldipy.io.settings import Settings
from kaldipy.io.streams import Name
from kaldipy.io.symbols import SymbolTable
from kaldipy.lang.g2p import Guesser, Guesses
from kaldipy.lang.lexicon import Lexicon, read_lexicon
from kaldipy.lang.phones import real_phones, strip_position, word_boundaries
from kaldipy.lang.transducer import NumberedLexicon, number_lexicon
from kaldipy.lm.files import read_lm
from kaldipy.lm.ngram import NgramModel
from kaldipy.lm.to_fst import lm_to_fst
from kaldipy.model.systems.base import AcousticSystem
from kaldipy.model.systems.kinds import open_system
from kaldipy.options import option, parse_options
from kaldipy.tree.context import ContextDependency

_log = logging.getLogger(__name__)

IN_THE_BOX = Path(__file__).resolve().parents[2] / "models" / "english"
_NEURAL = "hf:"
_SILENCE_NAME = re.compile(r"sil|sp|spn|nsn|lau|pau", re.IGNORECASE)


@dataclass(frozen=True)
class ModelFacts:
    """The ``[model]`` section of ``kaldipy.conf``: what a Kaldi experiment folder does not say."""

    adaptation: str | None = option(None, "How to adapt to each speaker.")
    silence_phones: str | None = option(None, "Names of the phones that are not speech.")
    optional_silence: str = option("SIL", "The phone that may come between words.")
    silence_probability: float = option(0.5, "How often it does.")
    unknown_word: str = option("<UNK>", "The word that stands for those the lexicon lacks.")


def is_neural(path: Path) -> bool:
    """Say whether a model's name is ``hf:NAME``, that of a CTC network."""
    return str(path).startswith(_NEURAL) and not path.exists()


def locate_model(name: Name | None = None) -> Path:
    """Return the path that was named, else ``$KALDIPY_MODEL``, else the model in the box."""
    path = Path(name or os.environ.get("KALDIPY_MODEL") or IN_THE_BOX)
    if not path.exists() and not is_neural(path):
        source = "check the path" if name else "correct or unset KALDIPY_MODEL"
        raise UsageError(f"there is no model {path}; {source}")
    return path


@dataclass(frozen=True)
class Model:
    """A Kaldi experiment folder. Each part is read when it is first asked for.

    One that also has ``lexicon.txt`` and a language model ``lm.*`` needs no graph of its own.
    """

    folder: Path
    adaptation: str | None = None

    @classmethod
    def open(cls, name: Name | None = None, *, adaptation: str | None = None) -> "Model":
        """Open a folder, ``hf:NAME`` or the default model.

        `adaptation` replaces the folder's own kind.
        """
        folder = locate_model(name)
        if is_neural(folder):
            from kaldipy.model.loaders.huggingface import CtcModel

            return CtcModel.load(str(folder).removeprefix(_NEURAL), adaptation)
        if not (folder / "final.mdl").is_file():
            raise UsageError(f"{folder} is not a model folder; name the one that holds final.mdl")
        return cls(folder, adaptation)

    @cached_property
    def settings(self) -> Settings:
        return Settings.read(self.folder)

    @cached_property
    def facts(self) -> ModelFacts:
        return parse_options(ModelFacts, self.settings.section("model"), self.settings.source)

    @cached_property
    def system(self) -> AcousticSystem:
        return open_system(self.folder, self.adaptation or self.facts.adaptation)

    @cached_property
    def front_end(self) -> FrontEndConfig | None:
        """What made the features that it was trained on. A folder of Kaldi's does not say."""
        return read_front_end(self.settings)

    def find_front_end(self, config: Name | None = None) -> FrontEndConfig:
        """Return the one in the file `config`, else its own, else that of the recipe around it."""
        if config:
            return FrontEndConfig.read(config)
        if self.front_end:
            return self.front_end
        if (usual := self.folder.resolve().parent.parent / "conf/mfcc.conf").is_file():
            _log.info("Taking the front end from %s.", usual)
            return FrontEndConfig.read(usual)
        raise UsageError(
            f"{self.folder} does not say how its features were made; "
            "name the recipe's conf/mfcc.conf with --feature-config"
        )

    @cached_property
    def tree(self) -> ContextDependency:
        return read_object(self.folder / "tree", ContextDependency.read)

    @cached_property
    def phones(self) -> SymbolTable:
        return SymbolTable.read(self.folder / "phones.txt")

    @cached_property
    def word_boundaries(self) -> Mapping[int, str]:
        """Each phone-id's place in a word; empty if the phones do not tell."""
        return word_boundaries(self.phones)

    @cached_property
    def silence_phones(self) -> list[int]:
        """The phone-ids that are not speech. Unless the folder lists them, their names tell."""
        if not (self.folder / "phones.txt").exists():
            return []
        phones = real_phones(self.phones)
        if self.facts.silence_phones is not None:
            names = set(self.facts.silence_phones.split())
        elif self.word_boundaries:  # only silences also come without a position
            names = {name for name in phones if name == strip_position(name)}
        else:
            names = set(filter(_SILENCE_NAME.fullmatch, phones))
        return [number for name, number in phones.items() if {name, strip_position(name)} & names]

    @cached_property
    def lexicon(self) -> Lexicon:
        return self.with_silence(read_lexicon(self._packed("lexicon.txt", "lexicon")))

    @cached_property
    def lm_path(self) -> Path:
        return self._packed("lm.*", "language model")

    @cached_property
    def lm(self) -> NgramModel:
        return read_lm(self.lm_path)

    def guesser(self, lexicon: Lexicon) -> Callable[[Iterable[str]], Guesses]:
        """Return a function that pronounces the words that a lexicon lacks, and loads only once."""
        return Guesser(lexicon).guess_missing

    def with_silence(self, lexicon: Lexicon) -> Lexicon:
        """Give a lexicon the silence between words that this model was trained with."""
        facts = self.facts
        return replace(
            lexicon,
            optional_silence=facts.optional_silence or None,
            silence_probability=facts.silence_probability,
        )

    def compile(self, lexicon: NumberedLexicon, grammar: Fst, *, quiet: bool = True) -> Fst:
        """Compile HCLG for this model, in memory."""
        progress = None if quiet else lambda step, share: _log.info("%3d%% %s", 100 * share, step)
        return compile_graph(
            lexicon, grammar, self.tree, self.system.transitions, progress=progress
        )

    def graph_folder(self) -> Path:
        """Return the folder's own graph, or else that of its lexicon and language model."""
        own = sorted(path.parent for path in self.folder.glob("graph*/HCLG.fst"))
        if len(own) == 1 or self.folder / "graph" in own:
            return own[0]
        if not any(self.folder.glob("lm.*")):
            raise UsageError(
                f"{self.folder} has the graphs {', '.join(path.name for path in own)}; "
                "choose one with --graph"
                if own
                else f"{self.folder} has no graph; name one with --graph, or make it with "
                f"graphs/mkgraph.sh LANG {self.folder} {self.folder / 'graph'}"
            )
        return self.cached_graph()

    def cached_graph(self, lexicon: Lexicon | None = None, lm: NgramModel | None = None) -> Path:
        """Return a graph folder in the user's cache, compiling it if this is its first use.

        By default the lexicon and the language model are the model's own.
        """
        digest = hashlib.sha256(repr((__version__, self.facts)).encode())
        for path in [*self._graph_sources(lexicon is None), *([] if lm else [self.lm_path])]:
            digest.update(path.read_bytes())
        transitions = self.system.transitions
        for array in (transitions.tuples, transitions.log_probs, *(lm.tables if lm else ())):
            digest.update(array.tobytes() if hasattr(array, "tobytes") else repr(array).encode())
        digest.update(repr((lexicon and vars(lexicon)["entries"], lm and lm.words)).encode())
        return cached_folder(
            f"graph-{digest.hexdigest()[:24]}",
            lambda folder: self._write_graph(lexicon or self.lexicon, lm or self.lm, folder),
        )

    def _graph_sources(self, with_lexicon: bool) -> list[Path]:
        """List the files, but for the language model, whose change calls for a new graph."""
        lexicon = [self._packed("lexicon.txt", "lexicon")] if with_lexicon else []
        return [self.folder / "tree", self.folder / "phones.txt", *lexicon]

    def _write_graph(self, lexicon: Lexicon, lm: NgramModel, folder: Path) -> None:
        which = "the built-in model" if self.folder == IN_THE_BOX else self.folder
        _log.info("Compiling a decoding graph for %s. This is needed only once.", which)
        unknown = self.facts.unknown_word
        numbered = number_lexicon(lexicon.restricted_to([*lm.words, unknown]), self.phones)
        grammar = lm_to_fst(
            lm, numbered.words, unknown_word=unknown if unknown in lexicon else None
        )
        write_fst(self.compile(numbered, grammar, quiet=False), folder / "HCLG.fst", const=True)
        write_fst(grammar, folder / "G.fst")
        numbered.words.write(folder / "words.txt")

    def _packed(self, pattern: str, what: str) -> Path:
        for path in sorted(self.folder.glob(pattern)):
            return path
        raise UsageError(f"{self.folder} has no {what} ({pattern}); add one with pack-model")
