"""Nothing in a model folder runs a command, writes a file or reads one from elsewhere."""

import shutil

import numpy as np
import pytest

from kaldipy.errors import FormatError
from kaldipy.feat.map_cmn import CepstralPrior
from kaldipy.io.settings import Settings
from kaldipy.model import Model
from tests.live.speech import SAID, talk
from tests.synthetic import write_wav

HTK = {"--kind": "htk", "--target-kind": "MFCC_0_Z"}
USES = [
    "transcribe --model=model audio",
    "align --model=model audio out",
    "listen --model=model audio/talk.wav",
    "show --model=model audio/talk.wav",
    "decode-two-pass --model=model audio/talk.wav",
    "julius -h model -input file -filelist list",
    "estimate-warps --model=model DATA warps",
    "info model",
]


@pytest.fixture
def model(live_model, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "audio").mkdir()
    write_wav(tmp_path / "audio/talk.wav", talk()[0])
    (tmp_path / "audio/talk.txt").write_text(" ".join(SAID))
    (tmp_path / "list").write_text("audio/talk.wav\n")
    CepstralPrior(np.ones(13)).write(tmp_path / "outside")
    return shutil.copytree(live_model, tmp_path / "model")


def set_front_end(folder, **flags):
    flags = {f"--{name.replace('_', '-')}": str(value) for name, value in flags.items()}
    Settings.read(folder).with_section("front-end", HTK | flags).write(folder)


@pytest.mark.parametrize("use", USES, ids=lambda use: use.split()[0])
@pytest.mark.parametrize(
    "flags",
    [{"cmn_load": "touch SIGN |"}, {"ss_load": "touch SIGN |"}, {"cmn_save": "outside"}],
    ids=lambda flags: next(iter(flags)),
)
def test_each_command_refuses_it_in_one_line(run, synthetic, model, use, flags):
    set_front_end(model, **flags)
    before = (model.parent / "outside").read_bytes()
    log = run(*use.replace("DATA", str(synthetic.test)).split(), status=1).stderr
    assert "model/kaldipy.conf: --" in log.splitlines()[-1] and "remove that line" in log
    assert not (model.parent / "SIGN").exists()
    assert (model.parent / "outside").read_bytes() == before


@pytest.mark.parametrize(
    "name",
    ["../outside", "ABSOLUTE", "link", "-", "/dev/stdin", ".", "final.mdl:5", "x" * 9999],
    ids=lambda name: repr(name[:12]),
)
def test_a_path_must_be_a_file_in_the_folder(model, name):
    (model / "link").symlink_to(model.parent / "outside")
    set_front_end(model, cmn_load=name.replace("ABSOLUTE", str(model.parent / "outside")))
    with pytest.raises(FormatError, match="may read only its own"):
        Model.open(model).find_front_end()


@pytest.mark.parametrize("name", ["mean", "more/mean", "x; touch SIGN |"])
def test_its_own_file_is_read_whatever_its_name(run, model, name):
    (model / "more").mkdir()
    shutil.copy(model.parent / "outside", model / name)
    set_front_end(model, cmn_load=name)
    assert Model.open(model).find_front_end().build().cmn.prior.mean.tolist() == [1] * 13
    run("listen", "--model=model", "audio/talk.wav")
    assert not (model.parent / "SIGN").exists()


@pytest.mark.parametrize("decoder", ["graph", "two-pass"])
def test_the_name_of_its_language_model_is_no_command(run, synthetic, model, decoder):
    (model / "lm.bin").rename(model / "lm.bin; touch SIGN |")
    run("decode", "--model=model", f"--decoder={decoder}", f"scp:{synthetic.test}/feats.scp")
    assert not (model.parent / "SIGN").exists()


def test_ready_made_features_need_none_of_the_front_ends_files(run, synthetic, model):
    set_front_end(model, ss_load="touch SIGN |")
    assert run("decode", "--model=model", f"scp:{synthetic.test}/feats.scp").stdout
    assert not (model.parent / "SIGN").exists()


def test_training_copies_the_front_ends_files_into_the_model(run, synthetic, model):
    data = shutil.copytree(synthetic.train, model.parent / "data")
    set_front_end(data, cmn_load="outside", cmn_save="elsewhere")
    run("train-mono", "--num-iters=2", "--max-iter-inc=1", data, synthetic.lang, "exp")
    (model.parent / "outside").unlink()
    assert Model.open("exp").find_front_end().build().cmn.prior.mean.tolist() == [1] * 13
