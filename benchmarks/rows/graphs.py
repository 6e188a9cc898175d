"""Compiling decoding graphs for Kaldi's LDA+MLLT model of libri6."""

import shutil
import time
from collections.abc import Iterator
from importlib.util import find_spec
from pathlib import Path

from benchmarks import libri6
from benchmarks.harness import Bench, Result, require_packages, row
from benchmarks.processes import Run, Usage, python_module
from kaldipy.fst.core import Fst
from kaldipy.fst.files import read_fst
from kaldipy.fst.stochastic import stochasticity
from kaldipy.graph.hclg import compile_graph
from kaldipy.hmm.transitions import TransitionModel
from kaldipy.io.serial import read_object
from kaldipy.lang.folder import Lang
from kaldipy.lang.transducer import number_lexicon
from kaldipy.tree.context import ContextDependency

_GRAMMAR_WORDS, _REPEATS = 1000, 5


@row()
def graph(bench: Bench) -> Iterator[Result]:
    """Compiling HCLG from the small trigram."""
    yield from _compile(bench, "small")
    folder = bench.scratch("graph-first-run")
    cold = bench.ours.with_variables(NUMBA_CACHE_DIR=folder / "kernels")
    run = cold.run("mkgraph.sh", "--engine=numba", libri6.lang(bench), libri6.model(bench), folder)
    yield _described("kaldipy, numba, first run", run, folder)


@row(by_default=False)
def large_graph(bench: Bench) -> Iterator[Result]:
    """Compiling HCLG from the large trigram."""
    yield from _compile(bench, "large")


@row(ratio="none")
def grammar_graph(bench: Bench) -> Iterator[Result]:
    """Compiling L and HCLG for a grammar of 1,000 words, in a running process."""
    lang, folder = Lang.read(libri6.lang(bench)), libri6.model(bench)
    tree = read_object(folder / "tree", ContextDependency.read)
    model = read_object(folder / "final.mdl", TransitionModel.read)
    vocabulary = sorted(lang.lexicon.by_word)
    words = vocabulary[:: len(vocabulary) // _GRAMMAR_WORDS][:_GRAMMAR_WORDS]

    def measure(target: int) -> Usage:
        cpu, wall = time.process_time(), time.perf_counter()
        lexicon = number_lexicon(lang.lexicon.restricted_to(words), lang.phones)
        arcs = [(0, target, lexicon.words[word], lexicon.words[word], 0.0) for word in words]
        compile_graph(lexicon, Fst.from_arcs(arcs, {target: 0.0}), tree, model)
        return Usage(time.process_time() - cpu, time.perf_counter() - wall, 0.0)

    for name, target in {"one word": 1, "a loop of words": 0}.items():
        median = sorted(measure(target) for _ in range(_REPEATS))[_REPEATS // 2]
        yield Result(name, median, figures={"CPU ms": round(1000 * median.cpu_seconds)})


def _compile(bench: Bench, size: str) -> Iterator[Result]:
    lang, model = libri6.lang(bench, size), libri6.model(bench)
    an4 = bench.data("reference/kaldi/an4")
    for engine in ("numba", "openfst") if find_spec("pywrapfst") else ("numba",):
        mkgraph = "mkgraph.sh", f"--engine={engine}"
        bench.ours.run(*mkgraph, an4 / "lang", an4 / "tri1", bench.scratch("graph-warm-up"))
        folder = bench.scratch(f"graph-{size}")
        run = bench.ours.run(*mkgraph, lang, model, folder)
        yield _described(f"{bench.ours.name}, {engine}", run, folder)
    if bench.kaldi:
        script, folder = bench.kaldi_scripts() / "utils/mkgraph.sh", bench.scratch("graph-kaldi")
        copy = shutil.copytree(lang, folder / "lang")  # the script keeps its LG there
        run = bench.kaldi.run(script, copy, model, folder, cwd=folder)
        yield _described(bench.kaldi.name, run, folder)
    else:
        require_packages("kaldifst")
        folder = bench.scratch("graph-kaldi")
        run = bench.ours.run(*python_module("peers.kaldi_graph", lang, model, folder))
        yield _described("kaldifst (PyPI), before self-loops", run, folder)


def _described(system: str, run: Run, folder: Path) -> Result:
    fst = read_fst(folder / "HCLG.fst")
    figures = {"states": f"{fst.num_states:,}", "arcs": f"{fst.num_arcs:,}"}
    figures["stochasticity"] = "{:.4f}, {:.4f}".format(*stochasticity(fst))
    return Result(system, run.usage, figures=figures)
