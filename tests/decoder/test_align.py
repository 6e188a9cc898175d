"""Forced alignment against exhaustive search, and against Kaldi's."""

import numpy as np
import pytest

from kaldipy.decodable import MatrixDecodable
from kaldipy.decoder.align import AlignmentError, AlignOptions, ViterbiAligner
from kaldipy.errors import UsageError
from kaldipy.fst.core import Fst
from kaldipy.graph.training import TrainingGraphCompiler
from kaldipy.io.codecs import INT_VECTOR
from kaldipy.io.tables import read_table
from tests.graph.test_training_graphs import DISAMBIGUATION, LEXICON, paths
from tests.hmm import toys


def compiled(words, kind="plain"):
    model, tree, _ = toys.system(kind)
    return model, TrainingGraphCompiler(model, tree, LEXICON, [DISAMBIGUATION]).compile(words)


def planted(model, ids):
    scores = np.full((len(ids), model.num_pdfs), -20.0)
    scores[np.arange(len(ids)), model.pdf[ids]] = 0
    return MatrixDecodable(scores)


@pytest.mark.parametrize("kind", toys.HMMS)
def test_the_best_of_all_paths_is_found(kind):
    model, graph = compiled([1, 2], kind)
    every = list(paths(graph, 8, graph.start))
    ids, costs = np.array([p[0] for p in every]), np.array([p[2] for p in every])
    aligner = ViterbiAligner(model, AlignOptions(acoustic_scale=0.5))
    for seed in range(10):
        scores = np.random.default_rng(seed).normal(0, 3, (8, model.num_pdfs)).astype(np.float32)
        on_path = scores[np.arange(8), model.pdf[ids]]
        totals = costs - (model.log_probs[ids] + 0.5 * on_path).sum(axis=1)
        found = aligner.align(graph, MatrixDecodable(scores))
        chosen = ids.tolist().index(found.transition_ids.tolist())
        assert found.cost == pytest.approx(totals.min(), abs=1e-4) == totals[chosen]
        assert found.words.tolist() == [1, 2]
        np.testing.assert_array_equal(found.frame_log_likelihoods, on_path[chosen])


def test_a_long_utterance_equals_plain_dynamic_programming():
    """It spans many blocks of scores, and outgrows the first room for steps."""
    random = np.random.default_rng(0)
    model, graph = compiled(random.integers(1, 3, 60).tolist())
    scores = random.normal(0, 1, (700, model.num_pdfs)).astype(np.float32)
    sources, skips = graph.sources(), graph.ilabel == 0
    weights = graph.weight - model.log_probs[graph.ilabel]
    best = np.where(np.arange(graph.num_states) == graph.start, 0.0, np.inf)

    def skip():
        for _ in range(3):
            np.minimum.at(best, graph.next_state[skips], (best[sources] + weights)[skips])

    for row in scores:
        skip()
        arriving = best[sources] + weights - row[model.pdf[graph.ilabel]]
        best = np.full(graph.num_states, np.inf)
        np.minimum.at(best, graph.next_state[~skips], arriving[~skips])
    skip()
    found = ViterbiAligner(model, AlignOptions(beam=1e4)).align(graph, MatrixDecodable(scores))
    assert found.cost == pytest.approx((best + graph.final).min(), abs=1e-2)


def test_the_retry_beam_rescues_a_path_that_starts_badly():
    model = toys.system()[0]
    graph = Fst.from_arcs(
        [(0, 1, 1, 0, 0), (1, 1, 1, 0, 0), (0, 2, 1, 0, 9), (2, 2, 1, 0, 0)], {2: 0}
    )
    scores = MatrixDecodable(np.zeros((5, model.num_pdfs)))
    with pytest.raises(AlignmentError, match="within beam 4"):
        ViterbiAligner(model, AlignOptions(beam=4, min_active=1)).align(graph, scores)
    options = AlignOptions(beam=4, retry_beam=16, min_active=1)
    assert ViterbiAligner(model, options).align(graph, scores).retried


def test_careful_alignment_notices_speech_beyond_the_transcript():
    model, tree, answer = toys.system(width=1, centre=0)
    graph = TrainingGraphCompiler(model, tree, LEXICON, [DISAMBIGUATION]).compile([2])
    once = list(toys.alignments(model, tree, answer, [4], 4)[1])
    careful = ViterbiAligner(model, AlignOptions(beam=10, careful=True, min_active=1))
    assert len(careful.align(graph, planted(model, once)).transition_ids) == 4
    assert ViterbiAligner(model).align(graph, planted(model, once * 2)).words.tolist() == [2]
    with pytest.raises(AlignmentError):
        careful.align(graph, planted(model, once * 2))


def test_failures_say_why():
    model, graph = compiled([1, 2])
    aligner, scores = ViterbiAligner(model), np.zeros((9, model.num_pdfs))
    foreign = graph._replace(ilabel=graph.ilabel + 10_000)
    for searched, matrix, reason in [
        (graph, scores[:3], "needs at least 4 frames"),
        (graph, scores[:0], "no frames"),
        (graph, scores[:, :2], "scores for 2 pdfs"),
        (Fst.empty(), scores, "empty"),
        (foreign, scores, "compile the graph with this model"),
        (Fst.from_arcs([(0, 1, 0, 0, -1), (1, 0, 0, 0, 0)], {1: 0}), scores, "negative cost"),
    ]:
        with pytest.raises(AlignmentError, match=reason):
            aligner.align(searched, MatrixDecodable(matrix))


def test_kaldis_best_paths_are_found_again_from_their_words(run, kaldi_ref, tmp_path):
    an4, tri1, scale = kaldi_ref / "an4", kaldi_ref / "an4/tri1", "--acoustic-scale=0.083333"
    ids = dict(map(str.split, (an4 / "lang/words.txt").read_text().splitlines()))
    lines = map(str.split, (tri1 / "test.hyp").read_text().splitlines())
    text = "".join(f"{key} {' '.join(map(ids.get, words))}\n" for key, *words in lines)
    (tmp_path / "text").write_text(text)
    tables = (f"ark:{an4}/test/{name}" for name in ("cmvn.ark", "feats.ark"))
    features = run("apply-cmvn", f"--utt2spk=ark:{an4}/test/utt2spk", *tables, "ark:-").stdout
    run(
        *("gmm-align", scale, "--self-loop-scale=0.1", tri1 / "tree", tri1 / "final.mdl"),
        *(an4 / "lang/L.fst", "ark:-", f"ark:{tmp_path}/text", f"ark:{tmp_path}/ali"),
        stdin=run("add-deltas", "ark:-", "ark:-", stdin=features).stdout,
    )
    ours, theirs = (
        dict(read_table(f"ark:{path}", INT_VECTOR))
        for path in (tmp_path / "ali", tri1 / "test.ali")
    )
    assert np.mean([np.array_equal(ours[key], theirs[key]) for key in theirs]) > 0.95


def test_an_array_of_scores_is_refused_with_the_cure():
    model, graph = compiled([1])
    with pytest.raises(UsageError, match="MatrixDecodable"):
        ViterbiAligner(model).align(graph, np.zeros((8, model.num_pdfs), np.float32))
