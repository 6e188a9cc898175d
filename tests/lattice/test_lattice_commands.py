import math
import subprocess
import sys

import numpy as np
import pytest

from kaldipy.fst.files import FST
from kaldipy.io.codecs import INT_VECTOR, POSTERIOR
from kaldipy.io.serial import write_object
from kaldipy.io.tables import read_table
from kaldipy.lattice.core import END, Lattice, LatticeArc
from kaldipy.lattice.notes import Notes, Weights
from kaldipy.lattice.posteriors import frame_posteriors
from kaldipy.lm.grammar.slf import parse_slf
from tests.lattice.toys import MODEL, archive, unarchive, ways

# At the noted scale "yes" is three times as likely as "no"; at scale 1 "no" wins.
ARCS = [
    LatticeArc(0, 1, 1, 0.0, 10.0, [2, 4, 18]),
    LatticeArc(0, 1, 2, 1 + math.log(3), 0.0, [2, 4, 18]),
    LatticeArc(1, END, 3, 0.0, 0.0, [20, 6, 8, 14, 16]),
]
NOTES = Notes(acoustic_scale=0.1, words={1: "yes", 2: "no", 3: '"sir\\&'})
NOTED, PLAIN = (archive(u=Lattice.from_arcs(ARCS, notes=notes)) for notes in (NOTES, None))


@pytest.fixture
def pipe(run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_object("mdl", MODEL.write)
    (tmp_path / "bounds").write_text("1 nonword\n2 begin\n3 internal\n4 end\n5 singleton\n")
    (tmp_path / "lexicon").write_text("0 0 1\n1 1 5\n2 2 5\n3 3 2 4\n")
    (tmp_path / "words").write_text("<eps> 0\nja 1\nnee 2\nheer 3\n")

    def run_pipe(commands, data=NOTED):
        for command in commands.split("|"):
            data = run(*(word.strip("'") for word in command.split()), stdin=data).stdout
        return data.decode(errors="surrogateescape")

    return run_pipe


@pytest.mark.parametrize(
    ("commands", "word"),
    [
        ("", "yes"),
        ("lattice-copy --write-compact=false |", "yes"),
        ("lattice-scale | lattice-scale |", "yes"),
        ("lattice-scale --acoustic-scale=1 |", "no"),
        ("lattice-scale --inv-acoustic-scale=2 | lattice-add-penalty --word-ins-penalty=1 |", "no"),
        ("lattice-prune --beam=1 | lattice-scale --acoustic-scale=1 |", "yes"),
        ("lattice-1best --lm-scale=1 |", "no"),
    ],
)
def test_the_noted_scale_holds_until_a_flag_replaces_it(pipe, commands, word):
    assert pipe(commands + "lattice-best-path") == f'u {word} "sir\\&\n'


def test_kaldis_arguments_give_kaldis_output(pipe, run):
    assert pipe("lattice-best-path ark:- ark,t:-", PLAIN) == "u 2 3 \n"
    assert pipe("lattice-best-path ark:- '' ark,t:-", PLAIN) == "u 2 4 18 20 6 8 14 16 \n"
    result = run("lattice-best-path", "--word-symbol-table=words", "ark:-", "ark,t:-", stdin=PLAIN)
    assert (result.text, result.stderr) == ("u 2 3 \n", "u nee heer\n")


def test_an_empty_lattice_does_not_stop_the_rest(run):
    result = run("lattice-best-path", stdin=archive(bad=Lattice.from_arcs([])) + PLAIN)
    assert result.text == "u 2 3\n"
    assert "bad: the lattice has no path" in result.stderr


def test_the_best_path_needs_no_numba():
    code = "from kaldipy.cli._main import run; import sys; run(['lattice-best-path'])"
    code += "; print('numba' in sys.modules)"
    output = subprocess.run([sys.executable, "-c", code], input=PLAIN, capture_output=True).stdout
    assert output == b"u 2 3\nFalse\n"


def test_costs_are_mixed_and_penalised(run):
    scaled = run("lattice-scale", "--lm-scale=2", "--acoustic2lm-scale=0.5", stdin=PLAIN).stdout
    result = run("lattice-add-penalty", "--word-ins-penalty=0.25", stdin=scaled).stdout
    assert ways(unarchive(result)["u"])[0][2:] == (5.5, 10)
    refused = run("lattice-add-penalty", "--word-ins-penalty=1e39", stdin=PLAIN, status=1)
    assert "too large" in refused.stderr


def test_copy_selects_by_key(pipe, tmp_path):
    (tmp_path / "keys").write_text("v anything\n")
    data = PLAIN + b"v" + PLAIN[1:]
    assert pipe("lattice-copy --include=keys | lattice-best-path", data) == "v 2 3\n"
    assert pipe("lattice-copy --exclude=keys | lattice-best-path", data) == "u 2 3\n"


def test_nbest_lists_come_apart_and_together(pipe):
    pipe("lattice-to-nbest --n=5 | nbest-to-linear ark:- ark:ali ark:text ark:lm ark:ac")
    pipe("linear-to-nbest ark:ali ark:text ark:lm ark:ac ark:joined")
    with open("joined", "rb") as stream:
        joined = unarchive(stream.read())
    assert ways(joined["u-1"]) + ways(joined["u-2"]) == ways(unarchive(PLAIN)["u"])
    drawn = pipe("lattice-to-nbest --random --n=20 | lattice-best-path").splitlines()
    assert {line.split()[1] for line in drawn} == {"yes", "no"}


def test_oracle_depth_and_posteriors(pipe, tmp_path):
    (tmp_path / "said").write_text("u 2 1 3\n")
    assert pipe("lattice-oracle ark:- ark:said '' ark,t:-") == "u 1 \n"
    assert pipe("lattice-oracle --wildcard-symbols=1 ark:- ark:said ark,t:-") == "u 2 3 \n"
    assert pipe("lattice-depth ark:- ark,t:-") == "u 1.375 \n"
    assert pipe("lattice-depth-per-frame ark:- ark,t:-") == "u 2 2 2 1 1 1 1 1 \n"
    total = pipe("lattice-to-post ark:- ark:post ark,t:-").split()[1]
    assert float(total) == pytest.approx(math.log(4 / 3) - 1)


def test_rescoring_from_a_matrix(pipe, tmp_path):
    (tmp_path / "scores").write_text("u [" + ("-1 " * 10 + "\n") * 8 + "]\n")
    commands = "lattice-rescore-mapped mdl ark:- ark:scores ark:- | lattice-1best"
    assert pipe(commands + "| nbest-to-linear ark:- '' '' '' ark,t:-") == "u 8 \n"


@pytest.mark.parametrize("align", ["words bounds", "words-lexicon lexicon"])
def test_ctm_of_words(pipe, align):
    align = f"lattice-align-{align} mdl |"
    expected = 'u 1 0.02 0.02 yes\nu 1 0.04 0.04 "sir\\&\n'
    assert pipe(f"lattice-1best | {align} nbest-to-ctm") == expected
    assert (
        pipe(align + "lattice-to-ctm-conf ark:- -")
        == "u 1 0.02 0.02 1 0.75\nu 1 0.04 0.04 3 1.00\n"
    )
    calibrated = pipe(align + "lattice-to-ctm-conf --calibration=0,2,0 --words=words")
    assert calibrated.startswith("u 1 0.02 0.02 ja 0.90\n")


def test_ctm_of_phones_and_of_unaligned_lattices(pipe, run):
    commands = "lattice-1best | lattice-align-phones --replace-output-symbols mdl | nbest-to-ctm"
    lines = pipe(commands + " --frame-shift=0.005").splitlines()
    assert lines == [f"u 1 0.0{place}0 0.010 {phone}" for place, phone in enumerate([1, 5, 2, 4])]
    assert "lattice-align-words" in run("lattice-to-ctm-conf", stdin=NOTED, status=1).stderr


def test_confusion_networks(pipe):
    assert pipe("lattice-mbr-decode") == 'u yes "sir\\&\n'
    times = pipe("lattice-mbr-decode --one-best-times ark:- '' '' ark:nets ark,t:-")
    assert times == "u 0 3 ; 3 8 \n"
    slots = dict(read_table("ark:nets", POSTERIOR))["u"].to_lists()
    np.testing.assert_allclose(slots[1], [(1, 0.75), (2, 0.25)], rtol=1e-6)


def test_exports_keep_words_as_text(pipe, tmp_path):
    pipe("lattice-to-slf ark:- out", b"../u" + NOTED[1:])
    text = (tmp_path / "out" / "..%2Fu.slf").read_text()
    assert "lmscale=10 wdpenalty=0\nN=4 L=4\n" in text
    assert "I=3 t=0.08\nJ=0 S=0 E=1 W=yes a=-10.0000 l=0.0000\n" in text
    assert parse_slf(text).match(["no", '"sir\\&'])
    picture = pipe("lattice-to-dot")
    assert '0 -> 1 [label="no 0.25" penwidth=1.1];' in picture
    assert r'[label="\"sir\\&amp; 1.00" penwidth=3.0 color=red]' in picture
    pipe("lattice-to-fst --acoustic-scale=0.5 ark:- ark:fsts")
    fst = dict(read_table("ark:fsts", FST))["u"]
    assert [arc[2:] for arc in fst.arcs(fst.start)] == [(1, 1, 5), (2, 2, 0)]


def test_best_paths_of_kaldis_lattices_are_kaldis(run, kaldi_ref, tmp_path):
    model, flags = kaldi_ref / "an4/tri1", f"--word-symbol-table={kaldi_ref}/an4/lang/words.txt"
    lattices, output = f"ark:{model}/first-ten.lat", f"ark:{tmp_path}/ali"
    heard = run("lattice-best-path", "--lm-scale=12", flags, lattices, "", output).stderr
    expected = [line.split() for line in (model / "test.hyp").read_text().splitlines()[:10]]
    assert [line.split() for line in heard.splitlines()] == expected
    theirs = dict(read_table(f"ark:{model}/test.ali", INT_VECTOR))
    assert all(np.array_equal(ids, theirs[key]) for key, ids in read_table(output, INT_VECTOR))


def test_rescoring_with_the_same_model_gives_kaldis_costs(run, kaldi_ref):
    model, data = kaldi_ref / "an4/tri1", kaldi_ref / "an4/test"
    tables = f"--utt2spk=ark:{data}/utt2spk", f"ark:{data}/cmvn.ark", f"ark:{data}/feats.ark"
    features = run("add-deltas", "ark:-", "ark:-", stdin=run("apply-cmvn", *tables, "ark:-").stdout)
    arguments = model / "final.mdl", f"ark:{model}/first-ten.lat", "ark:-", "ark:-"
    rescored = unarchive(run("gmm-rescore-lattice", *arguments, stdin=features.stdout).stdout)
    for key, lattice in unarchive((model / "first-ten.lat").read_bytes()).items():
        totals = [frame_posteriors(each, Weights(0.1))[1] for each in (lattice, rescored[key])]
        assert totals[0] == pytest.approx(totals[1], abs=0.05)
