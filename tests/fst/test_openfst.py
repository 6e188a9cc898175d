"""FSTs of pywrapfst and pynini go in, and ours come back."""

import subprocess
import sys

import numpy as np
import pytest

from kaldipy.errors import UsageError
from kaldipy.fst.core import Arc, Fst, GraphError
from kaldipy.fst.openfst import as_fst, symbols_of, to_pywrapfst

ARCS = [Arc(1, 0, 3, 4, 0.5), Arc(1, 2, 0, 7, -1.25), Arc(0, 2, 5, 0, 0.0)]
OURS = Fst.from_arcs(ARCS, {2: 0.75}, start=1)


@pytest.fixture
def pywrapfst():
    return pytest.importorskip("pywrapfst")


@pytest.fixture
def pynini():
    return pytest.importorskip("pynini")


def theirs(pywrapfst, arc_type="standard"):
    compiler = pywrapfst.Compiler(arc_type=arc_type, keep_state_numbering=True)
    compiler.write("1 0 3 4 0.5\n1 2 0 7 -1.25\n0 2 5 0\n2 0.75\n")
    return compiler.compile()


def same(one, two):
    return all(np.array_equal(a, b) for a, b in zip(one, two, strict=True))


@pytest.mark.parametrize("arc_type", ["standard", "log", "log64"])
@pytest.mark.parametrize("fst_type", ["vector", "const", "edit"])
def test_every_kind_of_pywrapfst_fst_is_taken(pywrapfst, arc_type, fst_type):
    assert same(as_fst(pywrapfst.convert(theirs(pywrapfst, arc_type), fst_type)), OURS)


def test_ours_convert_back(pywrapfst, pynini):
    assert pywrapfst.equal(to_pywrapfst(OURS), theirs(pywrapfst))
    assert same(as_fst(pynini.Fst.from_pywrapfst(to_pywrapfst(OURS))), OURS)
    assert same(as_fst(pynini.Fst()), Fst.empty())
    assert to_pywrapfst(Fst.empty()).num_states() == 0


def test_the_symbols_are_the_output_symbols_or_else_the_input_symbols(pywrapfst):
    fst, one, two = theirs(pywrapfst), pywrapfst.SymbolTable(), pywrapfst.SymbolTable()
    one.add_symbol("in", 3)
    two.add_symbol("été", 7)
    assert symbols_of(OURS) is None
    assert symbols_of(fst) is None
    assert dict(symbols_of(fst.set_input_symbols(one))) == {"in": 3}
    assert dict(symbols_of(fst.set_output_symbols(two))) == {"été": 7}
    assert same(as_fst(fst), OURS)


@pytest.mark.parametrize("wrong", ["G.fst", None, np.zeros(3), tuple(OURS)])
@pytest.mark.parametrize("function", [as_fst, symbols_of, to_pywrapfst])
def test_other_types_are_refused(function, wrong):
    with pytest.raises(UsageError, match=f"expected an Fst.* not .*{type(wrong).__name__};"):
        function(wrong)


def test_a_failed_or_malformed_fst_is_refused(pywrapfst):
    failed = theirs(pywrapfst).set_properties(pywrapfst.ERROR, pywrapfst.ERROR)
    with pytest.raises(GraphError, match="operation that failed"):
        as_fst(failed)
    with pytest.raises(UsageError, match="enters a state that is not among"):
        as_fst(theirs(pywrapfst).add_arc(0, pywrapfst.Arc(1, 1, 0, 9)))


def test_without_pywrapfst_the_way_back_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "pywrapfst", None)
    with pytest.raises(UsageError, match=r"kaldipy\[openfst\]"):
        to_pywrapfst(OURS)


def test_our_own_fsts_do_not_import_pywrapfst():
    program = (
        "import sys; from kaldipy.fst.openfst import Fst, as_fst; fst = Fst.linear([1]); "
        "assert as_fst(fst) is fst; assert '_pywrapfst' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", program], check=True)
