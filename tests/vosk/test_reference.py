"""Real Vosk's answers on AN4, call by call."""

import json

import pytest
import soundfile

from kaldipy.scoring.edits import ErrorCounts, count_errors
from kaldipy.vosk import KaldiRecognizer, Model
from tests.vosk.speech import chunks, results, texts

PHRASES = json.dumps(["ERASE C Q Q F SEVEN", "ENTER ONE TWO", "YES", "NO"])


@pytest.fixture(scope="module", params=["an4-chain", "an4-chain-lookahead"])
def folder(request, shared):
    return shared / "reference/chain" / request.param


@pytest.fixture(scope="module")
def chain(folder):
    return Model(folder)


@pytest.fixture(scope="module")
def clip(kaldi_ref):
    return pcm(kaldi_ref / "features/clip.wav")


def pcm(path):
    return soundfile.read(path, dtype="int16")[0].tobytes()


def expected(folder, name):
    return list(map(json.loads, (folder / "expected" / name).read_text().splitlines()))


def assert_alike(ours, theirs):
    assert ours.keys() == theirs.keys() and ours["text"] == theirs["text"]
    for word, wanted in zip(ours["result"], theirs["result"], strict=True):
        assert word == pytest.approx(wanted, abs=0.035)


def test_a_whole_exchange(chain, folder, clip):
    *calls, last = expected(folder, "clip.vosk.jsonl")
    recognizer, partials = KaldiRecognizer(chain, 16000), []
    recognizer.SetWords(True)
    for chunk, call in zip(chunks(clip), calls, strict=True):
        assert recognizer.AcceptWaveform(chunk) == call["AcceptWaveform"]
        partials.append(json.loads(recognizer.PartialResult())["partial"])
    # The network's frames come in other batches, so a word may show one call sooner or later.
    theirs = [call["PartialResult"]["partial"] for call in calls] + [last["FinalResult"]["text"]]
    late = [at for at, text in enumerate(partials) if text not in theirs[max(at - 1, 0) : at + 2]]
    assert len(late) <= 1
    assert_alike(json.loads(recognizer.FinalResult()), last["FinalResult"])


def test_alternatives(chain, folder, clip):
    [theirs] = expected(folder, "clip.vosk-alternatives.jsonl")
    recognizer = KaldiRecognizer(chain, 16000)
    recognizer.SetWords(True)
    recognizer.SetMaxAlternatives(3)
    [ours] = results(recognizer, clip)
    assert_alike(ours["alternatives"][0], theirs["alternatives"][0])
    scores = [
        {each["text"]: each["confidence"] for each in one["alternatives"]} for one in (ours, theirs)
    ]
    assert scores[0] == pytest.approx(scores[1], rel=0.01)


def test_a_grammar(chain, folder, clip):
    [theirs] = expected(folder.with_name("an4-chain-lookahead"), "clip.vosk-grammar.jsonl")
    recognizer = KaldiRecognizer(chain, 16000, PHRASES)
    recognizer.SetWords(True)
    assert_alike(*results(recognizer, clip), theirs)


def test_the_word_error_rate_is_within_half_a_point_of_vosks(chain, folder, shared, kaldi_ref):
    def read(path):
        return {key: text for key, _, text in (line.partition(" ") for line in path.open())}

    def rate(heard):
        pairs = ((said[key], heard[key]) for key in said)
        merged = ([text.replace("OH", "O").split() for text in pair] for pair in pairs)
        return sum((count_errors(*pair) for pair in merged), ErrorCounts()).rate

    said, ours = read(kaldi_ref / "an4/test/text"), {}
    for path in (shared / "data/an4/wav/an4test_clstk").glob("*/*.flac"):
        heard = texts(results(KaldiRecognizer(chain, 16000), pcm(path)))
        ours[f"{path.parent.name}-{path.stem}"] = " ".join(heard)
    assert rate(ours) <= rate(read(folder / "expected/vosk.hyp")) + 0.5
