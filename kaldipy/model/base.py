"""`Model`: all that depends on the kind of model, so that nothing above asks which it has."""

from __future__ import annotations

import logging
import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar, Literal, TypeAlias

import numpy as np

from kaldipy.arrays import Bools
from kaldipy.decodable import Decodable
from kaldipy.errors import UsageError
from kaldipy.feat.cmvn import CmvnOptions
from kaldipy.feat.config import FrontEndConfig
from kaldipy.feat.map_cmn import MapCmnOptions
from kaldipy.feat.pipeline import FeaturePipeline
from kaldipy.fst.core import Fst
from kaldipy.graph.hclg import GraphOptions, compile_graph
from kaldipy.hmm.phone_models import PhoneModels, TreePhoneModels
from kaldipy.hmm.transitions import TransitionModel
from kaldipy.io.serial import read_object
from kaldipy.io.settings import Settings
from kaldipy.io.streams import Name
from kaldipy.io.symbols import SymbolTable
from kaldipy.lang.g2p import Guesser, Guesses
from kaldipy.lang.lexicon import Lexicon, read_lexicon
from kaldipy.lang.phones import real_phones, strip_position, word_boundaries
from kaldipy.lang.transducer import NumberedLexicon
from kaldipy.lattice.notes import Notes
from kaldipy.lm.files import read_lm, read_ngram_pair
from kaldipy.lm.ngram import LN10, NgramModel
from kaldipy.lm.reversal import NgramPair
from kaldipy.model import graphs
from kaldipy.model.decode_options import KALDI_DECODING, DecodeOptions
from kaldipy.model.front_end import read_model_front_end
from kaldipy.model.loaders.registry import load_model
from kaldipy.model.scoring import AdaptationData, Pass, Scoring, SkippedFrames
from kaldipy.model.speaker import SpeakerState
from kaldipy.options import option, parse_options
from kaldipy.tree.context import ContextDependency

_log = logging.getLogger(__name__)

DecoderName: TypeAlias = Literal["graph", "two-pass"]

_SILENCE_NAME = re.compile(r"sil|sp|spn|nsn|lau|pau", re.IGNORECASE)
NO_PIPELINE = FeaturePipeline(cmvn=CmvnOptions(norm_means=False))


@dataclass(frozen=True)
class ModelFacts:
    """The ``[model]`` section of ``kaldipy.conf``: what a Kaldi experiment folder does not say."""

    adaptation: str | None = option(None, "How to adapt to each speaker.")
    silence_phones: str | None = option(None, "Names of the phones that are not speech.")
    optional_silence: str = option("SIL", "The phone that may come between words.")
    silence_probability: float = option(0.5, "How often it does.")
    unknown_word: str = option("<UNK>", "The word that stands for those the lexicon lacks.")


class Model(ABC):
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
        graph_options: The scales of its graphs.
        can_stream: Whether it scores audio as it arrives, and not only whole recordings.
        has_free_topology: Whether any pdf may follow any other, as in CTC.
    """

    default_decoder: ClassVar[DecoderName] = "graph"
    graph_options: ClassVar[GraphOptions] = GraphOptions()
    can_stream: ClassVar[bool] = True
    has_free_topology: ClassVar[bool] = False

    @classmethod
    def open(
        cls, name: Name | Model | None = None, *, adaptation: str | None = None, **options: Any
    ) -> Model:
        """Open a model folder, an HTK model, ``hf:NAME``, or by default ``$KALDIPY_MODEL``.

        Without that, the default is the built-in English. A `Model` is returned as it is.

        Args:
            adaptation: Such as ``none`` or ``fmllr``, in place of the folder's own kind.
            options: For its loader, such as a Kaldi folder's ``feature_config`` file.
        """
        return load_model(name, adaptation=adaptation, **options)

    @property
    @abstractmethod
    def path(self) -> Path:
        """The folder or file that it was read from."""

    @cached_property
    def settings(self) -> Settings:
        return Settings.read(self.path)

    @cached_property
    def facts(self) -> ModelFacts:
        return parse_options(ModelFacts, self.settings.section("model"), self.settings.source)

    # From audio to features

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

    @property
    def pipeline(self) -> FeaturePipeline:
        """From the front end's raw features to those that it scores."""
        return NO_PIPELINE

    @property
    @abstractmethod
    def dim(self) -> int:
        """The dimension of the features that it scores."""

    def check_features(self, raw_dim: int) -> None:
        """Raise `MismatchError` unless it takes raw features of this dimension."""
        self.pipeline.check(raw_dim, self.dim)

    # From features to scores

    def new_speaker(self, *, cmn: MapCmnOptions | None = None) -> SpeakerState:
        """Return the state of a speaker of whom nothing is known. `cmn` is for their streams."""
        return SpeakerState(self, cmn)

    @abstractmethod
    def unadapted(self) -> Scoring:
        """Return the function from features (frames, dim) to a new speaker's `Decodable`."""

    @property
    def passes(self) -> tuple[Pass, ...]:
        """For each round of adaptation, whether a ``search`` or a ``rescore`` follows it."""
        return ()

    def adapt(self, data: AdaptationData, previous: Scoring, step: int) -> Scoring:
        """Return the scoring for ``passes[step]``. The `previous` one gave the posteriors."""
        return previous

    def skip_frames(self, scores: Decodable) -> SkippedFrames:
        """Return the frames that a search must see, and what restores the rest to its lattice."""
        return scores, lambda lattice: lattice

    # Phones and HMMs

    @property
    @abstractmethod
    def transitions(self) -> TransitionModel:
        """What the transition-ids in its graphs and lattices stand for."""

    @property
    def num_pdfs(self) -> int:
        """How many scores a frame has."""
        return self.transitions.num_pdfs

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
        elif self.word_boundaries:  # only silences also come without a position
            names = {name for name in phones if name == strip_position(name)}
        else:
            names = set(filter(_SILENCE_NAME.fullmatch, phones))
        return [number for name, number in phones.items() if {name, strip_position(name)} & names]

    @cached_property
    def silence_pdfs(self) -> Bools:
        """bool (pdfs,): those of the silence phones."""
        transitions, silent = self.transitions, np.zeros(self.num_pdfs, bool)
        silent[transitions.pdf[np.isin(transitions.phone, self.silence_phones)]] = True
        return silent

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

    def graph_folder(self) -> Path:
        """Return the folder of its own graph, or else that of its lexicon and language model."""
        return graphs.own_graph(self.path) or self.cached_graph()

    def cached_graph(self, lexicon: Lexicon | None = None, lm: NgramModel | None = None) -> Path:
        """Return a graph folder in the user's cache, compiling it if this is its first use.

        By default the lexicon and the language model are its own.
        """
        return graphs.cached_graph(self, lexicon, lm, self._graph_sources(lexicon is None))

    def _graph_sources(self, with_lexicon: bool) -> Iterable[bytes]:
        """Give what calls for a new graph if it changes, but for the LM and the transitions."""
        names = {"tree": "tree", "phones.txt": "phones", "lexicon.txt": "lexicon"}
        for name, member in list(names.items())[: 2 + with_lexicon]:
            path = self.path / name
            yield path.read_bytes() if path.exists() else graphs.content(getattr(self, member))

    @cached_property
    def decode_defaults(self) -> DecodeOptions:
        """The beams and weights that it chooses. Those that are None are left to the search."""
        return DecodeOptions.of_model(self.settings)

    @property
    def alignment_scale(self) -> float:
        """The weight of its scores in forced alignment: a tenth, unless they are a network's."""
        scale = self.decode_defaults.acoustic_scale or 0
        return scale if scale > 0.5 else 0.1

    def two_pass_weights(self, *, has_grammar: bool) -> tuple[float, float]:
        """Return its language model weight and log10 insertion penalty for the two-pass search."""
        chosen = self.decode_defaults.over(KALDI_DECODING).given()
        weight = 1 / chosen["acoustic_scale"]
        return weight, -chosen["word_ins_penalty"] * weight / LN10
