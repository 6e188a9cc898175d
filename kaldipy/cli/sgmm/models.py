"""Make, copy and re-estimate subspace Gaussian mixture models."""

from dataclasses import replace

import numpy as np

from kaldipy.cli._batch import Batch
from kaldipy.cli._framework import command, no_effect
from kaldipy.cli._statistics import BINARY, log_average, sum_files
from kaldipy.cli.sgmm._tables import (
    RAND_PRUNE,
    SPK_VECS,
    UTT2SPK,
    Divider,
    SideTables,
    dividing_posteriors,
    open_speakers,
    reading_gposts,
)
from kaldipy.errors import MismatchError
from kaldipy.gmm.full import FullGmm
from kaldipy.hmm.topology import Topology
from kaldipy.hmm.transitions import TransitionModel
from kaldipy.hmm.update import TransitionUpdateOptions, update_transitions
from kaldipy.io.codecs import MATRIX
from kaldipy.io.serial import Reader, read_object, write_object
from kaldipy.options import option, require
from kaldipy.sgmm import growth
from kaldipy.sgmm.files import read_sgmm_model, write_sgmm_model
from kaldipy.sgmm.groups import group_pdfs
from kaldipy.sgmm.model import AmSgmm
from kaldipy.sgmm.stats import SgmmAccumulator, SgmmStats
from kaldipy.sgmm.update import SgmmUpdateOptions, check_sgmm_flags, update_sgmm
from kaldipy.tree.build import TreeOptions, build_tree
from kaldipy.tree.context import ContextDependency
from kaldipy.tree.questions import Questions
from kaldipy.tree.roots import read_roots
from kaldipy.tree.stats import TreeStats

_GATHERED = no_effect("the statistics for every update are gathered")


@command
def build_tree_two_level(
    stats: str,
    roots: str,
    questions: str,
    topology: str,
    tree_out: str,
    groups_out: str,
    *,
    max_leaves_first: int = option(1000, "Most groups."),
    max_leaves_second: int = option(5000, "Most pdfs."),
    cluster_leaves: bool = option(True, "Merge pdfs that turn out alike."),
    context_width: int = option(3, "Phones in a window, as in the statistics."),
    central_position: int = option(1, "Place of the modelled phone, as in the statistics."),
    binary: bool = BINARY,
) -> None:
    """Build a tree, and group its pdfs by a coarser one for sgmm2-init --pdf-map."""
    require(0 < max_leaves_first <= max_leaves_second, "give at least as many pdfs as groups")
    moments = read_object(stats, TreeStats.read)
    rules = (
        read_roots(roots),
        read_object(questions, Questions.read),
        read_object(topology, Topology.read),
    )
    first = TreeOptions(max_leaves_first, 0.0, 0.0, False, context_width, central_position)
    second = replace(
        first, max_leaves=max_leaves_second, cluster_thresh=-1.0 if cluster_leaves else 0.0
    )
    coarse, fine = (build_tree(moments, *rules, options) for options in (first, second))
    write_object(tree_out, fine.write, binary=binary)
    groups = group_pdfs(moments, fine, coarse)
    write_object(groups_out, lambda writer: writer.int_vector(groups), binary=binary)


@command
def sgmm2_init(
    topology: str,
    tree: str,
    ubm: str,
    model_out: str,
    *,
    options: growth.InitOptions,
    pdf_map: str = option("", "Each pdf's group, from build-tree-two-level. By default its own."),
    binary: bool = BINARY,
) -> None:
    """Make an SGMM in which every pdf equals a full-covariance UBM.

    The speaker subspace can also be added later, by sgmm2-est.

        sgmm2-init --spk-space-dim=40 lang/topo tree final.ubm 0.mdl
    """
    context = read_object(tree, ContextDependency.read)
    own = np.arange(context.num_pdfs, dtype=np.int32)
    groups = read_object(pdf_map, Reader.int_vector) if pdf_map else own
    if len(groups) != len(own):
        raise MismatchError(f"{pdf_map} lists {len(groups)} pdfs but {tree} has {len(own)}")
    transitions = TransitionModel.from_tree(context, read_object(topology, Topology.read))
    model = growth.initial_sgmm(read_object(ubm, FullGmm.read), groups, options)
    write_sgmm_model(model_out, transitions, model, binary=binary)


@command
def sgmm2_copy(model: str, model_out: str, *, binary: bool = BINARY) -> None:
    """Copy an SGMM, as text or binary."""
    write_sgmm_model(model_out, *read_sgmm_model(model), binary=binary)


@command
def sgmm2_info(
    model: str,
    *more: str,
    sgmm2_detailed: bool = option(False, "Also print each pdf's number of sub-states."),
) -> None:
    """Print the sizes of SGMMs, under Kaldi's labels."""
    for name in (model, *more):
        transitions, sgmm = read_sgmm_model(name)
        each = enumerate(np.diff(sgmm.term_offsets).tolist() if sgmm2_detailed else [])
        print(f"\nModel file: {name}\n SGMM information:")
        _print_sizes(
            {
                "# of HMM states": sgmm.num_pdfs,
                "# of Gaussians per state": sgmm.num_gaussians,
                "Dimension of phone vector space": sgmm.phone_dim,
                "Dimension of speaker vector space": sgmm.speaker_dim,
                "Dimension of feature vectors": sgmm.dim,
                **{f"# of substates for state {pdf}": size for pdf, size in each},
                "Total # of mixture weights": len(sgmm.substate_weights),
                "Total # of groups of pdfs": sgmm.num_groups,
                "Total # of substates": sgmm.num_substates,
            }
        )
        print("\nTransition model information:")
        _print_sizes(
            {
                "# of HMM states": transitions.num_pdfs,
                "# of transition states": len(transitions.tuples),
                "Total # of transition ids": transitions.num_transition_ids,
            }
        )


@command
def sgmm2_acc_stats(
    model: str,
    features: str,
    posteriors: str,
    stats_out: str,
    *,
    tables: SideTables,
    rand_prune: float = RAND_PRUNE,
    update_flags: str | None = _GATHERED,
    binary: bool = BINARY,
) -> None:
    """Accumulate statistics for an SGMM from posteriors of transition-ids.

    Alignments become posteriors through ali-to-post.

        sgmm2-acc-stats --gselect=ark:gselect.ark 1.mdl ark:feats.ark ark:1.post 1.acc
    """
    transitions, sgmm = read_sgmm_model(model)
    with dividing_posteriors(transitions, sgmm, posteriors, tables.gselect, rand_prune) as divide:
        stats = _gather(transitions, sgmm, features, divide, tables)
    log_average("Overall like per frame (Gaussian only) =", stats.log_likelihood, stats.num_frames)
    write_object(stats_out, stats.write, binary=binary)


@command
def sgmm2_acc_stats_gpost(
    model: str,
    features: str,
    gposts: str,
    stats_out: str,
    *,
    spk_vecs: str = SPK_VECS,
    utt2spk: str = UTT2SPK,
    rand_prune: float = RAND_PRUNE,
    update_flags: str | None = _GATHERED,
    binary: bool = BINARY,
) -> None:
    """Accumulate statistics for an SGMM from the output of sgmm2-post-to-gpost."""
    transitions, sgmm = read_sgmm_model(model)
    with reading_gposts(transitions, sgmm, gposts, rand_prune) as divide:
        stats = _gather(transitions, sgmm, features, divide, SideTables("", spk_vecs, utt2spk))
    write_object(stats_out, stats.write, binary=binary)


@command
def sgmm2_sum_accs(
    stats_out: str,
    *stats: str,
    parallel: bool | None = no_effect(),
    binary: bool = BINARY,
) -> None:
    """Sum files of SGMM statistics."""
    write_object(stats_out, sum_files(stats, SgmmStats.read).write, binary=binary)


@command
def sgmm2_est(
    model: str,
    stats: str,
    model_out: str,
    *,
    update_flags: str = option(
        "vMNwucSt",
        "What to update: state vectors v, projections M (means), w (weights), N and u (the same "
        "for speakers), sub-state weights c, covariances S, transitions t.",
    ),
    options: SgmmUpdateOptions,
    transition_options: TransitionUpdateOptions,
    splitting: growth.SplitOptions,
    increase_phn_dim: int = option(0, "Enlarge the phonetic subspace to this dimension."),
    increase_spk_dim: int = option(0, "Enlarge the speaker subspace to this dimension."),
    spk_dep_weights: bool = option(False, "With that, let speakers' vectors change the weights."),
    remove_speaker_space: bool = option(False, "Drop the speaker subspace, for a first pass."),
    write_occs: str = option("", "File for each pdf's frame count."),
    num_threads: int | None = no_effect(),
    binary: bool = BINARY,
) -> None:
    """Re-estimate an SGMM, then let it grow.

    Update M and N in different iterations.

        sgmm2-est --update-flags=vMwcSt --split-substates=6000 1.mdl 1.acc 2.mdl
    """
    (transitions, sgmm), sums = read_sgmm_model(model), read_object(stats, SgmmStats.read)
    sgmm, gains = update_sgmm(sgmm, sums, update_flags, options)
    if "t" in check_sgmm_flags(update_flags):
        transitions = update_transitions(transitions, sums.transitions, transition_options).model
    for letter, gain in gains.items():
        log_average(f"Overall objf impr for {letter} is", gain, sums.num_frames)
    log_average("Overall data likelihood is", sums.log_likelihood, sums.num_frames)
    sgmm = growth.split_substates(sgmm, sums.occupancy, splitting)
    if increase_phn_dim:
        sgmm = growth.with_phone_dim(sgmm, increase_phn_dim)
    if increase_spk_dim or remove_speaker_space:
        dim = 0 if remove_speaker_space else increase_spk_dim
        sgmm = growth.with_speaker_dim(sgmm, dim, weights=spk_dep_weights)
    if write_occs:
        write_object(write_occs, lambda writer: writer.vector(sums.occupancy), binary=binary)
    write_sgmm_model(model_out, transitions, sgmm, binary=binary)


def _print_sizes(sizes: dict[str, int]) -> None:
    for label, size in sizes.items():
        print(f"  {label:<38}{size}")


def _gather(
    transitions: TransitionModel, model: AmSgmm, features: str, divide: Divider, tables: SideTables
) -> SgmmStats:
    batch, accumulator, counts = Batch(), SgmmAccumulator(model), np.zeros(len(transitions.pdf))
    with open_speakers(model, tables.spk_vecs, tables.utt2spk) as speakers:
        entries = batch.read(features, MATRIX)
        for _, each in batch.map(lambda key, rows: divide(key, rows, speakers(key)), entries):
            accumulator.add(each.frames, each.shares, each.log_likelihood)
            counts += np.bincount(each.posterior.ids, each.posterior.weights, len(counts))
    batch.finish()
    return accumulator.stats(counts)
