"""Programs as they were written for release 0.1.0, on the seams that have changed since."""

import importlib
import pickle
from functools import cached_property

import pytest
from kaldipy.app import decoding, language, lattice_words, pauses, two_pass
from kaldipy.app.decode_options import DecodeOptions
from kaldipy.app.graph_search import GraphSearch
from kaldipy.app.model import Model
from kaldipy.app.search import Search
from kaldipy.app.systems.gmm import FmllrSystem
from kaldipy.app.two_pass_options import TwoPassFlags

from kaldipy.lattice.paths import best_path
from kaldipy.live.engine import Engine
from kaldipy.live.models import AcousticModel
from kaldipy.lm.grammar.core import phrase_grammar
from tests.live.speech import talk
from tests.search.test_two_pass import prepare, words

SAID = "KASO MATE SIKE OSE"


@pytest.fixture
def raw(live_model):
    return Model(live_model).front_end.build().compute(talk([SAID])[0])


def spelled(lattice):
    return " ".join(map(lattice.notes.spell, best_path(lattice).words))


def test_a_search_and_a_system_of_ones_own(live_model, raw):
    calls = []

    class Logged(Search):
        def __init__(self, inner):
            super().__init__(inner.notes)
            self.inner = inner

        def new_decoder(self, *, rough=False):
            calls.append(("new_decoder", rough))
            return self.inner.new_decoder(rough=rough)

        def run(self, decodable, *, rough=False):
            return super().run(decodable, rough=rough)

    class Counting(FmllrSystem):
        def decode(self, search, scores, *, rough=False):
            calls.append(("decode", rough))
            return super().decode(search, scores, rough=rough)

    class Mine(Model):
        @cached_property
        def system(self):
            return Counting(self.folder)

    for model, expected in ((Model(live_model), 2), (Mine(live_model), 4)):
        calls.clear()
        ((_, lattice),) = decoding.Decoding(model, Logged(GraphSearch.open(model))).run(
            [[("a", raw)]]
        )
        assert spelled(lattice) == SAID
        assert [rough for _, rough in calls] == [True] * (expected // 2) + [False] * (expected // 2)


def test_languages_and_their_words(live_model, raw):
    model, options = Model.open(live_model), DecodeOptions()
    added = language.read_new_words(["sike-ose"], model)
    for found in (
        language.dictation(model, None, added, options),
        language.within_grammar(model, phrase_grammar([SAID.lower(), "ko"]), [], options),
    ):
        lattice = found.search.run(two_pass.scorer(model, TwoPassFlags())(raw))
        read = lattice_words.WordReader(model, found, 0.02)(lattice, 100.0)
        assert " ".join(word.text for word in read).upper().replace("-", " ") == SAID
        assert read[0].start == pytest.approx(100 + 2 * talk([SAID])[1][0, 0], abs=0.1)
    assert not found.search.options.allow_partial


def test_an_htk_model_from_flags(tmp_path):
    from kaldipy.htk.options import HtkFiles

    from kaldipy.io.htk import read_htk

    given = dict(
        flag[2:].split("=", 1) for flag in map(str, [*prepare(tmp_path), *words(tmp_path)])
    )
    flags = TwoPassFlags(
        dictionary=given["dictionary"],
        lm=given["lm"],
        files=HtkFiles(hmm_list=given["hmm-list"]),
        lm_weight=1.0,
        insertion_penalty=0.0,
    )
    model = two_pass.open_model(given["model"], flags)
    assert not isinstance(model, Model)
    utterances = [("one", read_htk(tmp_path / "one.htk").frames)]
    ((_, lattice),) = two_pass.decode_htk(given["model"], flags, DecodeOptions(), utterances)
    assert spelled(lattice) == "aba bee"
    live = AcousticModel(model)
    assert (live.folder, live.num_indices) == (
        None,
        live.scorer.decodable(utterances[0][1]).num_indices,
    )


def test_an_engines_models(live_model):
    model = Engine.open(live_model).models["default"]
    assert isinstance(model, AcousticModel) and model.folder.folder == live_model
    assert model.words["ko"][0].phones == ("k", "o") and model.prior is None


def test_a_moved_module_is_patched_unpickled_and_missed_as_before(monkeypatch):
    from kaldipy.vad import segmenter

    monkeypatch.setattr(pauses, "cut_at_pauses", print)
    assert segmenter.cut_at_pauses is print
    assert pickle.loads(b"ckaldipy.app.pauses\nPiece\n.") is segmenter.SpeechSegment
    for name in ("kaldipy.app.nothing", "kaldipy.htk.nothing"):
        with pytest.raises(ModuleNotFoundError, match=name):
            importlib.import_module(name)
