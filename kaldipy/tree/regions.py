"""Which pdfs a phone can have, found from the tree's leaves without listing any contexts.

The windows that reach a leaf are those whose every position holds a phone of some set. Sets are
kept as the bits of Python integers, where a negative number stands for "all but these".
"""

from collections import defaultdict
from collections.abc import Iterator

from kaldipy.tree.context import ContextDependency
from kaldipy.tree.nodes import LEAF, NO_ANSWER, PDF_CLASS, SPLIT

_ANY = -1
_VALUE_LIMIT = 1 << 16  # No phone or pdf-class reaches this, so larger values need no bits.

_Region = tuple[int, ...]  # a set for each position of the window, then one of pdf-classes


class PdfRegions:
    """The leaves of a tree, by the central phones that can reach them."""

    def __init__(self, tree: ContextDependency) -> None:
        """Walk the tree once."""
        self._by_phones: dict[int, list[tuple[int, _Region]]] = defaultdict(list)
        for pdf, region in _leaf_regions(tree):
            self._by_phones[region[tree.central_position]].append((pdf, region))

    def pdf_pairs(
        self, phone: int, forward_class: int, self_loop_class: int
    ) -> list[tuple[int, int]]:
        """List, in order, the pairs of pdfs that one context can give to two pdf-classes."""
        forward = self._leaves(phone, forward_class)
        if forward_class == self_loop_class:
            return sorted({(pdf, pdf) for pdf, _ in forward})
        self_loop = self._leaves(phone, self_loop_class)
        pairs = {
            (forward_pdf, self_loop_pdf)
            for forward_pdf, one in forward
            for self_loop_pdf, other in self_loop
            if all(a & b for a, b in zip(one, other, strict=True))
        }
        return sorted(pairs)

    def _leaves(self, phone: int, pdf_class: int) -> list[tuple[int, _Region]]:
        return [
            (pdf, region[:PDF_CLASS])
            for phones, leaves in self._by_phones.items()
            if phones >> phone & 1
            for pdf, region in leaves
            if region[PDF_CLASS] >> pdf_class & 1
        ]


def _leaf_regions(tree: ContextDependency) -> Iterator[tuple[int, _Region]]:
    kind, key, offsets, value, child, otherwise = (array.tolist() for array in tree.nodes)
    stack = [(len(kind) - 1, (_ANY,) * (tree.context_width + 1))]
    while stack:
        node, region = stack.pop()
        if kind[node] == LEAF:
            yield key[node], region
            continue
        places = [p for p in range(offsets[node], offsets[node + 1]) if value[p] < _VALUE_LIMIT]
        if kind[node] == SPLIT:
            members = sum(1 << value[place] for place in places)
            branches = [(child[offsets[node]], members), (otherwise[node], ~members)]
        else:
            branches = [(child[p], 1 << value[p]) for p in places if child[p] != NO_ANSWER]
        for branch, allowed in branches:
            narrowed = list(region)
            narrowed[key[node]] &= allowed
            stack.append((branch, tuple(narrowed)))
