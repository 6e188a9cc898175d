"""The listen command, its inputs, and the example plug-ins."""

import json
import os
import shutil
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import soundfile
import soxr

from kaldipy.io.htk import HtkFeatures, write_htk
from kaldipy.live.events import Final, LiveWord
from kaldipy.live.net import Server
from kaldipy.live.plugins import Plugins
from kaldipy.live.protocols import Sender
from kaldipy.live.sources import audio_file
from kaldipy.model.base import Model
from tests.live.speech import SAID, talk
from tests.search.test_two_pass import LIGHT, prepare, words
from tests.synthetic import RATE, write_wav

EXAMPLES = Path(__file__).resolve().parents[2] / "docs" / "plugins"
AUDIO = talk()[0]


@pytest.fixture
def listen(run, live_model):
    return lambda *words, **more: run("listen", f"--model={live_model}", *words, **more)


@pytest.fixture
def wav(tmp_path):
    write_wav(tmp_path / "talk.wav", AUDIO)
    return tmp_path / "talk.wav"


def said(result, skipped=2):
    return [line.split(maxsplit=skipped)[-1] for line in result.text.splitlines()]


def test_files_lists_and_standard_input(listen, wav, tmp_path):
    expected = listen(wav)
    assert said(expected) == SAID
    assert listen("-", stdin=wav.read_bytes()).text == expected.text
    assert listen("--input=raw", "-", stdin=AUDIO.tobytes() + b"x").text == expected.text
    (tmp_path / "list").write_text(f"# two\r\ntouch {tmp_path}/ran |\r\n{wav}\r\n", "utf-8-sig")
    result = listen(f"--file-list={tmp_path}/list", status=1)
    assert said(result, 3) == SAID
    assert "ran |" in result.stderr
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize("raw", [None, "<"])
def test_a_pipe_is_passed_on_before_it_ends(raw, wav, monkeypatch):
    reading, writing = os.pipe()
    with open(reading) as stdin, open(writing, "wb", 0) as pipe:
        monkeypatch.setattr(sys, "stdin", stdin)
        pipe.write((AUDIO.tobytes() if raw else wav.read_bytes())[: 960 + 44 * (not raw)])
        assert next(audio_file("-", RATE, raw=raw).chunks).tolist() == AUDIO[:480].tolist()


def test_a_pipe_may_hold_flac(tmp_path, monkeypatch):
    soundfile.write(tmp_path / "a.flac", AUDIO[:480], RATE)
    reading, writing = os.pipe()
    with open(writing, "wb") as pipe:
        pipe.write((tmp_path / "a.flac").read_bytes())
    with open(reading) as stdin:
        monkeypatch.setattr(sys, "stdin", stdin)
        assert next(audio_file("-", RATE).chunks).tolist() == AUDIO[:480].tolist()


def test_json_and_a_grammar(listen, wav, tmp_path):
    (tmp_path / "phrases").write_text("\n".join(SAID).lower())
    lines = listen("--json", f"--grammar={tmp_path}/phrases", wav).text.splitlines()
    events = [json.loads(line) for line in lines]
    assert {event["event"] for event in events} == {"start", "partial", "end", "final"}
    assert events[-1]["text"] == SAID[-1].lower()
    assert events[-1]["words"][0].keys() == {"text", "start", "end", "confidence"}


def test_the_microphone_is_resampled_and_its_failure_is_one_line(listen, monkeypatch):
    recorded = soxr.resample(AUDIO, RATE, 44_100)[:, None]

    class Unplugged(Exception):
        pass

    class InputStream:
        def __init__(self, *, samplerate, device, **_):
            assert (samplerate, device) == (44_100, 3)
            self.rest = recorded

        def __enter__(self):
            return self

        def __exit__(self, *_):
            pass

        def read(self, count):
            if not len(self.rest):
                raise Unplugged("unplugged")
            samples, self.rest = self.rest[:count], self.rest[count:]
            return samples, False

    mock = SimpleNamespace(InputStream=InputStream, PortAudioError=Unplugged)
    mock.query_devices = lambda device, kind: {"default_samplerate": 44_100.0}
    monkeypatch.setitem(sys.modules, "sounddevice", mock)
    result = listen("--device=3", status=1)
    assert (said(result), "unplugged" in result.stderr) == (SAID, True)
    monkeypatch.setitem(sys.modules, "sounddevice", None)
    assert "kaldipy[microphone]" in listen(status=1).stderr


def test_the_server_recognises_each_client(listen, monkeypatch):
    def clients(server):
        for samples in (AUDIO[:7], AUDIO):
            with Sender("adinnet", port=server.port, period=1 / RATE) as sender:
                sender.send(samples)

    monkeypatch.setattr(Server, "wait", clients)
    assert said(listen("--input=adinnet", "--port=0"), 3) == SAID


def test_an_htk_model_on_features_and_scores_and_with_a_gaussian_plug_in(run, tmp_path):
    model, features = prepare(tmp_path), tmp_path / "one.htk"
    run("compute-outprob", *model, "--input=features", f"--output-dir={tmp_path}", features)
    command = "listen", *model, *words(tmp_path), *LIGHT
    expected = "0.00 0.54 aba bee\n"
    assert run(*command, "--input=features", features).text == expected
    assert run(*command, "--input=outprob", tmp_path / "one.outprob").text == expected
    plugin = f"--plugins={EXAMPLES}/plain_gaussians.py"
    assert run(*command, plugin, "--input=features", features).text == expected
    (tmp_path / "bad.py").write_text("def gaussians(x, means, variances): return [0]")
    plugin = f"--plugins={tmp_path}/bad.py"
    assert (
        "Gaussian plug-in" in run(*command, plugin, "--input=features", features, status=1).stderr
    )


@pytest.mark.skipif(not shutil.which("sox"), reason="the example needs SoX")
def test_the_audio_input_example(listen, wav):
    assert said(listen(f"--plugins={EXAMPLES}/any_media.py", "--input=any_media", wav)) == SAID


def test_the_audio_processing_example(listen, wav):
    write_wav(wav, AUDIO // 10)
    assert said(listen("--detector=level", wav)) == []
    assert said(listen("--detector=level", f"--plugins={EXAMPLES}/louder.py", wav)) == SAID


def test_the_feature_examples_from_a_folder(listen, live_model, tmp_path):
    frames = Model.open(live_model).front_end.build().compute(talk(SAID[:1], gap=0.1)[0])
    frames[3] = 1e7
    np.save(tmp_path / "mfcc.npy", frames)
    write_htk(tmp_path / "mfcc.htk", HtkFeatures(frames))
    assert said(listen("--input=features", tmp_path / "mfcc.htk")) != SAID[:1]
    for name in ("numpy_features.py", "tame_outliers.py"):
        shutil.copy(EXAMPLES / name, tmp_path)
    result = listen(f"--plugins={tmp_path}", "--input=numpy_features", tmp_path / "mfcc.npy")
    assert said(result)[0].endswith(SAID[0])


def test_the_result_example(capsys):
    plugins = Plugins.load(names=[f"{EXAMPLES}/doubtful_words.py"])
    plugins.report(
        Final("default", 0, 2, (LiveWord("A", 0, 1, 0.9), LiveWord("B", 1, 2, 0.2)), None)
    )
    assert capsys.readouterr().err == "doubtful: B at 1.00 s\n"


def test_a_plug_in_by_entry_point(listen, wav, tmp_path, monkeypatch):
    (tmp_path / "shout_plugin.py").write_text("def on_event(event): print(type(event).__name__)")
    (info := tmp_path / "shout-1.dist-info").mkdir()
    (info / "METADATA").write_text("Name: shout\nVersion: 1\n")
    (info / "entry_points.txt").write_text("[kaldipy.plugins]\nshout = shout_plugin\n")
    monkeypatch.syspath_prepend(tmp_path)
    assert listen("--plugins=shout", wav).text.count("Final\n") == 3
    assert "there are: shout" in listen("--plugins=whisper", wav, status=1).stderr


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--level=500 a.wav", "only for --detector=level"),
        ("--port=1 a.wav", "needs --input=adinnet"),
        ("--input=adinnet a.wav", "takes no files"),
        ("--input=tape", "choose from audio"),
        ("--decoder=graph --envelope=3 a.wav", "only for the two-pass search"),
        ("--detector=gmm a.wav", "needs GMMs"),
        ("--model=hf:any/name a.wav", "cannot listen live"),
        ("--tail-margin=-1 a.wav", "0 to 3600"),
    ],
)
def test_flags_that_cannot_apply_are_refused(flags, message, listen):
    assert message in listen(*flags.split(), status=1).stderr
