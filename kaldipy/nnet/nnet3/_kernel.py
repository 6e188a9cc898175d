"""The kernel that interprets a `NetworkProgram`. Importing this module imports numba.

Every place and size here was worked out by `program`, from sizes that the reader had checked.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from kaldipy.arrays import Array, Floats
from kaldipy.kernels.jit import inner_kernel, kernel, lean_kernel
from kaldipy.nnet.nnet3._products import Pointer, address, as_bytes, multiply, quantise_row
from kaldipy.nnet.nnet3.program import MOVE, SET, TILE
from kaldipy.nnet.nnet3.steps import Activation, Operation
from kaldipy.nnet.nnet3.weights import PANEL, RUN

_FEATURES, _IVECTORS, _COPY, _AFFINE, _PRODUCT, _SUM_GROUPS, _NORMALIZE, _ATTENTION = map(
    int, Operation
)
_NONE, _RELU, _SIGMOID, _TANH, _SQRT, _SOFTMAX, _LOG_SOFTMAX = map(int, Activation)
_ZERO, _HALF, _ONE, _TWO = map(np.float32, (0, 0.5, 1, 2))
_EARLIEST = 1 << 24  # makes times positive, and small enough to divide in 32 bits for months
_SMALLEST_SQUARE = 2.0**-66  # Kaldi's floor in NormalizeComponent


class _State(NamedTuple):
    """The tables, the working memory, and the times of the first and last output."""

    steps: Array
    spans: Array
    terms: Array
    numbers: Pointer
    memory: Pointer
    first: int
    last: int
    subsampling: int


@kernel(fastmath={"reassoc", "contract"})
def _dot(left: Pointer, right: Pointer, count: int) -> Any:
    total = _ZERO
    for index in range(count):
        total += left[index] * right[index]
    return total


@inner_kernel
def _copy(source: Pointer, target: Pointer, count: int) -> None:
    for index in range(count):
        target[index] = source[index]


@inner_kernel
def _activate(row: Pointer, count: int, activation: int) -> None:
    if activation == _RELU:
        for index in range(count):
            row[index] = (row[index] + abs(row[index])) * _HALF  # a choice becomes a masked store
    elif activation == _SIGMOID:
        for index in range(count):
            row[index] = _ONE / (_ONE + math.exp(-row[index]))
    elif activation == _TANH:
        for index in range(count):
            row[index] = _ONE - _TWO / (_ONE + math.exp(_TWO * row[index]))
    elif activation == _SQRT:
        for index in range(count):
            row[index] = math.sqrt(row[index])
    elif activation != _NONE:
        largest, total = row[0], 0.0
        for index in range(count):
            largest = row[index] if row[index] > largest else largest
        for index in range(count):
            total += math.exp(row[index] - largest)
        log_total = np.float32(math.log(total))
        for index in range(count):
            value = row[index] - largest - log_total
            row[index] = math.exp(value) if activation == _SOFTMAX else value


@inner_kernel
def _attend(step: Any, sizes: Pointer, window: Pointer, out: Pointer) -> None:
    """A head's input is a key, a value, and a query with one more number for each frame."""
    heads, key, value, frames, now = sizes[0], sizes[1], sizes[2], sizes[3], sizes[4]
    width, weights = step.width // frames, address(window, step.width)
    for head in range(heads):
        inputs = address(window, head * (width // heads))
        query = address(inputs, now * width + key + value)
        for frame in range(frames):
            match = _dot(query, address(inputs, frame * width), key)
            weights[frame] = step.factor * match + query[key + frame]
        _activate(weights, frames, _SOFTMAX)
        result = address(out, head * (step.dim // heads))
        for index in range(value):
            total = _ZERO
            for frame in range(frames):
                total += weights[frame] * inputs[frame * width + key + index]
            result[index] = total
        _copy(weights, address(result, value), step.dim // heads - value)


@inner_kernel
def _operate(step: Any, sizes: Pointer, row: Pointer, out: Pointer) -> None:
    """Do one of the operations that take a row at a time."""
    if step.operation == _PRODUCT:
        _copy(row, out, step.dim)
        for block in range(1, step.width // step.dim):
            factor = address(row, block * step.dim)
            for index in range(step.dim):
                out[index] *= factor[index]
    elif step.operation == _SUM_GROUPS:
        member = 0
        for index in range(step.dim):
            total = _ZERO
            while member < sizes[index]:
                total += row[sizes[step.dim + member]]
                member += 1
            out[index] = total
    elif step.operation == _NORMALIZE:
        size, blocks = sizes[0], step.width // sizes[0]
        for block in range(blocks):
            values, result = address(row, block * size), address(out, block * (step.dim // blocks))
            square = _dot(values, values, size) / (size * step.factor * step.factor)
            scale = np.float32(1 / math.sqrt(max(square, _SMALLEST_SQUARE)))
            for index in range(size):
                result[index] = values[index] * scale
            if step.dim > step.width:
                result[size] = math.log(step.factor / scale)
    else:
        _attend(step, sizes, row, out)


@inner_kernel
def _ring_row(memory: Pointer, step: Any, span: Any, time: int) -> Pointer:
    """Find where a step keeps its row of this time."""
    slot = np.uint64(time + _EARLIEST) // np.uint64(step.spacing) % np.uint64(span.rows)
    return address(memory, span.start + np.int64(slot) * ((step.dim + PANEL - 1) & -PANEL))


@inner_kernel
def _gather(state: _State, step: Any, time: int, row: Pointer) -> None:
    """Put together a step's input at one time."""
    numbers = state.numbers
    for number in range(step.first_term, step.end_term):
        term, source = state.terms[number], numbers
        then, width = time + term.offset, term.width
        if term.source >= 0 and (term.period == 1 or time % term.period == term.phase):
            span = state.spans[term.source]
            if state.first - span.before <= then <= state.last + span.after:
                source = _ring_row(state.memory, state.steps[term.source], span, then)
                source = address(source, term.first)
        target, scale = address(row, term.column), address(numbers, term.scale)
        if term.mode == MOVE:
            _copy(source, target, width)
        elif term.mode == SET:
            constant = address(numbers, term.constant)
            for index in range(width):
                target[index] = constant[index] + scale[index] * source[index]
        else:
            for index in range(width):
                target[index] += scale[index] * source[index]


@inner_kernel
def _finish(step: Any, numbers: Pointer, products: Pointer, grid: Pointer, out: Pointer) -> None:
    """Undo a row's quantisation, add the bias, and apply the activation if it is a ReLU."""
    bias = address(numbers, step.bias)
    floor = _ZERO if step.activation == _RELU else np.float32(-np.inf)
    if step.is_quantised:
        scales, sums = address(numbers, step.scales), address(numbers, step.sums)
        low, unit = grid[0], grid[1]
        for index in range(step.outputs):
            value = products[index] * scales[index] * unit + sums[index] * low + bias[index]
            out[index] = floor if value < floor else value
    else:
        for index in range(step.outputs):
            value = products[index] + bias[index]
            out[index] = floor if value < floor else value


@inner_kernel
def _repeats(row: Pointer, width: int) -> bool:
    """Say whether a row equals the one before it."""
    index = 0
    while index < width and row[index] == row[index - width]:
        index += 1
    return index == width


@inner_kernel
def _run_tile(
    state: _State, weights: Pointer, sizes: Array | None, index: int, start: int, end: int
) -> int:
    """Give as many of an affine step's rows as fit a tile, and return the time after them.

    Equal inputs in a row are multiplied once. The padding around an utterance makes many.
    """
    step, tile = state.steps[index], state.memory
    depth, outputs = step.depth, (step.outputs + PANEL - 1) & -PANEL
    blocks = step.dim // step.outputs
    time, rows, count, is_new = start, 0, 0, 0  # `is_new` has a bit for each row
    while time <= end and (count == 0 or (count + 1) * blocks <= TILE):
        if step.phases >> time % state.subsampling & 1:
            _gather(state, step, time, address(tile, rows * depth))
            if rows == 0 or not _repeats(address(tile, rows * depth), step.width):
                rows, is_new = rows + blocks, is_new | 1 << count
            count += 1
        time += 1
    if rows == 0:
        return time
    products = address(tile, (rows * depth + PANEL - 1) & -PANEL)
    grids, matrix = address(products, rows * outputs), address(weights, step.weights)
    if sizes is not None and step.is_quantised:
        levels, length = as_bytes(address(grids, 2 * rows)), (depth + RUN - 1) & -RUN
        for row in range(rows):
            inputs, grid = address(tile, row * depth), address(grids, 2 * row)
            quantise_row(inputs, depth, address(levels, row * length), grid)
        multiply(levels, rows, length, matrix, products, outputs)
    else:
        multiply(tile, rows, depth, matrix, products, outputs)
    row = -blocks
    for then in range(start, time):
        if step.phases >> then % state.subsampling & 1:
            row, is_new = row + blocks * (is_new & 1), is_new >> 1
            target = _ring_row(state.memory, step, state.spans[index], then)
            for block in range(blocks):
                sums, grid = address(products, (row + block) * outputs), 2 * (row + block)
                part = address(target, block * step.outputs)
                _finish(step, state.numbers, sums, address(grids, grid), part)
    return time


@lean_kernel
def run(
    groups: Array,
    steps: Array,
    terms: Array,
    numbers: Floats,
    sizes: Array | None,
    weights: Array,
    spans: Array,
    memory: Floats,
    features: Floats,
    ivectors: Floats,
    out: Floats,
    times: tuple[int, ...],
) -> None:
    """Move the clock, and write the output rows that this makes ready.

    `times` are the clock's next and last time, the most frames that it may move at once, the
    times of the first and last output of all, those of the first rows of `features` and of `out`,
    and the subsampling. The first and last rows of the inputs stand for any beyond them.

    Without `sizes`, the code for all but a plain float32 TDNN is left out, and never compiled.
    """
    clock, stop, block, first, last, origin, out_origin, subsampling = times
    state = _State(
        steps, spans, terms, address(numbers, 0), address(memory, 0), first, last, subsampling
    )
    while clock <= stop:
        frames = min(block, stop + 1 - clock)
        for number in range(len(groups)):
            group, done = groups[number], 0
            while done < frames:
                count = min(abs(group.stride), frames - done) if group.stride else frames
                now = clock + (frames - done - count if group.stride < 0 else done)
                done += count
                for index in range(group.first, group.end):
                    step, span = steps[index], spans[index]
                    start = max(now - step.lag, first - span.before)
                    end = min(now + count - 1 - step.lag, last + span.after)
                    time = start
                    while step.operation == _AFFINE and time <= end:
                        time = _run_tile(state, address(weights, 0), sizes, index, time, end)
                    for time in range(start, end + 1):
                        if not step.phases >> time % subsampling & 1:
                            continue
                        if index == len(steps) - 1:
                            row = address(out, (time - out_origin) // subsampling * step.dim)
                        else:
                            row = _ring_row(state.memory, step, span, time)
                        if step.operation <= _IVECTORS:
                            given = features if step.operation == _FEATURES else ivectors
                            place = min(max(time - origin, 0), len(given) - 1)
                            _copy(address(given, place * step.dim), row, step.dim)
                        elif step.operation == _COPY:
                            _gather(state, step, time, row)
                        if sizes is not None:
                            if step.operation > _AFFINE:
                                _gather(state, step, time, state.memory)
                                _operate(step, address(sizes, step.sizes), state.memory, row)
                            if step.operation != _AFFINE or step.activation != _RELU:
                                _activate(row, step.dim, step.activation)
        clock += frames
