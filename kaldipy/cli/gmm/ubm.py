"""Universal background models: global GMMs with full covariances, and Gaussian selection."""

from dataclasses import dataclass

import numpy as np

from kaldipy.arrays import Array, Floats, Ints
from kaldipy.cli._batch import Batch, convert_table, optional_table
from kaldipy.cli._framework import command, no_effect
from kaldipy.cli._selection import WRITE_LIKES, write_selections
from kaldipy.cli._statistics import BINARY, log_average, sum_files
from kaldipy.gmm.files import read_model
from kaldipy.gmm.full import AmFullGmm, FullGmm
from kaldipy.gmm.full_estimation import (
    FullStats,
    FullUpdateOptions,
    accumulate_ubm,
    split_full,
    update_full,
)
from kaldipy.gmm.model import AmDiagGmm
from kaldipy.gmm.selection import SELECTION, Selected, select_gaussians
from kaldipy.gmm.ubm import cluster_to_ubm
from kaldipy.io.codecs import MATRIX, POSTERIOR, VECTOR, Posterior
from kaldipy.io.serial import Reader, read_object, write_object
from kaldipy.options import option, require

_AMONG = option("", "Rspecifier of an earlier selection; only its Gaussians are scored.")


@dataclass(frozen=True)
class _GselectOptions:
    n: int = option(50, "Gaussians to keep on each frame.")
    gselect: str = _AMONG
    write_likes: str = WRITE_LIKES


@command
def init_ubm(
    model: str,
    occupancy: str,
    ubm_out: str,
    *,
    ubm_num_gauss: int = option(400, "Gaussians in the UBM."),
    fullcov_ubm: bool = option(True, "Write a full-covariance mixture; false, a diagonal one."),
    cluster_varfloor: float = option(0.01, "Least variance of a cluster."),
    intermediate_num_gauss: int | None = no_effect(),
    reduce_state_factor: float | None = no_effect(),
    max_am_gauss: int | None = no_effect(),
    binary: bool = BINARY,
) -> None:
    """Cluster the Gaussians of an acoustic model into a first UBM.

    OCCUPANCY has each pdf's frame count.

        init-ubm --ubm-num-gauss=400 final.mdl final.occs 0.ubm
    """
    counts = read_object(occupancy, Reader.vector)
    ubm = cluster_to_ubm(read_model(model)[1], counts, ubm_num_gauss, cluster_varfloor)
    write_object(ubm_out, ubm.write if fullcov_ubm else ubm.diagonal.write_mixture, binary=binary)


@command
def gmm_gselect(gmm: str, features: str, output: str, *, options: _GselectOptions) -> None:
    """List the best Gaussians of a global diagonal GMM on each frame.

    The best comes first.

        gmm-gselect --n=50 'fgmm-global-to-gmm 0.ubm - |' ark:feats.ark ark:gselect.ark
    """
    _select(read_object(gmm, AmDiagGmm.read_mixture), features, output, options)


@command
def fgmm_gselect(ubm: str, features: str, output: str, *, options: _GselectOptions) -> None:
    """List the best Gaussians of a full-covariance mixture on each frame.

    A shortlist from gmm-gselect saves most of the time.

        fgmm-gselect --n=15 --gselect=ark:gselect.ark final.ubm ark:feats.ark ark:best.ark
    """
    _select(read_object(ubm, FullGmm.read), features, output, options)


@command
def copy_gselect(
    selections: str, output: str, *, n: int = option(-1, "Keep the best this many; -1 keeps all.")
) -> None:
    """Copy Gaussian selections, perhaps shortened."""
    require(n == -1 or n > 0, f"--n is {n}; give 1 or more, or -1")

    def shorten(_: str, selection: Ints) -> Ints:
        return selection[:, :n] if n > 0 else selection

    convert_table(selections, SELECTION, shorten, output, SELECTION)


@command
def post_to_weights(posteriors: str, weights_out: str) -> None:
    """Sum each frame's posteriors, for the --weights of fgmm-global-acc-stats."""

    def totals(_: str, posterior: Posterior) -> Array:
        return np.bincount(posterior.frames, posterior.weights, len(posterior))

    convert_table(posteriors, POSTERIOR, totals, weights_out, VECTOR)


@command
def fgmm_global_acc_stats(
    ubm: str,
    features: str,
    stats_out: str,
    *,
    gselect: str = _AMONG,
    weights: str = option("", "Rspecifier of a weight for each frame."),
    update_flags: str | None = no_effect("all the statistics are gathered"),
    binary: bool = BINARY,
) -> None:
    """Accumulate statistics for a full-covariance mixture."""
    gmm, batch = read_object(ubm, FullGmm.read), Batch()
    with optional_table(gselect, SELECTION) as among, optional_table(weights, VECTOR) as weight:

        def gather(key: str, frames: Floats) -> FullStats:
            selected = select_gaussians(gmm, frames, gmm.num_gaussians, among(key))
            return accumulate_ubm(gmm, frames, selected, weight(key))

        parts = (part for _, part in batch.map(gather, batch.read(features, MATRIX)))
        stats = sum(parts, FullStats.zeros(gmm))
    batch.finish()
    log_average("Overall likelihood per frame =", stats.log_likelihood, stats.counts.sum())
    write_object(stats_out, stats.write, binary=binary)


@command
def fgmm_global_sum_accs(stats_out: str, *stats: str, binary: bool = BINARY) -> None:
    """Sum files of statistics for a full-covariance mixture."""
    write_object(stats_out, sum_files(stats, FullStats.read).write, binary=binary)


@command
def fgmm_global_est(
    ubm: str,
    stats: str,
    ubm_out: str,
    *,
    options: FullUpdateOptions,
    update_flags: str = option("mvw", "What to update: any of m(eans), v(ariances) and w(eights)."),
    mix_up: int = option(0, "Then split Gaussians until there are this many."),
    perturb_factor: float = option(0.01, "Standard deviations by which the halves move apart."),
    binary: bool = BINARY,
) -> None:
    """Re-estimate a full-covariance mixture."""
    model = AmFullGmm.of_one(read_object(ubm, FullGmm.read))
    gmm = update_full(model, read_object(stats, FullStats.read), options, update_flags).gaussians
    write_object(ubm_out, split_full(gmm, mix_up, perturb_factor).write, binary=binary)


@command
def fgmm_global_copy(ubm: str, ubm_out: str, *, binary: bool = BINARY) -> None:
    """Copy a full-covariance mixture, as text or binary."""
    write_object(ubm_out, read_object(ubm, FullGmm.read).write, binary=binary)


@command
def fgmm_global_info(ubm: str) -> None:
    """Print the sizes of a full-covariance mixture."""
    gmm = read_object(ubm, FullGmm.read)
    print(f"number of gaussians {gmm.num_gaussians}\nfeature dimension {gmm.dim}")


@command
def fgmm_global_to_gmm(ubm: str, gmm_out: str, *, binary: bool = BINARY) -> None:
    """Make a full-covariance mixture diagonal, by dropping its correlations."""
    write_object(gmm_out, read_object(ubm, FullGmm.read).diagonal.write_mixture, binary=binary)


@command
def gmm_global_to_fgmm(gmm: str, ubm_out: str, *, binary: bool = BINARY) -> None:
    """Write a global diagonal GMM as a full-covariance one."""
    full = FullGmm.from_diagonal(read_object(gmm, AmDiagGmm.read_mixture))
    write_object(ubm_out, full.write, binary=binary)


def _select(gmm: FullGmm | AmDiagGmm, features: str, output: str, options: _GselectOptions) -> None:
    require(options.n > 0, f"--n is {options.n}; give 1 or more")
    with optional_table(options.gselect, SELECTION) as earlier:

        def select(key: str, frames: Floats) -> Selected:
            return select_gaussians(gmm, frames, options.n, earlier(key))

        write_selections(select, features, output, options.write_likes)
