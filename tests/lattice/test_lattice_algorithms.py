"""Each algorithm against the list of all paths."""

from collections import defaultdict

import numpy as np
import pytest

from kaldipy.decodable import MatrixDecodable
from kaldipy.errors import MismatchError
from kaldipy.kernels import tiered as _tiered
from kaldipy.lattice import confusion
from kaldipy.lattice.acoustic import rescore_acoustics
from kaldipy.lattice.confusion import confusion_network
from kaldipy.lattice.core import END, Lattice, LatticeArc, LatticeError
from kaldipy.lattice.notes import Weights
from kaldipy.lattice.oracle import oracle_path
from kaldipy.lattice.paths import best_path, nbest_paths
from kaldipy.lattice.posteriors import frame_posteriors
from kaldipy.lattice.pruning import depth_per_frame, prune
from tests.lattice.toys import (
    MODEL,
    arc_paths,
    distance,
    probabilities,
    random_arcs,
    random_lattice,
    way_of,
    ways,
)

SEEDS = range(25)


@pytest.fixture(autouse=True, params=["interpreted", "compiled"])
def _tier(request, monkeypatch):
    monkeypatch.setattr(_tiered, "_seconds_left", 1e9 if request.param == "interpreted" else 0)


def test_paths_come_in_order_of_cost():
    weights = Weights(acoustic_scale=0.25, word_penalty=0.5)
    for lattice in map(random_lattice, SEEDS):
        found = [ways(path.to_lattice())[0] for path in nbest_paths(lattice, 10**6, weights)]
        assert sorted(found) == ways(lattice)
        costs = [way.cost(0.25, 0.5) for way in found]
        assert costs == sorted(costs)
        assert tuple(best_path(lattice, weights).words) == found[0].words


def test_pruning_keeps_exactly_the_arcs_of_good_paths():
    for arcs in map(random_arcs, SEEDS):
        limit = min(way.cost(0.5) for way in ways(arcs)) + 2
        good = {arc for path in arc_paths(arcs) if way_of(path).cost(0.5) <= limit for arc in path}
        assert ways(prune(Lattice.from_arcs(arcs), 2, Weights(0.5))) == ways(list(good))


def test_depth_counts_the_arcs_on_each_frame():
    arcs = [
        LatticeArc(0, 1, 1, 0, 0, [1]),
        LatticeArc(1, END, 2, 0, 0, [1, 1]),
        LatticeArc(1, END, 3, 0, 0, [2, 2]),
    ]
    assert depth_per_frame(Lattice.from_arcs(arcs)).tolist() == [1, 2, 2]


def test_oracle_is_the_closest_path():
    for seed in SEEDS:
        lattice, said = random_lattice(seed), np.random.default_rng(seed).integers(1, 5, seed % 6)
        path, errors = oracle_path(lattice, said)
        assert errors == min(distance(said, way.words) for way in ways(lattice))
        assert errors == distance(said, path.words)


def test_posteriors_sum_over_paths():
    for lattice in map(random_lattice, SEEDS):
        paths, expected = ways(lattice), defaultdict(float)
        for way, share in zip(paths, probabilities(paths, 0.3)):
            for pair in enumerate(way.ids):
                expected[pair] += share
        posterior, total = frame_posteriors(lattice, Weights(0.3))
        found = dict(zip(zip(posterior.frames, posterior.ids), posterior.weights))
        assert found == pytest.approx(dict(expected), rel=1e-5)
        assert total == pytest.approx(np.logaddexp.reduce([-way.cost(0.3) for way in paths]))


def test_acoustic_rescoring_sums_each_paths_frames():
    random = np.random.default_rng(0)
    for lattice in [*map(random_lattice, SEEDS), Lattice.linear([1], random.integers(1, 21, 150))]:
        scores = random.integers(-50, 0, (lattice.num_frames, MODEL.num_pdfs))
        rescored = rescore_acoustics(lattice, MODEL, MatrixDecodable(scores), old_scale=0.5)
        assert ways(rescored) == sorted(
            way._replace(
                acoustic=way.acoustic / 2
                - sum(scores[t, MODEL.pdf[i]] for t, i in enumerate(way.ids))
            )
            for way in ways(lattice)
        )
    with pytest.raises(MismatchError, match="150 frames but the features have 149"):
        rescore_acoustics(lattice, MODEL, MatrixDecodable(scores[1:]))


def test_risk_bounds_the_expected_errors_and_falls():
    for lattice in map(random_lattice, SEEDS):
        paths, network = ways(lattice), confusion_network(lattice)
        expected = probabilities(paths) @ [distance(network.words, way.words) for way in paths]
        start = confusion_network(lattice, minimize_risk=False)
        assert start.words == best_path(lattice).words.tolist()
        assert expected - 1e-9 <= network.risk <= start.risk + 1e-4
        for slot in network.slots:
            assert sum(each.posterior for each in slot) == pytest.approx(1)


def test_minimum_risk_may_be_no_path_at_all():
    sentences = {(1, 2, 3): 0.4, (1, 4, 5): 0.3, (1, 4, 6): 0.3}
    arcs = [
        LatticeArc(
            place and 2 * number + place, END if place == 2 else 2 * number + place + 1, word, cost
        )
        for number, (words, share) in enumerate(sentences.items())
        for place, (word, cost) in enumerate(zip(words, [-np.log(share), 0, 0]))
    ]
    network = confusion_network(Lattice.from_arcs(arcs))
    assert network.words == [1, 4, 3]
    assert [each.posterior for each in network.timed()] == pytest.approx([1, 0.6, 0.4])
    assert network.risk == pytest.approx(1)


def test_the_closing_pause_keeps_its_frames():
    arcs = [
        LatticeArc(0, 1, 7, 0, 0, [1, 1]),
        LatticeArc(1, 2, 0, 0, 0, [1, 1, 1]),
        LatticeArc(2, END),
    ]
    slots = confusion_network(Lattice.from_arcs(arcs)).timed(keep_empty=True)
    assert [(each.word, each.start, each.end) for each in slots[-2:]] == [(7, 0, 2), (0, 2, 5)]


def test_a_long_lattice_is_taken_in_pieces(monkeypatch):
    arcs = [
        LatticeArc(state, state + 1, word + 2 * (state % 3), word * (state % 5 - 1.5), 0, [1, 1])
        for state in range(40)
        for word in (1, 2)
    ]
    lattice = Lattice.from_arcs([*arcs, LatticeArc(40, END)])
    whole = confusion_network(lattice).timed()
    monkeypatch.setattr(confusion, "_PIECE_STATES", 20)
    np.testing.assert_allclose(confusion_network(lattice).timed(), whole)


@pytest.mark.parametrize("seed", SEEDS[:5])
def test_a_lattice_is_walked_as_an_fst_is(seed):
    lattice = random_lattice(seed)

    def cheapest(state):
        onward = [a.graph_cost + a.acoustic_cost + cheapest(a.target) for a in lattice.arcs(state)]
        return min([lattice.final[state], *onward])

    best = best_path(lattice)
    assert cheapest(lattice.start) == pytest.approx(best.graph_cost + best.acoustic_cost, abs=1e-4)
    assert [a for state in range(lattice.num_states) for a in lattice.arcs(state)] == lattice.arcs()
    with pytest.raises(LatticeError, match="not among"):
        lattice.arcs(lattice.num_states)
    empty = Lattice.from_arcs([])
    assert (empty.start, len(empty.final), empty.arcs()) == (-1, 0, [])
