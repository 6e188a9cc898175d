"""When the products run the commands in a wav.scp. Each command here writes a marker file."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from kaldipy import Aligner, KaldipyError
from kaldipy.corpus.transcripts import read_corpus
from kaldipy.io.streams import allow_pipes
from kaldipy.train.from_corpus.checking import check_corpus
from tests.synthetic import RATE, speak, write_wav

LISTED, BESIDE = "TOMA SIKE KO", "KASO MI EMO"
MARKER = Path("marker")


@pytest.fixture(scope="module")
def model(synthetic):
    return synthetic.packed("tri1")


@pytest.fixture(autouse=True)
def folders(tmp_path, monkeypatch):
    """`data` is a data folder, and `audio` a folder of audio with a copy of its files."""
    monkeypatch.chdir(tmp_path)
    write_wav("listed.wav", speak(LISTED.split())[0])
    Path("data").mkdir()
    Path("data/wav.scp").write_text("u echo ran >> marker; cat listed.wav |\n")
    Path("data/text").write_text(f"u {LISTED}\n")
    Path("data/utt2spk").write_text("u ann\n")
    Path("data/feats.scp").write_text("u touch derived |\n")
    shutil.copytree("data", "audio")
    write_wav("audio/a.wav", speak(BESIDE.split())[0])
    Path("audio/a.txt").write_text(BESIDE)
    yield
    assert not Path("derived").exists()


@pytest.fixture(params=["transcribe", "align", "train"])
def product(request, run, model):
    """Runs a command on a corpus, and gives the words that it came to and its log."""

    def words_and_log(corpus):
        if request.param == "transcribe":
            result = run("transcribe", "--model", model, corpus)
            return result.text.split(), result.stderr
        if request.param == "align":
            log = run("align", "--model", model, "--format=ctm", corpus, "out").stderr
            (ctm,) = Path("out").glob("*.ctm")
            return [line.split()[4] for line in ctm.read_text().splitlines()], log
        log = run("train", "--keep-work", "--held-out=0", corpus, "out").stderr
        return Path("out/work/data/train/text").read_text().upper().split()[1:], log

    return words_and_log


@pytest.mark.parametrize("corpus", ["data", "scp:audio/wav.scp"])
def test_a_named_data_folder_is_run_and_announced_once(product, corpus):
    words, log = product(corpus)
    assert words == LISTED.split() and MARKER.exists()
    assert log.count("running 1 shell command(s) from") == 1 and "ignoring" not in log


def test_a_wav_scp_beside_above_or_below_the_audio_is_not_run(product):
    shutil.copytree("data", "audio/below")
    shutil.copytree("data", ".", dirs_exist_ok=True)
    for name in ("touch marker |", "| touch marker", "touch marker; a.wav |"):
        Path("audio", name).touch()
    words, log = product("audio")
    assert words == BESIDE.split() and not MARKER.exists()
    assert log.count("ignoring audio/wav.scp and 1 more") == 1 and "scp:audio/wav.scp" in log


def test_a_recording_named_like_a_pipe_is_a_file(product):
    Path("odd").mkdir()
    for suffix in ("wav", "txt"):
        shutil.copy(f"audio/a.{suffix}", f"odd/| touch marker; |.{suffix}")
    assert product("odd")[0] == BESIDE.split() and not MARKER.exists()


def test_what_a_star_expands_to_runs_nothing(run, model, monkeypatch):
    shutil.copytree("data", "audio/below")
    monkeypatch.chdir("audio")
    Path("scp:wav.scp").touch()
    shutil.copy("a.wav", "touch marker |")
    result = run("transcribe", "--model", model, *sorted(Path().iterdir()), status=1)
    assert result.text.count(BESIDE) == 2 and "ignoring" in result.stderr
    run("show", "--model", model, "touch marker |")
    assert not MARKER.exists()


def test_a_data_folder_may_hold_its_audio(run, model):
    Path("audio/a.txt").unlink()
    assert "running 1" in run("align", "--model", model, "audio", "out").stderr
    assert Path("out/u.TextGrid").exists()


def test_a_wav_scp_of_plain_files_wins_over_transcripts_if_it_has_a_text():
    Path("audio/wav.scp").write_text("u listed.wav\n")
    assert [each.name for each in read_corpus("audio").recordings] == ["u"]
    Path("audio/text").unlink()
    assert [each.name for each in read_corpus("audio").recordings] == ["a"]


def test_the_library_runs_commands_only_when_allowed(model, caplog):
    aligner, recordings = Aligner(model), read_corpus("data").recordings
    ((_, refused),) = aligner.align_all(recordings)
    assert isinstance(refused, KaldipyError) and "allow_pipes" in str(refused)
    assert "allow_pipes" in check_corpus("data").problems[0].message
    with allow_pipes():
        list(aligner.align_all(read_corpus("audio").recordings))
        assert not MARKER.exists() and "running" not in caplog.text
        ((_, aligned),) = aligner.align_all(read_corpus("data").recordings)
    assert aligned.text == LISTED and MARKER.exists() and "running 1" in caplog.text


def test_train_runs_nothing_that_it_finds_in_its_work_folder(run):
    command = "train", "--keep-work", "--held-out=0", "audio", "out"
    assert "Training stage 1 of 1" in run(*command).stderr
    for name in ("wav.scp", "feats.scp", "cmvn.scp"):
        table = Path("out/work/data/all", name)
        table.write_text(f"{table.read_text().split()[0]} touch marker |\n")
    log = run(*command, status=1).stderr
    assert "Resuming" in log and not MARKER.exists()


def test_a_flag_typed_as_a_pipe_is_run(run, model):
    assert run("transcribe", "--model", model, f"--words=echo {BESIDE} |", "audio").text.strip()


def test_segments_are_utterances_and_their_recording_is_read_once(run, model):
    first, second = speak(LISTED.split())[0], speak(BESIDE.split())[0]
    write_wav("listed.wav", np.concatenate([first, second]))
    cut = len(first) / RATE
    Path("data/segments").write_text(f"../one u 0 {cut}\ntwo u {cut} -1\nlate u 90 91\nbad u 2 1\n")
    Path("data/utt2spk").write_text("../one ann\ntwo bob\nlate cy\n")
    result = run("transcribe", "--model", model, "--format=json", "--output=out", "data", status=1)
    assert MARKER.read_text() == "ran\n"
    assert "late: the segment from 90" in result.stderr and "segments:4: bad" in result.stderr
    for name, speaker, said in (("_/one", "ann", LISTED), ("two", "bob", BESIDE)):
        (segment,) = json.loads(Path(f"out/{name}.json").read_text())["segments"]
        assert [word["text"] for word in segment["words"]] == said.split()
        assert segment["speaker"] == speaker


def test_show_runs_only_the_utterance_that_it_shows(run, model):
    run("show", "--model", model, "audio/a.wav")
    assert "scp:audio/wav.scp" in run("show", "--model", model, "audio", status=1).stderr
    Path("data/wav.scp").write_text("t touch other |\n" + Path("data/wav.scp").read_text())
    Path("data/utt2spk").unlink()
    assert "pick one with --utterance" in run("show", "--model", model, "data", status=1).stderr
    assert not MARKER.exists()
    log = run("show", "--model", model, "--utterance=u", "data").stderr
    assert log.count("running 1 shell command(s)") == 1 and "TOMA" in Path("u.html").read_text()
    assert MARKER.exists() and not Path("other").exists()


@pytest.mark.parametrize(
    ("argv", "cure"),
    [
        (["transcribe", "scp:data/wav.scp", "audio"], "alone"),
        (["transcribe", "scp:data/text"], "like scp:data/test/wav.scp"),
        (["align", "scp:nowhere/wav.scp", "out"], "like scp:data/test/wav.scp"),
        (["show", "--utterance=v", "data"], "no usable utterance v"),
        (["show", "--utterance=u", "audio/a.wav"], "only for use with"),
    ],
)
def test_misuse_is_refused(run, argv, cure):
    assert cure in run(*argv, status=1).stderr and not MARKER.exists()
