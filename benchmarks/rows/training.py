"""Training from monophones to a speaker-adapted system, beside Kaldi's own scripts."""

import shutil
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from benchmarks import libri6
from benchmarks.harness import Bench, Result, Skip, row
from benchmarks.processes import Usage
from kaldipy.io.datadir import DataDir
from kaldipy.parallel.executor import count_cores

_FLAT_START_UTTERANCES = 500
_TIMES_MORE = 10


class _Stage(NamedTuple):
    name: str
    kind: str  # train-KIND here, and steps/train_KIND.sh in Kaldi
    sizes: tuple[int, ...] = ()  # leaves and Gaussians
    boost_silence: float = 1.0


_STAGES = (
    _Stage("mono", "mono", boost_silence=1.25),
    _Stage("tri1", "deltas", (2000, 10_000), boost_silence=1.25),
    _Stage("tri2", "lda-mllt", (2500, 15_000)),
    _Stage("tri3", "sat", (2500, 15_000)),
)


@row(ratio="wall")
def training(bench: Bench) -> Iterator[Result]:
    """Training mono, deltas, LDA+MLLT and SAT on libri6, on all cores."""
    data, audio = libri6.data(bench, "train"), libri6.seconds(bench, "train")
    _warm_up(bench)
    yield _summed(bench.ours.name, _ours(bench, _workplace(bench, "ours", data)), audio)
    if not bench.kaldi:
        raise Skip("ours alone: Kaldi's training scripts need real Kaldi; set KALDI_BIN")
    yield _summed(bench.kaldi.name, _kaldis(bench, _workplace(bench, "kaldi", data)), audio)


@row(by_default=False)
def training_growth(bench: Bench) -> Iterator[Result]:
    """Training mono through SAT on a tenth of libri6 and on all of it, with the same options."""
    whole = libri6.data(bench, "train")
    utterances, tenth = DataDir.read(whole), bench.scratch("training-tenth")
    utterances.subset(list(utterances.utt2spk)[::_TIMES_MORE]).write(tenth)
    _warm_up(bench)
    for name, data in {"a tenth": tenth, "all": whole}.items():
        audio = sum(map(float, DataDir.read(data).table("utt2dur").values()))
        yield _summed(name, _ours(bench, _workplace(bench, "growth", data)), audio)


def _workplace(bench: Bench, name: str, data: Path) -> Path:
    """Lay out `train`, `short` and `lang`. Kaldi writes into data folders, so they are copies."""
    folder, utterances = bench.scratch(f"training-{name}"), DataDir.read(data)
    utterances.write(folder / "train")
    count = min(_FLAT_START_UTTERANCES, len(utterances.utt2spk) // 3)
    bench.ours.run("subset-data-dir", "--shortest", "train", count, "short", cwd=folder)
    shutil.copytree(libri6.lang(bench), folder / "lang")
    return folder


def _warm_up(bench: Bench) -> None:
    """Compile every kernel, on a little data."""
    data = libri6.data(replace(bench, quick=True), "dev")
    _ours(bench, _workplace(bench, "warm-up", data), "--num-iters=3")


def _ours(bench: Bench, folder: Path, *flags: str) -> dict[str, list[Usage]]:
    usages: dict[str, list[Usage]] = {}
    for name, kind, sizes, boost in _STAGES:
        inputs = ("train", "lang", list(usages)[-1]) if usages else ("short", "lang")
        command = f"train-{kind}", f"--boost-silence={boost}", *flags, *sizes, *inputs, name
        usages[name] = [bench.ours.run(*command, cwd=folder).usage]
    return usages


def _kaldis(bench: Bench, folder: Path) -> dict[str, list[Usage]]:
    """Each stage's time includes the alignment that Kaldi's recipes run before it."""
    assert bench.kaldi is not None
    for name in ("steps", "utils"):
        (folder / name).symlink_to(bench.kaldi_scripts() / name)
    (folder / "path.sh").touch()
    kaldi = replace(bench.kaldi, folders=(*bench.kaldi.folders, folder / "utils"))
    jobs = "--nj", min(count_cores(), len(DataDir.read(folder / "short").spk2utt))
    usages: dict[str, list[Usage]] = {}
    for name, kind, sizes, boost in _STAGES:
        flags: list[object] = ["--boost-silence", boost]
        train = [f"steps/train_{kind.replace('-', '_')}.sh", *flags]
        if kind == "lda-mllt":
            train += ["--splice-opts", "--left-context=3 --right-context=3"]
        if usages:
            source = list(usages)[-1]
            commands = [
                ["steps/align_si.sh", *jobs, *flags, "train", "lang", source, f"{source}_ali"],
                [*train, *sizes, "train", "lang", f"{source}_ali", name],
            ]
        else:
            commands = [[*train, *jobs, "short", "lang", name]]
        usages[name] = [kaldi.run(folder / str(c[0]), *c[1:], cwd=folder).usage for c in commands]
    return usages


def _summed(system: str, stages: dict[str, list[Usage]], audio: float) -> Result:
    cpu, wall, peak = zip(*(usage for usages in stages.values() for usage in usages))
    figures = {f"{name} s": sum(u.wall_seconds for u in usages) for name, usages in stages.items()}
    return Result(system, Usage(sum(cpu), sum(wall), max(peak)), audio, figures=figures)
