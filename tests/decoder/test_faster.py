import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from kaldipy.decodable import MatrixDecodable
from kaldipy.decoder import _trellis
from kaldipy.decoder.faster import FasterDecoder
from kaldipy.decoder.options import LatticeOptions, SearchOptions
from kaldipy.decoder.protocol import SearchError, decode
from kaldipy.decoder.search_graph import SearchGraph
from kaldipy.decoder.simple import SimpleDecoder
from kaldipy.errors import MismatchError, UsageError
from kaldipy.fst.core import Fst, GraphError
from kaldipy.lattice.paths import best_path, nbest_paths

INDEX = np.array([-1, 0, 1, 2, 3, 0, 1])  # labels 5 and 6 share their scores with 1 and 2
SCALE = 0.7
EXACT = SearchOptions(beam=math.inf, acoustic_scale=SCALE, allow_partial=True)


@pytest.fixture(autouse=True)
def _small_pool(monkeypatch):
    """Make every test prune and grow its pool many times."""
    monkeypatch.setattr(_trellis, "_FIRST_CAPACITY", 8)


def random_graph(rng, num_states, *, fan_out=3, cycles=False):
    arcs = []
    for state in range(num_states):
        for number in range(1 + rng.integers(fan_out)):
            target = rng.integers(num_states)
            is_epsilon = number > 0 and rng.random() < 0.5 and (cycles or target > state)
            label = 0 if is_epsilon else rng.integers(1, len(INDEX))
            word = rng.integers(1, 4) if rng.random() < 0.4 else 0
            arcs.append((state, target, label, word, rng.uniform(0 if cycles else -0.5, 3)))
    final = {state: rng.uniform(0, 2) for state in range(num_states) if rng.random() < 0.4}
    return Fst.from_arcs(arcs, final)


def random_scores(rng, frames):
    return rng.normal(-5, 2, (frames, 4)).astype(np.float32)


def faster(fst, options=EXACT, **lattice):
    graph = SearchGraph.from_fst(fst, INDEX)
    return FasterDecoder(graph, options, lattice=LatticeOptions(**lattice) if lattice else None)


def total(path):
    return path.graph_cost + SCALE * path.acoustic_cost


def brute_force(fst, scores):
    """Map every word sequence to the (cost, acoustic cost, labels) of its best complete path."""
    best = {}

    def walk(state, words, labels, graph_cost, acoustic_cost):
        cost = graph_cost + fst.final[state] + SCALE * acoustic_cost
        if len(labels) == len(scores) and cost < best.get(words, [math.inf])[0]:
            best[words] = cost, acoustic_cost, labels
        for _, target, label, word, weight in fst.arcs(state):
            longer = (*words, word) if word else words
            if not label:
                walk(target, longer, labels, graph_cost + weight, acoustic_cost)
            elif len(labels) < len(scores):
                score = float(scores[len(labels), INDEX[label]])
                walk(target, longer, (*labels, label), graph_cost + weight, acoustic_cost - score)

    walk(fst.start, (), (), 0.0, 0.0)
    return best


@pytest.mark.parametrize("cycles", [False, True])
@pytest.mark.parametrize("seed", range(30))
def test_best_path_equals_the_simple_decoders(seed, cycles):
    rng = np.random.default_rng(seed)
    fst = random_graph(rng, rng.integers(1, 25), fan_out=7, cycles=cycles)
    scores = MatrixDecodable(random_scores(rng, rng.integers(0, 25)))
    fast, simple = faster(fst), SimpleDecoder(fst, INDEX, EXACT)
    for decoder in (fast, simple):
        decoder.advance(scores)
    assert fast.reached_final == simple.reached_final
    for ours, oracle in [(fast.partial(), simple.partial()), (fast.best(), simple.best())]:
        assert ours.words.tolist() == oracle.words.tolist()
        assert ours.word_frames.tolist() == oracle.word_frames.tolist()
        assert ours.alignment.tolist() == oracle.alignment.tolist()
        assert ours.graph_cost == pytest.approx(oracle.graph_cost, abs=1e-3)
        assert ours.acoustic_cost == pytest.approx(oracle.acoustic_cost, abs=1e-3)
    for lattice in (fast.finish(), decode(faster(fst, lattice_beam=1.0), scores)):
        path = best_path(lattice)
        assert path.words.tolist() == oracle.words.tolist()
        assert path.transition_ids.tolist() == oracle.alignment.tolist()
        assert total(path) == pytest.approx(total(oracle), abs=1e-3)


@pytest.mark.parametrize("beam", [0.0, 3.0, 6.0, math.inf])
def test_lattices_hold_the_word_sequences_that_brute_force_finds(beam):
    compared = 0
    for seed in range(40):
        rng = np.random.default_rng(seed)
        fst, scores = random_graph(rng, 6), random_scores(rng, 6)
        if not (truth := brute_force(fst, scores)):
            continue
        cutoff = min(truth.values())[0] + beam + 1e-4
        lattice = decode(faster(fst, lattice_beam=beam), MatrixDecodable(scores))
        paths = nbest_paths(lattice, 100_000)
        assert len({tuple(path.words) for path in paths}) == len(paths)
        within = {tuple(path.words): path for path in paths if total(path) <= cutoff}
        assert set(within) == {words for words, best in truth.items() if best[0] <= cutoff}
        assert {arc for path in within.values() for arc in path.arcs} == {*range(lattice.num_arcs)}
        for words, path in within.items():
            cost, acoustic_cost, _ = truth[words]
            assert (total(path), path.acoustic_cost) == pytest.approx(
                (cost, acoustic_cost), abs=1e-3
            )
            own_scores = scores[np.arange(len(scores)), INDEX[path.transition_ids]]
            assert -own_scores.sum() == pytest.approx(acoustic_cost, abs=1e-3)
            compared += 1
    assert compared >= 20


def test_a_raw_lattice_has_each_frames_own_score():
    rng = np.random.default_rng(3)
    fst, scores = random_graph(rng, 30, fan_out=5), random_scores(rng, 200)
    decoder = faster(fst, lattice_beam=3.0, determinize_lattice=False)
    lattice = decode(decoder, MatrixDecodable(scores))
    emitting = lattice.id_counts == 1
    frames = lattice.state_times[lattice.source[emitting]]
    expected = -scores[frames, INDEX[lattice.transition_ids]]
    assert len(expected) > 200
    np.testing.assert_allclose(lattice.acoustic_cost[emitting], expected, atol=1e-4)
    assert not lattice.acoustic_cost[~emitting].any()


@pytest.mark.parametrize("chunk", [1, 7, 100])
def test_the_result_depends_on_neither_chunks_nor_earlier_utterances(chunk):
    rng = np.random.default_rng(0)
    fst, scores = random_graph(rng, 300, fan_out=6), random_scores(rng, 150)
    options = SearchOptions(beam=6, max_active=40, min_active=15, allow_partial=True)
    decoder = faster(fst, options, lattice_beam=2.0)
    whole = decode(decoder, MatrixDecodable(scores))
    stream = MatrixDecodable(scores[:0], finished=False)
    decoder.start()
    for first in range(0, len(scores), chunk):
        stream.append(scores[first : first + chunk])
        decoder.advance(stream)
        assert len(decoder.partial().alignment) == stream.num_frames_ready
    assert decoder.finish().arcs() == whole.arcs()
    with pytest.raises(UsageError, match="start"):
        decoder.advance(stream)


@pytest.mark.parametrize(
    ("limits", "survivors"),
    [
        ({"beam": 100.0}, 50),
        ({"beam": 9.5}, 10),
        ({"beam": 100.0, "max_active": 20}, 20),
        ({"beam": 9.5, "min_active": 30}, 30),
    ],
)
def test_beam_and_active_limits(limits, survivors):
    """Word w starts w - 1 behind the best, and nothing else separates the words."""
    arcs = [(0, word, 1, word, word - 1.0) for word in range(1, 51)]
    arcs += [(word, word, 1, 0, 0.0) for word in range(1, 51)]
    fst = Fst.from_arcs(arcs, dict.fromkeys(range(1, 51), 0.0))
    decoder = faster(fst, SearchOptions(**{"min_active": 0, **limits}), lattice_beam=100.0)
    lattice = decode(decoder, MatrixDecodable(np.zeros((4, 4))))
    assert sorted(lattice.word[lattice.word > 0]) == list(range(1, survivors + 1))


@pytest.mark.parametrize("make", [faster, lambda fst, options: SimpleDecoder(fst, INDEX, options)])
def test_utterances_that_do_not_fit_the_graph(make):
    fst, scores = Fst.linear([1, 2, 3]), np.zeros((4, 4))
    strict = make(fst, SearchOptions())
    with pytest.raises(SearchError, match="final state"):
        decode(strict, MatrixDecodable(scores[:2]))
    with pytest.raises(SearchError, match="past frame 3"):
        decode(strict, MatrixDecodable(scores))
    with pytest.raises(SearchError, match="past frame 0"):
        decode(strict, MatrixDecodable(scores - np.inf))
    with pytest.raises(MismatchError, match=r"needs 4 .* gives 3"):
        decode(strict, MatrixDecodable(scores[:, :3]))
    assert best_path(decode(strict, MatrixDecodable(scores[:3]))).words.tolist() == [1, 2, 3]
    lenient = make(fst, EXACT)
    assert best_path(decode(lenient, MatrixDecodable(scores[:2]))).words.tolist() == [1, 2]


def test_graphs_that_do_not_fit_the_model():
    with pytest.raises(GraphError, match=r"HCLG has .* up to 7, but final.mdl .* 1 to 6"):
        SearchGraph.from_fst(Fst.linear([7]), INDEX, graph_name="HCLG", model_name="final.mdl")
    with pytest.raises(GraphError, match="empty"):
        SearchGraph.from_fst(Fst.empty(), INDEX)


def test_negative_and_huge_epsilon_cycles_do_not_hang():
    fst = Fst.from_arcs([(0, 1, 0, 1, -1.0), (1, 0, 0, 2, -1.0), (1, 2, 1, 0, 0.0)], {2: 0.0})
    assert best_path(decode(faster(fst), MatrixDecodable(np.zeros((1, 4))))).words.tolist() == [1]
    with pytest.raises(GraphError, match="negative"):
        SimpleDecoder(fst, INDEX)
    ring = Fst.from_arcs([(state, (state + 1) % 3000, 0, 0, 1.0) for state in range(3000)], {0: 0})
    with pytest.raises(GraphError, match="3,000 states"):
        SearchGraph.from_fst(ring, INDEX)


@pytest.mark.parametrize("lattice", [{}, {"lattice_beam": 1.0}])
def test_memory_grows_no_faster_than_the_utterance(lattice):
    rng = np.random.default_rng(1)
    fst, scores = random_graph(rng, 200, fan_out=5), random_scores(rng, 10_000)
    decoder = faster(fst, **lattice)
    result = decode(decoder, MatrixDecodable(scores))
    assert result.num_frames == len(scores)
    assert len(decoder._trellis._pool.links) < 30 * len(scores)  # the search made 600 a frame


@pytest.mark.parametrize(
    ("column", "value"),
    [
        ("next_state", 10**6),
        ("next_state", -1),
        ("ilabel", -5),
        ("ilabel", 10**6),
        ("olabel", -1),
        ("offsets", 10**9),
        ("offsets", -1),
        ("weight", np.nan),
        ("final", -np.inf),
    ],
)
def test_a_corrupt_graph_never_reaches_a_kernel(monkeypatch, column, value):
    for name in ("without_epsilon_cycles", "lay_out"):
        monkeypatch.setattr(f"kaldipy.decoder.search_graph.{name}", None)
    fst = random_graph(np.random.default_rng(0), 10)
    getattr(fst, column)[3] = value
    with pytest.raises(GraphError):
        SearchGraph.from_fst(fst, INDEX)


def test_only_the_scores_that_the_graph_uses_are_asked_for():
    class Recording(MatrixDecodable):
        def fill(self, first_frame, out, indices=None):
            asked.append(indices.tolist())
            super().fill(first_frame, out, indices)

    asked, scores = [], np.arange(200.0).reshape(2, 100)
    decoder = FasterDecoder(SearchGraph.from_fst(Fst.linear([70, 30]), np.arange(100)))
    decoder.advance(Recording(scores))
    assert asked == [[0, 30, 70]]
    assert decoder.best().acoustic_cost == pytest.approx(-(70 + 130), abs=1e-3)


def test_streams_that_share_a_graph_do_not_disturb_each_other():
    rng = np.random.default_rng(2)
    graph = SearchGraph.from_fst(random_graph(rng, 300, fan_out=6), INDEX)
    utterances = [random_scores(rng, 120) for _ in range(6)]

    def in_pieces(scores):
        decoder, stream = FasterDecoder(graph, EXACT), MatrixDecodable(scores[:0], finished=False)
        for piece in np.split(scores, 12):
            stream.append(piece)
            decoder.advance(stream)
        return decoder.finish().arcs()

    alone = list(map(in_pieces, utterances))
    assert len(graph._static._idle_tables) == 1
    with ThreadPoolExecutor(3) as pool:
        assert list(pool.map(in_pieces, utterances)) == alone


def test_word_ids_beyond_sixteen_bits():
    fst = Fst.from_arcs([(0, 1, 1, 70_000, 0.0)], {1: 0.0})
    lattice = decode(faster(fst), MatrixDecodable(np.zeros((1, 4))))
    assert best_path(lattice).words.tolist() == [70_000]
