"""The two-pass search from the command line, with HTK models and with model folders."""

import json
import re

import numpy as np
import pytest

from kaldipy.io.codecs import MATRIX
from kaldipy.io.htk import HtkFeatures, read_htk, write_htk
from kaldipy.io.tables import TableWriter
from tests.htk.models import KINDS, Generated

SAID = "sil", "a+b", "a-b+a", "a+b", "a-b+a", "sil"
# Synthetic frames tell states apart either far more or far less sharply than speech does.
WIDE = [f"--{name}-beam=2000" for name in ("first", "trellis", "second")]
LIGHT = ["--lm-weight=1", "--insertion-penalty=0"]
ARPA = "\\data\\\nngram 1=4\n\\1-grams:\n-99 <s>\n-0.5 </s>\n-0.5 ABA\n-0.5 B\n\\end\\\n"


def prepare(folder, kind="plain"):
    """Write a model, its words and an utterance of "ABA B"; return the model's flags."""
    generated = Generated(kind)
    write_htk(folder / "one.htk", HtkFeatures(generated.speak(*SAID)))
    (folder / "dict").write_text("<s> [] sil\n</s> [] sil\nABA [aba] a b a\nB [bee] b\n")
    (folder / "lm").write_text(ARPA)
    return [f"--model={generated.write(folder)}", f"--hmm-list={folder}/list"]


def words(folder):
    return [f"--dictionary={folder}/dict", f"--lm={folder}/lm"]


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_of_model_recognises_a_parameter_file(kind, run, tmp_path):
    flags = *prepare(tmp_path, kind), *words(tmp_path), *LIGHT, "--input=features"
    result = run("decode-two-pass", *flags, tmp_path / "absent.htk", tmp_path / "one.htk")
    assert result.text == "one aba bee\n"
    assert "absent.htk" in result.stderr


@pytest.mark.parametrize("flag", ["--cmn-save=mean", "--ss-alpha=1", "--vtln-low=300"])
def test_a_flag_for_a_step_that_is_not_taken_is_refused(flag, run, julius_ref, tmp_path):
    folder = julius_ref / "japanese"
    given = flag, f"--model={folder}/hmmdefs_monof_mix16_gid.binhmm", folder / "sample.wav"
    for command in (
        ["decode-two-pass", f"--grammar={folder}/grammars/fruit"],
        ["compute-outprob", f"--output-dir={tmp_path}"],
        ["compute-htk-feats"],
    ):
        assert f"{flag.partition('=')[0]} needs" in run(*command, *given, status=1).stderr


def test_a_penalty_for_no_short_pause_is_warned_of(run, tmp_path):
    flags = *prepare(tmp_path), *words(tmp_path), "--input=features", "--short-pause-penalty=-5"
    assert "no effect" in run("decode-two-pass", *flags, tmp_path / "one.htk").stderr


def test_json_has_alternatives_and_alignments(run, tmp_path):
    flags = *prepare(tmp_path), *words(tmp_path), "--input=features", "--nbest=3"
    wide = "--graph-beam=2000", *WIDE
    asked = "--align=word,phone,state", "--confusion-network"
    report = json.loads(run("decode-two-pass", *flags, *wide, *asked, tmp_path / "one.htk").text)
    best = report["sentences"][0]
    assert (report["key"], report["pass"], best["text"]) == ("one", 2, "aba bee")
    assert len({sentence["text"] for sentence in report["sentences"]}) == 3
    assert [part["end"] for part in best["word_alignment"]] == [9, 36, 45, 54]
    assert " ".join(part["name"] for part in best["phone_alignment"]) == "sil a b a b sil"
    assert [part["end"] for part in best["state_alignment"]] == list(range(3, 55, 3))
    likeliest = [max(slot["words"], key=slot["words"].get) for slot in report["confusion_network"]]
    assert [word for word in likeliest if word] == ["aba", "bee"]
    listed = run("decode-two-pass", *flags, *wide, tmp_path / "one.htk").text.splitlines()
    assert listed == [f"one-{n} {s['text']}" for n, s in enumerate(report["sentences"], 1)]


def test_outside_scores_go_out_and_come_back(run, tmp_path):
    model, scores = prepare(tmp_path, "tied"), tmp_path / "one.outprob"
    out = f"--output-dir={tmp_path}"
    run("compute-outprob", *model, "--input=features", out, tmp_path / "one.htk")
    expected = Generated("tied").scores(read_htk(tmp_path / "one.htk").frames) / np.log(10)
    np.testing.assert_allclose(read_htk(scores).frames, expected, atol=1e-3)
    flags = *model, *words(tmp_path), *LIGHT, "--input=outprob"
    assert run("decode-two-pass", *flags, scores).text == "one aba bee\n"
    assert "12 states" in run("decode-two-pass", *flags, tmp_path / "one.htk", status=1).stderr


def test_missing_triphones_are_listed_and_can_back_off(run, tmp_path):
    flags = *prepare(tmp_path), *words(tmp_path), "--input=features", tmp_path / "one.htk"
    (tmp_path / "dict").write_text("<s> [] sil\n</s> [] sil\nABA a b a\nB b\nBBB b b b\n")
    assert "b-b+b (BBB)" in run("decode-two-pass", *flags, status=1).stderr
    assert run("decode-two-pass", "--missing-triphones=back-off", *flags).text == "one ABA B\n"


def test_an_lm_without_its_opening_and_speech_without_its_closing_silence(run, tmp_path):
    flags = *prepare(tmp_path), *words(tmp_path), "--input=features"
    (tmp_path / "lm").write_text(ARPA.replace("-99 <s>\n", "").replace("=4", "=3"))
    write_htk(tmp_path / "cut.htk", HtkFeatures(Generated("plain").speak(*SAID[:-1])))
    assert run("decode-two-pass", *flags, tmp_path / "cut.htk").text == "cut aba bee\n"


def test_a_converted_model_needs_no_graph_either(run, tmp_path):
    model, names = prepare(tmp_path, "phonetic")
    run("convert-htk-model", names, *words(tmp_path), model.partition("=")[2], tmp_path / "m")
    flags = f"--model={tmp_path}/m", f"--lm={tmp_path}/lm", *LIGHT, *WIDE, "--input=features"
    assert run("decode-two-pass", *flags, tmp_path / "one.htk").text == "one ABA B\n"


def test_decode_takes_an_htk_model_and_a_grammar(run, tmp_path):
    (tmp_path / "phrases").write_text("ABA B\nB ABA\n")
    flags = *prepare(tmp_path), f"--dictionary={tmp_path}/dict", f"--grammar={tmp_path}/phrases"
    features = read_htk(tmp_path / "one.htk").frames
    for name, frames in {"good": features, "narrow": features[:, :5]}.items():
        with TableWriter(f"ark:{tmp_path}/{name}", MATRIX) as writer:
            writer.write("one", frames)
    lattices = run("decode", *flags, f"ark:{tmp_path}/good").stdout
    assert run("lattice-best-path", stdin=lattices).text.split() == ["one", "ABA", "B"]
    assert "takes 6 of USER" in run("decode", *flags, f"ark:{tmp_path}/narrow", status=1).stderr


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("decode-two-pass HMM a.wav", "give --dictionary and --lm, or --grammar"),
        ("decode-two-pass HMM WORDS --grammar=g a.wav", "not both"),
        ("decode-two-pass HMM WORDS --align=frame a.wav", "word, phone, state"),
        ("decode-two-pass HMM WORDS --input=features --cvn a", "--cvn: only for --input=audio"),
        ("decode-two-pass HMM WORDS --target-kind=MFCC a.wav", "takes USER features"),
        ("decode-two-pass HMM WORDS a.wav", "cannot be computed from audio"),
        ("decode-two-pass HMM WORDS --top-gaussians=4 a", "no effect without --gaussian-pruning"),
        ("decode HMM WORDS --decoder=graph", "convert-htk-model"),
        ("decode HMM WORDS --lm-weight=5 --acoustic-scale=0.1", "give only one"),
    ],
)
def test_flags_that_do_not_go_together_are_named(command, message, run, tmp_path):
    groups = {"HMM": prepare(tmp_path), "WORDS": words(tmp_path)}
    argv = [flag for word in command.split() for flag in groups.get(word, [word])]
    assert message in run(*argv, status=1).stderr


@pytest.mark.parametrize("system", ["tri1", "tri3"])
def test_a_model_folder_decodes_without_a_graph(system, run, synthetic, tmp_path):
    run("pack-model", synthetic.system(system), synthetic.lang, synthetic.lm, tmp_path)
    features, model = f"scp:{synthetic.test}/feats.scp", f"--model={tmp_path}"
    speakers = f"--utt2spk={synthetic.test}/utt2spk"
    lattices = run("decode", model, "--decoder=two-pass", *WIDE[:2], speakers, features).stdout
    outputs = [
        run("lattice-best-path", stdin=lattices).text,
        run("decode-two-pass", model, *WIDE[:2], f"scp:{synthetic.test}/wav.scp").text,
    ]
    for heard in outputs:
        report = run("compute-wer", f"ark:{synthetic.test}/text", "ark:-", stdin=heard).text
        assert float(report.split()[1]) < 15
    assert "lattice-to-nbest" in run("decode", model, "--nbest=2", features, status=1).stderr
    refused = run("decode", model, "--decoder=two-pass", "--hmm-list=x", features, status=1)
    assert "only for HTK models" in refused.stderr


def test_the_fruit_grammar_gives_julius_sentence_and_boundaries(run, julius_ref):
    folder = julius_ref / "japanese"
    task = f"--grammar={folder}/grammars/fruit", folder / "sample.wav"
    tied = f"--model={folder}/hmmdefs_ptm_gid.binhmm", f"--hmm-list={folder}/logicalTri"
    for model in tied, [f"--model={folder}/hmmdefs_monof_mix16_gid.binhmm"]:
        assert run("decode-two-pass", *model, *task).text == "sample リンゴ 3 個 を ください\n"
    as_julius = "--gaussian-pruning=beam", "--align=word"
    best = json.loads(run("decode-two-pass", *tied, *as_julius, *task).text)["sentences"][0]
    log = (folder / "expected/ptm-fruit.stdout.txt").read_text()
    ends = [int(last) + 1 for last in re.findall(r"^\[ *\d+ +(\d+)\]", log, re.MULTILINE)]
    assert [part["end"] for part in best["word_alignment"]] == ends
    exact = json.loads(run("decode-two-pass", *tied, "--align=word", *task).text)["sentences"][0]
    unpruned = [17, 73, 104, 114, 118, 178, 210]  # from Julius 4.6 with -gprune none
    assert [part["end"] for part in exact["word_alignment"]] == unpruned
