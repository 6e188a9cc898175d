import os
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from kaldipy.errors import KaldipyError
from kaldipy.io import MATRIX, VECTOR, TableWriter, read_table
from kaldipy.ivector import IvectorExtractor, IvectorOptions

FILES = {
    "ivector-extractor": "final.ie",
    "diag-ubm": "final.dubm",
    "lda-matrix": "final.mat",
    "global-cmvn-stats": "global_cmvn.stats",
    "cmvn-config": "online_cmvn.conf",
    "splice-config": "splice.conf",
}


def last_ivector(made_up):
    stream = IvectorExtractor.open(made_up.folder).stream()
    stream.accept(made_up.features(40))
    stream.finish()
    return stream.ivector()


def expected(made_up):
    return made_up.ivectors(made_up.features(40), [39], IvectorOptions())[0]


def test_text_files_as_training_leaves_them(make):
    made_up = make(binary=False, dim=1, num_gaussians=2)
    (made_up.folder / "splice.conf").unlink()
    (made_up.folder / "splice_opts").write_bytes(b"--left-context=2 --right-context=1\r\n")
    made_up.lda[:, -1] = 0
    made_up.save("final.mat", lambda writer: writer.matrix(made_up.lda[:, :-1]))
    assert_allclose(last_ivector(made_up), expected(made_up), atol=1e-4)


def test_a_large_extractor_is_cached_and_opens_without_numba(make, tmp_path, monkeypatch):
    monkeypatch.setenv("KALDIPY_CACHE", str(tmp_path / "cache"))
    made_up = make(num_gaussians=400, dim=35)
    first = last_ivector(made_up)
    assert_allclose(first, expected(made_up), atol=1e-3)
    assert list((tmp_path / "cache").rglob("quadratic.npy"))
    assert_array_equal(last_ivector(made_up), first)
    code = (
        "import sys; from kaldipy.ivector import IvectorExtractor as E; "
        "E.open(sys.argv[1]).stream(); assert not {'numba', 'scipy'} & {*sys.modules}"
    )
    subprocess.run([sys.executable, "-c", code, made_up.folder], check=True, env=os.environ)


@pytest.mark.parametrize(
    ("name", "write", "message"),
    [
        ("final.ie", lambda m, w: m.write_subspace(w, (2, 2)), "weights depend on the i-vector"),
        ("final.ie", lambda m, w: m.ubm.write_mixture(w), "expected <IvectorExtractor>"),
        ("final.mat", lambda m, w: w.matrix(m.lda[:4]), "gives 4 dimensions"),
        ("final.mat", lambda m, w: w.matrix(m.lda[:, :15]), "15 columns"),
        ("final.mat", lambda m, w: w.matrix(m.lda * np.nan), "not a number"),
        ("global_cmvn.stats", lambda m, w: w.matrix(np.zeros((2, 6))), "count of frames"),
        ("splice.conf", lambda m, w: w.token("--left-context=-1"), "must be 0 to"),
        ("online_cmvn.conf", lambda m, w: w.token("--center"), "unknown option"),
        ("online_cmvn.conf", lambda m, w: w.token("--skip-dims=5"), "have 5 dimensions"),
    ],
)
def test_a_bad_part_is_named(make, name, write, message):
    made_up = make(binary=False)
    made_up.save(name, lambda writer: write(made_up, writer))
    with pytest.raises(KaldipyError, match=message) as caught:
        IvectorExtractor.open(made_up.folder)
    assert name in str(caught.value)


@pytest.mark.parametrize("binary", [True, False])
def test_mutated_files_are_refused_or_give_numbers(make, binary):
    made_up, random = make(binary=binary, num_gaussians=3, dim=2), np.random.default_rng(0)
    refused = 0
    for name in [*FILES.values()][:4] * int(os.environ.get("FUZZ_ROUNDS", 25)):
        path = made_up.folder / name
        data = path.read_bytes()
        at = random.integers(len(data))
        path.write_bytes(data[:at] + random.bytes(2) + data[at + random.choice([1, 2, 2, 9999]) :])
        try:
            assert np.isfinite(last_ivector(made_up)).all()
        except KaldipyError:
            refused += 1
        path.write_bytes(data)
    assert refused


def test_the_command(made_up, run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    features, weights = made_up.features(25), np.linspace(1, 0, 24, dtype=np.float32)
    with TableWriter("ark:f", MATRIX) as table, TableWriter("ark:w", VECTOR) as weight_table:
        table.write("a", np.c_[features, features[:, :3]])
        table.write("b", features)
        weight_table.write("a", weights)
        weight_table.write("b", weights[:9])
    flags = [f"--{flag}={made_up.folder / name}" for flag, name in FILES.items()]
    more = ["--repeat", "--frame-weights-rspecifier=ark:w", "--length-tolerance=1"]
    done = run("ivector-extract-online2", *flags, *more, "ark:-", "ark:f", "ark:i", stdin="s c b a")
    assert "as pitch" in done.stderr
    assert "9 weights for 25 frames" in done.stderr
    [(key, found)] = read_table("ark:i", MATRIX)
    wanted = made_up.ivectors(features, np.arange(25) // 10 * 10, IvectorOptions(), [*weights, 0])
    assert key == "a"
    assert_allclose(found, wanted, atol=1e-4)
    done = run("ivector-extract-online2", *flags[1:], "ark:-", "ark:f", "ark:i", status=None)
    assert done.status
    assert "needs --ivector-extractor" in done.stderr


def test_agrees_with_kaldi(shared, run, tmp_path, monkeypatch):
    monkeypatch.chdir(shared / "reference/chain/an4-chain")
    tables = "ark:-", "ark:expected/clip.mfcc.ark", f"ark:{tmp_path}/i"
    run("ivector-extract-online2", "--config=kaldi/ivector.conf", *tables, stdin="clip clip\n")
    [(_, found)] = read_table(tables[-1], MATRIX)
    [(_, kaldi)] = read_table("ark:expected/clip.ivectors.ark", MATRIX)
    assert_allclose(found, kaldi, atol=1e-3 * np.ptp(kaldi))
