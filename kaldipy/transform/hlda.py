"""Heteroscedastic LDA: the projection under which a model of diagonal Gaussians fits best.

The dimensions that are dropped share one Gaussian. With the model's variances held fixed, the
estimate is that of MLLT in the whole space (Gales, 1999).
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from kaldipy.arrays import Array, Doubles, Floats, Ints
from kaldipy.errors import MismatchError
from kaldipy.gmm.model import AmDiagGmm
from kaldipy.gmm.posteriors import PdfPosteriors, gaussian_posteriors
from kaldipy.io.serial import Reader, Writer
from kaldipy.options import require
from kaldipy.transform import _rows
from kaldipy.transform.mllt import MlltStats, estimate_mllt

_NEGLIGIBLE = 1e-3  # smaller posteriors are rounded at random, to this or to zero
_PRIOR_COUNT = 1e-2  # of a Gaussian's old mean in its new one; it matters only without frames


@dataclass(frozen=True, eq=False)
class HldaStats:
    """Statistics of the unprojected features, in float64. Those of two data sets add with `+`.

    Attributes:
        offsets: int32 (num_pdfs + 1,), as in the model.
        sums: (num_gaussians, full_dim + 1), each Gaussian's sum of `[x, 1]`.
        sampled_sums: The same over a sample of the frames.
        scatters: (dim + 1, full_dim, full_dim), the sample's outer products, weighted by the
            inverse variance in each of the model's dimensions and, last, by 1.
        share: The sample's share of the frames.
        signature: The model's first gconst, which tells it from others.
    """

    offsets: Ints
    sums: Doubles
    sampled_sums: Doubles
    scatters: Doubles
    share: float
    signature: float

    @classmethod
    def read(cls, reader: Reader) -> HldaStats:
        """Read Kaldi's accumulator."""
        reader.expect("<HldaAccsDiagGmm>", "<S>")
        scatters = [reader.symmetric(np.float64) for _ in range(reader.size())]
        if len(set(map(len, scatters))) != 1:
            raise reader.error("the HLDA statistics differ in size; the file is corrupt")
        reader.expect("<occs>")
        num_pdfs, dim = reader.size(), len(scatters[0])
        offsets, sums = _read_sums(reader, num_pdfs, dim, "<mean_accs>")
        reader.expect("<speedup>")
        share, sampled = reader.real(), sums
        if share != 1:
            reader.expect("<occs_sub>")
            sampled = _read_sums(reader, num_pdfs, dim, "<mean_accs_sub>")[1]
        reader.expect("<sample_gconst>")
        signature = reader.real()
        reader.expect("</HldaAccsDiagGmm>")
        if sampled.shape != sums.shape or not all(
            np.isfinite(part).all() for part in (sums, sampled, scatters)
        ):
            raise reader.error("the HLDA statistics are inconsistent or not finite")
        return cls(offsets, sums, sampled, np.array(scatters), share, signature)

    def write(self, writer: Writer) -> None:
        """Write what `read` reads."""
        writer.token("<HldaAccsDiagGmm>", "<S>")
        writer.int32(len(self.scatters))
        for scatter in self.scatters:
            writer.symmetric(scatter)
        writer.token("<occs>")
        writer.int32(len(self.offsets) - 1)
        _write_sums(writer, self.offsets, self.sums, "<mean_accs>")
        writer.token("<speedup>")
        writer.real(self.share)
        if self.share != 1:
            writer.token("<occs_sub>")
            _write_sums(writer, self.offsets, self.sampled_sums, "<mean_accs_sub>")
        writer.token("<sample_gconst>")
        writer.real(self.signature)
        writer.token("</HldaAccsDiagGmm>")

    def __add__(self, other: HldaStats) -> HldaStats:
        if self.scatters.shape != other.scatters.shape or not self._is_of(
            other.offsets, other.signature
        ):
            raise MismatchError("cannot add HLDA statistics of different models or features")
        return HldaStats(
            self.offsets,
            self.sums + other.sums,
            self.sampled_sums + other.sampled_sums,
            self.scatters + other.scatters,
            min(self.share, other.share),
            self.signature,
        )

    def _is_of(self, offsets: Ints, signature: float) -> bool:
        same = np.isclose(signature, self.signature, rtol=1e-5)
        return bool(same) and np.array_equal(offsets, self.offsets)


class HldaEstimate(NamedTuple):
    """The square transform, the model for its first rows, and the gain on `num_frames`."""

    full: Floats
    model: AmDiagGmm
    gain: float
    num_frames: float


def accumulate_hlda(
    model: AmDiagGmm,
    projection: Array,
    features: Floats,
    posteriors: PdfPosteriors,
    *,
    share: float = 1.0,
    seed: int = 0,
) -> HldaStats:
    """Gather statistics of `features` (frames, full_dim); the model is for their `projection`.

    The costly outer products are summed over a random `share` of the frames.
    """
    from scipy.sparse import csr_array

    require(0 < share <= 1, "--speedup must be above 0 and at most 1")
    if projection.shape != (model.dim, features.shape[1]):
        raise MismatchError(
            f"the projection is {projection.shape}, but must be linear, from the features' "
            f"{features.shape[1]} dimensions to the model's {model.dim}"
        )
    divided = gaussian_posteriors(model, features @ projection.astype(np.float32).T, posteriors)
    frames, gaussians, values = divided.pruned(_NEGLIGIBLE, seed=seed).nonzero(model)
    weights = csr_array((values, (frames, gaussians)), (len(features), model.num_gaussians))
    extended = np.pad(features, ((0, 0), (0, 1)), constant_values=1)
    chosen = np.random.default_rng([seed, 1]).random(len(features)) < share
    sample = np.flatnonzero(chosen & (np.diff(weights.indptr) > 0))
    precisions = weights[sample] @ np.pad(model.inv_vars, ((0, 0), (0, 1)), constant_values=1)
    return HldaStats(
        model.offsets,
        (weights.T @ extended).astype(np.float64),
        (weights[sample].T @ extended[sample]).astype(np.float64),
        _rows.weighted_scatters(features[sample], precisions),
        share,
        float(model.gconsts[0]),
    )


def estimate_hlda(stats: HldaStats, model: AmDiagGmm, full: Array) -> HldaEstimate:
    """Improve the square transform `full`, whose first rows the statistics were gathered with.

    With too few frames or singular statistics it stays as it is, and a warning says so.
    """
    dim, full_dim = model.dim, stats.scatters.shape[1]
    if len(stats.scatters) != dim + 1 or not stats._is_of(model.offsets, model.gconsts[0]):
        raise MismatchError("the HLDA statistics are another model's; gather them again")
    if full.shape != (full_dim, full_dim) or not np.isfinite(np.linalg.slogdet(full)[1]):
        raise MismatchError(
            f"the full transform must be {full_dim} by {full_dim}, and not singular; "
            "est-lda writes one with --write-full-matrix"
        )
    count = float(stats.sampled_sums[:, -1].sum())
    within, total = _centred_scatters(stats, model)
    start = full.astype(np.float64)
    # The dropped dimensions are modelled with variance 1, so their scale is no gain.
    spreads = np.vecdot(start[dim:] @ total, start[dim:])
    if (spreads > 0).all():
        start[dim:] *= np.sqrt(count / spreads)[:, None]
    scatters = start @ np.array([*within, *[total] * (full_dim - dim)]) @ start.T
    step, gain = estimate_mllt(MlltStats(count, scatters), num_iters=100)
    if not gain:
        return HldaEstimate(full.astype(np.float32), model, 0.0, count)
    means = _full_means(stats, model, start) @ step[:dim].T
    return HldaEstimate((step @ start).astype(np.float32), model.with_means(means), gain, count)


def _centred_scatters(stats: HldaStats, model: AmDiagGmm) -> tuple[list[Doubles], Doubles]:
    """The weighted scatters about each Gaussian's mean, and the plain one about the global mean."""
    seen = stats.sampled_sums[:, -1] > 0
    sums, counts = stats.sampled_sums[seen, :-1], stats.sampled_sums[seen, -1:]
    within = [
        scatter - sums.T @ (sums * weights[:, None])
        for scatter, weights in zip(stats.scatters, (model.inv_vars[seen] / counts).T)
    ]
    total = sums.sum(axis=0)
    return within, stats.scatters[-1] - np.outer(total, total) / max(counts.sum(), 1e-10)


def _full_means(stats: HldaStats, model: AmDiagGmm, full: Doubles) -> Doubles:
    """Each Gaussian's mean in all the dimensions that `full` gives."""
    sums, counts = stats.sums[:, :-1] @ full.T, stats.sums[:, -1:]
    prior = np.tile(sums.sum(axis=0) / counts.sum(), (len(sums), 1))
    prior[:, : model.dim] = model.means
    return np.asarray((sums + _PRIOR_COUNT * prior) / (counts + _PRIOR_COUNT))


def _read_sums(reader: Reader, num_pdfs: int, dim: int, token: str) -> tuple[Ints, Doubles]:
    counts = [reader.vector(np.float64) for _ in range(num_pdfs)]
    reader.expect(token)
    sums = [reader.matrix(np.float64) for _ in range(num_pdfs)]
    if not num_pdfs or [part.shape for part in sums] != [(len(part), dim) for part in counts]:
        raise reader.error("the HLDA statistics differ in size; the file is corrupt")
    offsets = np.cumsum([0, *map(len, counts)], dtype=np.int32)
    return offsets, np.column_stack([np.vstack(sums), np.concatenate(counts)])


def _write_sums(writer: Writer, offsets: Ints, sums: Doubles, token: str) -> None:
    parts = np.split(sums, offsets[1:-1])
    for part in parts:
        writer.vector(part[:, -1])
    writer.token(token)
    for part in parts:
        writer.matrix(part[:, :-1])
