"""GMM initialisation: a flat start, from tree statistics, or from an old model."""

import logging

import numpy as np

from kaldipy.arrays import Array, Doubles, Floats
from kaldipy.errors import KaldipyError, MismatchError
from kaldipy.gmm.model import AmDiagGmm
from kaldipy.tree.context import ContextDependency
from kaldipy.tree.stats import TreeStats

_log = logging.getLogger(__name__)


def single_gaussians(moments: Array, variance_floor: float = 0.01) -> AmDiagGmm:
    """A model with one Gaussian per pdf, from the sums of `[1, x, x²]` (num_pdfs, 1 + 2 dim).

    A pdf without frames gets the mean and variance of all the data.
    """
    unseen = moments[:, 0] <= 0
    if unseen.all():
        raise KaldipyError("there are no frames to initialise the model from")
    if unseen.any():
        _log.warning(
            "no stats for pdf-ids %s: their phones never occur in the aligned data, so they "
            "start from the global mean and variance",
            " ".join(map(str, np.flatnonzero(unseen))),
        )
    moments = np.where(unseen[:, None], moments.sum(axis=0), moments).astype(np.float64)
    means, squares = np.hsplit(moments[:, 1:] / moments[:, :1], 2)
    variances = np.maximum(squares - means**2, variance_floor)
    return AmDiagGmm.from_moments(np.arange(len(means) + 1), np.ones(len(means)), means, variances)


def frame_moments(features: Floats) -> Doubles:
    """The sums of `[1, x, x²]` over `features` (frames, dim), as `single_gaussians` takes them."""
    sums = (part.sum(axis=0, dtype=np.float64) for part in (features, np.square(features)))
    return np.hstack([len(features), *sums])


def flat_start(moments: Doubles, num_pdfs: int) -> AmDiagGmm:
    """A model whose every pdf is the one Gaussian of some `frame_moments`."""
    return single_gaussians(np.tile(moments, (num_pdfs, 1)), variance_floor=1e-6)


def inherit_mixtures(
    stats: TreeStats,
    tree: ContextDependency,
    old_tree: ContextDependency,
    old_model: AmDiagGmm,
    fallback: AmDiagGmm,
) -> AmDiagGmm:
    """Give each leaf of `tree` the old mixture that had most of its frames, else `fallback`'s."""
    first = tree.central_position - old_tree.central_position
    if first < 0 or first + old_tree.context_width > tree.context_width:
        raise MismatchError("the old tree looks at a wider context than the new one")
    if (old_model.num_pdfs, old_model.dim) != (old_tree.num_pdfs, fallback.dim):
        raise MismatchError(
            f"the old model has {old_model.num_pdfs} pdfs of dimension {old_model.dim}, but its "
            f"tree has {old_tree.num_pdfs} leaves and the statistics dimension {fallback.dim}"
        )
    events = stats.widened(tree.context_width).events
    narrowed = events[:, np.r_[0, 1 + first : 1 + first + old_tree.context_width]]
    old_pdfs = TreeStats(narrowed, stats.moments, stats.variance_floor).pdfs(old_tree)
    pairs, group = np.unique(np.c_[stats.pdfs(tree), old_pdfs], axis=0, return_inverse=True)
    overlaps = np.bincount(group.ravel(), stats.moments[:, 0])
    ancestor = dict(pairs[np.argsort(overlaps, kind="stable")].tolist())  # the largest comes last

    def mixture(pdf: int) -> tuple[Floats, Floats, Floats]:
        model = old_model if pdf in ancestor else fallback
        rows = model.gaussians(ancestor.get(pdf, pdf))
        return model.weights[rows], model.means_invvars[rows], model.inv_vars[rows]

    weights, means_invvars, inv_vars = zip(*map(mixture, range(tree.num_pdfs)))
    offsets = np.cumsum([0, *map(len, weights)])
    return AmDiagGmm.from_natural(offsets, *map(np.concatenate, (weights, means_invvars, inv_vars)))
