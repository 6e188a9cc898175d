"""Regression-class MLLR (of the means) and fMLLR (of the features)."""

from __future__ import annotations

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from kaldipy.arrays import Array, Doubles, Floats, Ints, Longs
from kaldipy.errors import MismatchError
from kaldipy.gmm.model import AmDiagGmm
from kaldipy.gmm.pairs import ragged_range
from kaldipy.gmm.posteriors import GaussianPosteriors
from kaldipy.gmm.stats import GmmStats
from kaldipy.io.codecs import Codec
from kaldipy.io.serial import Reader, Writer
from kaldipy.options import option
from kaldipy.transform import _rows
from kaldipy.transform.affine import identity_transform
from kaldipy.transform.fmllr import FmllrOptions, accumulate_fmllr, estimate_fmllr
from kaldipy.transform.regtree import MAX_CLASSES, RegressionTree

_log = logging.getLogger(__name__)

_MIN_COUNT = "Frames that a transform needs. Fewer give more transforms, and noisier ones."
_USE_REGTREE = "Let a class with too few frames share a transform. If false, it is not adapted."
_NEGLIGIBLE = 1e-4  # a frame with less than this in a class is left out of its statistics


@dataclass(frozen=True)
class MllrOptions:
    """Which classes get a transform of their means."""

    mllr_min_count: float = option(1000.0, _MIN_COUNT)
    mllr_use_regtree: bool = option(True, _USE_REGTREE)


@dataclass(frozen=True)
class ClassFmllrOptions(FmllrOptions):
    """Which classes get a transform of the features, and of what kind."""

    fmllr_min_count: float = option(1000.0, _MIN_COUNT)
    fmllr_num_iters: int = option(10, "Passes over the rows of a full transform.")
    fmllr_use_regtree: bool = option(True, _USE_REGTREE)


@dataclass(frozen=True, eq=False)
class ClassTransforms:
    """One speaker's affine transforms.

    Attributes:
        matrices: float32 (num_transforms, dim, dim + 1).
        of_class: int32 (num_classes,), the transform of each of the tree's leaves; -1 for none.
    """

    matrices: Floats
    of_class: Ints

    def groups(self, model: AmDiagGmm, tree: RegressionTree) -> list[tuple[Floats, Longs]]:
        """Each transform in use, with its Gaussians. Those without one get the identity."""
        if len(self.of_class) != tree.num_classes or self.matrices.shape[1] != model.dim:
            raise MismatchError(
                f"the transforms are for {len(self.of_class)} classes of dimension "
                f"{self.matrices.shape[1]}, not {tree.num_classes} of {model.dim}; "
                "use the model and tree that they were estimated with"
            )
        matrices = [*self.matrices, identity_transform(model.dim)]
        numbers = self.of_class[tree.classes]
        return [(matrices[n], np.flatnonzero(numbers == n)) for n in np.unique(self.of_class)]

    def move_means(self, model: AmDiagGmm, tree: RegressionTree) -> AmDiagGmm:
        """Apply the transforms as MLLR does."""
        means = model.means
        for matrix, members in self.groups(model, tree):
            means[members] = means[members] @ matrix[:, :-1].T + matrix[:, -1]
        return model.with_means(means)


class ClassEstimate(NamedTuple):
    """Transforms, with the sum of their gains over the identity and of the frames behind them."""

    transforms: ClassTransforms
    gain: float
    num_frames: float


def estimate_mllr(
    model: AmDiagGmm,
    tree: RegressionTree,
    stats: GmmStats,
    options: MllrOptions | None = None,
    *,
    name: str = "MLLR",
) -> ClassEstimate:
    """Fit transforms of the means to a speaker's statistics, which an adapted model may gather.

    Singular statistics give only an offset, and too few the identity. `name` heads the warning.
    """
    options = options or MllrOptions()
    counts, means = stats.counts, np.column_stack([model.means, np.ones(model.num_gaussians)])
    residuals = (stats.sums - counts[:, None] * means[:, :-1]) * model.inv_vars

    def solve(members: Array) -> tuple[Array, float]:
        seen = members & (counts > 0)
        slopes = residuals[seen].T @ means[seen]
        quadratic = _rows.weighted_scatters(means[seen], counts[seen, None] * model.inv_vars[seen])
        step = _newton_step(slopes, quadratic, name)
        return identity_transform(model.dim) + step, float(np.vdot(step, slopes)) / 2

    nodes = tree.supported_nodes(counts, options.mllr_min_count, climb=options.mllr_use_regtree)
    return _solve_nodes(model.dim, tree, nodes, counts, solve, name)


def estimate_class_fmllr(
    model: AmDiagGmm,
    tree: RegressionTree,
    features: Floats,
    posteriors: GaussianPosteriors,
    options: ClassFmllrOptions | None = None,
    *,
    name: str = "fMLLR",
) -> ClassEstimate:
    """Fit transforms of a speaker's `features` (frames, dim), falling back as global fMLLR does."""
    options = options or ClassFmllrOptions()
    posteriors.check(model, features)
    gaussians = ragged_range(model.offsets[posteriors.entries.pdfs], np.diff(posteriors.starts))
    values = posteriors.values * (np.abs(posteriors.values) > _NEGLIGIBLE)
    counts = np.bincount(gaussians, values, model.num_gaussians)
    whatever_the_count = replace(options, fmllr_min_count=0.0)

    def solve(members: Array) -> tuple[Array, float]:
        own = replace(posteriors, values=values * members[gaussians])
        found = estimate_fmllr(
            accumulate_fmllr(model, features, own), whatever_the_count, name=name
        )
        return found.transform, found.gain

    nodes = tree.supported_nodes(counts, options.fmllr_min_count, climb=options.fmllr_use_regtree)
    return _solve_nodes(model.dim, tree, nodes, counts, solve, name)


def _solve_nodes(
    dim: int,
    tree: RegressionTree,
    nodes: Longs,
    counts: Array,
    solve: Callable[[Array], tuple[Array, float]],
    name: str,
) -> ClassEstimate:
    """Estimate each node's transform from all the Gaussians below it."""
    used, of_class = np.unique(nodes, return_inverse=True)
    matrices = np.tile(identity_transform(dim), (len(used), 1, 1))
    total_gain = total_count = 0.0
    for matrix, node in zip(matrices, used):
        if node < 0:
            _log.warning(
                "%s: %d of %d classes have too few frames, and are not adapted",
                name,
                np.count_nonzero(nodes < 0),
                len(nodes),
            )
            continue
        members = tree.below[node][tree.classes]
        matrix[:], gain = solve(members)
        total_gain, total_count = total_gain + gain, total_count + float(counts[members].sum())
    transforms = ClassTransforms(matrices, of_class.astype(np.int32))
    return ClassEstimate(transforms, total_gain, total_count)


def _newton_step(slopes: Doubles, quadratic: Doubles, name: str) -> Doubles:
    if _rows.well_conditioned(quadratic):
        return np.asarray(np.linalg.solve(quadratic, slopes[..., None])[..., 0], np.float64)
    _log.warning("%s: a class's statistics are singular, so its means are only shifted", name)
    step = np.zeros_like(slopes)
    step[:, -1] = slopes[:, -1] / quadratic[:, -1, -1]
    return step


def _read(tag: str, reader: Reader) -> ClassTransforms:
    reader.expect(f"<{tag}>", "<NUMXFORMS>")
    count = reader.size(MAX_CLASSES)
    reader.expect("<DIMENSION>")
    dim, matrices = reader.size(), []
    for _ in range(count):
        reader.expect("<XFORM>")
        matrices.append(reader.matrix())
    reader.expect("<BCLASS2XFORMS>")
    of_class = reader.int_vector()
    reader.expect(f"</{tag}>")
    if not (
        {matrix.shape for matrix in matrices} == {(dim, dim + 1)}
        and np.isfinite(matrices).all()
        and ((of_class >= -1) & (of_class < count)).all()
    ):
        raise reader.error("the transforms are inconsistent or not finite; estimate them again")
    return ClassTransforms(np.array(matrices), of_class)


def _write(tag: str, writer: Writer, transforms: ClassTransforms) -> None:
    writer.token(f"<{tag}>", "<NUMXFORMS>")
    writer.int32(len(transforms.matrices))
    writer.token("<DIMENSION>")
    writer.int32(transforms.matrices.shape[1])
    for matrix in transforms.matrices:
        writer.token("<XFORM>")
        writer.matrix(matrix)
    writer.token("<BCLASS2XFORMS>")
    writer.int_vector(transforms.of_class)
    writer.token(f"</{tag}>")
    writer.text("\n")


def _codec(name: str, tag: str) -> Codec[ClassTransforms]:
    return Codec(name, partial(_read, tag), partial(_write, tag))


MLLR_TRANSFORMS = _codec("MLLR transforms", "MLLRXFORM")
FMLLR_TRANSFORMS = _codec("fMLLR transforms", "FMLLRXFORM")
