"""`Model`: all that depends on the kind of model, so that nothing above asks which it has."""

from __future__ import annotations

import logging
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar, Literal, TypeAlias

from kaldipy import __version__
from kaldipy.decoder.endpoint import EndpointOptions
from kaldipy.errors import UsageError
from kaldipy.feat.config import FrontEndConfig
from kaldipy.feat.map_cmn import MapCmnOptions
from kaldipy.fst.core import Fst
from kaldipy.fst.files import write_fst
from kaldipy.graph.hcl import compile_hcl
from kaldipy.graph.hclg import GraphOptions, compile_graph
from kaldipy.hmm.phone_models import PhoneModels, TreePhoneModels
from kaldipy.io.cache import cached_folder
from kaldipy.io.serial import read_object
from kaldipy.io.settings import Settings
from kaldipy.io.streams import Name
from kaldipy.io.symbols import SymbolTable
from kaldipy.lang.g2p import Guesser, Guesses
from kaldipy.lang.lexicon import Lexicon, Pronunciation, read_lexicon
from kaldipy.lang.phones import real_phones, strip_position, word_boundaries
from kaldipy.lang.transducer import NumberedLexicon, number_lexicon
from kaldipy.lattice.notes import Notes
from kaldipy.lm.files import read_lm, read_ngram_pair
from kaldipy.lm.ngram import LN10, NgramModel
from kaldipy.lm.reversal import NgramPair
from kaldipy.lm.to_fst import lm_to_fst
from kaldipy.model import graphs
from kaldipy.model.acoustic import AcousticModel
from kaldipy.model.decode_options import KALDI_DECODING, DecodeOptions
from kaldipy.model.front_end import read_model_front_end
from kaldipy.model.loaders.registry import IN_THE_BOX, given_flags, load_model
from kaldipy.model.speaker import SpeakerState
from kaldipy.options import format_options, option, parse_options, require
from kaldipy.tree.context import ContextDependency

_log = logging.getLogger(__name__)

DecoderName: TypeAlias = Literal["graph", "two-pass"]

_SILENCE_NAME = re.compile(r"sil|sp|spn|nsn|lau|pau", re.IGNORECASE)


@dataclass(frozen=True)
class ModelFacts:
    """The ``[model]`` section of ``kaldipy.conf``: what a Kaldi experiment folder does not say."""

    adaptation: str | None = option(None, "How to adapt to each speaker.")
    silence_phones: str | None = option(None, "Names of the phones that are not speech.")
    optional_silence: str = option("SIL", "The phone that may come between words.")
    silence_probability: float = option(0.5, "How often it does.")
    unknown_word: str = option("<UNK>", "The word that stands for those the lexicon lacks.")


class Model(AcousticModel):
    """An acoustic model with its front end, phones, words and defaults. Threads can share it.

    Get one from `Model.open`. Each part is read when it is first asked for.

    A new kind defines `path`, `transitions`, `dim` and `unadapted`, and its loader is given to
    `register_loader`. The other members read Kaldi's files in the folder `path`, unless the kind
    overrides them.

    Example:
        >>> model = Model.open()
        >>> model.sample_rate, model.frame_shift
        (16000.0, 0.01)
        >>> model.lexicon.by_word["RIVER"][0].phones
        ('R', 'IH', 'V', 'ER')

    Attributes:
        default_decoder: The search for its own words.
        other_words_decoder: The search for a stream's other words, which should compile quickly.
        ends_by_rules: Whether its `endpoint` rules end a stream's utterances unless told not to.
        graph_options: The scales of its graphs.
        can_stream: Whether it scores audio as it arrives, and not only whole recordings.
        has_free_topology: Whether any pdf may follow any other, as in CTC.
        scores_in_context: Whether a frame is scored with its neighbours, so none can be left out.
    """

    default_decoder: ClassVar[DecoderName] = "graph"
    other_words_decoder: ClassVar[DecoderName] = "two-pass"
    ends_by_rules: ClassVar[bool] = False
    graph_options: ClassVar[GraphOptions] = GraphOptions()
    can_stream: ClassVar[bool] = True
    has_free_topology: ClassVar[bool] = False
    scores_in_context: ClassVar[bool] = False

    @classmethod
    def open(
        cls, name: Name | Model | None = None, *, adaptation: str | None = None, **options: Any
    ) -> Model:
        """Open a model folder, Kaldi's or Vosk's, or its ``.zip``, an HTK model or ``hf:NAME``.

        The default is ``$KALDIPY_MODEL``, or the built-in English. A `Model` is returned as it is.

        Args:
            adaptation: Such as ``none`` or ``fmllr``, in place of the folder's own kind.
            options: For its loader, such as a Kaldi folder's ``feature_config`` file, or
                an nnet3 model's ``precision`` (``float32`` or ``int8``) and ``extractor`` folder.
        """
        options["adaptation"] = adaptation
        if not isinstance(name, Model):
            return load_model(name, options)
        flags = ", ".join(given_flags(options).values())
        require(not flags, f"{flags}: the model is open; give this to Model.open")
        return name

    @cached_property
    def settings(self) -> Settings:
        return Settings.read(self.path)

    @cached_property
    def facts(self) -> ModelFacts:
        return parse_options(ModelFacts, self.settings.section("model"), self.settings.source)

    # From audio to scores

    @cached_property
    def feature_config(self) -> FrontEndConfig | None:
        """Its front end; None if it does not say how its features were made."""
        return read_model_front_end(self.settings, self.path)

    def find_front_end(self, config: Name | None = None) -> FrontEndConfig:
        """Return the front end in the conf file `config`, or else its own, which it must have."""
        if found := FrontEndConfig.read(config) if config else self.feature_config:
            return found
        raise UsageError(
            f"{self.path} does not say how its features were made; "
            "name the recipe's conf/mfcc.conf with --feature-config"
        )

    @property
    def sample_rate(self) -> float:
        """The rate, in Hz, of the audio that it takes."""
        return self.find_front_end().sample_rate

    @cached_property
    def frame_shift(self) -> float:
        """Seconds from one frame of scores to the next. All times are counted in these."""
        return self.feature_config.frame_shift if self.feature_config else Notes.frame_shift

    def new_speaker(self, *, cmn: MapCmnOptions | None = None) -> SpeakerState:
        """Return the state of a speaker of whom nothing is known. `cmn` is for their streams."""
        return SpeakerState(self, cmn)

    # Phones and HMMs

    @cached_property
    def tree(self) -> ContextDependency:
        return read_object(self.path / "tree", ContextDependency.read)

    @cached_property
    def phones(self) -> SymbolTable:
        return SymbolTable.read(self.path / "phones.txt")

    @cached_property
    def word_boundaries(self) -> Mapping[int, str]:
        """Each phone-id's place in a word; empty if the phones do not tell."""
        return word_boundaries(self.phones)

    @cached_property
    def silence_phones(self) -> list[int]:
        """The phone-ids that are not speech. Unless its settings list them, their names tell."""
        phones = real_phones(self.phones)
        if self.facts.silence_phones is not None:
            names = set(self.facts.silence_phones.split())
            if unknown := sorted(names - {*phones, *map(strip_position, phones)}):
                _log.warning(
                    "%s: --silence-phones has %s, which the model lacks; name its own phones",
                    self.settings.source,
                    " ".join(unknown),
                )
        elif self.word_boundaries:  # only silences also come without a position
            names = {name for name in phones if name == strip_position(name)}
        else:
            names = set(filter(_SILENCE_NAME.fullmatch, phones))
        return [number for name, number in phones.items() if {name, strip_position(name)} & names]

    @cached_property
    def phone_models(self) -> PhoneModels:
        """Its HMMs, as the two-pass search takes them."""
        return TreePhoneModels(
            self.transitions,
            self.tree,
            self.phones,
            silence=self.facts.optional_silence or None,
            silence_probability=self.facts.silence_probability,
        )

    # Words

    @property
    def has_lexicon(self) -> bool:
        return (self.path / "lexicon.txt").exists()

    @property
    def lists_pronunciations(self) -> bool:
        """Whether it has a `lexicon` without reading one off its graph."""
        return self.has_lexicon

    def inexact_words(self, entries: Iterable[Pronunciation]) -> list[str]:
        """List the words whose phones stand in a context that its `tree` only approximates."""
        return []

    @cached_property
    def lexicon(self) -> Lexicon:
        return self.with_silence(read_lexicon(self._packed("lexicon.txt", "lexicon")))

    @cached_property
    def lm_path(self) -> Path:
        return self._packed("lm.*", "language model")

    @cached_property
    def lm(self) -> NgramModel:
        return read_lm(self.lm_path)

    @cached_property
    def lm_pair(self) -> NgramPair:
        """Its language model for the two-pass search, with the backward one if the file has it."""
        return read_ngram_pair(self.lm_path)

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

    def respelled(self, lexicon: Lexicon) -> Lexicon:
        """Return a user's lexicon in this model's units, with its silence."""
        return self.with_silence(lexicon)

    def _packed(self, pattern: str, what: str) -> Path:
        for path in sorted(self.path.glob(pattern)):
            return path
        raise UsageError(f"{self.path} has no {what} ({pattern}); add one with pack-model")

    # Graphs and searches

    def compile(self, lexicon: NumberedLexicon, grammar: Fst, *, quiet: bool = True) -> Fst:
        """Compile its decoding graph for a lexicon and G, in memory."""
        progress = None if quiet else lambda step, share: _log.info("%3d%% %s", 100 * share, step)
        return compile_graph(
            lexicon, grammar, self.tree, self.transitions, self.graph_options, progress=progress
        )

    def compile_lexicon(self, lexicon: NumberedLexicon) -> Fst:
        """Compile its graph without a grammar, HCL, for a search that composes the two."""
        return compile_hcl(lexicon, self.tree, self.transitions, self.graph_options)

    def graph_folder(self) -> Path:
        """Return the folder of its own graph, or else that of its lexicon and language model."""
        return graphs.own_graph(self.path) or self.cached_graph()

    def cached_graph(self, lexicon: Lexicon | None = None, lm: NgramModel | None = None) -> Path:
        """Return a graph folder in the user's cache, compiling it if this is its first use.

        By default the lexicon and the language model are its own.
        """
        sources: list[object] = [(__version__, self.facts), *self._graph_sources(lexicon is None)]
        sources += [] if lm else [self.lm_path.read_bytes()]
        sources += [self.transitions.tuples, self.transitions.log_probs, *(lm.tables if lm else ())]
        sources += [(lexicon and lexicon.entries, lm and lm.words)]
        sources += format_options(self.graph_options, changed_only=True).items()
        return cached_folder(
            graphs.cache_name(sources),
            lambda folder: self._write_graph(lexicon or self.lexicon, lm or self.lm, folder),
        )

    def _write_graph(self, lexicon: Lexicon, lm: NgramModel, folder: Path) -> None:
        which = "the built-in model" if self.path == IN_THE_BOX else self.path
        _log.info("Compiling a decoding graph for %s. This is needed only once.", which)
        unknown = self.facts.unknown_word
        numbered = number_lexicon(lexicon.restricted_to([*lm.words, unknown]), self.phones)
        grammar = lm_to_fst(
            lm, numbered.words, unknown_word=unknown if unknown in lexicon else None
        )
        write_fst(self.compile(numbered, grammar, quiet=False), folder / "HCLG.fst", const=True)
        write_fst(grammar, folder / "G.fst")
        numbered.words.write(folder / "words.txt")

    def _graph_sources(self, with_lexicon: bool) -> Iterable[object]:
        """Give what calls for a new graph if it changes, but for the LM and the transitions."""
        for name in ("tree", "phones.txt", "lexicon.txt")[: 2 + with_lexicon]:
            path = self.path / name
            yield path.read_bytes() if path.exists() else getattr(self, path.stem)

    @cached_property
    def decode_defaults(self) -> DecodeOptions:
        """The beams and weights that it chooses. Those that are None are left to the search."""
        return DecodeOptions.of_model(self.settings)

    @cached_property
    def endpoint(self) -> EndpointOptions:
        """The rules that end an utterance of a stream: by default Kaldi's, with its silence."""
        return EndpointOptions(":".join(map(str, self.silence_phones)))

    @property
    def rescoring_lms(self) -> tuple[Path, Path] | None:
        """The language model in its own graph, and a larger one to put in its place, if any."""
        return None

    @property
    def alignment_scale(self) -> float:
        """The weight of its scores in forced alignment: a tenth, unless they are a network's."""
        scale = self.decode_defaults.acoustic_scale or 0
        return scale if scale > 0.5 else 0.1

    def two_pass_weights(self, *, has_grammar: bool) -> tuple[float, float]:
        """Return its language model weight and log10 insertion penalty for the two-pass search."""
        chosen = self.decode_defaults.over(KALDI_DECODING).given()
        weight = 1 / chosen["acoustic_scale"]
        return weight, insertion_penalty(chosen["word_ins_penalty"], weight)


def insertion_penalty(word_cost: float, lm_weight: float) -> float:
    """Turn the graph decoder's cost of a word into the two-pass search's log10 penalty."""
    return -word_cost * lm_weight / LN10
