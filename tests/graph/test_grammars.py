"""A grammar's labels must be the lexicon's words, whoever numbered them."""

import shutil

import pytest
from pytest import approx

from kaldipy.errors import KaldipyError, MismatchError, UsageError
from kaldipy.fst.core import Fst
from kaldipy.fst.files import write_fst
from kaldipy.fst.openfst import to_pywrapfst
from kaldipy.graph.ctc import CtcTopology
from kaldipy.graph.folder import make_graph
from kaldipy.graph.hclg import compile_graph
from kaldipy.graph.training import TrainingGraphCompiler
from kaldipy.io.symbols import SymbolTable
from kaldipy.io.tables import read_table
from kaldipy.lang.folder import Lang
from kaldipy.lang.topologies import default_topology
from kaldipy.lang.transducer import number_lexicon
from kaldipy.lattice.files import LATTICE
from kaldipy.lattice.rescoring import LmCosts
from tests.fst.oracles import meaning
from tests.graph.test_hclg import LEXICON, PHONES, system

TREE, MODEL = system(default_topology([2, 3], [1], 1, 1), 1, 0)
WORDS = SymbolTable([*LEXICON.words, "MUTE"], source="words.txt")


def hclg(grammar):
    return compile_graph(number_lexicon(LEXICON.lexicon, PHONES, WORDS), grammar, TREE, MODEL)


def tlg(grammar):
    topology = CtcTopology({"a": 2, "b": 3}, blank=0, space=1, pause=4)
    return topology.compile(number_lexicon(LEXICON.lexicon, topology.phones, WORDS), grammar)


def training_graph(grammar, words=WORDS):
    return TrainingGraphCompiler(MODEL, TREE, LEXICON.lexicon_fst, words=words).compile_fst(grammar)


each_compiler = pytest.mark.parametrize("compile", [hclg, tlg, training_graph])


def one_of(*labels):
    return Fst.from_arcs(
        [(0, 1, label, label, 0.5 * at) for at, label in enumerate(labels)], {1: 0}
    )


def attached(fst, symbols):
    pywrapfst = pytest.importorskip("pywrapfst")
    table = pywrapfst.SymbolTable()
    for symbol in symbols:
        table.add_symbol(symbol)
    return to_pywrapfst(fst).set_output_symbols(table)


@each_compiler
def test_a_label_that_is_no_word_is_refused(compile):
    with pytest.raises(KaldipyError, match="label 99, which is no word of"):
        compile(one_of(WORDS["A"], 99))


@each_compiler
def test_words_with_no_pronunciation_are_left_out_with_a_warning(compile, caplog):
    expected = meaning(compile(one_of(WORDS["A"])), 2)
    assert expected and not caplog.text
    assert meaning(compile(one_of(WORDS["A"], WORDS["<s>"], WORDS["MUTE"])), 2) == approx(expected)
    assert "left out: <s> MUTE" in caplog.text
    with pytest.raises(KaldipyError, match=r"can spell no sentence|cannot spell any"):
        compile(one_of(WORDS["MUTE"]))


@each_compiler
def test_an_attached_table_is_matched_by_spelling(compile):
    expected = meaning(compile(one_of(WORDS["AH"], WORDS["AB"])), 3)
    grammar = attached(one_of(1, 3), ["<eps>", "AH", "unused", "AB"])
    assert meaning(compile(grammar), 3) == approx(expected)


@pytest.mark.parametrize(
    ("symbols", "message"),
    [
        (["<eps>", "OH"], "the word OH, which the word table lacks"),
        (["<eps>"], "label 1, which its own symbol table lacks"),
        (["A", "AH"], "gives A the number 0"),
    ],
)
def test_a_table_that_does_not_fit_is_refused(symbols, message):
    with pytest.raises(MismatchError, match=message):
        hclg(attached(one_of(1), symbols))


def test_training_graphs_with_no_word_table_say_what_they_cannot_check(caplog):
    training_graph(one_of(WORDS["A"], 99), None)
    assert "left out: 99" in caplog.text
    with pytest.raises(UsageError, match="give the word table"):
        training_graph(attached(one_of(1), ["<eps>", "AH"]), None)


@pytest.mark.parametrize("size", [120, 300])
def test_characters_in_place_of_words_are_pointed_out(caplog, size):
    pynini = pytest.importorskip("pynini")
    words = SymbolTable(["<eps>", *map(str, range(103)), "A", "AH", *map(str, range(103, size))])
    lexicon = number_lexicon(LEXICON.lexicon, PHONES, words)
    compile_graph(lexicon, Fst.linear(b"hi"), TREE, MODEL)
    assert not caplog.text
    compile_graph(lexicon, pynini.accep("hi"), TREE, MODEL)
    assert "look like characters" in caplog.text


def test_a_file_with_another_numbering_is_refused(synthetic, tmp_path):
    lang, model = (
        Lang.read(shutil.copytree(synthetic.lang, tmp_path / "lang")),
        synthetic.system("mono"),
    )
    own = attached(one_of(1), ["<eps>", "KO"])
    assert lang.words["KO"] != 1
    write_fst(own, lang.folder / "G.fst")
    with pytest.raises(MismatchError, match=r"G\.fst numbers words otherwise than .*words\.txt"):
        make_graph(lang, model, tmp_path / "graph")
    write_fst(attached(one_of(lang.words["KO"]), lang.words), lang.folder / "G.fst")
    assert make_graph(lang, model, tmp_path / "graph")
    assert not make_graph(lang, model, tmp_path / "graph", grammar=own)  # the very same graph


def test_rescoring_matches_an_attached_table_by_spelling(tmp_path):
    arcs = [f"0 1 {WORDS[word]} 0,0,1" for word in ("A", "AB", "AH")]
    (tmp_path / "lat").write_text("\n".join(["key", *arcs, "1", "", ""]))
    [(_, lattice)] = read_table(f"ark:{tmp_path}/lat", LATTICE)
    grammar = attached(one_of(1, 2), ["<eps>", "AH", "A"])
    result = LmCosts(grammar, WORDS).add_to(lattice)
    costs = dict(zip(result.word.tolist(), result.graph_cost.tolist()))
    assert costs == {WORDS["AH"]: 0, WORDS["A"]: 0.5, 0: 0}
    with pytest.raises(UsageError, match="no spellings"):
        LmCosts(grammar).add_to(lattice)
