"""A network as flat tables and packed weights, which one call of a kernel interprets."""

import math
from typing import Any, NamedTuple

import numpy as np

from kaldipy.arrays import Array, Floats
from kaldipy.kernels._memory import aligned
from kaldipy.nnet.nnet3.folding import fold_scales, folded, is_plain_affine
from kaldipy.nnet.nnet3.schedule import StepOrder, schedule
from kaldipy.nnet.nnet3.steps import Activation, Expression, NetworkError, Operation, Step
from kaldipy.nnet.nnet3.weights import DEEPEST, PANEL, pack, packed_bytes, padded, quantise

TILE = 48
"""How many rows one pass over a matrix serves."""
NEVER = 1 << 40
"""A time later than any frame's."""
ADD, SET, MOVE = range(3)
"""How a term reaches its columns: added, put on top of the constant, or copied as it is."""

_LINE = 16  # numbers in a cache line
_MAX_NUMBERS = 1 << 28
_FEWEST_QUANTISED = 4096


def _record(names: str, **others: Any) -> np.dtype[Any]:
    return np.dtype([*((name, np.int64) for name in names.split()), *others.items()], align=True)


_GROUP = _record("first end stride")
_STEP = _record(
    "operation activation dim width lag"
    " phases spacing"  # a bit for each time that is needed modulo subsampling; their common step
    " first_term end_term sizes"
    " depth outputs weights is_quantised bias scales sums",  # of the matrix
    factor=np.float32,
)
_TERM = _record("source offset first column width period phase mode scale constant")
_SPAN = _record("before after start rows")


class Tables(NamedTuple):
    """What the kernel reads. Fields such as a step's `bias` are places in the last three."""

    groups: Array
    steps: Array
    terms: Array
    numbers: Floats  # it begins with a row of zeros
    sizes: Array | None  # None if there are only sums, float32 matrices and their ReLUs
    weights: Array


class MemoryPlan(NamedTuple):
    """Where each step keeps a ring of its latest rows, and how far past the output it runs."""

    spans: Array
    size: int  # of all the rings, and the scratch space before them
    block: int  # the most frames by which the clock may move at once
    start: int  # the clock's first and last times, from the first and the last output
    end: int


class _Pool:
    """Vectors end to end, each on a cache line of its own."""

    def __init__(self, dtype: Any) -> None:
        self._parts = [np.zeros(0, dtype)]
        self._size = 0

    def add(self, values: Any) -> int:
        part = np.zeros(padded(len(values), _LINE), self._parts[0].dtype)
        part[: len(values)] = values
        self._parts.append(part)
        self._size += len(part)
        _check_size(self._size)
        return self._size - len(part)

    def array(self) -> Array:
        return np.concatenate(self._parts, out=aligned(self._size, self._parts[0].dtype))


class NetworkProgram:
    """The tables for the output at every `subsampling`-th frame. It keeps only packed weights."""

    def __init__(self, output: Step, subsampling: int, *, quantised: bool) -> None:
        order = schedule(folded(output))
        self.subsampling = subsampling
        self.lag = order.lags[order.steps[-1]]
        self.runs_backwards = any(group.stride < 0 for group in order.groups)
        self.ignores_edges = not any(group.stride for group in order.groups) and all(
            order.reach(side, max(output.input.context[side], 0)) == order.reach(side, math.inf)
            for side in (0, 1)
        )
        """Whether more context than the least changes nothing, so that chunks may be joined."""
        self._index = {step: index for index, step in enumerate(order.steps)}
        self._numbers, self._sizes = _Pool(np.float32), _Pool(np.int64)
        self._numbers.add(np.zeros(max(max(s.dim, s.input.dim) for s in order.steps)))
        self._terms: list[tuple[int, ...]] = []

        steps, phases = np.zeros(len(self._index), _STEP), order.phases(subsampling)
        small = _worth_quantising(order.steps) if quantised else set()
        ends = np.cumsum([packed_bytes(s.weights, quantised=s in small) for s in order.steps])
        weights = aligned(ends[-1], np.int8)
        for step, row, room in zip(order.steps, steps, np.split(weights, ends)):
            row["lag"], row["phases"] = order.lags[step], sum(1 << phase for phase in phases[step])
            row["spacing"] = math.gcd(subsampling, *(p - min(phases[step]) for p in phases[step]))
            row["weights"], row["is_quantised"] = ends[self._index[step]] - len(room), step in small
            self._add_step(step, row, room)
        groups = [
            (self._index[steps[0]], self._index[steps[-1]] + 1, stride)
            for steps, stride in order.groups
        ]
        terms, numbers = np.array(self._terms, _TERM), self._numbers.array()
        sizes = self._sizes.array() if small or not all(map(_is_plain, order.steps)) else None
        self.tables = Tables(np.array(groups, _GROUP), steps, terms, numbers, sizes, weights)
        del self._numbers, self._sizes, self._terms
        self._schedule = order
        self._layouts: dict[tuple[int, int, int], MemoryPlan] = {}

    def layout(self, left: int, right: int, frames: int) -> MemoryPlan:
        """Plan for so much context, and for `frames` at once if a recurrence runs backwards."""
        if (key := (left, right, frames)) not in self._layouts:
            self._layouts[key] = _layout(self._schedule, self.tables.steps, *key)
        return self._layouts[key]

    def _add_step(self, step: Step, row: Any, room: Array) -> None:
        rows = step.input
        if step.operation == Operation.AFFINE:
            weights, bias = step.weights, step.bias
            row["outputs"], row["depth"] = weights.shape
            if row["is_quantised"]:  # which is better done to inputs that are still normalised
                weights, units = quantise(weights)
                row["scales"] = self._numbers.add(units)
                row["sums"] = self._numbers.add(units * weights.sum(axis=1))
                weights = weights.astype(np.int8)
            elif is_plain_affine(step):
                rows, weights, bias = fold_scales(step)
            pack(weights, room)
            row["bias"] = self._numbers.add(bias)
            step.weights = step.weights[:0].copy()
        row["operation"], row["activation"] = step.operation, step.activation
        row["dim"], row["width"], row["factor"] = step.dim, rows.dim, step.factor
        row["sizes"], row["first_term"] = self._sizes.add(step.sizes), len(self._terms)
        self._add_terms(rows)
        row["end_term"] = len(self._terms)

    def _add_terms(self, rows: Expression) -> None:
        """Write each column first with SET or MOVE, and only then with ADD."""
        constant, written = self._numbers.add(rows.constant), 0

        def fill(start: int, stop: int) -> None:
            if start < stop:
                self._terms.append((-1, 0, 0, start, stop - start, 1, 0, SET, 0, constant + start))

        for term in sorted(rows.terms, key=lambda term: term.column):
            if term.column < written:
                mode = ADD
                fill(written, term.end)
            else:
                is_bare = (term.scale == 1).all() and not rows.constant[
                    term.column : term.end
                ].any()
                mode = MOVE if is_bare else SET
                fill(written, term.column)
            written = max(written, term.end)
            scale = 0 if mode == MOVE else self._numbers.add(term.scale)
            source = self._index[term.step], term.offset, term.first
            place = term.column, len(term.scale), term.period, term.phase
            self._terms.append((*source, *place, mode, scale, constant + term.column))
        fill(written, rows.dim)


def _check_size(numbers: int) -> None:
    if numbers > _MAX_NUMBERS:
        raise NetworkError("its layers need more than the limit of 1 GB of working memory")


def _is_plain(step: Step) -> bool:
    if step.operation == Operation.AFFINE:
        return step.activation <= Activation.RELU
    return step.operation < Operation.AFFINE and step.activation == Activation.NONE


def _worth_quantising(steps: list[Step]) -> set[Step]:
    """Choose the large matrices that follow a nonlinearity: raw features vary too much in size."""
    late: set[Step] = set()
    for step in steps:
        if step.activation != Activation.NONE or step.sources & late:
            late.add(step)
    return {
        step
        for step in steps
        if step.weights.size >= _FEWEST_QUANTISED
        and PANEL <= step.weights.shape[1] <= DEEPEST
        and step.sources <= late
    }


def _layout(order: StepOrder, steps: Array, left: int, right: int, frames: int) -> MemoryPlan:
    spans = np.zeros(len(steps), _SPAN)
    spans["before"] = np.maximum(order.reach(0, left), -NEVER)
    spans["after"] = np.maximum(order.reach(1, right), -NEVER)
    start, end = (steps["lag"] - spans["before"]).min(), (steps["lag"] + spans["after"]).max()
    block = frames + end - start if frames else max(TILE, TILE // 2 * steps["spacing"][-1])
    history = order.history()
    spans["rows"] = (np.array([history[s] for s in order.steps]) + block) // steps["spacing"] + 2
    spans["rows"][-1] = 0
    # A tile's gathered inputs, the same as bytes, their scales, and its products.
    blocks = steps["dim"] // np.where(steps["outputs"], steps["outputs"], steps["dim"])
    row = 2 * np.maximum(steps["depth"], steps["width"] // blocks) + steps["outputs"] + 4 * PANEL
    scratch = (np.where(steps["outputs"], np.maximum(TILE, blocks), 1) * row).max() + 4 * _LINE
    sizes = [padded(scratch, _LINE), *(spans["rows"] * padded(steps["dim"], _LINE))]
    *starts, size = np.cumsum(sizes).tolist()
    spans["start"] = starts
    _check_size(size)
    return MemoryPlan(spans, size, int(block), int(start), int(end))
