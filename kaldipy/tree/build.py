"""Decision tree building: greedy splitting of the roots, then clustering of the leaves."""

import heapq
import logging
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from kaldipy.arrays import Doubles
from kaldipy.hmm.topology import Topology
from kaldipy.options import option, require
from kaldipy.tree.context import ContextDependency, TreeError, check_context
from kaldipy.tree.gaussians import log_likelihoods
from kaldipy.tree.nodes import LEAF, NO_ANSWER, SPLIT, NodeBuilder, TreeNodes
from kaldipy.tree.questions import Questions
from kaldipy.tree.roots import Root, tree_of_roots
from kaldipy.tree.splitting import Branch, split_leaves
from kaldipy.tree.stats import TreeStats

_log = logging.getLogger(__name__)

_ROUND_LEAVES_TO = 8


@dataclass(frozen=True)
class TreeOptions:
    """How large a tree grows."""

    max_leaves: int = option(0, "Most leaves before merging, or 0; more leaves need more data.")
    thresh: float = option(300.0, "Least gain in log-likelihood for which a leaf is split.")
    cluster_thresh: float = option(
        -1.0, "Most loss for which leaves are merged; -1 is the gain of the weakest split."
    )
    round_num_leaves: bool = option(True, "Merge on until the leaves are a multiple of 8.")
    context_width: int = option(3, "Phones in a window, as in the statistics.")
    central_position: int = option(1, "Place of the modelled phone, as in the statistics.")

    def __post_init__(self) -> None:
        check_context(self.context_width, self.central_position)
        require(self.max_leaves >= 0, "--max-leaves must not be negative")


def build_tree(
    stats: TreeStats,
    roots: Sequence[Root],
    questions: Questions,
    topology: Topology,
    options: TreeOptions | None = None,
) -> ContextDependency:
    """Build a tree from statistics. The same input always gives the same tree."""
    options = options or TreeOptions()
    width, centre = options.context_width, options.central_position
    stats = stats.widened(width)
    _check_fit(stats, roots, questions, options)
    stub = tree_of_roots(roots, topology, width, centre)
    trunk_of_event = stats.pdfs(stub)
    trunks = [Branch(np.flatnonzero(trunk_of_event == pdf)) for pdf in range(stub.num_pdfs)]
    fixed = {phone for root in roots if not root.split for phone in root.phones}
    growing = [
        t for t in trunks if len(t.rows) and stats.events[t.rows[0], 1 + centre] not in fixed
    ]
    max_splits = options.max_leaves - len(trunks) if options.max_leaves else math.inf
    gains = split_leaves(stats, questions, growing, options.thresh, max_splits)
    threshold = options.cluster_thresh if options.cluster_thresh >= 0 else min(gains, default=0.0)
    pdfs = _merge_leaves(stats, trunks, threshold, round_down=options.round_num_leaves)
    tree = ContextDependency(width, centre, _graft(stub.nodes, trunks, pdfs))
    frames = stats.moments[:, 0].sum()
    _log.info(
        "Split %d roots into %d leaves, for a gain of %.4f per frame over %d frames; merged to %d.",
        *(len(trunks), len(pdfs), sum(gains) / frames, frames, tree.num_pdfs),
    )
    return tree


def _check_fit(
    stats: TreeStats, roots: Sequence[Root], questions: Questions, options: TreeOptions
) -> None:
    if not stats.moments[:, 0].sum() > 0:
        raise TreeError("the tree statistics are empty; check the alignments they came from")
    if max(questions.by_key, default=0) >= options.context_width:
        raise TreeError(
            f"the questions are for windows of {max(questions.by_key) + 1} phones, "
            f"not {options.context_width}; give each step the same --context-width"
        )
    seen = set(np.unique(stats.events[:, 1 + options.central_position]).tolist())
    if min(seen) < 1:
        raise TreeError("the statistics were gathered with another --central-position")
    if unknown := seen.difference(*(root.phones for root in roots)):
        raise TreeError(f"phone {min(unknown)} is in the statistics but in no root")
    if unseen := [root.phones[0] for root in roots if seen.isdisjoint(root.phones)]:
        _log.warning("No frames for the roots that begin with these phones: %s", unseen)


def _merge_leaves(
    stats: TreeStats, trunks: list[Branch], threshold: float, *, round_down: bool
) -> dict[Branch, int]:
    """Merge leaves of the same root, the cheapest first, and give each leaf its pdf-id."""
    groups = [[branch for branch in trunk.walk() if not branch.children] for trunk in trunks]
    leaves = [leaf for group in groups for leaf in group]
    merged_into: dict[Branch, Branch] = {}
    merges = heapq.merge(*(_merges(stats, group) for group in groups), key=lambda merge: merge[0])
    within_threshold = threshold > 0
    for loss, kept, absorbed in merges:
        within_threshold &= loss < threshold
        left = len(leaves) - len(merged_into)
        can_round = left - left % _ROUND_LEAVES_TO >= len(trunks)
        if not (within_threshold or (round_down and can_round and left % _ROUND_LEAVES_TO)):
            break
        merged_into[absorbed] = kept
    pdfs: dict[Branch, int] = {}
    fresh = iter(range(len(leaves)))
    for leaf in leaves:  # A leaf is only ever merged into an earlier one.
        pdfs[leaf] = pdfs[merged_into[leaf]] if leaf in merged_into else next(fresh)
    return pdfs


def _merges(stats: TreeStats, leaves: list[Branch]) -> Iterator[tuple[float, Branch, Branch]]:
    """Yield the loss, the kept and the absorbed leaf of each merge, until one leaf is left."""
    floor = stats.variance_floor
    moments = np.array([stats.moments[leaf.rows].sum(axis=0) for leaf in leaves])
    scores = log_likelihoods(moments, floor)

    def losses_with(leaf: int) -> Doubles:
        losses: Doubles = scores + scores[leaf] - log_likelihoods(moments + moments[leaf], floor)
        losses[leaf] = np.inf
        return losses

    losses = np.array([losses_with(leaf) for leaf in range(len(leaves))])
    for _ in range(len(leaves) - 1):
        kept, absorbed = sorted(divmod(int(losses.argmin()), len(leaves)))
        yield losses[kept, absorbed], leaves[kept], leaves[absorbed]
        moments[kept] += moments[absorbed]
        scores[kept], scores[absorbed] = log_likelihoods(moments[kept], floor), np.inf
        losses[kept] = losses[:, kept] = losses_with(kept)
        losses[absorbed] = losses[:, absorbed] = np.inf


def _graft(stub: TreeNodes, trunks: list[Branch], pdfs: Mapping[Branch, int]) -> TreeNodes:
    """Copy the tree of roots, with each of its leaves replaced by what grew from it."""
    builder = NodeBuilder()
    kind, key, offsets, value, child, otherwise = (array.tolist() for array in stub)
    copies = {NO_ANSWER: NO_ANSWER}
    for node in range(len(kind)):
        span = slice(offsets[node], offsets[node + 1])
        children = [copies[old] for old in child[span]]
        if kind[node] == LEAF:
            copies[node] = _add_branch(builder, trunks[key[node]], pdfs)
        elif kind[node] == SPLIT:
            copies[node] = builder.split(
                key[node], value[span], children[0], copies[otherwise[node]]
            )
        else:
            copies[node] = builder.table(key[node], children)
    return builder.finish()


def _add_branch(builder: NodeBuilder, trunk: Branch, pdfs: Mapping[Branch, int]) -> int:
    nodes: dict[Branch, int] = {}
    for branch in reversed(list(trunk.walk())):
        if branch.children:
            yes, no = branch.children
            nodes[branch] = builder.split(branch.key, branch.values, nodes[yes], nodes[no])
        else:
            nodes[branch] = builder.leaf(pdfs[branch])
    return nodes[trunk]
