"""The star product of unitary scatterers, for a stack [block, port, port] of pairs at a time."""

from itertools import pairwise, product
from typing import Any, NamedTuple

import numpy as np

from tfmpi._types import Array

_MAX_COMPILED_SEAM, _MAX_COMPILED_PORTS = 70, 800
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

    @property
    def numbers(self) -> Array:
        return np.concatenate([self.kept.numbers, self.shared.numbers], dtype=np.int64)


class Inflow(NamedTuple):
    """What enters a block, given what enters the whole of which it has become a part."""

    seam: Seam
    first: int  # the place of its kept ports among those of the whole
    into: Array  # [block, shared port, port of the whole]

    def passed_down(self, whole: Array) -> Array:
        """Σ a a† over some states, as [block, port, port], for their incoming amplitudes a. This is
        far smaller than the amplitudes of many states."""
        return np.asarray(_kernels().passed_down(whole, self.into, self.seam.numbers, self.first))


def star_product(
    a: Array, b: Array, seam_a: Seam, seam_b: Seam, inflows: list[Inflow] | None = None
) -> Array:
    """What leaves either block by a shared port enters the other. The ports of `a` come first.

    inflows: a list, to which those of both blocks are added.
    """
    count, size, m, n = len(a), len(seam_a.shared), len(seam_a.kept), len(seam_b.kept)
    if size <= _MAX_COMPILED_SEAM and m + n <= _MAX_COMPILED_PORTS:
        ports = seam_a.numbers, seam_b.numbers
        result, into = _kernels().star_products(
            a, b, *ports, size, keeps_inflows=inflows is not None
        )
        if inflows is not None:
            inflows += [Inflow(seam_a, 0, into[0]), Inflow(seam_b, m, into[1])]
        return np.asarray(result)
    a_back, a_in, a_out = _seam_blocks(a, seam_a)
    b_back, b_in, b_out = _seam_blocks(b, seam_b)
    loop = round_trips(b_back @ a_back)
    into_a = np.empty((count, size, m + n), loop.dtype)
    np.matmul(loop @ b_back, a_in, out=into_a[:, :, :m])
    np.matmul(loop, b_in, out=into_a[:, :, m:])
    into_b = a_back @ into_a
    into_b[:, :, :m] += a_in
    if inflows is not None:
        inflows += [Inflow(seam_a, 0, into_a), Inflow(seam_b, m, into_b)]
    result = np.empty((count, m + n, m + n), loop.dtype)
    np.matmul(a_out, into_a, out=result[:, :m])
    np.matmul(b_out, into_b, out=result[:, m:])
    _add_block(result[:, :m, :m], a, seam_a.kept)
    _add_block(result[:, m:, m:], b, seam_b.kept)
    return result


def seam_rows(matrix: Array, seam: Seam) -> tuple[Array, Array]:
    """All that the other block needs to know of this one, for `own_rows`."""
    return _block(matrix, seam.shared, seam.shared), _block(matrix, seam.shared, seam.kept)


def own_rows(
    matrix: Array, seam: Seam, other: tuple[Array, Array], is_first: bool, rows: range
) -> tuple[Array, Inflow]:
    """Some rows of a star product, of the kept ports of the block that is at hand."""
    (back, inward), (other_back, other_inward) = seam_rows(matrix, seam), other
    loop, kept = round_trips(other_back @ back), len(seam.kept)
    parts = loop @ other_back @ inward, loop @ other_inward
    into = np.concatenate(parts if is_first else parts[::-1], axis=-1)
    first = 0 if is_first else into.shape[-1] - kept
    ports = Ports(seam.kept.numbers[rows])
    result = _block(matrix, ports, seam.shared) @ into
    result[:, :, first : first + kept] += _block(matrix, ports, seam.kept)
    return result, Inflow(seam, first, into)


def round_trips(loop: Array) -> Array:
    """(1 − loop)⁻¹ for a stack of matrices of norm at most 1.

    Large ones are halved, since products are twice as fast as LAPACK's inverse. That needs no
    pivoting: it closes one half of the ports first, which leaves another such loop.
    """
    size = loop.shape[-1]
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


def _kernels() -> Any:
    from tfmpi.linalg.kernels import joins  # which loads numba

    joins.compile_kernels()
    return joins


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
        return np.asarray(result)
    entries = np.add.outer(rows.numbers * matrices.shape[2], columns.numbers)
    return np.asarray(matrices.reshape(len(matrices), -1).take(entries, axis=1))


def _add_block(target: Array, matrices: Array, ports: Ports) -> None:
    if ports.runs is None:
        target += _block(matrices, ports, ports)
        return
    for (row, old_row), (column, old_column) in product(ports.runs, ports.runs):
        target[:, row, column] += matrices[:, old_row, old_column]
