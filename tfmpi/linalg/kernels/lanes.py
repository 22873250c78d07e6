"""Four complex numbers in one vector register, for the compiled loops.

Most fronts are too small for BLAS, and their loops too short for the compiler to vectorize. LLVM
maps these operations to whatever vector instructions the processor has. An index counts the items
of a contiguous complex array as if it were flat, and is not checked.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

from tfmpi._types import Array

LANES = 4
_PARTS = 2 * LANES
_REGISTER = ir.VectorType(ir.DoubleType(), _PARTS)


class _LanesType(types.Type):
    pass


_LANES = _LanesType("Lanes")
register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _REGISTER))


def aligned(rows: int, columns: int) -> Array:
    """An empty complex array whose registers do not straddle the processor's cache lines."""
    memory = np.empty(rows * columns + LANES, complex)
    first = -memory.ctypes.data // memory.itemsize % LANES
    return memory[first : first + rows * columns].reshape(rows, columns)


def _address(context: Any, builder: Any, signature: Any, arguments: Any, of: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    return builder.bitcast(builder.gep(array.data, [arguments[1]]), of.as_pointer())


def _shuffled(builder: Any, vector: Any, order: list[int]) -> Any:
    mask = ir.Constant(ir.VectorType(ir.IntType(32), len(order)), order)
    return builder.shuffle_vector(vector, vector, mask)


@intrinsic
def zeros(typing: Any) -> Any:
    return _LANES(), lambda *_: ir.Constant(_REGISTER, [0.0] * _PARTS)


@intrinsic
def load(typing: Any, array: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments, _REGISTER), align=8)

    return _LANES(array, types.intp), generate


@intrinsic
def broadcast(typing: Any, array: Any, index: Any) -> Any:
    """One item in all lanes."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pair = ir.VectorType(ir.DoubleType(), 2)
        item = builder.load(_address(context, builder, signature, arguments, pair), align=8)
        return _shuffled(builder, item, [0, 1] * LANES)

    return _LANES(array, types.intp), generate


@intrinsic
def store(typing: Any, array: Any, index: Any, lanes: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, signature, arguments, _REGISTER)
        builder.store(arguments[2], address, align=8)
        return context.get_dummy_value()

    return types.void(array, types.intp, _LANES), generate


@intrinsic
def prefetch(typing: Any, array: Any, index: Any) -> Any:
    """Start to bring an item into the cache. It is harmless beyond the array's ends."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, signature, arguments, ir.IntType(8))
        flags = [ir.IntType(32)(flag) for flag in (0, 3, 1)]  # to read, into all caches, as data
        kind = ir.FunctionType(ir.VoidType(), [address.type, *(flag.type for flag in flags)])
        builder.call(
            builder.module.declare_intrinsic("llvm.prefetch.p0", (), kind), [address, *flags]
        )
        return context.get_dummy_value()

    return types.void(array, types.intp), generate


@intrinsic
def lane_sum(typing: Any, lanes: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        total = arguments[0]
        for distance in (4, 2):
            partners = _shuffled(builder, total, [part ^ distance for part in range(_PARTS)])
            total = builder.fadd(total, partners)
        parts = [builder.extract_element(total, ir.IntType(32)(part)) for part in (0, 1)]
        return cgutils.pack_struct(builder, parts)

    return types.complex128(_LANES), generate


def _accumulator(of_real: float, of_imaginary: float) -> Any:
    """total + (of_real Re a + i of_imaginary Im a) b, in two fused multiply-adds."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        total, a, b = arguments
        for part, signs in enumerate(([of_real, of_real], [-of_imaginary, of_imaginary])):
            left = _shuffled(builder, a, [index // 2 * 2 + part for index in range(_PARTS)])
            right = _shuffled(builder, b, [index ^ part for index in range(_PARTS)])
            right = builder.fmul(right, ir.Constant(_REGISTER, signs * LANES))
            product = builder.fmul(left, right, flags=["contract"])
            total = builder.fadd(total, product, flags=["contract"])
        return total

    def accumulate(typing: Any, total: Any, a: Any, b: Any) -> Any:
        return _LANES(_LANES, _LANES, _LANES), generate

    return intrinsic(accumulate)


plus_product = _accumulator(1.0, 1.0)  # total + a b
minus_product = _accumulator(-1.0, -1.0)  # total − a b
minus_conjugate_product = _accumulator(-1.0, 1.0)  # total − a* b
