"""The search of a static or composed graph, as a model and the user's options set it up."""

from copy import copy
from dataclasses import replace
from pathlib import Path
from typing import Self

from kaldipy.decoder.composed_graph import ComposedGraph
from kaldipy.decoder.faster import FasterDecoder
from kaldipy.decoder.lookahead_files import read_composed_graph
from kaldipy.decoder.options import LatticeOptions, SearchOptions
from kaldipy.decoder.search_graph import SearchGraph, check_hmms
from kaldipy.errors import MismatchError, UsageError
from kaldipy.fst.core import Fst
from kaldipy.fst.files import read_fst
from kaldipy.fst.labels import erase_labels
from kaldipy.graph.folder import check_graph
from kaldipy.graph.lookahead_files import (
    DISAMBIG,
    GRAMMAR,
    HCL,
    HCLG,
    check_words,
    is_lookahead,
    read_graph_boundaries,
    read_graph_words,
)
from kaldipy.io.streams import Name
from kaldipy.io.symbols import SymbolTable
from kaldipy.lang.lexicon import Lexicon
from kaldipy.lang.transducer import BACKOFF, NumberedLexicon
from kaldipy.lattice.notes import Notes
from kaldipy.lm.ngram import NgramModel
from kaldipy.lm.to_fst import word_labels
from kaldipy.model.base import Model
from kaldipy.model.decode_options import KALDI_DECODING, DecodeOptions
from kaldipy.search.base import Search

_FIRST_PASS_BEAM_SHARE, _FIRST_PASS_MAX_ACTIVE = 10 / 13, 2000


class GraphSearch(Search):
    """Token passing over a graph whose output labels are the ids of `words`.

    Attributes:
        folder: Where the graph came from, if it came from disk.
        lexicon: The pronunciations in it, unless they are the model's own.
        lm: The language model that it composes with, unless that came from the `folder`.
        new_words: If that is the G of the model's own graph, the word-ids that were added to it.
    """

    folder: Path | None = None
    lexicon: Lexicon | None = None
    lm: NgramModel | Fst | None = None
    new_words: frozenset[int] | None = None

    def __init__(
        self,
        graph: SearchGraph | ComposedGraph,
        words: SymbolTable,
        options: DecodeOptions | None = None,
    ) -> None:
        chosen = (options or DecodeOptions()).over(KALDI_DECODING).given()
        self.graph, self.words = graph, words
        self.options = SearchOptions(
            beam=chosen["beam"],
            max_active=int(chosen["max_active"]),
            min_active=int(chosen["min_active"]),
            acoustic_scale=chosen["acoustic_scale"],
            allow_partial=True,
        )
        self.lattice_options = LatticeOptions(chosen["lattice_beam"])
        super().__init__(
            Notes(chosen["acoustic_scale"], chosen["word_ins_penalty"], words=words.spellings)
        )

    @classmethod
    def open(
        cls, model: Model, folder: Name | None = None, options: DecodeOptions | None = None
    ) -> Self:
        """Open a graph folder, by default the model's, and check that it fits the model."""
        folder = Path(folder) if folder else model.graph_folder()
        folder = folder.parent if folder.name in (HCLG, HCL) else folder
        check_graph(folder, model.path, model.transitions)
        words = read_graph_words(folder)
        graph = _read_graph(folder, model, words)
        search = cls._of_model(model, graph, words, options)
        search.folder = folder
        return search

    @classmethod
    def compile(
        cls,
        model: Model,
        lexicon: NumberedLexicon,
        grammar: Fst,
        options: DecodeOptions | None = None,
    ) -> Self:
        """Compile a graph in memory, for a G over the lexicon's word-ids."""
        graph = SearchGraph.from_hclg(model.compile(lexicon, grammar), model.transitions)
        return cls._of_model(model, graph, lexicon.words, options)

    @classmethod
    def compose(
        cls,
        model: Model,
        lexicon: NumberedLexicon,
        lm: Fst | NgramModel,
        options: DecodeOptions | None = None,
    ) -> Self:
        """As `compile`, but only HCL is compiled, and is composed with `lm` during the search."""
        words, hcl = lexicon.words, model.compile_lexicon(lexicon)
        graph = ComposedGraph.from_hcl(hcl, Fst.linear([]), model.transitions)
        if isinstance(lm, NgramModel):
            unknown = word if (word := model.facts.unknown_word) in lexicon.lexicon else None
            graph = graph.with_ngram(lm, word_labels(lm, words, words[BACKOFF], unknown))
        else:
            graph = graph.with_grammar(_backing_off_silently(lm, words))
        search = cls._of_model(model, graph, words, options)
        search.lm = lm
        return search

    @property
    def composes(self) -> bool:
        """Whether it keeps HCL and G apart."""
        return isinstance(self.graph, ComposedGraph)

    def with_grammar(self, grammar: Fst) -> Self:
        """Return a search that `composes` the same HCL with another G, over the ids of `words`."""
        if not isinstance(self.graph, ComposedGraph):
            raise UsageError("this graph has its grammar built in; use build_search")
        search = copy(self)
        Search.__init__(search, self.notes)
        search.graph = self.graph.with_grammar(_backing_off_silently(grammar, self.words))
        search.folder, search.lm, search.new_words = None, grammar, None
        return search

    @classmethod
    def _of_model(
        cls,
        model: Model,
        graph: SearchGraph | ComposedGraph,
        words: SymbolTable,
        options: DecodeOptions | None,
    ) -> Self:
        search = cls(graph, words, (options or DecodeOptions()).over(model.decode_defaults))
        search.notes = replace(search.notes, frame_shift=model.frame_shift)
        return search

    def new_decoder(self, *, first_pass: bool = False) -> FasterDecoder:
        options = self.options
        if first_pass:
            options = replace(
                options,
                beam=options.beam * _FIRST_PASS_BEAM_SHARE,
                max_active=min(options.max_active, _FIRST_PASS_MAX_ACTIVE),
            )
        return FasterDecoder(self.graph, options, lattice=self.lattice_options)


def _read_graph(folder: Path, model: Model, words: SymbolTable) -> SearchGraph | ComposedGraph:
    transitions, boundaries = model.transitions, read_graph_boundaries(folder)
    if boundaries and (missing := set(transitions.topology.phones) - set(boundaries)):
        raise MismatchError(
            f"word_boundary.int of the graph {folder} lacks phone {min(missing)} of the model "
            f"{model.path}; use the model's own graph, and the whole of that file"
        )
    graph_name, model_name = f"the graph {folder}", f"the model {model.path}"
    if is_lookahead(folder):
        hcl, grammar, disambig = (folder / name for name in (HCL, GRAMMAR, DISAMBIG))
        return read_composed_graph(
            hcl,
            grammar,
            disambig,
            transitions,
            model_name=model_name,
            words=words,
            boundaries=boundaries,
        )
    fst = read_fst(folder / HCLG)
    graph = SearchGraph.from_fst(fst, transitions.pdf, graph_name=graph_name, model_name=model_name)
    check_hmms(fst, transitions, graph_name, model_name, boundaries)
    check_words(int(graph.olabel.max(initial=0)), words, str(folder / HCLG))
    return graph


def _backing_off_silently(grammar: Fst, words: SymbolTable) -> Fst:
    return erase_labels(grammar, [words[BACKOFF]]) if BACKOFF in words else grammar
