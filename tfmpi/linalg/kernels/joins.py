"""The star products of a stack of small scatterers, pair by pair within the processor's cache.

A stack is given as real numbers [block, row, part of a column], so that one kernel serves both real
and complex ones. `ports` are a block's kept ports, and then its `size` shared ones.
"""

import functools

import numpy as np

from tfmpi._types import Array
from tfmpi.linalg.kernels import compiling
from tfmpi.linalg.kernels.blas import multiply
from tfmpi.linalg.kernels.compiling import compiled_loop, inlined
from tfmpi.linalg.kernels.lanes import (
    LANES,
    broadcast,
    load,
    minus_product,
    plus_product,
    store,
    zeros,
)

_LEAST_FOR_BLAS = 12  # shared ports


def star_products(a: Array, b: Array, ports_a: Array, ports_b: Array, size: int) -> Array:
    kept, kind = (len(ports_a) - size, len(ports_b) - size), np.result_type(a, b)
    width = sum(kept)
    result = np.empty((len(a), width, width), kind)
    shapes = *[(size, size)] * 3, *[(size, width)] * 4, (max(kept), size), (max(kept), width)
    # Matrices with whole registers along both axes, and the integers for BLAS.
    room = [np.zeros([n + -n % LANES for n in shape], complex) for shape in shapes]
    a, b = (np.require(stack, kind, ["C", "W"]).view(float) for stack in (a, b))
    _join(a, b, ports_a, ports_b, size, result.view(float), (*room, np.empty(6, np.int32)))
    return result


@functools.cache
def compile_kernels() -> None:
    """Call this before the first join."""

    def use() -> None:
        one, ports = np.zeros((1, 1, 1)), np.zeros(1, np.int64)
        star_products(one, one, ports, ports, 0)

    compiling.compile_once(__name__, "network", use)


@compiled_loop
def _join(
    a: Array,
    b: Array,
    ports_a: Array,
    ports_b: Array,
    size: int,
    result: Array,
    room: tuple[Array, ...],
) -> None:
    m, n, parts = len(ports_a) - size, len(ports_b) - size, a.shape[2] // len(ports_a)
    kept_a, kept_b, seam_a, seam_b = ports_a[:m], ports_b[:n], ports_a[m:], ports_b[n:]
    a_back, b_back, loop, a_in, sources, into_a, into_b, out, leaving, integers = room
    for block in range(len(a)):
        _gather(a_back, 0, a[block], seam_a, seam_a, parts)
        _gather(b_back, 0, b[block], seam_b, seam_b, parts)
        _gather(a_in, 0, a[block], seam_a, kept_a, parts)
        _product(loop, b_back, a_back, size, size, integers)
        _round_trips(loop, size)
        _product(sources, b_back, a_in, size, size, integers)
        _gather(sources, m, b[block], seam_b, kept_b, parts)
        _product(into_a, loop, sources, size, size, integers)
        _product(into_b, a_back, into_a, size, size, integers)
        for row in range(size):
            for column in range(m):
                into_b[row, column] += a_in[row, column]
        _gather(out, 0, a[block], kept_a, seam_a, parts)
        _product(leaving, out, into_a, m, size, integers)
        _write(result[block], 0, leaving, a[block], kept_a, parts)
        _gather(out, 0, b[block], kept_b, seam_b, parts)
        _product(leaving, out, into_b, n, size, integers)
        _write(result[block], m, leaving, b[block], kept_b, parts)


@inlined
def _gather(
    target: Array, first: int, matrix: Array, rows: Array, columns: Array, parts: int
) -> None:
    for row in range(len(rows)):
        source, own = matrix[rows[row]], target[row, first:]
        if parts == 1:
            for column in range(len(columns)):
                own[column] = source[np.uint64(columns[column])]
        else:
            for column in range(len(columns)):
                at = np.uint64(2 * columns[column])
                own[column] = complex(source[at], source[at + np.uint64(1)])


@inlined
def _write(
    result: Array, first: int, leaving: Array, matrix: Array, kept: Array, parts: int
) -> None:
    """The rows of one block's kept ports: what leaves by way of the seam, and what passes it by."""
    for row in range(len(kept)):
        source, own, target = matrix[kept[row]], leaving[row], result[first + row]
        direct = own[first:]
        if parts == 1:
            for column in range(len(kept)):
                direct[column] += source[np.uint64(kept[column])]
            for column in range(len(result)):
                target[column] = own[column].real
        else:
            for column in range(len(kept)):
                at = np.uint64(2 * kept[column])
                direct[column] += complex(source[at], source[at + np.uint64(1)])
            for column in range(len(result)):
                target[2 * column], target[2 * column + 1] = own[column].real, own[column].imag


@inlined
def _product(
    target: Array, left: Array, right: Array, rows: int, inner: int, integers: Array
) -> None:
    """Of the first rows and columns of `left`, with as many rows of `right`."""
    if min(rows, inner) >= _LEAST_FOR_BLAS:
        multiply(target[:rows], left[:rows, :inner], right[:inner], False, integers)
        return
    width, step = target.shape[1], left.shape[1]
    for row in range(0, rows, 4):
        for column in range(0, width, LANES):
            s0, s1, s2, s3 = zeros(), zeros(), zeros(), zeros()
            for k in range(inner):
                value, at = load(right, k * width + column), row * step + k
                s0 = plus_product(s0, broadcast(left, at), value)
                s1 = plus_product(s1, broadcast(left, at + step), value)
                s2 = plus_product(s2, broadcast(left, at + 2 * step), value)
                s3 = plus_product(s3, broadcast(left, at + 3 * step), value)
            at = row * width + column
            store(target, at, s0)
            store(target, at + width, s1)
            store(target, at + 2 * width, s2)
            store(target, at + 3 * width, s3)


@inlined
def _round_trips(loop: Array, size: int) -> None:
    """(1 − loop)⁻¹ in place, by Gauss and Jordan. A norm of at most 1 needs no pivoting."""
    width = loop.shape[1]
    for row in range(size):
        for column in range(size):
            loop[row, column] = -loop[row, column]
        loop[row, row] += 1
    for k in range(size):
        pivot = loop[k, k]
        inverse = np.conj(pivot) * (1 / (pivot.real**2 + pivot.imag**2))
        loop[k, k] = 1
        for column in range(size):
            loop[k, column] *= inverse
        for row in range(size):
            if row != k:
                weight = broadcast(loop, row * width + k)
                loop[row, k] = 0
                for column in range(0, width, LANES):
                    at = row * width + column
                    rest = minus_product(load(loop, at), weight, load(loop, k * width + column))
                    store(loop, at, rest)
