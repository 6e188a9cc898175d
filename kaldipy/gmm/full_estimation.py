"""Statistics of full-covariance Gaussians, and the EM update from them."""

from __future__ import annotations

import logging
import struct
from dataclasses import dataclass

import numpy as np

from kaldipy.arrays import Array, Doubles, Floats, Ints
from kaldipy.errors import KaldipyError, MismatchError
from kaldipy.gmm.full import AmFullGmm, FullGmm, all_finite, checked_features, stacked
from kaldipy.gmm.pairs import Pairs, ragged_range
from kaldipy.gmm.posteriors import PdfPosteriors
from kaldipy.gmm.selection import Selected
from kaldipy.io.serial import Reader, Writer
from kaldipy.options import option, require

_log = logging.getLogger(__name__)

_NEGLIGIBLE = 1e-4  # a posterior that is not worth its outer product
_MOST_GAUSSIANS = 20_000
_FLAG_BITS = {"m": 1, "v": 2, "w": 4}
_UINT16 = struct.Struct("<bH")


@dataclass(frozen=True)
class FullUpdateOptions:
    """Limits that keep the estimates of rare Gaussians sane."""

    min_gaussian_weight: float = option(1e-5, "A Gaussian with less weight is not re-estimated.")
    min_gaussian_occupancy: float = option(100.0, "Nor is one with fewer frames than this.")
    remove_low_count_gaussians: bool = option(True, "Remove such Gaussians; false keeps them.")
    variance_floor: float = option(0.001, "Least variance in any direction.")
    max_condition: float = option(1e4, "Largest ratio of a Gaussian's variances in two directions.")
    diagonal_smoothing: float = option(
        0.0, "Shrink correlations as if this many frames had shown none. It helps on little data."
    )

    def __post_init__(self) -> None:
        require(self.variance_floor > 0, "--variance-floor must be positive")
        require(1 <= self.max_condition <= 1e6, "--max-condition must lie between 1 and 1e6")
        require(self.diagonal_smoothing >= 0, "--diagonal-smoothing must not be negative")
        require(self.min_gaussian_occupancy >= 0, "--min-gaussian-occupancy must not be negative")


@dataclass(frozen=True, eq=False)
class FullStats:
    """Statistics of each Gaussian. Those of two data sets add with `+`.

    Attributes:
        moments: float64 (num_gaussians, dim + 1, dim + 1), weighted sums of ``[x, 1]ᵀ [x, 1]``.
        log_likelihood: Of all the frames; files do not keep it.
        update_flags: What they can update, of m(eans), v(ariances) and w(eights).
    """

    moments: Doubles
    log_likelihood: float = 0.0
    update_flags: str = "mvw"

    @classmethod
    def zeros(cls, gmm: FullGmm) -> FullStats:
        """The statistics of no frames."""
        return cls(np.zeros((gmm.num_gaussians, gmm.dim + 1, gmm.dim + 1)))

    @property
    def counts(self) -> Doubles:
        """The frames of each Gaussian."""
        return self.moments[:, -1, -1]

    def __add__(self, other: FullStats) -> FullStats:
        if self.moments.shape != other.moments.shape:
            raise MismatchError("cannot add statistics that were gathered with different models")
        flags = "".join(flag for flag in self.update_flags if flag in other.update_flags)
        total = self.log_likelihood + other.log_likelihood
        return FullStats(self.moments + other.moments, total, flags)

    @classmethod
    def read(cls, reader: Reader) -> FullStats:
        """Read Kaldi's accumulator file, which holds each scatter about its own mean."""
        reader.expect("<GMMACCS>", "<VECSIZE>")
        dim = reader.size()
        reader.expect("<NUMCOMPONENTS>")
        size = reader.size()
        reader.expect("<FLAGS>")
        bits = _UINT16.unpack(reader.raw(_UINT16.size))[1] if reader.binary else reader.int32()
        reader.expect("<OCCUPANCY>")
        counts = stacked(reader, [reader.vector(np.float64)], (size,))[0]
        reader.expect("<MEANACCS>")
        sums = stacked(reader, [reader.matrix(np.float64)], (size, dim))[0]
        reader.expect("<FULLVARACCS>")
        scatters = stacked(reader, [reader.symmetric(np.float64) for _ in counts], (dim, dim))
        reader.expect("</GMMACCS>")
        if not (all_finite(counts, sums, scatters) and counts.min() >= 0):
            raise reader.error("the statistics are negative or not finite; gather them again")
        moments = np.pad(scatters + _scatter_of_mean(counts, sums), ((0, 0), (0, 1), (0, 1)))
        moments[:, -1] = moments[:, :, -1] = np.column_stack([sums, counts])
        return cls(moments, 0.0, "".join(flag for flag, bit in _FLAG_BITS.items() if bits & bit))

    def write(self, writer: Writer) -> None:
        """Write what `read` reads."""
        sums, bits = self.moments[:, -1, :-1], sum(_FLAG_BITS.values())
        writer.token("<GMMACCS>", "<VECSIZE>")
        writer.int32(sums.shape[1])
        writer.token("<NUMCOMPONENTS>")
        writer.int32(len(sums))
        writer.token("<FLAGS>")
        writer.raw(_UINT16.pack(-2, bits) if writer.binary else b"%d " % bits)
        writer.token("<OCCUPANCY>")
        writer.vector(self.counts.astype(np.float32))
        writer.token("<MEANACCS>")
        writer.matrix(sums.astype(np.float32))
        writer.token("<FULLVARACCS>")
        for scatter in self.moments[:, :-1, :-1] - _scatter_of_mean(self.counts, sums):
            writer.symmetric(scatter.astype(np.float32))
        writer.token("</GMMACCS>")


def accumulate_ubm(
    ubm: FullGmm, features: Array, selected: Selected, weights: Array | None = None
) -> FullStats:
    """Gather statistics from frames, their selection under `ubm`, and perhaps a weight each."""
    features = checked_features(features, ubm.dim)
    weights = np.ones(len(features), np.float32) if weights is None else weights
    if not len(features) == len(weights) == len(selected.gaussians):
        raise MismatchError(f"there are {len(weights)} weights for {len(features)} frames")
    if not (all_finite(weights) and weights.min(initial=0) >= 0):
        raise KaldipyError("a frame's weight is negative or not finite")
    shares, log_likelihoods = selected.posteriors()
    frames, ranks = np.nonzero(shares > _NEGLIGIBLE)
    amounts = shares[frames, ranks] * weights[frames]
    moments = _moments(ubm, features, frames, selected.gaussians[frames, ranks], amounts)
    return FullStats(moments, float(weights.astype(np.float64) @ log_likelihoods))


def accumulate_full(model: AmFullGmm, features: Array, posteriors: PdfPosteriors) -> FullStats:
    """Gather statistics for an acoustic model from frames (frames, dim) and their pdfs."""
    gmm, features = model.gaussians, checked_features(features, model.dim)
    posteriors.check(features, model.num_pdfs)
    sizes = np.diff(model.offsets)[posteriors.pdfs]
    gaussians = ragged_range(model.offsets[posteriors.pdfs], sizes)
    frames, starts = np.repeat(posteriors.frames, sizes), np.cumsum(sizes) - sizes
    scores = gmm.score_pairs(Pairs(features, gmm.means, frames, gaussians), gaussians)
    log_likelihoods = np.logaddexp.reduceat(scores, starts)
    shares = np.exp(scores - np.repeat(log_likelihoods, sizes))
    kept = shares > _NEGLIGIBLE
    amounts = (shares * np.repeat(posteriors.weights, sizes))[kept]
    moments = _moments(gmm, features, frames[kept], gaussians[kept], amounts)
    return FullStats(moments, float(posteriors.weights.astype(np.float64) @ log_likelihoods))


def update_full(
    model: AmFullGmm, stats: FullStats, options: FullUpdateOptions | None = None, flags: str = "mvw"
) -> AmFullGmm:
    """Re-estimate the m(eans), v(ariances) and w(eights) that `flags` name.

    A UBM is a model of one pdf. No pdf loses its heaviest Gaussian.
    """
    options, old, counts = options or FullUpdateOptions(), model.gaussians, stats.counts
    if stats.moments.shape[:2] != (old.num_gaussians, old.dim + 1):
        raise MismatchError("the statistics were gathered with another model")
    require(
        set(flags) <= set(stats.update_flags),
        f"--update-flags is {flags!r}; these statistics allow letters of {stats.update_flags}",
    )
    shares = _normalized(counts, model.offsets)
    enough = (counts > options.min_gaussian_occupancy) & (shares > options.min_gaussian_weight)
    means, covariances = old.means.copy(), old.covariances
    moments = stats.moments[enough] / counts[enough, None, None]
    centres = moments[:, -1, :-1]
    if "m" in flags:
        means[enough] = centres
    if "v" in flags:
        spread = moments[:, :-1, :-1] - _outer(centres) + _outer(centres - means[enough])
        covariances[enough] = _limited(spread, counts[enough], options)
    weights = np.maximum(shares, options.min_gaussian_weight) if "w" in flags else old.weights
    kept = np.ones(len(counts), bool)
    if options.remove_low_count_gaussians:
        by_count = np.lexsort((counts, _owners(model.offsets)))
        kept = enough.copy()
        kept[by_count[model.offsets[1:] - 1]] = True
    if not enough.all():
        _log.warning(
            "%d Gaussians have too little data: %d are removed and the others stay as they were",
            *(np.count_nonzero(~each) for each in (enough, kept)),
        )
    offsets = np.append(0, np.cumsum(kept))[model.offsets].astype(np.int32)
    weights = _normalized(weights[kept], offsets)
    return AmFullGmm(offsets, FullGmm.from_moments(weights, means[kept], covariances[kept]))


def split_full(gmm: FullGmm, size: int, perturb_factor: float = 0.01, *, seed: int = 0) -> FullGmm:
    """Split the heaviest Gaussian of a mixture, again and again, until it has `size`."""
    require(size <= _MOST_GAUSSIANS, f"a mixture may have at most {_MOST_GAUSSIANS} Gaussians")
    weights, means, covariances = list(gmm.weights), list(gmm.means), list(gmm.covariances)
    random = np.random.default_rng(seed)
    while len(weights) < size:
        parent = int(np.argmax(weights))
        direction = np.linalg.cholesky(covariances[parent]) @ random.standard_normal(gmm.dim)
        weights[parent] /= 2
        weights.append(weights[parent])
        covariances.append(covariances[parent])
        means.append(means[parent] + perturb_factor * direction)
        means[parent] = means[parent] - perturb_factor * direction
    return FullGmm.from_moments(weights, np.array(means), np.array(covariances))


def _moments(
    gmm: FullGmm, features: Floats, frames: Array, gaussians: Array, weights: Array
) -> Doubles:
    """Sum about the old means, where single precision is enough, and move to the origin."""
    centres = gmm.means.astype(np.float32)
    moments = Pairs(features, centres, frames, gaussians).moments(weights).astype(np.float64)
    moments[:, :-1] += centres[:, :, None] * moments[:, -1:]
    moments[:, :, :-1] += centres[:, None] * moments[:, :, -1:]
    return moments


def _limited(covariances: Doubles, counts: Doubles, options: FullUpdateOptions) -> Doubles:
    """Shrink the correlations, then floor the eigenvalues."""
    identity = np.eye(covariances.shape[1])
    trust = (counts / (counts + options.diagonal_smoothing))[:, None, None]
    covariances = covariances * (identity + trust * (1 - identity))
    values = np.linalg.eigvalsh(covariances)
    floors = np.maximum(values[:, -1:] / options.max_condition, options.variance_floor)
    if (low := values[:, 0] < floors[:, 0]).any():
        _log.warning("%d covariances are nearly singular, and were floored", low.sum())
        values, vectors = np.linalg.eigh(covariances[low])
        covariances[low] = vectors * np.maximum(values, floors[low])[:, None] @ vectors.mT
    return covariances


def _owners(offsets: Ints) -> Array:
    return np.repeat(np.arange(len(offsets) - 1), np.diff(offsets))


def _normalized(values: Array, offsets: Ints) -> Doubles:
    """Scale each mixture's values to sum to one; where all are zero they come out equal."""
    values = values.astype(np.float64) + 1e-100
    return values / np.add.reduceat(values, offsets[:-1])[_owners(offsets)]


def _outer(vectors: Doubles) -> Doubles:
    return vectors[:, :, None] * vectors[:, None]


def _scatter_of_mean(counts: Doubles, sums: Doubles) -> Doubles:
    return _outer(sums) / np.where(counts > 0, counts, np.inf)[:, None, None]
