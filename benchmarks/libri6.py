"""The inputs that rows share: libri6, Kaldi's model of it, and a graph. Each is made only once."""

import shutil
from pathlib import Path

from benchmarks.harness import Bench, Transcripts, parse_transcripts
from benchmarks.processes import ROOT
from kaldipy.io.audio import read_audio, read_duration, write_wav
from kaldipy.io.datadir import DataDir

_RECIPE = ROOT / "egs/librispeech"
_QUICK_STEP = 12


def model(bench: Bench) -> Path:
    """Return the folder of the LDA+MLLT model that Kaldi trained."""
    return bench.data("reference/kaldi/libri6/tri2")


def data(bench: Bench, part: str = "dev") -> Path:
    """Return a data folder of WAV files, with MFCCs. A quick run has every twelfth utterance."""

    def make_whole(folder: Path) -> None:
        bench.ours.run(_RECIPE / "local/prepare_data.sh", bench.data(f"data/libri6/{part}"), folder)
        _convert_to_wav(folder)
        bench.ours.run("make-features", f"--feature-config={_RECIPE}/conf/mfcc.conf", folder)

    def make_subset(folder: Path) -> None:
        utterances = DataDir.read(whole)
        utterances.subset(list(utterances.utt2spk)[::_QUICK_STEP]).write(folder)

    whole = bench.prepared(part, make_whole)
    return bench.prepared(f"{part}-quick", make_subset) if bench.quick else whole


def recordings(bench: Bench, part: str = "dev") -> dict[str, Path]:
    """Return each utterance's WAV file."""
    table = DataDir.read(data(bench, part)).table("wav.scp")
    return {key: Path(name) for key, name in table.items()}


def seconds(bench: Bench, part: str = "dev") -> float:
    """Return the length of the audio."""
    return sum(map(read_duration, recordings(bench, part).values()))


def transcripts(bench: Bench) -> Transcripts:
    """Return what was said in dev."""
    return parse_transcripts((data(bench) / "text").read_text())


def features(bench: Bench) -> Path:
    """Return an archive of dev's features as `model` takes them."""
    dev = data(bench)

    def make(folder: Path) -> None:
        raw = f"--utt2spk=ark:{dev}/utt2spk", f"scp:{dev}/cmvn.scp", f"scp:{dev}/feats.scp"
        bench.ours.pipe(
            ["apply-cmvn", *raw, "ark:-"],
            ["splice-feats", *(model(bench) / "splice_opts").read_text().split(), "ark:-", "ark:-"],
            ["transform-feats", model(bench) / "final.mat", "ark:-", f"ark:{folder}/feats.ark"],
        )

    return bench.prepared(f"{dev.name}-lda", make) / "feats.ark"


def default_features(bench: Bench) -> Path:
    """Return an archive of dev's raw features as the default model takes them."""
    dev = data(bench)

    def make(folder: Path) -> None:
        bench.ours.run("compute-mfcc-feats", f"scp:{dev}/wav.scp", f"ark:{folder}/feats.ark")

    return bench.prepared(f"{dev.name}-mfcc", make) / "feats.ark"


def dictionary(bench: Bench) -> Path:
    """Return the dictionary folder, with the phones in the order that `model` was trained with."""

    def make(folder: Path) -> None:
        lexicon = bench.data("data/libri6/lexicon.txt")
        bench.ours.run(ROOT / "recipes/prepare_dict.sh", lexicon, folder)
        for phones in bench.data("reference/kaldi/libri6/dict").iterdir():
            shutil.copyfile(phones, folder / phones.name)

    return bench.prepared("dict", make)


def lang(bench: Bench, size: str = "small") -> Path:
    """Return the language folder with the small or the large trigram."""

    def make_plain(folder: Path) -> None:
        bench.ours.run("prepare_lang.sh", dictionary(bench), "<UNK>", folder / "tmp", folder)

    def make(folder: Path) -> None:
        arpa = bench.data(f"data/libri6/lm-{size}.arpa.gz")
        plain = bench.prepared("lang", make_plain)
        bench.ours.run("format_lm.sh", plain, arpa, dictionary(bench) / "lexicon.txt", folder)

    return bench.prepared(f"lang-{size}", make)


def graph(bench: Bench, size: str = "small") -> Path:
    """Return the folder with ``HCLG.fst`` and ``words.txt`` for `model` and either trigram."""
    mkgraph = "mkgraph.sh", "--engine=numba"  # the same graph, whatever is installed
    return bench.prepared(
        "graph" if size == "small" else f"graph-{size}",
        lambda folder: bench.ours.run(*mkgraph, lang(bench, size), model(bench), folder),
    )


def _convert_to_wav(folder: Path) -> None:
    """Decode the audio beforehand: Kaldi reads only WAV, and no row is about Opus."""
    (folder / "wav").mkdir()
    sources = DataDir.read(folder).table("wav.scp")
    for key, name in sources.items():
        write_wav(folder / f"wav/{key}.wav", read_audio(name))
    (folder / "wav.scp").write_text("".join(f"{key} {folder}/wav/{key}.wav\n" for key in sources))
