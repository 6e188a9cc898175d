"""The nodes of a decision tree as flat arrays, and the kernel that walks them.

A node asks about one key: a position in the phone window, or `PDF_CLASS`. A split sends a set of
values one way and the rest another; a table has a branch for each value. Both are stored alike,
as a sorted list of values with a child for each, and a child for all other values.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from kaldipy.arrays import Ints
from kaldipy.kernels.jit import kernel

PDF_CLASS = -1
NO_ANSWER = -1
MAX_PDFS = 1 << 22
LEAF, SPLIT, TABLE = range(3)


class TreeNodes(NamedTuple):
    """A tree whose children come before their parents, so that the root is last."""

    kind: Ints  # (nodes,) LEAF, SPLIT or TABLE
    key: Ints  # (nodes,) what the node asks about; a leaf's pdf-id
    offsets: Ints  # (nodes + 1,) node n has the values offsets[n]:offsets[n + 1]
    value: Ints  # (values,)
    child: Ints  # (values,) a node, or NO_ANSWER
    otherwise: Ints  # (nodes,) a node, or NO_ANSWER


@kernel(inline=True)
def find_pdf(nodes: TreeNodes, window: Ints, pdf_class: int) -> int:
    """Return the pdf-id for a phone window and a pdf-class, or `NO_ANSWER`. For kernels."""
    node = len(nodes.kind) - 1
    while node != NO_ANSWER and nodes.kind[node] != LEAF:
        value = pdf_class if nodes.key[node] == PDF_CLASS else window[nodes.key[node]]
        place = np.int64(nodes.offsets[node])
        size = nodes.offsets[node + 1] - place
        while size > 1:  # A binary search with no branch to mispredict.
            half = size >> 1
            place += half * (nodes.value[place + half] <= value)
            size -= half
        found = size == 1 and nodes.value[place] == value
        node = nodes.child[place] if found else nodes.otherwise[node]
    return NO_ANSWER if node == NO_ANSWER else int(nodes.key[node])


class NodeBuilder:
    """Collects nodes, children first. Each method returns the new node's number."""

    def __init__(self) -> None:
        """Start with no nodes."""
        self._nodes: list[tuple[int, int, int, int]] = []
        self._values: list[int] = []
        self._children: list[int] = []

    def leaf(self, pdf: int) -> int:
        """Add a node that answers `pdf`."""
        return self._add(LEAF, pdf, NO_ANSWER)

    def split(self, key: int, values: Iterable[int], yes: int, no: int) -> int:
        """Add a node that asks whether the value of `key` is among `values`, at least one."""
        members = sorted(set(values))
        self._values += members
        self._children += [yes] * len(members)
        return self._add(SPLIT, key, no)

    def table(self, key: int, children: Sequence[int]) -> int:
        """Add a node that goes on to `children[value]`, which may be `NO_ANSWER`."""
        self._values += range(len(children))
        self._children += children
        return self._add(TABLE, key, NO_ANSWER)

    def finish(self) -> TreeNodes:
        """Make the arrays. The last node added is the root."""
        kind, key, otherwise, ends = np.array(self._nodes, np.int32).T.copy()
        return TreeNodes(
            kind=kind,
            key=key,
            offsets=np.insert(ends, 0, 0),
            value=np.array(self._values, np.int32),
            child=np.array(self._children, np.int32),
            otherwise=otherwise,
        )

    def _add(self, kind: int, key: int, otherwise: int) -> int:
        self._nodes.append((kind, key, otherwise, len(self._values)))
        return len(self._nodes) - 1
