"""A graph folder that keeps HCL and G apart, as ``mkgraph_lookahead.sh`` and Vosk do.

``HCLr.fst`` writes words under new numbers, which ``Gr.fst`` reads. What that writes are the
word-ids: those of the table in its header, or else of ``words.txt``.
"""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from kaldipy.arrays import Array, Ints
from kaldipy.errors import FormatError, MismatchError
from kaldipy.fst.binary import MAGIC, Header
from kaldipy.fst.core import EPSILON, Fst
from kaldipy.fst.files import read_fst
from kaldipy.fst.labels import erase_labels
from kaldipy.fst.structure import keep_arcs, written_on_epsilon_cycles
from kaldipy.io.array_cache import cached_arrays, file_stamp
from kaldipy.io.packed_symbols import PackedSymbolTable, pack_symbols
from kaldipy.io.streams import Name
from kaldipy.io.symbols import SymbolTable
from kaldipy.io.text import read_lines
from kaldipy.lattice.boundaries import WordBoundaries, read_word_boundaries

HCLG, HCL, GRAMMAR, DISAMBIG = "HCLG.fst", "HCLr.fst", "Gr.fst", "disambig_tid.int"

_WORTH_CACHING = 1 << 19  # bytes


def is_lookahead(folder: Path) -> bool:
    """Say whether a graph folder must be composed while it is searched."""
    return not (folder / HCLG).exists() and (folder / HCL).exists()


def read_graph_words(folder: Path) -> SymbolTable:
    """Read the word table of either kind of graph folder. A large one is read lazily."""
    listed, graph = folder / "words.txt", folder / (GRAMMAR if is_lookahead(folder) else HCLG)
    embedded = _has_words(graph)  # beside a relabelled G, words.txt may be the one from before
    if not embedded and not listed.is_file():
        read_fst(graph)  # a damaged one is named as such
        raise FormatError(
            f"{folder} has no words.txt, and {graph.name} holds no word list; "
            "put there the words.txt that the graph was made with"
        )
    path = graph if embedded else listed

    def read() -> SymbolTable:
        return embedded_words(path) if embedded else SymbolTable.read(path)

    if path.stat().st_size < _WORTH_CACHING:
        return read()
    arrays = cached_arrays("words", file_stamp(path), lambda: pack_symbols(read()))
    return PackedSymbolTable(arrays, str(path))


def check_words(last_word: int, words: SymbolTable, graph_name: str) -> None:
    """Refuse a table that ends before the largest word-id of a graph."""
    if last_word >= max(words.next_id, 1):
        raise MismatchError(
            f"{graph_name} has the word-id {last_word}, which {words.source} "
            "lacks; put there the words.txt that the graph was made with"
        )


def read_graph_boundaries(folder: Path) -> WordBoundaries:
    """Read a graph folder's ``word_boundary.int``; it is empty if there is none."""
    paths = (place / "word_boundary.int" for place in (folder / "phones", folder))
    return next((read_word_boundaries(path) for path in paths if path.is_file()), {})


def read_disambig(name: Name) -> list[int]:
    """Read ``disambig_tid.int``: the input labels of HCL that are not transition-ids."""
    return [line.integer(field) for line in read_lines(name) for field in line.fields]


def read_lexicon_graph(folder: Path) -> Fst:
    """Return HCL with word-ids as its output labels, and without disambiguation symbols.

    Arcs with words that G lacks are left out.
    """
    hcl, _ = without_disambig(read_fst(folder / HCL), read_disambig(folder / DISAMBIG))
    words = words_of_labels(read_fst(folder / GRAMMAR), int(hcl.olabel.max(initial=0)) + 1)
    written = words[hcl.olabel]
    return keep_arcs(hcl._replace(olabel=written), (written != EPSILON) | (hcl.olabel == EPSILON))


def without_disambig(hcl: Fst, disambig: Sequence[int]) -> tuple[Fst, Ints]:
    """Erase HCL's disambiguation symbols, and drop the arcs that let G's back-off label through.

    Also returns that label, or those labels, which G must then take for epsilon.
    """
    hcl = erase_labels(hcl, disambig)
    silent = np.flatnonzero((hcl.ilabel == EPSILON) & (hcl.olabel != EPSILON))
    sources = np.searchsorted(hcl.offsets, silent, "right") - 1
    backoff = np.unique(hcl.olabel[silent[hcl.next_state[silent] == sources]])
    if not len(backoff):  # the loop is longer if epsilons were not removed; finding it is slower
        backoff = written_on_epsilon_cycles(hcl)
    passing = np.isin(hcl.olabel, backoff)
    if not passing.any():
        return hcl, backoff
    return keep_arcs(hcl, ~passing), backoff


def words_of_labels(grammar: Fst, size: int) -> Array:
    """Return, for each input label below `size`, the word-id that G writes for it.

    An acceptor writes any label as it is. For the labels that a transducer lacks, this has 0.
    """
    spoken = (grammar.olabel != EPSILON) & (grammar.ilabel < size)
    if (grammar.ilabel == grammar.olabel)[spoken].all():
        return np.arange(size, dtype=np.int32)
    words = np.zeros(size, np.int32)
    words[grammar.ilabel[spoken]] = grammar.olabel[spoken]
    words[EPSILON] = EPSILON
    return words


def _has_words(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as stream:
        try:
            return stream.peek(4).startswith(MAGIC) and Header.has_output_symbols(stream)
        except FormatError as error:
            raise FormatError(f"{path}: {error}") from None


def embedded_words(path: Path) -> SymbolTable:
    """Read the table of output labels in an FST's header; it is empty if there is none."""
    if not _has_words(path):
        return SymbolTable(source=str(path))
    with path.open("rb") as stream:
        try:
            table = Header.read(stream).output_symbols
        except FormatError as error:
            raise FormatError(f"{path}: {error}") from None
    symbols = table.symbols if table else {}
    return SymbolTable({word: label for label, word in symbols.items()}, source=str(path))
