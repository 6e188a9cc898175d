"""FSTs from and to pywrapfst, OpenFst's Python module, whose FSTs include pynini's."""

import io
import logging
import string
import sys
from typing import Any, Protocol, TypeAlias

import numpy as np

from kaldipy.arrays import Ints
from kaldipy.errors import FormatError, MismatchError, UsageError
from kaldipy.fst.binary import HeaderSymbols, Tables, read_binary, write_binary
from kaldipy.fst.core import EPSILON, Fst, GraphError
from kaldipy.io.symbols import SymbolTable

_log = logging.getLogger(__name__)

_PRINTABLE, _NUM_BYTES = range(32, 127), 256
_LETTERS = list(f" {string.ascii_letters}".encode())
INSTALL = "pip install 'kaldipy[openfst]', or take pynini from conda-forge"


class PywrapFst(Protocol):
    """A `pywrapfst.Fst` or a `pynini.Fst`, for type checkers that have neither."""

    def arc_type(self) -> str: ...
    def write_to_string(self) -> bytes: ...


FstLike: TypeAlias = Fst | PywrapFst
"""An `Fst`, or an FST of pywrapfst or pynini."""


def as_fst(value: FstLike) -> Fst:
    """Return an `Fst` as it is, or a copy of a pywrapfst or pynini FST as an `Fst`.

    Tropical and log weights are both costs, and keep their values. Symbol tables are left behind.
    """
    if isinstance(value, Fst):
        return value
    fst, pywrapfst = _checked(value), import_pywrapfst()
    if fst.properties(pywrapfst.ERROR, False) == pywrapfst.ERROR:
        raise GraphError("the FST is the result of an OpenFst operation that failed")
    if fst.arc_type() == "log64":
        fst = pywrapfst.arcmap(fst, map_type="to_std")
    if fst.fst_type() not in ("vector", "const"):
        fst = pywrapfst.convert(fst, "vector")
    try:
        return read_binary(io.BytesIO(fst.write_to_string()))
    except FormatError as error:
        raise UsageError(f"cannot take this pywrapfst FST: {error}") from None


def symbols_of(value: FstLike) -> SymbolTable | None:
    """Return the output symbols attached to a pywrapfst or pynini FST, or else its input symbols.

    An `Fst` has none.
    """
    inputs, outputs = tables_of(value)
    if (table := outputs or inputs) is None:
        return None
    ids = {symbol: label for label, symbol in table.symbols.items()}
    return SymbolTable(ids, source="the FST's symbol table")


def tables_of(value: FstLike) -> Tables:
    """Return the input and output symbols attached to an FST, as a file's header stores them."""
    if isinstance(value, Fst):
        return None, None
    inputs, outputs = (
        None if table is None else HeaderSymbols(table.name(), dict(iter(table)))
        for table in (_checked(value).input_symbols(), _checked(value).output_symbols())
    )
    return inputs, outputs


def renumber(grammar: FstLike, words: SymbolTable | None, tables: Tables | None = None) -> Fst:
    """Give a word FST the ids of `words`, if it has symbol tables that spell its labels.

    `tables` take the place of those attached. A lone table serves both sides.
    """
    fst, (inputs, outputs) = as_fst(grammar), tables or tables_of(grammar)
    if (either := inputs or outputs) is None:
        if fst is not grammar and words is not None and _looks_like_text(fst, len(words)):
            _log.warning(
                "the grammar's labels are taken as word-ids, but look like characters; build it "
                "with pynini's token_type set to a table of words, and attach that table"
            )
        return fst
    if words is None:
        raise UsageError("the grammar has a symbol table; give the word table to match it with")
    return fst._replace(
        ilabel=_renumbered(fst.ilabel, inputs or either, words),
        olabel=_renumbered(fst.olabel, outputs or either, words),
    )


def _looks_like_text(fst: Fst, num_words: int) -> bool:
    """Most word-ids of a small table are printable, so there only letters are a sign."""
    labels = fst.ilabel[fst.ilabel != EPSILON]
    return bool(
        len(labels) and np.isin(labels, _PRINTABLE if num_words > _NUM_BYTES else _LETTERS).all()
    )


def _renumbered(labels: Ints, table: HeaderSymbols, words: SymbolTable) -> Ints:
    if words.get(first := table.symbols.get(EPSILON, ""), EPSILON) != EPSILON:
        raise MismatchError(
            f"the grammar's symbol table gives {first} the number 0, which is epsilon's; "
            "begin the table with <eps>"
        )

    def number(label: int) -> int:
        if (word := table.symbols.get(label)) is None:
            raise MismatchError(
                f"the grammar has label {label}, which its own symbol table lacks; "
                "attach the table that it was built with"
            )
        if word not in words:
            raise MismatchError(
                f"the grammar has the word {word}, which {words.source} lacks; "
                "add it to the lexicon"
            )
        return words[word]

    used, places = np.unique(labels, return_inverse=True)
    return np.array([label and number(label) for label in used.tolist()], np.int32)[places]


def to_pywrapfst(fst: FstLike) -> Any:
    """Copy an FST into a `pywrapfst.VectorFst` with standard arcs."""
    pywrapfst, stream = import_pywrapfst(), io.BytesIO()
    write_binary(as_fst(fst), stream)
    return pywrapfst.Fst.read_from_string(stream.getvalue())


def import_pywrapfst() -> Any:
    """Import pywrapfst, or say how to install it."""
    try:
        import pywrapfst
    except ImportError:
        raise UsageError(f"pywrapfst is not installed; {INSTALL}") from None
    return pywrapfst


def _checked(value: object) -> Any:
    """Refuse all but pywrapfst's FSTs. Whoever has one has loaded its extension module."""
    if isinstance(value, getattr(sys.modules.get("_pywrapfst"), "Fst", ())):
        return value
    kind = f"{type(value).__module__}.{type(value).__name__}".removeprefix("builtins.")
    raise UsageError(
        f"expected an Fst, or a pywrapfst or pynini FST, not {kind}; read_fst reads one from a file"
    )
