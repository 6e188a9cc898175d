"""The processor's prefetch instruction, for kernels. Importing this module imports numba."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

FLOATS_A_LINE = 16
"""How many float32 numbers one prefetch brings."""

_INT, _ADDRESS = ir.IntType(32), ir.IntType(8).as_pointer()
_READ, _KEEP_CLOSE, _DATA = map(_INT, (0, 3, 1))
_TYPE = ir.FunctionType(ir.VoidType(), [_ADDRESS, _INT, _INT, _INT])


def _prefetch(_: Any, array: Any, place: Any) -> Any:
    """`prefetch(array, place)`: start to bring an item into the cache, without waiting for it.

    The place counts through all dimensions, and may lie past the end: nothing is read.
    """

    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        data = context.make_array(array)(context, builder, values[0]).data
        address = builder.bitcast(builder.gep(data, [values[1]]), _ADDRESS)
        function = builder.module.declare_intrinsic("llvm.prefetch", [address.type], _TYPE)
        builder.call(function, [address, _READ, _KEEP_CLOSE, _DATA])
        return context.get_dummy_value()

    return types.none(array, types.intp), emit


prefetch: Any = intrinsic(_prefetch)
