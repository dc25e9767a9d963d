"""Compiled pieces for loops that call a kernel by its address."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from selectivity.data.arrays import Array
from selectivity.inference.kernel.jit import njit

SUMS = {"reassoc", "contract", "nsz"}


@intrinsic
def call_kernel(_: Any, address: Any, n: Any, rows: Any, scalars: Any, out: Any) -> Any:
    """Call the kernel at `address` on three contiguous arrays."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointers = [
            context.make_array(kind)(context, builder, value).data
            for kind, value in zip(signature.args[2:], arguments[2:], strict=True)
        ]
        shape = ir.FunctionType(ir.VoidType(), [arguments[1].type, *(p.type for p in pointers)])
        builder.call(builder.inttoptr(arguments[0], shape.as_pointer()), [arguments[1], *pointers])
        return context.get_dummy_value()

    return types.void(types.int64, types.int64, rows, scalars, out), generate


@njit(cache=True, fastmath=SUMS, inline="always")
def dot(left: Array, right: Array) -> float:
    total = 0.0
    for i in range(len(left)):
        total += left[i] * right[i]
    return total


@njit(cache=True, fastmath=SUMS, inline="always")
def add_multiple(target: Array, factor: float, values: Array) -> None:
    for i in range(len(target)):
        target[i] += factor * values[i]
