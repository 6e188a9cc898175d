"""The search that composes HCL with G on the way, beside that of the static graph."""

from collections.abc import Iterator
from pathlib import Path
from statistics import median

from benchmarks import libri6
from benchmarks.harness import Bench, Result, parse_transcripts, row, word_error_rate
from benchmarks.processes import ROOT, Usage

_NEW_WORDS = "ZORBLAT", "KALDIPY", "FLUMMERY", "GRONTLE", "VIMBRIC"


@row()
def composed(bench: Bench) -> Iterator[Result]:
    """Decoding libri6 dev to lattices with the large trigram, composed on the way or before."""
    model, dev, folder = _packed(bench), libri6.data(bench), bench.scratch("composed")
    ways = {
        "composed while searching": f"--lm={model / 'lm.bin'}",
        "static graph": f"--graph={libri6.graph(bench, 'large')}",
    }
    bench.ours.run("subset-feats", "--n=1", f"scp:{dev}/feats.scp", f"ark:{folder}/one")
    for name, way in ways.items():
        decode = "decode", f"--model={model}", way, "--num-threads=1"
        bench.ours.run(*decode, f"ark:{folder}/one", "ark:/dev/null")
        speakers, lattices = f"--utt2spk={dev}/utt2spk", f"ark:{folder}/lattices"
        run = bench.ours.run(*decode, speakers, f"scp:{dev}/feats.scp", lattices)
        heard = parse_transcripts(bench.ours.run("lattice-best-path", lattices).stdout)
        wer = word_error_rate(libri6.transcripts(bench), heard)
        yield Result(name, run.usage, libri6.seconds(bench), wer)


@row()
def add_words(bench: Bench) -> Iterator[Result]:
    """Transcribing a sentence with the built-in model, and with a new word or a new LM."""
    folder, audio = bench.scratch("add-words"), ROOT / "docs/hello.flac"

    def transcribe(*flags: str) -> Usage:
        return bench.ours.run("transcribe", *flags, audio).usage

    def with_word(word: str) -> Usage:
        (folder / "words.txt").write_text(word)
        return transcribe(f"--add-words={folder / 'words.txt'}")

    transcribe(), with_word("WARMUP")
    large = f"--lm={_packed(bench) / 'lm.bin'}"
    turns = [(transcribe(), with_word(word), transcribe(large)) for word in _NEW_WORDS]
    for name, usages in zip(("as it is", "one added word", "the large trigram"), zip(*turns)):
        yield Result(name, Usage(*map(median, zip(*usages))))


def _packed(bench: Bench) -> Path:
    """Return Kaldi's LDA+MLLT model with its lexicon, and the large trigram as a mapped file."""

    def make(folder: Path) -> None:
        lm = bench.data("data/libri6/lm-large.arpa.gz")
        bench.ours.run("pack-model", libri6.model(bench), libri6.lang(bench), lm, folder / "model")

    return bench.prepared("packed-large", make) / "model"
