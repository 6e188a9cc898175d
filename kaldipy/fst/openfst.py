"""FSTs from and to pywrapfst, OpenFst's Python module, whose FSTs include pynini's."""

import io
import sys
from typing import Any, Protocol, TypeAlias

from kaldipy.errors import FormatError, UsageError
from kaldipy.fst.binary import read_binary, write_binary
from kaldipy.fst.core import Fst, GraphError
from kaldipy.io.symbols import SymbolTable

INSTALL = "pip install 'kaldipy[openfst]'"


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
    if isinstance(value, Fst):
        return None
    fst = _checked(value)
    for table in (fst.output_symbols(), fst.input_symbols()):
        if table is not None:
            ids = {symbol: label for label, symbol in table}
            return SymbolTable(ids, source="the FST's symbol table")
    return None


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
