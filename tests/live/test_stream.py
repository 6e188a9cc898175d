"""Streams and the engine, on synthetic speech whose words and times are known."""

import gc
import re
import threading
import tracemalloc
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from kaldipy.decodable import MatrixDecodable
from kaldipy.errors import KaldipyError
from kaldipy.feat.frontend import FrameStream
from kaldipy.feat.map_cmn import MapCmnOptions
from kaldipy.gmm.scoring import GmmScorer
from kaldipy.io.audio import read_audio
from kaldipy.lang.htk_dictionary import DictionaryEntry
from kaldipy.live.engine import Engine
from kaldipy.live.events import Final, Partial, Rejected, SpeechEnd, SpeechStart
from kaldipy.live.models import LiveModel
from kaldipy.live.options import StreamOptions
from kaldipy.live.plugins import Plugins
from kaldipy.live.stream import Stream, precompile
from kaldipy.lm.grammar.core import phrase_grammar
from kaldipy.model.base import Model
from kaldipy.model.systems.gmm import GmmScoring
from kaldipy.parallel.fair_semaphore import FairSemaphore
from kaldipy.search.language import Language
from kaldipy.search.two_pass_flags import TwoPassFlags
from tests.live.speech import SAID, hear, only, talk, texts
from tests.synthetic import RATE

DECODERS = ["graph", "two-pass"]
AUDIO, TIMES = talk()


@pytest.mark.parametrize("decoder", DECODERS)
def test_words_come_in_order_with_absolute_times(decoder, live_model):
    seen = []
    events = hear(Engine.open(live_model, decoder=decoder), AUDIO, on_event=seen.append)
    assert texts(events) == SAID
    assert seen == events
    letters = {SpeechStart: "s", Partial: "p", SpeechEnd: "e", Final: "f"}
    assert re.fullmatch("(sp+ef){3}", "".join(letters[type(event)] for event in events))
    finals = only(Final, events)
    np.testing.assert_allclose([w[1:3] for f in finals for w in f.words], TIMES, atol=0.06)
    assert all((final.result is None) == (decoder == "graph") for final in finals)
    assert "EMO" in [partial.text for partial in only(Partial, events)]


@pytest.mark.parametrize("decoder", DECODERS)
def test_the_unknown_word_is_not_reported(decoder, live_model):
    engine = Engine.open(live_model, decoder=decoder)
    folder = engine.models["default"].folder
    vars(folder)["facts"] = replace(folder.facts, unknown_word="ITA")
    events = hear(engine, talk(SAID[1:2])[0])
    assert texts(events) == [only(Partial, events)[-1].text] == ["EMO TOMA"]


@pytest.mark.parametrize("detector", ["adaptive", "level", "decoder", "none"])
def test_events_do_not_depend_on_the_chunks(detector, live_engine):
    live_engine.add_search("other", decoder="two-pass")
    options, audio = StreamOptions(detector=detector), AUDIO[: 6 * RATE + 77]
    expected = hear(live_engine, audio, options)
    assert any(texts(expected, "other"))

    @settings(max_examples=4, deadline=None, database=None)
    @example([*range(1500, 1700), *range(1700, len(audio), 97)])
    @given(st.lists(st.integers(0, len(audio)), min_size=1).map(sorted))
    def check(cuts):
        stream = Stream(live_engine, options)
        events = [event for chunk in np.split(audio, cuts) for event in stream.feed(chunk)]
        assert events + stream.end() == expected
        assert stream.time == pytest.approx(len(audio) / RATE, abs=1e-6)

    check()


def test_adaptation_follows_the_final_and_raises_the_likelihood(live_model, monkeypatch):
    model, log, heard = Model.open(live_model), [], []
    estimate = model.system.adapt

    def recorded(speech, *rest):
        heard.append(speech)
        log.append(estimate(speech, *rest))
        return log[-1]

    monkeypatch.setattr(model.system, "adapt", recorded)

    def finals(*, adapt):
        engine = Engine()
        engine.add_model("default", LiveModel(model, adapt=adapt))
        engine.add_search("words", decoder="two-pass")
        options = StreamOptions(partial_interval=0)
        return only(Final, hear(engine, talk(SAID * 2, 0.3)[0], options, on_event=log.append))

    plain, adapted = finals(adapt=False), finals(adapt=True)
    places = [place for place, each in enumerate(log) if isinstance(each, GmmScoring)]
    assert all(isinstance(log[place - 1], Final) for place in places)
    before, after = ([each.result.sentences[0].am_score for each in x] for x in (plain, adapted))
    assert [old == new for old, new in zip(before, after)] == [True] + [False] * 5

    # Adaptation gives silence almost no weight, so the fit is judged by its own weights.
    speech, scoring = heard[-1], log[places[-1]]
    jacobian = np.linalg.slogdet(scoring.transform[:, :-1])[1]
    gain = scoring.share(speech).log_likelihood
    gain -= model.system.unadapted().share(speech).log_likelihood
    assert gain / speech.posteriors.count + jacobian > 0.5


def test_a_model_that_scores_only_whole_matrices(synthetic, run, tmp_path):
    run(
        "train-full",
        "--num-iters=3",
        70,
        synthetic.train,
        synthetic.lang,
        synthetic.system("tri2"),
        tmp_path,
    )
    assert texts(hear(Engine.open(tmp_path, graph=synthetic.graph("tri2")), AUDIO)) == SAID


def test_searches_share_features_and_scores(live_engine, live_model, monkeypatch):
    counts = Counter()

    def count(owner, name):
        real = getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *a, **k: counts.update([name]) or real(*a, **k))

    count(FrameStream, "accept")
    count(GmmScorer, "_fill")

    def work():
        counts.clear()
        events = hear(live_engine, AUDIO, StreamOptions(warm_up=0))
        return {final.search for final in only(Final, events)}, dict(counts)

    _, alone = work()
    live_engine.add_search("second", decoder="two-pass")
    assert work() == ({"default", "second"}, alone)
    live_engine.add_model("twin", LiveModel(Model.open(live_model)))
    live_engine.add_search("third", model="twin")
    names, three = work()
    assert (len(names), three["accept"]) == (3, alone["accept"])
    assert three["_fill"] > alone["_fill"]


@pytest.mark.parametrize("decoder", DECODERS)
def test_grammars_change_while_running_and_a_broken_one_changes_nothing(decoder, live_engine):
    language = Language().with_grammar(phrase_grammar([SAID[0], "KO"]), "first")
    live_engine.set_language("commands", language)
    live_engine.add_search("commands", language="commands", decoder=decoder)
    live_engine.deactivate("default")
    stream = Stream(live_engine)
    events = stream.feed(AUDIO[: 2 * RATE])
    assert stream.in_speech
    language = language.with_grammar(phrase_grammar(SAID[1:]), "second").with_active("first", False)
    live_engine.set_language("commands", language)
    with pytest.raises(KaldipyError, match="XYZZY"):
        live_engine.set_language("commands", language.with_grammar(phrase_grammar(["XYZZY"])))
    assert live_engine.languages["commands"] is language
    assert texts(events + stream.feed(AUDIO[2 * RATE :])) == SAID
    assert SAID[0] not in texts(stream.feed(AUDIO))
    live_engine.set_language("commands", language.without_grammar("second"))
    assert texts(stream.feed(AUDIO)) == []
    live_engine.remove_search("commands")
    live_engine.activate("default")
    assert texts(stream.feed(AUDIO), "default") == SAID


def test_words_come_and_go(live_engine):
    grammar = phrase_grammar(["NEW", "KO"])
    new, audio = DictionaryEntry("NEW", tuple("emoita")), talk(["EMO ITA"])[0]
    language = Language().with_words([new]).with_grammar(grammar)
    live_engine.set_language("words", language)
    live_engine.add_search("words", language="words")
    assert texts(hear(live_engine, audio), "words") == ["NEW"]
    joining = DictionaryEntry("KO", tuple("toma"), "JOINED")
    live_engine.set_language("words", language.with_words([joining], grammar.name))
    assert texts(hear(live_engine, talk(["TOMA"])[0]), "words") == ["JOINED"]
    with pytest.raises(KaldipyError, match="no pronunciation for NEW"):
        live_engine.set_language("words", language.without_words(["NEW"]))
    live_engine.set_language("default", Language().with_words([new._replace(phones=tuple("sasa"))]))
    assert "NEW" in live_engine.searches["default"].search.words
    with pytest.raises(KaldipyError, match="remove them first"):
        live_engine.remove_language("words")


def test_a_rehearsal_runs_the_search_and_leaves_no_trace(live_model, tmp_path):
    seen, cmn = [], MapCmnOptions(cmn_save=str(tmp_path / "mean"))
    engine = Engine(Plugins({"spy": SimpleNamespace(on_event=seen.append)}))
    engine.add_model("default", LiveModel(Model.open(live_model), cmn=cmn))
    engine.add_search("words")
    precompile(engine)
    with engine.searches["words"].search.borrow() as decoder:
        assert decoder.num_frames_decoded == 98
    assert (seen, list(tmp_path.iterdir())) == ([], [])
    assert hear(engine, AUDIO) == seen
    assert (tmp_path / "mean").exists()


def test_threads_share_an_engine(live_engine):
    audios = [talk(speaker=name)[0] for name in ("eve", "fay")]
    with ThreadPoolExecutor(2) as threads:
        together = list(threads.map(lambda audio: hear(live_engine, audio), audios))
    assert together == [hear(live_engine, audio) for audio in audios]


def test_a_stalled_callback_holds_up_no_other_stream(live_engine, monkeypatch):
    monkeypatch.setattr("kaldipy.live.stream.CORES", FairSemaphore(1))
    together = threading.Barrier(3, timeout=120)

    def listen(_):
        return texts(hear(live_engine, talk(SAID[:1])[0], on_event=lambda _: together.wait()))

    with ThreadPoolExecutor(3) as threads:
        assert list(threads.map(listen, range(3))) == [SAID[:1]] * 3


def test_no_more_work_at_once_than_there_are_turns():
    turns, working, pair = FairSemaphore(2), [], threading.Barrier(2, timeout=120)

    def work(number):
        with turns.take():
            working.append(number)
            pair.wait()
            count = len(working)
            pair.wait()
            working.remove(number)
        return count

    with ThreadPoolExecutor(8) as threads:
        assert set(threads.map(work, range(40))) == {2}


def test_abort_skip_and_whole_keep_the_time(live_engine):
    stream = Stream(live_engine)
    stream.feed(AUDIO[: 2 * RATE + 5])
    stream.skip(RATE - 5)
    assert (stream.in_speech, stream.end()) == (False, [])
    samples, times = talk(SAID[:1], gap=0.1)
    start, _, final = stream.whole(samples)
    assert (start.time, final.text) == (3.0, SAID[0])
    assert final.words[0].start == pytest.approx(3 + times[0, 0], abs=0.06)


def test_odd_input_gives_no_words_or_a_clear_error(live_engine):
    stream = Stream(live_engine, StreamOptions(detector="none"))
    assert stream.feed([]) + stream.end() == []
    assert [each.reason for each in only(Rejected, stream.feed([1, 2]) + stream.end())] == [
        "search"
    ]
    with pytest.raises(KaldipyError, match="one channel"):
        stream.feed(np.zeros((100, 2)))
    assert hear(live_engine, np.tile([np.nan, 0], RATE)) == []
    for kind, message in (("features", "raw features|need 13"), ("scores", "scores a frame")):
        with pytest.raises(KaldipyError, match=message):
            hear(live_engine, np.ones((30, 5)), kind=kind)


def test_memory_does_not_grow_with_the_stream(live_engine):
    stream = Stream(live_engine, StreamOptions(partial_interval=0))
    noise = np.random.default_rng(0).normal(0, 30, 20 * RATE)
    tracemalloc.start()
    try:
        held = []
        for _ in range(3):
            stream.feed(noise)
            gc.collect()
            held.append(tracemalloc.get_traced_memory()[0])
    finally:
        tracemalloc.stop()
    assert held[-1] < held[0] + 50_000 < 500_000


def test_an_htk_model_hears_what_julius_does(julius_ref):
    folder = julius_ref / "japanese"
    flags = TwoPassFlags(grammar=str(folder / "grammars/fruit"))
    engine = Engine.open(folder / "hmmdefs_monof_mix16_gid.binhmm", flags)
    samples = read_audio(folder / "sample.wav").samples
    twice = np.tile(np.append(samples, np.tile(samples[:1600], 8)), 2)
    assert texts(hear(engine, twice)) == ["リンゴ 3 個 を ください"] * 2


def test_the_quick_trace_equals_the_whole_one(live_engine, monkeypatch):
    monkeypatch.setattr("kaldipy.decoder._trellis._FIRST_CAPACITY", 1 << 12)  # so that it prunes
    monkeypatch.setattr("kaldipy.decoder._tracing._STRETCH", 200)
    search, random = live_engine.searches["default"], np.random.default_rng(0)
    decoder = search.search.new_decoder()
    for _ in range(2):
        decoder.start()
        scores = MatrixDecodable(np.empty((0, search.model.num_indices)), finished=False)
        for count in random.integers(0, 9, 60):
            scores.append(random.normal(0, 10, (count, scores.num_indices)))
            decoder.advance(scores)
            (words, labels), whole = decoder.trace(), decoder.partial()
            assert words.tolist() == whole.words.tolist()
            assert labels.tolist() == whole.alignment.tolist()
