"""Single EM steps for GMM models: accumulate, sum, estimate and mix."""

import logging
from collections.abc import Iterable

import numpy as np

from kaldipy.cli._framework import command
from kaldipy.cli._statistics import (
    BINARY,
    Labelled,
    add_up,
    labelled_chunks,
    log_average,
    sum_files,
)
from kaldipy.gmm.estimation import EstimationOptions, ModelStats, check_update_flags, update_model
from kaldipy.gmm.files import read_model, write_model
from kaldipy.gmm.mixing import MixOptions, mix
from kaldipy.gmm.model import AmDiagGmm
from kaldipy.gmm.stats import accumulate
from kaldipy.io.codecs import INT_VECTOR
from kaldipy.io.serial import Reader, read_object, write_object
from kaldipy.options import option

_log = logging.getLogger(__name__)


@command
def gmm_acc_stats_ali(
    model: str, features: str, alignments: str, stats_out: str, *, binary: bool = BINARY
) -> None:
    """Accumulate a model's training statistics from alignments.

    gmm-acc-stats-ali 1.mdl scp:train.scp ark:1.ali 1.acc
    """
    transitions, gmm = read_model(model)
    chunks = labelled_chunks(transitions, features, alignments, INT_VECTOR)
    write_object(stats_out, _gather(gmm, chunks).write, binary=binary)


@command
def gmm_acc_stats(
    model: str,
    features: str,
    posteriors: str,
    stats_out: str,
    *,
    binary: bool = BINARY,
    update_flags: str = option("mvwt", "Store what is needed to update these; see gmm-est."),
) -> None:
    """Accumulate a model's training statistics from posteriors of transition-ids."""
    flags = check_update_flags(update_flags)
    transitions, gmm = read_model(model)
    stats = _gather(gmm, labelled_chunks(transitions, features, posteriors), flags)
    write_object(stats_out, stats.write, binary=binary)


@command
def gmm_acc_stats_twofeats(
    model: str,
    scored_features: str,
    summed_features: str,
    posteriors: str,
    stats_out: str,
    *,
    binary: bool = BINARY,
) -> None:
    """Score one feature stream and accumulate the statistics of another.

    gmm-est then gives the same Gaussians a model of the second stream.
    """
    transitions, gmm = read_model(model)
    chunks = labelled_chunks(
        transitions, scored_features, posteriors, second_stream=summed_features
    )
    write_object(stats_out, _gather(gmm, chunks).write, binary=binary)


@command
def gmm_sum_accs(stats_out: str, *stats_in: str, binary: bool = BINARY) -> None:
    """Sum files of training statistics."""
    write_object(stats_out, sum_files(stats_in, ModelStats.read).write, binary=binary)


@command
def gmm_est(
    model_in: str,
    stats_in: str,
    model_out: str,
    *,
    options: EstimationOptions,
    write_occs: str = option("", "Also write each pdf's frame count to this file."),
    binary: bool = BINARY,
) -> None:
    """Re-estimate a model from its statistics, by maximum likelihood.

    gmm-est --mix-up=2000 1.mdl 1.acc 2.mdl
    """
    transitions, gmm = read_model(model_in)
    stats = read_object(stats_in, ModelStats.read)
    # Seeding by the model's size gives successive iterations different directions to split in.
    update = update_model(transitions, gmm, stats, options, seed=gmm.num_gaussians)
    frames, gaussians = stats.gmm.num_frames, update.gaussians
    log_average("Transitions gain", update.transition_gain, frames)
    log_average("Gaussians gain", gaussians.gain, frames)
    log_average("Overall avg like per frame =", stats.gmm.log_likelihood, frames)
    _log.info(
        "%d Gaussians had a variance floored and %d were removed; the model has %d",
        gaussians.num_floored,
        gaussians.num_removed,
        update.gmm.num_gaussians,
    )
    # In the words that Kaldi's gmm_dir_info.pl looks for.
    sizes = gmm.num_pdfs, gmm.num_gaussians - gaussians.num_removed, update.gmm.num_gaussians
    _log.info("Split %d states as asked; split #Gauss from %d to %d", *sizes)
    if write_occs:
        occupancy = stats.gmm.occupancy.astype(np.float32)
        write_object(write_occs, lambda writer: writer.vector(occupancy), binary=False)
    write_model(model_out, update.transitions, update.gmm, binary=binary)


@command
def gmm_mixup(
    model_in: str, occupancy: str, model_out: str, *, options: MixOptions, binary: bool = BINARY
) -> None:
    """Mix up or down: split or merge Gaussians, given each pdf's occupancy.

    gmm-mixup --mix-up=4000 1.mdl 1.occs 2.mdl
    """
    transitions, gmm = read_model(model_in)
    mixed = mix(gmm, read_object(occupancy, Reader.vector), options, seed=gmm.num_gaussians)
    _log.info("%d Gaussians became %d", gmm.num_gaussians, mixed.num_gaussians)
    write_model(model_out, transitions, mixed, binary=binary)


def _gather(gmm: AmDiagGmm, chunks: Iterable[Labelled], flags: str = "mvwt") -> ModelStats:
    stats = add_up(
        ModelStats(counts, accumulate(gmm, features, posteriors, targets=targets), flags)
        for features, posteriors, counts, targets in chunks
    )
    log_average("Overall avg like per frame =", stats.gmm.log_likelihood, stats.gmm.num_frames)
    return stats
