"""A named search: an acoustic model and a language, compiled for one of the decoder classes."""

import math
from dataclasses import dataclass, replace
from typing import Literal, Self, TypeAlias

from kaldipy.decoder.search_graph import SearchGraph
from kaldipy.errors import UsageError
from kaldipy.io.streams import Name
from kaldipy.lang.htk_dictionary import DictionaryEntry
from kaldipy.lang.lexicon import Lexicon, Pronunciation
from kaldipy.lang.transducer import number_lexicon
from kaldipy.live.models import LiveModel
from kaldipy.lm.grammar.core import union
from kaldipy.lm.grammar.to_fst import grammar_to_fst
from kaldipy.lm.reversal import NgramPair
from kaldipy.model.decode_options import DecodeOptions
from kaldipy.model.loaders.kaldi import Model
from kaldipy.options import require
from kaldipy.search.base import Search
from kaldipy.search.graph import GraphSearch
from kaldipy.search.language import Language
from kaldipy.search.two_pass import TwoPassSearch, own_words, search_options
from kaldipy.search.two_pass_flags import TwoPassFlags
from kaldipy.twopass.network import compile_network
from kaldipy.twopass.user_lm import UserLm

DecoderName: TypeAlias = Literal["graph", "two-pass"]

# A stream must keep up where it is hardest: on a new voice, before it has adapted.
_LIVE_LIMITS = DecodeOptions(max_active=2500)


@dataclass(frozen=True, eq=False, kw_only=True)
class LiveSearch:
    """Made by `Engine.add_search`. `search` is None while none of its grammars is active."""

    name: str
    model_name: str
    language_name: str | None
    model: LiveModel
    decoder: DecoderName
    flags: TwoPassFlags
    decoding: DecodeOptions
    graph: Name | None
    active: bool = True
    search: Search | None = None

    def compiled(self, language: Language) -> Self:
        """Return this search with another language."""
        if language.grammars is not None and not language.active_grammars:
            return replace(self, search=None)
        compile_for = self._graph if self.decoder == "graph" else self._two_pass
        return replace(self, search=compile_for(language))

    def _two_pass(self, language: Language) -> TwoPassSearch:
        model, grammars = self.model, language.active_grammars
        require(not self.graph, "a graph is for the graph decoder; choose that, or drop the graph")
        if grammars:
            network = compile_network(
                model.phones, grammars, self._grammar_words(language), options=self.flags.network
            )
        else:
            ngram = language.ngram or NgramPair.of(self._folder("has no language model").lm)
            words = language.dictionary or own_words(self._folder("has no dictionary"), ngram)
            network = compile_network(
                model.phones, ngram, [*words, *language.added], options=self.flags.network
            )
        options = search_options(
            model.source, self.flags, self.decoding, has_grammar=bool(grammars)
        )
        return TwoPassSearch(network, options, frame_shift=model.frame_shift)

    def _graph(self, language: Language) -> GraphSearch:
        folder, ngram = self._folder("needs convert-htk-model for a graph"), language.ngram
        options = self.decoding.over(DecodeOptions.of_model(folder.settings)).over(_LIVE_LIMITS)
        if self.graph:
            given = ngram or language.grammars or language.dictionary or language.added
            require(not given, f"{self.graph} has its own words; drop it, or the language")
            return GraphSearch.open(folder, self.graph, options)
        if language.grammars:
            return self._grammar_graph(folder, language, options)
        require(not language.added, "words cannot be added to an N-gram's graph; use two-pass")
        if not (ngram or language.dictionary):
            return GraphSearch.open(folder, None, options)
        if isinstance(ngram, UserLm) or (ngram and ngram.is_backward):
            raise UsageError("a graph is made from a forward N-gram alone; use two-pass")
        lexicon = _lexicon(folder, list(language.dictionary)) if language.dictionary else None
        graph = folder.cached_graph(lexicon, ngram.main if ngram else None)
        return GraphSearch.open(folder, graph, options)

    def _grammar_graph(
        self, folder: Model, language: Language, options: DecodeOptions
    ) -> GraphSearch:
        grammar = union(language.active_grammars)
        own = [
            DictionaryEntry(w.text, w.phones)
            for w in grammar.words
            if w.phones and not w.is_silence
        ]
        lexicon = _lexicon(folder, own + self._grammar_words(language))
        numbered = number_lexicon(lexicon, folder.phones)
        fst = folder.compile(numbered, grammar_to_fst(grammar, numbered.words))
        graph = SearchGraph.from_hclg(fst, folder.system.transitions)
        return GraphSearch(graph, numbered.words, options)

    def _grammar_words(self, language: Language) -> list[DictionaryEntry]:
        """The pronunciations that the grammars leave to a dictionary."""
        grammars = language.active_grammars
        wanted = {w.text.casefold(): None for g in grammars for w in g.words if not w.phones}
        if language.dictionary:
            found = [entry for entry in language.dictionary if entry.name.casefold() in wanted]
        else:
            found = [entry for text in wanted for entry in self.model.words.get(text, ())]
        return [*found, *language.added]

    def _folder(self, lack: str) -> Model:
        if self.model.folder is None:
            raise UsageError(f"the search {self.name}: an HTK model {lack}")
        return self.model.folder


def _lexicon(folder: Model, entries: list[DictionaryEntry]) -> Lexicon:
    spoken = [Pronunciation(each.name, each.phones, math.exp(each.log_prob)) for each in entries]
    return folder.with_silence(Lexicon(spoken))
