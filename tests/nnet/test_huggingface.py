"""The real library, on a tiny network with random weights."""

import json

import numpy as np
import pytest

from kaldipy.io.codecs import MATRIX
from kaldipy.io.tables import read_table
from tests.nnet.made_up import write_description
from tests.synthetic import write_wav


def test_scores_are_the_library_s_and_no_code_of_the_model_runs(run, tmp_path):
    torch, transformers = pytest.importorskip("torch"), pytest.importorskip("transformers")
    sizes = {"hidden_size": 16, "intermediate_size": 16, "num_hidden_layers": 1, "conv_dim": (8, 8)}
    described = json.loads((write_description(tmp_path) / "config.json").read_text())
    config = transformers.Wav2Vec2Config(num_attention_heads=2, **sizes, **described)
    network = transformers.Wav2Vec2ForCTC(config).eval()
    network.save_pretrained(tmp_path)
    transformers.Wav2Vec2FeatureExtractor().save_pretrained(tmp_path)
    samples = np.random.default_rng(0).integers(-3000, 3000, 8000).astype(np.int16)
    write_wav(tmp_path / "noise.wav", samples)
    write_wav(tmp_path / "short.wav", samples[:399])

    audio = tmp_path / "noise.wav", tmp_path / "short.wav"
    result = run("compute-ctc-scores", f"--model=hf:{tmp_path}", *audio, f"ark:{tmp_path}/scores")
    normalised = torch.tensor((samples - samples.mean()) / samples.std(), dtype=torch.float32)
    expected = network(normalised[None]).logits[0].log_softmax(-1).detach().numpy()
    ((_, scores),) = read_table(f"ark:{tmp_path}/scores", MATRIX)
    np.testing.assert_allclose(scores, expected, atol=1e-4)
    assert "short: the audio is too short" in result.stderr

    (custom := tmp_path / "custom").mkdir()
    described |= {
        "model_type": "own",
        "auto_map": {"AutoConfig": "own.A", "AutoModelForCTC": "own.B"},
    }
    (write_description(custom) / "config.json").write_text(json.dumps(described))
    transformers.Wav2Vec2FeatureExtractor().save_pretrained(custom)
    (custom / "own.py").write_text(f"open({str(custom / 'ran')!r}, 'w')\n")
    result = run("compute-ctc-scores", f"--model=hf:{custom}", audio[0], status=1)
    assert "custom code" in result.stderr
    assert not (custom / "ran").exists()
