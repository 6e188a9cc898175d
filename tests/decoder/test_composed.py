import math

import numpy as np
import pytest

from kaldipy.decodable import MatrixDecodable
from kaldipy.decoder import _expansion, _trellis
from kaldipy.decoder.composed_graph import ComposedGraph
from kaldipy.decoder.faster import FasterDecoder
from kaldipy.decoder.options import LatticeOptions, SearchOptions
from kaldipy.decoder.protocol import SearchError
from kaldipy.decoder.search_graph import SearchGraph
from kaldipy.errors import MismatchError
from kaldipy.fst.compose import compose
from kaldipy.fst.core import NO_STATE, Fst, GraphError
from kaldipy.lattice.paths import nbest_paths
from tests.decoder.test_faster import INDEX, SCALE, random_graph, random_scores, total

OPEN = SearchOptions(beam=math.inf, acoustic_scale=SCALE)


@pytest.fixture(autouse=True)
def _little_room(monkeypatch):
    """Make every test drop its states, and grow, many times."""
    monkeypatch.setattr(_trellis, "_FIRST_CAPACITY", 8)
    monkeypatch.setattr(_expansion, "_FIRST_CAPACITY", 4)


def prefix_tree(rng, num_words):
    """A loop of words, some with two pronunciations, whose labels come where they are certain."""
    words = [*range(1, num_words + 1), *rng.integers(1, num_words + 1, num_words // 2)]
    spellings = [tuple(rng.integers(1, len(INDEX), rng.integers(1, 4))) for _ in words]
    states, arcs = {(): 0}, [(0, 0, 6, 0, 1.0)]
    for word, spelling in zip(words, spellings):
        for length in range(1, len(spelling) + 1):
            if (prefix := spelling[:length]) not in states:
                state = states[prefix] = len(states)
                arcs += [(states[prefix[:-1]], state, prefix[-1], 0, rng.uniform(0, 1))]
                arcs += [(state, state, prefix[-1], 0, 0.5)]
        arcs.append((states[spelling], 0, rng.integers(2), word, rng.uniform(0, 1)))
    return Fst.from_arcs(arcs, {0: 0.25})


def random_grammar(rng, num_words, num_states=6):
    """It backs off, has more than one arc for a word, and rewrites some."""
    arcs = [(0, rng.integers(num_states), w, w, rng.uniform(0, 5)) for w in range(1, num_words)]
    for state in range(1, num_states):
        for word in rng.integers(1, num_words + 2, rng.integers(0, 2 + num_words // 3)):
            written = word if rng.random() < 0.8 else rng.integers(3)
            arcs.append((state, rng.integers(num_states), word, written, rng.uniform(-0.5, 3)))
        for _ in range(rng.integers(1, 3)):
            arcs.append((state, rng.integers(state), 0, 9 * (rng.random() < 0.1), rng.random()))
    final = {state: rng.uniform(0, 2) for state in range(num_states) if rng.random() < 0.5}
    return Fst.from_arcs(arcs, {0: 1.0, **final}, start=num_states - 1)


def sentences(graph, scores, beam, options=OPEN):
    decoder = FasterDecoder(graph, options, lattice=LatticeOptions(beam))
    try:
        paths = nbest_paths(decoder.decode(MatrixDecodable(scores)), 100_000)
    except SearchError:
        return {}
    return {tuple(p.words): total(p) for p in paths if total(p) <= total(paths[0]) + beam - 1e-3}


@pytest.mark.parametrize("shape", ["tree", "large tree", "random", "cycles"])
def test_with_open_beams_it_equals_the_static_search(shape):
    compared = 0
    for seed in range(4 if shape == "large tree" else 30):
        rng = np.random.default_rng(seed)
        num_words = {"tree": 8, "large tree": 700}.get(shape, 4)
        if "tree" in shape:
            hcl = prefix_tree(rng, num_words)
        else:
            hcl = random_graph(rng, rng.integers(1, 12), fan_out=5, cycles=shape == "cycles")
        grammar, scores = random_grammar(rng, num_words), random_scores(rng, rng.integers(1, 8))
        static = compose(hcl, grammar)
        # Paths round a cycle of epsilons are left out, and which those are depends on the graph.
        if static.start == NO_STATE or not hcl.olabel.any():
            continue
        beam = {"cycles": 0.002, "large tree": 0.7}.get(shape, 2.0)
        if shape == "cycles":
            hcl = hcl._replace(olabel=np.where(hcl.ilabel == 0, np.int32(0), hcl.olabel))
            if (static := compose(hcl, grammar)).start == NO_STATE or not hcl.olabel.any():
                continue
        wanted = sentences(SearchGraph.from_fst(static, INDEX), scores, beam)
        found = sentences(ComposedGraph.from_fsts(hcl, grammar, INDEX), scores, beam)
        assert found == pytest.approx(wanted, abs=1e-3), seed
        compared += len(wanted)
    assert compared > 20


def test_results_depend_neither_on_the_room_nor_on_how_frames_arrive(monkeypatch):
    rng = np.random.default_rng(1)
    graph = ComposedGraph.from_fsts(prefix_tree(rng, 200), random_grammar(rng, 200, 60), INDEX)
    scores, narrow = random_scores(rng, 300), SearchOptions(4, 30, 5, acoustic_scale=SCALE)
    cramped, stream = FasterDecoder(graph, narrow), MatrixDecodable(scores[:0], finished=False)
    monkeypatch.setattr(_expansion, "_FIRST_CAPACITY", 1 << 20)
    roomy = FasterDecoder(graph, narrow)
    for block in np.array_split(scores, 43):
        stream.append(block)
        cramped.advance(stream)
        assert cramped.trace()[0].tolist() == cramped.partial().words.tolist()
    for _ in range(2):  # the second time, the states are there already
        roomy.start()
        roomy.advance(MatrixDecodable(scores))
        assert roomy.partial().alignment.tolist() == cramped.partial().alignment.tolist()
        assert roomy.partial().graph_cost == cramped.partial().graph_cost
    assert len(cramped._trellis._graph.cells) > 4  # so it has dropped its states


def test_look_ahead_charges_a_word_before_its_label():
    """A beam of one state finds the word that G prefers, though HCL writes it at the very end."""
    arcs = [(0, 1, 1, 0, 0.0), (1, 0, 3, 7, 0.0), (0, 2, 2, 0, 0.0), (2, 0, 3, 8, 0.0)]
    arcs += [(2, 0, 4, 9, 0.0), (0, 3, 4, 0, 0.0), (3, 0, 3, 5, 0.0)]
    words = [(0, 1, 7, 7, 9.0), (0, 1, 8, 8, 1.0), (0, 1, 9, 9, 6.0)]
    graph = ComposedGraph.from_fsts(
        Fst.from_arcs(arcs, {0: 0}), Fst.from_arcs(words, {1: 0}), INDEX
    )
    greedy = SearchOptions(beam=0.01, min_active=0, acoustic_scale=SCALE)
    scores = np.array([[-1, -2, -9, 0], [-9, -9, 0, -9]], np.float32)
    assert sentences(graph, scores, 1.0, greedy) == pytest.approx({(8,): 1 + 2 * SCALE})


def test_another_grammar_shares_hcl_and_a_strange_one_is_refused():
    hcl = Fst.from_arcs([(0, 0, 1, 10, 0.0), (0, 0, 2, 20, 0.0)], {0: 0.0})
    graph, scores = ComposedGraph.from_fsts(hcl, Fst.linear([10, 20]), INDEX), np.zeros((2, 4))
    assert [*sentences(graph.with_grammar(Fst.linear([20, 20])), scores, 9)] == [(20, 20)]
    assert [*sentences(graph, scores, 9)] == [(10, 20)]
    with pytest.raises(MismatchError, match="none of the words"):
        graph.with_grammar(Fst.linear([30]))
    with pytest.raises(GraphError, match="empty"):
        graph.with_grammar(Fst.empty())
    with pytest.raises(GraphError, match="word-id 2000000000"):
        ComposedGraph.from_fsts(Fst.from_arcs([(0, 0, 1, 2 * 10**9, 0)], {0: 0}), hcl, INDEX)
    looping = Fst.from_arcs([(0, 0, 1, 10, 0), (0, 1, 0, 7, 0), (1, 0, 0, 0, 0)], {0: 0.0})
    with pytest.raises(GraphError, match="label 7 on a cycle of epsilons"):
        ComposedGraph.from_fsts(looping, Fst.linear([10, 7, 10]), INDEX)


def test_a_partial_lattice_leaves_the_search_as_it_was():
    rng = np.random.default_rng(2)
    graph = ComposedGraph.from_fsts(prefix_tree(rng, 20), random_grammar(rng, 20), INDEX)
    scores = random_scores(rng, 12)
    decoder = FasterDecoder(graph, OPEN, lattice=LatticeOptions(1.0))
    decoder.advance(MatrixDecodable(scores[:7]))
    [first] = nbest_paths(decoder.partial_lattice(), 1)
    assert first.words.tolist() == decoder.partial().words.tolist()
    assert decoder.final_relative_cost == pytest.approx(
        total(decoder.best()) - total(decoder.partial()), abs=1e-3
    )
    decoder.advance(MatrixDecodable(scores))
    found = {tuple(path.words) for path in nbest_paths(decoder.finish(), 1000)}
    assert found >= set(sentences(graph, scores, 1.0)) != set()
