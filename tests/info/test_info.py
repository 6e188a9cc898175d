import gzip
import re
import shutil

import numpy as np
import pytest

from kaldipy.fst.core import Fst
from kaldipy.fst.files import FST, format_fst, write_fst
from kaldipy.gmm.files import read_model
from kaldipy.gmm.full import AmFullGmm, FullGmm, write_full_model
from kaldipy.gmm.model import AmDiagGmm
from kaldipy.info.describe import describe_path
from kaldipy.io import codecs
from kaldipy.io.htk import HtkFeatures, ParameterKind, write_htk
from kaldipy.io.serial import write_object
from kaldipy.io.tables import TableWriter
from kaldipy.lattice.core import Lattice
from kaldipy.lattice.files import LATTICE
from tests.synthetic import LEXICON, speak, write_wav

MATRIX = np.arange(6, dtype=np.float32).reshape(3, 2)
ENTRIES = {
    "matrices": (codecs.MATRIX, MATRIX, {"rows": "6 (3 each)", "columns": "2"}),
    "vectors": (codecs.VECTOR, MATRIX.ravel(), {"values": "12 (6 each)"}),
    "single numbers": (codecs.FLOAT, 0.5, {}),
    "integer sequences": (codecs.INT_VECTOR, [4, 4, 7], {"frames": "6 (3 each)"}),
    "posteriors": (
        codecs.POSTERIOR,
        codecs.Posterior.from_lists([[(1, 0.5), (2, 0.5)], [(3, 1)]]),
        {"frames": "4 (2 each)", "weights": "6 (3 each)"},
    ),
    "lists of integers": (codecs.INT_VECTORS, [[1, 2], [3, 4]], {"lists": "4 (2 each)"}),
    "lattices": (
        LATTICE,
        Lattice.linear([5], [1, 2]),
        {"frames": "4 (2 each)"},
    ),
    "FSTs": (FST, Fst.linear([1, 2, 3]), {"arcs": "6 (3 each)"}),
}


def check(path, kind, facts=()):
    found = describe_path(path)
    assert kind in found["kind"]
    assert {name: found.get(name) for name in facts} == dict(facts)


@pytest.mark.parametrize("form", ["", ",t"])
@pytest.mark.parametrize("kind", ENTRIES)
def test_tables_are_told_by_content(kind, form, tmp_path):
    codec, value, facts = ENTRIES[kind]
    archive, script = tmp_path / "é 1", tmp_path / "é 2"
    with TableWriter(f"ark,scp{form}:{archive},{script}", codec) as writer:
        writer.write("a", value)
        writer.write("b", value)
    (tmp_path / "packed.gz").write_bytes(gzip.compress(archive.read_bytes()))
    check(archive, f"archive of {kind}", {"entries": 2, "keys": "a b", **facts})
    check(script, f"script file of {kind}", {"entries": 2, **facts})
    check(tmp_path / "packed.gz", f"archive of {kind}", facts)


def test_the_first_lattice_may_be_empty(tmp_path):
    (tmp_path / "x").write_text("a \n\nb \n0 1 5 1,2,1_2\n1\n\n")
    check(tmp_path / "x", "archive of lattices", {"frames": "2 (0 to 2 each)"})


def test_a_script_file_counts_its_faults_and_runs_nothing(run, tmp_path):
    write_wav(tmp_path / "a.wav", np.zeros(8000))
    (tmp_path / "b.wav").write_text("no audio")
    lines = [f"{key} {tmp_path}/{key}.wav" for key in "abc"] + [f"d touch {tmp_path}/ran |"]
    (tmp_path / "list").write_text("\r\n".join(lines), "utf-16")
    faults = {"unreadable": 1, "in missing files": 1, "commands, not run": 1}
    check(tmp_path / "list", "script file of audio", {"duration": "0.50 s", **faults})
    run("info", f"scp:{tmp_path / 'list'}")
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize("binary", [True, False])
def test_kaldi_objects(synthetic, binary, tmp_path):
    transitions, gmm = read_model(synthetic.system("mono") / "final.mdl")
    ubm = AmDiagGmm.from_moments(np.array([0, 3], np.int32), np.ones(3) / 3, MATRIX, MATRIX + 1)
    objects = [
        (transitions.write, "transition model", {"pdfs": 5 + 3 * 8}),
        (transitions.topology.write, "topology", {"emitting states": "3 to 5"}),
        (ubm.write_mixture, "diagonal GMM", {"Gaussians": 3, "feature dimension": 2}),
        (FullGmm.from_diagonal(ubm).write, "full-covariance GMM (UBM)", {"Gaussians": 3}),
        (lambda writer: writer.matrix(MATRIX), "matrix", {"size": "3 by 2", "values": "0 to 5"}),
        (lambda writer: writer.vector(MATRIX[0]), "vector", {"size": "2"}),
    ]
    for write, kind, facts in objects:
        write_object(tmp_path / "x", write, binary=binary)
        check(tmp_path / "x", kind, facts)
    write_full_model(tmp_path / "x", transitions, AmFullGmm.from_diagonal(gmm), binary=binary)
    check(tmp_path / "x", "full-covariance GMM acoustic", {"Gaussians": gmm.num_gaussians})


def test_folders_and_their_files(synthetic):
    mono = synthetic.system("mono")
    check(mono, "model folder: GMM", {"pdfs": 29, "front end": "mfcc at 16000 Hz"})
    check(mono / "kaldipy.conf", "settings", {"sections": "front-end"})
    check(mono / "tree", "decision tree", {"pdfs": 29, "context width": 1})
    check(synthetic.graph("mono"), "graph folder")
    check(synthetic.train, "data folder", {"utterances": 56, "speakers": 4})
    check(synthetic.lang, "lang folder", {"unknown word": "<UNK>", "G.fst": "none"})
    check(synthetic.dict, "dictionary", {"lexicon": "11 words, 11 pronunciations, 9 phones"})
    check(synthetic.lang / "words.txt", "symbol table")
    check(synthetic.lm, "1-gram language model", {"1-grams": len(LEXICON) + 2})


def test_other_files(run, synthetic, tmp_path):
    path = tmp_path / "x"
    write_fst(Fst.linear([1, 9]), path)
    check(path, "FST (acceptor)", {"states": 3, "largest input label": 9})
    path.write_text(format_fst(Fst.linear([1, 9])))
    check(path, "FST (acceptor)", {"states": 3})
    write_htk(path, HtkFeatures(MATRIX, ParameterKind.parse("MFCC_0"), 100_000))
    check(path, "HTK feature", {"features": "MFCC_0", "frames": 3, "frame shift": "10 ms"})
    path.write_text("#JSGF V1.0;\ngrammar g;\npublic <a> = (yes | no) please;\n")
    check(path, "grammar", {"words": "3 (no please yes)"})
    run("copy-lm", synthetic.lm, path)
    check(path, "1-gram language model")
    write_wav(path, speak(["KO"])[0][:4000])
    assert re.search(
        r"-: audio\n.*16000 Hz.*0.25 s", run("info", "-", stdin=path.read_bytes()).text, re.S
    )


def test_files_of_kaldi_and_julius(kaldi_ref, julius_ref):
    check(kaldi_ref / "an4/tri1/first-ten.lat", "archive of lattices", {"entries": 10})
    check(kaldi_ref / "an4/tri1/train.ali.gz", "alignments", {"entries": 948})
    check(kaldi_ref / "features/clip.htk", "HTK feature file", {"dimension": 13})
    japanese = julius_ref / "japanese"
    check(japanese / "hmmdefs_monof_mix16_gid.binhmm", "HTK", {"Gaussians": 43 * 3 * 16})
    check(julius_ref / "voxforge/hmmdefs", "HTK acoustic model", {"features": "MFCC_0_D_N_Z"})
    check(julius_ref / "voxforge/an4.bingram", "language model")
    for path in (japanese / "grammars").iterdir():
        if path.suffix in (".dfa", ".dict", ".grammar", ".voca"):
            check(path, "grammar")


@pytest.mark.parametrize(
    "data",
    [b"", b"Dear reader,\nhello.\n", b"Chapter 1\nIt began.\n", b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR"]
    + [bytes(500), np.random.default_rng(0).bytes(5000), b"\x1f\x8bbroken", b"\n" * 60_000 + b"x"],
    ids=lambda data: repr(data[:8]),
)
def test_anything_else_gets_one_line_and_the_rest_go_on(run, synthetic, data, tmp_path):
    (tmp_path / "x").write_bytes(data)
    result = run("info", tmp_path / "x", synthetic.lm, status=1)
    assert len(result.stderr.splitlines()) == 1
    assert str(tmp_path / "x") in result.stderr
    assert "language model" in result.text


def test_damage_is_reported(run, synthetic, tmp_path):
    for source in (synthetic.system("mono") / "final.mdl", synthetic.train / "data/feats.ark"):
        shutil.copy(source, tmp_path / "x")
        with (tmp_path / "x").open("r+b") as file:
            file.truncate(source.stat().st_size - 9)
        assert re.search("truncated|corrupt", run("info", tmp_path / "x", status=1).stderr)
    assert "no model, graph" in run("info", tmp_path, status=1).stderr
