"""The single steps of heteroscedastic LDA."""

from kaldipy.cli._framework import command
from kaldipy.cli._statistics import BINARY, add_up, labelled_chunks, log_average, sum_files
from kaldipy.gmm.files import read_model, write_model
from kaldipy.io.serial import Reader, read_object, write_object
from kaldipy.options import option
from kaldipy.transform.hlda import HldaStats, accumulate_hlda, estimate_hlda


@command
def gmm_acc_hlda(
    model: str,
    projection: str,
    features: str,
    posteriors: str,
    stats_out: str,
    *,
    speedup: float = option(
        1.0, "Share of the frames to estimate from: less is faster, and noisier."
    ),
    binary: bool = BINARY,
) -> None:
    """Accumulate HLDA statistics. FEATURES precede PROJECTION, and MODEL is for its output.

    gmm-acc-hlda 1.mdl 1.mat 'ark:splice-feats scp:feats.scp ark:- |' ark:1.post 1.hacc
    """
    transitions, gmm = read_model(model)
    matrix = read_object(projection, Reader.matrix)
    stats = add_up(
        accumulate_hlda(gmm, matrix, chunk.features, chunk.posteriors, share=speedup, seed=seed)
        for seed, chunk in enumerate(labelled_chunks(transitions, features, posteriors))
    )
    write_object(stats_out, stats.write, binary=binary)


@command
def gmm_est_hlda(
    model_in: str,
    full_in: str,
    model_out: str,
    full_out: str,
    projection_out: str,
    *stats_in: str,
    binary: bool = BINARY,
) -> None:
    """Update the square HLDA transform, the projection that heads it, and the model's means.

    The first FULL_IN comes from est-lda --write-full-matrix.
    """
    transitions, gmm = read_model(model_in)
    stats = sum_files(stats_in, HldaStats.read)
    full, moved, gain, count = estimate_hlda(stats, gmm, read_object(full_in, Reader.matrix))
    log_average("Overall objective function improvement for HLDA is", gain, count)
    write_model(model_out, transitions, moved, binary=binary)
    write_object(full_out, lambda writer: writer.matrix(full), binary=binary)
    write_object(projection_out, lambda writer: writer.matrix(full[: gmm.dim]), binary=binary)
