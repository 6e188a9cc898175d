"""Linear discriminant analysis: the projection that best separates classes, here pdfs."""

from __future__ import annotations

import logging
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from kaldipy.arrays import Doubles, Floats
from kaldipy.errors import KaldipyError, MismatchError, UsageError
from kaldipy.gmm.posteriors import PdfPosteriors
from kaldipy.io.serial import Reader, Writer
from kaldipy.options import option

_log = logging.getLogger(__name__)
_CHUNK = 4096  # frames held in double precision at once
_RELATIVE_FLOOR = 1e-7


@dataclass(frozen=True)
class LdaOptions:
    """The shape and scale of the projection."""

    dim: int = option(40, "Dimensions to keep; more hold more detail but need more data.")
    remove_offset: bool = option(False, "Add a column that moves the projected mean to zero.")
    allow_large_dim: bool = option(
        False, "Allow as many dimensions as classes, or more; the extra ones separate nothing."
    )
    within_class_factor: float = option(
        1.0, "Scale each dimension as if its variance within classes were this, not 1."
    )


@dataclass(frozen=True, eq=False)
class LdaStats:
    """Statistics for LDA, in float64. Those of two data sets add with `+`.

    Attributes:
        counts: (num_classes,), each class's weight.
        sums: (num_classes, dim), each class's weighted sum of frames.
        scatter: (dim, dim), the weighted sum of all frames' outer products.
    """

    counts: Doubles
    sums: Doubles
    scatter: Doubles

    @classmethod
    def read(cls, reader: Reader) -> LdaStats:
        """Read Kaldi's LDA accumulator, which stores the scatter within classes."""
        reader.expect("<LDAACCS>", "<VECSIZE>")
        dim = reader.size()
        reader.expect("<NUMCLASSES>")
        num_classes = reader.size()
        reader.expect("<ZERO_ACCS>")
        counts = reader.vector(np.float64)
        reader.expect("<FIRST_ACCS>")
        sums = reader.matrix(np.float64)
        reader.expect("<SECOND_ACCS>")
        within = reader.symmetric(np.float64)
        reader.expect("</LDAACCS>")
        if not sums.shape == (len(counts), len(within)) == (num_classes, dim):
            raise reader.error("the LDA statistics differ in size; the file is corrupt")
        if not all(np.isfinite(part).all() for part in (counts, sums, within)):
            raise reader.error("the LDA statistics are not finite; check the features")
        return cls(counts, sums, within + cls(counts, sums, within).scatter_of_means)

    def write(self, writer: Writer) -> None:
        """Write what `read` reads."""
        writer.token("<LDAACCS>", "<VECSIZE>")
        writer.int32(len(self.scatter))
        writer.token("<NUMCLASSES>")
        writer.int32(len(self.counts))
        writer.token("<ZERO_ACCS>")
        writer.vector(self.counts.astype(np.float32))
        writer.token("<FIRST_ACCS>")
        writer.matrix(self.sums.astype(np.float32))
        writer.token("<SECOND_ACCS>")
        writer.symmetric((self.scatter - self.scatter_of_means).astype(np.float32))
        writer.token("</LDAACCS>")

    def __add__(self, other: LdaStats) -> LdaStats:
        if self.sums.shape != other.sums.shape:
            raise MismatchError(
                f"cannot add LDA statistics whose (classes, dimension) are {self.sums.shape} "
                f"and {other.sums.shape}"
            )
        return LdaStats(
            self.counts + other.counts, self.sums + other.sums, self.scatter + other.scatter
        )

    @property
    def scatter_of_means(self) -> Doubles:
        """What `scatter` would be if each frame lay at its class's mean."""
        seen = self.counts != 0
        return np.asarray((self.sums[seen] / self.counts[seen, None]).T @ self.sums[seen])


class LdaEstimate(NamedTuple):
    """The projection, the square transform that it heads, and each row's variance ratio."""

    projection: Floats
    full: Floats
    separations: Doubles


def accumulate_lda(features: Floats, posteriors: PdfPosteriors, num_classes: int) -> LdaStats:
    """Gather statistics of `features` (frames, dim), with pdfs as the classes."""
    posteriors.check(features, num_classes)
    dim = features.shape[1]
    sums, scatter = np.zeros((num_classes, dim)), np.zeros((dim, dim))
    for begin in range(0, len(posteriors.pdfs), _CHUNK):
        part = slice(begin, begin + _CHUNK)
        frames = features[posteriors.frames[part]].astype(np.float64)
        weighted = frames * posteriors.weights[part, None]
        classes, starts = np.unique(posteriors.pdfs[part], return_index=True)
        sums[classes] += np.add.reduceat(weighted, starts)
        scatter += weighted.T @ frames
    counts = np.bincount(posteriors.pdfs, posteriors.weights, num_classes).astype(np.float64)
    return LdaStats(counts, sums, scatter)


def estimate_lda(stats: LdaStats, options: LdaOptions | None = None) -> LdaEstimate:
    """Find the directions of most variance between classes, scaled to unit variance within."""
    options = options or LdaOptions()
    _check(stats, options)
    count = stats.counts.sum()
    mean = stats.sums.sum(axis=0) / count
    of_means = stats.scatter_of_means / count
    whitening = _whitening(stats.scatter / count - of_means)
    separations, axes = np.linalg.eigh(whitening @ (of_means - np.outer(mean, mean)) @ whitening.T)
    separations = np.maximum(separations[::-1], 0)
    full = axes.T[::-1] @ whitening
    # An eigenvector's sign is arbitrary; fixing it makes results comparable between machines.
    signs = np.sign(full[np.arange(len(full)), np.abs(full).argmax(axis=1)])
    scales = np.sqrt((options.within_class_factor + separations) / (1 + separations))
    full *= (signs * scales)[:, None]
    if options.remove_offset:
        full = np.column_stack([full, -full @ mean])
    return LdaEstimate(full[: options.dim].astype(np.float32), full.astype(np.float32), separations)


def _check(stats: LdaStats, options: LdaOptions) -> None:
    num_classes, dim = stats.sums.shape
    if not 0 < options.dim <= dim:
        raise UsageError(f"--dim={options.dim} must be between 1 and the input's {dim}")
    if options.dim >= num_classes and not options.allow_large_dim:
        raise UsageError(
            f"--dim={options.dim} needs more than the {num_classes} classes that there are; "
            "lower it, or pass --allow-large-dim"
        )
    if options.within_class_factor < 0:
        raise UsageError("--within-class-factor must not be negative")
    if not (stats.counts.sum() > 0 and np.isfinite(stats.scatter).all()):
        raise KaldipyError("the LDA statistics are empty or not finite; check the features")


def _whitening(covariance: Doubles) -> Doubles:
    """A matrix that makes `covariance` the identity, after smoothing it if it is singular."""
    variances, axes = np.linalg.eigh(covariance)
    if variances[0] <= _RELATIVE_FLOOR * variances[-1]:
        _log.warning("the covariance within classes is singular: adding a floor to its diagonal")
        variances = np.maximum(variances, 0) + max(1e-3 * variances.mean(), 1e-10)
    return np.asarray((axes / np.sqrt(variances)).T)
