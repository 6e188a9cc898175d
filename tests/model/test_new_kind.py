"""A kind of model that kaldipy has never seen: one loader and one class, under every product."""

import json
import shutil
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
import pytest

from kaldipy import Recognizer
from kaldipy.decodable import MatrixDecodable
from kaldipy.feat.config import FrontEndConfig
from kaldipy.feat.mfcc import FbankOptions
from kaldipy.hmm.topology import HmmState, Topology
from kaldipy.hmm.transitions import TransitionModel
from kaldipy.io.symbols import SymbolTable
from kaldipy.model import Model, register_loader
from kaldipy.model.loaders import registry
from kaldipy.tree.roots import monophone_tree
from tests.live.speech import SAID, talk
from tests.synthetic import FORMANTS, RATE, _phone, write_wav

FRONT_END = FrontEndConfig("fbank", FbankOptions(frame_shift=20.0, num_mel_bins=40))


@dataclass(frozen=True)
class TemplateModel(Model):
    """One mean spectrum for each phone, on frames of 20 ms. It adapts by an offset."""

    folder: Path
    feature_config = FRONT_END
    dim = 40
    passes = ("search",)
    offsets = []  # noqa: RUF012 (the test's record of each adaptation)

    @property
    def path(self):
        return self.folder

    @cached_property
    def templates(self):
        return json.loads((self.folder / "templates.json").read_text())

    @cached_property
    def phones(self):
        return SymbolTable(["<eps>", *self.templates])

    @cached_property
    def tree(self):
        return monophone_tree(self.topology)

    @cached_property
    def topology(self):
        states = [HmmState(0, 0, ((at, 0.5), (at + 1, 0.5))) for at in range(2)]
        return Topology.from_entries([(range(1, len(self.phones)), [*states, HmmState()])])

    @cached_property
    def transitions(self):
        return TransitionModel.from_tree(self.tree, self.topology)

    def unadapted(self, offset=0.0):
        means = np.array([*self.templates.values()]) + offset
        return lambda x: MatrixDecodable(-((x[:, None] - means) ** 2).sum(axis=2) / 8)

    def adapt(self, data, previous, step):
        features, posteriors = data
        errors = features[posteriors.frames] - np.array([*self.templates.values()])[posteriors.pdfs]
        self.offsets.append(np.average(errors, 0, posteriors.weights))
        return self.unadapted(self.offsets[-1].mean())


def load(path):
    return TemplateModel(path) if (path / "templates.json").exists() else None


@pytest.fixture(scope="module")
def folder(synthetic, tmp_path_factory):
    folder, random = tmp_path_factory.mktemp("templates"), np.random.default_rng(0)
    sounds = {"SIL": np.zeros(RATE)}
    sounds |= {p: np.concatenate([_phone(p, 1, 0, random) for _ in range(20)]) for p in FORMANTS}
    means = {
        phone: FRONT_END.build().compute(sound + random.normal(0, 30, len(sound))).mean(axis=0)
        for phone, sound in sounds.items()
    }
    (folder / "templates.json").write_text(json.dumps({p: m.tolist() for p, m in means.items()}))
    shutil.copy(synthetic.dict / "lexicon.txt", folder)
    shutil.copy(synthetic.lm, folder)
    (folder / "audio").mkdir()
    write_wav(folder / "audio/talk.wav", talk()[0])
    (folder / "audio/talk.txt").write_text(" ".join(SAID))
    return folder


@pytest.fixture(autouse=True)
def registered(monkeypatch):
    monkeypatch.setattr(registry, "_registered", {})
    monkeypatch.setattr(TemplateModel, "offsets", [])
    register_loader("template models", load)


def check(words):
    """They are what was said, at the right times, and the model has adapted."""
    assert [text for text, _, _ in words] == " ".join(SAID).split()
    np.testing.assert_allclose([times for _, *times in words], talk()[1], atol=0.06)
    assert TemplateModel.offsets


def from_ctm(text):
    rows = map(str.split, text.splitlines())
    return [(row[4], float(row[2]), float(row[2]) + float(row[3])) for row in rows]


def test_transcribe(run, folder):
    check(from_ctm(run("transcribe", "--model", folder, "--format=ctm", folder / "audio").text))


def test_transcribe_with_phrases_rejects_the_rest(folder):
    found = Recognizer(Model.open(folder), words=SAID[:2]).transcribe(folder / "audio/talk.wav")
    assert [segment.text for segment in found.segments] == [*SAID[:2], ""]


def test_align(run, folder, tmp_path):
    run("align", "--model", folder, "--format=ctm", folder / "audio", tmp_path)
    check(from_ctm((tmp_path / "talk.ctm").read_text()))


@pytest.mark.parametrize("decoder", ["graph", "two-pass"])
def test_listen(run, folder, decoder):
    flags = "--model", folder, "--json", f"--decoder={decoder}"
    events = map(json.loads, run("listen", *flags, folder / "audio/talk.wav").text.splitlines())
    words = [word for event in events if event["event"] == "final" for word in event["words"]]
    assert [word["text"] for word in words] == " ".join(SAID).split()
    if decoder == "two-pass":  # with no marks of position, only this decoder knows word ends
        check([(word["text"], word["start"], word["end"]) for word in words])
    assert TemplateModel.offsets


def test_decode_and_julius(run, folder, tmp_path):
    wav = folder / "audio/talk.wav"
    FRONT_END.write(tmp_path / "fbank.conf")
    features = run("compute-fbank-feats", f"--config={tmp_path}/fbank.conf", wav).stdout
    lattices = run("decode", "--model", folder, stdin=features).stdout
    assert run("lattice-best-path", stdin=lattices).text.split()[1:] == " ".join(SAID).split()
    printed = run("julius", "-h", folder, "-input", "file", stdin=f"{wav}\n").text
    assert f"sentence1: {' '.join(SAID)}" in " ".join(printed.split())


def test_options_that_its_loader_lacks_are_refused(run, folder):
    refused = run("decode", "--model", folder, "--adaptation=fmllr", status=1).stderr
    assert "--adaptation: only for Kaldi folders" in refused
