"""Replace the language model of a search's lattices by a larger one."""

from pathlib import Path

from kaldipy.errors import UsageError
from kaldipy.fst.core import Fst
from kaldipy.fst.files import read_fst
from kaldipy.io.streams import Name
from kaldipy.io.symbols import SymbolTable
from kaldipy.lattice.rescoring import LmRescorer
from kaldipy.lm.files import read_lm
from kaldipy.lm.ngram import NgramModel
from kaldipy.model.base import Model
from kaldipy.search.base import Search
from kaldipy.search.graph import GraphSearch


def open_rescorer(model: Model, search: Search, new: Name, old: Name | None = None) -> LmRescorer:
    """Swap `old` for `new`, each an n-gram model in any format or a ``.fst`` file.

    By default `old` is the ``G.fst`` in the search's graph folder, or the model's own.
    """
    words = SymbolTable({word: number for number, word in (search.notes.words or {}).items()})
    if not old and isinstance(search, GraphSearch) and search.folder:
        old = search.folder / "G.fst"
        if not old.exists():
            raise UsageError(
                f"{search.folder} does not keep the G.fst that it was made from; "
                "name that file, or its ARPA model, with --old-lm"
            )

    def read(name: Name) -> Fst | NgramModel:
        return read_fst(name) if Path(name).suffix == ".fst" else read_lm(name, symbols=words)

    return LmRescorer(read(old) if old else model.lm, read(new), words)


def own_rescorer(model: Model, search: Search) -> LmRescorer | None:
    """Return what applies the model's larger LM, if it has one and `search` is of its own graph."""
    lms = model.rescoring_lms
    if not (lms and isinstance(search, GraphSearch) and search.folder == model.graph_folder()):
        return None
    return open_rescorer(model, search, lms[1], lms[0])
