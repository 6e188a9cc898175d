import io
import subprocess
import sys
from pathlib import Path

import kaldi_native_io
import numpy as np
import pytest
import soundfile

from kaldipy.feat.htk import HtkFrontEnd
from kaldipy.feat.htk_options import HtkOptions
from kaldipy.feat.mfcc import Mfcc, MfccOptions
from kaldipy.io.audio import WAVE
from kaldipy.io.codecs import MATRIX
from kaldipy.io.htk import read_htk
from kaldipy.io.tables import read_table

NOISE = np.random.default_rng(0).integers(-3000, 3000, (8000, 2), dtype=np.int16)
SMALL = "a [ 1 2\n 3 6 ]\nb [ 5 10 ]\n"


@pytest.fixture(autouse=True)
def _files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    soundfile.write("a.wav", NOISE[:, 0], 16000)
    soundfile.write("b.flac", NOISE[:, 1], 16000)
    soundfile.write("phone.sph", NOISE, 8000, format="NIST")
    Path("wav.scp").write_text("a a.wav\nb cat b.flac |\n")
    Path("small").write_text(SMALL)


def table(result, codec=MATRIX):
    Path("result").write_bytes(result.stdout)
    return dict(read_table("ark:result", codec))


def lists(result):
    return {key: matrix.tolist() for key, matrix in table(result).items()}


def test_every_way_to_give_audio_agrees(run):
    expected = run("compute-mfcc-feats", "scp:wav.scp", "ark:-")
    np.testing.assert_array_equal(table(expected)["b"], Mfcc().compute(NOISE[:, 1], key="b"))
    archive = run("wav-copy", "scp:wav.scp", "ark:-").stdout
    assert run("compute-mfcc", "--num-threads=2", "a.wav", "b.flac").stdout == expected.stdout
    assert run("compute-mfcc", stdin=archive).stdout == expected.stdout
    assert list(table(run("compute-mfcc", stdin=Path("b.flac").read_bytes()))) == ["stdin"]


def test_bad_entries_are_named_and_the_rest_go_on(run):
    soundfile.write("tiny.wav", NOISE[:50, 0], 16000)
    Path("empty.wav").touch()
    bad = {
        "gone": "gone.wav",
        "void": "empty.wav",
        "brief": "tiny.wav",
        "broken": "false |",
        "slow": "phone.sph",
    }
    Path("wav.scp").write_text("".join(f"{k} {v}\n" for k, v in bad.items()) + "a a.wav\n")
    result = run("compute-plp-feats", "--write-utt2dur=ark,t:dur", "scp:wav.scp", "ark:-")
    assert list(table(result)) == ["a"]
    assert all(f"{key}:" in result.stderr for key in bad)
    assert "--allow-upsample" in result.stderr
    assert Path("dur").read_text().split() == ["a", "0.5"]
    run("compute-mfcc", "gone.wav", status=1)


def test_plain_files_are_made_to_fit(run):
    result = run("compute-fbank-feats", "phone.sph")
    assert table(result)["phone"].shape == (98, 23)
    assert "resampling" in result.stderr
    assert "mixing" in result.stderr


def test_warps_by_speaker(run):
    Path("utt2spk").write_text("a s\nb t\n")
    Path("warps").write_text("s 0.9\n")
    features = table(
        run("compute-mfcc", "--vtln-map=ark:warps", "--utt2spk=ark:utt2spk", "scp:wav.scp")
    )
    assert list(features) == ["a"]
    np.testing.assert_array_equal(
        features["a"], Mfcc(MfccOptions(vtln_warp=0.9)).compute(NOISE[:, 0], key="a")
    )


def test_mfcc_needs_no_numba():
    script = "import sys; from kaldipy.cli._main import run\n"
    script += "sys.exit(run(sys.argv[1:]) or 'numba' in sys.modules)"
    command = [
        sys.executable,
        "-c",
        script,
        "compute-mfcc",
        Path("a.wav").resolve(),
        "ark:/dev/null",
    ]
    assert subprocess.run(command, cwd=Path(__file__).parents[2], check=False).returncode == 0


def test_wav_copy_picks_a_channel(run):
    samples, rate = soundfile.read(
        io.BytesIO(run("wav-copy", "--channel=1", "phone.sph", "-").stdout), dtype="int16"
    )
    assert (samples.tolist(), rate) == (NOISE[:, 1].tolist(), 8000)
    assert run("wav-to-duration", "scp:wav.scp", "ark,t:-").text.split() == ["a", "0.5", "b", "0.5"]


def test_segments(run):
    Path("segments").write_text(
        "x a 0.1 0.3\nlate a 0 2\ny b 0.25 -1\nlost c 0 1\nz b 0.3 0.6\nodd a\n"
    )
    result = run("extract-segments", "scp:wav.scp", "segments", "ark:-")
    segments = table(result, WAVE)
    assert {key: len(audio.samples) for key, audio in segments.items()} == {
        "x": 3200,
        "y": 4000,
        "z": 3200,
    }
    assert all(f"{key}:" in result.stderr for key in ("late", "lost", "odd"))
    with kaldi_native_io.SequentialWaveReader("ark:result") as reader:
        np.testing.assert_array_equal(reader.value.data.numpy()[0], NOISE[1600:4800, 0])


def test_cmvn_by_speaker_utterance_and_overall(run):
    Path("spk2utt").write_text("s a b missing\n")
    Path("utt2spk").write_text("a s\nb s\n")
    run("compute-cmvn-stats", "--spk2utt=ark:spk2utt", "ark:small", "ark:speakers")
    run("compute-cmvn-stats", "ark:small", "overall")
    expected = {"a": [[-2, -4], [0, 0]], "b": [[2, 4]]}
    assert (
        lists(run("apply-cmvn", "--utt2spk=ark:utt2spk", "ark:speakers", "ark:small", "ark:-"))
        == expected
    )
    assert lists(run("apply-cmvn", "overall", "ark:small", "ark:-")) == expected
    weighted = run(
        "compute-cmvn-stats", "--weights=ark:-", "ark:small", "ark:-", stdin="a [ 0 2 ]\n"
    )
    assert lists(weighted) == {"a": [[6, 12, 2], [18, 72, 0]]}
    assert lists(run("apply-cmvn-sliding", "--norm-vars", "ark:small", "ark:-"))["a"] == [
        [-1, -1],
        [1, 1],
    ]


def test_cmvn_with_dimensions_left_alone(run):
    run("compute-cmvn-stats", "ark:small", "ark:stats")
    run("modify-cmvn-stats", "1", "ark:stats", "ark:modified")
    normalised = run("apply-cmvn", "--norm-vars", "ark:modified", "ark:small", "ark:-")
    assert lists(normalised)["a"] == [[-1, 2], [1, 6]]
    moments = run("modify-cmvn-stats", "--convert-to-mean-and-var", "ark:stats", "ark:-")
    assert lists(moments)["a"] == [[2, 4], [1, 4]]
    assert "2 dimensions" in run("modify-cmvn-stats", "2", "ark:stats", "ark:-", status=1).stderr


def test_cmvn_of_the_louder_side(run):
    Path("calls").write_text("a call A\nb call B\nc other A\nd other B\n")
    Path("sides").write_text("a [ 4\n 2 ]\nb [ 2\n 6 ]\nc [ 3 ]\n")
    flag = "--quieter-channel-weight=0.5"
    result = run("compute-cmvn-stats-two-channel", flag, "calls", "ark:sides", "ark:-")
    sums = {key: stats[0] for key, stats in lists(result).items()}
    assert sums == {"a": [5, 1.5], "b": [7, 1.5], "c": [3, 1]}


def test_much_audio_takes_the_kernel(run, monkeypatch):
    plain = run("compute-mfcc", "a.wav", "b.flac").stdout
    compiled = run("compute-mfcc", "--compiled", "a.wav", "b.flac").stdout
    monkeypatch.setattr("kaldipy.cli.features.front_ends._MUCH_AUDIO", 20_000)
    assert run("compute-mfcc", "scp:wav.scp").stdout == compiled != plain
    assert list(table(run("compute-mfcc", "scp:-", stdin="a a.wav\nb b.flac\n"))) == ["a", "b"]


def test_context_and_transforms(run):
    assert lists(run("add-deltas", "--truncate=1", "ark:small", "ark:-"))["b"] == [[5, 0, 0]]
    spliced = run("splice-feats", "--left-context=0", "--right-context=1", "ark:small", "ark:-")
    assert lists(spliced)["a"] == [[1, 2, 3, 6], [3, 6, 3, 6]]
    assert lists(run("transform-feats", "-", "ark:small", "ark:-", stdin="[ 1 1 100 ]"))["b"] == [
        [115]
    ]
    wrong = run("transform-feats", "-", "ark:small", "ark:-", stdin="[ 1 1 1 1 ]", status=1)
    assert "2 dimensions, but the transform has 4" in wrong.stderr


def test_sizes_and_subsets(run):
    assert run("feat-to-dim", "ark:small", "-").text == "2\n"
    assert run("feat-to-len", "ark:small").text == "3\n"
    assert run("feat-to-len", "ark:small", "ark,t:-").text.split() == ["a", "2", "b", "1"]
    for flag, keys in [("--n=1", ["a"]), ("--include=-", ["b"]), ("--exclude=-", ["a"])]:
        assert list(table(run("subset-feats", flag, "ark:small", "ark:-", stdin="b\n"))) == keys


def test_compression_and_other_formats(run):
    packed = run(
        "copy-feats",
        "--compress",
        "--compression-method=4",
        "--write-num-frames=ark,t:n",
        "ark:small",
        "ark:-",
    )
    assert b"CM2" in packed.stdout
    assert Path("n").read_text().split() == ["a", "2", "b", "1"]
    run("copy-feats-to-htk", "--output-dir=htk", "--sample-kind=FBANK", "ark:small")
    assert lists(run("copy-feats", "--htk-in", "scp:-", "ark:-", stdin="a htk/a.fea\n")) == {
        "a": lists(packed)["a"]
    }
    Path("x.mfc").write_bytes(b"\0\0\0\x0d" + np.arange(13, dtype=">f4").tobytes())
    assert lists(run("copy-feats", "--sphinx-in", "scp:-", "ark:-", stdin="x x.mfc\n"))["x"] == [
        list(range(13))
    ]


def test_htk_features_with_a_config_and_noise(run):
    Path("config").write_text("TARGETKIND = MFCC_0_D\nWINDOWSIZE = 250000\nNUMCHANS = 26\n")
    Path("out.scp").write_text("a a.mfc\n")
    run("mkss", "b.flac", "noise")
    flags = ["--htk-config=config", "--num-channels=22", "--vector-size=20", "--ss-load=noise"]
    run("compute-htk-feats", *flags, "--output-format=htk", "a.wav", "scp:out.scp")
    options = HtkOptions(target_kind="MFCC_0_D", num_channels=22, num_ceps=9, ss_load="noise")
    np.testing.assert_array_equal(
        read_htk("a.mfc").frames, HtkFrontEnd(options).compute(NOISE[:, 0])
    )
    live = table(run("compute-htk-feats", "--streaming", "--cmn-save=mean", "a.wav", "b.flac"))
    assert not live["a"][0, :12].any()
    assert live["b"][0, :12].all()
    assert "<MEAN> 25" in Path("mean").read_text()


def test_htk_features_follow_a_models_header(run, julius_ref):
    model = f"--model={julius_ref}/voxforge/hmmdefs.binhmm"
    expected = run("compute-htk-feats", "--target-kind=MFCC_0_D_N_Z", "--lifter=10", "a.wav")
    assert run("compute-htk-feats", model, "--lifter=10", "a.wav").stdout == expected.stdout
