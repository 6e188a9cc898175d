import re
from dataclasses import replace

import numpy as np
import pytest

from kaldipy.errors import FormatError, MismatchError, UsageError
from kaldipy.feat import cleaning
from kaldipy.feat.htk import HtkFrontEnd
from kaldipy.feat.htk_options import HtkOptions
from kaldipy.feat.map_cmn import CepstralPrior
from kaldipy.feat.mfcc import Mfcc, MfccOptions
from kaldipy.feat.streaming import run_stream
from kaldipy.io.audio import read_audio
from kaldipy.io.htk import read_htk


def front_end(kind, **changes):
    return HtkFrontEnd(HtkOptions(target_kind=kind, **changes))


def test_a_state_scores_as_in_julius(shared, julius_ref):
    model = (julius_ref / "voxforge/hmmdefs").read_text()
    state = re.search(r"<MEAN> 25([^<]*)<VARIANCE> 25([^<]*)", model)
    mean, variance = (np.array(text.split(), float) for text in state.groups())
    [path] = (shared / "data/an4").rglob("an406-fcaw-b.flac")
    options = HtkOptions(strip_zeros=False).for_model("MFCC_0_D_N_Z", 25)
    features = HtkFrontEnd(options).compute(read_audio(path).samples)
    scores = -0.5 * ((features - mean) ** 2 / variance + np.log(2 * np.pi * variance)).sum(axis=1)
    expected = read_htk(julius_ref / "voxforge/expected/an406-fcaw-b.outprob").frames
    assert np.abs(expected - scores[:, None] / np.log(10)).max(axis=0).min() < 1e-3


def test_power_cepstra_equal_kaldis_htk_mode(speech):
    ours = front_end("MFCC_0", use_power=True, strip_zeros=False, zero_mean_frame=True)
    options = MfccOptions(
        dither=0,
        htk_compat=True,
        use_energy=False,
        window_type="hamming",
        num_mel_bins=24,
        low_freq=0,
    )
    np.testing.assert_allclose(ours.compute(speech), Mfcc(options).compute(speech), atol=1e-3)


@pytest.mark.parametrize(
    ("kind", "size"),
    [("MFCC_E_D_N", 25), ("MFCC_0_E_D_A", 30), ("FBANK_D_A", 120), ("MELSPEC", 20)],
)
def test_without_normalisation_a_stream_equals_a_file(speech, in_chunks, kind, size):
    computer = HtkFrontEnd(HtkOptions(acceleration_window=3).for_model(kind, size))
    features = computer.compute(speech)
    assert features.shape[1] == computer.dim == size
    np.testing.assert_array_equal(in_chunks(computer.stream(), speech, 300), features)
    assert computer.compute(speech[:399]).shape == (0, size)


@pytest.mark.parametrize("most", [7, 3000])
def test_live_state_does_not_depend_on_chunking(speech, in_chunks, most):
    whole, cut = (
        front_end("MFCC_E_D_A_Z", zero_mean=True, normalize_energy=True, cvn=True) for _ in range(2)
    )
    for utterance in (speech[:5000], speech[5000:]):
        expected = run_stream(whole.stream(), [utterance])
        np.testing.assert_array_equal(in_chunks(cut.stream(), utterance, most), expected)


def test_only_long_runs_of_zeros_go(in_chunks):
    samples = np.float32([0] * 16 + [1] + [0] * 15 + [2] + [-32767] * 40 + [3, 0])
    assert in_chunks(cleaning.ZeroStripper(), samples, 5).tolist() == [1, *[0] * 15, 2, 3, 0]


def test_energy_is_relative_to_the_peak_and_floored(speech):
    energy = front_end("MFCC_E", normalize_energy=True, energy_scale=0.1, silence_floor=10).compute(
        speech
    )[:, -1]
    assert (energy.max(), energy.min()) == pytest.approx((1, 1 - 0.1 * np.log(10)))


def test_the_option_table_for_files(speech, tmp_path):
    CepstralPrior(np.full(13, 2.0), np.full(26, 9.0)).write(tmp_path / "cmn")
    raw = front_end("MFCC_0_D").compute(speech)
    static = np.arange(26) < 13
    loaded = {"cmn_load": str(tmp_path / "cmn")}
    for changes, mean, deviation in [
        ({}, raw.mean(axis=0), 1),
        (loaded, 2, 1),
        ({"cvn": True}, raw.mean(axis=0), raw.std(axis=0)),
        ({"cvn": True, **loaded}, 2, 3),
        ({"cvn": True, "cvn_static": True, **loaded}, raw.mean(axis=0), 3),
    ]:
        features = front_end("MFCC_0_D_Z", **changes).compute(speech)
        np.testing.assert_allclose(features, (raw - static * mean) / deviation, atol=1e-3)
    with pytest.raises(MismatchError, match=r"26.*39"):
        front_end("MFCC_0_D_A_Z", **loaded)


@pytest.mark.parametrize("update", [True, False])
def test_streams_update_the_mean_but_not_a_loaded_variance(speech, tmp_path, update):
    CepstralPrior(np.full(13, 2.0), np.full(13, 9.0)).write(tmp_path / "first")
    files = {"cmn_load": str(tmp_path / "first"), "cmn_save": str(tmp_path / "last")}
    run_stream(front_end("MFCC_0_Z", cvn=True, cmn_update=update, **files).stream(), [speech])
    saved = CepstralPrior.read(tmp_path / "last")
    np.testing.assert_allclose(
        saved.mean, front_end("MFCC_0").compute(speech).mean(axis=0) if update else 2, atol=1e-4
    )
    np.testing.assert_allclose(saved.variance, 9)


def test_steady_noise_is_subtracted(tmp_path):
    hum = np.tile(np.random.default_rng(0).normal(0, 500, 160), 50).astype(np.float32)
    plain = front_end("MELSPEC")
    cleaning.write_noise(tmp_path / "noise", cleaning.measure_noise(hum, plain.framing))
    loaded = front_end("MELSPEC", ss_load=str(tmp_path / "noise"), ss_alpha=0.75)
    np.testing.assert_allclose(loaded.compute(hum), plain.compute(hum) / 2, rtol=1e-4)
    floored = front_end("MELSPEC", ss_calc=True, ss_floor=0.1)
    np.testing.assert_allclose(floored.compute(hum), plain.compute(hum) / 10, rtol=1e-4)
    with pytest.raises(MismatchError, match=r"512.*256"):
        HtkFrontEnd(replace(loaded.options, frame_size=200))


def test_a_warp_moves_a_tone_to_another_filter():
    def loudest(hertz, **changes):
        tone = 1000 * np.sin(2 * np.pi * hertz * np.arange(400) / 16000)
        return front_end("FBANK", num_channels=60, **changes).compute(tone).argmax()

    assert (
        loudest(2500, vtln_warp=0.8, vtln_low=200, vtln_high=6000) == loudest(2000) != loudest(2500)
    )


def test_an_htk_config_file(tmp_path, caplog):
    path = tmp_path / "config"
    path.write_text(
        '# 8 kHz\nSOURCERATE=1250\nHPARM: TARGETKIND = "MFCC_0_D" # kind\n'
        "WINDOWSIZE = 250000.0\nENORMALISE = F\nSAVEWITHCRC = T\nADDDITHER = 1\n"
    )
    assert HtkOptions.read(path) == HtkOptions(
        target_kind="MFCC_0_D",
        sample_frequency=8000,
        frame_size=200,
        frame_step=80,
        num_channels=20,
        raw_energy=True,
        energy_scale=0.1,
    )
    assert "ADDDITHER" in caplog.text
    assert "SAVEWITHCRC" not in caplog.text
    path.write_text("\nNUMCHANS = many\n")
    with pytest.raises(FormatError, match="config:2"):
        HtkOptions.read(path)


@pytest.mark.parametrize("kind", ["PLP_0", "MFCC_A", "MFCC_D_N", "USER"])
def test_kinds_that_cannot_be_computed(kind):
    with pytest.raises(UsageError, match=kind):
        front_end(kind)
