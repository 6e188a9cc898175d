"""Linear VTLN: a feature transform that approximates each frequency warp."""

from __future__ import annotations

import logging
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from kaldipy.arrays import Array, Doubles, Floats
from kaldipy.errors import MismatchError
from kaldipy.io.serial import Reader, Writer
from kaldipy.options import option, require
from kaldipy.transform import _rows
from kaldipy.transform.affine import log_determinant
from kaldipy.transform.fmllr import FmllrStats
from kaldipy.transform.warping import NormType, WarpEstimate, normalize, usable

_log = logging.getLogger(__name__)
_MAX_WARPS = 1000
_MAX_DIM = 500


@dataclass(frozen=True)
class WarpGrid:
    """The warp factors to choose from."""

    min_warp: float = option(0.85, "The lowest warp factor, for the shortest vocal tracts.")
    max_warp: float = option(1.25, "The highest warp factor.")
    warp_step: float = option(0.01, "The step from one factor to the next.")

    def __post_init__(self) -> None:
        require(
            0.5 <= self.min_warp <= 1 <= self.max_warp <= 2,
            "--min-warp must be from 0.5 to 1, and --max-warp from 1 to 2",
        )
        require(0.002 <= self.warp_step <= 1, "--warp-step must be from 0.002 to 1")

    @property
    def warps(self) -> list[float]:
        """The factors in ascending order; 1 is always among them."""
        below = int((1 - self.min_warp) / self.warp_step + 1e-6)
        above = int((self.max_warp - 1) / self.warp_step + 1e-6)
        return [round(1 + steps * self.warp_step, 6) for steps in range(-below, above + 1)]


@dataclass(frozen=True)
class LvtlnOptions:
    """How a speaker's warp is chosen."""

    norm_type: NormType = option("offset", "What follows the warp; diag needs more speech.")
    logdet_scale: float = option(1.0, "Weight of the log-determinant; less gives bolder warps.")


@dataclass(frozen=True, eq=False)
class LinearVtln:
    """The matrices of all warps.

    Attributes:
        matrices: float32 (num_warps, dim, dim).
        warps: float32 (num_warps,), the factor that each stands for.
        default_class: The one to use without speech.
    """

    matrices: Floats
    warps: Floats
    default_class: int

    @classmethod
    def identities(cls, dim: int, num_classes: int, default_class: int) -> LinearVtln:
        """Warps that change nothing yet."""
        require(0 < dim <= _MAX_DIM, f"the dimension must be from 1 to {_MAX_DIM}")
        require(
            0 <= default_class < num_classes <= _MAX_WARPS,
            f"--default-class must be from 0 to below --num-classes, which is at most {_MAX_WARPS}",
        )
        matrices = np.tile(np.eye(dim, dtype=np.float32), (num_classes, 1, 1))
        return cls(matrices, np.ones(num_classes, np.float32), default_class)

    @classmethod
    def read(cls, reader: Reader) -> LinearVtln:
        """Read Kaldi's file."""
        reader.expect("<LinearVtln>")
        matrices, warps = [], []
        for _ in range(reader.size(_MAX_WARPS)):
            reader.expect("<A>")
            matrices.append(reader.matrix())
            reader.expect("<logdet>")
            reader.real()
            reader.expect("<warp>")
            warps.append(reader.real())
        default_class = len(warps) // 2  # early files do not say
        if reader.one_of("<DefaultClass>", "</LinearVtln>") == "<DefaultClass>":
            default_class = reader.size()
            reader.expect("</LinearVtln>")
        if not (
            default_class < len(warps)
            and len({size for matrix in matrices for size in matrix.shape}) == 1
            and matrices[0].size
            and np.isfinite(matrices).all()
            and np.isfinite([*warps, *map(log_determinant, matrices)]).all()
        ):
            raise reader.error("the warps are inconsistent, singular or not finite; fit them again")
        return cls(np.array(matrices), np.array(warps, np.float32), default_class)

    def write(self, writer: Writer) -> None:
        """Write what `read` reads."""
        writer.token("<LinearVtln>")
        writer.int32(len(self.warps))
        for matrix, warp in zip(self.matrices, self.warps.tolist()):
            writer.token("<A>")
            writer.matrix(matrix)
            writer.token("<logdet>")
            writer.real(log_determinant(matrix))
            writer.token("<warp>")
            writer.real(warp)
            writer.text("\n")
        writer.token("<DefaultClass>")
        writer.int32(self.default_class)
        writer.token("</LinearVtln>")

    @property
    def dim(self) -> int:
        """The feature dimension."""
        return int(self.matrices.shape[1])

    def with_class(self, index: int, matrix: Array, warp: float | None = None) -> LinearVtln:
        """Return the warps with one matrix replaced and, if it is given, its factor."""
        require(0 <= index < len(self.warps), f"the class must be from 0 to {len(self.warps) - 1}")
        if matrix.shape != (self.dim, self.dim):
            raise MismatchError(f"the features have dimension {len(matrix)}, the warps {self.dim}")
        matrices, warps = self.matrices.copy(), self.warps.copy()
        matrices[index], warps[index] = matrix, warps[index] if warp is None else warp
        return replace(self, matrices=matrices, warps=warps)

    def estimate(
        self, stats: FmllrStats, options: LvtlnOptions | None = None, *, name: str = "LVTLN"
    ) -> WarpEstimate:
        """Choose the warp that fits a speaker's statistics best, or the default with too few."""
        options = options or LvtlnOptions()
        affine = np.pad(self.matrices, ((0, 0), (0, 0), (0, 1)))
        if not usable(stats, self.dim, name):
            default = self.default_class
            return WarpEstimate(affine[default], float(self.warps[default]), 0.0, stats.count)
        candidates = [normalize(stats, matrix, options.norm_type) for matrix in affine]
        discounts = (1 - options.logdet_scale) * stats.count * np.linalg.slogdet(self.matrices)[1]
        best = int(np.argmax([each.objective for each in candidates] - discounts))
        return candidates[best].estimate(stats, float(self.warps[best]))


def warp_moments(plain: Floats, warped: Floats, weights: Array | None = None) -> Doubles:
    """Sum the outer products of `[plain, warped, 1]`, two versions of the same (frames, dim)."""
    weights = np.ones(len(plain)) if weights is None else weights
    if plain.shape != warped.shape or len(weights) != len(plain):
        raise MismatchError(
            f"the plain features are {plain.shape} and the warped ones {warped.shape}, with "
            f"{len(weights)} weights; make all from the same audio"
        )
    joined = np.column_stack([plain, warped, np.ones(len(plain))])
    return np.asarray(joined.T @ (joined * weights[:, None]))


def fit_warp(moments: Doubles, keep: Literal["nothing", "variances", "covariance"]) -> Doubles:
    """The (dim, dim) matrix that best turns plain features into warped ones, by least squares.

    Least squares shrinks the features, which a likelihood mistakes for a better fit; `keep` says
    what the matrix must leave as it was. Singular `warp_moments` give the identity and a warning.
    """
    dim, count = len(moments) // 2, max(moments[-1, -1], 1e-10)
    scatter = moments[:-1, :-1] - np.outer(moments[-1, :-1], moments[-1, :-1]) / count
    plain, cross = scatter[:dim, :dim], scatter[dim:, :dim]
    if count < 2 * dim or not _rows.well_conditioned(np.array([plain, scatter[dim:, dim:]])):
        _log.warning("%g frames are too few or singular to fit a warp: it is the identity", count)
        return np.eye(dim)
    if keep == "covariance":  # the best rotation in the space where the features are white
        root = np.linalg.cholesky(plain)
        whitening = np.linalg.inv(root)
        left, _, right = np.linalg.svd(whitening @ cross @ whitening.T)
        return np.asarray(root @ left @ right @ whitening, np.float64)
    matrix = np.asarray(np.linalg.solve(plain, cross.T).T, np.float64)
    if keep == "variances":
        matrix *= np.sqrt(np.diag(plain) / np.vecdot(matrix, cross))[:, None]
    return matrix
