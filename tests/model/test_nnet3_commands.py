"""The nnet3 decoding commands, on the lines of Kaldi's scripts and against its results."""

import shlex
from pathlib import Path

import numpy as np
import pytest

from kaldipy.io.symbols import SymbolTable
from kaldipy.io.tables import read_table
from kaldipy.lattice.files import LATTICE
from kaldipy.lattice.notes import Weights
from kaldipy.lattice.paths import best_path
from tests.live.speech import SAID, talk
from tests.model.made_up_vosk import write_online_folder
from tests.synthetic import write_wav

_CHAIN = "--frame-subsampling-factor=3 --acoustic-scale=1.0"
_SCRIPTS = "--max-active=7000 --min-active=200 --beam=15 --lattice-beam=6"
_OFFLINE = f"""{_CHAIN} {_SCRIPTS} --online-ivectors=ark:ivectors.ark --online-ivector-period=10
--frames-per-chunk=50 --extra-left-context=0 --extra-right-context=0 --minimize=false
--extra-left-context-initial=-1 --extra-right-context-final=-1 --allow-partial=true
--word-symbol-table=graph/words.txt final.mdl"""
_ONLINE = f"""online2-wav-nnet3-latgen-faster {_CHAIN} {_SCRIPTS} --frames-per-chunk=20
--ivector-silence-weighting.max-state-duration=40 --ivector-silence-weighting.silence_phones=1:2:3
--ivector-silence-weighting.silence-weight=0.1 --extra-left-context-initial=0
--config=conf/online.conf --word-symbol-table=graph/words.txt final.mdl graph/HCLG.fst"""


@pytest.fixture
def shell(run):
    return lambda line, **more: run(*shlex.split(line), **more)


@pytest.fixture
def online(vosk_folder, synthetic, tmp_path, monkeypatch):
    """Work in an online folder, with the test set's tables."""
    monkeypatch.chdir(write_online_folder(vosk_folder, tmp_path / "online", tmp_path / "online"))
    Path("wav.scp").write_text((synthetic.test / "wav.scp").read_text())
    keys = list(synthetic.transcripts)
    Path("spk2utt").write_text(f"eve {' '.join(keys[:6])}\nfay {' '.join(keys[6:])}\n")


def paths(name):
    lattices = read_table(f"ark:{name}", LATTICE)
    return {key: best_path(lattice, Weights(acoustic_scale=1.0)) for key, lattice in lattices}


def spelled(name):
    words = SymbolTable.read("graph/words.txt")
    return {key: words.symbols(path.words) for key, path in paths(name).items()}


@pytest.mark.usefixtures("online")
def test_the_offline_commands_agree_with_their_steps(shell, synthetic, vosk_lookahead_folder):
    shell("compute-mfcc-feats --config=conf/mfcc.conf scp:wav.scp ark:feats.ark")
    config = "--config=conf/ivector_extractor.conf"
    shell(f"ivector-extract-online2 {config} ark:spk2utt ark:feats.ark ark:ivectors.ark")
    parts = (vosk_lookahead_folder / "graph").joinpath
    apart = " ".join(str(parts(name)) for name in ("HCLr.fst", "Gr.fst", "disambig_tid.int"))
    for name, graph in {
        "": "graph/HCLG.fst",
        "-parallel --num-threads=2": "graph/HCLG.fst",
        "-lookahead": apart,
    }.items():
        shell(f"nnet3-latgen-faster{name} {_OFFLINE} {graph} ark:feats.ark ark:lat.ark")
        assert spelled("lat.ark") == synthetic.transcripts

    network = (
        "--frame-subsampling-factor=3 --online-ivectors=ark:ivectors.ark --online-ivector-period=10"
    )
    rest = "--acoustic-scale=0.5 final.mdl graph/HCLG.fst"
    shell(f"nnet3-latgen-faster {network} {rest} ark:feats.ark ark:lat.ark")
    shell(f"nnet3-compute {network} final.mdl ark:feats.ark ark:scores.ark")
    shell(f"latgen-faster-mapped {rest} ark:scores.ark ark:mapped.ark")
    assert Path("lat.ark").read_bytes() == Path("mapped.ark").read_bytes()


@pytest.mark.usefixtures("online")
@pytest.mark.parametrize("flags", ["--online=true --do-endpointing=false", "--online=false"])
def test_the_online_command_hears_the_words(shell, synthetic, flags):
    Path("spk2utt").write_text(Path("spk2utt").read_text() + "gus absent\n")
    result = shell(f"{_ONLINE} {flags} ark:spk2utt scp:wav.scp ark:lat.ark")
    assert spelled("lat.ark") == synthetic.transcripts
    assert "absent: it has no audio" in result.stderr
    shell(f"{_ONLINE} {flags} --num-threads=2 ark:spk2utt scp:wav.scp ark:threads.ark")
    assert Path("threads.ark").read_bytes() == Path("lat.ark").read_bytes()


@pytest.mark.usefixtures("online")
def test_endpointing_stops_at_the_first_long_pause(shell):
    write_wav("talk.wav", talk()[0])
    write_wav("short.wav", np.ones(100))
    Path("wav.scp").write_text("short short.wav\ntalk talk.wav\n")
    Path("spk2utt").write_text("eve short talk\n")
    line = (
        f"{_ONLINE} --do-endpointing --endpoint.rule2.max-relative-cost=9 ark:spk2utt scp:wav.scp"
    )
    assert "too short" in shell(f"{line} ark:lat.ark").stderr
    assert spelled("lat.ark") == {"talk": SAID[0].split()}
    patient = "--endpoint.rule2.min-trailing-silence=3 --endpoint.rule3.min-trailing-silence=3"
    shell(f"{line} {patient} ark:lat.ark")
    assert spelled("lat.ark") == {"talk": " ".join(SAID).split()}


def test_the_reference_clip_gives_kaldis_lattice_and_times(
    shared, kaldi_ref, shell, tmp_path, monkeypatch
):
    monkeypatch.chdir(shared / "reference/chain/an4-chain")
    ivectors = "--online-ivectors=ark:expected/clip.ivectors.ark --online-ivector-period=10"
    files = f"am/final.mdl graph/HCLG.fst ark:expected/clip.mfcc.ark ark:{tmp_path}/lat"
    shell(f"nnet3-latgen-faster {_CHAIN} {_SCRIPTS} {ivectors} --frames-per-chunk=51 {files}")
    ours, kaldis = paths(tmp_path / "lat")["clip"], paths("expected/clip.lat.txt")["clip"]
    assert ours.transition_ids.tolist() == kaldis.transition_ids.tolist()
    assert ours.graph_cost == pytest.approx(kaldis.graph_cost, abs=0.01)
    assert ours.acoustic_cost == pytest.approx(kaldis.acoustic_cost, abs=0.01)

    expected = np.loadtxt("expected/clip.ctm", str)
    for model in (".", "../an4-chain-lookahead"):
        ctm = shell(f"transcribe --model={model} --format=ctm {kaldi_ref}/features/clip.wav").text
        found = np.loadtxt(ctm.splitlines(), str)
        assert found[:, 4].tolist() == expected[:, 4].tolist()
        np.testing.assert_allclose(
            found[:, 2].astype(float), expected[:, 2].astype(float), atol=0.07
        )
