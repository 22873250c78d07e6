"""Dense algebra on blocks of distributed vectors, each an array [vector, own row]."""

from typing import Any

import numpy as np
from scipy.linalg import blas

from tfmpi._types import Array
from tfmpi.errors import ConvergenceError
from tfmpi.parallel.comm import Comm

_ROWS_AT_ONCE = 1024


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
    if len(block) == 1:
        return np.asarray(comm.sum((basis @ block[0].conj()).conj()[None]))
    if block is basis and len(block) > 32:  # half of it is enough
        upper = blas.zherk(1, block.T, trans=2)
        return np.asarray(comm.sum(upper.conj() + np.triu(upper, 1).T))
    # BLAS conjugates as it goes, where NumPy would copy.
    return np.asarray(comm.sum(blas.zgemm(1, block.T, basis.T, trans_a=2).conj()))


def project_out(comm: Comm, block: Array, basis: Array) -> Array:
    return np.asarray(block - overlaps(comm, block, basis) @ basis)


def _subtract(block: Array, weights: Array, basis: Array) -> None:
    """block -= weights @ basis, without a temporary."""
    if block.size and basis.size:
        blas.zgemm(-1, basis.T, weights.T, 1, block.T, overwrite_c=True)


def combine(weights: Array, block: Array) -> Array:
    """weights @ block, in the block's own memory."""
    for first in range(0, block.shape[1], _ROWS_AT_ONCE):
        rows = slice(first, first + _ROWS_AT_ONCE)
        block[: len(weights), rows] = weights @ block[: weights.shape[1], rows]
    return block[: len(weights)]


def random_block(rng: np.random.Generator, count: int, length: int) -> Array:
    return (rng.random((count, 2 * length)) - 0.5).view(complex)


class Basis:
    """Orthonormal vectors, to which blocks are added."""

    def __init__(self, comm: Comm, vectors: Array, capacity: int, rng: np.random.Generator) -> None:
        self._comm, self._rng = comm, rng
        self.size = len(vectors)
        self._rows = np.empty((capacity, vectors.shape[1]), complex)
        self._rows[: self.size] = vectors

    @property
    def vectors(self) -> Array:
        return self._rows[: self.size]

    def another(self, vectors: Array, capacity: int) -> "Basis":
        return Basis(self._comm, vectors, capacity, self._rng)

    def reserve(self, capacity: int) -> None:
        if capacity > len(self._rows):
            rows = np.empty((capacity, self._rows.shape[1]), complex)
            rows[: self.size] = self.vectors
            self._rows = rows

    def extend(self, block: Array) -> Array:
        """Add what is new in the block, which is consumed, and return its components."""
        width = len(block)
        components = np.zeros((width, self.size + width), complex)
        mixing, is_orthonormal = np.eye(width), False
        block, other = np.ascontiguousarray(block), self._rows[self.size : self.size + width]
        # Most of a Lanczos block lies along the last two, so one full pass after those is enough.
        for attempt in range(8):
            first = 0 if attempt else max(self.size - 2 * width, 0)
            along = overlaps(self._comm, block, self.vectors[first:])
            components[:, first : self.size] += mixing @ along
            _subtract(block, along, self.vectors[first:])
            if is_orthonormal and abs(along).max(initial=0) < 1e-9:
                break  # which has changed the lengths by less than rounding
            gram = overlaps(self._comm, block, block)
            if not np.isfinite(gram).all():
                raise ConvergenceError("the solves gave numbers that are not finite.")
            squares, axes = self._comm.on_root(np.linalg.eigh, gram)
            lengths = np.sqrt(np.maximum(squares, 1e-15 * squares[-1] + 1e-200))
            block, other = np.matmul((axes / lengths).conj().T, block, out=other), block
            mixing = mixing @ (axes * lengths)
            is_orthonormal = not attempt and squares[0] > 1e-2 * squares[-1] > 1e-100
            if attempt and squares[0] > 0.25:
                break
            if attempt and (spent := squares < 1e-20).any():  # an invariant space: go on afresh
                block[spent] = random_block(self._rng, int(spent.sum()), block.shape[1])
                mixing[:, spent] = 0
        else:
            raise ConvergenceError("the Krylov basis cannot be extended.")
        components[:, self.size :] = mixing
        self._rows[self.size : self.size + width] = block
        self.size += width
        return components

    def compress(self, first: int, weights: Array) -> None:
        """Replace vectors from `first` on by combinations of them, and close the gap."""
        rest = self.vectors[first + weights.shape[1] :].copy()
        end = first + len(combine(weights, self._rows[first:]))
        self._rows[end : end + len(rest)] = rest
        self.size = end + len(rest)

    def release(self, count: int) -> Array:
        """The first vectors. The memory of the others is given back, without a copy."""
        rows = self._rows
        del self._rows
        rows.resize((count, rows.shape[1]), refcheck=False)
        return rows
