"""Estimate, compose and apply LDA, MLLT and fMLLR transforms."""

import logging
from collections.abc import Callable, Iterator

from kaldipy.arrays import Floats
from kaldipy.cli._batch import convert_table
from kaldipy.cli._framework import command
from kaldipy.cli._statistics import (
    BINARY,
    SPK2UTT,
    add_up,
    by_speaker,
    labelled_chunks,
    log_average,
    sum_files,
)
from kaldipy.errors import MismatchError
from kaldipy.feat.context import transform_features
from kaldipy.gmm.files import read_model, write_model
from kaldipy.gmm.posteriors import (
    GAUSSIAN_POSTERIOR,
    GaussianPosteriors,
    PdfPosteriors,
    gaussian_posteriors,
)
from kaldipy.hmm.transitions import TransitionModel
from kaldipy.io.codecs import MATRIX, POSTERIOR
from kaldipy.io.serial import Reader, read_object, write_object
from kaldipy.io.specifiers import is_specifier
from kaldipy.io.tables import TableLookup, TableWriter
from kaldipy.options import option, require
from kaldipy.transform import affine
from kaldipy.transform.fmllr import FmllrOptions, FmllrStats, accumulate_fmllr, estimate_fmllr
from kaldipy.transform.lda import LdaOptions, LdaStats, accumulate_lda, estimate_lda
from kaldipy.transform.mllt import MlltStats, accumulate_mllt, estimate_mllt

_log = logging.getLogger(__name__)

_RAND_PRUNE = "Round smaller posteriors to this or to zero, at random: faster, and noisier."
_TEXT_TABLE = "write ark,t: for a table in text"


@command
def acc_lda(
    model: str,
    features: str,
    posteriors: str,
    stats_out: str,
    *,
    rand_prune: float = option(0.0, _RAND_PRUNE),
    binary: bool = BINARY,
) -> None:
    """Accumulate LDA statistics, with pdfs as the classes."""
    transitions = read_object(model, TransitionModel.read)
    stats = add_up(
        accumulate_lda(
            chunk.features, chunk.posteriors.pruned(rand_prune, seed=seed), transitions.num_pdfs
        )
        for seed, chunk in enumerate(labelled_chunks(transitions, features, posteriors))
    )
    write_object(stats_out, stats.write, binary=binary)


@command
def est_lda(
    matrix_out: str,
    *stats_in: str,
    options: LdaOptions,
    write_full_matrix: str = option("", "Also write the transform with no dimension dropped."),
    binary: bool = BINARY,
) -> None:
    """Estimate an LDA projection from the statistics of acc-lda."""
    lda = estimate_lda(sum_files(stats_in, LdaStats.read), options)
    _log.info("Sum of all singular values is %g", lda.separations.sum())
    _log.info("Sum of selected singular values is %g", lda.separations[: options.dim].sum())
    _write_matrix(matrix_out, lda.projection, binary)
    if write_full_matrix:
        _write_matrix(write_full_matrix, lda.full, binary)


@command
def gmm_acc_mllt(
    model: str,
    features: str,
    posteriors: str,
    stats_out: str,
    *,
    rand_prune: float = option(0.25, _RAND_PRUNE),
    binary: bool = BINARY,
) -> None:
    """Accumulate MLLT statistics."""
    transitions, gmm = read_model(model)

    def parts() -> Iterator[MlltStats]:
        for seed, chunk in enumerate(labelled_chunks(transitions, features, posteriors)):
            shares = gaussian_posteriors(gmm, chunk.features, chunk.posteriors)
            yield accumulate_mllt(gmm, chunk.features, shares.pruned(rand_prune, seed=seed))

    write_object(stats_out, add_up(parts()).write, binary=binary)


@command
def est_mllt(matrix_out: str, *stats_in: str, binary: bool = BINARY) -> None:
    """Estimate an MLLT transform from the statistics of gmm-acc-mllt.

    Apply it to the model with gmm-transform-means, and to the features with compose-transforms.
    """
    stats = sum_files(stats_in, MlltStats.read)
    transform, gain = estimate_mllt(stats)
    ending = f", logdet is {affine.log_determinant(transform):g}"
    log_average("Overall objective function improvement for MLLT is", gain, stats.count, ending)
    _write_matrix(matrix_out, transform, binary)


@command
def gmm_transform_means(
    matrix: str, model_in: str, model_out: str, *, binary: bool = BINARY
) -> None:
    """Apply a linear or affine transform to a model's means."""
    transform = read_object(matrix, Reader.matrix)
    transitions, gmm = read_model(model_in)
    if len(transform) != gmm.dim:
        raise MismatchError(f"{matrix} has {len(transform)} rows; {model_in} needs {gmm.dim}")
    moved = gmm.with_means(transform_features(gmm.means_invvars / gmm.inv_vars, transform))
    write_model(model_out, transitions, moved, binary=binary)


@command
def compose_transforms(
    a: str,
    b: str,
    output: str,
    *,
    b_is_affine: bool = option(False, "B's last column is an offset; this matters if A has one."),
    utt2spk: str = option("", "Table of speakers, where A is by utterance and B by speaker."),
    binary: bool = BINARY,
) -> None:
    """Make the transform that applies B and then A. Each is a matrix or a table of them.

    compose-transforms mllt.mat lda.mat final.mat
    compose-transforms --b-is-affine ark:second.trans ark:first.trans ark:both.trans
    """
    tables = is_specifier(a), is_specifier(b)
    require(all(tables) or not utt2spk, "--utt2spk needs both inputs to be tables")
    require(any(tables) == is_specifier(output), "OUTPUT must be a table just if an input is one")
    require(binary or not any(tables), _TEXT_TABLE)

    def compose(outer: Floats, inner: Floats) -> Floats:
        return affine.compose_transforms(outer, inner, inner_is_affine=b_is_affine)

    if all(tables):
        with TableLookup(b, MATRIX, utt2spk=utt2spk) as inners:
            convert_table(a, MATRIX, lambda key, each: compose(each, inners[key]), output, MATRIX)
    elif tables[0]:
        inner = read_object(b, Reader.matrix)
        convert_table(a, MATRIX, lambda key, each: compose(each, inner), output, MATRIX)
    elif tables[1]:
        outer = read_object(a, Reader.matrix)
        convert_table(b, MATRIX, lambda key, each: compose(outer, each), output, MATRIX)
    else:
        outer, inner = read_object(a, Reader.matrix), read_object(b, Reader.matrix)
        _write_matrix(output, compose(outer, inner), binary)


@command
def gmm_post_to_gpost(
    model: str,
    features: str,
    posteriors: str,
    output: str,
    *,
    rand_prune: float = option(0.0, _RAND_PRUNE),
    binary: bool = option(True, "Has no false form: " + _TEXT_TABLE + "."),
) -> None:
    """Convert posteriors of transition-ids to Gaussian-level posteriors."""
    require(binary, _TEXT_TABLE)
    transitions, gmm = read_model(model)
    with TableLookup(posteriors, POSTERIOR) as table:

        def divide(key: str, frames: Floats) -> GaussianPosteriors:
            by_pdf = PdfPosteriors.from_posterior(table[key], transitions)
            return gaussian_posteriors(gmm, frames, by_pdf).pruned(rand_prune, seed=len(frames))

        convert_table(features, MATRIX, divide, output, GAUSSIAN_POSTERIOR)


@command
def gmm_est_fmllr(
    model: str,
    features: str,
    posteriors: str,
    transforms_out: str,
    *,
    options: FmllrOptions,
    spk2utt: str = SPK2UTT,
) -> None:
    """Estimate fMLLR transforms from posteriors of transition-ids.

    gmm-est-fmllr --spk2utt=ark:spk2utt final.mdl ark:feats.ark ark:1.post ark:1.trans
    """
    transitions, gmm = read_model(model)
    with TableLookup(posteriors, POSTERIOR) as table:

        def gather(_: str, key: str, frames: Floats) -> FmllrStats:
            by_pdf = PdfPosteriors.from_posterior(table[key], transitions)
            return accumulate_fmllr(gmm, frames, by_pdf)

        _write_fmllr(gather, features, spk2utt, transforms_out, options, gmm.dim)


@command
def gmm_est_fmllr_gpost(
    model: str,
    features: str,
    gaussian_posteriors: str,
    transforms_out: str,
    *,
    options: FmllrOptions,
    spk2utt: str = SPK2UTT,
) -> None:
    """Estimate fMLLR transforms from the Gaussian posteriors of gmm-post-to-gpost."""
    _, gmm = read_model(model)
    with TableLookup(gaussian_posteriors, GAUSSIAN_POSTERIOR) as table:

        def gather(_: str, key: str, frames: Floats) -> FmllrStats:
            return accumulate_fmllr(gmm, frames, table[key])

        _write_fmllr(gather, features, spk2utt, transforms_out, options, gmm.dim)


def _write_fmllr(
    gather: Callable[[str, str, Floats], FmllrStats],
    features: str,
    spk2utt: str,
    wspecifier: str,
    options: FmllrOptions,
    dim: int,
) -> None:
    gain = count = 0.0
    with TableWriter(wspecifier, MATRIX) as writer:
        for key, parts in by_speaker(gather, features, spk2utt, keep_empty=True):
            stats = sum(parts, FmllrStats.zeros(dim))
            estimate = estimate_fmllr(stats, options, name=key)
            writer.write(key, estimate.transform)
            gain, count = gain + estimate.gain, count + stats.count
    log_average("Overall fMLLR auxf impr per frame is", gain, count)


def _write_matrix(name: str, matrix: Floats, binary: bool) -> None:
    write_object(name, lambda writer: writer.matrix(matrix), binary=binary)
