import csv
import json
import random
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import soundfile
from praatio import textgrid

from kaldipy import Aligner, KaldipyError, Passage, format_transcript
from kaldipy.align.anchors import common_runs
from kaldipy.align.approximate_scores import approximate_scores, best_scores
from kaldipy.corpus.transcripts import read_corpus
from kaldipy.io.audio import read_audio
from kaldipy.lang.g2p import G2p
from kaldipy.model.base import Model
from tests.conftest import ROOT
from tests.synthetic import LEXICON, RATE, speak

SAID = ["KASO", "MI", "TOMA", "SIKE", "EMO", "ITA"]
TYPED = '"Kaso, mi!" “toma”—SIKE (emo-ita).'
TOKENS = ['"Kaso,', 'mi!"', "“toma”—", "SIKE", "(emo-ita)."]
HELLO = (
    "Good morning. It is a beautiful day, and the children are going to walk down to the river "
    "with their mother, before they come home for dinner."
)


@pytest.fixture(scope="module")
def model(synthetic):
    return synthetic.packed("tri3")


@pytest.fixture(scope="module")
def aligner(model):
    return Aligner(model)


def record(path, text=None, words=SAID, suffix=".txt"):
    path.parent.mkdir(parents=True, exist_ok=True)
    soundfile.write(path, speak(words)[0], RATE)
    if text is not None:
        path.with_suffix(suffix).write_text(text, encoding="utf-8")
    return path


def tiers(path):
    grid = textgrid.openTextgrid(str(path), includeEmptyIntervals=False)
    return {tier.name: tier.entries for tier in grid.tiers}


def times(words):
    return np.array([(word.start, word.end) for word in words])


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def lecture(sentences=40):
    """Return two minutes of samples, the words in them, and their true times."""
    chance, parts, words, truth = random.Random(0), [], [], []
    for seed in range(sentences):
        said = chance.choices(list(LEXICON), k=7)
        samples, seconds = speak(said, seed=seed)
        truth += list(np.add(seconds, sum(map(len, parts)) / RATE))
        parts.append(samples)
        words += said
    return np.concatenate(parts), words, np.array(truth)


def test_words_keep_their_spelling_and_get_their_true_times(aligner):
    samples, truth = speak(SAID)
    result = aligner.align(samples, TYPED, RATE)
    assert [word.text for word in result.words] == TOKENS
    assert np.allclose(times(result.words), [*truth[:4], (truth[4][0], truth[5][1])], atol=0.05)
    assert [p.text for word in result.words for p in word.phones] == list("".join(SAID).lower())
    assert (result.doubt, result.tiers, result.unknown_words) == (0, {}, {})


def test_threads_share_an_aligner_and_paths_are_as_good_as_arrays(aligner, tmp_path):
    audio = record(tmp_path / "audio.wav", TYPED)
    calls = [(audio, TYPED), (str(audio), audio.with_suffix(".txt")), (speak(SAID)[0], TYPED, RATE)]
    expected = aligner.align(audio, TYPED)
    with ThreadPoolExecutor(3) as pool:
        assert list(pool.map(lambda call: aligner.align(*call), calls)) == [expected] * 3


def test_what_is_missing_on_either_side_is_marked(aligner):
    samples, truth = speak(SAID)
    short = aligner.align(samples, "kaso mi emo ita", RATE)
    (gap,) = short.tiers["doubtful"]
    assert gap.text == "speech with no words"
    assert (gap.start, gap.end) == pytest.approx((truth[2][0], truth[3][1]), abs=0.15)
    assert np.allclose(times(short.words), [*truth[:2], *truth[4:]], atol=0.15)

    long = aligner.align(samples, "kaso mi toma ose mate aki sike emo ita", RATE)
    assert [doubt.text for doubt in long.tiers["doubtful"]] == ["not heard: ose mate aki"]
    assert np.allclose(times(long.words)[[0, 1, 2, 6, 7, 8]], truth, atol=0.08)
    assert long.doubt == pytest.approx(3 / 9)


def test_a_long_recording_with_an_imperfect_transcript(aligner):
    samples, words, truth = lecture()
    kept = [*range(10, 100), *range(130, len(words))]
    text, wrong = [words[place] for place in kept], [30, 150, 200]
    for place in wrong:
        text[place] = "MATE" if text[place] in ("KASO", "SIKE", "KO") else "KASO"
    result = aligner.align(samples, " ".join(text), RATE)
    assert result.duration > 100 and result.text.split() == text
    errors = np.delete(abs(times(result.words) - truth[kept]), wrong, axis=0)
    assert (errors < 0.05).mean() > 0.95
    doubts = times(result.tiers["doubtful"])
    marked = ((doubts[:, :1] < truth[:, 1]) & (doubts[:, 1:] > truth[:, 0])).any(axis=0)
    assert marked[:10].all() and marked[100:130].all() and marked[np.take(kept, wrong)].all()
    assert marked[kept].mean() < 0.1
    assert aligner.align(samples, " ".join(text), RATE, num_threads=2) == result


def test_pages_that_are_never_read_stay_in_the_textgrid(aligner, tmp_path):
    samples, truth = speak(SAID)
    text = [*SAID[:3], *["ose", "mate"] * 1000, *SAID[3:]]
    result = aligner.align(samples, " ".join(text), RATE)
    (tmp_path / "a.TextGrid").write_text(format_transcript(result, "textgrid"))
    words = tiers(tmp_path / "a.TextGrid")["words"]
    assert [word.label for word in words] == text
    assert np.allclose(times(words[:3] + words[-3:]), truth, atol=0.08)


def test_progress_moves_within_a_long_recording(aligner, tmp_path):
    samples, words, _ = lecture(25)
    soundfile.write(tmp_path / "a.wav", samples, RATE)
    (tmp_path / "a.txt").write_text(" ".join(words))
    shares = []
    list(aligner.align_all(read_corpus(tmp_path).recordings, progress=shares.append))
    assert shares == sorted(shares) and shares[0] < 0.3 and shares[-1] == 1


def test_anchors_keep_their_order_when_a_passage_is_repeated():
    heard, written = list("abcdeXabcdYfghi"), list("fghiabcdeZabcdfghi")
    assert common_runs(heard, written) == [(0, 4), (1, 5), (6, 10), (11, 14)]


@pytest.mark.parametrize(
    ("length", "text", "message"),
    [
        (0, "mi", "only 0 s"),
        (RATE, "... !", "no words"),
        (RATE, [], "no words"),
        (RATE // 20, "kaso toma sike", "no word of the transcript was heard"),
        (RATE, [Passage("mi", start=2, end=3)], "outside"),
    ],
)
def test_what_cannot_be_aligned_is_refused(aligner, length, text, message):
    with pytest.raises(KaldipyError, match=message):
        aligner.align(speak(SAID)[0][:length], text, RATE)


def test_a_batch_goes_on_past_bad_files_and_ranks_the_rest(run, model, tmp_path):
    corpus, out = tmp_path / "mes fichiers", tmp_path / "résultats"
    record(corpus / "Zoë/é 1.flac", TYPED)
    record(corpus / "Zoë/2.wav", " ".join(SAID), suffix=".lab")
    record(corpus / "Zoë/=slip.wav", "kaso mi toma mate emo ita")
    record(corpus / "=wrong.wav", "kaso ose aki mate ko ita")
    record(corpus / "lone.wav")
    record(corpus / "broken.wav", "mi").write_text("not audio")
    before = contents(corpus)
    log = run("align", "--model", model, corpus, out, status=1).stderr.splitlines()
    assert "lone" in log[-3] and "broken" in log[-2] and "Aligned 4, failed 2" in log[-1]
    assert contents(corpus) == before

    grids = {path.stem: tiers(path) for path in out.rglob("*.TextGrid")}
    assert [word.label for word in grids["é 1"]["words"]] == TOKENS
    assert "".join(phone.label for phone in grids["2"]["phones"]) == "".join(SAID).lower()
    assert {name for name, grid in grids.items() if "doubtful" in grid} == {"=slip", "=wrong"}
    rows = list(csv.DictReader((out / "report.csv").read_text("utf-8-sig").splitlines()))
    assert [row["file"] for row in rows[:4]] == [
        str(corpus / "lone.wav"),
        "broken",
        "'=wrong",
        "Zoë/=slip",
    ]


@pytest.mark.parametrize(
    ("form", "encoding"), [("long_textgrid", "utf-16"), ("short_textgrid", "utf-8")]
)
def test_each_tier_of_a_textgrid_is_a_speaker(run, model, tmp_path, form, encoding):
    (first, _), (second, truth) = speak(SAID[:3], "eve"), speak(SAID[3:], "fay")
    turn, end = len(first) / RATE, (len(first) + len(second)) / RATE
    soundfile.write(tmp_path / "talk.wav", np.concatenate([first, second]), RATE)
    grid, path = textgrid.Textgrid(), tmp_path / "talk.TextGrid"
    grid.addTier(textgrid.IntervalTier("Eve", [(0, turn, 'Kaso "mi" toma')], 0, end))
    grid.addTier(textgrid.IntervalTier("Fée", [(turn, end, "sike emo ita")], 0, end))
    grid.save(str(path), form, includeBlankSpaces=True)
    path.write_bytes(given := path.read_text("utf-8").encode(encoding))
    run("align", "--model", model, tmp_path, tmp_path)
    found = tiers(tmp_path / "talk.aligned.TextGrid")
    assert list(found) == ["Eve - words", "Eve - phones", "Fée - words", "Fée - phones"]
    assert [word.label for word in found["Eve - words"]] == ["Kaso", '"mi"', "toma"]
    assert np.allclose(times(found["Fée - words"]) - turn, truth, atol=0.05)
    assert path.read_bytes() == given


def test_a_data_folder_gives_the_true_ctm(run, synthetic, model, tmp_path):
    run("align", "--model", model, "--format=ctm", synthetic.test, tmp_path)
    text = "".join(path.read_text() for path in sorted(tmp_path.glob("*.ctm")))
    found, truth = (
        np.array([line.split() for line in each.splitlines()])
        for each in (text, (synthetic.test / "ctm").read_text())
    )
    assert found[:, [0, 4]].tolist() == truth[:, [0, 4]].tolist()
    assert np.allclose(found[:, 2:4].astype(float), truth[:, 2:4].astype(float), atol=0.06)


def test_unknown_words_are_listed_and_can_be_corrected(run, model, tmp_path, monkeypatch):
    monkeypatch.setitem(LEXICON, "Mosaki", list("mosaki"))
    monkeypatch.setitem(LEXICON, "Ж", list("tesima"))
    record(tmp_path / "in/a.wav", "kaso Mosaki, toma Ж mi", ["KASO", "Mosaki", "TOMA", "Ж", "MI"])
    argv = "align", "--model", model, "--format=json", tmp_path / "in", tmp_path
    listed = tmp_path / "unknown-words.dict"

    def phones():
        (segment,) = json.loads((tmp_path / "a.json").read_text())["segments"]
        return ["".join(phone["text"] for phone in word["phones"]) for word in segment["words"]]

    assert "MOSAKI" in run(*argv).stderr
    assert listed.read_text() == "MOSAKI\tm o s a k i\n;;; Ж\n"
    assert phones() == ["kaso", "mosaki", "toma", "SIL", "mi"]
    listed.write_text(corrected := "MOSAKI m o s a k i\nж t e s i m a\n")
    run(*argv, "--lexicon", listed)
    assert phones()[3] == "tesima" and listed.read_text() == corrected


def test_what_is_no_transcript_is_refused(aligner, tmp_path):
    audio = record(tmp_path / "a.wav", TYPED)
    for wrong in (str(tmp_path / "a.txt"), SAID, RATE):
        with pytest.raises(KaldipyError, match="Path"):
            aligner.align(audio, wrong)


def test_an_aligner_loads_what_guesses_once(monkeypatch):
    loads, load = [], G2p.for_lexicon
    monkeypatch.setattr(G2p, "for_lexicon", lambda lexicon: loads.append(1) or load(lexicon))
    aligner = Aligner()
    for word in ("dinnur", "dinnar"):
        aligned = aligner.align(ROOT / "docs/hello.flac", HELLO.replace("dinner", word))
        assert aligned.unknown_words[word.upper()][0] == "D"
    assert len(loads) == 1


def test_a_kaldi_folder_needs_a_lexicon(run, synthetic, tmp_path):
    record(tmp_path / "a.wav", TYPED)
    argv = "align", "--model", synthetic.system("tri1"), tmp_path, tmp_path / "out"
    assert "--lexicon" in run(*argv, status=1).stderr
    run(*argv, "--lexicon", synthetic.dict / "lexicon.txt")
    assert [word.label for word in tiers(tmp_path / "out/a.TextGrid")["words"]] == TOKENS


@pytest.mark.parametrize("length", [1, 64, 257, 700])
def test_approximate_scores_are_near_the_exact_ones(length):
    english = Model.open()
    raw = english.find_front_end().build().compute(read_audio(ROOT / "docs/hello.flac").samples)
    features, scoring = english.new_speaker().normalize([raw])[0][:length], english.unadapted()
    exact, rough = scoring.scorer.log_likelihoods(features), approximate_scores(scoring, features)
    assert np.array_equal(rough.max(axis=1), best_scores(scoring, features))
    shortfall = exact.max(axis=1) - rough.max(axis=1)
    assert shortfall.min() >= 0 and shortfall.mean() < 1
    assert np.median(abs(rough - exact)[exact > exact.max(axis=1, keepdims=True) - 10]) < 3


def test_the_built_in_model_reads_digits_and_notices_a_wrong_word():
    aligner, audio = Aligner(), ROOT / "docs/hello.flac"
    right = aligner.align(audio, HELLO)
    assert right.text == HELLO and right.doubt == 0
    digits = aligner.align(audio, HELLO.replace("down to", "down 2").replace("for din", "4 din"))
    assert np.allclose(times(digits.words), times(right.words), atol=0.05)
    wrong = aligner.align(audio, HELLO.replace("river", "castle"))
    assert any("castle" in doubt.text for doubt in wrong.tiers["doubtful"])
