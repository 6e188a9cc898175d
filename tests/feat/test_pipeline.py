import numpy as np
import pytest

from kaldipy.errors import KaldipyError, KaldipyWarning, MismatchError
from kaldipy.feat.cmvn import (
    CmvnOptions,
    SlidingCmvnOptions,
    apply_cmvn,
    apply_sliding_cmvn,
    cmvn_stats,
)
from kaldipy.feat.context import DeltaOptions, SpliceOptions, add_deltas, splice_frames
from kaldipy.feat.map_cmn import CepstralPrior, MapCmn, MapCmnOptions
from kaldipy.feat.pipeline import FeaturePipeline
from kaldipy.feat.streaming import run_stream
from kaldipy.io.codecs import MATRIX
from kaldipy.io.tables import read_table

RANDOM = np.random.default_rng(0)
RAW = RANDOM.normal(5, 3, (60, 4)).astype(np.float32)
PIPELINES = [
    FeaturePipeline(deltas=DeltaOptions()),
    FeaturePipeline(cmvn=CmvnOptions(norm_means=False)),
    FeaturePipeline(deltas=DeltaOptions(delta_order=3), transform=RANDOM.normal(size=(5, 16))),
    FeaturePipeline(
        cmvn=CmvnOptions(norm_vars=True, skip_dims="1"),
        splice=SpliceOptions(left_context=3, right_context=1),
        transform=RANDOM.normal(size=(6, 21)),
    ),
]


def test_deltas_equal_kaldis(kaldi_ref):
    [(_, raw)] = read_table(f"ark:{kaldi_ref}/features/mfcc.txt", MATRIX)
    [(_, expected)] = read_table(f"ark:{kaldi_ref}/features/deltas.ark", MATRIX)
    np.testing.assert_allclose(add_deltas(raw), expected, atol=1e-4)


def test_deltas_of_a_parabola():
    time = np.arange(20, dtype=np.float32)[:, None]
    inner = add_deltas(time**2)[4:-4]
    np.testing.assert_allclose(inner[:, 1:], np.hstack([2 * time, 2 + 0 * time])[4:-4], rtol=1e-5)


def test_splicing_repeats_the_edges():
    spliced = splice_frames(
        np.float32([[1], [2], [3]]), SpliceOptions(left_context=2, right_context=1)
    )
    assert spliced.tolist() == [[1, 1, 1, 2], [1, 1, 2, 3], [1, 2, 3, 3]]


def test_cmvn_standardises_and_reverses():
    options = CmvnOptions(norm_vars=True, skip_dims="0")
    stats = cmvn_stats(RAW[:25]) + cmvn_stats(RAW[25:])
    normalised = apply_cmvn(RAW, stats, options)
    np.testing.assert_array_equal(normalised[:, 0], RAW[:, 0])
    np.testing.assert_allclose(
        normalised[:, 1:], ((RAW - RAW.mean(0)) / RAW.std(0))[:, 1:], atol=1e-5
    )
    np.testing.assert_allclose(apply_cmvn(normalised, stats, options, reverse=True), RAW, atol=1e-5)


@pytest.mark.parametrize(
    ("center", "frame", "window"),
    [
        (True, 0, (0, 20)),
        (True, 30, (20, 40)),
        (True, 59, (40, 60)),
        (False, 2, (0, 8)),
        (False, 30, (10, 31)),
    ],
)
def test_sliding_windows(center, frame, window):
    options = SlidingCmvnOptions(cmn_window=20, min_cmn_window=8, center=center, norm_vars=True)
    near = RAW[slice(*window)]
    np.testing.assert_allclose(
        apply_sliding_cmvn(RAW, options)[frame],
        (RAW[frame] - near.mean(0)) / near.std(0),
        atol=1e-5,
    )


def test_each_pipeline_replaces_the_last_in_a_folder(tmp_path):
    for pipeline in PIPELINES + PIPELINES:
        pipeline.write(tmp_path)
        features = FeaturePipeline.read(tmp_path).apply(RAW, cmvn_stats(RAW))
        np.testing.assert_array_equal(features, pipeline.apply(RAW, cmvn_stats(RAW)))
        assert features.shape == (60, pipeline.output_dim(4))


@pytest.mark.parametrize(
    ("model", "dim", "message"), [("tri1", 39, "23.*69.*39"), ("tri2", 40, "23.*161.*91")]
)
def test_kaldis_folders_and_a_wrong_dimension(kaldi_ref, model, dim, message):
    pipeline = FeaturePipeline.read(kaldi_ref / "an4" / model)
    pipeline.check(13, dim)
    with pytest.raises(MismatchError, match=message):
        pipeline.check(23, dim)


@pytest.mark.parametrize("pipeline", PIPELINES)
@pytest.mark.parametrize("length", [1, 3, 60])
def test_streams_equal_the_batch_and_ignore_chunking(tmp_path, in_chunks, pipeline, length):
    CepstralPrior.from_stats(cmvn_stats(RAW)).write(tmp_path / "mean")
    static = MapCmn(MapCmnOptions(cmn_load=str(tmp_path / "mean"), cmn_static=True))
    streamed = in_chunks(pipeline.stream(static), RAW[:length], 4)
    np.testing.assert_allclose(streamed, pipeline.apply(RAW[:length], cmvn_stats(RAW)), atol=1e-4)
    whole, cut = MapCmn(), MapCmn()
    for _ in range(2):
        expected = run_stream(pipeline.stream(whole), [RAW[:length]])
        np.testing.assert_array_equal(in_chunks(pipeline.stream(cut), RAW[:length], 2), expected)


def test_map_cmn_starts_from_the_latest_utterances():
    cmn = MapCmn(MapCmnOptions(cmn_map_weight=10, cmn_history=30))
    for utterance in np.split(RAW, 3):
        run_stream(cmn.stream(), [utterance])
    prior = RAW[20:].mean(axis=0)
    expected = [RAW[t] - (10 * prior + RAW[: t + 1].sum(axis=0)) / (11 + t) for t in range(5)]
    np.testing.assert_allclose(run_stream(cmn.stream(), [RAW[:5]]), expected, atol=1e-5)


def test_prior_files(tmp_path):
    path = tmp_path / "cmn"
    for data in (
        b"\0\0\0\2" + np.array([1, 2, 3, 4], ">f4").tobytes(),
        b"<CEPSNORM> <MFCC_0>\r\n<MEAN> 2\r\n 1 2\r\n<VARIANCE> 2\r\n3 4e0",
    ):
        path.write_bytes(data)
        prior = CepstralPrior.read(path)
        assert (prior.mean.tolist(), prior.variance.tolist()) == ([1, 2], [3, 4])
    for data in (b"", b"<MEAN> 3 1 2", b"<MEAN> 1 x", b"<MEAN> 1 nan"):
        path.write_bytes(data)
        with pytest.raises(KaldipyError, match="cmn"):
            CepstralPrior.read(path)


@pytest.mark.parametrize("norm_vars", [False, True])
def test_a_variance_is_saved_only_where_it_is_used(tmp_path, norm_vars):
    stream = MapCmn(MapCmnOptions(cmn_save=str(tmp_path / "cmn"))).stream(norm_vars=norm_vars)
    stream.accept(np.array([[1.0], [3.0]], np.float32))
    stream.finish()
    saved = CepstralPrior.read(tmp_path / "cmn")
    assert saved.mean == [2.0] and (saved.variance is not None) == norm_vars


@pytest.mark.filterwarnings("error")
def test_it_warns_if_it_needs_statistics_and_has_none():
    with pytest.warns(KaldipyWarning, match=r"cmvn_stats\(raw\)"):
        np.testing.assert_allclose(FeaturePipeline().apply(RAW), RAW - RAW.mean(0), atol=1e-5)
    np.testing.assert_array_equal(
        FeaturePipeline(cmvn=CmvnOptions(norm_means=False)).apply(RAW), RAW
    )
    assert FeaturePipeline().with_sliding_window(200).apply(RAW).shape == RAW.shape
