import jiwer
import numpy as np
import pytest

from kaldipy.lattice.confidence import Calibration
from kaldipy.lattice.core import END, Lattice, LatticeArc
from kaldipy.lattice.notes import Notes
from kaldipy.scoring.bootstrap import confidence_interval
from kaldipy.scoring.calibration import Judged, fit_calibration, normalized_cross_entropy, roc_area
from kaldipy.scoring.edits import ErrorCounts, align, count_errors
from tests.lattice.toys import archive, random_lattice

NOTES = Notes(words={1: "a", 2: "b", 3: "<UNK>"})


@pytest.fixture
def write(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return lambda name, text: (tmp_path / name).write_text(text)


def test_edits_agree_with_jiwer():
    random = np.random.default_rng(0)
    for _ in range(200):
        said, heard = (random.choice(list("abc"), random.integers(1, 80)).tolist() for _ in "12")
        theirs = jiwer.process_words(" ".join(said), " ".join(heard))
        errors = theirs.insertions + theirs.deletions + theirs.substitutions
        counts, pairs = count_errors(said, heard), align(said, heard)
        assert counts.errors == sum(one != other for one, other in pairs) == errors
        assert counts.insertions - counts.deletions == len(heard) - len(said)
        assert [list(filter(None, side)) for side in zip(*pairs)] == [said, heard]


def test_compute_wer_in_each_mode(run, write):
    write("ref", "u a b c\nv d\nw e f\n")
    write("hyp", "u a x c y\nv d\nextra z\n")
    assert run("compute-wer", "--text", "--mode=present", "ark:ref", "ark,p:hyp").text == (
        "%WER 50.00 [ 2 / 4, 1 ins, 0 del, 1 sub ] [PARTIAL]\n"
        "%SER 50.00 [ 1 / 2 ]\n"
        "Scored 2 sentences, 1 not present in hyp.\n"
    )
    assert "[ 4 / 6, 1 ins, 2 del, 1 sub ]" in run("compute-wer", "--mode=all", "ref", "hyp").text
    assert "no hypothesis for w" in run("compute-wer", "ref", "hyp", status=1).stderr
    assert run("align-text", "ark:ref", "ark:hyp").text == "u a a ; b x ; c c ; <eps> y\nv d d\n"


def test_character_error_rate_ignores_spaces(run, write):
    write("ref", "u 今日 は <UNK>\n")
    text = run("compute-wer", "--cer", "ref", stdin="u 今 月は <UNK>\n").text
    assert text.startswith("%CER 25.00 [ 1 / 4, 0 ins, 0 del, 1 sub ]\n")


@pytest.mark.parametrize(("system", "rate"), [("mono", "13.20"), ("tri3", "6.86")])
def test_kaldis_error_rates(run, kaldi_ref, system, rate):
    files = kaldi_ref / "an4/test/text", kaldi_ref / "an4" / system / "test.hyp"
    assert run("compute-wer", *files).text.startswith(f"%WER {rate} [")


def test_the_interval_of_coin_tosses_is_the_binomial_one():
    sentences = [ErrorCounts(1, substitutions=int(number < 80)) for number in range(400)]
    margin = 196 * (0.2 * 0.8 / 400) ** 0.5
    assert confidence_interval(sentences) == pytest.approx((20, 20 - margin, 20 + margin), abs=0.1)


def test_two_systems_are_compared(run, write):
    write("ref", "u a\nv b\n")
    write("hyp", "u a\nv c\n")
    *_, perfect, chance = run("compute-wer-bootci", "ref", "hyp", "ref").text.splitlines()
    assert perfect == "Set2: %WER 0.00 95% Conf Interval [ 0.00, 0.00 ]"
    assert float(chance.split()[-1]) == pytest.approx(75, abs=2)


def test_the_sweep_equals_kaldis_pipeline_at_every_point(run, write, tmp_path):
    data = archive(**{f"u{seed}": random_lattice(seed).with_notes(NOTES) for seed in range(12)})
    write("ref", "".join(f"u{seed} {' '.join('abba'[seed % 3 :])}\n" for seed in range(12)))
    write("utt2spk", "".join(f"u{seed} s{seed % 2}\n" for seed in range(12)))
    lines = []
    for penalty, weight in [(penalty, weight) for penalty in (-1, 0.3) for weight in (1, 2, 3)]:
        piped = run("lattice-scale", f"--inv-acoustic-scale={weight}", stdin=data).stdout
        piped = run("lattice-add-penalty", f"--word-ins-penalty={penalty}", stdin=piped).stdout
        heard = run("lattice-best-path", stdin=piped).text.replace("<UNK>", "")
        line = run("compute-wer", "ref", stdin=heard).text.splitlines()[0]
        lines.append(f"{line} lmwt={weight} penalty={penalty}\n")
    flags = "--min-lmwt=1 --max-lmwt=3 --penalties=-1,0.3 --ignore=<UNK> --utt2spk=utt2spk"
    best = run("score-lattices", *flags.split(), "--output=out", "ref", stdin=data).text
    assert (tmp_path / "out/sweep").read_text() == "".join(lines)
    assert best == min(lines, key=lambda line: float(line.split()[1]))
    assert run("compute-wer", "ref", "out/hyp.txt").text.split("]")[0] == best.split("]")[0]
    rows = [line.split() for line in (tmp_path / "out/per_spk").read_text().splitlines()]
    assert [row[:2] for row in rows[1:]] == [["s0", "6"], ["s1", "6"], ["(all)", "12"]]
    assert rows[-1][-1] == best.split()[1]


def test_a_missing_lattice_counts_as_deleted(run, write, tmp_path):
    write("ref", "u a a b\nv b\n")
    data = archive(u=Lattice.linear([2, 1, 2], notes=NOTES))
    text = run("score-lattices", "--name=x", "--interval", "--output=out", "ref", stdin=data).text
    assert text.startswith("%WER 50.00 [ 2 / 4, 0 ins, 1 del, 1 sub ] [PARTIAL] x lmwt=7 penalty=0")
    assert "u ref a a b\nu hyp b a b\nu op  S C C\n" in (tmp_path / "out/per_utt").read_text()
    unspelled = archive(u=Lattice.linear([2]))
    assert "--words" in run("score-lattices", "ref", stdin=unspelled, status=None).stderr


def test_measures_of_confidence():
    values, correct = np.array([0.9, 0.5, 0.5, 0.2]), np.array([True, True, False, False])
    assert roc_area(values, correct) == 3.5 / 4
    expected = 1 + np.log2([0.9, 0.5, 0.5, 0.8]).mean()
    assert normalized_cross_entropy(values, correct) == pytest.approx(expected)


def test_a_planted_calibration_is_recovered():
    random, planted = np.random.default_rng(0), Calibration(-0.4, 0.5, 0.2)
    rows = random.beta(0.8, 0.3, (200, 100))
    judged = [Judged(row, random.random(100) < planted(row)) for row in rows]
    assert fit_calibration(judged) == pytest.approx(planted, abs=0.05)


def test_overconfident_posteriors_are_calibrated_on_other_speakers(run, write):
    def choice(margin):
        return Lattice.from_arcs(
            [LatticeArc(0, END, 1), LatticeArc(0, END, 2, margin)], notes=NOTES
        )

    # Sure words are right nine times in ten, and unsure ones half the time.
    data = archive(**{f"u{number}": choice(30 if number < 40 else 2) for number in range(80)})
    wrong = [number % 10 >= (9 if number < 40 else 5) for number in range(80)]
    write("ref", "".join(f"u{number} {'ab'[each]}\n" for number, each in enumerate(wrong)))
    write("utt2spk", "".join(f"u{number} s{number // 10 % 4}\n" for number in range(80)))
    text = run("score-confidences", "--utt2spk=utt2spk", "ref", stdin=data).text
    raw, _, held_out, _ = map(str.split, text.splitlines())
    assert float(raw[1]) < 0 < float(held_out[1])
    assert raw[3] == held_out[3] == f"{(36 * 20 + (36 * 4 + 20 * 20) / 2) / (56 * 24):.3f}"
