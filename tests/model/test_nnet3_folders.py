"""Every layout of an nnet3 model opens and hears the words, and a bad one is refused in a line."""

import itertools
import math
import re
import shutil
import stat
import zipfile

import numpy as np
import pytest

from kaldipy.errors import KaldipyError
from kaldipy.io.serial import Reader, read_object, write_object
from kaldipy.io.symbols import SymbolTable
from kaldipy.lm.carpa_view import CarpaView
from kaldipy.lm.files import read_lm
from kaldipy.lm.ngram import advance
from kaldipy.model import DecodeOptions, Model
from kaldipy.transcribe import Recognizer
from tests.model.made_up_vosk import DIM, IVECTOR_DIM, write_online_folder, write_rescore
from tests.nnet3.made_up import tdnnf
from tests.synthetic import LEXICON, RATE, speak, write_wav

SAID = ["KASO", "MI", "TOMA", "EMO"]
AUDIO, TIMES = speak(SAID, seed=3)
DOUBTFUL = "--acoustic-scale=0.1", "--beam=20", "--lattice-beam=12"  # so that MI has rivals


@pytest.fixture
def folder(vosk_folder, tmp_path):
    return shutil.copytree(vosk_folder, tmp_path / "my model")


@pytest.fixture
def clip(tmp_path):
    write_wav(tmp_path / "clip.wav", AUDIO)
    return tmp_path / "clip.wav"


def heard(model, **options):
    return Recognizer(model, **options).transcribe(AUDIO, RATE).text.split()


def append(path, text):
    path.write_text(path.read_text() + text)


def zipped(folder, path, prefix="", more=()):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for file in sorted(folder.rglob("*")):
            archive.write(file, f"{prefix}{file.relative_to(folder)}")
        for name, data in more:
            archive.writestr(name, data)
    return path


@pytest.mark.parametrize("which", ["vosk_folder", "vosk_lookahead_folder"])
@pytest.mark.parametrize("precision", ["float32", "int8"])
def test_words_come_with_their_times(which, precision, request):
    model = Model.open(request.getfixturevalue(which), precision=precision)
    words = Recognizer(model).transcribe(AUDIO, RATE).words
    assert [word.text for word in words] == SAID
    np.testing.assert_allclose([(word.start, word.end) for word in words], TIMES, atol=0.05)
    assert (model.frame_shift, model.graph_options.self_loop_scale) == (0.03, 1.0)


def test_the_old_layout_has_vosks_own_settings(vosk_folder, tmp_path):
    shutil.copytree(vosk_folder / "ivector", tmp_path / "ivector")
    for path in vosk_folder.rglob("*.*"):
        if path.parent.name != "ivector" and path.name != "model.conf":
            shutil.copy(path, tmp_path)
    model = Model.open(tmp_path)
    assert model.decode_defaults == DecodeOptions(13, 6, 7000, 1, 0, 200)
    assert model.endpoint.phone_ids == list(range(1, 11))
    assert heard(model) == SAID


def test_model_conf_is_honoured_as_people_save_it(folder, caplog):
    lines = [
        "\ufeff# tuned by hand",
        "--min_active=7 # fewer",
        "--frame-subsampling-factor=3",
        "--endpoint.rule2.max-relative-cost=3.5",
        "--endpoint.rule5.must-contain-nonsilence",
        "--optimization.memory-compression-level=0",
        "--hash-ratio=3",
    ]
    (folder / "conf/model.conf").write_bytes("\r\n".join(lines).encode())
    caplog.set_level("INFO", "kaldipy")
    model = Model.open(folder)
    assert model.decode_defaults == DecodeOptions(16, 10, 2**31 - 1, 0.1, 0, 7)
    rules = model.endpoint
    assert (rules.rule2.max_relative_cost, rules.rule2.min_trailing_silence) == (3.5, 0.5)
    assert rules.rule5.must_contain_nonsilence
    assert rules.phone_ids == [1, 2, 3, 4, 5]  # those of the phones' names
    assert "--optimization.memory-compression-level --hash-ratio" in caplog.text


def test_fbank_pitch_and_cmvn_are_taken_from_their_files(folder):
    transitions = Model.open(folder).transitions
    shutil.rmtree(folder / "ivector")
    (folder / "conf/mfcc.conf").unlink()
    (folder / "conf/fbank.conf").write_text("--num-mel-bins=8\n--dither=0\n")
    (folder / "conf/pitch.conf").write_text("--add-raw-log-pitch=true\n")
    stats = np.array([[*[50.0] * 12, 10], [*[300.0] * 12, 0]])
    write_object(folder / "am/global_cmvn.stats", lambda writer: writer.matrix(stats))
    tdnnf(12, transitions.num_pdfs).write(folder / "am/final.mdl", transitions)
    model = Model.open(folder)
    raw = model.find_front_end().build().compute(AUDIO)
    [features] = model.new_speaker().normalize([raw])
    means = (np.cumsum(raw, axis=0) + 200 * 5) / (np.arange(len(raw))[:, None] + 201)
    np.testing.assert_allclose(features, raw - means, atol=1e-3)


def test_a_wrapped_folder_and_a_zip_open(folder, tmp_path, run):
    (tmp_path / "__MACOSX").mkdir()
    assert Model.open(tmp_path).path == folder
    litter = [("__MACOSX/outer/._am", b"x"), ("outer/.DS_Store", b"x")]
    path = zipped(folder, tmp_path / "model.zip", "outer/inner/", litter)
    assert heard(path) == SAID
    network = Model.open(path).path / "am/final.mdl"
    stamp = network.stat().st_mtime_ns
    assert "zipped Vosk model" in run("info", path.rename(tmp_path / "renamed")).text
    assert network.stat().st_mtime_ns == stamp  # it was not unpacked again
    network.unlink()
    assert heard(tmp_path / "renamed") == SAID


def _link():
    entry = zipfile.ZipInfo("am/link")
    entry.external_attr = (stat.S_IFLNK | 0o777) << 16
    return entry


@pytest.mark.parametrize(
    ("entry", "data", "message"),
    [
        ("../outside", b"x", "outside its folder"),
        ("a\\..\\..\\outside", b"x", "outside its folder"),
        ("{}/outside", b"x", "outside its folder"),
        (_link(), b"../../outside", "a link"),
        ("zeros", bytes(1 << 25), "would unpack to"),
        ("a/" * 40 + "b", b"x", "folders deep"),
        ("am/final.mdl/inside", b"x", "no whole zip"),
    ],
    ids=range(7),
)
def test_a_bad_zip_is_refused(vosk_folder, tmp_path, monkeypatch, entry, data, message):
    monkeypatch.setenv("KALDIPY_CACHE", str(tmp_path / "cache"))
    entry = entry.format(tmp_path) if isinstance(entry, str) else entry
    with pytest.raises(KaldipyError, match=message):
        Model.open(zipped(vosk_folder, tmp_path / "model.zip", more=[(entry, data)]))
    assert [path.name for path in tmp_path.rglob("[!.]*") if path.is_file()] == ["model.zip"]


def test_a_zip_that_is_cut_short_or_holds_no_model_is_refused(vosk_folder, tmp_path):
    path = zipped(vosk_folder, tmp_path / "model.zip")
    path.write_bytes(path.read_bytes()[:-200])
    with pytest.raises(KaldipyError, match="download it again"):
        Model.open(path)
    with pytest.raises(KaldipyError, match="holds no model"):
        Model.open(zipped(vosk_folder / "ivector", path))


def _other_network(**sizes):
    def change(folder):
        transitions = Model.open(folder).transitions
        shape = {"input_dim": DIM, "output_dim": transitions.num_pdfs, "ivector_dim": IVECTOR_DIM}
        tdnnf(**shape | sizes).write(folder / "am/final.mdl", transitions)

    return change


def _without(name):
    return lambda folder: (folder / name).unlink()


def _with_line(name, line):
    return lambda folder: append(folder / name, line)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        *[
            (_without(name), name.rpartition("/")[2])
            for name in (
                *("am/final.mdl", "conf/model.conf", "conf/mfcc.conf", "graph/HCLG.fst"),
                *("graph/words.txt", "ivector/final.ie", "ivector/final.mat"),
            )
        ],
        (_with_line("conf/model.conf", "--bean=3"), "model.conf: unknown option --bean"),
        (_with_line("conf/model.conf", "--beam=-1"), "model.conf: --beam is -1"),
        (_with_line("conf/model.conf", "--frames-per-chunk=0"), "model.conf: --frames-per-chunk"),
        (
            _with_line("conf/mfcc.conf", "--num-ceps=20"),
            "13 dimensions, but its front end gives 20",
        ),
        (_other_network(ivector_dim=7), "i-vectors of 7, but the extractor turns 13 into 4"),
        (_other_network(ivector_dim=0), "no i-vectors"),
        (_other_network(output_dim=5), "has 5 outputs"),
        (lambda folder: (folder / "am/final.mdl").write_bytes(b""), "final.mdl"),
    ],
)
@pytest.mark.parametrize("product", ["transcribe", "listen"])
def test_a_damaged_model_gives_one_line(folder, clip, run, product, change, message):
    change(folder)
    (line,) = run(product, "--model", folder, clip, status=1).stderr.splitlines()
    assert message in line


def test_the_graph_of_another_model_is_refused(folder, clip, synthetic, run):
    shutil.copy(synthetic.graph("mono") / "HCLG.fst", folder / "graph")
    (line,) = run("transcribe", "--model", folder, clip, status=1).stderr.splitlines()
    assert re.search("graph.*model", line)


def test_rescore_replaces_the_graphs_language_model(folder, vosk_folder, clip, run):
    write_rescore(folder, vosk_folder.parent / "lang", run, forbidden="MI")
    (folder / "rnnlm").mkdir()
    wide = "--model", folder, *DOUBTFUL
    features = run("compute-mfcc", f"--config={folder}/conf/mfcc.conf", clip).stdout
    results = [
        run("transcribe", *wide, clip),
        run("listen", *wide, clip),
        run("lattice-best-path", stdin=(decoded := run("decode", *wide, stdin=features)).stdout),
    ]
    for result in results:
        assert "KASO" in result.text
        assert "MI" not in result.text.split()
    assert [each.stderr.count("rnnlm") for each in (*results[:2], decoded)] == [1, 1, 1]
    assert heard(folder, words=[" ".join(SAID)]) == SAID  # not its own LM, so not rescored

    (folder / "new.txt").write_text("Emo\nSAME s a m e\n")
    shutil.copy(vosk_folder.parent / "exp/tree", folder)
    words = run("transcribe", *wide, f"--add-words={folder}/new.txt", clip).text.split()
    assert "Emo" in words
    assert "MI" not in words

    (folder / "rescore/G.fst").unlink()
    assert "needs" in run("transcribe", *wide, clip, status=1).stderr
    (folder / "rescore/G.carpa").unlink()
    assert "G.carpa is missing" in run("transcribe", *wide, clip).stderr


def test_a_part_or_a_parent_of_a_model_points_to_the_model(folder, clip, run):
    def error(model):
        return run("transcribe", "--model", model, clip, status=1).stderr

    for part in ("am", "graph", "am/final.mdl"):
        assert f"part of the Vosk model {folder};" in error(folder / part)
    assert "holds the models my model;" in error(folder.parent)
    assert "is a tar file" in error(shutil.make_archive(folder, "gztar", folder))


def test_a_chain_model_whose_conf_lacks_its_scales_is_warned_of(folder, caplog):
    (folder / "conf/model.conf").write_text("--acoustic-scale=1\n")
    assert Model.open(folder).subsampling == 1
    assert "needs --frame-subsampling-factor=3;" in caplog.text


def test_rescore_lm_finds_the_old_model_of_a_lookahead_graph(
    vosk_lookahead_folder, folder, clip, run
):
    write_rescore(folder, vosk_lookahead_folder.parent / "lang", run, forbidden="MI")
    features = run("compute-mfcc", f"--config={folder}/conf/mfcc.conf", clip).stdout
    flags = *DOUBTFUL, f"--rescore-lm={folder}/rescore/lm.arpa"
    lattices = run("decode", "--model", vosk_lookahead_folder, *flags, stdin=features).stdout
    words = run("lattice-best-path", stdin=lattices).text.split()
    assert "KASO" in words
    assert "MI" not in words


def test_a_mapped_carpa_scores_as_one_that_is_read(synthetic, run, tmp_path):
    random = np.random.default_rng(0)
    sentences = [random.choice(list(LEXICON)[:6], random.integers(1, 6)) for _ in range(60)]
    (tmp_path / "text").write_text("\n".join(map(" ".join, sentences)))
    run("train-lm", "--order=4", tmp_path / "text", tmp_path / "lm.arpa")
    table = synthetic.lang / "words.txt"
    run("copy-lm", f"--words={table}", tmp_path / "lm.arpa", tmp_path / "G.carpa")
    words, view = SymbolTable.read(table), CarpaView(tmp_path / "G.carpa")
    model = read_lm(tmp_path / "lm.arpa")
    for sentence in itertools.product(list(LEXICON)[:4], repeat=4):
        history, state = view.start, model.start_state
        for word in (*sentence, "</s>"):
            cost, history = view.step(history, words[word])
            log_prob, state = advance(model.tables, state, model.word_ids[word])
            assert math.isclose(cost, -log_prob, abs_tol=1e-4)


@pytest.fixture
def experiment(vosk_folder, tmp_path):
    """A recipe as Kaldi's scripts leave it."""
    folder, tree = tmp_path / "exp/chain/tdnn1a", tmp_path / "exp/chain/tree_sp"
    shutil.copytree(vosk_folder / "graph", tree / "graph_tg")
    shutil.copytree(vosk_folder / "am", folder)
    for place in (folder, tree):
        shutil.copy(vosk_folder.parent / "exp/tree", place)
    for name in ("nnet3", "nnet3_cleaned"):
        extractor = shutil.copytree(vosk_folder / "ivector", tmp_path / f"exp/{name}/extractor")
        (extractor / "splice.conf").unlink()
        (extractor / "splice_opts").write_text("--left-context=1 --right-context=1\n")
        (extractor / "final.ie.id").write_text(f"id of {name}\n")
    (folder / "final.ie.id").write_text("id of nnet3_cleaned\n")
    (folder / "frame_subsampling_factor").write_text("3\n")
    (folder / "cmvn_opts").write_text("--norm-means=false --norm-vars=false\n")
    (tmp_path / "conf").mkdir()
    (tmp_path / "conf/mfcc.conf").write_text("--num-ceps=12\n")
    shutil.copy(vosk_folder / "conf/mfcc.conf", tmp_path / "conf/mfcc_hires.conf")
    return folder


def test_an_experiment_folder_finds_its_parts(experiment, clip, run):
    result = run("transcribe", "--model", experiment, clip)
    assert result.text.split() == SAID
    assert "nnet3_cleaned/extractor" in result.stderr
    assert "mfcc_hires.conf" in result.stderr
    assert run("listen", "--model", experiment, clip).text.split()[2:] == SAID
    assert "tree_sp/graph_tg" in run("info", experiment).text
    (experiment / "frame_subsampling_factor").unlink()
    assert Model.open(experiment).subsampling == 3


def test_an_extractor_in_doubt_must_be_named(experiment, clip, run):
    other = f"--extractor={experiment.parents[1]}/nnet3/extractor"
    line = "transcribe", "--model", experiment, clip
    assert "trained with another extractor" in run(*line, other, status=1).stderr
    (experiment / "final.ie.id").unlink()
    assert "choose one with --extractor" in run(*line, status=1).stderr
    assert run(*line, other).text.split() == SAID


def test_an_experiments_cmvn_is_by_speaker_or_online(experiment, vosk_folder):
    raw = Model.open(experiment).find_front_end().build().compute(AUDIO)
    (experiment / "cmvn_opts").write_text("--norm-means=true\n")
    features = Model.open(experiment).new_speaker().normalize([raw[:50], raw[50:]])
    np.testing.assert_allclose(np.vstack(features)[:, :DIM], raw - raw.mean(axis=0), atol=1e-3)

    (experiment / "online_cmvn").touch()
    (experiment / "cmvn_opts").write_text("--config=conf/online_cmvn.conf\n")
    with pytest.raises(KaldipyError, match=r"names online_cmvn\.conf"):
        Model.open(experiment).unadapted()
    (experiment.parents[2] / "conf/online_cmvn.conf").write_text("--global-frames=1\n")
    stats = read_object(
        shutil.copy(vosk_folder / "ivector/global_cmvn.stats", experiment), Reader.matrix
    )
    [features] = Model.open(experiment).new_speaker().normalize([raw])
    np.testing.assert_allclose(
        features[0, :DIM], (raw[0] - stats[0, :-1] / stats[0, -1]) / 2, atol=1e-3
    )


def test_a_network_of_every_frame_has_a_gmms_scales(experiment, synthetic):
    transitions = Model.open(synthetic.system("mono")).transitions
    priors = np.linspace(1, 2, transitions.num_pdfs)
    (experiment / "frame_subsampling_factor").unlink()
    raw, scores = np.ones((5, DIM), np.float32), []
    for stored in (None, priors):
        tdnnf(DIM, transitions.num_pdfs).write(experiment / "final.mdl", transitions, stored)
        model = Model.open(experiment)
        scores.append(model.new_speaker().score(raw).log_likelihood(4, len(priors) - 1))
    assert scores[1] == pytest.approx(scores[0] - math.log(2), abs=1e-4)
    scales = model.graph_options.self_loop_scale, model.decode_defaults.acoustic_scale
    assert (model.frame_shift, *scales) == (0.01, 0.1, 0.1)


def test_an_online_folder_is_read_wherever_it_was_made(vosk_folder, tmp_path):
    folder = write_online_folder(vosk_folder, tmp_path / "moved", "/export/b01/exp/tdnn_online")
    append(folder / "conf/online.conf", "--beam=9\n")
    model = Model.open(folder)
    assert heard(model) == SAID
    assert (model.decode_defaults.beam, model.extractor.options.max_count) == (9, 75)


@pytest.mark.parametrize("name", ["{}/outside.conf", "../outside.conf", "touch {}/ran |", "-"])
@pytest.mark.parametrize(
    ("file", "flag"), [("online.conf", "mfcc-config"), ("ivector_extractor.conf", "cmvn-config")]
)
def test_an_online_folder_reads_only_its_own(vosk_folder, tmp_path, clip, run, file, flag, name):
    folder = write_online_folder(vosk_folder, tmp_path / "online", tmp_path / "online")
    (tmp_path / "outside.conf").touch()
    append(folder / "conf" / file, f'--{flag}="{name.format(tmp_path)}"\n')
    assert "only its own" in run("transcribe", "--model", folder, clip, status=1).stderr
    assert not (tmp_path / "ran").exists()
