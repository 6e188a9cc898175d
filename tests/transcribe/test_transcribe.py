import json
import os
import re
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import soundfile
import soxr
from praatio import textgrid

from kaldipy import KaldipyError, Recognizer
from kaldipy.export.formats import EXTENSIONS
from kaldipy.scoring.edits import count_errors
from tests.conftest import ROOT
from tests.synthetic import LEXICON, RATE, speak

SAID = ["KASO", "MI", "TOMA", "SIKE", "EMO", "ITA"]


@pytest.fixture(scope="module")
def model(synthetic):
    return synthetic.packed("tri1")


@pytest.fixture(scope="module")
def recognizer(model):
    return Recognizer(model)


def record(path, words=SAID):
    path.parent.mkdir(parents=True, exist_ok=True)
    soundfile.write(path, speak(words)[0], RATE)
    return path


def with_pauses(sentences, seconds=1.5):
    pause = np.random.default_rng(0).normal(0, 30, int(seconds * RATE)).astype(np.int16)
    parts = [speak(words, seed=seed)[0] for seed, words in enumerate(sentences)]
    return np.concatenate([piece for part in parts for piece in (pause, part)])


def test_importing_kaldipy_loads_nothing_heavy():
    code = "import kaldipy, sys; kaldipy.Transcript; print('numpy' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], cwd=ROOT).strip() == b"False"


def test_words_have_their_times_and_phones(recognizer):
    samples, times = speak(SAID)
    result = recognizer.transcribe(np.concatenate([with_pauses([[]], 5), samples]), RATE)
    assert result.text.split() == SAID
    lead = result.duration - len(samples) / RATE
    assert np.allclose([(w.start - lead, w.end - lead) for w in result.words], times, atol=0.06)
    for word in result.words:
        assert [phone.text for phone in word.phones] == LEXICON[word.text]
        assert (word.phones[0].start, word.phones[-1].end) == (word.start, word.end)
        assert 0.5 < word.confidence <= 1


def test_every_scale_of_samples_is_the_same_sound(recognizer):
    samples = speak(SAID)[0]
    scales = [samples / 32768, samples.astype(np.float32), samples.astype(np.int32) << 16]
    expected = recognizer.transcribe(samples, RATE)
    with ThreadPoolExecutor(4) as pool:
        arrays = [*scales, np.column_stack([samples, samples])]
        assert (
            list(pool.map(lambda one: recognizer.transcribe(one, RATE), arrays)) == [expected] * 4
        )


@pytest.mark.parametrize(
    ("samples", "rate", "message"),
    [
        (np.zeros(9), None, "sample_rate"),
        (np.zeros((2, 999)), RATE, "shape"),
        ([True], 8000, "type"),
    ],
)
def test_unusable_samples_are_refused(recognizer, samples, rate, message):
    with pytest.raises(KaldipyError, match=message):
        recognizer.transcribe(samples, rate)


@pytest.mark.parametrize("length", [0, 1, 200, 5 * RATE])
@pytest.mark.parametrize("level", [0, 300])
def test_silence_and_steady_noise_have_no_words(recognizer, length, level):
    samples = np.random.default_rng(0).normal(0, level, length).astype(np.int16)
    result = recognizer.transcribe(samples, RATE)
    assert result.segments == () and result.duration == pytest.approx(length / RATE, abs=1e-5)


def test_what_is_no_recording_is_refused(recognizer):
    samples = speak(SAID)[0]
    with pytest.raises(KaldipyError, match="frombuffer"):
        recognizer.transcribe(bytearray(samples.tobytes()), RATE)
    for wrong in ((samples, RATE), ["a.wav"], None):
        with pytest.raises(KaldipyError, match="is no recording"):
            recognizer.transcribe(wrong, RATE)
    with pytest.raises(KaldipyError, match="a list"):
        next(recognizer.transcribe_all("a.wav"))


def test_a_long_recording_is_the_same_on_any_number_of_threads(synthetic, recognizer):
    sentences = list(synthetic.transcripts.values()) * 5
    samples = with_pauses(sentences)
    result = recognizer.transcribe(samples, RATE)
    assert result.duration > 120 and len(result.segments) == len(sentences)
    assert count_errors([w for words in sentences for w in words], result.text.split()).rate < 5
    assert recognizer.transcribe(samples, RATE, num_threads=3) == result


def test_a_batch_goes_on_past_bad_files(run, model, tmp_path):
    corpus = tmp_path / "mes fichiers"
    record(corpus / "ann/é 1.flac")
    stereo = np.column_stack([soxr.resample(speak(SAID)[0], RATE, 44100)] * 2)
    soundfile.write(corpus / "stereo.wav", stereo, 44100)
    soundfile.write(corpus / "nothing.wav", np.zeros(0), RATE)
    (corpus / "broken.wav").write_text("not audio")
    (corpus / "empty.wav").touch()
    result = run("transcribe", "--model", model, corpus, tmp_path / "missing.wav", status=1)
    text = " ".join(SAID)
    assert result.text.splitlines() == ["nothing\t", f"stereo\t{text}", f"ann/é 1\t{text}"]
    *failures, summary = result.stderr.splitlines()[-4:]
    assert all(name in line for name, line in zip(["broken", "empty", "missing"], failures))
    assert "3 of the 6" in summary and "nothing: no words were heard" in result.stderr


def test_a_video_is_a_failure_until_it_is_converted(run, model, tmp_path):
    record(tmp_path / "a.wav")
    for name in ("a.m4a", "A.mp4", "b.webm"):
        (tmp_path / name).write_text("not audio")
    result = run("transcribe", "--model", model, tmp_path, status=1)
    assert result.text == f"a\t{' '.join(SAID)}\n"
    assert "b.webm is not audio" in result.stderr and "1 of the 2" in result.stderr


def test_output_is_not_mistaken_for_a_file_or_a_folder(run, model, tmp_path):
    argv = "--model", model, record(tmp_path / "a.wav")
    assert "folder" in run("transcribe", *argv, "--output", tmp_path / "a.srt", status=1).stderr
    assert "--output" in run("transcribe", *argv, "--overwrite", status=1).stderr
    run("transcribe", *argv, "--format=TextGrid", "--output", tmp_path / "out")
    run("show", *argv, "--output", tmp_path / "out")
    run("show", *argv, "--output", f"{tmp_path}/pages/")
    made = {path.relative_to(tmp_path).as_posix() for path in tmp_path.rglob("*.*")}
    assert made == {"a.wav", "out/a.TextGrid", "out/a.html", "pages/a.html"}
    assert "one recording" in run("show", tmp_path, status=1).stderr


@pytest.mark.parametrize("kind", EXTENSIONS)
def test_each_format_gets_its_file(run, model, tmp_path, kind):
    audio = record(tmp_path / "a b.wav")
    run("transcribe", "--model", model, "--format", kind, "--output", tmp_path / "out", audio)
    path = tmp_path / f"out/a b{EXTENSIONS[kind]}"
    assert all(word in path.read_text() for word in SAID)
    if kind == "textgrid":
        phones = textgrid.openTextgrid(str(path), False).getTier("phones").entries
        assert "".join(phone.label for phone in phones) == "".join(SAID).lower()


def test_a_transcript_beside_the_audio_is_kept(run, model, tmp_path):
    argv = "transcribe", "--model", model, "--output", tmp_path, record(tmp_path / "a.wav")
    (tmp_path / "a.txt").write_text("MI")
    assert "--overwrite" in run(*argv, status=1).stderr
    assert "an input" in run(*argv, "--overwrite", "--words", tmp_path / "a.txt", status=1).stderr
    assert (tmp_path / "a.txt").read_text() == "MI"
    run(*argv, "--overwrite")
    assert (tmp_path / "a.txt").read_text().split() == SAID


def test_speakers_that_take_turns_come_out_in_order(run, synthetic, tmp_path):
    files = [record(tmp_path / who / f"{i}.wav", SAID[i:]) for i, who in enumerate("aba")]
    (tmp_path / "utt2spk").write_text("0 a\n1.wav b\n2 a\n")
    argv = "transcribe", "--model", synthetic.graph("tri3").parent, "--format=json", *files
    lines = run(*argv, "--speakers=folder").text
    segments = [json.loads(line)["segments"][0] for line in lines.splitlines()]
    expected = [(who, SAID[i:]) for i, who in enumerate("aba")]
    assert [(one["speaker"], one["text"].split()) for one in segments] == expected
    assert run(*argv, "--utt2spk", tmp_path / "utt2spk").text == lines


def test_a_grammar_keeps_its_spelling_and_rejects_other_speech(model, tmp_path):
    grammar = tmp_path / "g.jsgf"
    grammar.write_text("#JSGF V1.0; grammar g; public <s> = Kaso (mi | Toma) [sike];")
    samples = with_pauses([["KASO", "MI"], ["EMO", "ITA", "OSE"], ["KASO", "TOMA", "SIKE"]])
    segments = Recognizer(model, grammar=grammar).transcribe(samples, RATE).segments
    assert [(segment.text, segment.rejected) for segment in segments] == [
        ("Kaso mi", False),
        ("", True),
        ("Kaso Toma sike", False),
    ]


def test_rejection_can_be_turned_off(run, model, tmp_path):
    (tmp_path / "list").write_text("Kaso, mi!\n")
    audio = record(tmp_path / "a.wav", ["EMO", "ITA", "OSE"])
    argv = "transcribe", "--model", model, "--words", tmp_path / "list", audio
    assert run(*argv).text == "" and "rejected" in run(*argv).stderr
    assert run(*argv, "--max-misfit=inf", "--beam=500").text == "Kaso, mi!\n"


def test_the_built_in_model_reads_the_digits_and_hyphens_of_a_phrase():
    samples, rate = soundfile.read(ROOT / "docs/hello.flac")
    said = "before they come-home 4 dinner"
    recognizer = Recognizer(words=[said, "before they come-home 2 dinner", "Channel 42"])
    assert recognizer.transcribe(samples[int(6.55 * rate) :], rate).text == said
    assert recognizer.transcribe(samples, rate).segments[0].rejected
    assert recognizer.guessed == ()


def test_a_phrase_may_have_loose_punctuation(model):
    recognizer = Recognizer(model, words=["« Kaso - mi ? »", "---", "Toma / sike"])
    samples = with_pauses([["KASO", "MI"], ["TOMA", "SIKE"]])
    assert recognizer.transcribe(samples, RATE).text == "Kaso mi Toma sike"


def test_a_numeral_may_need_a_word_that_is_guessed():
    (guess,) = Recognizer(words=["Dim to 20%"]).guessed
    assert (guess.word, " ".join(guess.phones)) == ("20%", "T W EH N T IY P ER S EH N T")


def test_a_julius_grammar_brings_its_own_phones(model, tmp_path):
    (tmp_path / "g.grammar").write_text("S : NS_B W W NS_E\n")
    voca = "% NS_B\n<s> sil\n% NS_E\n</s> sil\n% W\nhouse k a s o\ntoma t ow m ax\n"
    (tmp_path / "g.voca").write_text(voca)
    recognizer = Recognizer(model, grammar=tmp_path / "g.grammar")
    assert recognizer.transcribe(speak(["TOMA", "KASO"])[0], RATE).text == "toma house"


def test_added_words_are_heard_as_they_were_spelled(model, monkeypatch):
    monkeypatch.setitem(LEXICON, "Mosaki", list("mosaki"))
    monkeypatch.setitem(LEXICON, "R2", list("tesima"))
    recognizer = Recognizer(model, add_words=["Mosaki", "R2 t e s i m a", "Toma"])
    samples = speak(["KASO", "Mosaki", "TOMA", "R2"])[0]
    assert recognizer.transcribe(samples, RATE).text == "KASO Mosaki Toma R2"
    assert [entry.word for entry in recognizer.guessed] == ["Mosaki"]


def test_a_language_model_in_lower_case(model, tmp_path):
    words = ["<s>", "</s>", "<unk>", "42", *map(str.lower, SAID)]
    lines = ["\\data\\", f"ngram 1={len(words)}", "\\1-grams:", *(f"-1 {w}" for w in words)]
    (tmp_path / "lm").write_text("\n".join([*lines, "\\end\\"]))
    result = Recognizer(model, lm=tmp_path / "lm").transcribe(speak(SAID)[0], RATE)
    assert result.text == " ".join(SAID).lower()


@pytest.mark.parametrize(
    ("choices", "message"),
    [
        ({"words": ["mi 42"]}, "no pronunciation for 42"),
        ({"add_words": ["New York"]}, "not a word and its phones"),
        ({"words": ["mi"], "lm": "lm.arpa"}, "only one of"),
    ],
)
def test_unusable_words_are_refused(model, choices, message):
    with pytest.raises(KaldipyError, match=message):
        Recognizer(model, **choices)


def test_phones_without_word_positions_still_give_times(run, synthetic, tmp_path):
    lang, exp, packed = tmp_path / "lang", tmp_path / "exp", tmp_path / "packed"
    run("prepare-lang", "--position-dependent-phones=false", synthetic.dict, "<UNK>", lang)
    run("train-mono", "--num-iters=10", synthetic.train, lang, exp)
    run("pack-model", exp, lang, synthetic.lm, packed)
    samples, times = speak(SAID)
    words = Recognizer(packed).transcribe(samples, RATE).words
    assert [word.text for word in words] == SAID
    assert np.allclose([(word.start, word.end) for word in words], times, atol=0.1)


def test_a_folder_of_kaldis_needs_its_front_end(run, shared, kaldi_ref, tmp_path):
    (tmp_path / "mfcc.conf").write_text("--use-energy=false\n")
    audio = shared / "data/an4/wav/an4_clstk/fash/an251-fash-b.flac"
    argv = "transcribe", "--model", kaldi_ref / "an4/tri1", audio
    assert run(*argv, "--feature-config", tmp_path / "mfcc.conf").text == "YES\n"


def test_the_page_works_in_a_browser(run, model, tmp_path):
    browser = shutil.which("chromium") or pytest.skip("needs chromium on PATH")
    hostile, page = "</script><b>mi", tmp_path / "page.html"
    (tmp_path / "words").write_text(f"kaso {hostile}\n")
    (tmp_path / "phones").write_text(f"{hostile} m i\n")
    audio = record(tmp_path / "<i>é.wav", ["KASO", "MI"])
    sources = "--model", model, "--words", tmp_path / "words", "--add-words", tmp_path / "phones"
    run("show", *sources, "--output", page, audio)
    assert not re.search(r"https?:|src=\"", page.read_text())
    probe = (ROOT / "tests/export/page_probe.js").read_text()
    page.write_text(page.read_text().replace("</body>", f"<script>{probe}</script></body>"))
    seen = browse(browser, page, tmp_path / "profile")
    assert (seen["title"], seen["chosen"]) == ("<i>é.wav", hostile)
    assert (seen["words"], seen["phones"]) == (["kaso", hostile], list("kasomi"))
    assert seen["pictureWidth"] > 100 and seen["markup"] == 0
    start, end = speak(["KASO", "MI"])[1][1]
    assert seen["played"] == pytest.approx([start, end - start], abs=0.06)
    assert seen["seconds"] == pytest.approx(soundfile.info(audio).duration, abs=0.01)


def browse(browser, page, profile):
    """Open a page, and return what it logs after the word REPORT."""
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking "
    flags += "disable-component-update disable-sync enable-logging=stderr remote-debugging-pipe"
    flags += " no-sandbox" if hasattr(os, "geteuid") and os.geteuid() == 0 else ""
    argv = [browser, *(f"--{flag}" for flag in flags.split()), f"--user-data-dir={profile}"]
    # The debugging pipe keeps the browser open until its standard input is closed.
    shell = ["sh", "-c", 'exec timeout 120 "$@" 3<&0 4>/dev/null', "-", *argv, page.as_uri()]
    pipes = {"stdin": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(shell, encoding="utf-8", errors="replace", **pipes) as process:
        for line in process.stderr:
            assert "Uncaught" not in line
            if report := re.search(r"REPORT (\{.*\})", line):
                return json.loads(report[1])
    pytest.fail("the page reported nothing")
