"""Make, inspect, convert and score GMM models."""

import logging

import numpy as np

from kaldipy.cli._batch import convert_table
from kaldipy.cli._framework import command
from kaldipy.cli._phones import parse_phones
from kaldipy.cli._statistics import BINARY
from kaldipy.errors import MismatchError
from kaldipy.gmm.files import read_model, write_model
from kaldipy.gmm.initial import flat_start, frame_moments, inherit_mixtures, single_gaussians
from kaldipy.gmm.model import AmDiagGmm
from kaldipy.gmm.scoring import GmmScorer
from kaldipy.hmm.topology import Topology
from kaldipy.hmm.transitions import TransitionModel
from kaldipy.io.codecs import MATRIX
from kaldipy.io.serial import Writer, read_object, write_object
from kaldipy.io.tables import read_table
from kaldipy.options import option, require
from kaldipy.tree.context import ContextDependency
from kaldipy.tree.roots import monophone_tree, read_phone_sets
from kaldipy.tree.stats import TreeStats

_log = logging.getLogger(__name__)
_MAX_DIM = 10_000


@command
def gmm_init_mono(
    topology: str,
    dim: int,
    model_out: str,
    tree_out: str,
    *,
    train_feats: str = option("", "Features whose mean and variance every Gaussian starts with."),
    shared_phones: str = option("", "File of phone-ids; those on one line share their pdfs."),
    perturb_factor: float = option(0.0, "Move the means at random by this many deviations."),
    binary: bool = BINARY,
) -> None:
    """Make a flat-start monophone model and its tree.

    gmm-init-mono --train-feats=scp:feats.scp lang/topo 39 0.mdl tree
    """
    hmms = read_object(topology, Topology.read)
    tree = monophone_tree(hmms, read_phone_sets(shared_phones) if shared_phones else None)
    gmm = _flat_model(train_feats, dim, tree.num_pdfs)
    if gmm.dim != dim:
        raise MismatchError(f"DIM is {dim}, but {train_feats} has dimension {gmm.dim}")
    noise = np.random.default_rng(0).standard_normal(gmm.inv_vars.shape)
    gmm = gmm.with_means(gmm.means + perturb_factor * noise * np.sqrt(gmm.variances))
    write_model(model_out, TransitionModel.from_tree(tree, hmms), gmm, binary=binary)
    write_object(tree_out, tree.write, binary=binary)


@command
def gmm_init_model_flat(
    tree: str,
    topology: str,
    model_out: str,
    features: str = "",
    *,
    dim: int = option(40, "The feature dimension, where no FEATURES tell it."),
    binary: bool = BINARY,
) -> None:
    """Make a model for any tree, with the same Gaussian in every leaf."""
    leaves = read_object(tree, ContextDependency.read)
    transitions = TransitionModel.from_tree(leaves, read_object(topology, Topology.read))
    write_model(model_out, transitions, _flat_model(features, dim, leaves.num_pdfs), binary=binary)


@command
def gmm_init_model(
    tree: str,
    tree_stats: str,
    topology: str,
    model_out: str,
    old_tree: str = "",
    old_model: str = "",
    *,
    var_floor: float = option(0.01, "Raise smaller variances to this."),
    write_occs: str = option("", "Also write each pdf's frame count to this file."),
    binary: bool = BINARY,
) -> None:
    """Make a model with one Gaussian per leaf from a tree and its statistics.

    Given OLD_TREE and OLD_MODEL, each leaf copies the old mixture that had most of its frames.
    """
    require(bool(old_tree) == bool(old_model), "give OLD_TREE and OLD_MODEL together")
    require(var_floor > 0, "--var-floor must be positive")
    leaves = read_object(tree, ContextDependency.read)
    stats = read_object(tree_stats, TreeStats.read)
    moments = stats.by_pdf(leaves)
    gmm = single_gaussians(moments, var_floor)
    if old_tree:
        old_leaves = read_object(old_tree, ContextDependency.read)
        gmm = inherit_mixtures(stats, leaves, old_leaves, read_model(old_model)[1], gmm)
    transitions = TransitionModel.from_tree(leaves, read_object(topology, Topology.read))
    if write_occs:
        counts = moments[:, 0].astype(np.float32)
        write_object(write_occs, lambda writer: writer.vector(counts), binary=binary)
    write_model(model_out, transitions, gmm, binary=binary)


@command
def gmm_boost_silence(
    silence_phones: str,
    model_in: str,
    model_out: str,
    *,
    boost: float = option(1.5, "Factor on the likelihoods; above 1, silence takes more frames."),
    binary: bool = BINARY,
) -> None:
    """Scale the likelihoods of some phones' pdfs.

    gmm-boost-silence --boost=1.25 1:2:3 final.mdl boosted.mdl
    """
    phones = parse_phones(silence_phones)
    transitions, gmm = read_model(model_in)
    pdfs = transitions.pdfs_of_phones(phones)
    if not len(pdfs):
        _log.warning("the model has none of the phones %r, and stays as it is", silence_phones)
    write_model(model_out, transitions, gmm.boosted(pdfs, boost), binary=binary)


@command
def gmm_copy(
    model_in: str,
    model_out: str,
    *,
    copy_tm: bool = option(True, "Write the transition model."),
    copy_am: bool = option(True, "Write the mixtures."),
    binary: bool = BINARY,
) -> None:
    """Copy a model, or one of its two parts, in text or binary.

    gmm-copy --binary=false final.mdl -
    """
    transitions, gmm = read_model(model_in)

    def write(writer: Writer) -> None:
        if copy_tm:
            transitions.write(writer)
        if copy_am:
            gmm.write(writer)

    write_object(model_out, write, binary=binary)


@command
def gmm_info(model: str) -> None:
    """Print a model's sizes."""
    transitions, gmm = read_model(model)
    print("number of phones", len(transitions.topology.phones))
    print("number of pdfs", transitions.num_pdfs)
    print("number of transition-ids", transitions.num_transition_ids)
    print("number of transition-states", transitions.num_transition_states)
    print("feature dimension", gmm.dim)
    print("number of gaussians", gmm.num_gaussians)


@command
def gmm_compute_likes(
    model: str,
    features: str,
    output: str,
    *,
    num_threads: int = option(1, "Threads to use; 0 for one per core."),
) -> None:
    """Write each utterance's log-likelihoods: a row per frame and a column per pdf."""
    scorer = GmmScorer(read_model(model)[1])
    convert_table(
        features,
        MATRIX,
        lambda key, frames: scorer.log_likelihoods(frames),
        output,
        MATRIX,
        num_threads=num_threads,
    )


def _flat_model(features: str, dim: int, num_pdfs: int) -> AmDiagGmm:
    """The Gaussian of all `features` in every pdf; without features, a standard normal one."""
    if not features:
        require(0 < dim <= _MAX_DIM, f"the dimension is {dim}; give 1 to {_MAX_DIM}")
        return flat_start(np.repeat([1.0, 0.0, 1.0], [1, dim, dim]), num_pdfs)
    moments = [frame_moments(frames) for _, frames in read_table(features, MATRIX) if len(frames)]
    if len({len(row) for row in moments}) != 1:
        raise MismatchError(f"{features} must hold some features, all of one dimension")
    return flat_start(np.sum(moments, axis=0), num_pdfs)
