"""``--model hf:NAME``: a CTC network, presented as a Kaldi model whose phones are letters.

The network is the model's front end, and its log-posteriors are the features.
"""

import logging
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Self

from kaldipy.decodable import Decodable
from kaldipy.errors import UsageError
from kaldipy.feat.cmvn import CmvnOptions
from kaldipy.feat.config import FrontEndConfig
from kaldipy.feat.frontend import FrontEnd
from kaldipy.feat.pipeline import FeaturePipeline
from kaldipy.fst.core import Fst
from kaldipy.graph.ctc import CtcTopology
from kaldipy.hmm.phone_models import PhoneModels
from kaldipy.io.settings import Settings
from kaldipy.io.symbols import SymbolTable
from kaldipy.lang.g2p import Guesses
from kaldipy.lang.lexicon import MAX_PHONES, RESERVED_WORDS, Lexicon, Pronunciation
from kaldipy.lang.phones import real_phones, strip_position
from kaldipy.lang.transducer import NumberedLexicon
from kaldipy.lattice.core import Lattice
from kaldipy.lm.ngram import NgramModel
from kaldipy.model.loaders.kaldi import KaldiModel
from kaldipy.model.loaders.registry import HUB_PREFIX, IN_THE_BOX, is_on_hub
from kaldipy.model.scoring import Scoring, SkippedFrames
from kaldipy.model.systems.base import AcousticSystem
from kaldipy.nnet.huggingface import Checkpoint
from kaldipy.nnet.scores import CtcDecodable
from kaldipy.options import require
from kaldipy.tree.context import ContextDependency

_log = logging.getLogger(__name__)

_ANY_LETTERS = "SPN"
_SURELY_BLANK = 0.9999
_DECODING = {"--acoustic-scale": "1", "--beam": "30", "--lattice-beam": "8", "--max-active": "3000"}


def load(path: Path, *, adaptation: str | None = None) -> "CtcModel | None":
    """Open ``hf:NAME``."""
    return (
        CtcModel.load(str(path).removeprefix(HUB_PREFIX), adaptation) if is_on_hub(path) else None
    )


class CtcSystem(AcousticSystem):
    """Scores that come ready made, whose runs of blank frames are searched as one."""

    def __init__(self, checkpoint: Checkpoint) -> None:
        self._vocabulary = vocabulary = checkpoint.vocabulary
        self._frame_shift = _NetworkConfig("ctc", checkpoint=checkpoint).frame_shift
        self.dim = len(vocabulary.tokens)
        self.pipeline = FeaturePipeline(cmvn=CmvnOptions(norm_means=False))
        self.topology = CtcTopology(
            {**vocabulary.letters, _ANY_LETTERS: self.dim + 1},
            blank=vocabulary.blank,
            space=vocabulary.delimiter,
            pause=self.dim,
        )
        self.transitions = self.topology.transitions

    def unadapted(self) -> Scoring:
        return partial(CtcDecodable, vocabulary=self._vocabulary)

    def skip_frames(self, scores: Decodable) -> SkippedFrames:
        assert isinstance(scores, CtcDecodable)
        fewer, durations = scores.skipping_blanks(_SURELY_BLANK)

        def restore(lattice: Lattice) -> Lattice:
            notes = replace(lattice.notes, frame_shift=self._frame_shift)
            return self.topology.stretch(lattice, durations).with_notes(notes)

        return fewer, restore


@dataclass(frozen=True)
class _NetworkConfig(FrontEndConfig):
    checkpoint: Checkpoint = field(kw_only=True)

    def __post_init__(self) -> None:
        """A network has no options to check."""

    @property
    def sample_rate(self) -> float:
        return self.checkpoint.sample_rate

    @property
    def frame_shift(self) -> float:
        return self.checkpoint.frame_step / self.sample_rate

    def build(self) -> FrontEnd:
        return self.checkpoint.network()


@dataclass(frozen=True)
class CtcModel(KaldiModel):
    """What `Model.open` gives for ``hf:NAME``.

    Its words and language model are those of the model in the box, unless its folder has ``lm.*``.
    """

    can_stream = False
    has_free_topology = True

    checkpoint: Checkpoint = field(kw_only=True)

    @classmethod
    def load(cls, name: str, adaptation: str | None = None) -> Self:
        """Open a model on the Hugging Face Hub, or in a folder. Its weights are not read yet."""
        require(adaptation in (None, "none"), f"hf:{name} cannot adapt; leave --adaptation out")
        checkpoint = Checkpoint.open(name)
        return cls(checkpoint.folder, checkpoint=checkpoint)

    @cached_property
    def settings(self) -> Settings:
        own = Settings.read(self.folder)
        return own.with_section("decode", _DECODING | own.section("decode"))

    @cached_property
    def system(self) -> CtcSystem:
        return CtcSystem(self.checkpoint)

    @cached_property
    def front_end(self) -> FrontEndConfig:
        return _NetworkConfig("ctc", checkpoint=self.checkpoint)

    @cached_property
    def tree(self) -> ContextDependency:
        return self.system.topology.tree

    @cached_property
    def phones(self) -> SymbolTable:
        return self.system.topology.phones

    @cached_property
    def silence_phones(self) -> list[int]:
        phones = real_phones(self.phones).items()
        return [number for name, number in phones if strip_position(name) in (name, _ANY_LETTERS)]

    @cached_property
    def phone_models(self) -> PhoneModels:
        raise UsageError("hf: models need --decoder=graph")

    @property
    def has_lexicon(self) -> bool:
        return True

    @cached_property
    def lm_path(self) -> Path:
        return min(self.folder.glob("lm.*"), default=None) or KaldiModel(IN_THE_BOX).lm_path

    @cached_property
    def lexicon(self) -> Lexicon:
        return self.lexicon_for(self.lm.words)

    def lexicon_for(self, words: Iterable[str]) -> Lexicon:
        """Spell words in the network's tokens, and warn of those that cannot be."""
        unknown = Lexicon([Pronunciation(self.facts.unknown_word, (_ANY_LETTERS,))])
        real = [word for word in words if word not in RESERVED_WORDS and word.lower() != "<unk>"]
        entries, left_out = self._spell_missing(unknown, real)
        if left_out:
            _log.warning(
                "the model's tokens cannot spell %d words, such as %s; they are left out",
                len(left_out),
                " ".join(left_out[:5]),
            )
        return self.with_silence(unknown.with_entries(entries))

    def respelled(self, lexicon: Lexicon) -> Lexicon:
        """Keep a lexicon that is written in the network's tokens, and spell any other's words."""
        if lexicon.phones <= {*self.checkpoint.vocabulary.letters, _ANY_LETTERS}:
            return self.with_silence(lexicon)
        return self.lexicon_for(lexicon.by_word)

    def guesser(self, lexicon: Lexicon) -> Callable[[Iterable[str]], Guesses]:
        """Return a function that spells the words that a lexicon lacks: nothing is guessed."""
        return partial(self._spell_missing, lexicon)

    def _spell_missing(self, known: Lexicon, words: Iterable[str]) -> Guesses:
        guesses = Guesses([], [])
        for word in dict.fromkeys(word for word in words if word not in known):
            # <NOISE>, [laughter] and !SIL are no words to spell out.
            is_word = word.split() == [word] and word[0] not in "<[!" and len(word) < MAX_PHONES
            if is_word and (letters := self.checkpoint.vocabulary.spell(word)):
                guesses.entries.append(Pronunciation(word, letters))
            else:
                guesses.unpronounceable.append(word)
        return guesses

    def compile(self, lexicon: NumberedLexicon, grammar: Fst, *, quiet: bool = True) -> Fst:
        """Compile TLG, in memory."""
        return self.system.topology.compile(lexicon, grammar)

    def compile_lexicon(self, lexicon: NumberedLexicon) -> Fst:
        return self.system.topology.compile_lexicon(lexicon)

    def graph_folder(self) -> Path:
        return self.cached_graph()

    def cached_graph(self, lexicon: Lexicon | None = None, lm: NgramModel | None = None) -> Path:
        """As `Model.cached_graph`, but by default the lexicon spells all the words of `lm`."""
        if lm and not lexicon:
            lexicon = self.lexicon_for(lm.words)
        return super().cached_graph(lexicon, lm)

    def _graph_sources(self, with_lexicon: bool) -> Iterable[bytes]:
        return [(self.folder / "vocab.json").read_bytes()]
