"""The exponential transform (Povey, Zweig and Acero, 2011): like VTLN, but learned from data.

A speaker's transform is ``D exp(t A) B``. All speakers share `A` and `B`. Each has a number `t`,
much like the logarithm of a warp factor, and an offset or a diagonal transform `D`.
"""

from __future__ import annotations

import logging
import typing
from dataclasses import dataclass, replace

import numpy as np

from kaldipy.arrays import Array, Doubles
from kaldipy.errors import MismatchError
from kaldipy.io.serial import Reader, Writer
from kaldipy.options import option, require
from kaldipy.transform import _rows
from kaldipy.transform.fmllr import FmllrStats
from kaldipy.transform.warping import (
    Normalized,
    NormType,
    WarpEstimate,
    normalize,
    times_quadratic,
    usable,
)

_log = logging.getLogger(__name__)
_NORM_TYPES: tuple[NormType, ...] = typing.get_args(NormType)  # in the order of Kaldi's numbers
_MAX_DIM = 500
_MAX_STEPS, _TOLERANCE = 12, 1e-3  # of the search for t
_PROBE, _LONGEST_STEP = 0.02, 2.0  # in units of 1 / |A|


@dataclass(frozen=True)
class EtUpdateOptions:
    """How the shared matrices are updated."""

    learning_rate: float = option(1.0, "Share of the full step to take; lower it if it diverges.")
    renormalize: bool = option(True, "Scale A to norm 1, and move the mean warp into B.")

    def __post_init__(self) -> None:
        require(0 < self.learning_rate <= 2, "--learning-rate must be above 0 and at most 2")


@dataclass(frozen=True, eq=False)
class EtStats:
    """Statistics for updating `A`. Those of two sets of speakers add with `+`.

    Attributes:
        count: The total weight of the frames.
        warp_sum: The same, with each frame times its speaker's `t`.
        slope: (dim, dim + 1), the gradient by `A`, without that of the log-determinant.
        curvature: (dim, dim + 1, dim + 1), about minus the second derivative by each row.
    """

    count: float
    warp_sum: float
    slope: Doubles
    curvature: Doubles

    @classmethod
    def read(cls, reader: Reader) -> EtStats:
        """Read Kaldi's accumulator."""
        reader.expect("<ExponentialTransformAccsA>", "<Beta>")
        count = reader.real()
        reader.expect("<BetaT>")
        warp_sum = reader.real()
        reader.expect("<Dim>")
        dim = reader.size(_MAX_DIM)
        reader.expect("<G>")
        curvature = [reader.symmetric(np.float64) for _ in range(dim)]
        reader.expect("<Ahat>")
        slope = reader.matrix(np.float64)
        reader.expect("</ExponentialTransformAccsA>")
        if slope.shape != (dim, dim + 1) or set(map(len, curvature)) != {dim + 1}:
            raise reader.error("the statistics differ in size; the file is corrupt")
        return cls(count, warp_sum, slope, np.array(curvature))

    def write(self, writer: Writer) -> None:
        """Write what `read` reads."""
        writer.token("<ExponentialTransformAccsA>", "<Beta>")
        writer.real(self.count, double=True)
        writer.token("<BetaT>")
        writer.real(self.warp_sum, double=True)
        writer.token("<Dim>")
        writer.int32(len(self.slope))
        writer.token("<G>")
        for matrix in self.curvature:
            writer.symmetric(matrix)
        writer.token("<Ahat>")
        writer.matrix(self.slope)
        writer.token("</ExponentialTransformAccsA>")

    def __add__(self, other: EtStats) -> EtStats:
        if self.slope.shape != other.slope.shape:
            raise MismatchError(
                f"cannot add statistics of dimensions {len(self.slope)} and {len(other.slope)}"
            )
        return EtStats(*(value + vars(other)[name] for name, value in vars(self).items()))


@dataclass(frozen=True, eq=False)
class ExponentialTransform:
    """The part that all speakers share. Both matrices act on `[x, 1]`.

    Attributes:
        generator: `A`, float64 (dim + 1, dim + 1), with a last row of zeros.
        base: `B`, of the same shape, whose last row passes the 1 on.
        norm_type: The form of `D`.
    """

    generator: Doubles
    base: Doubles
    norm_type: NormType = "offset"

    @classmethod
    def random(
        cls, dim: int, norm_type: NormType = "offset", *, seed: int = 0
    ) -> ExponentialTransform:
        """A place for training to start from."""
        require(0 < dim <= _MAX_DIM, f"the dimension must be from 1 to {_MAX_DIM}")
        generator = np.random.default_rng(abs(seed)).normal(size=(dim + 1, dim + 1))
        generator[-1] = 0
        return cls(generator / np.linalg.norm(generator), np.eye(dim + 1), norm_type)

    @classmethod
    def read(cls, reader: Reader) -> ExponentialTransform:
        """Read Kaldi's file."""
        reader.expect("<ExponentialTransform>", "<A>")
        generator = reader.matrix(np.float64)
        reader.expect("<B>")
        base = reader.matrix(np.float64)
        reader.expect("<NormType>")
        norm_type = _NORM_TYPES[reader.size(len(_NORM_TYPES) - 1)]
        reader.expect("</ExponentialTransform>")
        square = len({*generator.shape, *base.shape}) == 1 and len(base) > 1
        if not (square and np.isfinite([generator, base]).all() and generator.any()):
            raise reader.error("the matrices differ in size, or are zero or not finite")
        return cls(generator, base, norm_type)

    def write(self, writer: Writer) -> None:
        """Write what `read` reads, in double precision."""
        writer.token("<ExponentialTransform>", "<A>")
        writer.matrix(self.generator)
        writer.token("<B>")
        writer.matrix(self.base)
        writer.token("<NormType>")
        writer.int32(_NORM_TYPES.index(self.norm_type))
        writer.token("</ExponentialTransform>")

    @property
    def dim(self) -> int:
        """The feature dimension."""
        return len(self.base) - 1

    def at(self, warp: float) -> Doubles:
        """``exp(t A) B``, (dim + 1, dim + 1)."""
        from scipy.linalg import expm

        return np.asarray(expm(warp * self.generator) @ self.base)

    def followed_by(self, matrix: Array) -> ExponentialTransform:
        """Return the transform with a (dim, dim) matrix, such as MLLT's, just before `D`."""
        if matrix.shape != (self.dim, self.dim) or not np.isfinite(np.linalg.slogdet(matrix)[1]):
            raise MismatchError(f"the matrix must be {self.dim} by {self.dim}, and not singular")
        padded = np.eye(self.dim + 1)
        padded[:-1, :-1] = matrix
        generator = padded @ self.generator @ np.linalg.inv(padded)
        return replace(self, generator=generator, base=padded @ self.base)

    def estimate(self, stats: FmllrStats, *, name: str = "ET") -> WarpEstimate:
        """Find the `t` and `D` that fit a speaker's statistics; with too few, only `B` applies."""
        if not usable(stats, self.dim, name):
            return WarpEstimate(self.base[:-1].astype(np.float32), 0.0, 0.0, stats.count)
        warp, best = self._search(stats)
        return best.estimate(stats, warp)

    def accumulate(self, stats: FmllrStats, *, name: str = "ET") -> EtStats:
        """Turn one speaker's statistics into those for `A`, at the speaker's best `t` and `D`."""
        from scipy.linalg import expm_frechet

        if not usable(stats, self.dim, name):
            return EtStats(0.0, 0.0, np.zeros_like(stats.linear), np.zeros_like(stats.quadratic))
        warp, (transform, scales, _) = self._search(stats)
        by_transform = stats.linear - times_quadratic(stats, transform)
        by_exponential = np.pad(scales[:, None] * by_transform @ self.base.T, ((0, 1), (0, 0)))
        by_exponent = expm_frechet(warp * self.generator.T, by_exponential, compute_expm=False)
        # To first order, a change in A acts on the warped features.
        warped = self.at(warp)
        curvature = warped @ stats.quadratic @ warped.T * (warp * scales[:, None, None]) ** 2
        each = np.arange(self.dim)
        curvature[each, each, each] += warp**2 * stats.count
        return EtStats(stats.count, warp * stats.count, warp * by_exponent[:-1], curvature)

    def updated(
        self, stats: EtStats, options: EtUpdateOptions | None = None
    ) -> tuple[ExponentialTransform, float]:
        """Take a Newton step in each row of `A`. Also return the gain that it predicts."""
        options = options or EtUpdateOptions()
        if len(stats.slope) != self.dim:
            raise MismatchError(f"the statistics have dimension {len(stats.slope)}, not {self.dim}")
        slope = stats.slope + stats.warp_sum * np.eye(*stats.slope.shape)
        enough = 2 * self.dim < stats.count < np.inf and np.isfinite(slope).all()
        if not (enough and _rows.well_conditioned(stats.curvature)):
            _log.warning(
                "the statistics of %g frames are too few or singular: A stays as it is", stats.count
            )
            return self, 0.0
        rate, step = options.learning_rate, np.linalg.solve(stats.curvature, slope[..., None])
        result = replace(
            self, generator=self.generator + np.pad(rate * step[..., 0], ((0, 1), (0, 0)))
        )
        if options.renormalize:
            generator = result.generator / np.linalg.norm(result.generator)
            result = replace(
                self, generator=generator, base=result.at(stats.warp_sum / stats.count)
            )
        return result, rate * (1 - rate / 2) * float(np.vdot(step, slope))

    def _search(self, stats: FmllrStats) -> tuple[float, Normalized]:
        """Newton's method on the objective at the best `D`, by finite differences."""
        unit = 1 / float(np.linalg.norm(self.generator))
        probe, longest = _PROBE * unit, _LONGEST_STEP * unit

        def fit(warp: float) -> Normalized:
            return normalize(stats, self.at(warp)[:-1], self.norm_type)

        warp, best = 0.0, fit(0.0)
        for _ in range(_MAX_STEPS):
            left, right = fit(warp - probe).objective, fit(warp + probe).objective
            bend = max(2 * best.objective - left - right, 1e-12)
            step = float(np.clip(probe * (right - left) / (2 * bend), -longest, longest))
            least = _TOLERANCE * max(abs(warp), probe)
            while abs(step) > least and (found := fit(warp + step)).objective < best.objective:
                step /= 2
            if not abs(step) > least:
                break
            warp, best = warp + step, found
        return warp, best
