"""A neural model's scores, for streams and for whole utterances."""

import shutil
import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from kaldipy.model import Model
from kaldipy.model.nnet3 import scores as whole_scores
from kaldipy.nnet.nnet3 import ChunkOptions
from kaldipy.transcribe import Recognizer
from tests.model.made_up_vosk import DIM, IVECTOR_DIM
from tests.nnet3.made_up import MadeUp, spliced, tdnnf
from tests.synthetic import RATE, speak

SAID = ["SIKE", "OSE", "KO", "MATE"]
AUDIO, _ = speak(SAID)


def with_network(vosk_folder, folder, make):
    shutil.copytree(vosk_folder, folder)
    transitions = Model.open(folder).transitions
    make(transitions.num_pdfs).write(folder / "am/final.mdl", transitions)
    return folder


@pytest.fixture(scope="module")
def model(vosk_folder, tmp_path_factory):
    """One with a deep network, and online CMVN too."""
    folder = tmp_path_factory.mktemp("deep") / "model"
    with_network(vosk_folder, folder, lambda pdfs: tdnnf(DIM, pdfs, IVECTOR_DIM))
    shutil.copy(folder / "ivector/global_cmvn.stats", folder / "am")
    return Model.open(folder)


@pytest.fixture(scope="module")
def raw(model):
    return model.find_front_end().build().compute(AUDIO)


def read(scores, first=0, count=None):
    count = scores.num_frames_ready - first if count is None else count
    scores.fill(first, out := np.empty((count, scores.num_indices), np.float32))
    return out


def streamed(stream, chunks, observe=None):
    rows = []
    for number, chunk in enumerate(chunks, 1):
        first = stream.num_frames_ready
        stream.accept(chunk, last=number == len(chunks))
        rows.append(read(stream.since(first)))
        if observe:
            stream.observe(np.full(stream.num_frames_ready, observe))
    return np.concatenate(rows)


@settings(max_examples=25, deadline=None)
@given(cuts=st.lists(st.integers(0, 200), max_size=12).map(sorted), length=st.integers(0, 200))
def test_scores_do_not_depend_on_the_cuts(model, raw, cuts, length):
    one, other = model.new_speaker(), model.new_speaker()
    zeros = model.find_front_end().build().compute(np.zeros(RATE // 3))
    raw = np.vstack([raw[:20], zeros, raw[20:]])
    for frames in (raw[:length], raw[20:90]):  # the second starts from the first's state
        expected = streamed(one.stream(), [frames])
        assert len(expected) == -(-len(frames) // 3)
        np.testing.assert_array_equal(streamed(other.stream(), np.split(frames, cuts)), expected)


def test_each_block_has_the_ivector_at_its_end(model, raw):
    ends = [*range(24 + model.scorer.right_context, len(raw), 24), len(raw)]
    ivectors, rows = model.extractor.stream(), []
    for start, end in zip([0, *ends], ends):
        ivectors.accept(raw[start:end])
        if end == len(raw):
            ivectors.finish()
        rows += [ivectors.ivector()] * (end - start)
    speaker = model.new_speaker()
    features = np.hstack([speaker.normalize([raw])[0][:, :DIM], rows])
    expected = read(speaker.decodable(features))
    np.testing.assert_allclose(streamed(speaker.stream(), [raw]), expected, atol=1e-4)


def test_a_speaker_keeps_what_was_not_silence(model, raw):
    def count(phone):
        speaker, label = model.new_speaker(), np.flatnonzero(model.transitions.phone == phone)[0]
        streamed(speaker.stream(), np.array_split(raw, 12), observe=label)
        return speaker.adaptation.ivector_stats[0]

    assert count(20) == pytest.approx(0.1 * len(raw), rel=0.01)
    assert count(1) == pytest.approx(0.001 * count(20), rel=0.01)


def test_a_whole_stream_has_one_ivector(model, raw):
    ivectors, speaker = model.extractor.stream(), model.new_speaker()
    ivectors.accept(raw)
    ivectors.finish()
    features = speaker.normalize([raw])[0][:, :DIM]
    expected = model.scorer.compute(features, ivector=ivectors.ivector())
    found = streamed(speaker.stream(whole=True), np.array_split(raw, 3))
    np.testing.assert_allclose(found, expected, atol=1e-4)


def test_whole_scores_can_be_read_in_any_order(model, raw, monkeypatch):
    monkeypatch.setattr(whole_scores, "_KEPT_BYTES", 0)
    speaker = model.new_speaker()
    [features] = speaker.normalize([np.tile(raw, (14, 1))])
    network = model.scorer.stream()
    expected = np.vstack([network.accept(features[:, :DIM], features[:, DIM:]), network.finish()])
    scores, random = speaker.decodable(features), np.random.default_rng(0)
    assert scores.num_frames_ready == len(expected)
    for first in (*random.integers(len(expected) - 150, size=12), len(expected) - 150):
        np.testing.assert_allclose(read(scores, first, 150), expected[first:][:150], atol=1e-4)


def test_a_bidirectional_network_scores_files_but_cannot_listen(vosk_folder, tmp_path, raw, run):
    def make(pdfs):
        net, dim = MadeUp(DIM, IVECTOR_DIM), DIM + IVECTOR_DIM
        source = net.affine(spliced([0], IVECTOR_DIM), 0.02 * net.weights(8, dim)[0], np.zeros(8))
        both = f"Append({net.lstm(source, 8, 8)}, {net.lstm(source, 8, 8, delay=3)})"
        return net.output(net.affine(both, *net.weights(pdfs, 16)))

    model = Model.open(with_network(vosk_folder, tmp_path / "model", make))
    [features] = model.new_speaker().normalize([np.tile(raw, (5, 1))])
    expected = model.scorer.compute(
        features[:, :DIM], ChunkOptions(9999), ivector=features[0, DIM:]
    )
    np.testing.assert_allclose(read(model.new_speaker().decodable(features)), expected, atol=0.01)
    assert "cannot listen" in run("listen", "--model", model.path, "a.wav", status=1).stderr


def test_a_long_stream_holds_little(model, raw):
    stream, sizes = model.new_speaker().stream(), []
    tracemalloc.start()
    for _ in range(3):
        for _ in range(100):
            stream.accept(raw)
            stream.observe(np.ones(10, np.int32), stream.num_frames_ready - 10)
        sizes.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert sizes[2] < sizes[1] + 100_000
    assert not stream.features


def test_digital_silence_and_very_short_input_do_no_harm(vosk_folder):
    recognizer, nothing = Recognizer(vosk_folder), np.zeros(RATE, np.int16)
    for length in (1, 399, 400, 900, RATE):
        assert recognizer.transcribe(nothing[:length], RATE).text == ""
    model = Model.open(vosk_folder)
    front_end, speaker = model.find_front_end().build(), model.new_speaker()
    plain, padded = speaker.normalize(
        [front_end.compute(np.concatenate([nothing[:n], AUDIO, nothing[:n]])) for n in (0, RATE)]
    )
    assert padded[:, 0].min() > 0  # it was mended, though the front end has no dither
    assert np.abs(padded[0, DIM:] - plain[0, DIM:]).max() < 1
    for length in range(4):
        scores = speaker.score(front_end.compute(AUDIO)[:length])
        assert np.isfinite(read(scores)).all()
        assert scores.num_frames_ready == (length > 0)
