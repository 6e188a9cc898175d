"""N-grams and added words are composed during the search, with the static graph's results."""

import math
import shutil

import numpy as np
import pytest

from kaldipy import Recognizer
from kaldipy.decoder import ComposedGraph, SearchGraph, lookahead_files
from kaldipy.errors import KaldipyError
from kaldipy.fst.compose import compose
from kaldipy.fst.core import Fst
from kaldipy.fst.files import write_fst
from kaldipy.fst.labels import erase_labels
from kaldipy.io.codecs import MATRIX
from kaldipy.io.symbols import SymbolTable
from kaldipy.io.tables import read_table
from kaldipy.lattice.files import LATTICE
from kaldipy.lattice.notes import Weights
from kaldipy.lattice.paths import nbest_paths
from kaldipy.lm.files import read_lm
from kaldipy.lm.to_fst import lm_to_fst
from kaldipy.model import DecodeOptions, Model
from kaldipy.search import DecodingPasses, Language, build_search
from tests.decoder.test_commands import toy  # noqa: F401
from tests.decoder.test_composed import prefix_tree, sentences
from tests.decoder.test_faster import INDEX, random_scores
from tests.lm import oracles
from tests.synthetic import LEXICON, RATE, speak

TABLE = SymbolTable(["<eps>", *oracles.WORDS, "#0"])
AS_DECODED = Weights(acoustic_scale=0.1)


@pytest.mark.parametrize("order", [1, 2, 3, 4])
def test_an_ngram_has_the_paths_of_its_fst(tmp_path, order):
    for seed in range(6):
        rng = np.random.default_rng(seed)
        lm = read_lm(
            oracles.write_ngrams(tmp_path, oracles.random_ngrams(seed, order, holes=seed % 2))
        )
        hcl, scores = prefix_tree(rng, 3 + seed % 2), random_scores(rng, 9)
        grammar = erase_labels(lm_to_fst(lm, TABLE), [TABLE["#0"]])
        wanted = sentences(SearchGraph.from_fst(compose(hcl, grammar), INDEX), scores, 3)
        graph = ComposedGraph.from_fsts(hcl, grammar, INDEX).with_ngram(lm, lm.labels(TABLE))
        assert wanted and sentences(graph, scores, 3) == pytest.approx(wanted, abs=1e-3)


def test_a_triphone_model_gives_the_static_graphs_lattices(synthetic, run, tmp_path):
    lines = (synthetic.train / "text").read_text().splitlines()
    (tmp_path / "text").write_text("".join(line.split(maxsplit=1)[1] + "\n" for line in lines))
    run("train-lm", "--order=3", tmp_path / "text", tmp_path / "lm.arpa")
    model, lm = Model.open(synthetic.packed("tri1")), read_lm(tmp_path / "lm.arpa")
    wide = DecodeOptions(beam=60, lattice_beam=8, acoustic_scale=0.02)
    static = build_search(model, graph=model.cached_graph(lm=lm), options=wide)
    composed = build_search(model, Language(ngram=lm), options=wide)
    assert composed.composes and not static.composes
    speaker = list(read_table(f"scp:{synthetic.test}/feats.scp", MATRIX))[:4]

    def best(search):
        for _, lattice in DecodingPasses(model, search).run([speaker]):
            for path in nbest_paths(lattice, 3):
                yield search.words.symbols(path.words), path.graph_cost + 0.02 * path.acoustic_cost

    found, wanted = list(best(composed)), list(best(static))
    assert [words for words, _ in found] == [words for words, _ in wanted]
    assert [cost for _, cost in found] == pytest.approx([cost for _, cost in wanted], abs=0.05)
    assert len(found) > len(speaker)


@pytest.mark.parametrize("kind", ["experiment", "vosk"])
def test_a_word_is_added_to_the_g_beside_a_graph(
    synthetic, vosk_lookahead_folder, tmp_path, monkeypatch, kind
):
    folder, lang = tmp_path / "model", synthetic.lang
    if kind == "vosk":
        shutil.copytree(vosk_lookahead_folder, folder)
        shutil.copy(vosk_lookahead_folder.parent / "exp/tree", folder)
    else:
        shutil.copytree(synthetic.graph("tri1").parent, folder)
        shutil.copy(synthetic.packed("tri1") / "lexicon.txt", folder)
        shutil.copy(lang / "phones.txt", folder)
    monkeypatch.setitem(LEXICON, "SAME", ["s", "a", "m", "e"])
    samples = speak(["AKI", "SAME", "MI"], seed=5)[0]
    recognizer = Recognizer(folder, add_words=["Same s a m e", "mi m i"])
    assert recognizer.transcribe(samples, RATE).text == "AKI Same mi"


def test_a_static_graph_alone_takes_no_word(vosk_folder, run):
    (vosk_folder.parent / "new.txt").write_text("Tomako t o m a k o\n")
    flags = f"--model={vosk_folder}", f"--add-words={vosk_folder.parent}/new.txt"
    assert "has no G.fst" in run("transcribe", *flags, "docs/hello.flac", status=1).stderr


def test_a_large_lookahead_graph_is_laid_out_once(vosk_lookahead_folder, tmp_path, monkeypatch):
    monkeypatch.setenv("KALDIPY_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(lookahead_files, "_WORTH_CACHING", 0)
    folder, samples = shutil.copytree(vosk_lookahead_folder, tmp_path / "m"), speak(["KO", "MI"])[0]
    assert Recognizer(folder).transcribe(samples, RATE).text == "KO MI"
    with monkeypatch.context() as patch:
        patch.delattr(lookahead_files, "read_fst")
        assert Recognizer(folder).transcribe(samples, RATE).text == "KO MI"
    (grammar := folder / "graph/Gr.fst").write_bytes(grammar.read_bytes()[:-9])
    with pytest.raises(KaldipyError, match=r"Gr\.fst: the FST is cut short"):
        Recognizer(folder)


def test_biglm_swaps_each_words_cost(toy, run, tmp_path):  # noqa: F811
    """The toy graph charges 1 for each word, which is what the old G says."""
    write_fst(Fst.from_arcs([(0, 0, 1, 1, 1.0), (0, 0, 2, 2, 1.0)], {0: 0.0}), "old.fst")
    ngrams = oracles.random_ngrams(3, 3)
    write_fst(lm_to_fst(read_lm(oracles.write_ngrams(tmp_path, ngrams)), TABLE), "new.fst")
    run("gmm-latgen-faster", "--lattice-beam=99", "mdl", "fst", "ark:feats", "ark:plain")
    run("gmm-latgen-biglm-faster", "mdl", "fst", "old.fst", "new.fst", "ark:feats", "ark:swapped")
    compared = 0
    for (_, plain), (_, swapped) in zip(
        *(read_table(f"ark:{n}", LATTICE) for n in ("plain", "swapped"))
    ):
        before = {
            tuple(path.words): path.graph_cost
            for path in nbest_paths(plain, 1000, weights=AS_DECODED)
        }
        for path in nbest_paths(swapped, 5, weights=AS_DECODED):
            new = -math.fsum(oracles.word_scores(ngrams, TABLE.symbols(path.words)))
            assert path.graph_cost == pytest.approx(
                before[*path.words,] - len(path.words) + new, abs=1e-3
            )
            compared += 1
    assert compared > 5


def test_another_models_grammar_is_refused(vosk_lookahead_folder, tmp_path):
    folder = shutil.copytree(vosk_lookahead_folder, tmp_path / "m")
    write_fst(Fst.linear(range(1, 100)), folder / "graph/Gr.fst")
    with pytest.raises(KaldipyError, match=r"Gr\.fst has 99 words, of which"):
        Recognizer(folder)


def test_phrases_may_be_a_json_list_and_narrow_audio_is_warned_of(vosk_folder, tmp_path, caplog):
    (tmp_path / "list.json").write_text('[\n "ko mi",\n "aki"]', encoding="utf-8-sig")
    recognizer, samples = (
        Recognizer(vosk_folder, words=tmp_path / "list.json"),
        speak(["KO", "MI"])[0],
    )
    assert recognizer.transcribe(samples, RATE).text == "ko mi"
    assert "lacks the high" not in caplog.text
    recognizer.transcribe(samples, 8001)
    assert "Audio at 8001 Hz lacks the high" in caplog.text
    (tmp_path / "list.json").write_text('["ko mi", "aki"')
    with pytest.raises(KaldipyError, match="not valid JSON"):
        Recognizer(vosk_folder, grammar=tmp_path / "list.json")
