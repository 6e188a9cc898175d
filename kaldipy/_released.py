"""Released functions and classes that nothing here uses any more, in terms of today's.

`kaldipy._aliases` gives them their released paths.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, field, replace
from typing import Any

from kaldipy.arrays import Floats
from kaldipy.decodable import MatrixDecodable
from kaldipy.io.streams import Name
from kaldipy.lang.lexicon import Lexicon, Pronunciation
from kaldipy.lm.grammar.core import Grammar
from kaldipy.lm.ngram import NgramModel
from kaldipy.model.base import Model
from kaldipy.model.decode_options import DecodeOptions
from kaldipy.model.htk.outprob import from_outprob
from kaldipy.model.loaders.htk import HtkModel
from kaldipy.model.scoring import Scoring
from kaldipy.search.build import graph_search
from kaldipy.search.graph import GraphSearch
from kaldipy.search.language import Language
from kaldipy.search.passes import DecodingPasses, Outcome
from kaldipy.search.pronunciations import as_entries
from kaldipy.search.two_pass import TwoPassSearch
from kaldipy.search.two_pass_flags import TwoPassFlags
from kaldipy.transcribe.verification import require_whole_sentences
from kaldipy.transcribe.words import WordReader


@dataclass(frozen=True)
class SearchAndWords:
    """A search, with what are now its own attributes."""

    search: GraphSearch
    lexicon: Lexicon | None = None
    outputs: Mapping[str, str] = field(default_factory=dict)
    guessed: Sequence[Pronunciation] = ()


def dictation(
    model: Model, lm: NgramModel | None, added: Sequence[Pronunciation], options: DecodeOptions
) -> SearchAndWords:
    search = graph_search(model, Language(ngram=lm or model.lm, added=as_entries(added)), options)
    return SearchAndWords(search, search.lexicon, search.outputs, search.guessed)


def within_grammar(
    model: Model, grammar: Grammar, added: Sequence[Pronunciation], options: DecodeOptions
) -> SearchAndWords:
    search = graph_search(model, Language(added=as_entries(added)).with_grammar(grammar), options)
    require_whole_sentences(search, options)
    return SearchAndWords(search, search.lexicon, search.outputs, search.guessed)


class ReleasedWordReader(WordReader):
    def __init__(self, model: Model, language: SearchAndWords, frame_shift: float) -> None:
        search = copy(language.search)
        search.lexicon, search.outputs = language.lexicon, language.outputs
        search.notes = replace(search.notes, frame_shift=frame_shift)
        super().__init__(model, search)


def open_model(name: Name | None, flags: TwoPassFlags, **front_end: Any) -> Model:
    return Model.open(name, front_end=front_end, **flags.model_options)


def scorer(model: Model, flags: TwoPassFlags, *, outprob: bool = False) -> Scoring:
    if outprob:
        return lambda vectors: MatrixDecodable(from_outprob(vectors, model.num_pdfs))
    if isinstance(model, HtkModel):
        model = replace(model, scoring=flags.scoring)
    return model.new_speaker().score


def decode_htk(
    name: Name | None,
    flags: TwoPassFlags,
    decoding: DecodeOptions,
    utterances: Iterable[tuple[str, Floats]],
    num_threads: int = 1,
) -> Iterator[tuple[str, Outcome]]:
    model = open_model(name, flags)
    passes = DecodingPasses(model, TwoPassSearch.open(model, flags, decoding))
    return passes.run(([utterance] for utterance in utterances), num_threads)
