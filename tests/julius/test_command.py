"""``kaldipy julius`` on files: its printed results, against real Julius's and on a tiny model."""

import re

import numpy as np
import pytest

from kaldipy.io.audio import read_audio
from kaldipy.io.htk import read_htk
from tests.htk.models import NUM_STATES, Generated
from tests.julius.kit import dictionary, make_kit
from tests.synthetic import speak, write_wav

RESULT = re.compile(
    r"pass1_best|sentence|wseq|phseq|(cm)?score\d|=== |-- \w+ al| id:|\[ *\d+ +\d|re-c"
)
FRUIT = "-hlist logicalTri -gram grammars/fruit -input rawfile -filelist sample.list"
AN4 = "-h hmmdefs.binhmm -hlist tiedlist-full -v an4.dict -d an4.bingram -input rawfile -nostrip"


def layout(text):
    """The lines of results, with every score and confidence blanked."""
    return [re.sub(r"-?\d+\.\d+", "X", line) for line in text.splitlines() if RESULT.match(line)]


def sentences(text):
    return [" ".join(line.split()[1:]) for line in text.splitlines() if line.startswith("sentence")]


@pytest.fixture
def julius(run, tmp_path, monkeypatch):
    make_kit(tmp_path)
    monkeypatch.chdir(tmp_path)
    return lambda options, **more: run("julius", "-filelist", "files", *options.split(), **more)


@pytest.mark.parametrize(
    ("model", "name"), [("hmmdefs_ptm_gid", "ptm"), ("hmmdefs_monof_mix16_gid", "mono")]
)
def test_the_grammar_kit_prints_what_julius_prints(model, name, run, julius_ref, monkeypatch):
    monkeypatch.chdir(julius_ref / "japanese")
    expected = (julius_ref / f"japanese/expected/{name}-fruit.stdout.txt").read_text("utf-8")
    options = FRUIT.split()[2 * (name == "mono") :] + ["-walign"] * ("alignment" in expected)
    printed = run("julius", "-h", f"{model}.binhmm", *options, "-charconv", "sjis", "utf8").text
    assert layout(printed) == layout(expected)


def test_results_keep_the_encoding_of_the_dictionary(julius, tmp_path):
    (tmp_path / "pair.dict").write_text(dictionary("蜜柑", "です"), "cp932")
    assert "蜜柑 です".encode("cp932") in julius("-C am.jconf -gram pair").stdout
    assert "蜜柑 です".encode("euc_jp") in julius("-C am.jconf -gram pair -kanji euc").stdout


def test_dictation_with_alternatives_and_a_word_graph(run, julius_ref, monkeypatch):
    monkeypatch.chdir(julius_ref / "voxforge")
    first = (julius_ref / "voxforge/an4.list").read_text().splitlines()[0]
    options = f"{AN4} -n 5 -output 5 -palign -salign -confnet".split()
    text = run("julius", *options, stdin=first).text
    assert len(set(sentences(text))) == 5
    theirs = (julius_ref / "voxforge/expected/an406-fcaw-b.nbest-align.txt").read_text()
    scores, bars = (re.findall(r"^score\d: (\S+)", one, re.M) for one in (text, theirs))
    assert all(-1 < float(a) - float(b) < 60 for a, b in zip(scores, bars, strict=True))
    assert "  sil-r+ah[r]\n" in text and "  sil-r+ah[r] #3\n" in text
    assert "(THREE:" in text.partition("begin confusion network")[2]
    nodes = re.findall(r"^\d+: \[(\d+)\.\.(\d+)\](?:.* right=(\S+))?.* graphcm=(\S+)", text, re.M)
    for _, end, rights, _ in nodes:
        assert {int(nodes[int(n)][0]) for n in rights.split(",") if n} <= {int(end) + 1}
    for frame in (0, 150, 300):
        shares = [float(cm) for start, end, _, cm in nodes if int(start) <= frame <= int(end)]
        assert sum(shares) == pytest.approx(1, abs=1e-3)


def test_the_layout(julius):
    text = julius("-C am.jconf -C ngram.jconf -walign -separatescore").text
    assert layout(text)[4:] == [
        "sentence1:  aba bee ",
        "wseq1: <s> ABA B </s>",
        "phseq1: sil | a b a | b | sil",
        "cmscore1: X X X X",
        "score1: X (AM: X  LM: X)",
        "=== begin forced alignment ===",
        "-- word alignment --",
        " id: from  to    n_score    unit",
        "[   0    8]  X  <s>\t[]",
        "[   9   35]  X  ABA\t[aba]",
        "[  36   44]  X  B\t[bee]",
        "[  45   53]  X  </s>\t[]",
        "re-computed AM score: X",
        "=== end forced alignment ===",
    ]
    quiet = julius("-C am.jconf -C ngram.jconf -quiet -nolog")
    assert (quiet.text.split(), quiet.stderr) == (
        ["pass1_best:", "aba", "bee", "sentence1:", "aba", "bee"],
        "",
    )


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ("-dfa pair.dfa -v pair.dict -1pass", ["<s> aba bee </s>"]),
        ("-gram other,pair", ["<s> aba bee </s>"]),
        ("-gram pair -nogram -gram other", ["<s> one two </s>"]),
        ("-gram other,pair -multigramout", ["<s> aba bee </s>", "<s> one two </s>"]),
        ("-w words -wsil sil sil NULL -n 2 -output 2", ["long", "SHORT"]),
        ("-C ngram.jconf -realtime -progout -proginterval 100", ["aba bee"]),
        ("-C ngram.jconf -iwsp -iwspword -b 0 -b2 100 -sb 200 -nlimit 2", ["aba bee"]),
        ("-C ngram.jconf -adddict words -mapunk B -lmp2 1 -50 -sb 200", ["long"]),
    ],
)
def test_kinds_of_search(options, expected, julius):
    assert sentences(julius(f"-C am.jconf {options}").text) == expected


def test_several_searches_share_the_input(julius):
    models = "-AM am -C am.jconf -LM a -gram pair -LM b -gram other"
    text = julius(f"{models} -SR x am a -SR y am b -SR z am a -inactive -quiet").text
    assert "[#1 x]\nsentence1: <s> aba bee </s>\n[#2 y]\nsentence1: <s> one two </s>\n\n" in text


def test_rejections(julius, tmp_path):
    assert (
        "<input rejected by short input>" in julius("-C am.jconf -gram pair -rejectshort 600").text
    )
    assert "<input rejected by long input>" in julius("-C am.jconf -gram pair -rejectlong 500").text
    gmm = '~h "{}" <BEGINHMM> <NUMSTATES> 3 <STATE> 2 <MEAN> 6 {} <VARIANCE> 6 {} <TRANSP> 3 '
    gmm += "0 1 0 0 0.5 0.5 0 0 0 <ENDHMM>\n"
    text = gmm.format("near", "0 " * 6, "9 " * 6) + gmm.format("far", "50 " * 6, "9 " * 6)
    (tmp_path / "gmm").write_text("~o <VECSIZE> 6 <USER>\n" + text)
    kept, refused = (
        julius(f"-C am.jconf -gram pair -gmm gmm -gmmreject {n}") for n in ("far", "near")
    )
    assert 'GMM: max = "near"' in kept.text and sentences(kept.text)
    assert "<input rejected by GMM>" in refused.text and not sentences(refused.text)


def test_files_that_it_writes(julius, tmp_path):
    result = julius("-C am.jconf -gram pair -outfile -outprobout scores -logfile log -s 500")
    assert sentences((tmp_path / "one.out").read_text()) == ["<s> aba bee </s>"]
    assert "no effect here: -s" in (tmp_path / "log").read_text() and not result.stderr
    expected = Generated("plain").scores(read_htk("one.htk").frames) / np.log(10)
    np.testing.assert_allclose(read_htk("scores").frames, expected, atol=1e-3)
    (tmp_path / "files").write_text("absent\nscores\n")
    result = julius("-C am.jconf -gram pair -input outprob", status=1)
    assert sentences(result.text) == ["<s> aba bee </s>"] and "absent" in result.stderr


def test_forcedict_leaves_out_words_that_cannot_be_said(julius, tmp_path):
    (tmp_path / "more").write_text("ZED z\n")
    assert "z (ZED)" in julius("-C am.jconf -C ngram.jconf -adddict more", status=1).stderr
    result = julius("-C am.jconf -C ngram.jconf -adddict more -forcedict")
    assert sentences(result.text) == ["aba bee"] and "ZED" in result.stderr


@pytest.mark.parametrize("mode", ["-norealtime", "-realtime"])
def test_a_neural_network_scores_the_states(mode, julius, tmp_path):
    rng = np.random.default_rng(0)
    shapes = {"W1": (5, 18), "B1": (5, 1), "output_W": (NUM_STATES, 5), "output_B": (NUM_STATES, 1)}
    net = {name: rng.normal(0, 0.3, shape).astype(np.float32) for name, shape in shapes.items()}
    priors = rng.dirichlet(np.ones(NUM_STATES))
    for name, values in net.items():
        np.save(name, values)
    (tmp_path / "prior").write_text("".join(f"{n} {p}\n" for n, p in enumerate(priors)))
    (tmp_path / "dnnconf").write_text(
        "feature_type USER\nfeature_len 6\ncontext_len 3  # frames\nhidden_nodes 5\n"
        f"hidden_layers 1\noutput_nodes {NUM_STATES}\nstate_prior prior\n"
        + "".join(f"{n} {n}.npy\n" for n in net)
    )
    text = julius(f"-C am.jconf -gram pair -dnnconf dnnconf -outprobout scores -walign {mode}").text
    frames = read_htk("one.htk").frames
    spliced = np.array([frames[t : t + 3].ravel() for t in range(len(frames) - 2)]).T
    odds = np.exp(
        net["output_W"] @ (1 / (1 + np.exp(-net["W1"] @ spliced - net["B1"]))) + net["output_B"]
    )
    expected = np.log10((odds / odds.sum(axis=0)).T / priors)
    np.testing.assert_allclose(read_htk("scores").frames, expected, atol=1e-4)
    assert re.search(r" 51\] .*\[</s>\]", text)


@pytest.mark.parametrize("mode", ["-norealtime", "-realtime"])
def test_a_model_folder_and_a_recording_with_two_utterances(mode, run, synthetic, tmp_path):
    run("pack-model", synthetic.system("mono"), synthetic.lang, synthetic.lm, tmp_path / "m")
    said = list(synthetic.transcripts.values())[:2]
    hush = np.random.default_rng(0).normal(0, 20, 16000).astype(np.int16)
    parts = [part for words in said for part in (speak(words)[0], hush)]
    write_wav(tmp_path / "a.wav", np.concatenate(parts))
    (tmp_path / "phrases").write_text("".join(" ".join(words) + "\n" for words in said))
    options = "-h", tmp_path / "m", "-gram", tmp_path / "phrases", "-record", tmp_path / "m"
    cutting = "-input", "stdin", "-cutsilence", "-lv", 500, mode
    text = run("julius", *options, *cutting, stdin=(tmp_path / "a.wav").read_bytes()).text
    assert sentences(text) == [" ".join(words) for words in said]
    lengths = [read_audio(path).duration for path in (tmp_path / "m").glob("*.wav")]
    assert len(lengths) == 2 and sum(lengths) < sum(map(len, parts)) / 16000
    assert "-fbank: only for HTK models" in run("julius", *options, "-fbank", 9, status=1).stderr


def test_an_input_plug_in(julius, tmp_path):
    (tmp_path / "canned.py").write_text(
        "from kaldipy.io.htk import read_htk\n"
        "def feature_input(argument):\n    yield read_htk('one.htk').frames\n"
    )
    text = julius("-C am.jconf -gram pair -plugindir . -input canned").text
    assert sentences(text) == ["<s> aba bee </s>"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("-gram pair", "give -h"),
        ("-C am.jconf", "no language model"),
        ("-C am.jconf -nlr lm", "give -v"),
        ("-C am.jconf -gram absent", "absent.dfa"),
        ("-C am.jconf -C ngram.jconf -gram pair", "its own -LM and -SR"),
        ("-C am.jconf -gram pair -input tape", "choose from file"),
        ("-C am.jconf -gram pair -charconv sjis klingon", "no encoding 'klingon'"),
        ("-C am.jconf -gram pair -module 0 -outcode X", "WLPSCwlps"),
    ],
)
def test_mistakes_are_named(options, message, julius):
    assert message in julius(options, status=1).stderr


def test_help_and_version(run):
    assert "-walign" in run("julius", "-help").text
    assert "Julius 4.6" in run("julius", "-version").text
