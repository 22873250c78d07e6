"""Dense algebra on blocks of distributed vectors, each an array [vector, own row]."""

from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import blas

from tfmpi._types import Array
from tfmpi.errors import ConvergenceError
from tfmpi.parallel.comm import Comm

_ROWS_AT_ONCE = 1024


class Pairs(NamedTuple):
    values: Array
    vectors: Array  # a block


def norms(comm: Comm, block: Array) -> Array:
    return np.asarray(np.sqrt(inner_products(comm, block, block).real))


def inner_products(comm: Comm, left: Array, right: Array) -> Array:
    """⟨left|right⟩, vector by vector."""
    if is_side_by_side(left) and is_side_by_side(right):
        own = side_by_side_kernels().inner_products(left.T, right.T)
    else:
        own = np.array([np.vdot(*pair) for pair in zip(left, right, strict=True)], complex)
    return np.asarray(comm.sum(own))


def is_side_by_side(block: Array) -> bool:
    """Whether the vectors are interleaved in memory, as a solve leaves them."""
    return block.flags.f_contiguous and not block.flags.c_contiguous and block.dtype == complex


def side_by_side_kernels() -> Any:
    from tfmpi.linalg.kernels import side_by_side  # which loads numba
    from tfmpi.linalg.multifrontal.factors import compile_kernels

    compile_kernels()
    return side_by_side


def overlaps(comm: Comm, block: Array, basis: Array) -> Array:
    """The components [vector, basis vector] of a block in an orthonormal basis."""
    if not (block.size and basis.size):
        return np.asarray(comm.sum(np.zeros((len(block), len(basis)), complex)))
    if len(block) == 1:  # for which a product of matrices would first copy the basis
        return np.asarray(comm.sum((basis @ block[0].conj()).conj()))[None]
    # BLAS conjugates as it goes, where NumPy would copy.
    return np.asarray(comm.sum(blas.zgemm(1, block.T, basis.T, trans_a=2).conj()))


def project_out(comm: Comm, block: Array, basis: Array) -> Array:
    return np.asarray(block - overlaps(comm, block, basis) @ basis)


def combine(weights: Array, block: Array) -> Array:
    """weights @ block, in the block's own memory."""
    for first in range(0, block.shape[1], _ROWS_AT_ONCE):
        rows = slice(first, first + _ROWS_AT_ONCE)
        block[: len(weights), rows] = weights @ block[: weights.shape[1], rows]
    return block[: len(weights)]


def random_block(rng: np.random.Generator, count: int, length: int) -> Array:
    return (rng.random((count, 2 * length)) - 0.5).view(complex)


def orthonormalized(
    comm: Comm, block: Array, basis: Array, rng: np.random.Generator
) -> tuple[Array, Array]:
    """What is new in a block, which is consumed, beside an orthonormal basis. Returns as many new
    vectors, and the block's components [vector, basis vector or new one]."""
    width, block = len(block), np.ascontiguousarray(block)
    components = np.zeros((width, len(basis)), complex)
    mixing, is_orthonormal = np.eye(width), False
    # Most of a Lanczos block lies along the last two, so one full pass after those is enough.
    for attempt in range(8):
        first = 0 if attempt else max(len(basis) - 2 * width, 0)
        along = overlaps(comm, block, basis[first:])
        components[:, first:] += mixing @ along
        if basis.size:  # block -= along @ basis, without a temporary
            blas.zgemm(-1, basis[first:].T, along.T, 1, block.T, overwrite_c=True)
        if is_orthonormal and abs(along).max(initial=0) < 1e-9:
            break  # which has changed the lengths by less than rounding
        gram = overlaps(comm, block, block)
        if not np.isfinite(gram).all():
            raise ConvergenceError("the solves gave numbers that are not finite.")
        squares, axes = comm.on_root(np.linalg.eigh, gram)
        lengths = np.sqrt(np.maximum(squares, 1e-15 * squares[-1] + 1e-200))
        block, mixing = (axes / lengths).conj().T @ block, mixing @ (axes * lengths)
        is_orthonormal = not attempt and squares[0] > 1e-2 * squares[-1] > 1e-100
        if attempt and squares[0] > 0.25:
            break
        if attempt and (spent := squares < 1e-20).any():  # an invariant space: go on afresh
            block[spent] = random_block(rng, int(spent.sum()), block.shape[1])
            mixing[:, spent] = 0
    else:
        raise ConvergenceError("the Krylov basis cannot be extended.")
    return block, np.hstack([components, mixing])
