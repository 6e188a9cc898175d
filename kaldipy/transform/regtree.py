"""Regression trees: clusters of Gaussians that share an MLLR or fMLLR transform."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from kaldipy.arrays import Array, Doubles, Ints, Longs
from kaldipy.errors import MismatchError
from kaldipy.gmm.model import AmDiagGmm
from kaldipy.io.serial import Reader, Writer
from kaldipy.options import require

MAX_CLASSES = 4096
_MAX_REFINEMENTS = 20
_LEAST_COUNT = 1e-3  # so that a Gaussian that was never seen still has a place


@dataclass(frozen=True, eq=False)
class RegressionTree:
    """A tree over a model's Gaussians. Its leaves are the base classes.

    Attributes:
        parents: int32 (num_nodes,). Leaves come first, and every node before its parent; the last
            is the root, its own parent.
        classes: int32 (num_gaussians,), each Gaussian's leaf.
        offsets: int32 (num_pdfs + 1,), as in the model.
    """

    parents: Ints
    classes: Ints
    offsets: Ints

    @classmethod
    def read(cls, reader: Reader, model: AmDiagGmm) -> RegressionTree:
        """Read Kaldi's file, which must have been made for a model with these Gaussians."""
        reader.expect("<REGTREE>", "<NUMNODES>")
        num_nodes = reader.size(2 * MAX_CLASSES)
        reader.expect("<PARENTS>")
        parents = reader.int_vector()
        reader.expect("</PARENTS>", "<BASECLASSES>", "<NUMBASECLASSES>")
        leaves = [_read_class(reader, leaf) for leaf in range(reader.size(MAX_CLASSES))]
        reader.expect("</BASECLASSES>")
        if len(parents) != num_nodes or not _is_tree(parents, len(leaves)):
            raise reader.error("the nodes do not form a tree; the file is corrupt")
        pdfs, places = np.concatenate(leaves).T
        order = np.lexsort((places, pdfs))
        if not np.array_equal([pdfs[order], places[order]], _places(model.offsets).T):
            raise MismatchError(
                f"{reader.source} is for a model with other Gaussians; "
                "make it again with gmm-make-regtree"
            )
        classes = np.repeat(np.arange(len(leaves), dtype=np.int32), list(map(len, leaves)))
        return cls(parents, classes[order], model.offsets)

    def write(self, writer: Writer) -> None:
        """Write what `read` reads."""
        writer.token("<REGTREE>", "<NUMNODES>")
        writer.int32(len(self.parents))
        writer.token("<PARENTS>")
        writer.int_vector(self.parents)
        writer.token("</PARENTS>", "<BASECLASSES>", "<NUMBASECLASSES>")
        writer.int32(self.num_classes)
        places = _places(self.offsets)
        for leaf in range(self.num_classes):
            members = places[self.classes == leaf]
            writer.text("\n")
            writer.token("<CLASS>")
            for number in (leaf, len(members), *members.ravel().tolist()):
                writer.int32(number)
            writer.token("</CLASS>")
        writer.token("</BASECLASSES>")
        writer.text("\n")

    @property
    def num_classes(self) -> int:
        """The number of leaves."""
        return int(self.classes.max()) + 1

    @cached_property
    def below(self) -> Array:
        """Whether each node is, or lies above, each leaf: bool (num_nodes, num_classes)."""
        below = np.eye(len(self.parents), self.num_classes, dtype=bool)
        for node, parent in enumerate(self.parents):
            below[parent] |= below[node]
        return below

    def supported_nodes(self, counts: Array, min_count: float, *, climb: bool = True) -> Longs:
        """For each leaf, the lowest node at or above it that has `min_count` frames, or else -1.

        `counts` has each Gaussian's frames. Without `climb`, only the leaf itself will do.
        """
        totals = self.below @ np.bincount(self.classes, counts)
        enough = self.below & ((totals >= min_count) & (totals > 0))[:, None]
        if not climb:
            enough = enough[: self.num_classes]
        return np.where(enough.any(axis=0), enough.argmax(axis=0), -1)


def build_regression_tree(
    model: AmDiagGmm,
    max_leaves: int,
    *,
    occupancy: Array | None = None,
    silence_pdfs: Iterable[int] = (),
) -> RegressionTree:
    """Split the Gaussians in two again and again, each time where the likelihood gains most.

    `occupancy` (num_pdfs,) weighs the pdfs. `silence_pdfs` get one leaf, just below the root.
    """
    require(1 <= max_leaves <= MAX_CLASSES, f"--max-leaves must be from 1 to {MAX_CLASSES}")
    moments, everything = _moments(model, occupancy), np.arange(model.num_gaussians)
    silent = np.isin(model.pdf_of_gaussian, list(silence_pdfs))
    # Nodes are numbered from the root downwards here, and the other way round in the result.
    if max_leaves > 1 and silent.any() and not silent.all():
        parents = [0, 0, 0]
        leaves = {1: _Leaf(everything[silent]), 2: _leaf(moments, everything[~silent])}
    else:
        parents, leaves = [0], {0: _leaf(moments, everything)}
    while len(leaves) < max_leaves:
        best = max(leaves, key=lambda node: leaves[node].gain)
        if not leaves[best].halves:
            break
        for half in leaves.pop(best).halves:
            leaves[len(parents)] = _leaf(moments, half)
            parents.append(best)
    order = [*leaves, *sorted(set(parents) - set(leaves), reverse=True)]
    classes = np.empty(model.num_gaussians, np.int32)
    for number, leaf in enumerate(leaves.values()):
        classes[leaf.members] = number
    renumbered = np.argsort(order)[np.take(parents, order)].astype(np.int32)
    return RegressionTree(renumbered, classes, model.offsets)


class _Leaf(NamedTuple):
    """Some Gaussians, with the best way that was found to divide them."""

    members: Longs
    halves: tuple[Longs, ...] = ()
    gain: float = -np.inf


def _moments(model: AmDiagGmm, occupancy: Array | None) -> Doubles:
    """The sums of `[x, x², 1]` that each Gaussian stands for."""
    counts = np.ones(model.num_pdfs) if occupancy is None else occupancy
    if len(counts) != model.num_pdfs or not np.isfinite(counts).all():
        raise MismatchError(f"the occupancies should be {model.num_pdfs} numbers, one for each pdf")
    weights = np.maximum(counts[model.pdf_of_gaussian] * model.weights, _LEAST_COUNT)
    means = model.means
    columns = np.column_stack([means, means**2 + model.variances, np.ones(len(means))])
    return np.asarray(columns * weights[:, None])


def _pooled(moments: Doubles) -> Doubles:
    """The coefficients of `[x, x², 1]` in the log-density of one Gaussian for all the rows."""
    total = moments.sum(axis=0)
    mean, square = np.split(total[:-1] / total[-1], 2)
    precision = 1 / np.maximum(square - mean**2, 1e-10)
    constant = (np.log(precision) - mean**2 * precision).sum() / 2
    return np.concatenate([mean * precision, -precision / 2, [constant]])


def _leaf(all_moments: Doubles, members: Longs) -> _Leaf:
    """Two-means by likelihood, from a cut across the direction in which the means spread most."""
    moments = all_moments[members]
    dim, counts, whole = moments.shape[1] // 2, moments[:, -1:], _pooled(moments)
    centred = moments[:, :dim] / counts - moments[:, :dim].sum(axis=0) / counts.sum()
    scaled = centred * np.sqrt(-whole[dim:-1])
    side = scaled @ np.linalg.eigh(scaled.T @ (scaled * counts))[1][:, -1] > 0
    for _ in range(_MAX_REFINEMENTS):
        if side.all() or not side.any():
            return _Leaf(members)
        scores = moments @ np.column_stack([_pooled(moments[~side]), _pooled(moments[side])])
        judged, side = side, scores[:, 1] > scores[:, 0]
        if np.array_equal(side, judged):
            break
    gain = np.where(judged, scores[:, 1], scores[:, 0]).sum() - (moments @ whole).sum()
    return _Leaf(members, (members[~judged], members[judged]), float(gain))


def _places(offsets: Ints) -> Longs:
    """Each Gaussian's pdf-id and its number within that pdf, (num_gaussians, 2)."""
    pdfs = np.repeat(np.arange(len(offsets) - 1), np.diff(offsets))
    return np.column_stack([pdfs, np.arange(len(pdfs)) - offsets[pdfs]])


def _read_class(reader: Reader, leaf: int) -> Longs:
    reader.expect("<CLASS>")
    if reader.int32() != leaf or not (size := reader.size()):
        raise reader.error("a base class is empty or out of order; the file is corrupt")
    numbers = [reader.int32() for _ in range(2 * size)]
    reader.expect("</CLASS>")
    return np.reshape(numbers, (size, 2))


def _is_tree(parents: Ints, num_leaves: int) -> bool:
    root = len(parents) - 1
    if not 0 < num_leaves <= len(parents) or parents[root] != root:
        return False
    lowest = np.maximum(np.arange(1, root + 1), num_leaves)
    return bool(((lowest <= parents[:root]) & (parents[:root] <= root)).all())
