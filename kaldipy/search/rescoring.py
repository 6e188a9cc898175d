"""Replace the language model of a search's lattices by a larger one."""

from pathlib import Path

import numpy as np

from kaldipy.arrays import Array
from kaldipy.errors import MismatchError, UsageError
from kaldipy.fst.core import Fst
from kaldipy.fst.files import read_fst
from kaldipy.graph.lookahead_files import GRAMMAR, embedded_words, is_lookahead
from kaldipy.io.array_cache import cached_arrays, file_stamp
from kaldipy.io.streams import Name
from kaldipy.io.symbols import SymbolTable
from kaldipy.lattice.rescoring import Lm, LmRescorer, SortedGrammar, passing_over, sort_by_output
from kaldipy.lm.carpa_view import CarpaView, can_map
from kaldipy.lm.files import read_lm
from kaldipy.model.base import Model
from kaldipy.search.base import Search
from kaldipy.search.graph import GraphSearch

_WORTH_CACHING = 1 << 22  # bytes
_KEPT = ("offsets", "olabel", "weight", "next_state", "final")


def open_rescorer(model: Model, search: Search, new: Name, old: Name | None = None) -> LmRescorer:
    """Swap `old` for `new`, each an n-gram model in any format or a ``.fst`` file.

    By default `old` is the G in the search's graph folder, or the model's own.
    """
    if isinstance(search, GraphSearch):
        words = search.words
    else:
        words = SymbolTable({word: number for number, word in (search.notes.words or {}).items()})

    def read(name: Name) -> Lm:
        return read_fst(name) if Path(name).suffix == ".fst" else read_lm(name, symbols=words)

    return LmRescorer(read(old) if old else _searched_lm(model, search), read(new), words)


def own_rescorer(model: Model, search: Search) -> LmRescorer | None:
    """Return what applies the model's larger LM, if it has one and `search` is of its own graph.

    Both files may hold gigabytes, so they are mapped, and read only where a lattice leads.
    """
    if not (isinstance(search, GraphSearch) and (lms := _own_lms(model, search))):
        return None
    old, new = lms
    larger = CarpaView(new) if can_map(new) else read_lm(new, symbols=search.words)
    rescorer = LmRescorer(_map_grammar(old, search.words), larger, search.words)
    return passing_over(rescorer, search.new_words or ())


def _own_lms(model: Model, search: GraphSearch) -> tuple[Path, Path] | None:
    if search.new_words is not None:
        return model.rescoring_lms
    if not (search.folder and (lms := model.rescoring_lms)):
        return None
    return lms if search.folder.resolve() == model.graph_folder().resolve() else None


def _searched_lm(model: Model, search: Search) -> Lm:
    if not isinstance(search, GraphSearch):
        return model.lm
    if not (folder := search.folder):
        return model.lm if search.lm is None else search.lm
    if is_lookahead(folder):
        return _map_grammar(folder / GRAMMAR, search.words)
    if (folder / "G.fst").exists():
        return read_fst(folder / "G.fst")
    if lms := _own_lms(model, search):
        return _map_grammar(lms[0], search.words)
    raise UsageError(
        f"{folder} does not keep the G.fst that it was made from; "
        "name that file, or its ARPA model, with --old-lm"
    )


def _map_grammar(path: Path, words: SymbolTable) -> SortedGrammar:
    """Open a G over the ids of `words`. A large one is sorted once, into the user's cache."""

    def make() -> dict[str, Array]:
        fst = sort_by_output(read_fst(path))
        for word, label in embedded_words(path).items():
            if words.get(word, label) != label:
                raise MismatchError(
                    f"{path} numbers {word[:80]} otherwise than {words.source}; "
                    "use the language models that belong to this graph"
                )
        facts = np.array([fst.start, fst.olabel.max(initial=0)])
        return {"facts": facts, **{name: getattr(fst, name) for name in _KEPT}}

    is_large = path.stat().st_size >= _WORTH_CACHING
    arrays = cached_arrays("grammar", file_stamp(path), make) if is_large else make()
    start, largest = arrays["facts"].tolist()
    if largest >= words.next_id:
        raise MismatchError(
            f"{path} has the word-id {largest}, which {words.source} lacks; "
            "use the language models that belong to this graph"
        )
    kept = {name: arrays[name] for name in _KEPT}
    return SortedGrammar(Fst(start=start, ilabel=kept["olabel"], **kept))
