"""The search of a static graph, as a model and the user's options set it up."""

from dataclasses import replace
from pathlib import Path
from typing import Self

from kaldipy.decoder.faster import FasterDecoder
from kaldipy.decoder.options import LatticeOptions, SearchOptions
from kaldipy.decoder.search_graph import SearchGraph
from kaldipy.errors import MismatchError
from kaldipy.fst.core import Fst
from kaldipy.fst.files import read_fst
from kaldipy.graph.folder import check_graph
from kaldipy.io.streams import Name
from kaldipy.io.symbols import SymbolTable
from kaldipy.lang.lexicon import Lexicon
from kaldipy.lang.transducer import NumberedLexicon
from kaldipy.lattice.notes import Notes
from kaldipy.model.base import Model
from kaldipy.model.decode_options import KALDI_DECODING, DecodeOptions
from kaldipy.search.base import Search

_FIRST_PASS_BEAM_SHARE, _FIRST_PASS_MAX_ACTIVE = 10 / 13, 2000


class GraphSearch(Search):
    """Token passing over a graph whose output labels are the ids of `words`.

    Attributes:
        folder: Where the graph came from, if it came from disk.
        lexicon: The pronunciations in it, unless they are the model's own.
    """

    folder: Path | None = None
    lexicon: Lexicon | None = None

    def __init__(
        self, graph: SearchGraph, words: SymbolTable, options: DecodeOptions | None = None
    ) -> None:
        chosen = (options or DecodeOptions()).over(KALDI_DECODING).given()
        self.graph, self.words = graph, words
        self.options = SearchOptions(
            beam=chosen["beam"],
            max_active=int(chosen["max_active"]),
            acoustic_scale=chosen["acoustic_scale"],
            allow_partial=True,
        )
        self.lattice_options = LatticeOptions(chosen["lattice_beam"])
        spellings = {number: word for word, number in words.items()}
        super().__init__(
            Notes(chosen["acoustic_scale"], chosen["word_ins_penalty"], words=spellings)
        )

    @classmethod
    def open(
        cls, model: Model, folder: Name | None = None, options: DecodeOptions | None = None
    ) -> Self:
        """Open a graph folder, by default the model's, and check that it fits the model."""
        folder = Path(folder) if folder else model.graph_folder()
        folder = folder.parent if folder.name == "HCLG.fst" else folder
        transitions = model.transitions
        check_graph(folder, model.path, transitions)
        graph = SearchGraph.from_hclg(
            read_fst(folder / "HCLG.fst"),
            transitions,
            graph_name=f"the graph {folder}",
            model_name=f"the model {model.path}",
        )
        words = SymbolTable.read(folder / "words.txt")
        if (largest := int(graph.olabel.max(initial=0))) > max(words.values(), default=0):
            raise MismatchError(
                f"{folder / 'HCLG.fst'} has the word-id {largest}, which {folder / 'words.txt'} "
                "lacks; put there the words.txt that the graph was made with"
            )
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
    def _of_model(
        cls, model: Model, graph: SearchGraph, words: SymbolTable, options: DecodeOptions | None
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
