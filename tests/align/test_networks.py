"""Alignment, grammars and added words on chain models whose folders lack one file or another."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import soundfile

from kaldipy.align import Aligner
from kaldipy.errors import KaldipyError
from kaldipy.fst.files import read_fst, write_fst
from kaldipy.io.codecs import INT_VECTOR
from kaldipy.io.tables import TableLookup
from kaldipy.lang.lexicon import Pronunciation
from kaldipy.model import Model
from kaldipy.model.graph_words import GraphWordsModel
from kaldipy.nnet.nnet3 import NetworkStream
from kaldipy.transcribe import Recognizer
from tests.synthetic import LEXICON, RATE, speak

SAID = ["KASO", "MI", "TOMA", "SIKE"]


def sound(words, seed=0):
    return speak(words, seed=seed)[0]


def without(folder, tmp_path, *names):
    copy = Path(shutil.copytree(folder, tmp_path / "model", copy_function=shutil.copyfile))
    for name in names:
        (copy / name).unlink()
    return copy


def times(words):
    return np.array([[word.start, word.end] for word in words])


@pytest.fixture(params=["vosk_folder", "vosk_lookahead_folder"])
def either(request):
    return request.getfixturevalue(request.param)


@pytest.fixture
def an4(shared):
    return shared / "reference/chain/an4-chain"


def test_alignment_agrees_with_recognition(either):
    aligned = Aligner(either).align(sound(SAID), " ".join(SAID).lower(), RATE)
    heard = Recognizer(either).transcribe(sound(SAID), RATE)
    for words in (aligned.words, heard.words):
        assert [[phone.text for phone in word.phones] for word in words] == [
            LEXICON[word] for word in SAID
        ]
    assert times(aligned.words) == pytest.approx(times(heard.words), abs=0.061)
    assert times(aligned.words) == pytest.approx(np.array(speak(SAID)[1]), abs=0.05)
    assert (aligned.doubt, aligned.unknown_words) == (0, {})


@pytest.mark.parametrize(
    "missing",
    [["phones.txt"], ["phones/word_boundary.int"], ["phones.txt", "phones/word_boundary.int"]],
)
def test_phone_files_are_not_needed(either, tmp_path, missing):
    folder = without(either, tmp_path, *(f"graph/{name}" for name in missing))
    audio, text = sound(SAID), " ".join(SAID)
    full, bare = (Aligner(each).align(audio, text, RATE) for each in (either, folder))
    assert times(bare.words).tolist() == times(full.words).tolist()
    assert Recognizer(folder, words=[text, "KO"]).transcribe(audio, RATE).text == text
    assert Recognizer(folder).transcribe(audio, RATE).text == text


def test_another_models_phone_table_is_passed_over(vosk_folder, tmp_path):
    folder = without(vosk_folder, tmp_path)
    (folder / "graph/phones.txt").write_text("<eps> 0\nsil 1\nx 2\n#0 3\n")
    model = Model.open(folder)
    assert model.phones.symbols(range(1, 8)) == [
        *("p1", "p1_B", "p1_E", "p1_I", "p1_S", "p6_B", "p6_E")
    ]
    assert model.lexicon.optional_silence == "p1"


def test_plain_recognition_recovers_nothing(either, monkeypatch):
    monkeypatch.delattr(GraphWordsModel, "_recover")
    assert Recognizer(either).transcribe(sound(SAID), RATE).text == " ".join(SAID)


def test_files_come_before_the_graph(vosk_folder, synthetic, tmp_path):
    folder = without(vosk_folder, tmp_path)
    recovered = sorted(Model.open(folder).lexicon.entries)
    listed = vosk_folder.parent / "lang/phones/align_lexicon.int"
    shutil.copy(listed, folder / "graph/phones")
    assert set(Model.open(folder).lexicon.entries) >= set(recovered)
    (folder / "graph/phones/align_lexicon.int").write_text("2 2 999\n")
    with pytest.raises(KaldipyError, match=r"align_lexicon\.int has phone 999"):
        Aligner(folder)
    (folder / "am/lexicon.txt").write_bytes(b"\xef\xbb\xbfMI m i\r\n")
    assert list(Model.open(folder).lexicon.entries) == [Pronunciation("MI", ("m", "i"))]
    shutil.copy(synthetic.system("mono") / "tree", folder / "graph")
    with pytest.raises(KaldipyError, match="graph/tree is not the tree of"):
        Aligner(folder).align(sound(["MI"]), "MI", RATE)


def test_a_long_recording_is_scored_once(vosk_folder, monkeypatch):
    random, aligner = np.random.default_rng(0), Aligner(vosk_folder)
    sentences = random.choice(list(LEXICON), (24, 6)).tolist()
    clips = [sound(words, seed) for seed, words in enumerate(sentences)]
    clips = [clip[: len(clip) // 480 * 480] for clip in clips]
    starts = np.cumsum([0, *map(len, clips)]) / RATE
    expected = np.vstack(
        [
            times(aligner.align(clip, " ".join(words), RATE).words) + start
            for clip, words, start in zip(clips, sentences, starts)
        ]
    )
    fed, accept = [], NetworkStream.accept
    monkeypatch.setattr(
        NetworkStream, "accept", lambda *given: fed.append(len(given[1])) or accept(*given)
    )
    words = [word for sentence in sentences for word in sentence]
    aligned = aligner.align(np.concatenate(clips), " ".join([*words[:70], *words[76:]]), RATE)
    assert starts[-1] > 60
    assert sum(fed) < 1.1 * 100 * starts[-1]
    errors = abs(times(aligned.words) - np.delete(expected, range(70, 76), axis=0))
    assert (errors < 0.061).mean() > 0.95
    gap = expected[70, 0] - 1, expected[75, 1] + 1
    assert any(gap[0] < each.start < each.end < gap[1] for each in aligned.tiers["doubtful"])


def test_a_grammar_rejects_other_speech(vosk_folder):
    recognizer = Recognizer(vosk_folder, words=["KASO MI", "EMO"])
    assert recognizer.transcribe(sound(["KASO", "MI"]), RATE).text == "KASO MI"
    assert recognizer.transcribe(sound(["SIKE", "ITA", "OSE"]), RATE).text == ""


def test_damaged_graphs_are_read_or_refused(vosk_folder, tmp_path):
    folder, random = without(vosk_folder, tmp_path), np.random.default_rng(0)
    graph, outcomes = read_fst(vosk_folder / "graph/HCLG.fst"), set()
    for field in ["ilabel", "olabel", "next_state"] * 2:
        column = getattr(graph, field).copy()
        column[random.integers(len(column), size=5)] = random.integers(column.max() + 1, size=5)
        write_fst(graph._replace(**{field: column}), folder / "graph/HCLG.fst")
        try:
            outcomes.add(len(Aligner(folder).align(sound(["MI"]), "MI", RATE).words))
        except KaldipyError:
            outcomes.add("refused")
    assert {1} <= outcomes <= {1, "refused"}


def test_an4_is_aligned_as_kaldi_times_it(an4, kaldi_ref):
    rows = [line.split() for line in (an4 / "expected/clip.ctm").read_text().splitlines()]
    aligned = Aligner(an4).align(kaldi_ref / "features/clip.wav", " ".join(r[4] for r in rows))
    expected = np.array([row[2:4] for row in rows], float).cumsum(axis=1)
    assert times(aligned.words) == pytest.approx(expected, abs=0.031)


def test_new_contexts_need_the_tree(an4, kaldi_ref, tmp_path, caplog):
    lookahead, clip = an4.with_name("an4-chain-lookahead"), kaldi_ref / "features/clip.wav"
    new = ["ZOO Z UW"]
    with pytest.raises(KaldipyError, match=r"ZOO .* put that in the model"):
        Recognizer(lookahead, add_words=new)
    (tmp_path / "mine.dict").write_text("race IH R EY Z UW\n")
    samples, rate = soundfile.read(clip)
    aligned = Aligner(an4, lexicon=tmp_path / "mine.dict").align(
        samples, "Race c q q f seven", rate
    )
    assert [phone.text for phone in aligned.words[0].phones] == ["IH", "R", "EY", "Z", "UW"]
    assert "phones of race" in caplog.text
    folder = without(lookahead, tmp_path)
    folder.chmod(0o755)
    shutil.copyfile(an4 / "training/tree", folder / "tree")
    recognizer = Recognizer(folder, add_words=[*new, "QQ K Y UW K Y UW"])
    assert recognizer.transcribe(clip).text.replace("QQ", "Q Q") == "ERASE C Q Q F SEVEN"


def test_nnet3_align_compiled(an4, kaldi_ref, run, tmp_path):
    """The best path of Kaldi's lattice is the best alignment of its words."""
    model, expected, lang = an4 / "am/final.mdl", an4 / "expected", kaldi_ref / "an4/lang"
    words, best, graphs, found, scores = (f"ark:{tmp_path / name}" for name in "abcde")
    run("lattice-best-path", f"ark:{expected}/clip.lat.txt", words, best)
    run("compile-train-graphs", an4 / "training/tree", model, lang / "L.fst", words, graphs)
    command = (
        *("nnet3-align-compiled", "--acoustic-scale=1", "--frame-subsampling-factor=3"),
        *("--frames-per-chunk=51", model, graphs, f"ark:{expected}/clip.mfcc.ark", found, scores),
    )
    assert "needs i-vectors" in run(*command, status=1).stderr
    ivectors = f"--online-ivectors=ark:{expected}/clip.ivectors.ark", "--online-ivector-period=10"
    run(command[0], *ivectors, *command[1:])
    with TableLookup(found, INT_VECTOR) as ours, TableLookup(best, INT_VECTOR) as kaldis:
        assert ours["clip"].tolist() == kaldis["clip"].tolist()
