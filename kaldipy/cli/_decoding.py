"""The loop that every decoding command shares, whatever scores its frames."""

import logging
import sys
import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

from kaldipy.arrays import Floats
from kaldipy.cli._batch import Batch
from kaldipy.cli._framework import no_effect
from kaldipy.decodable import Decodable
from kaldipy.decoder.composed_graph import ComposedGraph
from kaldipy.decoder.faster import FasterDecoder
from kaldipy.decoder.lm_swap import LmSwap
from kaldipy.decoder.options import LatticeOptions, SearchOptions
from kaldipy.decoder.protocol import Hypothesis, SearchError
from kaldipy.decoder.search_graph import SearchGraph
from kaldipy.decoder.simple import SimpleDecoder
from kaldipy.fst.core import Fst
from kaldipy.fst.files import FST, read_fst
from kaldipy.hmm.transitions import TransitionModel
from kaldipy.io.codecs import INT_VECTOR, MATRIX
from kaldipy.io.specifiers import is_specifier
from kaldipy.io.symbols import SymbolTable
from kaldipy.io.tables import TableLookup, TableWriter
from kaldipy.lattice.core import Lattice
from kaldipy.lattice.files import LATTICE, STATE_LATTICE
from kaldipy.lattice.notes import Notes
from kaldipy.options import option, require

_log = logging.getLogger(__name__)

_Decoder = FasterDecoder | SimpleDecoder
_DecoderSource = Callable[[], _Decoder]


@dataclass(frozen=True)
class BatchOptions:
    """What every decoding command takes beside the options of the search."""

    word_symbol_table: str = option("", "words.txt; print each utterance's words on stderr.")
    num_threads: int = option(1, "Utterances to decode at once on one graph; 0 uses all cores.")


@dataclass(frozen=True)
class KaldiTuning:
    """Flags that tune Kaldi's own data structures. Giving one is noted in the log."""

    hash_ratio: float | None = no_effect()
    prune_interval: int | None = no_effect()
    memory_pool_tokens_block_size: int | None = no_effect()
    memory_pool_links_block_size: int | None = no_effect()
    phone_determinize: bool | None = no_effect()
    log_sum_exp_prune: float | None = no_effect()
    num_threads_total: int | None = no_effect()
    word_determinize: bool = option(True, "Must be true; see --determinize-lattice.")

    def __post_init__(self) -> None:
        require(
            self.word_determinize, "for --word-determinize=false use --determinize-lattice=false"
        )


@dataclass(frozen=True)
class LatgenOptions:
    """The flags of the commands that decode to lattices."""

    search: SearchOptions = SearchOptions()
    lattice: LatticeOptions = LatticeOptions()
    batch: BatchOptions = BatchOptions()
    tuning: KaldiTuning = KaldiTuning()


@dataclass(frozen=True)
class BestPathOptions:
    """The flags of the commands that keep only the best path."""

    search: SearchOptions = SearchOptions(min_active=20, allow_partial=True)
    batch: BatchOptions = BatchOptions()
    hash_ratio: float | None = no_effect()


class Outputs(NamedTuple):
    """Where results go, as wspecifiers; an empty one is not written."""

    words: str = ""
    alignments: str = ""
    lattices: str = ""


class _Result(NamedTuple):
    best: Hypothesis
    lattice: Lattice


@dataclass(frozen=True)
class TableDecoder:
    """Decodes a table of matrices, which `score(key, matrix)` turns into log-likelihoods.

    `simple` picks the plain decoder, and `swap` changes each graph's language model.
    """

    transitions: TransitionModel
    model_name: str
    score: Callable[[str, Floats], Decodable]
    options: LatgenOptions | BestPathOptions
    simple: bool = False
    frame_shift: float = 0.01
    swap: LmSwap | None = None

    @property
    def lattice(self) -> LatticeOptions | None:
        return self.options.lattice if isinstance(self.options, LatgenOptions) else None

    def run(self, graph: str | ComposedGraph, rspecifier: str, outputs: Outputs) -> None:
        """Decode with `graph`, which may be an FST file, or a table with one for each utterance."""
        table, scale = self.options.batch.word_symbol_table, self.options.search.acoustic_scale
        symbols = SymbolTable.read(table) if table else None
        raw = self.lattice is not None and not self.lattice.determinize_lattice
        batch, cost, frames, started = Batch(), 0.0, 0, time.perf_counter()
        with (
            TableWriter(outputs.words, INT_VECTOR) as words,
            TableWriter(outputs.alignments, INT_VECTOR) as alignments,
            TableWriter(outputs.lattices, STATE_LATTICE if raw else LATTICE) as lattices,
        ):
            for key, (best, lattice) in self._results(batch, graph, rspecifier):
                words.write(key, best.words)
                alignments.write(key, best.alignment)
                lattices.write(key, lattice.with_notes(Notes()))  # as Kaldi's: no scale is implied
                if symbols is not None:
                    print(key, *symbols.symbols(best.words), file=sys.stderr)
                own_cost = best.graph_cost + scale * best.acoustic_cost
                length = len(best.alignment)
                _log.debug("%s: log-likelihood %g per frame", key, -own_cost / length)
                cost, frames = cost + own_cost, frames + length
            batch.finish()
        elapsed, rate = time.perf_counter() - started, 1 / self.frame_shift
        _log.info(
            "Took %.1f s: %.4f of real time at %.3g frames/s.",
            elapsed,
            rate * elapsed / frames,
            rate,
        )
        _log.info("Overall log-likelihood per frame is %g over %d frames.", -cost / frames, frames)

    def _results(
        self, batch: Batch, graph: str | ComposedGraph, rspecifier: str
    ) -> Iterator[tuple[str, _Result]]:
        num_threads = self.options.batch.num_threads
        if isinstance(graph, ComposedGraph) or not is_specifier(graph):
            shared = (
                self._decoder_source(read_fst(graph), graph)
                if isinstance(graph, str)
                else self._per_thread(graph)
            )
            yield from batch.map(
                lambda key, matrix: self._decode(key, shared(), matrix),
                batch.read(rspecifier, MATRIX),
                num_threads,
            )
            return

        def with_own_graph(key: str, entry: tuple[Fst, Floats | None]) -> _Result:
            fst, matrix = entry
            if matrix is None:
                raise SearchError(f"it has a graph, but no entry in {rspecifier}")
            return self._decode(key, self._decoder_source(fst, "its graph")(), matrix)

        with TableLookup(rspecifier, MATRIX) as matrices:
            entries = ((key, (fst, matrices.get(key))) for key, fst in batch.read(graph, FST))
            yield from batch.map(with_own_graph, entries, num_threads)

    def _decoder_source(self, fst: Fst, name: str) -> _DecoderSource:
        """Prepare a graph, and return a function that gives each thread a decoder of its own."""
        if self.swap:
            return self._per_thread(self.swap.apply(fst, self.transitions, name, self.model_name))
        graph = SearchGraph.from_hclg(
            fst, self.transitions, graph_name=name, model_name=self.model_name
        )
        if self.simple:
            return partial(SimpleDecoder, fst, self.transitions.pdf, self.options.search)
        return self._per_thread(graph)

    def _per_thread(self, graph: SearchGraph | ComposedGraph) -> _DecoderSource:
        local = threading.local()

        def own_decoder() -> _Decoder:
            if not hasattr(local, "decoder"):
                local.decoder = FasterDecoder(graph, self.options.search, lattice=self.lattice)
            return local.decoder

        return own_decoder

    def _decode(self, key: str, decoder: _Decoder, matrix: Floats) -> _Result:
        if len(matrix) == 0:
            raise SearchError("it has no frames")
        decoder.start()
        decoder.advance(self.score(key, matrix))
        best = decoder.best()
        if not decoder.reached_final:
            _log.warning("%s: no path reached a final state, so the output is partial", key)
        return _Result(best, decoder.finish())
