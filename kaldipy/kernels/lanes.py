"""SIMD values for kernels: float32 numbers that are computed on together.

LLVM vectorises only innermost loops, and so cannot keep the running sums of a block of frames
in registers while it walks over the dimensions. Stating the vector outright does that. LLVM
splits it over whatever the machine has: `WIDTH` lanes are 4 AVX-512, 8 AVX2 or 16 NEON registers.

There are two widths, `WIDTH` and `NARROW`. Lanes support `+`, `-`, `*` and `/` with lanes of the
same width and with numbers. Importing this module imports numba.
"""

from __future__ import annotations

import functools
import inspect
import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import lower_builtin, models, register_model, type_callable

WIDTH = 64
NARROW = 16

_MANTISSA_BITS = 23
_EXPONENT_BIAS = 127


class _LanesType(types.Type):
    """The numba type of a value."""

    def __init__(self, width: int) -> None:
        super().__init__(f"Lanes{width}")
        self.vector = ir.VectorType(ir.FloatType(), width)


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: _LanesType) -> None:
        super().__init__(manager, lanes, lanes.vector)  # type: ignore[no-untyped-call]


_WIDE, _NARROW = _BOTH = _LanesType(WIDTH), _LanesType(NARROW)
_BUFFER = types.Array(types.float32, 2, "C")
_UNARY = [lanes(lanes) for lanes in _BOTH]
_BINARY = [
    lanes(*operands)
    for lanes in _BOTH
    for operands in [(lanes, lanes), (lanes, types.float32), (types.float32, lanes)]
]


def _instruction(*signatures: Any, name: Any = None) -> Callable[[Any], Any]:
    """Make a function that emits LLVM code callable from kernels, as itself or as `name`.

    It is given a builder, and each number among its arguments already repeated in every lane.
    """

    def register(emit: Any) -> Any:
        def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            lanes = next(kind for kind in (signature.return_type, *signature.args) if kind in _BOTH)
            values = list(values)
            for place, kind in enumerate(signature.args):
                if kind == types.float32:
                    values[place] = _in_every_lane(builder, values[place], lanes.vector)
                elif kind == _BUFFER:
                    data = context.make_array(kind)(context, builder, values[place]).data
                    values[place] = builder.bitcast(data, lanes.vector.as_pointer())
            return emit(builder, *values) or context.get_dummy_value()

        def match(*given: Any) -> Any:
            return next((each for each in signatures if all(map(_fits, given, each.args))), None)

        key = name or emit
        vars(match)["__signature__"] = inspect.signature(functools.partial(emit, None))
        type_callable(key)(lambda context: match)
        for signature in signatures:
            lower_builtin(key, *signature.args)(lower)
        return emit

    return register


def _fits(given: Any, wanted: Any) -> bool:
    return given == wanted or all(isinstance(kind, types.Number) for kind in (given, wanted))


def _in_every_lane(builder: Any, number: Any, vector: Any) -> Any:
    first = builder.insert_element(vector(ir.Undefined), number, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, _integers(vector)(0))


def _integers(vector: Any) -> Any:
    return ir.VectorType(ir.IntType(32), vector.count)


@_instruction(_WIDE(_BUFFER, types.intp))
def load(builder: Any, buffer: Any, row: Any) -> Any:
    """`load(buffer, row)`: one row of a float32 (rows, WIDTH) array."""
    return builder.load(builder.gep(buffer, [row]), align=4)


@_instruction(_NARROW(_BUFFER, types.intp))
def load_narrow(builder: Any, buffer: Any, row: Any) -> Any:
    """`load_narrow(buffer, row)`: one row of a float32 array, read as (rows, NARROW)."""
    return load(builder, buffer, row)


@_instruction(*(types.none(_BUFFER, types.intp, lanes) for lanes in _BOTH))
def store(builder: Any, buffer: Any, row: Any, lanes: Any) -> None:
    """`store(buffer, row, lanes)`: overwrite one row of a float32 array, as wide as the lanes."""
    builder.store(lanes, builder.gep(buffer, [row]), align=4)


@_instruction(_WIDE(types.float32))
def repeat(_: Any, number: Any) -> Any:
    """`repeat(number)`: the same number in `WIDTH` lanes."""
    return number


@_instruction(_NARROW(types.float32))
def repeat_narrow(_: Any, number: Any) -> Any:
    """`repeat_narrow(number)`: the same number in `NARROW` lanes."""
    return number


@_instruction(*_BINARY)
def maximum(builder: Any, left: Any, right: Any) -> Any:
    """`maximum(left, right)`: the larger in each lane; `right` where either is NaN."""
    return builder.select(builder.fcmp_ordered(">", left, right), left, right)


@_instruction(*_UNARY)
def settled(builder: Any, lanes: Any) -> Any:
    """`settled(lanes)`: the same lanes, but no later load is moved up to before this point.

    LLVM otherwise loads so early in an unrolled loop that its sums lose their registers.
    """
    builder.asm(ir.FunctionType(ir.VoidType(), []), "", "~{memory}", [], side_effect=True)
    return lanes


@_instruction(*_UNARY)
def power_of_two(builder: Any, whole: Any) -> Any:
    """`power_of_two(whole)`: 2 ** whole, for whole numbers from -126 to 127."""
    integers = _integers(whole.type)
    biased = builder.add(builder.fptosi(whole, integers), integers(_EXPONENT_BIAS))
    return builder.bitcast(builder.shl(biased, integers(_MANTISSA_BITS)), whole.type)


@_instruction(*_UNARY)
def exponent(builder: Any, positive: Any) -> Any:
    """`exponent(positive)`: the base-2 logarithm, rounded down."""
    integers = _integers(positive.type)
    biased = builder.lshr(builder.bitcast(positive, integers), integers(_MANTISSA_BITS))
    return builder.sitofp(builder.sub(biased, integers(_EXPONENT_BIAS)), positive.type)


def _arithmetic(opcode: str, *operators: Any) -> None:
    def emit(builder: Any, left: Any, right: Any) -> Any:
        # "contract" lets a product and a sum become one fused instruction, and nothing more.
        return getattr(builder, opcode)(left, right, flags=["contract"])

    for name in operators:
        _instruction(*_BINARY, name=name)(emit)


_arithmetic("fadd", operator.add, operator.iadd)
_arithmetic("fsub", operator.sub)
_arithmetic("fmul", operator.mul)
_arithmetic("fdiv", operator.truediv)
