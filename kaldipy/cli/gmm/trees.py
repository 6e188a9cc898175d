"""Build and inspect phonetic decision trees and transition models."""

import logging
import math
from collections.abc import Iterator
from typing import Literal

from kaldipy.arrays import Array
from kaldipy.cli._batch import Batch
from kaldipy.cli._framework import command
from kaldipy.cli._phones import parse_phones, read_phone_map
from kaldipy.cli._statistics import BINARY, sum_files
from kaldipy.errors import MismatchError
from kaldipy.hmm.topology import Topology
from kaldipy.hmm.transitions import TransitionModel
from kaldipy.io.codecs import INT_VECTOR, MATRIX
from kaldipy.io.serial import Reader, read_object, write_object
from kaldipy.io.streams import write_text
from kaldipy.io.symbols import SymbolTable
from kaldipy.io.tables import TableLookup
from kaldipy.options import option, require
from kaldipy.tree import build, clustering
from kaldipy.tree.context import ContextDependency, check_context
from kaldipy.tree.questions import Questions
from kaldipy.tree.roots import read_phone_sets, read_roots
from kaldipy.tree.stats import TreeAccumulator, TreeStats, TreeStatsOptions

_log = logging.getLogger(__name__)

_WIDTH = option(3, "Phones in a window, as in the statistics.")
_CENTRE = option(1, "Place of the modelled phone in the window, as in the statistics.")


@command
def acc_tree_stats(
    model: str,
    features: str,
    alignments: str,
    stats_out: str,
    *,
    options: TreeStatsOptions,
    ci_phones: str = option("", "Phones that ignore their context, such as 1:2:3."),
    phone_map: str = option("", "File of old and new phone-ids, to build for another phone set."),
    binary: bool = BINARY,
) -> None:
    """Accumulate the statistics that a tree is built from.

    acc-tree-stats --ci-phones=1:2:3 final.mdl ark:feats.ark ark:ali.1.gz 1.treeacc
    """
    accumulator = TreeAccumulator(
        read_object(model, TransitionModel.read),
        options,
        ci_phones=parse_phones(ci_phones),
        phone_map=read_phone_map(phone_map),
    )
    batch = Batch()
    with TableLookup(alignments, INT_VECTOR) as aligned:
        entries = batch.read(features, MATRIX)
        list(batch.map(lambda key, frames: accumulator.add(frames, aligned[key]), entries))
    batch.finish()
    stats = accumulator.stats()
    write_object(stats_out, stats.write, binary=binary)
    _log.info("Saw %d states in context in %d utterances.", len(stats.events), batch.done)


@command
def sum_tree_stats(stats_out: str, *stats_in: str, binary: bool = BINARY) -> None:
    """Sum files of tree statistics."""
    write_object(stats_out, sum_files(stats_in, TreeStats.read).write, binary=binary)


@command
def cluster_phones(
    stats: str,
    phone_sets: str,
    sets_out: str,
    *,
    mode: Literal["questions", "k-means"] = option(
        "questions", "Write every cluster of a hierarchy, or --num-classes disjoint ones."
    ),
    num_classes: int = option(-1, "How many classes --mode=k-means makes."),
    pdf_class_list: str = option("1", "The pdf-classes to compare phones on, such as 0:1."),
    context_width: int = _WIDTH,
    central_position: int = _CENTRE,
) -> None:
    """Cluster sets of phones by their sound, to make the questions for a tree.

    cluster-phones treeacc lang/phones/sets.int questions.int
    """
    require(mode == "k-means" or num_classes == -1, "--num-classes needs --mode=k-means")
    check_context(max(context_width, central_position + 1), central_position)
    given = read_object(stats, TreeStats.read), read_phone_sets(phone_sets)
    classes = parse_phones(pdf_class_list, "a pdf-class")
    if mode == "questions":
        sets = clustering.cluster_phones(*given, central_position, classes)
    else:
        sets = clustering.partition_phones(*given, num_classes, central_position, classes)
    write_text(sets_out, "".join(" ".join(map(str, phones)) + "\n" for phones in sets))


@command
def compile_questions(
    topology: str,
    phone_sets: str,
    questions_out: str,
    *,
    context_width: int = _WIDTH,
    central_position: int = _CENTRE,
    num_iters_refine: int = option(0, "Must be 0: questions are asked as they are given."),
    binary: bool = BINARY,
) -> None:
    """Turn sets of phones into the questions file that build-tree reads."""
    require(num_iters_refine == 0, "--num-iters-refine is not offered; leave it at 0")
    check_context(context_width, central_position)
    hmms, sets = read_object(topology, Topology.read), read_phone_sets(phone_sets)
    require(bool(sets), f"{phone_sets} is empty; it needs a set of phone-ids on each line")
    questions = Questions.from_phone_sets(sets, hmms, context_width)
    write_object(questions_out, questions.write, binary=binary)


@command
def build_tree(
    stats: str,
    roots: str,
    questions: str,
    topology: str,
    tree_out: str,
    *,
    options: build.TreeOptions,
    binary: bool = BINARY,
) -> None:
    """Build a phonetic decision tree.

    build-tree --max-leaves=2000 treeacc lang/phones/roots.int questions.qst lang/topo tree
    """
    tree = build.build_tree(
        read_object(stats, TreeStats.read),
        read_roots(roots),
        read_object(questions, Questions.read),
        read_object(topology, Topology.read),
        options,
    )
    write_object(tree_out, tree.write, binary=binary)


@command
def tree_info(tree: str) -> None:
    """Print a tree's number of pdfs and its context."""
    found = read_object(tree, ContextDependency.read)
    write_text(
        "-",
        f"num-pdfs {found.num_pdfs}\n"
        f"context-width {found.context_width}\n"
        f"central-position {found.central_position}\n",
    )


@command
def copy_tree(tree_in: str, tree_out: str, *, binary: bool = BINARY) -> None:
    """Copy a tree, in text or binary."""
    write_object(tree_out, read_object(tree_in, ContextDependency.read).write, binary=binary)


@command
def copy_transition_model(model_in: str, model_out: str, *, binary: bool = BINARY) -> None:
    """Copy the transition model out of any model, in text or binary."""
    write_object(model_out, read_object(model_in, TransitionModel.read).write, binary=binary)


@command
def am_info(model: str) -> None:
    """Print the sizes of the transition model that any acoustic model begins with."""
    transitions = read_object(model, TransitionModel.read)
    write_text(
        "-",
        f"number of phones {len(transitions.topology.phones)}\n"
        f"number of pdfs {transitions.num_pdfs}\n"
        f"number of transition-ids {transitions.num_transition_ids}\n"
        f"number of transition-states {transitions.num_transition_states}\n",
    )


@command
def hmm_info(model: str) -> None:
    """Print the sizes of a transition model, as am-info does."""
    am_info(model)


@command
def show_transitions(phones: str, model: str, occupancies: str = "") -> None:
    """List what each transition-id stands for, with its pdf's count if OCCUPANCIES is given.

    show-transitions lang/phones.txt final.mdl final.occs
    """
    transitions = read_object(model, TransitionModel.read)
    counts = read_object(occupancies, Reader.vector) if occupancies else None
    if counts is not None and len(counts) != transitions.num_pdfs:
        raise MismatchError(
            f"{occupancies} has {len(counts)} counts, but {model} has {transitions.num_pdfs} pdfs"
        )
    write_text("-", "".join(_describe(transitions, SymbolTable.read(phones), counts)))


def _describe(model: TransitionModel, phones: SymbolTable, counts: Array | None) -> Iterator[str]:
    two_pdfs = model.topology.has_self_loop_classes
    for state, (phone, hmm_state, forward, self_loop) in enumerate(model.tuples.tolist(), 1):
        pdfs = (
            f"forward-pdf = {forward} self-loop-pdf = {self_loop}"
            if two_pdfs
            else f"pdf = {forward}"
        )
        name = phones.symbol(phone)
        yield f"Transition-state {state}: phone = {name} hmm-state = {hmm_state} {pdfs}\n"
        for number in range(model.first_id[state], model.first_id[state + 1]):
            count = "" if counts is None else f" count of pdf = {counts[model.pdf[number]]:g}"
            destination = model.destination[number]
            move = "self-loop" if destination == hmm_state else f"{hmm_state} -> {destination}"
            probability = math.exp(model.log_probs[number])
            yield f" Transition-id = {number} p = {probability:g}{count} [{move}]\n"
