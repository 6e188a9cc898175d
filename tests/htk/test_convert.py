import itertools

import numpy as np
import pytest

from kaldipy.io.codecs import MATRIX
from kaldipy.io.tables import TableWriter
from kaldipy.lang.folder import Lang
from kaldipy.model.base import Model
from tests.htk.models import HMMS, SKIPS, Generated

DICTIONARY = "<s> [] sil\n</s> [] sil\nABA a b a sp\nB [B] b sp\n"


def convert(run, folder, generated, *flags, status=0, dictionary=DICTIONARY):
    (folder / "dict").write_text(dictionary)
    files = f"--hmm-list={folder}/list", f"--dictionary={folder}/dict"
    return run(
        "convert-htk-model", *files, *flags, generated.write(folder), folder / "m", status=status
    )


def test_the_tree_and_transitions_are_the_listed_hmms(run, tmp_path):
    convert(run, tmp_path, Generated("plain"))
    model = Model.open(tmp_path / "m")
    cases = {
        ("a", "b", "a"): "a-b+a",
        ("a", "b", "sil"): "a-b+a",
        ("a", "b", "sp"): "a-b+a",  # one pause stands for another
        ("b", "b", "a"): "b",
        ("sil", "a", "b"): "a+b",
        ("a", "a", "b"): "a+b",  # backs off to the biphone
        ("b", "a", "a"): "a",
        ("a", "sp", "b"): "sp",
    }
    for (triphone, hmm), mark in itertools.product(cases.items(), ["_B", "_I", "_E", "_S"]):
        window, states = [model.phones[phone + mark] for phone in triphone], HMMS[hmm][0]
        assert [model.tree.pdf(window, place) for place in range(len(states))] == states

    transitions = model.system.transitions
    mine = transitions.phone == model.phones["sil"]
    matrix = np.zeros((5, 5))
    arcs = transitions.hmm_state[mine], transitions.destination[mine]
    matrix[arcs] = np.exp(transitions.log_probs[mine])
    matrix[0, 1:3] = [p for _, p in transitions.topology.hmm(model.phones["sil"])[0].transitions]
    np.testing.assert_allclose(matrix, SKIPS, atol=1e-6)


def test_a_tee_model_becomes_optional_in_the_lexicon(run, tmp_path):
    convert(run, tmp_path, Generated("plain"))
    entries = Lang.read(tmp_path / "m/lang").lexicon.by_word["B"]
    assert {e.phones: e.probability for e in entries} == {("b",): 0.75, ("b", "sp"): 0.25}


@pytest.mark.parametrize(
    ("kind", "flags"),
    [("plain", []), ("phonetic", []), ("phonetic", ["--expand-codebooks"]), ("msd", [])],
)
def test_a_compiled_graph_recognises(kind, flags, run, tmp_path):
    generated, folder = Generated(kind), tmp_path / "m"
    (tmp_path / "phrases").write_text("ABA B\nB ABA\nB\nABA ABA\n")
    convert(run, tmp_path, generated, f"--grammar={tmp_path}/phrases", *flags)
    run("mkgraph", folder / "lang", folder, folder / "graph")
    with TableWriter(f"ark:{tmp_path}/feats", MATRIX) as writer:
        writer.write("one", generated.speak("sil", "a+b", "a-b+a", "a", "sp", "b", "sil"))
        writer.write("two", generated.speak("b", "a+b", "a-b+a", "a"))
    lattices = run("decode", f"--model={folder}", f"ark:{tmp_path}/feats").stdout
    assert run("lattice-best-path", stdin=lattices).text.split("\n")[:2] == [
        "one ABA B",
        "two B ABA",
    ]


def test_what_cannot_be_converted_is_named(run, tmp_path):
    plain = Generated("plain")
    assert "phone x" in convert(run, tmp_path, plain, status=1, dictionary="X x").stderr
    assert "--silence" in convert(run, tmp_path, plain, "--silence=quiet", status=1).stderr
    failed = convert(run, tmp_path, Generated("streams"), "--expand-codebooks", status=1)
    assert "several streams" in failed.stderr
    assert not (tmp_path / "m").exists()


def test_the_japanese_model_and_grammar_through_a_graph(run, tmp_path, julius_ref):
    folder = julius_ref / "japanese"
    files = f"--hmm-list={folder}/logicalTri", f"--grammar={folder}/grammars/fruit"
    run("convert-htk-model", *files, folder / "hmmdefs_ptm_gid.binhmm", tmp_path)
    run("mkgraph", tmp_path / "lang", tmp_path, tmp_path / "graph")
    features = run("compute-htk-feats", folder / "sample.wav").stdout
    lattices = run("decode", f"--model={tmp_path}", stdin=features).stdout
    assert run("lattice-best-path", stdin=lattices).text.strip() == "sample リンゴ 3 個 を ください"
