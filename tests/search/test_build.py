"""One route leads from words to a search, so every product takes the same ones."""

import shutil

import numpy as np
import pytest

from kaldipy import Recognizer
from kaldipy.errors import MismatchError, UsageError
from kaldipy.fst.core import Fst
from kaldipy.io.settings import Settings
from kaldipy.io.symbols import SymbolTable
from kaldipy.lattice.paths import best_path
from kaldipy.live import Engine
from kaldipy.model import Model
from kaldipy.search import DecodingPasses, Language, build_search
from tests.conftest import ROOT
from tests.live.speech import SAID, hear, talk, texts
from tests.synthetic import RATE, write_wav

HELLO = ROOT / "docs/hello.flac"
PHRASE = (
    "Good-morning , it is a beautiful day — and the children are going 2 walk down to the rivver "
    "with their mother, before they come home 4 dinner."
)


@pytest.mark.parametrize(
    "command",
    [
        "transcribe --words",
        "listen --tail-margin=2 --words",
        "listen --tail-margin=2 --decoder=graph --grammar",
        "listen --tail-margin=2 --decoder=two-pass --grammar",
    ],
)
def test_numerals_compounds_and_unknown_words_are_pronounced_for_every_product(
    run, tmp_path, command
):
    (tmp_path / "phrases.txt").write_text(f"room 42\nwell-lit room\n{PHRASE}\n")
    result = run(*command.split(), tmp_path / "phrases.txt", HELLO)
    assert result.text.strip().endswith(PHRASE.replace(" ,", "").replace(" —", ""))
    assert "Guessed how to say rivver" in result.stderr


@pytest.mark.parametrize("decoder", ["graph", "two-pass"])
def test_a_dictionary_makes_compounds_but_no_guesses(run, live_model, tmp_path, decoder):
    write_wav(tmp_path / "a.wav", talk(["KO MI"])[0])
    (tmp_path / "dict").write_text("KO k o\nMI m i\nAKI a k i\n")
    flags = f"--model={live_model}", f"--decoder={decoder}", f"--dictionary={tmp_path}/dict"
    flags += f"--grammar={tmp_path}/phrases.txt", tmp_path / "a.wav"
    (tmp_path / "phrases.txt").write_text("ko-mi\naki\n")
    assert run("listen", *flags).text.split()[2:] == ["ko-mi"]
    (tmp_path / "phrases.txt").write_text("ko-mi\nkaso\n")
    assert "no pronunciation for kaso" in run("listen", *flags, status=1).stderr


@pytest.mark.parametrize("decoder", ["graph", "two-pass"])
@pytest.mark.parametrize("recorded", ["kaldipy.conf", "conf/mfcc.conf"])
def test_lattices_note_the_front_ends_frame_shift(run, live_model, tmp_path, decoder, recorded):
    model = shutil.copytree(live_model, tmp_path / "exp/model")
    flags = {"--frame-shift": "8"} if recorded == "kaldipy.conf" else {}
    Settings.read(model).with_section("front-end", flags).write(model)
    (tmp_path / "conf").mkdir()
    (tmp_path / "conf/mfcc.conf").write_text("" if flags else "--frame-shift=8\n")
    samples, times = talk(gap=0.2)
    write_wav(tmp_path / "a.wav", samples)
    features = run("compute-mfcc", "--frame-shift=8", tmp_path / "a.wav").stdout
    lattices = run("decode", f"--model={model}", f"--decoder={decoder}", stdin=features).stdout
    if decoder == "graph":
        boundaries = synthetic_boundaries(model, tmp_path)
        lattices = run(
            "lattice-align-words", boundaries, model / "final.mdl", "ark:-", "ark:-", stdin=lattices
        ).stdout
    rows = [line.split() for line in run("lattice-to-ctm-conf", stdin=lattices).text.splitlines()]
    assert [row[4] for row in rows] == " ".join(SAID).split()
    np.testing.assert_allclose([float(row[2]) for row in rows], times[:, 0], atol=0.05)


def synthetic_boundaries(model, folder):
    lines = (f"{phone} {place}\n" for phone, place in Model.open(model).word_boundaries.items())
    (folder / "word_boundary.int").write_text("".join(lines))
    return folder / "word_boundary.int"


WORDS = SymbolTable(["<eps>", "MI", "#0", "kaso", "KO", "<s>", "KOMI"])


def loop(*words):
    return Fst.from_arcs([(0, 0, WORDS[word], WORDS[word], 1.0) for word in words], {0: 0})


def test_a_g_of_ones_own_with_any_numbering(live_model):
    model, (samples, _) = Model.open(live_model), talk(["KASO KO MI KASO"])
    raw = model.find_front_end().build().compute(samples)
    arcs = [(0, 1, WORDS["<s>"], WORDS["<s>"], 0), (1, 2, WORDS["#0"], 0, 0)]
    arcs += [(2, 1, WORDS[word], WORDS[word], 1) for word in ("kaso", "KOMI")]
    search = build_search(model, Language(fst=Fst.from_arcs(arcs, {1: 0}), words=WORDS))
    ((_, lattice),) = DecodingPasses(model, search).run([[("a", raw)]])
    assert " ".join(map(lattice.notes.spell, best_path(lattice).words)) == "kaso KOMI kaso"
    assert [entry.phones for entry in search.guessed] == [tuple("komi")]

    engine = Engine()
    engine.add_model("default", model)
    engine.set_language("mine", Language(fst=loop("kaso", "KO", "MI"), words=WORDS))
    engine.add_search("mine", language="mine")
    assert texts(hear(engine, samples)) == ["kaso KO MI kaso"]


def test_a_recognizer_takes_a_pynini_grammar(live_model):
    pynini = pytest.importorskip("pynini")
    table = pynini.SymbolTable()
    for word in WORDS:
        table.add_symbol(word)
    with pynini.default_token_type(table):
        grammar = pynini.union("kaso", "KO MI").plus
    samples, _ = talk(["KASO KO MI KASO", "OSE TOMA EMO"])
    with pytest.raises(UsageError, match="attach its word table"):
        Recognizer(live_model, grammar=grammar)
    grammar.set_output_symbols(table)
    found = Recognizer(live_model, grammar=grammar).transcribe(samples, RATE)
    assert [segment.text for segment in found.segments] == ["kaso KO MI kaso", ""]


@pytest.mark.parametrize(
    ("arc", "message"),
    [
        ((0, 0, 99, 99, 0), "label 99, which its word table lacks"),
        ((0, 0, 1, 4, 0), "reads MI and writes KO"),
    ],
)
def test_a_g_that_would_be_misread_is_refused(live_model, arc, message):
    with pytest.raises(MismatchError, match=message):
        build_search(
            Model.open(live_model), Language(fst=Fst.from_arcs([arc], {0: 0}), words=WORDS)
        )


def test_wrong_types_name_the_cure(live_model):
    model = Model.open(live_model)
    for call, cure in [
        (lambda: build_search(live_model), "Model.open"),
        (lambda: build_search(model, loop("MI")), "Language.fst="),
        (lambda: Language(ngram="lm.arpa"), "read_lm"),
        (lambda: Model.open(3), "a path or a kaldipy.model.Model"),
        (lambda: Model.open(model, adaptation="none"), "the model is open"),
        (lambda: Model.open(live_model, colour="red"), "no model takes this"),
        (lambda: build_search(model).run(np.zeros((5, model.num_pdfs))), "MatrixDecodable"),
        (
            lambda: build_search(model, Language(fst=loop("MI"), words=WORDS), decoder="two-pass"),
            "graph decoder",
        ),
    ]:
        with pytest.raises(UsageError, match=cure):
            call()
