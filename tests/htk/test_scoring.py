import numpy as np
import pytest

from kaldipy.errors import MismatchError, UsageError
from kaldipy.feat.htk import HtkFrontEnd
from kaldipy.feat.htk_options import HtkOptions
from kaldipy.io.audio import read_audio
from kaldipy.io.htk import read_htk
from kaldipy.model.htk.files import read_hmms
from kaldipy.model.htk.options import ScoringOptions
from kaldipy.model.htk.outprob import from_outprob
from kaldipy.model.htk.scoring import HtkScorer
from tests.htk.models import ABSENT, KINDS, Generated


def densities(features, means, variances):
    gaps = features[:, None] - means
    return -0.5 * np.sum(gaps**2 / variances + np.log(2 * np.pi * variances), axis=2)


@pytest.mark.parametrize("kind", KINDS)
def test_scores_follow_the_definition(kind, tmp_path):
    generated = Generated(kind)
    model, features = read_hmms(generated.write(tmp_path)), generated.features()
    exact = generated.scores(features)
    np.testing.assert_allclose(HtkScorer(model).log_likelihoods(features), exact, atol=1e-3)
    plugged = HtkScorer(model, gaussians=densities)
    np.testing.assert_allclose(plugged.log_likelihoods(features), exact, atol=1e-3)
    safe = HtkScorer(model, ScoringOptions(gaussian_pruning="safe", top_gaussians=2))
    expected = generated.scores(features, top=2)
    np.testing.assert_allclose(safe.log_likelihoods(features), expected, atol=1e-3)


def test_beam_pruning_is_safe_when_wide_and_loses_gaussians_when_narrow(tmp_path):
    generated = Generated("phonetic")
    model, features = read_hmms(generated.write(tmp_path)), generated.features()
    wide, narrow = (
        HtkScorer(model, ScoringOptions(gaussian_pruning="beam", gaussian_beam=beam))
        for beam in (1e4, 0.1)
    )
    best_two = generated.scores(features, top=2)
    np.testing.assert_allclose(wide.log_likelihoods(features), best_two, atol=1e-3)
    assert np.all(narrow.log_likelihoods(features) <= generated.scores(features) + 1e-3)
    assert (narrow.log_likelihoods(features) - best_two).min() < -1


@pytest.mark.parametrize("pruning", ["none", "beam"])
@pytest.mark.parametrize("kind", ["plain", "phonetic", "msd"])
def test_a_stream_in_any_chunks_scores_as_the_whole(kind, pruning, tmp_path):
    generated = Generated(kind)
    scorer = HtkScorer(
        read_hmms(generated.write(tmp_path)), ScoringOptions(gaussian_pruning=pruning)
    )
    features, states = generated.features(), np.array([7, 0, 7, 11], np.int32)
    stream, blocks = scorer.decodable(features[:0], finished=False), []
    for chunk in np.split(features, [1, 4, 69]):
        first = stream.num_frames_ready
        stream.append(chunk)
        blocks.append(np.empty((len(chunk), len(states)), np.float32))
        stream.fill(first, blocks[-1], states)
        stream.discard(first)
    assert not stream.is_last_frame(69)
    np.testing.assert_array_equal(np.vstack(blocks), scorer.log_likelihoods(features)[:, states])


def test_unselected_states_get_their_monophones_score(tmp_path, run):
    generated, rough = Generated("phonetic"), Generated("plain", seed=1)
    (tmp_path / "mono").write_text(rough.text.partition('~h "a+b"')[0])
    run("mkgshmm", tmp_path / "mono", tmp_path / "gs")
    names = [state.name for state in read_hmms(tmp_path / "gs").states]
    assert names[:5] == ["sil2m", "sil3m", "sil4m", "sp2m", "a2m"]
    options = ScoringOptions(selection_model=str(tmp_path / "gs"), selected_states=3)
    features = generated.features()
    scores = HtkScorer(read_hmms(generated.write(tmp_path)), options).log_likelihoods(features)

    monophones = rough.scores(features)
    third = np.sort(monophones[:, [0, 1, 2, 1, 3, 4, 5, 6, 7, 8]])[:, [-3]]
    fallback = monophones[:, [0, 1, 2, 3, 4, 5, 6, 7, 8, 5, 6, 8]]
    expected = np.where(fallback >= third, generated.scores(features), fallback)
    np.testing.assert_allclose(scores, expected, atol=1e-3)
    assert "monophone" in run("mkgshmm", tmp_path / "hmmdefs", status=1).stderr


def test_what_does_not_fit_is_refused(tmp_path):
    generated = Generated("msd")
    model, features = read_hmms(generated.write(tmp_path)), generated.features()
    scorer = HtkScorer(model)
    with pytest.raises(MismatchError, match="dimension 5 but the model has 6"):
        scorer.decodable(features[:, :5])
    with pytest.raises(MismatchError, match="has only 12"):
        scorer.decodable(features).log_likelihood(0, 12)
    with pytest.raises(MismatchError, match="has 12 states"):
        from_outprob(features, 12)
    with pytest.raises(UsageError, match="plug-in must give"):
        HtkScorer(model, gaussians=lambda *_: np.zeros(3)).log_likelihoods(features)
    features[1, 3] = ABSENT
    with pytest.raises(MismatchError, match=r"has 1 values .* 0 or 2"):
        scorer.log_likelihoods(features)


@pytest.mark.parametrize("name", ["hmmdefs", "hmmdefs.binhmm"])
def test_scores_from_audio_agree_with_julius(name, julius_ref, shared):
    model = read_hmms(julius_ref / "voxforge" / name)
    audio = read_audio(shared / "data/an4/wav/an4test_clstk/fcaw/an406-fcaw-b.flac")
    features = HtkFrontEnd(model.front_end(HtkOptions(strip_zeros=False))).compute(audio.samples)
    expected = read_htk(julius_ref / "voxforge/expected/an406-fcaw-b.outprob").frames
    scores = HtkScorer(model).log_likelihoods(features)
    np.testing.assert_allclose(scores, from_outprob(expected, len(model.states)), atol=1e-2)
