"""CTC through the decoder, on made-up scores."""

import importlib.util
import itertools
import json

import numpy as np
import pytest

from kaldipy.align.aligner import Aligner
from kaldipy.decoder.search_graph import SearchGraph
from kaldipy.errors import FormatError, UsageError
from kaldipy.feat.frames import Framing
from kaldipy.feat.streaming import run_stream
from kaldipy.fst.core import Fst
from kaldipy.io.codecs import MATRIX
from kaldipy.io.tables import TableWriter
from kaldipy.lang.transducer import number_lexicon
from kaldipy.lattice.confidence import recognized_words
from kaldipy.lattice.paths import best_path
from kaldipy.model.base import Model
from kaldipy.model.decode_options import DecodeOptions
from kaldipy.nnet.huggingface import Checkpoint
from kaldipy.nnet.network import CtcNetwork
from kaldipy.nnet.vocabulary import CtcTokens
from kaldipy.search.graph import GraphSearch
from kaldipy.search.passes import DecodingPasses
from kaldipy.transcribe.recognizer import Recognizer
from tests.nnet.made_up import TOKENS, scores_of, write_description

COSTS = {"A": 0.5, "AA": 1.0, "AB": 0.25, "ab": 0.75, "BBA": 0.0, "CAB": 2.0}


@pytest.fixture(scope="module")
def model(described):
    return Model.open(f"hf:{described}")


@pytest.fixture(scope="module")
def word_loop(model):
    lexicon = number_lexicon(model.lexicon_for(COSTS), model.phones)
    arcs = [(0, 0, lexicon.words[word], lexicon.words[word], cost) for word, cost in COSTS.items()]
    graph = model.compile(lexicon, Fst.from_arcs(arcs, {0: 0.0}))
    options = DecodeOptions(beam=500, lattice_beam=500, acoustic_scale=1)
    return GraphSearch(
        SearchGraph.from_hclg(graph, model.system.transitions), lexicon.words, options
    )


def brute_force(scores):
    """The least cost of each sentence, over every way to give each frame a token."""
    best = {}
    for path in itertools.product(range(len(TOKENS)), repeat=len(scores)):
        text = "".join(TOKENS[token] for token, _ in itertools.groupby(path)).replace("_", "")
        choices = [[w for w in COSTS if w.upper() == part] for part in text.split("|") if part]
        for words in itertools.product(*choices):
            cost = sum(map(COSTS.get, words)) - scores[range(len(path)), path].sum()
            best[words] = min(cost, best.get(words, np.inf))
    return best


def sentences(lattice):
    ways = [{(): 0.0}] + [{} for _ in range(lattice.num_states - 1)]
    for arc, target in zip(lattice.arcs(), lattice.next_state):
        for words, cost in ways[arc.source].items():
            said = (*words, lattice.notes.spell(arc.word)) if arc.word else words
            ways[target][said] = cost + arc.graph_cost + arc.acoustic_cost
    return ways[-1]


@pytest.mark.parametrize("frames", [1, 2, 3, 4, 5, 6])
def test_lattice_is_what_brute_force_finds(model, word_loop, frames):
    scores = np.log(np.random.default_rng(frames).dirichlet(np.ones(6), frames)).astype(np.float32)
    ((_, lattice),) = DecodingPasses(model, word_loop).run([[("u", scores)]])
    assert sentences(lattice) == pytest.approx(brute_force(scores), abs=0.01)


def test_skipping_blanks_keeps_times_and_costs(model, word_loop):
    frames = "_" * 30 + "CC____A__B" + "_" * 9 + "||" + "_" * 50 + "A______A" + "_" * 7
    scores = model.system.unadapted()(scores_of(frames))
    assert scores.skipping_blanks(0.999)[0].num_frames_ready == 15
    skipped, whole = model.system.decode(word_loop, scores), word_loop.run(scores)
    assert best_path(skipped).transition_ids.tolist() == best_path(whole).transition_ids.tolist()
    assert sentences(skipped)["CAB", "AA"] == pytest.approx(3.0, abs=0.01)
    words = recognized_words(skipped, model.system.transitions, model.word_boundaries)
    assert [(word.start, word.end) for word in words] == [(30, 40), (101, 109)]
    assert skipped.notes.frame_shift == 0.02


def test_pipe(run, described, tmp_path, monkeypatch):
    monkeypatch.setenv("KALDIPY_CACHE", str(tmp_path / "cache"))
    with TableWriter(f"ark:{tmp_path}/scores", MATRIX) as table:
        table.write("one", scores_of("__A_|_AAB__|"))
        table.write("two", scores_of("C_A_B|A_A"))

    def words(*flags):
        decoded = run("decode", f"--model=hf:{described}", *flags, f"ark:{tmp_path}/scores")
        lines = run("lattice-best-path", stdin=decoded.stdout).text.splitlines()
        return [" ".join(line.split()) for line in lines], decoded.stderr

    greedy = run("decode-ctc-greedy", f"--model=hf:{described}", f"ark:{tmp_path}/scores")
    assert greedy.text.split() == ["one", "A", "AB", "two", "CAB", "AA"]
    heard, log = words()
    assert heard == ["one A ab", "two CAB AA"]
    assert "cannot spell 1 words, such as ZOO" in log
    (tmp_path / "tokens").write_text("A A\nab A B\nZOO C A B\nAA A A\n")
    assert words(f"--dictionary={tmp_path}/tokens")[0][1] == "two ZOO AA"
    (tmp_path / "phones").write_text("A EY\nCAB K AE B\n")
    assert words(f"--dictionary={tmp_path}/phones")[0][1] == "two CAB A"
    (tmp_path / "phrases.txt").write_text("a ab\ncab a\n")
    assert words(f"--grammar={tmp_path}/phrases.txt")[0] == ["one a ab", "two cab a"]
    refused = run("decode", f"--model=hf:{described}", "--decoder=two-pass", status=1)
    assert "--decoder=graph" in refused.stderr


def test_features_of_another_kind_are_refused(run, described):
    result = run("decode", f"--model=hf:{described}", stdin="u [\n 1 2 3 ]\n", status=1)
    assert "3 dimensions" in result.stderr
    result = run("decode-ctc-greedy", f"--model=hf:{described}", stdin="u [\n 1 2 3 ]\n", status=1)
    assert "3 columns" in result.stderr


def test_info(run, described):
    for name in (f"hf:{described}", described):
        text = " ".join(run("info", name).text.split())
        assert (
            "CTC network tokens 6 letters 3 (A B C) sample rate 16000 Hz frame shift 20 ms" in text
        )


def test_spelling_and_greedy_reading():
    vocabulary = CtcTokens(("", "", "a", "e", "ñ", "ch", "c", "'", "f"), 0, 1)
    assert vocabulary.spell("Café") == ("c", "a", "f", "e")
    assert vocabulary.spell("cha-Ñ’a") == ("ch", "a", "ñ", "'", "a")
    assert vocabulary.spell("a2") == vocabulary.spell("az") == vocabulary.spell("--") == ()
    assert vocabulary.greedy(np.eye(9)[[1, 2, 2, 0, 2, 1, 0, 1, 5]]) == ["aa", "ch"]


@pytest.mark.parametrize("length", [0, 4, 5, 41, 44, 45, 48, 49, 333, 1000])
def test_windows_give_the_frames_of_the_whole(length):
    sizes = []

    def forward(samples):
        """Each frame's first sample, and the one two frames before it if that is in sight."""
        sizes.append(len(samples))
        firsts = samples[: len(samples) - 4 : 4]
        return np.column_stack([firsts, np.r_[-1, -1, firsts][: len(firsts)]]).astype(np.float32)

    network = CtcNetwork(forward, Framing(5, 4), sample_rate=4, dim=2, window=10, margin=2)
    samples = np.arange(length, dtype=np.float32)
    whole = network.compute(samples)
    assert np.array_equal(whole, run_stream(network.stream(), np.array_split(samples, 7)))
    assert max(sizes, default=0) < 45
    assert np.array_equal(whole, forward(samples))


def test_missing_extra_is_one_line(run, described, monkeypatch):
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    result = run("compute-ctc-scores", f"--model=hf:{described}", "a.wav", status=1)
    assert result.stderr.count("\n") == 1
    assert "pip install 'kaldipy[neural]'" in result.stderr


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("config.json", "{"),
        ("config.json", json.dumps({"vocab_size": 6})),
        ("config.json", json.dumps({"vocab_size": 10**12, "conv_kernel": [], "conv_stride": []})),
        ("vocab.json", "[]"),
        ("vocab.json", json.dumps({"<pad>": 0, "A": 1})),
        ("vocab.json", json.dumps({"|": "one"})),
        ("vocab.json", None),
    ],
)
def test_bad_description(tmp_path, name, text):
    path = write_description(tmp_path) / name
    path.write_text(text) if text else path.unlink()
    with pytest.raises(FormatError):
        Model.open(f"hf:{tmp_path}")


def test_no_adaptation(described):
    with pytest.raises(UsageError, match="cannot adapt"):
        Model.open(f"hf:{described}", adaptation="fmllr")


@pytest.fixture
def hearing(monkeypatch, described):
    """Put a network in place that hears the given frames, and return audio of their length."""

    def hear(frames):
        scores = scores_of(frames)
        network = CtcNetwork(lambda samples: scores, Framing(400, 320), sample_rate=16000, dim=6)
        monkeypatch.setattr(Checkpoint, "network", lambda self: network)
        noise = np.random.default_rng(0).normal(0, 0.1, 320 * len(frames) + 80)
        noise[5000:9000] /= 100  # steady noise would be one long pause
        return noise, 16000

    return hear


SAID = "_" * 10 + "C__A__B_|" + "_" * 11 + "A___A_|" + "_" * 8


def test_recognizer(described, hearing):
    audio, name = hearing(SAID), f"hf:{described}"
    words = Recognizer(name).transcribe(*audio).words
    assert [(w.text, w.start, w.end) for w in words] == [("CAB", 0.2, 0.34), ("AA", 0.6, 0.7)]
    assert [phone.text for phone in words[0].phones] == ["C", "A", "B"]
    assert Recognizer(name, words=["cab aa", "baa"]).transcribe(*audio).text == "cab aa"
    (segment,) = Recognizer(name, words=["bb cc", "baa"]).transcribe(*audio).segments
    assert segment.rejected


def test_aligner(described, hearing):
    samples, rate = hearing(SAID)
    aligned = Aligner(f"hf:{described}").align(samples, "Cab, aa!", rate)
    assert [(word.start, word.end) for word in aligned.words] == [(0.2, 0.34), (0.6, 0.7)]
    assert aligned.doubt == 0
