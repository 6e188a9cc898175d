"""The single steps of linear VTLN and of the exponential transform."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Literal

import numpy as np

from kaldipy.arrays import Array, Doubles, Floats
from kaldipy.cli._batch import Batch, optional_table
from kaldipy.cli._framework import command
from kaldipy.cli._statistics import BINARY, SPK2UTT, add_up, by_speaker, log_average, sum_files
from kaldipy.errors import MismatchError
from kaldipy.gmm.files import read_model
from kaldipy.gmm.posteriors import GAUSSIAN_POSTERIOR
from kaldipy.io.codecs import FLOAT, MATRIX, POSTERIOR, VECTOR
from kaldipy.io.serial import Reader, read_object, write_object
from kaldipy.io.tables import TableLookup, TableWriter
from kaldipy.options import option, require
from kaldipy.transform.exponential import EtStats, EtUpdateOptions, ExponentialTransform
from kaldipy.transform.fmllr import FmllrStats, accumulate_fmllr
from kaldipy.transform.lvtln import LinearVtln, LvtlnOptions, fit_warp, warp_moments
from kaldipy.transform.warping import NormType, WarpEstimate

_DIM = option(13, "The feature dimension.")


@command
def gmm_init_lvtln(
    lvtln_out: str,
    *,
    dim: int = _DIM,
    num_classes: int = option(21, "The number of warps."),
    default_class: int = option(10, "The warp for a speaker with no speech, counted from 0."),
    binary: bool = BINARY,
) -> None:
    """Make linear warps that change nothing, for gmm-train-lvtln-special to fill in."""
    warps = LinearVtln.identities(dim, num_classes, default_class)
    write_object(lvtln_out, warps.write, binary=binary)


@command
def gmm_train_lvtln_special(
    class_index: int,
    lvtln_in: str,
    lvtln_out: str,
    plain_features: str,
    warped_features: str,
    posteriors: str = "",
    *,
    warp: float = option(-1.0, "The factor to record for this class; below 0 leaves it."),
    normalize_var: bool = option(False, "Keep each dimension's variance."),
    normalize_covar: bool = option(False, "Keep the whole covariance, so the determinant is 1."),
    weights_in: str = option("", "Table of each frame's weight, in place of POSTERIORS."),
    binary: bool = BINARY,
) -> None:
    """Fit one linear warp to features that were computed with and without the true warp."""
    require(not (weights_in and posteriors), "give POSTERIORS or --weights-in, not both")
    warps, batch = read_object(lvtln_in, LinearVtln.read), Batch()
    with (
        TableLookup(warped_features, MATRIX) as targets,
        optional_table(posteriors, POSTERIOR) as posterior_of,
        optional_table(weights_in, VECTOR) as weights_of,
    ):

        def gather(key: str, plain: Floats) -> Doubles:
            if plain.shape[1] != warps.dim:
                raise MismatchError(f"it has dimension {plain.shape[1]}, and the warps {warps.dim}")
            weights: Array | None = weights_of(key)
            if (posterior := posterior_of(key)) is not None:
                weights = np.bincount(posterior.frames, posterior.weights, len(posterior))
            return warp_moments(plain, targets[key], weights)

        moments = np.zeros((2 * warps.dim + 1,) * 2)
        for _, part in batch.map(gather, batch.read(plain_features, MATRIX)):
            moments += part
        batch.finish()
    keep: Literal["variances", "nothing"] = "variances" if normalize_var else "nothing"
    matrix = fit_warp(moments, "covariance" if normalize_covar else keep)
    result = warps.with_class(class_index, matrix, warp if warp >= 0 else None)
    write_object(lvtln_out, result.write, binary=binary)


@command
def gmm_est_lvtln_trans(
    model: str,
    lvtln: str,
    features: str,
    gaussian_posteriors: str,
    transforms_out: str,
    warps_out: str = "",
    *,
    options: LvtlnOptions,
    spk2utt: str = SPK2UTT,
) -> None:
    """Choose each speaker's linear warp, and write it as a transform for transform-feats."""
    estimate = partial(read_object(lvtln, LinearVtln.read).estimate, options=options)
    stats = _speakers_stats(model, features, gaussian_posteriors, spk2utt)
    _write_warps(estimate, stats, transforms_out, warps_out)


@command
def gmm_init_et(
    et_out: str,
    *,
    dim: int = _DIM,
    normalize_type: NormType = option("offset", "What follows the warp; diag needs more speech."),
    seed: int = option(0, "Seed of the random matrix A."),
    binary: bool = BINARY,
) -> None:
    """Make a random exponential transform, for gmm-et-acc-a and gmm-et-est-a to train."""
    shared = ExponentialTransform.random(dim, normalize_type, seed=seed)
    write_object(et_out, shared.write, binary=binary)


@command
def gmm_est_et(
    model: str,
    et: str,
    features: str,
    gaussian_posteriors: str,
    transforms_out: str,
    warps_out: str = "",
    *,
    normalize_type: Literal["", "offset", "diag", "none"] = option("", "In place of ET's own."),
    spk2utt: str = SPK2UTT,
) -> None:
    """Estimate each speaker's exponential transform, and write it for transform-feats."""
    shared = read_object(et, ExponentialTransform.read)
    shared = replace(shared, norm_type=normalize_type or shared.norm_type)
    stats = _speakers_stats(model, features, gaussian_posteriors, spk2utt)
    _write_warps(shared.estimate, stats, transforms_out, warps_out)


@command
def gmm_et_acc_a(
    model: str,
    et: str,
    features: str,
    gaussian_posteriors: str,
    stats_out: str,
    *,
    spk2utt: str = SPK2UTT,
    binary: bool = BINARY,
) -> None:
    """Accumulate statistics for the matrix A of an exponential transform."""
    shared = read_object(et, ExponentialTransform.read)
    speakers = _speakers_stats(model, features, gaussian_posteriors, spk2utt)
    stats = add_up(shared.accumulate(own, name=name) for name, own in speakers)
    write_object(stats_out, stats.write, binary=binary)


@command
def gmm_et_est_a(
    et_in: str, et_out: str, *stats_in: str, options: EtUpdateOptions, binary: bool = BINARY
) -> None:
    """Update the matrix A of an exponential transform from the statistics of gmm-et-acc-a."""
    stats = sum_files(stats_in, EtStats.read)
    shared, gain = read_object(et_in, ExponentialTransform.read).updated(stats, options)
    log_average("Updating matrix A: objf impr per frame is", gain, stats.count)
    write_object(et_out, shared.write, binary=binary)


@command
def gmm_et_apply_c(et_in: str, matrix: str, et_out: str, *, binary: bool = BINARY) -> None:
    """Fold a square matrix, such as that of est-mllt, into an exponential transform."""
    shared = read_object(et_in, ExponentialTransform.read)
    write_object(
        et_out, shared.followed_by(read_object(matrix, Reader.matrix)).write, binary=binary
    )


@command
def gmm_et_get_b(et_in: str, matrix_out: str, et_out: str = "", *, binary: bool = BINARY) -> None:
    """Write the average speaker's transform B. ET_OUT is for features that already have it."""
    shared = read_object(et_in, ExponentialTransform.read)
    base = shared.base[:-1].astype(np.float32)
    write_object(matrix_out, lambda writer: writer.matrix(base), binary=binary)
    if et_out:
        write_object(et_out, replace(shared, base=np.eye(shared.dim + 1)).write, binary=binary)


def _speakers_stats(
    model: str, features: str, posteriors: str, spk2utt: str
) -> Iterator[tuple[str, FmllrStats]]:
    _, gmm = read_model(model)
    with TableLookup(posteriors, GAUSSIAN_POSTERIOR) as table:

        def gather(_: str, key: str, frames: Floats) -> FmllrStats:
            return accumulate_fmllr(gmm, frames, table[key])

        yield from ((name, add_up(parts)) for name, parts in by_speaker(gather, features, spk2utt))


def _write_warps(
    estimate: Callable[..., WarpEstimate],
    speakers: Iterator[tuple[str, FmllrStats]],
    transforms_out: str,
    warps_out: str,
) -> None:
    gain = count = 0.0
    with TableWriter(transforms_out, MATRIX) as transforms, TableWriter(warps_out, FLOAT) as warps:
        for name, stats in speakers:
            found = estimate(stats, name=name)
            transforms.write(name, found.transform)
            warps.write(name, found.warp)
            gain, count = gain + found.gain, count + found.num_frames
    log_average("Overall auxf impr per frame is", gain, count)
