"""Real Kaldi's networks, and what it computed with them."""

import numpy as np
import pytest

from kaldipy.io import MATRIX, VECTOR, read_table
from kaldipy.nnet.nnet3 import NetworkScorer, read_network

CHUNKED = (
    "--frames-per-chunk=30 --extra-left-context=12 --extra-left-context-initial=0 "
    "--frame-subsampling-factor=3"
)
WHOLE, IVECTOR = "--frames-per-chunk=60", " --ivectors=ark:ivector.ark"


def first(path, codec=MATRIX):
    return next(iter(read_table(f"ark:{path}", codec)))[1]


def assert_close(found, wanted, share=2e-5):
    assert found.shape == wanted.shape
    assert abs(found - wanted).max() <= share * np.ptp(wanted)


@pytest.mark.parametrize(
    ("network", "flags", "expected"),
    [
        ("tdnn.mdl", WHOLE, "tdnn.out"),
        ("tdnn.mdl", "--use-priors=true", "tdnn.priors"),
        ("cnn-tdnnf.raw", WHOLE + IVECTOR, "cnn-tdnnf.out"),
        ("tdnn-lstm.raw", WHOLE + IVECTOR, "tdnn-lstm.out"),
        ("tdnn-lstm.raw", CHUNKED + IVECTOR, "tdnn-lstm.chunked"),
        ("attention.raw", WHOLE, "attention.out"),
        ("opgru.raw", WHOLE, "opgru.out"),
        ("opgru.raw", CHUNKED, "opgru.chunked"),
        ("fast-opgru.raw", WHOLE, "fast-opgru.out"),
        ("fast-opgru.raw", CHUNKED, "fast-opgru.chunked"),
    ],
)
def test_small_networks(run, shared, monkeypatch, tmp_path, network, flags, expected):
    monkeypatch.chdir(shared / "reference/chain/nets")
    run("nnet3-compute", *flags.split(), network, "ark:input.ark", f"ark:{tmp_path}/out")
    assert_close(first(tmp_path / "out"), first(f"{expected}.ark"))


@pytest.mark.parametrize(
    ("name", "context"),
    [
        ("cnn-tdnnf", (9, 9)),
        ("tdnn-lstm", (1, 11)),
        ("attention", (19, 9)),
        ("opgru", (0, 9)),
        ("fast-opgru", (0, 9)),
    ],
)
def test_streams_of_single_frames(shared, name, context):
    folder = shared / "reference/chain/nets"
    network = read_network(folder / f"{name}.raw")
    assert (network.left_context, network.right_context) == context
    ivector = first(folder / "ivector.ark", VECTOR) if network.ivector_dim else None
    stream = NetworkScorer(network).stream()
    rows = [stream.accept(frame[None], ivector) for frame in first(folder / "input.ark")]
    assert_close(np.vstack([*rows, stream.finish()]), first(folder / f"{name}.out.ark"))


@pytest.mark.parametrize(
    ("flags", "expected", "share"),
    [
        ("--online-ivectors=ark:clip.ivectors.ark --online-ivector-period=10", "output", 2e-5),
        ("--ivectors=ark:clip.last-ivector.txt", "output-last-ivector", 2e-5),
        ("--ivectors=ark:clip.last-ivector.txt --precision=int8", "output-last-ivector", 0.03),
    ],
)
def test_chain_model(run, shared, monkeypatch, tmp_path, flags, expected, share):
    monkeypatch.chdir(shared / "reference/chain/an4-chain/expected")
    files = "../am/final.mdl", "ark:clip.mfcc.ark", f"ark:{tmp_path}/out"
    run("nnet3-compute", "--frame-subsampling-factor=3", *flags.split(), *files)
    assert_close(first(tmp_path / "out"), first(f"clip.{expected}.ark"), share)


def test_info(run, shared):
    lines = run("nnet3-am-info", shared / "reference/chain/an4-chain/am/final.mdl").text.split("\n")
    assert lines[:4] == ["input-dim: 40", "ivector-dim: 30", "num-pdfs: 408", "prior-dimension: 0"]
    assert lines[5:8] == ["left-context: 19", "right-context: 19", "num-parameters: 611888"]
