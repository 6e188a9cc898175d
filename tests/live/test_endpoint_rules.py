"""Kaldi's endpoint rules, alone and as they cut a neural model's stream."""

import math
import shutil
from types import SimpleNamespace

import numpy as np
import pytest

from kaldipy.decoder.endpoint import Endpointer, EndpointOptions
from kaldipy.live.engine import Engine
from kaldipy.live.events import Final, SpeechEnd
from kaldipy.live.options import StreamOptions
from kaldipy.live.stream import Stream
from kaldipy.lm.grammar.core import phrase_grammar
from kaldipy.search.language import Language
from tests.live.speech import SAID, hear, only, talk, texts

AUDIO, TIMES = talk()
ALL = " ".join(SAID)


@pytest.mark.parametrize(
    ("speech", "silence", "cost", "rule"),
    [
        (0, 0, 0, 0),
        (0, 499, 0, 0),
        (0, 500, math.inf, 1),
        (10, 49, 0, 0),
        (10, 50, 2, 2),
        (10, 99, 2.1, 0),
        (10, 100, 8, 3),
        (10, 199, 8.1, 0),
        (10, 200, math.inf, 4),
        (1999, 0, 0, 0),
        (2000, 0, math.inf, 5),
    ],
)
def test_each_rule_holds_from_its_threshold_on(speech, silence, cost, rule):
    transitions = SimpleNamespace(phone=np.array([0, 7, 3]))
    ends = Endpointer(EndpointOptions("2:3"), transitions, 0.01)
    alignment = np.repeat([1, 2], [speech, silence])
    assert ends(SimpleNamespace(final_relative_cost=cost), alignment) == rule


@pytest.fixture
def engine_with(vosk_folder, tmp_path):
    def open_engine(**rules):
        folder = shutil.copytree(vosk_folder, tmp_path / "model")
        with (folder / "conf/model.conf").open("a") as file:
            for rule, seconds in rules.items():
                what = "utterance-length" if rule == "rule5" else "trailing-silence"
                file.write(f"--endpoint.{rule}.min-{what}={seconds}\n")
        return Engine.open(folder)

    return open_engine


@pytest.mark.parametrize("detector", ["adaptive", "decoder"])
def test_the_rules_end_utterances_however_the_audio_is_cut(vosk_lookahead_folder, detector):
    engine, options = Engine.open(vosk_lookahead_folder), StreamOptions(detector=detector)
    events = hear(engine, AUDIO, options)
    assert texts(events) == SAID
    assert [each.cause for each in only(SpeechEnd, events)][:2] == ["pause", "pause"]
    words = [word for final in only(Final, events) for word in final.words]
    np.testing.assert_allclose([(word.start, word.end) for word in words], TIMES, atol=0.06)
    again = Stream(engine, options).events(np.array_split(AUDIO, 333))
    assert [final.words for final in only(Final, again)] == [f.words for f in only(Final, events)]


def test_the_models_rules_count_unless_the_user_chooses(engine_with):
    engine = engine_with(rule2=3, rule3=3, rule4=3)
    assert texts(hear(engine, AUDIO)) == [ALL]
    assert texts(hear(engine, AUDIO, StreamOptions(tail_margin=0.4))) == SAID
    assert texts(hear(engine, AUDIO, StreamOptions(endpoint_rules=False))) == SAID


@pytest.mark.parametrize("detector", ["adaptive", "decoder"])
def test_speech_that_begins_while_the_network_lags_is_kept(engine_with, detector):
    engine = engine_with(rule2=0.3, rule3=0.3, rule4=0.3)
    for gap in (0.0, 0.05, 0.1, 0.2):
        said = texts(hear(engine, talk(gap=gap)[0], StreamOptions(detector=detector)))
        assert " ".join(said) == ALL
        assert len(said) > 1 or gap < 0.1


def test_the_last_rule_limits_the_length(engine_with):
    events = hear(engine_with(rule2=9, rule3=9, rule4=9, rule5=2), AUDIO)
    ends = only(SpeechEnd, events)
    assert ends[0].cause == "length"
    assert max(each.time - each.start for each in ends) < 2.4


def test_a_gmm_follows_the_rules_only_if_asked(live_engine):
    for wanted, cause in ((None, "silence"), (True, "pause")):
        events = hear(live_engine, AUDIO, StreamOptions(endpoint_rules=wanted))
        assert (texts(events), only(SpeechEnd, events)[0].cause) == (SAID, cause)


def test_a_grammar_on_a_neural_model_runs_on_the_graph_decoder(vosk_folder):
    engine = Engine.open(vosk_folder)
    engine.set_language("phrases", Language().with_grammar(phrase_grammar([*SAID, "KO KO"])))
    engine.add_search("phrases", language="phrases")
    assert engine.searches["phrases"].decoder == "graph"
    events = hear(engine, AUDIO)
    assert texts(events, "phrases") == texts(events, "default") == SAID


def test_features_come_at_three_times_the_rate_of_the_scores(vosk_folder):
    engine = Engine.open(vosk_folder)
    raw = engine.models["default"].front_end.build().compute(AUDIO)
    events = hear(engine, raw, kind="features")
    assert texts(events) == SAID
    words = [word for final in only(Final, events) for word in final.words]
    np.testing.assert_allclose([(word.start, word.end) for word in words], TIMES, atol=0.06)
