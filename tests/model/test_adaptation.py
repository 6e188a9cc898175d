"""Every method of adaptation, through its commands, on the synthetic corpus."""

import shutil
from pathlib import Path

import numpy as np
import pytest

from kaldipy.feat.cmvn import SlidingCmvnOptions, apply_sliding_cmvn, cmvn_stats
from kaldipy.feat.pipeline import FeaturePipeline
from kaldipy.gmm.posteriors import PdfPosteriors
from kaldipy.io.codecs import FLOAT, INT_VECTOR, MATRIX
from kaldipy.io.serial import Reader, read_object
from kaldipy.io.symbols import SymbolTable
from kaldipy.io.tables import read_table
from kaldipy.model.scoring import AdaptationData
from kaldipy.model.systems.kinds import open_system
from kaldipy.transform.fmllr import accumulate_fmllr
from tests.synthetic import TRAIN_SPEAKERS

SHORT = "--num-iters=6", "--max-iter-inc=3", "--realign-iters=4", 120
COARSE = "--warp-step=0.02", "--min-warp=0.88", "--max-warp=1.12"
STRETCHES = [
    np.random.default_rng(list(name.encode())).uniform(0.94, 1.06) for name in TRAIN_SPEAKERS
]


def accuracy(run, synthetic, model, source, *flags, data=None):
    """The share of the utterances that `decode` gets wholly right."""
    data = data or synthetic.test
    where = f"--model={model}", f"--graph={synthetic.graph(source)}", f"--utt2spk={data}/utt2spk"
    lattices = run("decode", *where, *flags, f"scp:{data}/feats.scp").stdout
    found = run("lattice-best-path", stdin=lattices).text.splitlines()
    said = (data / "text").read_text().splitlines()
    return np.mean([a.split() == b.split() for a, b in zip(found, said, strict=True)])


def copy_of(data, target):
    return shutil.copytree(data, target, ignore=shutil.ignore_patterns("wav", "data"))


@pytest.fixture(scope="module")
def lvtln(run, synthetic, tmp_path_factory):
    folder = tmp_path_factory.mktemp("lvtln")
    inputs = synthetic.train, synthetic.lang, synthetic.system("tri1")
    run("train-lvtln", *COARSE, "--num-utt-lvtln-init=20", *SHORT, *inputs, folder)
    return folder


@pytest.mark.parametrize("source", ["tri1", "tri3"])
@pytest.mark.parametrize("kind", ["regtree-mllr", "regtree-fmllr"])
def test_any_system_decodes_by_regression_classes(run, synthetic, source, kind):
    assert accuracy(run, synthetic, synthetic.system(source), source, f"--adaptation={kind}") > 0.9


@pytest.mark.parametrize(
    ("source", "kind", "simpler"),
    [
        ("tri1", "regtree-mllr", "none"),
        ("tri3", "regtree-mllr", "fmllr"),
        ("tri3", "regtree-fmllr", "fmllr"),
    ],
)
def test_classes_fit_a_talkative_speaker_better(synthetic, source, kind, simpler):
    folder = synthetic.system(source)
    raw = np.vstack([frames for _, frames in read_table(f"scp:{synthetic.test}/feats.scp", MATRIX)])
    plain = open_system(folder, "none")
    features = np.tile(plain.pipeline.apply(raw, cmvn_stats(raw)), (4, 1))
    pdfs = plain.first_scorer.log_likelihoods(features).argmax(axis=1)
    speech = AdaptationData(features, PdfPosteriors.from_alignment(pdfs))

    def likelihood(system):
        scoring = system.unadapted()
        for step in range(len(system.passes)):
            scoring = system.adapt(speech, scoring, step)
        scores = np.empty((len(pdfs), plain.transitions.num_pdfs), np.float32)
        scoring(features).fill(0, scores)
        return scores[np.arange(len(pdfs)), pdfs].mean()

    assert likelihood(open_system(folder, kind)) > likelihood(open_system(folder, simpler)) + 0.1


def test_an_lvtln_system_decodes_by_itself(run, synthetic, lvtln):
    assert accuracy(run, synthetic, lvtln, "tri1") > 0.9


@pytest.mark.parametrize(("command", "source"), [("train-et", "tri1"), ("train-hlda", "tri2")])
def test_a_system_trains_and_decodes(run, synthetic, tmp_path, command, source):
    log = run(command, *SHORT, synthetic.train, synthetic.lang, synthetic.system(source), tmp_path)
    gains = [float(line.split()[-3]) for line in log.stderr.splitlines() if " gain" in line]
    assert min(gains) > 0
    assert accuracy(run, synthetic, tmp_path, source) > 0.9


def test_the_warp_search_follows_the_speakers_and_trains_a_system(run, synthetic, lvtln, tmp_path):
    data, model = copy_of(synthetic.train, tmp_path / "data"), tmp_path / "vtln"
    inputs = (
        *COARSE,
        "--num-utt-lvtln-init=20",
        *SHORT,
        data,
        synthetic.lang,
        synthetic.system("tri1"),
    )
    assert "estimate-warps" in run("train-vtln", *inputs, model, status=1).stderr
    graph = synthetic.graph("tri1")
    run("estimate-warps", f"--model={lvtln}", f"--graph={graph}", "--max-seconds=8", data)
    warps = np.loadtxt(data / "spk2warp", usecols=1)
    assert np.ptp(warps * STRETCHES) < 0.5 * np.ptp(STRETCHES)
    run("make-features", data)
    run("train-vtln", *inputs, model)
    assert accuracy(run, synthetic, model, "tri1") > 0.9
    assert accuracy(run, synthetic, model, "tri1", "--adaptation=none", data=data) > 0.9


def test_a_folder_records_sliding_cmvn(run, synthetic, tmp_path):
    inputs = *SHORT[:-1], 64, 120, synthetic.train, synthetic.lang, synthetic.system("mono")
    run("train-deltas", "--cmn-window=100", *inputs, tmp_path)
    raw = next(read_table(f"scp:{synthetic.train}/feats.scp", MATRIX))[1]
    expected = apply_sliding_cmvn(raw, SlidingCmvnOptions(cmn_window=100, center=True))
    np.testing.assert_allclose(
        FeaturePipeline.read(tmp_path).apply(raw)[:, :13], expected, atol=1e-5
    )


def test_a_system_without_warps_says_how_to_train_them(run, synthetic):
    where = f"--model={synthetic.system('tri1')}", f"--graph={synthetic.graph('tri1')}"
    assert "train-et" in run("decode", *where, "--adaptation=et", status=1).stderr


@pytest.fixture
def steps(run, synthetic, tmp_path, monkeypatch):
    """A working folder with tri1 as `mdl`, its features and labels, and `spk2utt`."""
    monkeypatch.chdir(tmp_path)
    system, data = synthetic.system("tri1"), synthetic.train
    shutil.copy(system / "final.mdl", "mdl")
    shutil.copy(data / "spk2utt", "spk2utt")
    shutil.copy(data / "utt2spk", "utt2spk")
    run(
        "apply-cmvn",
        "--utt2spk=ark:utt2spk",
        f"scp:{data}/cmvn.scp",
        f"scp:{data}/feats.scp",
        "ark:cmn",
    )
    run("add-deltas", "ark:cmn", "ark:feats")
    run("copy-int-vector", f"ark:gzip -dc {system}/ali.*.gz |", "ark:ali")
    run("ali-to-post", "ark:ali", "ark:post")
    run("gmm-post-to-gpost", "mdl", "ark:feats", "ark:post", "ark:gpost")


@pytest.mark.usefixtures("steps")
def test_regression_tree_commands(run, synthetic):
    graph, by_speaker = synthetic.graph("tri1"), "--spk2utt=ark:spk2utt"
    run("gmm-make-regtree", "--max-leaves=3", "--sil-phones=1:2:3:4:5", "mdl", "tree")
    run("gmm-est-regtree-mllr", by_speaker, "mdl", "ark:feats", "ark:post", "tree", "ark:mllr")
    run("gmm-est-regtree-fmllr", by_speaker, "mdl", "ark:feats", "ark:post", "tree", "ark:fmllr")
    same = run(
        "gmm-est-regtree-fmllr-ali", by_speaker, "mdl", "ark:feats", "ark:ali", "tree", "ark:-"
    )
    assert same.stdout == Path("fmllr").read_bytes()

    def likelihood(*argv):
        return float(run(*argv).stderr.split("per frame is ")[-1].split()[0])

    fst, flags = graph / "HCLG.fst", ("--utt2spk=ark:utt2spk", "mdl")
    plain = likelihood("gmm-decode-faster", "mdl", fst, "ark:feats", "ark:plain")
    for kind in ("mllr", "fmllr"):
        rest = fst, "tree", "ark:feats", f"ark:{kind}", "ark:words"
        assert likelihood(f"gmm-decode-faster-regtree-{kind}", *flags, *rest) > plain
    rest = "tree", fst, "ark:feats", "ark:fmllr", "ark:lat", "ark:words"
    assert likelihood("gmm-latgen-faster-regtree-fmllr", *flags, *rest) > plain
    words = SymbolTable.read(graph / "words.txt")
    found = [[key, *words.symbols(ids)] for key, ids in read_table("ark:words", INT_VECTOR)]
    assert found == [line.split() for line in (synthetic.train / "text").read_text().splitlines()]


@pytest.mark.usefixtures("steps")
def test_lvtln_commands_undo_a_planted_scaling(run, tmp_path):
    np.savetxt("half", np.eye(39) / 2, header="[", footer="]", comments="")
    run("transform-feats", "half", "ark:feats", "ark:halved")
    run("gmm-init-lvtln", "--dim=39", "--num-classes=3", "--default-class=1", "0")
    run("gmm-train-lvtln-special", "--warp=2", 2, "0", "1", "ark:halved", "ark:feats", "ark:post")
    outputs = "ark:trans", "ark,t:warps"
    run(
        "gmm-est-lvtln-trans",
        "--spk2utt=ark:spk2utt",
        "mdl",
        "1",
        "ark:halved",
        "ark:gpost",
        *outputs,
    )
    assert dict(read_table("ark:warps", FLOAT)) == dict.fromkeys(TRAIN_SPEAKERS, 2.0)
    transform = dict(read_table("ark:trans", MATRIX))["ana"]
    np.testing.assert_allclose(transform[:, :-1], 2 * np.eye(39), atol=1e-3)


@pytest.mark.usefixtures("steps")
def test_et_commands_raise_the_objective(run):
    def step(command, et, output):
        return run(command, "--spk2utt=ark:spk2utt", "mdl", et, "ark:feats", "ark:gpost", output)

    run("gmm-init-et", "--dim=39", "0")
    step("gmm-et-acc-a", "0", "acc")
    run("gmm-et-est-a", "0", "1", "acc")
    np.savetxt("twice", np.eye(39) * 2, header="[", footer="]", comments="")
    run("gmm-et-apply-c", "1", "twice", "2")
    run("gmm-et-get-b", "1", "b1")
    run("gmm-et-get-b", "2", "b2")
    np.testing.assert_allclose(
        read_object("b2", Reader.matrix), 2 * read_object("b1", Reader.matrix)
    )
    before, after = (float(step("gmm-est-et", et, "ark:t").stderr.split()[-4]) for et in "01")
    assert after > before > 0


@pytest.mark.usefixtures("steps")
def test_hlda_commands_raise_the_objective(run):
    np.savetxt("full", np.eye(52), header="[", footer="]", comments="")
    np.savetxt("kept", np.eye(39, 52), header="[", footer="]", comments="")
    run("add-deltas", "--delta-order=3", "ark:cmn", "ark:wide")
    run("gmm-acc-hlda", "mdl", "kept", "ark:wide", "ark:post", "acc")
    log = run("gmm-est-hlda", "mdl", "full", "mdl2", "full2", "kept2", "acc").stderr
    assert float(log.split()[-4]) > 0
    assert (read_object("kept2", Reader.matrix) == read_object("full2", Reader.matrix)[:39]).all()


def test_statistics_gathered_piece_by_piece_are_those_of_the_whole(synthetic):
    scoring = open_system(synthetic.system("tri1"), "fmllr").unadapted()
    model, random = scoring.scorer.model, np.random.default_rng(0)
    features = random.normal(size=(20_000, model.dim)).astype(np.float32)
    frames = np.r_[random.integers(0, 4000, 6000), random.integers(13_000, 20_000, 6000)]
    pdfs, weights = random.integers(0, model.num_pdfs, 12_000), random.random(12_000)
    posteriors = PdfPosteriors.from_entries(len(features), frames, pdfs, weights)
    found = scoring.fmllr_stats(model, AdaptationData(features, posteriors))
    whole = accumulate_fmllr(model, features, posteriors)
    assert found.count == pytest.approx(whole.count)
    for ours, theirs in ((found.linear, whole.linear), (found.quadratic, whole.quadratic)):
        np.testing.assert_allclose(ours, theirs, atol=1e-4 * np.abs(theirs).max())
