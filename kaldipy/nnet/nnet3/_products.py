"""Matrix products of a few rows with packed weights, in float32 or with 8-bit weights.

A stream brings about seven rows at a time. BLAS would spend as long packing the weights as using
them, so here they are packed once, and read in order while the next panel is fetched. The sums of
a few rows by one panel stay in registers. Each sum runs over its inputs in order, so a row gets
the same bits whichever rows come with it.

The code is LLVM's portable vectors, with nothing of one processor. Importing this imports numba.
"""

from __future__ import annotations

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from kaldipy.kernels.jit import inner_kernel
from kaldipy.nnet.nnet3.program import PANEL

Pointer = Any

_INT, _LONG, _BYTE = ir.IntType(32), ir.IntType(64), ir.IntType(8)
_FLOATS, _INTS = ir.VectorType(ir.FloatType(), PANEL), ir.VectorType(_INT, PANEL)
_PREFETCH = ir.FunctionType(ir.VoidType(), [_BYTE.as_pointer(), _INT, _INT, _INT])


def _address(_: Any, memory: Any, place: Any) -> Any:
    """`address(memory, place)`: a pointer to an item of a vector, or so far past a pointer."""

    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        start = values[0]
        if isinstance(memory, types.Array):
            start = context.make_array(memory)(context, builder, start).data
        return builder.gep(start, [values[1]])

    return types.CPointer(memory.dtype)(memory, types.intp), emit


def _as_shorts(_: Any, pointer: Any) -> Any:
    """`as_shorts(pointer)`: the same memory as int16."""

    def emit(_: Any, builder: Any, __: Any, values: Any) -> Any:
        return builder.bitcast(values[0], ir.IntType(16).as_pointer())

    return types.CPointer(types.int16)(pointer), emit


def _rows_in_registers(context: Any) -> int:
    return 12 if "+avx512f" in context.codegen().magic_tuple()[2] else 6


def _most_rows(_: Any) -> Any:
    """`most_rows()`: how many rows `panel_product` takes on this processor."""
    return types.intp(), lambda context, *_: _LONG(_rows_in_registers(context))


def _load(builder: Any, pointer: Any, place: Any, kind: Any) -> Any:
    return builder.load(builder.bitcast(builder.gep(pointer, [place]), kind.as_pointer()), align=1)


def _shuffled(builder: Any, vector: Any, places: Any) -> Any:
    return builder.shuffle_vector(vector, vector, ir.VectorType(_INT, len(places))(list(places)))


def _float_terms(builder: Any, rows: list[Any], panel: Any, index: Any) -> list[Any]:
    weights = _load(builder, panel, builder.mul(index, _LONG(4 * PANEL)), _FLOATS)
    inputs = [_load(builder, row, index, ir.VectorType(ir.FloatType(), 1)) for row in rows]
    return [
        builder.fmul(_shuffled(builder, value, [0] * PANEL), weights, flags=["contract"])
        for value in inputs
    ]


def _integer_terms(builder: Any, rows: list[Any], panel: Any, index: Any) -> list[Any]:
    """Multiply pairs of inputs by pairs of weights and add each two: one instruction on x86."""
    shorts, wide = (ir.VectorType(ir.IntType(bits), 2 * PANEL) for bits in (16, 32))
    stored = ir.VectorType(_BYTE, 2 * PANEL)
    weights = builder.sext(
        _load(builder, panel, builder.mul(index, _LONG(2 * PANEL)), stored), wide
    )
    terms = []
    for row in rows:
        pair = _load(builder, row, builder.mul(index, _LONG(2)), ir.VectorType(_INT, 1))
        inputs = builder.bitcast(_shuffled(builder, pair, [0] * PANEL), shorts)
        products = builder.mul(builder.sext(inputs, wide), weights)
        halves = (_shuffled(builder, products, range(odd, 2 * PANEL, 2)) for odd in (0, 1))
        terms.append(builder.add(*halves))
    return terms


def _emit_panel(builder: Any, count: int, is_float: bool, values: Any) -> None:
    inputs, _, depth, panel, out, stride, ahead, pace = values
    rows = [builder.gep(inputs, [builder.mul(depth, _LONG(row))]) for row in range(count)]
    sums = [
        cgutils.alloca_once_value(builder, (_FLOATS if is_float else _INTS)(None)) for _ in rows
    ]
    prefetch = builder.module.declare_intrinsic("llvm.prefetch", [ahead.type], _PREFETCH)
    with cgutils.for_range(builder, depth if is_float else builder.ashr(depth, _LONG(1))) as loop:
        later = builder.gep(ahead, [builder.mul(loop.index, pace)])
        builder.call(prefetch, [later, _INT(0), _INT(2), _INT(1)])
        terms = (_float_terms if is_float else _integer_terms)(builder, rows, panel, loop.index)
        for total, term in zip(sums, terms):
            if is_float:
                builder.store(builder.fadd(builder.load(total), term, flags=["contract"]), total)
            else:
                builder.store(builder.add(builder.load(total), term), total)
    for row, total in enumerate(sums):
        result = builder.load(total) if is_float else builder.sitofp(builder.load(total), _FLOATS)
        place = builder.gep(out, [builder.mul(stride, _LONG(row))])
        builder.store(result, builder.bitcast(place, _FLOATS.as_pointer()), align=4)


def _panel_product(
    _: Any,
    inputs: Any,
    count: Any,
    depth: Any,
    panel: Any,
    out: Any,
    stride: Any,
    ahead: Any,
    pace: Any,
) -> Any:
    """Multiply `count` rows by one panel, and prefetch from `ahead`, `pace` bytes at each turn."""

    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        for rows in range(1, _rows_in_registers(context) + 1):
            with builder.if_then(builder.icmp_signed("==", values[1], _LONG(rows))):
                _emit_panel(builder, rows, inputs.dtype == types.float32, values)
        return context.get_dummy_value()

    long = types.intp
    return types.none(inputs, long, long, panel, out, long, ahead, long), emit


address: Any = intrinsic(_address)
as_shorts: Any = intrinsic(_as_shorts)
most_rows: Any = intrinsic(_most_rows)
panel_product: Any = intrinsic(_panel_product)


@inner_kernel
def multiply(
    inputs: Pointer, rows: int, depth: int, weights: Pointer, size: int, out: Pointer, outputs: int
) -> None:
    """Set `out` (rows, outputs) to `inputs` (rows, depth) times weights of `size` bytes each.

    `outputs` is a multiple of `PANEL`. Inputs are float32, or else int16 with an even depth.
    """
    passes = (rows + most_rows() - 1) // most_rows()
    even, extra = divmod(rows, passes)
    length = PANEL * depth * size
    share, pace = length // passes, (PANEL * max(size, 2) + passes - 1) // passes
    for column in range(0, outputs, PANEL):
        panel, row = address(weights, column * depth * size), 0
        for turn in range(passes):
            count = even + (turn < extra)
            panel_product(
                address(inputs, row * depth),
                count,
                depth,
                panel,
                address(out, row * outputs + column),
                outputs,
                address(panel, length + turn * share),
                pace,
            )
            row += count
