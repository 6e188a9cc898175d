"""OpenFst's engine against the numba one, and the ways in which it can fail."""

import math
import sys
from pathlib import Path

import numpy as np
import pytest
from pytest import approx

from kaldipy.errors import UsageError
from kaldipy.fst import openfst_engine
from kaldipy.fst.compose import compose
from kaldipy.fst.core import Fst, GraphError
from kaldipy.fst.determinize import NotDeterminizableError
from kaldipy.fst.files import read_fst
from kaldipy.fst.stochastic import state_costs, stochasticity
from kaldipy.fst.structure import connect
from kaldipy.graph.folder import make_graph
from kaldipy.graph.hclg import GraphOptions, compile_graph
from kaldipy.io.codecs import INT_VECTOR
from kaldipy.io.tables import read_table
from kaldipy.lang.topologies import default_topology, read_topology_template
from tests.fst.oracles import meaning, random_fst, same
from tests.graph.test_hclg import LEXICON, PHONES, TOPOLOGIES, bigram, by_brute_force, system

pytest.importorskip("pywrapfst")

ENGINES = ["numba", "openfst"]
ONE_STATE = default_topology([2, 3], [1], 1, 1)
A, AB, AH = (LEXICON.words[word] for word in ("A", "AB", "AH"))


def both(grammar, tree, model):
    options = GraphOptions(self_loop_scale=1.0, max_states=2000)
    return [compile_graph(LEXICON, grammar, tree, model, options, engine=e) for e in ENGINES]


@pytest.mark.parametrize(("width", "centre", "topology"), [(1, 0, ""), (5, 2, ""), (3, 1, "tied")])
def test_the_graph_holds_every_alignment_at_its_cost(width, centre, topology):
    hmms, sizes = ONE_STATE, (4, 1)
    if topology:
        path = TOPOLOGIES[0].with_stem(topology)
        hmms, sizes = read_topology_template(path, PHONES, [2, 3], [1]), (6, 2)
    tree, model = system(hmms, width, centre)
    _, graph = both(bigram(), tree, model)
    assert meaning(graph, sizes[0]) == approx(by_brute_force(tree, model, *sizes), abs=5e-3)
    assert stochasticity(graph) == approx((0, 0), abs=2e-3)


@pytest.mark.parametrize("seed", [0, 1, 3])
def test_the_engines_agree_on_ambiguous_grammars_with_epsilons(seed):
    grammar = connect(random_fst(seed, acceptor=True))
    totals = state_costs(grammar).astype(np.float32)
    grammar = grammar._replace(
        weight=grammar.weight - totals[grammar.sources()], final=grammar.final - totals
    )
    ours, theirs = both(grammar, *system(ONE_STATE, 3, 1))
    assert len(meaning(ours, 4)) > 20
    assert meaning(theirs, 4) == approx(meaning(ours, 4), abs=5e-3)
    assert stochasticity(theirs) == approx((0, 0), abs=2e-3)


def test_an_arc_of_infinite_cost_is_no_path():
    grammar = Fst.from_arcs([(0, 1, A, A, 0.0), (0, 1, AB, AB, math.inf)], {1: 0.0})
    ours, theirs = both(grammar, *system(ONE_STATE, 1, 0))
    assert meaning(theirs, 3) == approx(meaning(ours, 3), abs=5e-3)
    assert {words for _, words in meaning(theirs, 3)} == {(A,)}


def test_minimization_merges_states_and_moves_no_weight():
    arcs = [(0, 1, 1, 0, 1.0), (0, 2, 2, 0, 2.0), (1, 3, 3, 7, 0.5), (2, 4, 3, 7, 0.5)]
    result = openfst_engine.minimize(Fst.from_arcs(arcs, {3: 0.25, 4: 0.25}))
    assert result.num_states == 3
    assert [arc[2:] for arc in result.arcs(result.start)] == [(1, 0, 1.0), (2, 0, 2.0)]


def test_kaldis_alignments_have_the_same_words_and_costs(kaldi_ref, tmp_path):
    model = kaldi_ref / "an4/tri1"
    make_graph(kaldi_ref / "an4/lang", model, tmp_path, engine="openfst")
    ours, theirs = read_fst(tmp_path / "HCLG.fst"), read_fst(model / "graph/HCLG.fst")
    assert stochasticity(ours) == approx(stochasticity(theirs), abs=0.02)
    for _, alignment in list(read_table(f"ark:{model}/test.ali", INT_VECTOR))[::8]:
        frames = Fst.linear(alignment.tolist())
        expected = meaning(compose(frames, theirs), len(alignment))
        assert expected
        assert meaning(compose(frames, ours), len(alignment)) == approx(expected, abs=0.05)


def test_both_graphs_decode_alike(synthetic, run, tmp_path):
    model, found = synthetic.system("tri1"), []
    for engine in ENGINES:
        run("mkgraph", f"--engine={engine}", synthetic.lang_test, model, tmp_path / engine)
        flags = f"--model={model}", f"--graph={tmp_path / engine}"
        lattices = run("decode", *flags, f"scp:{synthetic.test}/feats.scp", "ark:-").stdout
        found.append(run("lattice-best-path", "ark:-", "ark,t:-", stdin=lattices).text)
    assert found[0] == found[1] and len(found[0].split()) > 2 * len(found[0].splitlines())
    assert not same(*(read_fst(tmp_path / engine / "HCLG.fst") for engine in ENGINES))


TWO_CYCLES = [(0, 1, A, A, 0.0), (0, 2, A, A, 0.0), (1, 1, A, A, 1.0), (2, 2, A, A, 2.0)]
UNDECIDED = [(0, 1, A, A, 0.0), (0, 2, A, AH, 0.0), (1, 1, A, A, 0.0), (2, 2, A, AH, 0.0)]
ENDS = [(1, 3, AB, AB, 0.0), (2, 3, AH, AH, 0.0)]


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize(
    ("arcs", "max_states", "message"),
    [
        ([(0, 3, A, A, 0.0), (0, 3, A, AH, 0.0)], -1, "two different outputs"),
        (TWO_CYCLES + ENDS, 1000, "outgrew the cap of 1,000 states"),
        (UNDECIDED + ENDS, 1000, "outgrew the cap|stays undecided"),
        ([(0, 3, AB, AB, 0.0)], 2, "outgrew the cap of 2 states"),
    ],
    ids=["two outputs", "two cycles", "undecided output", "small cap"],
)
def test_what_cannot_be_determinized_is_one_error(engine, arcs, max_states, message, capfd):
    grammar, options = Fst.from_arcs(arcs, {3: 0.0}), GraphOptions(max_states=max_states)
    with pytest.raises(NotDeterminizableError, match=message):
        compile_graph(LEXICON, grammar, *system(ONE_STATE, 1, 0), options, engine=engine)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("script", "message"),
    [
        ("print('FATAL: no good', flush=True); os._exit(1)", "minimize: FATAL: no good; try"),
        ("import a_missing_library", "minimize: ModuleNotFoundError: .*; try"),
        ("os.write(1, b'\\xd6\\xfd'); os.kill(os.getpid(), 9)", "status -9"),
    ],
)
def test_a_child_that_dies_is_one_error(tmp_path, monkeypatch, script, message):
    (tmp_path / "child.py").write_text(f"import os; {script}")
    monkeypatch.setattr(openfst_engine, "_CHILD", tmp_path / "child.py")
    with pytest.raises(GraphError, match=message):
        openfst_engine.minimize(Fst.linear([1] * 10_000))


def test_the_choice_of_engine(synthetic, run, tmp_path, monkeypatch):
    def mkgraph(*flags, status=0):
        folders = synthetic.lang_test, synthetic.system("mono"), tmp_path
        return run("mkgraph", *flags, *folders, status=status).stderr

    def engine():
        return Path(tmp_path, "kaldipy.conf").read_text().split("--engine=")[1].split()[0]

    assert "HCLG" in mkgraph() and engine() == "openfst"
    assert "up to date" in mkgraph("--engine=openfst")
    assert "HCLG" in mkgraph("--engine", "numba") and engine() == "numba"
    assert "up to date" in mkgraph() and engine() == "numba"

    monkeypatch.setitem(sys.modules, "pywrapfst", None)
    [refusal] = mkgraph("--engine=openfst", status=1).splitlines()
    assert "kaldipy[openfst]" in refusal
    assert "pywrapfst" not in mkgraph("--engine=numba")
    (tmp_path / "HCLG.fst").unlink()
    assert mkgraph().count("Using the numba engine") == 1 and engine() == "numba"


def test_the_library_needs_no_openfst(monkeypatch):
    monkeypatch.setattr(openfst_engine, "_CHILD", Path("missing.py"))
    assert compile_graph(LEXICON, bigram(), *system(ONE_STATE, 1, 0)).num_arcs
    with pytest.raises(UsageError, match="choose numba, openfst or auto"):
        compile_graph(LEXICON, bigram(), *system(ONE_STATE, 1, 0), engine="OpenFst")
