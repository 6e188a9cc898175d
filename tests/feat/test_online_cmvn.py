import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from kaldipy.feat import OnlineCmvn, OnlineCmvnOptions, apply_cmvn, cmvn_stats
from kaldipy.io import MATRIX, TableWriter, read_table
from kaldipy.io.serial import write_object

TRAINING, EARLIER, FEATURES = (
    np.random.default_rng(count).normal(count / 10, 3, (count, 3)).astype(np.float32)
    for count in (100, 30, 700)
)
GLOBAL = cmvn_stats(TRAINING)


def frame_by_frame(features, options, speaker=None):
    priors = [(GLOBAL, options.global_frames)]
    if speaker is not None:
        priors.insert(0, (speaker, min(options.speaker_frames, speaker[0, -1])))
    for end in range(1, len(features) + 1):
        stats = cmvn_stats(features[:end][-options.cmn_window :])
        for prior, most in priors:
            stats += prior / prior[0, -1] * min(options.cmn_window - stats[0, -1], most)
        yield apply_cmvn(features[end - 1 : end], stats, options)[0]


@pytest.mark.parametrize(
    "given",
    [
        {},
        {"cmn_window": 50, "speaker_frames": 20, "global_frames": 10, "norm_vars": True},
        {"cmn_window": 1, "skip_dims": "1"},
        {"global_frames": 0, "norm_vars": True, "skip_dims": "0:2"},
        {"norm_means": False},
    ],
)
def test_equals_the_definition_however_it_is_cut(given, in_chunks):
    options, speaker = OnlineCmvnOptions(**given), cmvn_stats(EARLIER)
    found = OnlineCmvn(GLOBAL, options, speaker).accept(FEATURES)
    assert_allclose(found, list(frame_by_frame(FEATURES, options, speaker)), atol=1e-4)
    assert_array_equal(in_chunks(OnlineCmvn(GLOBAL, options, speaker), FEATURES, 9), found)


@pytest.mark.parametrize("by_speaker", [False, True])
def test_the_command(run, tmp_path, monkeypatch, by_speaker):
    monkeypatch.chdir(tmp_path)
    write_object("stats", lambda writer: writer.matrix(GLOBAL))
    with TableWriter("ark:f", MATRIX) as table:
        table.write("a", EARLIER)
        table.write("b", FEATURES[:50])
    flags = ["--spk2utt=ark:-"] * by_speaker
    run("apply-cmvn-online", *flags, "stats", "ark:f", "ark:out", stdin="s a b\n")
    speaker = cmvn_stats(EARLIER) if by_speaker else None
    expected = list(frame_by_frame(FEATURES[:50], OnlineCmvnOptions(), speaker))
    assert_allclose(dict(read_table("ark:out", MATRIX))["b"], expected, atol=1e-4)
