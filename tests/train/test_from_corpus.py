import json
import re
import shutil
import wave
from collections import Counter
from itertools import pairwise

import numpy as np
import pytest

from kaldipy.io.datadir import UtteranceSegment
from kaldipy.lang.lexicon import Lexicon, Pronunciation
from kaldipy.lm.build import list_ngrams
from kaldipy.lm.files import read_lm
from kaldipy.model.base import Model
from kaldipy.train.from_corpus import plan
from kaldipy.train.from_corpus import run as training
from kaldipy.train.from_corpus.checking import CheckedUtterance
from kaldipy.train.from_corpus.vocabulary import CorpusLexicon
from tests.synthetic import LEXICON, RATE, speak, write_wav

CYRILLIC = str.maketrans("AEIOKMST", "АЕИОКМСТ")


def lay_out(synthetic, folder, script=None, count=None):
    """The training data as people have it: a folder for each speaker, and typed sentences."""
    data = synthetic.root / "train"
    for line in (data / "text").read_text().splitlines()[:count]:
        key, text = line.split(" ", 1)
        (speaker := folder / f"{key[:3]} é").mkdir(parents=True, exist_ok=True)
        shutil.copy(data / "wav" / f"{key}.wav", speaker / f"take {key[4:]}.wav")
        typed = f"“{text.translate(script or {}).capitalize()}!”\r\n"
        (speaker / f"take {key[4:]}.txt").write_text(typed, "utf-8-sig")
    return folder


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.fixture(scope="module")
def trained(run, synthetic, tmp_path_factory):
    root = tmp_path_factory.mktemp("train")
    corpus = lay_out(synthetic, root / "мой корпус", CYRILLIC)
    (corpus / "broken.wav").write_text("no audio")
    (corpus / "broken.txt").write_text("ко")
    before = contents(corpus)
    result = run("train", corpus, root / "моя модель", status=1)
    assert contents(corpus) == before
    return root / "моя модель", result


def test_a_model_of_letters_recognises_new_speakers(run, synthetic, trained):
    lattices = run("decode", "--model", trained[0], f"scp:{synthetic.test}/feats.scp").stdout
    lines = run("lattice-best-path", stdin=lattices).text.splitlines()
    said = {k: " ".join(w).translate(CYRILLIC).lower() for k, w in synthetic.transcripts.items()}
    assert sum(line.split(" ", 1)[1].strip() == said[line.split()[0]] for line in lines) >= 10


def test_transcribe_and_align_take_the_model(run, trained, tmp_path):
    samples, times = speak(["TOMA", "SIKE", "KO"], seed=7)
    (corpus := tmp_path / "corpus").mkdir()
    write_wav(corpus / "new.wav", samples)
    (corpus / "new.txt").write_text("Тома, сике ко.")
    assert run("transcribe", "--model", trained[0], corpus / "new.wav").text == "тома сике ко\n"
    run("align", "--model", trained[0], "--format=json", corpus, tmp_path / "out")
    (segment,) = json.loads((tmp_path / "out/new.json").read_text())["segments"]
    found = [(word["start"], word["end"]) for word in segment["words"]]
    np.testing.assert_allclose(found, times, atol=0.05)


def test_any_system_can_be_asked_of_little_speech(run, synthetic, tmp_path):
    corpus = lay_out(synthetic, tmp_path / "corpus", count=2)
    result = run("train", "--system=lda-mllt", corpus, tmp_path / "out")
    assert "Trained triphones with LDA and MLLT" in result.text


def test_the_report_gives_the_errors_and_the_model_keeps_the_weight(trained):
    folder, result = trained
    wer, weight = re.search(r"%WER ([\d.]+) .* lmwt=(\d+)", result.text).groups()
    assert float(wer) < 10
    scale = Model.open(folder).settings.section("decode")["--acoustic-scale"]
    assert float(scale) == pytest.approx(1 / int(weight), rel=1e-4)
    assert "Trained monophones" in result.text
    assert "broken.wav" in result.stderr.splitlines()[-1]
    assert "broken.wav" in (folder / "report.txt").read_text()
    assert not (folder / "work").exists()


def test_all_problems_are_found_at_once(run, synthetic, tmp_path):
    corpus = lay_out(synthetic, tmp_path, count=3)
    cases = {
        "untranscribed": (1, None, "no transcript"),
        "silent": (0, "ko", "empty"),
        "wordless": (1, "?!", "no words"),
        "numeric": (1, "42", "write numbers out"),
        "hurried": (0.1, "kaso toma sike", "cannot be said in 0.10 s"),
        "long": (180, "ko mi", "covers 3.0 minutes"),
    }
    for name, (seconds, text, _) in cases.items():
        write_wav(corpus / f"{name}.wav", np.zeros(int(seconds * RATE)))
        if text:
            (corpus / f"{name}.txt").write_text(text)
    result = run("train", "--check", corpus, status=1)
    for name, (_, _, message) in cases.items():
        assert re.search(f"{name}.wav.*{message}", result.stderr)
    assert "3 utterance(s)" in result.text


def test_one_telephone_speaker_with_a_lexicon_that_lacks_a_word(run, synthetic, tmp_path):
    corpus = lay_out(synthetic, tmp_path / "corpus", count=14)
    for path in corpus.rglob("*.wav"):
        samples = np.frombuffer(path.read_bytes()[44:], "<i2")
        with wave.open(str(path), "wb") as file:
            file.setparams((1, 2, RATE // 2, 0, "NONE", ""))
            file.writeframes(samples[::2].tobytes())
    known = {word: phones for word, phones in LEXICON.items() if word != "TOMA"} | {"ZA": "za"}
    lines = (f"{word} {' '.join(f'/{p}/' for p in phones)}\n" for word, phones in known.items())
    (tmp_path / "lexicon").write_text("".join(lines))
    (tmp_path / "text").write_text("Mate, kimo.\n")
    flags = f"--lexicon={tmp_path}/lexicon", f"--text={tmp_path}/text", "--system=deltas"
    result = run("train", *flags, corpus, tmp_path / "out")
    assert "also heard in training" in result.text
    assert "2 word(s): KIMO TOMA" in result.text
    assert "TOMA /t/ /o/ /m/ /a/\n" in (tmp_path / "out/guessed.txt").read_text()
    model = Model.open(tmp_path / "out")
    assert (model.front_end.build().sample_rate, model.tree.context_width) == (8000, 3)
    assert "ZA" in model.lexicon
    assert "KIMO" in model.lm.words


def test_an_interrupted_run_goes_on_and_tests_on_unseen_text(run, synthetic, tmp_path, monkeypatch):
    corpus, out = lay_out(synthetic, tmp_path / "corpus", count=10), tmp_path / "out"

    def interrupt(*args, **kwargs):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(training, "score_held_out", interrupt)
        run("train", corpus, out, status=130)
    assert not (out / "final.mdl").exists()
    made = {path: path.stat().st_mtime_ns for path in [*out.rglob("*.ark"), *out.rglob("*.mdl")]}
    run("train", "--keep-work", corpus, out)
    assert len(made) == 3
    assert made == {path: path.stat().st_mtime_ns for path in made}

    def bigrams(part):
        rows = (out / "work/data" / part / "text").read_text().splitlines()
        return {pair for row in rows for pair in pairwise(["<s>", *row.split()[1:], "</s>"])}

    def listed(path):
        lm = read_lm(path)
        return {(lm.words[a], lm.words[b]) for a, b in list(list_ngrams(lm))[1].words}

    unseen = bigrams("held_out") - bigrams("train")
    assert unseen
    assert not unseen & listed(out / "work/lm_test.bin")
    assert unseen <= listed(out / "lm.bin")


def test_other_folders_are_not_written_to(run, synthetic, trained, tmp_path):
    corpus = lay_out(synthetic, tmp_path / "corpus", count=3)
    before = contents(tmp_path)
    assert "is an input" in run("train", corpus, corpus, status=1).stderr
    assert "not from train" in run("train", corpus, corpus / "ana é", status=1).stderr
    lexicon = f"--lexicon={trained[0]}/lexicon.txt"
    elsewhere = lay_out(synthetic, trained[0].parent / "again", CYRILLIC, count=3)
    assert "is an input" in run("train", lexicon, elsewhere, trained[0], status=1).stderr
    assert contents(tmp_path) == before


def speech(speakers, each, seconds=5.0):
    return [
        CheckedUtterance(f"{s}-{n}", "", str(s), ["a"], "", UtteranceSegment("", 0, seconds), RATE)
        for s in range(speakers)
        for n in range(each)
    ]


@pytest.mark.parametrize(
    ("speakers", "each", "last"),
    [
        (2, 10, "mono"),
        (2, 50, "deltas"),
        (1, 400, "lda-mllt"),
        (400, 1, "lda-mllt"),
        (20, 20, "sat"),
    ],
)
def test_the_system_suits_the_data(speakers, each, last):
    stages = plan.choose_stages(speech(speakers, each), None)
    assert list(stages)[-1] == last
    assert stages[last].num_gaussians <= speakers * each * 500 / 40


def test_whole_speakers_are_held_out_where_there_are_enough():
    assert list(Counter(u.speaker for u in plan.hold_out(speech(20, 7), 0.1)).values()) == [7, 7]
    assert len(plan.hold_out(speech(2, 50), 0.1)) == 10
    assert plan.hold_out(speech(2, 50), 0) == plan.hold_out(speech(1, 1), 0.1) == []
    assert plan.total_seconds(plan.hold_out(speech(2, 5000), 0.1)) == 20 * 60


def test_noises_are_silences_and_stresses_share_a_tree():
    rows = {"[cough]": "NSN", "<unk>": "spn", "A": "AH0", "UP": "AH1 P"}
    given = Lexicon([Pronunciation(word, tuple(row.split())) for word, row in rows.items()])
    dictionary = CorpusLexicon.of([["A", "UP"]], given).dictionary()
    assert dictionary.silence == [["SIL"], ["NSN"]]
    assert dictionary.nonsilence == [["AH0", "AH1"], ["P"]]
