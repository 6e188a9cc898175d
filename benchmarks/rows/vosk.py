"""A published Vosk model: one program on us and on Vosk, and the same work in Kaldi's programs."""

from collections.abc import Iterator
from functools import cache
from pathlib import Path

from benchmarks.harness import (
    Bench,
    Result,
    Skip,
    Transcripts,
    folder_from_environment,
    parse_transcripts,
    require_packages,
    row,
    word_error_rate,
)
from benchmarks.processes import Run, Toolkit, python_module
from kaldipy.graph.lookahead_files import read_graph_words
from kaldipy.io.audio import read_audio
from kaldipy.io.text import read_flags

_ROUNDS, _QUICK_ROUNDS, _OPENINGS = 20, 2, 3
_MODULES = {"kaldipy": "kaldipy.vosk", "Vosk": "vosk"}
_IVECTOR_FLAGS = (
    "--cmvn-config=ivector/online_cmvn.conf",
    "--splice-config=ivector/splice.conf",
    "--lda-matrix=ivector/final.mat",
    "--global-cmvn-stats=ivector/global_cmvn.stats",
    "--diag-ubm=ivector/final.dubm",
    "--ivector-extractor=ivector/final.ie",
    "--max-count=100",
)


@row()
def vosk(bench: Bench) -> Iterator[Result]:
    """One program on us and on Vosk: the Korean clips twenty times over, in chunks of 0.2 s."""
    yield _result(bench, "kaldipy", *_program(bench, "kaldipy"))
    require_packages("vosk")
    yield _result(bench, "Vosk", *_program(bench, "Vosk"))


@row()
def vosk_kaldi(bench: Bench) -> Iterator[Result]:
    """The same program, beside Kaldi's features, i-vectors and nnet3-latgen-faster-lookahead."""
    _model()
    if bench.kaldi is None:
        raise Skip("set KALDI_BIN to the folder of Kaldi's programs")
    yield _result(bench, "kaldipy", *_program(bench, "kaldipy"))
    yield _result(bench, "Kaldi", *_kaldi(bench, bench.kaldi))


@row()
def vosk_open(bench: Bench) -> Iterator[Result]:
    """Opening the model and making a recogniser, the best of three runs after the first.

    Our kernels load with the first audio, so a process that hears the clips once is timed too.
    """
    for system, module in _MODULES.items():
        command = python_module("peers.vosk_program", module, _model())
        require_packages(module)
        usages = [bench.ours.run(*command).usage for _ in range(1 + _OPENINGS)]
        heard = [bench.ours.run(*command, _data(bench, 1) / "wav.scp").usage for _ in range(2)]
        figures = {"with the clips once, CPU s": min(heard).cpu_seconds}
        yield Result(system, min(usages[1:]), figures=figures)


def _model() -> Path:
    if folder := folder_from_environment("VOSK_MODEL"):
        return folder
    raise Skip("set VOSK_MODEL to the unpacked folder of vosk-model-small-ko")


def _clips(bench: Bench) -> list[Path]:
    return sorted(bench.data("reference/vosk/korean").glob("*.wav"))


def _rounds(bench: Bench) -> int:
    return _QUICK_ROUNDS if bench.quick else _ROUNDS


def _data(bench: Bench, rounds: int) -> Path:
    """Return a data folder in which each clip comes `rounds` times, each as a new speaker."""
    folder = bench.scratch(f"vosk-{rounds}")
    clips = {f"{turn:02}-{clip.stem}": clip for turn in range(rounds) for clip in _clips(bench)}
    (folder / "wav.scp").write_text("".join(f"{key} {clip}\n" for key, clip in clips.items()))
    (folder / "spk2utt").write_text("".join(f"{key} {key}\n" for key in clips))
    return folder


@cache
def _program(bench: Bench, system: str) -> tuple[Run, Transcripts]:
    """Run the Vosk program, after a short run that fills the caches."""
    command = python_module("peers.vosk_program", _MODULES[system], _model())
    bench.ours.run(*command, _data(bench, 1) / "wav.scp")
    run = bench.ours.run(*command, _data(bench, _rounds(bench)) / "wav.scp")
    return run, parse_transcripts(run.stdout)


def _kaldi(bench: Bench, kaldi: Toolkit) -> tuple[Run, Transcripts]:
    """Run Kaldi's programs one after another, with the model's own beams."""
    model, data = _model(), _data(bench, _rounds(bench))
    flags = read_flags(model / "conf/model.conf")
    beams = [f"{flag}={value}" for flag, value in flags.items() if "endpoint" not in flag]
    mfcc, ivectors, lattices = (f"ark:{data}/{name}" for name in ("mfcc", "ivectors", "lattices"))
    graph = "graph/HCLr.fst", "graph/Gr.fst", "graph/disambig_tid.int"
    online = f"--online-ivectors={ivectors}", "--online-ivector-period=10"
    # OpenFst loads the look-ahead and n-gram types from lib/fst.
    libraries = (
        folder / "lib/fst" for folder in (kaldi.folders[0].parent, kaldi.folders[-1].parent)
    )
    run = kaldi.with_variables(LD_LIBRARY_PATH=":".join(map(str, libraries))).in_turn(
        ["compute-mfcc-feats", "--config=conf/mfcc.conf", f"scp:{data}/wav.scp", mfcc],
        ["ivector-extract-online2", *_IVECTOR_FLAGS, f"ark:{data}/spk2utt", mfcc, ivectors],
        ["nnet3-latgen-faster-lookahead", *beams, *online, "am/final.mdl", *graph, mfcc, lattices],
        ["lattice-best-path", lattices, "ark,t:-"],
        cwd=model,
    )
    words, numbered = read_graph_words(model / "graph"), parse_transcripts(run.stdout)
    return run, {key: words.symbols(map(int, ids)) for key, ids in numbered.items()}


def _result(bench: Bench, system: str, run: Run, heard: Transcripts) -> Result:
    """The clips' transcripts divide words otherwise than the model does, so letters are scored."""
    clips = _clips(bench)
    said = {clip.stem: clip.with_suffix(".txt").read_text(encoding="utf-8") for clip in clips}
    letters = {key: list(filter(str.isalnum, said[key.partition("-")[2]])) for key in heard}
    figures = {
        "letter errors %": word_error_rate(
            letters, {key: list("".join(words)) for key, words in heard.items()}
        ),
        "words unlike ours %": word_error_rate(_program(bench, "kaldipy")[1], heard),
    }
    seconds = _rounds(bench) * sum(read_audio(clip).duration for clip in clips)
    return Result(system, run.usage, seconds, figures=figures)
