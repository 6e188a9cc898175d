"""Shared code of the Gaussian selection (gselect) commands."""

from collections.abc import Callable

from kaldipy.arrays import Floats
from kaldipy.cli._batch import Batch
from kaldipy.cli._statistics import log_average
from kaldipy.gmm.selection import SELECTION, Selected
from kaldipy.io.codecs import FLOAT, MATRIX
from kaldipy.io.tables import TableWriter
from kaldipy.options import option

WRITE_LIKES = option("", "Table for each utterance's log-likelihood under the selected Gaussians.")


def write_selections(
    select: Callable[[str, Floats], Selected], features: str, output: str, likelihoods: str
) -> None:
    """Write ``select(key, features)`` for each utterance."""
    batch, total, frames = Batch(), 0.0, 0
    with TableWriter(output, SELECTION) as writer, TableWriter(likelihoods, FLOAT) as likes:
        for key, selected in batch.map(select, batch.read(features, MATRIX)):
            own = float(selected.posteriors()[1].sum(dtype=float))
            writer.write(key, selected.gaussians)
            likes.write(key, own)
            total, frames = total + own, frames + len(selected.gaussians)
        batch.finish()
    log_average("Average UBM log-likelihood is", total, frames)
