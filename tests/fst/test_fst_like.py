"""Whatever takes an `Fst` takes pynini's too. The functions are found from their annotations."""

import ast
import importlib
import inspect
import io
import re

import numpy as np
import pytest

from kaldipy.decodable import MatrixDecodable
from kaldipy.errors import FormatError, UsageError
from kaldipy.fst.core import Fst
from kaldipy.fst.files import FST, read_fst, write_fst
from kaldipy.fst.openfst import to_pywrapfst
from kaldipy.graph.context import compose_context
from kaldipy.graph.ctc import CtcTopology
from kaldipy.graph.hclg import compile_graph
from kaldipy.io.tables import TableWriter, read_table
from kaldipy.lang.topologies import default_topology
from kaldipy.lang.transducer import number_lexicon
from tests.conftest import ROOT
from tests.fst.oracles import same
from tests.graph.test_hclg import LEXICON, PHONES, bigram, system

# These work on an FST's arrays for the functions above them.
INTERNAL = {"write_binary", "filled_part", "frames_to_end", "check_hmms", "fit_grammar"}
INTERNAL |= {"LmSwap.__init__", "LmSwap.apply", "SortedGrammar.__init__", "sort_by_output"}
INTERNAL |= {"epsilon_components", "written_on_epsilon_cycles", "without_disambig"}
INTERNAL |= {"words_of_labels", "closure", "leaving", "without_self_loops"}
INTERNAL |= {"recover_tree", "recover_silence", "recover_spellings"}
NOT_YET = {"SimpleDecoder.__init__", "align_equally"}


def functions_taking(annotation):
    """Give each public function, kernels aside, and its parameters that are so annotated."""
    for package in ("fst", "graph", "lang", "lm", "lattice", "decoder"):
        for path in sorted((ROOT / "kaldipy" / package).glob("[!_]*.py")):
            top = ast.parse(path.read_text()).body
            named = [("", node) for node in top]
            named += [(f"{c.name}.", n) for c in top if isinstance(c, ast.ClassDef) for n in c.body]
            for owner, node in named:
                if not isinstance(node, ast.FunctionDef):
                    continue
                name, marks = owner + node.name, " ".join(map(ast.unparse, node.decorator_list))
                if re.search(r"(^|\.)_(?!_init)", name) or "kernel" in marks:
                    continue
                for each in node.args.args + node.args.kwonlyargs:
                    if each.annotation and annotation in ast.unparse(each.annotation).split(" | "):
                        yield f"kaldipy.{package}.{path.stem}", name, each.arg


def test_no_function_asks_for_our_fst_alone():
    assert {name for _, name, _ in functions_taking("Fst")} <= INTERNAL | NOT_YET


@pytest.fixture(scope="module")
def arguments():
    """What to pass for each parameter: by its name, or by the function's name and its own."""
    tree, model = system(default_topology([2, 3], [1], 1, 1), 1, 0)
    words, hclg = bigram(), compile_graph(LEXICON, bigram(), tree, model)
    clg, labels = compose_context(Fst.linear([2, 3]), [], 1, 0)
    states = np.arange(words.num_states, dtype=np.int32)
    return {
        **dict.fromkeys(["fst", "value", "grammar", "right", "old", "new"], words),
        **dict.fromkeys(["states", "kept", "new_state"], states),
        **dict.fromkeys(["labels", "ilabels", "olabels", "disambig"], (1,)),
        **dict.fromkeys(["model", "transitions"], model),
        "left": LEXICON.lexicon_disambig_fst,
        "lexicon": LEXICON,
        "tree": tree,
        "phones": PHONES,
        "words": LEXICON.words,
        "spelled": LEXICON.lexicon_disambig_fst.olabel,
        "mask": words.weight < 1,
        "cost": 1.5,
        "context_width": 1,
        "central_position": 0,
        "label_to_index": model.pdf,
        "heights": np.zeros(words.num_states, np.int32),
        "graph": hclg,
        "hcl": hclg,
        "decodable": MatrixDecodable(np.zeros((3, model.num_pdfs), np.float32)),
        "name": "out.fst",
        "letters": {"a": 2, "b": 3},
        "blank": 0,
        "space": 1,
        "pause": 4,
        "num_frames": 3,
        "compose_hmms fst": clg,
        "compose_hmms labels": labels,
        "add_self_loops fst": Fst.linear([2]),
        "recover_lexicon fst": LEXICON.lexicon_fst,
        "TrainingGraphCompiler.__init__ lexicon": LEXICON.lexicon_fst,
        "TrainingGraphCompiler.compile_fst words": Fst.linear([1, 2]),
        "LmCosts.__init__ model": words,
        "SearchGraph.__init__ fst": Fst.linear([1]),
        "CtcTopology.compile lexicon": number_lexicon(
            LEXICON.lexicon, CtcTopology({"a": 2, "b": 3}, blank=0, space=1, pause=4).phones
        ),
    }


def call(module, name, arguments, parameter=None, change=None):
    owner, _, method = name.partition(".")
    function = getattr(importlib.import_module(module), owner)
    if method not in ("", "__init__"):
        if not inspect.ismethod(getattr(function, method)):
            maker = "from_hcl" if owner == "ComposedGraph" else "__init__"
            function = call(module, f"{owner}.{maker}", arguments)
        function = getattr(function, method)
    given = {}
    for key, each in inspect.signature(function).parameters.items():
        if each.default is each.empty or key == parameter:
            value = arguments[own if (own := f"{name} {key}") in arguments else key]
            given[key] = change(value) if key == parameter else value
    return function(**given)


def plain(value):
    """Turn a result into lists and numbers, which can be compared."""
    if isinstance(value, np.ndarray | memoryview):
        return value.tobytes()
    if isinstance(value, tuple | list):
        return [plain(each) for each in value]
    if hasattr(value, "write_to_string"):
        return value.write_to_string()
    return plain(list(vars(value).values())) if hasattr(value, "__dict__") else value


@pytest.mark.parametrize(("module", "name", "parameter"), list(functions_taking("FstLike")))
def test_pynini_fsts_are_taken_and_other_types_refused(
    module, name, parameter, arguments, request, tmp_path, monkeypatch
):
    pynini = pytest.importorskip("pynini")
    monkeypatch.chdir(tmp_path)
    if name == "make_graph":
        synthetic = request.getfixturevalue("synthetic")
        arguments = {"lang": synthetic.lang, "model_folder": synthetic.system("mono")}
        arguments["grammar"] = Fst.linear([3])

    def result(change):
        if name == "make_graph":
            arguments["folder"] = tmp_path / str(len(list(tmp_path.iterdir())))
        return plain(call(module, name, arguments, parameter, change))

    expected = result(lambda fst: fst)
    assert result(lambda fst: pynini.Fst.from_pywrapfst(to_pywrapfst(fst))) == expected
    with pytest.raises(UsageError, match=r"expected an Fst.* not str"):
        result(lambda _: "G.fst")


@pytest.mark.parametrize("mode", ["ark", "ark,t"])
def test_tables_take_pywrapfst_fsts(tmp_path, mode):
    pytest.importorskip("pywrapfst")
    with TableWriter(f"{mode}:{tmp_path}/fsts", FST) as writer:
        writer.write("key", to_pywrapfst(bigram()))
    [(_, fst)] = read_table(f"ark:{tmp_path}/fsts", FST)
    assert same(fst, bigram())


def test_a_written_fst_keeps_both_its_tables(tmp_path):
    pywrapfst = pytest.importorskip("pywrapfst")
    fst, inputs, outputs = to_pywrapfst(Fst.linear([1])), *map(pywrapfst.SymbolTable, "io")
    inputs.add_symbol("in", 1), outputs.add_symbol("out", 1)
    write_fst(fst.set_input_symbols(inputs).set_output_symbols(outputs), tmp_path / "fst")
    again = pywrapfst.Fst.read(tmp_path / "fst")
    assert (again.input_symbols().find(1), again.output_symbols().find(1)) == ("in", "out")


def test_read_fst_takes_bytes_and_binary_streams(tmp_path):
    path = tmp_path / "G.fst"
    write_fst(bigram(), path)
    with path.open("rb") as stream:
        for source in (stream, path.read_bytes(), io.BytesIO(path.read_bytes())):
            assert same(read_fst(source), bigram())
    assert same(read_fst(b"0 1 5 5\n1\n"), Fst.linear([5]))
    with pytest.raises(FormatError, match="the bytes: the FST is cut short"):
        read_fst(path.read_bytes()[:-1])
    for wrong in (io.StringIO("0"), None, bigram()):
        with pytest.raises(UsageError, match="takes a file name, bytes or a binary stream"):
            read_fst(wrong)
