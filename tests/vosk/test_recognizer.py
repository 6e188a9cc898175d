import gc
import io
import json
import logging
import math
import shutil
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from xml.etree import ElementTree

import numpy as np
import pytest
import soxr

from kaldipy import KaldipyError, vosk
from kaldipy.vosk import EndpointerMode, KaldiRecognizer, Model, layout
from kaldipy.vosk.hypotheses import TimedSentence, TimedWord
from kaldipy.vosk.phrases import bigram
from tests.model.made_up_vosk import write_rescore
from tests.synthetic import RATE
from tests.vosk.speech import SENTENCES, TEXTS, chunks, results, said, texts, times, with_pauses


def timed(model, rate=RATE, *grammar):
    recognizer = KaldiRecognizer(model, rate, *grammar)
    recognizer.SetWords(True)
    return recognizer


def final(recognizer, pieces):
    for piece in pieces:
        recognizer.AcceptWaveform(piece)
    return recognizer.FinalResult()


@pytest.mark.parametrize("rate", [RATE, 44100.0])
def test_utterances_end_at_pauses_and_times_run_on(any_model, rate):
    samples, truth = with_pauses()
    data = soxr.resample(samples, RATE, rate).tobytes()
    recognizer = timed(any_model, rate)
    first, second = results(recognizer, data), results(recognizer, data)
    assert texts(first) == texts(second) == TEXTS
    assert np.allclose(times(first), truth, atol=0.06)
    assert np.allclose(times(second), np.add(truth, len(samples) / RATE), atol=0.06)


@pytest.mark.parametrize("rate", [RATE, 48000])
def test_results_do_not_depend_on_the_chunks_or_their_type(any_model, rate):
    data = soxr.resample(np.frombuffer(said(), "<i2"), RATE, rate).tobytes()
    samples = np.frombuffer(data, "<i2")
    cuts = np.random.default_rng(0).integers(0, len(data), 40).tolist()
    cuts = sorted([0, 0, 1, *cuts, len(data)])
    ways = [
        [data[a:b] for a, b in zip(cuts, cuts[1:])],  # noqa: RUF007
        map(bytearray, chunks(data, 333)),
        chunks(memoryview(data), 4001),
        [samples[:1000, None], samples[:0], np.repeat(samples[1000:], 2)[::2]],
    ]
    expected = final(timed(any_model, rate), [data])
    assert json.loads(expected)["text"] == TEXTS[0]
    assert [final(timed(any_model, rate), pieces) for pieces in ways] == [expected] * len(ways)


def test_a_networks_stream_is_renewed_without_losing_a_frame(vosk_folder, monkeypatch):
    monkeypatch.setattr("kaldipy.vosk.stream._RENEWAL_SECONDS", 0)
    samples, truth = with_pauses(SENTENCES * 2)
    found = results(timed(Model(vosk_folder)), samples.tobytes())
    assert texts(found) == TEXTS * 2 and np.allclose(times(found), truth, atol=0.06)


def test_a_cffi_buffer_is_audio(model):
    ffi = pytest.importorskip("cffi").FFI()
    buffer = ffi.buffer(ffi.new("char[]", said()), len(said()))
    assert json.loads(final(timed(model), [buffer]))["text"] == TEXTS[0]


def test_the_state_machine(any_model):
    recognizer, nothing = KaldiRecognizer(any_model, RATE), '{"text": ""}'
    calls = recognizer.PartialResult, recognizer.Result, recognizer.FinalResult
    assert [call() for call in calls] == [nothing] * 3
    ended = recognizer.AcceptWaveform(b"")
    assert type(ended) is int and ended == 0
    assert recognizer.PartialResult() == '{\n  "partial" : ""\n}'
    assert recognizer.Result() == nothing

    quiet = with_pauses([[], []], 0.1)[0].tobytes()
    recognizer.AcceptWaveform(said() + quiet)
    assert json.loads(recognizer.PartialResult())["partial"]
    assert recognizer.Reset() is None
    assert [call() for call in calls] == [nothing] * 3
    recognizer.AcceptWaveform(said(SENTENCES[1]))
    assert recognizer.FinalResult() == f'{{\n  "text" : "{TEXTS[1]}"\n}}'
    assert [call() for call in calls] == [nothing] * 3


def test_partial_words_have_times_and_change_no_result(any_model):
    samples, truth = with_pauses(SENTENCES[:2])
    recognizer, found, partials = timed(any_model), [], []
    recognizer.SetPartialWords(True)
    for chunk in chunks(samples.tobytes()):
        if recognizer.AcceptWaveform(chunk):
            found.append(json.loads(recognizer.Result()))
        else:
            partials.append(json.loads(recognizer.PartialResult()))
    found.append(json.loads(recognizer.FinalResult()))
    assert found == results(timed(any_model), samples.tobytes())
    words = partials[-1]["partial_result"]
    assert partials[-1]["partial"] == " ".join(word["word"] for word in words) == TEXTS[1]
    assert np.allclose([word["start"] for word in words], [t[0] for t in truth[4:]], atol=0.06)
    assert all(0 < word["conf"] <= 1 for word in words)


def test_alternatives_and_nlsml_agree(model):
    noisy = np.frombuffer(said(), "<i2") + np.random.default_rng(0).normal(
        0, 1500, len(said()) // 2
    )
    recognizer = timed(model, RATE, '["kaso", "ko", "mi", "emo", "[unk]"]')
    recognizer.SetMaxAlternatives(3)
    assert json.loads(recognizer.Result()) == {"alternatives": [{"text": "", "confidence": 1.0}]}
    found = json.loads(final(recognizer, [noisy.astype("<i2")]))["alternatives"]
    scores = [each["confidence"] for each in found]
    assert 1 < len({each["text"] for each in found}) == len(found) <= 3
    assert scores == sorted(scores, reverse=True)
    assert set(found[0]["result"][0]) == {"start", "end", "word"}

    recognizer.SetNLSML(True)
    assert ElementTree.fromstring(recognizer.Result()).find("*/input/noinput") is not None
    root = ElementTree.fromstring(final(recognizer, [noisy.astype("<i2")]))
    assert [each.findtext("instance") or "" for each in root] == [each["text"] for each in found]
    assert [float(each.get("confidence")) for each in root] == pytest.approx(scores, rel=1e-5)


def test_the_layout_is_vosks_and_text_stays_text():
    word = TimedWord('<a&"b\\\x01é', 0.27, 1.02, 0.5)
    assert layout.result_json([word._replace(text="é")] * 2, timed=True) == (
        '{\n  "result" : [{\n      "conf" : 0.500000,\n      "end" : 1.020000,\n'
        '      "start" : 0.270000,\n      "word" : "é"\n    }, {\n      "conf" : 0.500000,\n'
        '      "end" : 1.020000,\n      "start" : 0.270000,\n      "word" : "é"\n    }],\n'
        '  "text" : "é é"\n}'
    )
    assert json.loads(layout.result_json([word], timed=True))["text"] == word.text
    marked = word._replace(text="</input><b>&amp;")
    root = ElementTree.fromstring(layout.nlsml([TimedSentence([marked], 1.0)]))
    assert root.findtext("*/input") == marked.text


def test_a_grammar_narrows_the_words_and_keeps_its_own_spelling(any_model, caplog):
    recognizer = KaldiRecognizer(any_model, RATE, '["toma kaso", "Mi sike zebra", "#0"]')
    assert "'zebra' '#0'" in caplog.text
    assert texts(results(recognizer, said())) == ["kaso Mi toma sike"]
    recognizer.SetGrammar('["MI", "[unk]"]')
    assert {*results(recognizer, said())[-1]["text"].split()} <= {"MI", "[unk]"}
    recognizer.SetGrammar('["zebra"]')
    assert texts(results(recognizer, said())) == []
    recognizer.SetGrammar("[ ]")
    assert texts(results(recognizer, said())) == TEXTS[:1]
    recognizer.AcceptWaveform(said())
    with pytest.raises(KaldipyError, match="Reset"):
        recognizer.SetGrammar('["MI"]')


def test_a_grammar_is_passed_over_if_no_graph_can_be_made(synthetic, tmp_path, caplog):
    folder = shutil.copytree(synthetic.packed("tri1"), tmp_path / "model")
    shutil.copytree(synthetic.graph("tri1"), folder / "graph")
    (folder / "lexicon.txt").unlink()
    recognizer = KaldiRecognizer(Model(folder), RATE, '["MI"]')
    assert "Ignoring the grammar" in caplog.text
    assert texts(results(recognizer, said())) == TEXTS[:1]


def test_results_are_rescored_unless_there_is_a_grammar(vosk_folder, tmp_path, run):
    folder = shutil.copytree(vosk_folder, tmp_path / "model")

    def score(*grammar):
        recognizer = KaldiRecognizer(Model(folder), RATE, *grammar)
        recognizer.SetMaxAlternatives(1)
        return results(recognizer, said())[0]["alternatives"][0]["confidence"]

    before, grammar = score(), json.dumps(TEXTS)
    with_grammar = score(grammar)
    write_rescore(folder, vosk_folder.parent / "lang", run, forbidden="MI")
    assert score() < before - 10 and score(grammar) == with_grammar


def test_the_bigram_has_vosks_probabilities():
    fst = bigram([[5, 7], [5]])
    arcs = {
        (state, arc.ilabel): (arc.next_state, math.exp(-arc.weight))
        for state in range(fst.num_states)
        for arc in fst.arcs(state)
    }
    expected = {(0, 5): (1, 0.2), (0, 7): (2, 0.1), (1, 7): (2, 0.25)}
    expected |= {(1, 0): (0, 0.5), (2, 0): (0, 0.5)}
    assert arcs == {key: pytest.approx(value) for key, value in expected.items()}
    assert np.exp(-fst.final) == pytest.approx([0.2, 0.25, 0.5])


def test_the_endpointer_can_be_hurried_and_slowed(model):
    data = with_pauses()[0].tobytes()
    recognizer = KaldiRecognizer(model, RATE)
    recognizer.SetEndpointerDelays(5.0, 3.0, 60.0)
    assert texts(results(recognizer, data)) == [" ".join(TEXTS)]
    recognizer.SetEndpointerDelays(5.0, 3.0, 1.0)
    assert len(results(recognizer, data)) > len(data) / 2 / RATE / 1.3

    def first_endpoint(mode):
        recognizer.SetEndpointerMode(mode)
        pieces = chunks(with_pauses([SENTENCES[0], []], 9)[0].tobytes())
        at = next(at for at, piece in enumerate(pieces) if recognizer.AcceptWaveform(piece))
        recognizer.FinalResult()
        return at

    default, short, long, very_long = map(first_endpoint, EndpointerMode)
    assert short <= default <= long < very_long


def test_subtitles(model):
    samples, truth = with_pauses(SENTENCES[:2])
    cues = timed(model).SrtResult(io.BytesIO(samples.tobytes()), words_per_line=3)
    *rows, after = [cue.split("\n") for cue in cues.split("\n\n")]
    assert [row[::2] for row in rows] == [["1", "KASO MI TOMA"], ["2", "SIKE"], ["3", TEXTS[1]]]
    start, end = (float(clock[6:].replace(",", ".")) for clock in rows[2][1].split(" --> "))
    assert (start, end) == pytest.approx((truth[4][0], truth[6][1]), abs=0.06) and after == [""]


def test_threads_share_a_model(any_model):
    data = with_pauses()[0].tobytes()
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda _: results(timed(any_model), data), range(4)))
    assert found == [results(timed(any_model), data)] * 4


def test_a_dropped_recognizer_returns_its_decoder(live_model, monkeypatch):
    model, made = Model(live_model), []
    make = model._search.new_decoder
    monkeypatch.setattr(model._search, "new_decoder", lambda **how: made.append(1) or make(**how))
    for _ in range(3):
        KaldiRecognizer(model, RATE).AcceptWaveform(said())
    assert len(made) == 1


@pytest.mark.parametrize("is_network", [False, True])
def test_memory_does_not_grow_with_the_stream(synthetic, vosk_lookahead_folder, is_network):
    model = Model(vosk_lookahead_folder if is_network else synthetic.packed("tri1"))
    recognizer, data, sizes = timed(model), with_pauses([[], []], 11)[0].tobytes(), []
    tracemalloc.start()
    try:
        for _ in range(3):
            for chunk in chunks(data, 32000):
                if recognizer.AcceptWaveform(chunk):
                    recognizer.Result()
            recognizer.Reset()
            gc.collect()
            sizes.append(tracemalloc.get_traced_memory()[0])
    finally:
        tracemalloc.stop()
    assert sizes[2] - sizes[1] < 25_000


@pytest.mark.parametrize(
    ("misuse", "message"),
    [
        (lambda m: KaldiRecognizer("model", RATE), "Model"),
        (lambda m: KaldiRecognizer(m, math.nan), "sample rate"),
        (lambda m: KaldiRecognizer(m, "16000"), "sample rate"),
        (lambda m: KaldiRecognizer(m, RATE, "yes no"), "JSON list"),
        (lambda m: KaldiRecognizer(m, RATE, "[" * 100_000), "JSON list"),
        (lambda m: KaldiRecognizer(m, RATE, '[["yes"]]'), "JSON list"),
        (lambda m: KaldiRecognizer(m, RATE, ["yes"]), "json.dumps"),
        (lambda m: timed(m).AcceptWaveform("a.wav"), "not str"),
        (lambda m: timed(m).AcceptWaveform(np.zeros(9)), "astype"),
        (lambda m: timed(m).AcceptWaveform(np.zeros((9, 2), "<i2")), "one channel"),
        (lambda m: timed(m).SetMaxAlternatives(-1), "0 or more"),
        (lambda m: timed(m).SetEndpointerDelays(1, math.nan, 1), "seconds"),
        (lambda m: KaldiRecognizer(m, RATE).SrtResult(io.BytesIO()), "SetWords"),
        (lambda m: timed(m).SetSpkModel(None), "SetSpkModel is not supported"),
        (lambda m: vosk.SpkModel("folder"), "SpkModel is not supported"),
        (lambda m: vosk.BatchModel("folder"), "BatchModel is not supported"),
        (lambda m: vosk.BatchRecognizer(m, RATE), "BatchRecognizer is not supported"),
        (lambda m: vosk.Processor("a", "b"), "Processor is not supported"),
        (lambda m: Model("no such folder"), "no such folder"),
        (lambda m: Model(""), "empty"),
    ],
)
def test_misuse_is_named(model, misuse, message):
    with pytest.raises(KaldipyError, match=message):
        misuse(model)


def test_models_are_found_in_vosks_folders(live_model, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("kaldipy.vosk.folders.MODEL_DIRS", [None, tmp_path / "none", tmp_path])
    (tmp_path / "vosk-model-small-en-us-0.15").symlink_to(live_model)
    (tmp_path / "vosk-model-de-0.21.zip").touch()
    model = Model(lang="en-us")
    assert model.vosk_model_find_word("KASO") > 0 and model.vosk_model_find_word("kaso") == -1
    assert model.get_model_path("vosk-model-de-0.21", None).endswith(".zip")
    for missing in ({"lang": "d"}, {"model_name": "vosk-model-fr-0.22"}):
        with pytest.raises(KaldipyError, match=r"downloads nothing.*alphacephei"):
            Model(**missing)
    vosk.list_models()
    vosk.list_languages()
    listed = capsys.readouterr().out.split()
    assert listed == ["vosk-model-de-0.21", "vosk-model-small-en-us-0.15", "de", "en-us"]


def test_the_log_level(caplog):
    caplog.set_level(logging.INFO, "kaldipy")  # so that it is put back
    for level in (-1, -2):
        vosk.SetLogLevel(level)
        vosk.GpuInit()
    assert caplog.text.count("GpuInit has no effect") == 1
