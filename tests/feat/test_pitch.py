import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from kaldipy.errors import KaldipyError, MismatchError
from kaldipy.feat import Pitch, PitchOptions, ProcessPitchOptions, process_pitch
from kaldipy.feat.config import FrontEndConfig, read_front_end, with_front_end
from kaldipy.feat.pitch import _kernels, tracker
from kaldipy.io import MATRIX, Audio, TableWriter, read_table, write_wav
from kaldipy.io.settings import Settings

FIRST_PASS = {"frames_per_chunk": 10, "simulate_first_pass_online": True}


def glide(rate):
    """A second of harmonics, whose pitch rises from 100 to 200 Hz."""
    time = np.arange(rate) / rate
    phase = 2 * np.pi * (100 * time + 50 * time**2)
    return (2000 * sum(np.sin(n * phase) / n for n in range(1, 8))).astype(np.float32)


@pytest.mark.parametrize(
    "given",
    [
        {},
        {"sample_frequency": 8000, "preemphasis_coefficient": 0.5},
        {"sample_frequency": 44100, "resample_frequency": 2600, "lowpass_filter_width": 3},
        {"nccf_ballast_online": True, "snip_edges": False},
        FIRST_PASS,
    ],
)
def test_follows_a_known_pitch(given):
    options = PitchOptions(**given)
    track = Pitch(options).compute(glide(int(options.sample_frequency)))
    assert len(track) == (98 if options.snip_edges else 100)
    assert_allclose(track[3:-3, 1], 101 + np.arange(3, len(track) - 3), rtol=0.02)
    assert track[3:-3, 0].min() > 0.95


@pytest.mark.parametrize("penalty", [0, 1e-4, 0.01, 10])
def test_the_search_equals_brute_force(penalty):
    nccf = np.random.default_rng(0).uniform(-1, 1, (30, 50)).astype(np.float32)
    shortfalls, costs = np.linspace(0, 0.2, 50, dtype=np.float32), np.zeros(50, np.float32)
    sources, expected = np.empty(nccf.shape, np.int16), np.zeros(50)
    _kernels.search(nccf, shortfalls, np.float32(penalty), costs, sources)
    for row, found in zip(nccf, sources):
        arrivals = expected + penalty * np.subtract.outer(np.arange(50), np.arange(50)) ** 2
        assert_allclose(arrivals[np.arange(50), found], arrivals.min(axis=1), atol=1e-5)
        expected = arrivals.min(axis=1) + 1 - row * (1 - shortfalls)
    assert_allclose(costs, expected - expected.min(), atol=1e-4)


@pytest.mark.parametrize(
    "given",
    [
        {},
        {"frames_per_chunk": 3, "recompute_frame": 20, "snip_edges": False},
        {**FIRST_PASS, "max_frames_latency": 5, "recompute_frame": 25},
        {**FIRST_PASS, "nccf_ballast_online": True, "frame_shift": 60},
    ],
)
@pytest.mark.parametrize(
    "processing", [None, ProcessPitchOptions(normalization_right_context=4, delay=2)]
)
def test_cuts_change_no_bit(speech, in_chunks, given, processing):
    pitch = Pitch(PitchOptions(**given), processing)
    for most in (90, 5000):
        assert_array_equal(in_chunks(pitch.stream(), speech, most), pitch.compute(speech))


def test_settled_frames_are_those_of_the_whole(speech):
    audio, options = np.tile(speech, 4), PitchOptions(nccf_ballast_online=True)
    processing = ProcessPitchOptions(
        normalization_left_context=9, normalization_right_context=1, delay=3, add_raw_log_pitch=True
    )
    stream = Pitch(replace(options, frames_per_chunk=7), processing).stream(key="a")
    early, late = stream.accept(audio), stream.finish()
    assert len(early) > len(late)
    expected = process_pitch(Pitch(options).compute(audio), processing, key="a")
    assert_allclose(np.r_[early, late], expected, atol=1e-5)


def test_the_first_frames_are_searched_again_when_the_loudness_is_known(speech):
    audio = np.r_[speech[:8000] / 100, glide(16000)]
    whole, again, once = (
        Pitch(PitchOptions(**given)).compute(audio)[:40, 1]
        for given in ({}, {"frames_per_chunk": 10}, {"frames_per_chunk": 10, "recompute_frame": 0})
    )
    assert_allclose(again, whole, rtol=0.02)
    assert abs(once / whole - 1).max() > 0.1


def test_memory_is_bounded_even_in_digital_silence(monkeypatch):
    monkeypatch.setattr(tracker, "MAX_DOUBT", 50)
    stream = Pitch(PitchOptions(frames_per_chunk=50, recompute_frame=0)).stream()
    stream.accept(glide(16000))
    tracemalloc.start()
    count = sum(len(stream.accept(np.zeros(16000, np.float32))) for _ in range(60))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert count > 5900
    assert peak < 1_500_000  # the sources of every frame would take 5 MB


@pytest.mark.parametrize(("num_samples", "num_frames"), [(0, 0), (390, 0), (400, 1), (1000, 4)])
def test_short_silence(num_samples, num_frames):
    features = Pitch(PitchOptions(**FIRST_PASS), ProcessPitchOptions()).compute([0] * num_samples)
    assert features.shape == (num_frames, 3)
    assert np.isfinite(features).all()


def test_the_features_of_a_steady_rise():
    track = np.c_[np.full(200, 0.5), 100 * 1.01 ** np.arange(200)].astype(np.float32)
    options = ProcessPitchOptions(delta_pitch_noise_stddev=0, pov_offset=1, add_raw_log_pitch=True)
    features, step = process_pitch(track, options), np.log(1.01)
    expected = [2 * (0.5001**0.15 - 1) + 1, 0, 10 * step, np.log(track[100, 1])]
    assert_allclose(features[100], expected, atol=1e-5)
    assert_allclose(features[0, 1:3], [-75 * step, 5 * step], atol=1e-5)
    delayed = process_pitch(track, replace(options, delay=2))
    assert_array_equal(delayed, features[[0, 0, *range(200)]])
    noisy = [process_pitch(track, key=key)[:, 2] for key in "aab"]
    assert_array_equal(noisy[0], noisy[1])
    assert np.std(noisy[0] - noisy[2]) == pytest.approx(0.05 * 2**0.5, rel=0.2)


@pytest.mark.parametrize(
    "given",
    [
        {"min_f0": 500},
        {"min_f0": 1},
        {"max_f0": 4000},
        {"delta_pitch": 1e-12},
        {"frame_shift": 0},
        {"frame_length": np.inf},
        {"lowpass_cutoff": 3000},
        {"lowpass_filter_width": 10**9},
        {"simulate_first_pass_online": True},
    ],
)
def test_bad_options_are_refused_by_name(given):
    with pytest.raises(KaldipyError, match=r"--|finite"):
        Pitch(PitchOptions(**given))


@pytest.mark.parametrize(
    ("kind", "text"),
    [
        ("mfcc", "--use-energy=false   # average\n--allow_downsample=true\n--allow-upsample=true"),
        ("fbank", "\ufeff# 8 kHz\r\n--sample-frequency=8000 # phone\r\n--snip-edges=false\r\n"),
        ("mfcc", "--max-feature-vectors=500#it's enough\n--debug-mel=false"),
    ],
)
def test_pitch_beside_a_front_end(tmp_path, speech, in_chunks, kind, text):
    (tmp_path / f"{kind}.conf").write_text(text, encoding="utf-8")
    (tmp_path / "pitch.conf").write_text("--max-f0=300 # Hz\n--normalization-right-context=10\n")
    base = FrontEndConfig.read(tmp_path / f"{kind}.conf")
    config = base.with_pitch(tmp_path / "pitch.conf")
    assert read_front_end(with_front_end(Settings(), config)) == config
    front_end = config.build()
    features = front_end.compute(speech)
    tracking = PitchOptions(sample_frequency=base.sample_rate, max_f0=300, **FIRST_PASS)
    pitch = Pitch(replace(tracking, frames_per_chunk=20), config.pitch.processing).compute(speech)
    assert_array_equal(features, np.c_[base.build().compute(speech)[: len(pitch)], pitch])
    assert_array_equal(in_chunks(front_end.stream(), speech, 900), features)
    assert front_end.stream().accept(speech[:3200]).shape[0] > 0
    assert front_end.dim == features.shape[1]
    (tmp_path / "pitch.conf").write_text("--frame-shift=20")
    with pytest.raises(MismatchError, match="--frame-shift"):
        base.with_pitch(tmp_path / "pitch.conf").build()


def table(name):
    return dict(read_table(f"ark:{name}", MATRIX))


def test_the_commands(run, tmp_path, monkeypatch, speech):
    monkeypatch.chdir(tmp_path)
    write_wav("a.wav", Audio(speech, 16000))
    run("compute-kaldi-pitch-feats", "a.wav", "ark:track")
    run("process-kaldi-pitch-feats", "ark:track", "ark:two")
    run("process-kaldi-pitch-feats", "--srand=1", "ark:track", "ark:other")
    run("compute-and-process-kaldi-pitch-feats", "a.wav", "ark:one")
    assert_array_equal(table("one")["a"], table("two")["a"])
    assert (table("other")["a"] != table("two")["a"]).any(axis=0).tolist() == [False, False, True]
    refusal = run("process-kaldi-pitch-feats", "ark:one", "ark:-", status=1)
    assert "expected two columns" in refusal.stderr


def test_paste_feats(run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, lengths in ("x", {"a": 3, "b": 5, "c": 2}), ("y", {"b": 2, "a": 2}):
        with TableWriter(f"ark:{name}", MATRIX) as writer:
            for key, length in lengths.items():
                writer.write(key, np.full((length, 1), length, np.float32))
    done = run("paste-feats", "--length-tolerance=1", "ark:x", "ark:y", "ark:x", "ark:z")
    assert {key: rows.tolist() for key, rows in table("z").items()} == {"a": [[3, 2, 3]] * 2}
    assert "5 and 2 and 5 frames" in done.stderr
    (tmp_path / "m").write_text("[ 1\n 2 ]")
    assert run("paste-feats", "--binary=false", "m", "m", "-").text.split() == [*"[1122]"]


def test_agrees_with_kaldi(shared, kaldi_ref, run, tmp_path):
    folder, clip = shared / "reference/chain/pitch", kaldi_ref / "features/clip.wav"
    process = "compute-and-process-kaldi-pitch-feats", "--delta-pitch-noise-stddev=0"
    for name, argv in {
        "raw.txt": ["compute-kaldi-pitch-feats"],
        "processed.txt": process,
        "processed-4.txt": [*process, "--add-raw-log-pitch"],
    }.items():
        run(*argv, clip, f"ark:{tmp_path}/out")
        found, kaldi = table(tmp_path / "out")["clip"], table(folder / name)["clip"]
        assert found.shape == kaldi.shape
        assert (abs(found - kaldi).max(axis=0) < 1e-3 * np.ptp(kaldi, axis=0)).all()
