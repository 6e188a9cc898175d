import gc
import shutil
import weakref

import numpy as np
import pytest

from kaldipy.feat.pipeline import FeaturePipeline
from kaldipy.io.codecs import MATRIX
from kaldipy.io.tables import TableWriter, read_table
from kaldipy.lattice.files import LATTICE
from kaldipy.lattice.paths import best_path
from kaldipy.model.base import Model
from kaldipy.scoring.edits import count_errors
from kaldipy.search.graph import GraphSearch
from kaldipy.search.passes import DecodingPasses
from kaldipy.search.speakers import group_by_speaker


def by_key(text):
    return {key: words for key, *words in map(str.split, text.splitlines())}


def error_rate(references, hypotheses):
    errors = sum(count_errors(references[key], hypotheses[key]).errors for key in references)
    return 100 * errors / sum(map(len, references.values()))


@pytest.fixture(scope="module")
def recognise(run):
    def words(*argv, stdin=b""):
        return by_key(run("lattice-best-path", stdin=run("decode", *argv, stdin=stdin).stdout).text)

    return words


@pytest.fixture(scope="module")
def packed(synthetic):
    return synthetic.packed("tri3")


@pytest.mark.parametrize("system", ["tri1", "tri3"])
def test_the_pipe_gives_words_with_no_flag(synthetic, run, recognise, monkeypatch, system):
    monkeypatch.setenv("KALDIPY_MODEL", str(synthetic.graph(system).parent))
    features = run("compute-mfcc", *sorted((synthetic.test / "wav").iterdir())).stdout
    assert error_rate(synthetic.transcripts, recognise(stdin=features)) < 10


def test_threads_and_the_order_of_input_change_nothing(synthetic, run, recognise, tmp_path):
    lines = (synthetic.test / "feats.scp").read_text().splitlines(keepends=True)
    (tmp_path / "mixed.scp").write_text("".join(lines[::2] + lines[1::2]))
    flags = ["--model", synthetic.graph("tri3").parent, "--utt2spk", synthetic.test / "utt2spk"]
    plain = f"scp:{synthetic.test}/feats.scp"
    assert (
        run("decode", *flags, plain).stdout
        == run("decode", "--num-threads=3", *flags, plain).stdout
    )
    assert recognise(*flags, f"scp:{tmp_path}/mixed.scp") == recognise(*flags, plain)


def test_a_packed_model_compiles_its_graph_once(synthetic, run, recognise, packed):
    argv = ["--model", packed, f"scp:{synthetic.test}/feats.scp"]
    assert error_rate(synthetic.transcripts, recognise(*argv)) < 10
    assert "Compiling" not in run("decode", *argv).stderr


def test_a_changed_lexicon_gets_a_new_graph(packed, tmp_path):
    copy = shutil.copytree(packed, tmp_path / "copy")
    assert Model.open(copy).graph_folder() == Model.open(packed).graph_folder()
    lines = (copy / "lexicon.txt").read_text().splitlines()
    (copy / "lexicon.txt").write_text("\n".join(lines[:-1]))
    assert Model.open(copy).graph_folder() != Model.open(packed).graph_folder()


def test_rescoring_puts_the_new_model_in_place_of_the_old(synthetic, run, packed, tmp_path):
    def flat_lm(log_prob):
        words = [*Model.open(packed).lm.words]
        lines = [f"{log_prob}\t{word}" for word in words]
        lines = ["\\data\\", f"ngram 1={len(words)}", "\\1-grams:", *lines, "\\end\\"]
        (tmp_path / "lm.arpa").write_text("\n".join(lines))
        return tmp_path / "lm.arpa"

    def best(lm):
        output = f"ark:{tmp_path}/lat"
        run(
            "decode",
            "--model",
            packed,
            "--rescore-lm",
            lm,
            f"scp:{synthetic.test}/feats.scp",
            output,
        )
        return best_path(next(read_table(output, LATTICE))[1])

    cheap, dear = best(flat_lm(-1)), best(flat_lm(-1.5))
    assert cheap.spelled == dear.spelled
    extra = 0.5 * np.log(10) * (len(cheap.words) + 1)
    assert dear.graph_cost - cheap.graph_cost == pytest.approx(extra, abs=1e-2)


def test_bad_utterances_are_named_and_the_rest_go_on(synthetic, run, packed, tmp_path):
    key, good = next(read_table(f"scp:{synthetic.test}/feats.scp", MATRIX))
    entries = {"empty": good[:0], "nan": good * np.nan, key: good, "short": good[:1]}
    with TableWriter(f"ark:{tmp_path}/a", MATRIX) as writer:
        for entry in entries.items():
            writer.write(*entry)
    (tmp_path / "utt2spk").write_text("".join(f"{name} one\n" for name in entries))
    result = run(
        "decode", "--model", packed, "--utt2spk", tmp_path / "utt2spk", f"ark:{tmp_path}/a"
    )
    assert "empty: it has no frames" in result.stderr
    assert "nan: its features hold NaN" in result.stderr
    said = by_key(run("lattice-best-path", stdin=result.stdout).text)
    assert said[key] == synthetic.transcripts[key]


def test_mismatches_name_both_sides(synthetic, run):
    model, other = synthetic.graph("tri1").parent, synthetic.graph("tri3")
    log = run("decode", "--model", model, "--graph", other, status=1).stderr
    assert str(model) in log and str(other) in log
    wide = run("add-deltas", f"scp:{synthetic.test}/feats.scp", "ark:-").stdout
    log = run("decode", "--model", model, stdin=wide, status=1).stderr
    assert "of 39 dimensions have 117" in log and "needs 39" in log and str(model) in log


def test_a_speaker_goes_as_soon_as_all_their_utterances_have_come():
    source = iter((key, np.zeros((1, 1))) for key in ["a1", "b1", "a2", "x", "b2", "c1"])
    groups = group_by_speaker(source, {key: key[0] for key in ["a1", "a2", "b1", "b2", "c1", "c2"]})
    assert [key for key, _ in next(groups)] == ["a1", "a2"]
    assert next(source)[0] == "x"
    assert [[key for key, _ in group] for group in groups] == [["b1", "b2"], ["c1"]]


@pytest.mark.parametrize(("system", "agreeing"), [("tri1", 128), ("tri2", 128), ("tri3", 115)])
def test_kaldis_systems_give_kaldis_words(kaldi_ref, recognise, system, agreeing):
    an4 = kaldi_ref / "an4"
    flags = ["--beam=20", "--lattice-beam=10", "--utt2spk", an4 / "test" / "utt2spk"]
    ours = recognise("--model", an4 / system, *flags, f"ark:{an4}/test/feats.ark")
    kaldis = by_key((an4 / system / "test.hyp").read_text().replace("<UNK>", ""))
    known = {key: [word for word in words if word != "<UNK>"] for key, words in ours.items()}
    assert sum(known[key] == kaldis[key] for key in kaldis) >= agreeing


def test_a_graph_of_kaldis_for_another_model_is_refused(kaldi_ref, run):
    model, graph = kaldi_ref / "an4" / "tri1", kaldi_ref / "an4" / "mono" / "graph"
    log = run("decode", "--model", model, "--graph", graph, status=1).stderr
    assert str(model) in log and str(graph) in log


def test_a_speakers_features_are_freed_without_the_garbage_collector(
    synthetic, packed, monkeypatch
):
    model, made, apply = Model.open(packed), [], FeaturePipeline.apply

    def watched(*args):
        made.append(weakref.ref(features := apply(*args)))
        return features

    monkeypatch.setattr(FeaturePipeline, "apply", watched)
    decoding = DecodingPasses(model, GraphSearch.open(model))
    speakers = group_by_speaker(read_table(f"scp:{synthetic.test}/feats.scp", MATRIX))
    gc.disable()
    try:
        held = [sum(one() is not None for one in made) for _ in decoding.run(speakers)]
    finally:
        gc.enable()
    assert len(held) > 5
    assert max(held) <= 2
