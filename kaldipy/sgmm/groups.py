"""Two-level trees: fine leaves are pdfs, and coarse ones are groups that share sub-states."""

from __future__ import annotations

import numpy as np

from kaldipy.arrays import Ints
from kaldipy.tree.context import ContextDependency
from kaldipy.tree.stats import TreeStats


def group_pdfs(stats: TreeStats, fine: ContextDependency, coarse: ContextDependency) -> Ints:
    """Put each pdf of `fine` in the group of the `coarse` leaf that has most of its frames.

    A pdf without frames is a group by itself. The groups are numbered from 0 with no gap.
    """
    stats = stats.widened(fine.context_width)
    keys = stats.pdfs(fine).astype(np.int64) * coarse.num_pdfs + stats.pdfs(coarse)
    pairs, members = np.unique(keys, return_inverse=True)
    rising = pairs[np.argsort(np.bincount(members, stats.moments[:, 0]), kind="stable")]
    heaviest = dict(divmod(pair, coarse.num_pdfs) for pair in rising.tolist())
    leaves = [heaviest.get(pdf, coarse.num_pdfs + pdf) for pdf in range(fine.num_pdfs)]
    return np.unique(leaves, return_inverse=True)[1].astype(np.int32)
