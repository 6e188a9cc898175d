"""Matrix products of a few rows with packed weights, in float32 or with 8-bit weights.

A stream brings about seven rows at a time. BLAS would spend as long packing the weights as using
them, so here they are packed once, and read in order while the next panel is fetched. The sums of
a few rows by one panel stay in registers. Each sum runs over its inputs in order, so a row gets
the same bits whichever rows come with it.

The code is LLVM's portable vectors, but for two AVX2 instructions that have a portable twin.
Importing this module imports numba.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from kaldipy.kernels.jit import inner_kernel
from kaldipy.nnet.nnet3.weights import LEVELS, PANEL, RUN

Pointer = Any

_INT, _LONG, _BYTE = ir.IntType(32), ir.IntType(64), ir.IntType(8)
_FLOATS = ir.VectorType(ir.FloatType(), PANEL)
_HALF = PANEL // 2  # the outputs whose 8-bit sums fill 256 bits
_WORDS, _SHORTS = ir.VectorType(_INT, _HALF), ir.VectorType(ir.IntType(16), 2 * _HALF)
_BYTES = ir.VectorType(_BYTE, 4 * _HALF)
_PREFETCH = ir.FunctionType(ir.VoidType(), [_BYTE.as_pointer(), _INT, _INT, _INT])


def _address(_: Any, memory: Any, place: Any) -> Any:
    """`address(memory, place)`: a pointer to an item of a vector, or so far past a pointer."""

    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        start = values[0]
        if isinstance(memory, types.Array):
            start = context.make_array(memory)(context, builder, start).data
        return builder.gep(start, [values[1]])

    return types.CPointer(memory.dtype)(memory, types.intp), emit


def _as_bytes(_: Any, pointer: Any) -> Any:
    """`as_bytes(pointer)`: the same memory as uint8."""

    def emit(_: Any, builder: Any, __: Any, values: Any) -> Any:
        return builder.bitcast(values[0], _BYTE.as_pointer())

    return types.CPointer(types.uint8)(pointer), emit


def _has(context: Any, feature: str) -> bool:
    return f"+{feature}" in context.codegen().magic_tuple()[2].split(",")


def _rows_in_registers(context: Any, inputs: Any) -> int:
    if inputs.dtype != types.float32:
        return 4
    return 12 if _has(context, "avx512f") else 6


def _limits(_: Any, inputs: Any) -> Any:
    """`limits(inputs)`: the most rows of a `panel_product`, and the bytes of one weight."""

    def emit(context: Any, builder: Any, *_: Any) -> Any:
        values = _rows_in_registers(context, inputs), inputs.dtype.bitwidth // 8
        return cgutils.pack_array(builder, list(map(_LONG, values)))

    return types.UniTuple(types.intp, 2)(inputs), emit


def _load(builder: Any, pointer: Any, place: int, kind: Any) -> Any:
    place = builder.gep(pointer, [_LONG(place)])
    return builder.load(builder.bitcast(place, kind.as_pointer()), align=1)


def _broadcast(builder: Any, pointer: Any, place: int, kind: Any) -> Any:
    value = _load(builder, pointer, place, ir.VectorType(kind.element, 1))
    return builder.shuffle_vector(value, value, ir.VectorType(_INT, kind.count)(None))


def _call(builder: Any, name: str, result: Any, *values: Any) -> Any:
    kind = ir.FunctionType(result, [value.type for value in values])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), values)


def _halves(builder: Any, lanes: Any, shift: Any) -> list[Any]:
    """Split each lane into its low and high half, widened with or without sign by `shift`."""
    bits = lanes.type([lanes.type.element.width // 2] * lanes.type.count)
    return [shift(builder.shl(lanes, bits), bits), shift(lanes, bits)]


def _pair_products(builder: Any, inputs: Any, weights: Any, has_avx2: bool) -> Any:
    """Multiply unsigned bytes by signed ones, and add each two in 16 bits."""
    if has_avx2:
        both = (builder.bitcast(each, _BYTES) for each in (inputs, weights))
        return _call(builder, "llvm.x86.avx2.pmadd.ub.sw", _SHORTS, *both)
    unsigned = _halves(builder, builder.bitcast(inputs, _SHORTS), builder.lshr)
    return builder.add(*map(builder.mul, unsigned, _halves(builder, weights, builder.ashr)))


def _pair_sums(builder: Any, shorts: Any, has_avx2: bool) -> Any:
    """Add each two 16-bit numbers in 32 bits."""
    if has_avx2:
        return _call(builder, "llvm.x86.avx2.pmadd.wd", _WORDS, shorts, _SHORTS([1] * 2 * _HALF))
    return builder.add(*_halves(builder, builder.bitcast(shorts, _WORDS), builder.ashr))


def _add_floats(builder: Any, inputs: Any, weights: Any, sums: list[Any], _: bool) -> None:
    """Add one input's products to a row's sums."""
    factors = _broadcast(builder, inputs, 0, _FLOATS), _load(builder, weights, 0, _FLOATS)
    term = builder.fmul(*factors, flags=["contract"])
    builder.store(builder.fadd(builder.load(sums[0]), term, flags=["contract"]), sums[0])


def _add_bytes(builder: Any, inputs: Any, weights: Any, sums: list[Any], has_avx2: bool) -> None:
    """Add the products of a run of inputs to a row's sums."""
    shorts = [_SHORTS(None)] * len(sums)
    for first in range(0, RUN, 4):
        four = _broadcast(builder, inputs, first, _WORDS)
        for half, before in enumerate(shorts):
            theirs = _load(builder, weights, first * PANEL + half * _BYTES.count, _SHORTS)
            shorts[half] = builder.add(before, _pair_products(builder, four, theirs, has_avx2))
    for total, part in zip(sums, shorts):
        builder.store(builder.add(builder.load(total), _pair_sums(builder, part, has_avx2)), total)
    if has_avx2:  # each row loads the weights anew, since its 16 registers cannot keep them
        builder.asm(ir.FunctionType(ir.VoidType(), []), "", "~{memory}", [], side_effect=True)


def _emit_panel(builder: Any, count: int, is_float: bool, has_avx2: bool, values: Any) -> None:
    inputs, _, depth, panel, out, stride, ahead, passes = values
    add, kinds = (_add_floats, [_FLOATS]) if is_float else (_add_bytes, [_WORDS] * 2)
    run, size = (1, 4) if is_float else (RUN, 1)
    pace = builder.udiv(builder.add(_LONG(run * size * PANEL - 1), passes), passes)
    rows = [builder.gep(inputs, [builder.mul(depth, _LONG(row))]) for row in range(count)]
    sums = [[cgutils.alloca_once_value(builder, kind(None)) for kind in kinds] for _ in rows]
    prefetch = builder.module.declare_intrinsic("llvm.prefetch", [ahead.type], _PREFETCH)
    with cgutils.for_range(builder, builder.udiv(depth, _LONG(run))) as loop:
        later = builder.gep(ahead, [builder.mul(loop.index, pace)])
        for line in range(len(kinds)):
            builder.call(prefetch, [builder.gep(later, [_LONG(64 * line)]), *map(_INT, (0, 2, 1))])
        weights = builder.gep(panel, [builder.mul(loop.index, _LONG(run * size * PANEL))])
        for row, totals in zip(rows, sums):
            at = builder.gep(row, [builder.mul(loop.index, _LONG(run))])
            add(builder, at, weights, totals, has_avx2)
    floats = ir.VectorType(ir.FloatType(), kinds[0].count)
    for row, totals in enumerate(sums):
        results = builder.gep(out, [builder.mul(stride, _LONG(row))])
        for part, total in enumerate(map(builder.load, totals)):
            place = builder.gep(builder.bitcast(results, floats.as_pointer()), [_LONG(part)])
            builder.store(total if is_float else builder.sitofp(total, floats), place, align=4)


def _panel_product(
    _: Any,
    inputs: Any,
    count: Any,
    depth: Any,
    panel: Any,
    out: Any,
    stride: Any,
    ahead: Any,
    passes: Any,
) -> Any:
    """Multiply `count` rows by one panel, and prefetch from `ahead` one pass's share of a panel."""

    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        is_float, has_avx2 = inputs.dtype == types.float32, _has(context, "avx2")
        for rows in range(1, _rows_in_registers(context, inputs) + 1):
            with builder.if_then(builder.icmp_signed("==", values[1], _LONG(rows))):
                _emit_panel(builder, rows, is_float, has_avx2, values)
        return context.get_dummy_value()

    long = types.intp
    return types.none(inputs, long, long, panel, out, long, ahead, long), emit


def _quantise_row(_: Any, row: Any, depth: Any, levels: Any, grid: Any) -> Any:
    """Write `PANEL` or more floats as bytes, and in `grid` the lowest and the worth of a level."""

    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        row, depth, levels, grid = values
        last, number = builder.sub(depth, _LONG(PANEL)), _FLOATS.element

        def blocks() -> Iterator[tuple[Any, Any]]:
            """Emit a loop over the row, whose last turn overlaps the one before."""
            with cgutils.for_range_slice(builder, _LONG(0), depth, _LONG(PANEL)) as (start, _):
                start = builder.select(builder.icmp_signed("<", start, last), start, last)
                yield start, _load(builder, builder.gep(row, [start]), 0, _FLOATS)

        def extreme(order: str, left: Any, right: Any) -> Any:
            return builder.select(builder.fcmp_ordered(order, left, right), left, right)

        first = _load(builder, row, 0, _FLOATS)
        ends = {order: cgutils.alloca_once_value(builder, first) for order in "<>"}
        for _, block in blocks():
            for order, end in ends.items():
                builder.store(extreme(order, builder.load(end), block), end)
        low, high = (
            _call(builder, f"llvm.vector.reduce.f{name}.v{PANEL}f32", number, builder.load(end))
            for name, end in zip(("min", "max"), ends.values())
        )
        unit = builder.fadd(builder.fdiv(builder.fsub(high, low), number(LEVELS)), number(2**-60))
        builder.store(low, grid)
        builder.store(unit, builder.gep(grid, [_LONG(1)]))
        lows = _broadcast(builder, grid, 0, _FLOATS)
        scales = builder.fdiv(_FLOATS([1.0] * PANEL), _broadcast(builder, grid, 1, _FLOATS))
        for start, block in blocks():
            exact = builder.fmul(builder.fsub(block, lows), scales)
            # Adding 2 ** 23 leaves the nearest whole number in the lowest bits.
            whole = builder.fadd(exact, _FLOATS([2.0**23] * PANEL))
            words = builder.bitcast(whole, ir.VectorType(_INT, PANEL))
            small = builder.trunc(words, ir.VectorType(_BYTE, PANEL))
            place = builder.bitcast(builder.gep(levels, [start]), small.type.as_pointer())
            builder.store(small, place, align=1)
        return context.get_dummy_value()

    return types.none(row, types.intp, levels, grid), emit


address: Any = intrinsic(_address)
as_bytes: Any = intrinsic(_as_bytes)
quantise_row: Any = intrinsic(_quantise_row)
limits: Any = intrinsic(_limits)
panel_product: Any = intrinsic(_panel_product)


@inner_kernel
def multiply(
    inputs: Pointer, rows: int, depth: int, weights: Pointer, out: Pointer, outputs: int
) -> None:
    """Set `out` (rows, outputs) to `inputs` (rows, depth) times packed weights.

    `outputs` is a multiple of `PANEL`. Inputs are float32, or else uint8 in whole runs.
    """
    most, size = limits(inputs)
    passes = (rows + most - 1) // most
    even, extra = divmod(rows, passes)
    length = PANEL * depth * size
    share = length // passes
    for column in range(0, outputs, PANEL):
        panel, row = address(weights, column * depth * size), 0
        for turn in range(passes):
            count = even + (turn < extra)
            source, target = address(inputs, row * depth), address(out, row * outputs + column)
            ahead = address(panel, length + turn * share)
            panel_product(source, count, depth, panel, target, outputs, ahead, passes)
            row += count
