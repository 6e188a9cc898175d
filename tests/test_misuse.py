"""Likely slips of a new user: each gets an error or a warning that names the cure."""

import shutil

import numpy as np
import pytest

from kaldipy import Recognizer, io
from kaldipy.decoder import FasterDecoder, LatticeOptions, SearchGraph
from kaldipy.errors import KaldipyWarning, UsageError
from kaldipy.export import format_transcript
from kaldipy.feat import Mfcc
from kaldipy.fst import Fst, read_fst, to_pywrapfst
from kaldipy.io.settings import Settings
from kaldipy.lattice import Lattice, best_path
from kaldipy.live import Engine, Stream
from kaldipy.lm import train_lm
from kaldipy.lm.grammar import phrase_grammar
from kaldipy.model import Model
from kaldipy.twopass import TwoPassDecoder

FST, TONE = Fst.linear([1]), np.sin(np.arange(800))


def write(codec, value, key="a"):
    with io.TableWriter("ark:/dev/null", codec) as writer:
        writer[key] = value


@pytest.mark.parametrize(
    ("slip", "cure"),
    [
        (lambda: FasterDecoder(FST), "from_hclg"),
        (lambda: FasterDecoder(SearchGraph.from_fst(FST, [0, 0]), LatticeOptions()), "lattice="),
        (lambda: FasterDecoder(SearchGraph.from_fst(FST, [0, 0]), lattice=True), "lattice="),
        (lambda: TwoPassDecoder(FST), "compile_network"),
        (lambda: best_path(Lattice.linear([1]), 0.1), "acoustic_scale="),
        (lambda: Mfcc().compute("a.wav"), "read_audio"),
        (lambda: Mfcc().compute(io.Audio(TONE, 16000)), "samples"),
        (lambda: io.write_wav("/dev/null", TONE), "sample_rate"),
        (lambda: write(io.WAVE, TONE), "sample_rate"),
        (lambda: write(io.MATRIX, TONE), "not a matrix"),
        (lambda: write(io.VECTOR, np.eye(2)), "not a vector"),
        (lambda: write(io.VECTOR, TONE, key=3), "use a string"),
        (lambda: best_path(("key", Lattice.linear([1]))), "pairs"),
        (lambda: read_fst(to_pywrapfst(FST)), "as_fst"),
        (lambda: format_transcript("good morning", "srt"), "transcribe"),
        (lambda: Recognizer(options={"beam": 10}), "RecognizerOptions"),
        (lambda: Stream("model"), "Engine.open"),
    ],
)
def test_errors(slip, cure):
    with pytest.raises(UsageError, match=cure):
        slip()


@pytest.mark.parametrize(
    ("slip", "cure"),
    [
        (lambda: Mfcc().compute(TONE), "32768"),
        (lambda: write(io.TOKENS, "good morning"), "split"),
        (lambda: io.SymbolTable("words.txt"), "SymbolTable.read"),
        (lambda: train_lm(["good morning"]), "split"),
        (lambda: train_lm([["good", "morning"]]).word_scores("good"), "split"),
        (lambda: phrase_grammar("lights on"), "list of phrases"),
        (lambda: phrase_grammar(["lights on"]).match("lights on"), "split"),
    ],
)
def test_warnings(slip, cure):
    with pytest.warns(KaldipyWarning, match=cure):
        slip()


def test_a_stream_takes_neither_bytes_nor_a_name(synthetic):
    stream = Stream(Engine.open(synthetic.packed("tri1")))
    with pytest.raises(UsageError, match="frombuffer"):
        stream.feed(bytes(3200))
    with pytest.raises(UsageError, match="audio_file"):
        list(stream.events("a.wav"))


def test_silence_phones_that_the_model_lacks_are_pointed_out(synthetic, tmp_path, caplog):
    folder = shutil.copytree(synthetic.packed("tri1"), tmp_path / "model")
    silences = Model.open(folder).silence_phones
    assert silences and not caplog.text
    Settings.read(folder).with_section("model", {"--silence-phones": "SIL hush"}).write(folder)
    assert Model.open(folder).silence_phones == silences and "has hush, which" in caplog.text
