"""Finding speech, and refusing what is not."""

import numpy as np
import pytest

from kaldipy.errors import UsageError
from kaldipy.feat.htk import HtkFrontEnd
from kaldipy.feat.htk_options import HtkOptions
from kaldipy.live._detection import make_detector
from kaldipy.live.engine import Engine
from kaldipy.live.events import Final, Rejected, SpeechEnd
from kaldipy.live.options import StreamOptions
from kaldipy.live.sounds import SoundClassifier
from kaldipy.model.loaders.htk import HtkModel
from kaldipy.twopass.decoder import TwoPassDecoder
from tests.htk.models import gaussian_text
from tests.live.speech import SAID, hear, only, talk, texts
from tests.synthetic import RATE

AUDIO, TIMES = talk()
SPANS = np.array([TIMES[[0, 4, 7], 0], TIMES[[3, 6, 10], 1]]).T  # of the sentences
WHISTLE = 5000 * np.sin(np.arange(RATE) * 0.4) + np.random.default_rng(0).normal(0, 30, RATE)


@pytest.fixture(scope="module")
def sounds(tmp_path_factory):
    front_end = HtkFrontEnd(HtkOptions(target_kind="MFCC_E"))
    spoken = np.concatenate([AUDIO[int(a * RATE) : int(b * RATE)] for a, b in TIMES])
    text = "~o <STREAMINFO> 1 13 <VECSIZE> 13 <NULLD><MFCC_E><DIAGC>\n"
    for name, samples in {"voice": spoken, "hiss": AUDIO[:RATE], "whistle": WHISTLE}.items():
        frames = front_end.compute(samples)
        text += f'~h "{name}" <BEGINHMM> <NUMSTATES> 3 <STATE> 2\n'
        text += gaussian_text(frames.mean(axis=0), frames.var(axis=0) + 0.1)
        text += "<TRANSP> 3 0 1 0 0 0.5 0.5 0 0 0 <ENDHMM>\n"
    (path := tmp_path_factory.mktemp("sounds") / "gmm").write_text(text)
    return SoundClassifier(HtkModel.open(path), reject=["hiss", "whistle"])


def bounds(events):
    return np.array([(end.start, end.time) for end in only(SpeechEnd, events)])


@pytest.mark.parametrize(("gain", "offset"), [(0.03, 0), (1, 3000), (4, 0)])
def test_the_default_needs_no_tuning(gain, offset, live_engine):
    live_engine.deactivate("default")
    found = bounds(hear(live_engine, AUDIO * float(gain) + offset))
    np.testing.assert_allclose(found, np.add(SPANS, [-0.3, 0.55]), atol=0.08)


def test_speech_from_the_first_sample_and_after_digital_silence(live_engine):
    audio = AUDIO[int(SPANS[0, 0] * RATE) :]
    assert bounds(hear(live_engine, audio))[0, 0] == 0
    assert texts(hear(live_engine, np.append(np.zeros(RATE), AUDIO))) == SAID


def test_steady_noise_and_clicks_are_not_speech(live_engine):
    noise = np.random.default_rng(1).normal(0, 1000, 4 * RATE)
    noise[RATE::RATE] = 30_000
    assert hear(live_engine, noise) == []


def test_crossings_are_counted_as_sample_by_sample():
    samples = np.random.default_rng(2).integers(-3, 4, 8000) * 400.0
    sign, armed, crossings = 1, False, []
    for value in samples:
        crossed = value * sign < 0
        crossings.append(crossed and armed)
        sign, armed = (-sign, False) if crossed else (sign, armed)
        armed |= abs(value) > 1000
    ends = np.arange(160, 8001, 160)
    counts = np.array([sum(crossings[max(0, end - 1600) : end]) for end in ends])
    options = StreamOptions(
        detector="level", level=1000, zero_crossings=10 * np.median(counts) + 5, head_margin=0.1
    )
    marks = np.concatenate(list(map(make_detector(options, None), np.split(samples, 5))))
    assert marks.tolist() == (counts > np.median(counts) + 0.5).tolist()


def test_the_level_detector_obeys_its_level(live_engine):
    assert texts(hear(live_engine, AUDIO, StreamOptions(detector="level"))) == SAID
    assert hear(live_engine, AUDIO, StreamOptions(detector="level", level=30_000)) == []


def test_gmms_find_speech_and_reject_a_whistle(live_engine, sounds):
    by_gmm = StreamOptions(detector="gmm")
    events = hear(live_engine, AUDIO, by_gmm, sounds=sounds)
    assert texts(events) == SAID
    assert [end.sound.name for end in only(SpeechEnd, events)] == ["voice"] * 3
    assert hear(live_engine, WHISTLE, by_gmm, sounds=sounds) == []
    events = hear(live_engine, WHISTLE, StreamOptions(detector="level"), sounds=sounds)
    assert [each.detail for each in only(Rejected, events)] == ["it sounds like whistle"]
    assert texts(events) == []
    with pytest.raises(UsageError, match="no GMM cough"):
        SoundClassifier(sounds.model, ["cough"])


@pytest.mark.parametrize("decoder", ["graph", "two-pass"])
def test_the_decoder_finds_speech(decoder, live_model):
    audio = np.concatenate([AUDIO, *[AUDIO[:RATE]] * 4])
    events = hear(
        Engine.open(live_model, decoder=decoder), audio, StreamOptions(detector="decoder")
    )
    assert texts(events) == SAID
    assert {end.cause for end in only(SpeechEnd, events)} == {"pause"}


def test_short_pauses_split_and_the_word_context_goes_on(live_model, monkeypatch):
    contexts, start = [], TwoPassDecoder.start

    def noting(self, context=()):
        contexts.append(" ".join(context))
        start(self, context)

    monkeypatch.setattr(TwoPassDecoder, "start", noting)
    options = StreamOptions(tail_margin=2, split_pause=0.35)
    events = hear(Engine.open(live_model, decoder="two-pass"), talk(gap=0.2)[0], options)
    assert list(filter(None, texts(events))) == SAID
    assert list(filter(None, contexts))[:2] == [SAID[0], f"{SAID[0]} {SAID[1]}"]


def test_long_speech_is_cut_without_a_gap(live_engine):
    options = StreamOptions(detector="none", max_length=3)
    events = hear(live_engine, AUDIO, options)
    found = bounds(events)
    assert np.diff(found).max() <= 3
    assert found[1:, 0].tolist() == found[:-1, 1].tolist()
    assert " ".join(texts(events)).split() == " ".join(SAID).split()


@pytest.mark.parametrize(
    ("reason", "strict", "lenient"), [("short", 5, 1), ("long", 1, 5), ("power", -10, -40)]
)
def test_rejection_by_length_and_power(reason, strict, lenient, live_engine):
    audio = talk(SAID[:1])[0]
    last = hear(live_engine, audio, StreamOptions(**{f"reject_{reason}": strict}))[-1]
    assert last.reason == reason
    last = hear(live_engine, audio, StreamOptions(**{f"reject_{reason}": lenient}))[-1]
    assert isinstance(last, Final)
