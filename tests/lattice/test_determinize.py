import math
from dataclasses import replace

import numpy as np
import pytest

from kaldipy.lattice.core import END, Lattice, LatticeArc
from kaldipy.lattice.determinize import DeterminizeLatticeOptions, determinize, restore_frame_costs
from kaldipy.lattice.notes import Notes
from kaldipy.lattice.paths import best_path

SCALE = 0.3


def random_lattice(seed, num_states=10):
    rng = np.random.default_rng(seed)
    arcs = []
    for state in range(num_states):
        for number in range(1 + rng.integers(3)):
            target = state + 1 + (number and rng.integers(3))
            word = rng.choice([0, 0, 1, 2, 2_000_000_000])
            ids = tuple(rng.integers(1, 3, rng.integers(4)).tolist())
            costs = rng.uniform(-1, 3), rng.uniform(0, 9)
            arcs.append(
                LatticeArc(state, target if target < num_states else END, word, *costs, ids)
            )
    return Lattice.from_arcs(arcs)


def all_paths(lattice):
    """Return (cost, words, transition-ids, acoustic cost) for every path, cheapest first."""
    onward = {END: [(0.0, (), (), 0.0)]}
    for source, target, word, graph_cost, acoustic_cost, own_ids in reversed(lattice.arcs()):
        own_cost, own_words = graph_cost + SCALE * acoustic_cost, (word,) * (word != 0)
        onward.setdefault(source, []).extend(
            (own_cost + cost, own_words + words, own_ids + ids, acoustic_cost + acoustic)
            for cost, words, ids, acoustic in onward[target]
        )
    return sorted(onward[0])


def assert_deterministic(lattice):
    assert len(set(zip(lattice.source, lattice.word))) == lattice.num_arcs
    assert (lattice.targets()[lattice.word == 0] == END).all()


def hard_lattice(length):
    """Two words at every step, in two lanes that never meet: subsets hardly ever repeat."""
    rng = np.random.default_rng(0)
    arcs = [
        LatticeArc(0, 1),
        LatticeArc(0, 2),
        LatticeArc(2 * length + 1, END),
        LatticeArc(2 * length + 2, END),
    ]
    for state in range(1, 2 * length + 1):
        arcs += [LatticeArc(state, state + 2, word, rng.random(), 0, [state]) for word in (1, 2)]
    return Lattice.from_arcs(arcs)


@pytest.mark.parametrize("minimize", [False, True])
@pytest.mark.parametrize("beam", [0.0, 2.5, math.inf])
def test_each_word_sequence_keeps_its_best_path(beam, minimize):
    options = DeterminizeLatticeOptions(minimize=minimize)
    for seed in range(25):
        lattice = random_lattice(seed)
        result = determinize(lattice, beam=beam, acoustic_scale=SCALE, options=options)
        assert_deterministic(result)
        paths = all_paths(lattice)
        cutoff = paths[0][0] + beam + 1e-4
        best = sorted({path[1]: path for path in reversed(paths) if path[0] <= cutoff}.values())
        kept = [path for path in all_paths(result) if path[0] <= cutoff]
        assert [path[1:3] for path in kept] == [path[1:3] for path in best]
        np.testing.assert_allclose([p[::3] for p in kept], [p[::3] for p in best], atol=5e-3)


def test_the_noted_scale_is_the_default():
    lattice = Lattice.from_arcs(
        [LatticeArc(0, END, 1, 0, 10, [1]), LatticeArc(0, END, 1, 2, 0, [2])]
    )
    assert determinize(lattice).transition_ids.tolist() == [2]
    noted = determinize(lattice.with_notes(Notes(acoustic_scale=0.1)))
    assert noted.transition_ids.tolist() == [1]
    assert noted.notes.acoustic_scale == 0.1


def test_minimizing_merges_states_whose_futures_differ_by_a_constant():
    arcs = [
        LatticeArc(0, 1, 1),
        LatticeArc(0, 2, 2),
        LatticeArc(1, END, 3, 1, 2, [5, 6]),
        LatticeArc(2, END, 3, 4, 7, [8, 6]),
    ]
    arcs += [LatticeArc(1, END, 4, 2, 2, [5, 7]), LatticeArc(2, END, 4, 5, 7, [8, 7])]
    lattice = Lattice.from_arcs(arcs)
    smaller = determinize(lattice, options=DeterminizeLatticeOptions(minimize=True))
    assert smaller.num_states == determinize(lattice).num_states - 1


@pytest.mark.parametrize(
    "limit", [{"max_mem": 200_000}, {"max_mem": 1}, {"max_states": 100}, {"max_arcs": 100}]
)
def test_a_limit_narrows_the_beam_and_keeps_the_best_path(limit, caplog):
    lattice = hard_lattice(40)
    options = replace(DeterminizeLatticeOptions(max_mem=1_000_000), **limit)
    result = determinize(lattice, options=options)
    assert "narrowed" in caplog.text
    assert_deterministic(result)
    assert best_path(result).words.tolist() == best_path(lattice).words.tolist()
    assert result.num_states - 1 <= limit.get("max_states", math.inf)
    assert np.count_nonzero(result.word) <= limit.get("max_arcs", math.inf)
    assert (result.num_arcs > result.num_states) == (options.max_mem > 1)


def test_frame_costs_are_restored_from_the_raw_lattice():
    arcs = [
        LatticeArc(0, 1, 7, 1, 10, [1]),
        LatticeArc(1, 2, 0, 0, 20, [2]),
        LatticeArc(1, 2, 0, 0, 25, [3]),
    ]
    raw = Lattice.from_arcs([*arcs, LatticeArc(2, 3, 0, 0, 30, [2]), LatticeArc(3, END)])
    result = restore_frame_costs(determinize(raw), raw)
    assert result.transition_ids.tolist() == [1, 2, 2]
    assert result.acoustic_cost[result.id_counts == 1].tolist() == [10, 20, 30]


def test_an_empty_lattice_stays_empty():
    assert determinize(Lattice.from_arcs([])).is_empty


@pytest.mark.parametrize("seed", range(10))
def test_the_best_path_survives_costs_that_dwarf_the_beam(seed):
    lattice = random_lattice(seed)
    huge = replace(lattice, acoustic_cost=lattice.acoustic_cost * np.float32(1e25))
    result = determinize(huge, beam=1.0, acoustic_scale=SCALE)
    weights = huge.notes.weights(acoustic_scale=SCALE)
    assert best_path(result, weights).words.tolist() == best_path(huge, weights).words.tolist()
