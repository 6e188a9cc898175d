"""What a network is reduced to: a few kinds of step, joined by linear expressions.

Splicing, sums, scales, batch normalisation and dropout are all linear in each column, so they
only change an `Expression`. A `Step` is what must really be computed, and kept for later frames.
"""

from __future__ import annotations

import enum
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from kaldipy.arrays import Array, Floats

MAX_DIM = 100_000
"""The most columns of a node."""
MAX_CONTEXT = 1000
"""The most frames that a network may look back or ahead, recurrence aside."""
MAX_TERMS = 20_000
"""The most pieces that one layer's input may be put together from."""

_MAX_SPLICED_DIM = 4_000_000


class NetworkError(Exception):
    """A network makes no sense. Whoever catches this knows the file and the place."""


class Operation(enum.IntEnum):
    """How a step makes a row from its input. `Step.sizes` and `Step.factor` are in brackets."""

    FEATURES = 0
    IVECTORS = 1
    COPY = 2
    AFFINE = 3  # the same matrix on each of several blocks
    PRODUCT = 4  # of the input's blocks
    SUM_GROUPS = 5  # [where each group ends among the columns, then the columns]
    NORMALIZE = 6  # [block's width; target RMS]
    ATTENTION = 7  # [heads, key's width, value's width, frames, frames before; keys' scale]


class Activation(enum.IntEnum):
    """What a step then does to its row."""

    NONE = 0
    RELU = 1
    SIGMOID = 2
    TANH = 3
    SQRT = 4
    SOFTMAX = 5
    LOG_SOFTMAX = 6


class Context(NamedTuple):
    """How many frames of input a value cannot do without, on each side."""

    left: float = -math.inf
    right: float = -math.inf


class Term(NamedTuple):
    """Some columns of a step at a time offset, scaled. They are zero where it is undefined."""

    step: Step
    offset: int
    first: int  # among the step's columns
    column: int  # among the expression's
    scale: Floats
    period: int = 1  # it counts only at times that leave `phase` when divided by this
    phase: int = 0

    @property
    def end(self) -> int:
        return self.column + len(self.scale)


@dataclass(frozen=True, eq=False)
class Expression:
    """A row for each frame: a constant plus terms."""

    constant: Floats
    terms: tuple[Term, ...] = ()
    context: Context = Context()

    @property
    def dim(self) -> int:
        return len(self.constant)

    @property
    def is_sum(self) -> bool:
        """Whether some column has more than one term."""
        terms = sorted(self.terms, key=lambda term: term.column)
        return any(before.end > after.column for before, after in pairwise(terms))

    def __getitem__(self, columns: slice) -> Expression:
        start, stop, _ = columns.indices(self.dim)
        terms = tuple(
            term._replace(
                first=term.first + max(start - term.column, 0),
                column=max(term.column - start, 0),
                scale=term.scale[max(start - term.column, 0) : stop - term.column],
            )
            for term in self.terms
            if term.column < stop and term.end > start
        )
        return Expression(self.constant[columns], terms, self.context)

    def __add__(self, other: Expression) -> Expression:
        if other.dim != self.dim:
            raise NetworkError(f"it adds {self.dim} columns to {other.dim}")
        return _combined(self.constant + other.constant, [*self.terms, *other.terms], [self, other])

    def scaled(self, scale: Array | float, offset: Array | float = 0.0) -> Expression:
        """Multiply each column by a number, and then add another."""
        scales = np.full(self.dim, scale, np.float32)
        terms = (t._replace(scale=t.scale * scales[t.column : t.end]) for t in self.terms)
        constant = (self.constant * scales + offset).astype(np.float32)
        return Expression(constant, tuple(terms), self.context)

    def shifted(self, offset: int) -> Expression:
        """Give at time t the row of time t + offset."""
        terms = tuple(
            term._replace(offset=term.offset + offset, phase=(term.phase - offset) % term.period)
            for term in self.terms
        )
        if any(abs(term.offset) > MAX_CONTEXT for term in terms):
            raise NetworkError(f"a time offset passes the limit of {MAX_CONTEXT} frames")
        context = Context(self.context.left - offset, self.context.right + offset)
        return Expression(self.constant, terms, context)

    def split(self, *widths: int) -> list[Expression]:
        """Cut off blocks of columns of these widths, and what remains."""
        ends = np.cumsum([0, *widths]).tolist()
        return [self[start:stop] for start, stop in pairwise([*ends, self.dim])]

    def stored(self, activation: Activation = Activation.NONE) -> Expression:
        """Make this a step, so that it is computed once however often it is used."""
        return Step(Operation.COPY, self, self.dim, activation).output()

    def if_defined(self) -> Expression:
        """Give zeros where there is too little input for this."""
        return Step(Operation.COPY, self, self.dim).output(optional=True)


@dataclass(eq=False)
class Step:
    """One row for each frame at which the context of its input is there."""

    operation: Operation
    input: Expression
    dim: int
    activation: Activation = Activation.NONE
    weights: Floats = field(default_factory=lambda: np.empty((0, 0), np.float32))
    bias: Floats = field(default_factory=lambda: np.empty(0, np.float32))
    sizes: Sequence[int] | Array = ()
    factor: float = 1.0

    @property
    def sources(self) -> set[Step]:
        return {term.step for term in self.input.terms}

    def become(self, other: Step) -> None:
        """Compute what `other` does. The steps that read this one go on reading it."""
        vars(self).update(vars(other))

    def output(self, *, optional: bool = False) -> Expression:
        term = Term(self, 0, 0, 0, np.ones(self.dim, np.float32))
        context = Context() if optional else self.input.context
        return Expression(np.zeros(self.dim, np.float32), (term,), context)


def constant(dim: int, value: Array | float = 0.0) -> Expression:
    """Give the same row at all times."""
    return Expression(np.full(dim, value, np.float32))


def append(parts: Sequence[Expression]) -> Expression:
    """Put expressions side by side."""
    terms: list[Term] = []
    dim = 0
    for part in parts:
        terms += [term._replace(column=term.column + dim) for term in part.terms]
        dim += part.dim
        if dim > _MAX_SPLICED_DIM or len(terms) > MAX_TERMS:
            raise NetworkError("its input passes the limit on a layer's size")
    return _combined(np.concatenate([part.constant for part in parts]), terms, parts)


def affine(rows: Expression, weights: Floats, bias: Floats | None = None) -> Expression:
    """Multiply by a matrix (out, in). If the rows are wider, do so to each of their blocks."""
    dim = rows.dim // weights.shape[1] * len(weights)
    bias = np.zeros(len(weights), np.float32) if bias is None else bias
    return Step(Operation.AFFINE, rows, dim, weights=weights, bias=bias).output()


def product(*factors: Expression) -> Expression:
    """Multiply column by column."""
    return Step(Operation.PRODUCT, append(factors), factors[0].dim).output()


def sum_groups(rows: Expression, columns: Array, sizes: Array) -> Expression:
    """Add up the listed columns, in groups of these sizes."""
    table = np.concatenate([np.cumsum(sizes), columns])
    return Step(Operation.SUM_GROUPS, rows, len(sizes), sizes=table).output()


def _combined(constant: Floats, terms: list[Term], parts: Sequence[Expression]) -> Expression:
    if len(terms) > MAX_TERMS or sum(len(term.scale) for term in terms) > _MAX_SPLICED_DIM:
        raise NetworkError("its input passes the limit on a layer's size")
    context = Context(*map(max, zip(*(part.context for part in parts))))
    return Expression(constant, tuple(terms), context)
