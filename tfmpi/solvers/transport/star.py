"""The star product of unitary scatterers, for a stack [block, port, port] of pairs at a time."""

from collections.abc import Callable
from itertools import pairwise, product
from typing import NamedTuple

import numpy as np

from tfmpi._types import Array

_MAX_TINY_SEAM, _MAX_TINY_PORTS = 2, 12
_MIN_RUN = 16  # consecutive ports, from which slices are faster than an index for each entry
_MAX_LAPACK_INVERSE = 48


class Ports:
    """Some rows or columns of a matrix, in a given order."""

    def __init__(self, numbers: Array) -> None:
        self.numbers = numbers
        step = -1 if len(numbers) > 1 and numbers[1] < numbers[0] else 1
        starts = np.flatnonzero(np.diff(numbers, prepend=-3) != step)
        # Each run is its place among these ports, and its place in the matrix.
        self.runs: list[tuple[slice, slice]] | None = None
        if len(numbers) >= _MIN_RUN * len(starts):
            self.runs = []
            for low, high in pairwise([*starts, len(numbers)]):
                stop = numbers[high - 1] + step
                old = slice(numbers[low], stop if stop >= 0 else None, step)
                self.runs.append((slice(low, high), old))

    def __len__(self) -> int:
        return len(self.numbers)


class Seam(NamedTuple):
    """Of one of the two blocks: the ports that remain, and those that face the other block."""

    kept: Ports
    shared: Ports


def star_product(a: Array, b: Array, seam_a: Seam, seam_b: Seam) -> Array:
    """What leaves either block by a shared port enters the other. The ports of `a` come first."""
    count, size, m, n = len(a), len(seam_a.shared), len(seam_a.kept), len(seam_b.kept)
    # Tiny matrices are multiplied entry by entry, with the stack along the fastest axis in memory.
    is_tiny = 0 < size <= _MAX_TINY_SEAM and m + n <= _MAX_TINY_PORTS
    times: Callable[..., Array] = _entrywise_product if is_tiny else np.matmul
    layout = _stack_fastest if is_tiny else np.ascontiguousarray
    a, b = layout(a), layout(b)
    a_back, a_in, a_out = _seam_blocks(a, seam_a)
    b_back, b_in, b_out = _seam_blocks(b, seam_b)

    loop = round_trips(times(b_back, a_back))
    into_a = np.empty_like(a, shape=(count, size, m + n))
    times(times(loop, b_back), a_in, out=into_a[:, :, :m])
    times(loop, b_in, out=into_a[:, :, m:])
    into_b = times(a_back, into_a)
    into_b[:, :, :m] += a_in
    result = np.empty_like(a, shape=(count, m + n, m + n))
    times(a_out, into_a, out=result[:, :m])
    times(b_out, into_b, out=result[:, m:])
    _add_block(result[:, :m, :m], a, seam_a.kept)
    _add_block(result[:, m:, m:], b, seam_b.kept)
    return result


def round_trips(loop: Array) -> Array:
    """(1 − loop)⁻¹ for a stack of matrices of norm at most 1.

    Large ones are halved, since products are twice as fast as LAPACK's inverse. That needs no
    pivoting: it closes one half of the ports first, which leaves another such loop.
    """
    size = loop.shape[-1]
    if size == 1:
        return np.asarray(1 / (1 - loop))
    if size == 2:  # LAPACK's overhead would be most of the time
        (a, c), (b, d) = (np.eye(2) - loop).T
        return np.asarray(np.array([[d, -c], [-b, a]]) / (a * d - b * c)).T
    if size <= _MAX_LAPACK_INVERSE:
        return np.linalg.inv(np.eye(size) - loop)
    low, high = slice(0, size // 2), slice(size // 2, size)
    first = round_trips(loop[:, low, low])
    to_low, to_high = first @ loop[:, low, high], loop[:, high, low] @ first
    result = np.empty(loop.shape, loop.dtype)
    result[:, high, high] = second = round_trips(loop[:, high, high] + loop[:, high, low] @ to_low)
    np.matmul(to_low, second, out=result[:, low, high])
    np.matmul(second, to_high, out=result[:, high, low])
    np.add(first, to_low @ result[:, high, low], out=result[:, low, low])
    return result


def reordered(matrix: Array, order: Array) -> Array:
    """The given rows and columns of one matrix."""
    ports = Ports(order)
    return np.asarray(_block(matrix[None], ports, ports)[0])


def _seam_blocks(matrices: Array, seam: Seam) -> tuple[Array, Array, Array]:
    """From the seam back into it, from the kept ports to the seam, and from the seam to those."""
    return (
        _block(matrices, seam.shared, seam.shared),
        _block(matrices, seam.shared, seam.kept),
        _block(matrices, seam.kept, seam.shared),
    )


def _block(matrices: Array, rows: Ports, columns: Ports) -> Array:
    if rows.runs and columns.runs:
        result = np.empty((len(matrices), len(rows), len(columns)), matrices.dtype)
        for (row, old_row), (column, old_column) in product(rows.runs, columns.runs):
            result[:, row, column] = matrices[:, old_row, old_column]
        return result
    if matrices.strides[0] == matrices.itemsize:
        return np.asarray(matrices.T[columns.numbers[:, None], rows.numbers].T)
    entries = np.add.outer(rows.numbers * matrices.shape[2], columns.numbers)
    return np.asarray(matrices.reshape(len(matrices), -1).take(entries, axis=1))


def _add_block(target: Array, matrices: Array, ports: Ports) -> None:
    if ports.runs is None:
        target += _block(matrices, ports, ports)
        return
    for (row, old_row), (column, old_column) in product(ports.runs, ports.runs):
        target[:, row, column] += matrices[:, old_row, old_column]


def _stack_fastest(matrices: Array) -> Array:
    return matrices if matrices.strides[0] == matrices.itemsize else np.asfortranarray(matrices)


def _entrywise_product(left: Array, right: Array, out: Array | None = None) -> Array:
    out = np.multiply(left[:, :, :1], right[:, :1], out=out, order="F")
    for k in range(1, left.shape[2]):
        out += np.multiply(left[:, :, k, None], right[:, None, k], order="F")
    return out
