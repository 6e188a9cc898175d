import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from kaldipy.errors import MismatchError, UsageError
from kaldipy.ivector import (
    IvectorExtractor,
    IvectorOptions,
    SilenceWeighting,
    SilenceWeightingOptions,
)

ONE_GAUSSIAN = IvectorOptions(num_gselect=1)  # then a weight is the same in one step or in two


def whole(made_up, options, features, adaptation=None):
    stream = IvectorExtractor.open(made_up.folder, options).stream(adaptation)
    stream.accept(features)
    stream.finish()
    return stream


@pytest.mark.parametrize(
    "given",
    [
        {},
        {"max_count": 2},
        {"num_gselect": 100, "min_post": 0, "posterior_scale": 1},
        {"num_gselect": 2, "min_post": 0.3},
    ],
)
def test_equals_the_exact_solution(made_up, given):
    options, features, frames = IvectorOptions(**given), made_up.features(90), [0, 1, 7, 50, 89]
    found = whole(made_up, options, features).ivectors(frames)
    assert_allclose(found, made_up.ivectors(features, frames, options), atol=1e-4)


@pytest.mark.parametrize(
    ("given", "counted"),
    [
        ({}, [3, 25, 25, 41]),
        ({"use_most_recent_ivector": False, "ivector_period": 8}, [0, 24, 8, 40]),
        ({"greedy_ivector_extractor": True}, [59] * 4),
    ],
)
def test_which_frames_count(made_up, given, counted):
    options, features = IvectorOptions(**given), made_up.features(60)
    stream = whole(made_up, options, features)
    found = [stream.ivector(frame) for frame in (3, 25, 9, 41)]
    assert_allclose(found, made_up.ivectors(features, counted, options), atol=1e-4)


@pytest.mark.parametrize("size", [1, 7, 400])
def test_cuts_and_threads_change_no_bit(make, size):
    made_up = make()
    (made_up.folder / "online_cmvn.conf").write_text("--cmn-window=30 --norm-vars")
    extractor, features = IvectorExtractor.open(made_up.folder), made_up.features(500)

    def estimates(size):
        stream, rows = extractor.stream(), []
        for at in range(0, len(features), size):
            stream.accept(features[at : at + size])
            rows.extend(stream.ivectors(range(20 * len(rows), stream.num_frames_ready, 20)))
        stream.finish()
        return [*rows, stream.ivector()]

    with ThreadPoolExecutor(2) as pool:
        assert_array_equal(*pool.map(estimates, [size, 500]))


def test_frames_wait_for_their_context(made_up):
    stream = IvectorExtractor.open(made_up.folder).stream()
    stream.accept(made_up.features(1))
    assert stream.num_frames_ready == 0
    assert not stream.ivector().any()
    with pytest.raises(UsageError, match="0 are ready"):
        stream.ivector(0)
    stream.finish()
    expected = made_up.ivectors(made_up.features(1), [0], IvectorOptions())
    assert_allclose([stream.ivector()], expected, atol=1e-4)
    with pytest.raises(UsageError, match="finished"):
        stream.accept(made_up.features(1))


def test_weights_ahead(made_up):
    options, features = IvectorOptions(), made_up.features(80)
    weights = np.random.default_rng(0).choice([0, 0.001, 0.2, 1, 3], 80)
    stream = IvectorExtractor.open(made_up.folder).stream()
    stream.set_weights(0, weights)
    stream.accept(features)
    expected = made_up.ivectors(features, [30, 78], options, weights)
    assert_allclose(stream.ivectors([30, 78]), expected, atol=1e-4)


def test_weights_are_revised_as_far_back_as_promised(made_up):
    features, weights = made_up.features(2600), np.ones(2600)
    stream = whole(made_up, ONE_GAUSSIAN, features)
    stream.ivector(2499)
    stream.set_weights(0, np.zeros(2450))
    weights[500:2450] = 0
    expected = made_up.ivectors(features, [2599], ONE_GAUSSIAN, weights)
    assert_allclose([stream.ivector()], expected, atol=1e-4)


def test_a_speaker_is_remembered_up_to_a_limit(made_up):
    options = IvectorOptions(max_remembered_frames=30, max_count=4)
    first, second = made_up.features(120), made_up.features(20, seed=2)
    stream = whole(made_up, options, first)
    stream.ivector()
    speaker = stream.adaptation()
    terms = zip(made_up.terms(first, options), made_up.terms(second, options))
    expected = made_up.solve(*(old.sum(0) / 4 + new.sum(0) for old, new in terms), options)
    for _ in range(2):
        assert_allclose(whole(made_up, options, second, speaker).ivector(), expected, atol=1e-4)
    assert speaker.cmvn_stats[0, -1] == pytest.approx(30)


def test_bad_input(made_up, make):
    stream = IvectorExtractor.open(made_up.folder).stream()
    with pytest.raises(MismatchError, match="4 dimensions"):
        stream.accept(np.zeros((3, 4), np.float32))
    with pytest.raises(MismatchError, match="NaN"):
        stream.accept(np.full((3, 5), np.nan, np.float32))
    with pytest.raises(UsageError, match="finite"):
        stream.set_weights(0, [np.inf])
    with pytest.raises(MismatchError, match="another i-vector extractor"):
        IvectorExtractor.open(make(dim=3).folder).stream(stream.adaptation())


@pytest.mark.parametrize("most_recent", [True, False])
def test_memory_is_bounded(made_up, most_recent):
    options = IvectorOptions(use_most_recent_ivector=most_recent)
    stream, features = (
        IvectorExtractor.open(made_up.folder, options).stream(),
        made_up.features(500),
    )
    stream.accept(features)
    stream.ivector()
    tracemalloc.start()
    for _ in range(200):
        stream.accept(features)
        stream.ivector()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 600_000  # all the frames would take 4 MB


class Weights:
    """Stands in for a stream, and keeps its weights."""

    def __init__(self, **given):
        options = SilenceWeightingOptions(silence_phones="1:3", silence_weight=0.5, **given)
        self.weighting = SilenceWeighting(self, options, np.int32([0, 1, 2, 2]), 3)
        self.weights = []

    def set_weights(self, first, weights):
        self.weights[first : first + len(weights)] = weights

    def after(self, ready, alignment, first=0):
        self.num_frames_ready = ready
        self.weighting.update(np.int32(alignment), first)
        assert self.weights[::3] == self.weights[2::3]
        return "".join("-" if weight == 0.5 else "x" for weight in self.weights[::3])


def test_silence_follows_the_best_path():
    stream = Weights()
    assert stream.after(7, []) == "---"
    assert stream.after(15, [1, 2]) == "-xxxx"
    assert stream.after(18, [2, 2, 1]) == "xx----"
    assert stream.after(21, [3], first=3) == "xx-xxxx"
    assert stream.after(24, [], first=5) == "xx-xx---"


def test_long_states_count_as_silence():
    assert Weights(max_state_duration=3).after(27, [2, 2, 3, 3, 3, 2, 1, 3]) == "xx---x-xx"


def test_only_the_last_100_decoded_frames_are_revised():
    stream = Weights()
    assert stream.after(450, []) == "-" * 150
    assert stream.after(480, [2] * 140) == "-" * 50 + "x" * 110
