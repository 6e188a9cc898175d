"""The phonetic decision tree, which Kaldi stores in a file named `tree`."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from kaldipy.arrays import Ints
from kaldipy.errors import KaldipyError
from kaldipy.io.serial import Reader, Writer
from kaldipy.kernels.jit import kernel
from kaldipy.tree.nodes import (
    LEAF,
    MAX_PDFS,
    NO_ANSWER,
    PDF_CLASS,
    SPLIT,
    NodeBuilder,
    TreeNodes,
    find_pdf,
)

MAX_CONTEXT_WIDTH = 32
_MAX_UNUSED_PDFS = 1 << 16  # a model has a mixture for every pdf-id up to the largest


class TreeError(KaldipyError):
    """A tree, or something it is built from, is malformed or does not fit."""


def check_context(context_width: int, central_position: int) -> None:
    """Refuse a window that is too wide or lacks its own centre."""
    if not 0 <= central_position < context_width <= MAX_CONTEXT_WIDTH:
        raise TreeError(
            f"context width {context_width} and central position {central_position} do not fit: "
            f"the position counts from 0 within a window of 1 to {MAX_CONTEXT_WIDTH} phones"
        )


@dataclass(frozen=True, eq=False)
class ContextDependency:
    """Maps a window of phones and a pdf-class of its central phone to a pdf-id.

    Phone 0 in a window stands for what lies beyond the ends of the utterance.
    """

    context_width: int
    central_position: int
    nodes: TreeNodes = field(repr=False)

    def __post_init__(self) -> None:
        """Check all that `find_pdf` relies on."""
        check_context(self.context_width, self.central_position)
        is_leaf = self.nodes.kind == LEAF
        keys, pdfs = self.nodes.key[~is_leaf], self.nodes.key[is_leaf]
        if ((keys < PDF_CLASS) | (keys >= self.context_width)).any():
            raise TreeError(f"the tree asks about a phone outside its {self.context_width}")
        if len(pdfs) == 0 or pdfs.min() < 0 or pdfs.max() >= MAX_PDFS:
            raise TreeError(f"the tree must have leaves, with pdf-ids from 0 to {MAX_PDFS - 1}")
        if pdfs.max() >= len(pdfs) + _MAX_UNUSED_PDFS:
            raise TreeError(
                f"pdf-id {pdfs.max()} in a tree of {len(pdfs)} leaves; number them from 0"
            )
        if self.nodes.value.min(initial=0) < 0:
            raise TreeError("the tree asks about a negative phone or pdf-class")

    @property
    def num_pdfs(self) -> int:
        """One more than the largest pdf-id."""
        return int(self.nodes.key[self.nodes.kind == LEAF].max()) + 1

    def pdf(self, window: Sequence[int], pdf_class: int) -> int:
        """Look up one window; raise `TreeError` if the tree has no answer."""
        pdf = int(self.lookup([window], pdf_class)[0])
        if pdf == NO_ANSWER:
            raise TreeError(f"the tree has no pdf for class {pdf_class} of phones {list(window)}")
        return pdf

    def lookup(self, windows: ArrayLike, pdf_classes: ArrayLike) -> Ints:
        """Look up windows, (n, width), with one pdf-class or n; -1 where there is no answer."""
        rows = np.array(windows, np.int32, order="C")
        if rows.shape[1:] != (self.context_width,):
            raise TreeError(
                f"the tree takes windows of {self.context_width} phones, not shape {rows.shape}"
            )
        pdfs = np.full(len(rows), pdf_classes, np.int32)
        _classes_to_pdfs(self.nodes, rows, pdfs)
        return pdfs

    @classmethod
    def read(cls, reader: Reader) -> ContextDependency:
        """Read Kaldi's text or binary form."""
        reader.expect("ContextDependency")
        width, central_position = reader.int32(), reader.int32()
        if reader.one_of("ToPdf", "ToLength") == "ToLength":  # Old files have a tree of lengths.
            _read_nodes(reader)
            reader.expect("ToPdf")
        nodes = _read_nodes(reader)
        reader.expect("EndContextDependency")
        try:
            return cls(width, central_position, nodes)
        except TreeError as error:
            raise reader.error(str(error)) from error

    def write(self, writer: Writer) -> None:
        """Write Kaldi's text or binary form."""
        writer.token("ContextDependency")
        writer.int32(self.context_width)
        writer.int32(self.central_position)
        writer.token("ToPdf")
        _write_nodes(writer, self.nodes)
        writer.token("EndContextDependency")


@kernel
def _classes_to_pdfs(nodes: TreeNodes, windows: Ints, answers: Ints) -> None:
    for row in range(len(windows)):
        answers[row] = find_pdf(nodes, windows[row], answers[row])


@dataclass
class _OpenNode:
    """A split or table whose children are still being read."""

    key: int
    num_children: int
    values: list[int] | None  # None for a table
    children: list[int] = field(default_factory=list)

    def close(self, reader: Reader, builder: NodeBuilder) -> int:
        if self.values is None:
            reader.expect(")")
            return builder.table(self.key, self.children)
        reader.expect("}")
        if NO_ANSWER in self.children or not self.values:
            raise reader.error("a split in the tree lacks its question or one of its branches")
        return builder.split(self.key, self.values, *self.children)


def _read_nodes(reader: Reader) -> TreeNodes:
    """Read nested nodes with a stack of our own, so that depth is no limit."""
    builder = NodeBuilder()
    outermost = _OpenNode(key=0, num_children=1, values=None)
    stack = [outermost]
    while not outermost.children:
        if len(stack[-1].children) == stack[-1].num_children:
            node = stack.pop().close(reader, builder)
            stack[-1].children.append(node)
        elif (token := reader.one_of("CE", "SE", "TE", "NULL")) == "SE":
            stack.append(_OpenNode(reader.int32(), 2, reader.int_vector().tolist()))
            reader.expect("{")
        elif token == "TE":
            stack.append(_OpenNode(reader.int32(), reader.size(), None))
            reader.expect("(")
        else:
            stack[-1].children.append(builder.leaf(reader.int32()) if token == "CE" else NO_ANSWER)
    if outermost.children == [NO_ANSWER]:
        raise reader.error("the tree is empty")
    return builder.finish()


def _write_nodes(writer: Writer, nodes: TreeNodes) -> None:
    kind, key, offsets, value, child, otherwise = (array.tolist() for array in nodes)
    stack: list[int | str] = [len(kind) - 1]  # nodes to write, and brackets to close
    while stack:
        node = stack.pop()
        if isinstance(node, str):
            writer.token(node)
            writer.text("\n")
        elif node == NO_ANSWER:
            writer.token("NULL")
        else:
            writer.token(("CE", "SE", "TE")[kind[node]])
            writer.int32(key[node])
            begin, end = offsets[node], offsets[node + 1]
            if kind[node] == SPLIT:
                writer.int_vector(value[begin:end])
                writer.token("{")
                stack += ["}", otherwise[node], child[begin]]
            elif kind[node] != LEAF:
                writer.int32(end - begin, unsigned=True)
                writer.token("(")
                stack += [")", *reversed(child[begin:end])]
