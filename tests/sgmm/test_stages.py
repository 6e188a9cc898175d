"""The stages on synthetic speech, and `decode` on what they leave."""

import re

import pytest

from kaldipy.parallel.executor import ThreadExecutor
from kaldipy.sgmm.files import read_sgmm_model
from kaldipy.train.experiment import digest, products
from kaldipy.train.full import FullStage, UbmStage
from kaldipy.train.loop import train
from kaldipy.train.options import AlignmentOptions, Resources, Schedule
from kaldipy.train.sgmm import SgmmStage


def decode(run, synthetic, model, source, *flags):
    """The word error rate, and the lattices."""
    inputs = "--model", model, "--graph", synthetic.graph(source), *flags
    lattices = run("decode", *inputs, f"scp:{synthetic.test}/feats.scp").stdout
    return error_rate(run, synthetic, lattices), lattices


def error_rate(run, synthetic, lattices):
    words = run("lattice-best-path", stdin=lattices).stdout
    report = run("compute-wer", f"ark:{synthetic.test}/text", "ark:-", stdin=words).text
    return float(report.split()[1])


@pytest.fixture
def one_speaker(synthetic, tmp_path):
    """Only all the test speech together is enough for the SGMM's transform."""
    (tmp_path / "utt2spk").write_text("".join(f"{key} all\n" for key in synthetic.transcripts))
    return f"--utt2spk={tmp_path}/utt2spk"


@pytest.mark.parametrize("source", ["tri2", "tri3"])
def test_each_kind_of_adaptation_recognises(run, synthetic, trained, one_speaker, source):
    model = trained("sgmm", source)
    results = [
        decode(run, synthetic, model, source, one_speaker, f"--adaptation={kind}")
        for kind in ("none", "spk-vecs", "fmllr")
    ]
    assert max(rate for rate, _ in results) < 10
    assert len({lattices for _, lattices in results}) == 3


def test_a_few_seconds_of_a_speaker_are_enough(run, synthetic, trained):
    assert decode(run, synthetic, trained("sgmm", "tri3"), "tri3")[0] < 15


@pytest.mark.parametrize("source", ["tri2", "tri3"])
def test_full_covariances_recognise(run, synthetic, trained, one_speaker, source):
    assert decode(run, synthetic, trained("full", source), source, one_speaker)[0] < 10


@pytest.mark.parametrize("kind", ["ubm", "full", "sgmm"])
def test_likelihood_rises_and_a_killed_run_resumes_to_the_same_files(
    synthetic, trained, tmp_path, caplog, kind
):
    alignment = AlignmentOptions(nj=5, boost_silence=1.25)
    stage = {
        "ubm": UbmStage(num_gaussians=8, num_iters=4, alignment=alignment),
        "full": FullStage(num_gaussians=70, realign_iters="4", alignment=alignment),
        "sgmm": SgmmStage(
            ubm=str(trained("ubm", "tri3") / "final.ubm"),
            num_substates=90,
            phn_dim=24,
            spk_dim=2,
            spk_dep_weights=True,
            spkvec_iters="3 5",
            increase_dim_iters="4",
            schedule=Schedule(6, 3, "4"),
            alignment=alignment,
        ),
    }[kind]
    inputs, source = (stage, synthetic.train, synthetic.lang), synthetic.system("tri3")
    caplog.clear()
    with caplog.at_level("INFO", "kaldipy"):
        train(*inputs, tmp_path / "plain", source=source, executor=ThreadExecutor(1))
    likelihoods = [float(text) for text in re.findall(r"log-likelihood (\S+)", caplog.text)]
    assert len(likelihoods) > 3
    assert likelihoods == sorted(likelihoods)

    def kill(iteration, _):
        if iteration == 3:
            raise KeyboardInterrupt

    troubled = {
        "source": source,
        "executor": ThreadExecutor(3),
        "resources": Resources(checkpoint_seconds=0),
    }
    with pytest.raises(KeyboardInterrupt):
        train(*inputs, tmp_path / "killed", on_progress=kill, **troubled)
    train(*inputs, tmp_path / "killed", on_progress=kill, **troubled)
    assert digest(products(tmp_path / "killed")) == digest(products(tmp_path / "plain"))
    if kind == "sgmm":
        model = read_sgmm_model(tmp_path / "plain" / "final.mdl")[1]
        assert (model.phone_dim, model.speaker_dim) == (24, 2)
        assert model.speaker_weight_projections.any()


def test_a_packed_folder_decodes_by_itself(run, synthetic, trained, one_speaker, tmp_path):
    run("pack-model", trained("sgmm", "tri3"), synthetic.lang, synthetic.lm, tmp_path / "packed")
    assert (tmp_path / "packed" / "gmm.alimdl").exists()
    lattices = run(
        "decode", "--model", tmp_path / "packed", one_speaker, f"scp:{synthetic.test}/feats.scp"
    )
    assert error_rate(run, synthetic, lattices.stdout) < 10


def test_a_ubm_of_other_features_is_refused(run, synthetic, trained, tmp_path):
    inputs = synthetic.train, synthetic.lang, synthetic.system("tri1"), trained("ubm", "tri2")
    assert "has dimension 20 but" in run("train-sgmm", 99, *inputs, tmp_path, status=1).stderr
