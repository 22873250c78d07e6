"""(H − s)⁻¹ on the physical field, through the sparse pencil."""

from functools import cached_property

import numpy as np

from tfmpi._arguments import Array
from tfmpi.model.patch import Sparse
from tfmpi.model.pencil import Pencil
from tfmpi.parallel.algebra import Algebra, Inverse, Operator
from tfmpi.parallel.comm import Comm

_VECTORS_AT_ONCE = 16


def norms(comm: Comm, block: Array) -> Array:
    parts = np.ascontiguousarray(block).view(float)
    return np.asarray(np.sqrt(comm.sum(np.einsum("ij,ij->i", parts, parts))))


class Resolvent:
    """Φ (H − s P)⁻¹ Φ†, so that Φ, nearly singular at the zone boundary, is never inverted."""

    def __init__(
        self, algebra: Algebra, pencil: Pencil, shift: complex, inverse: Inverse | None = None
    ) -> None:
        self._algebra = algebra
        self._shifted = pencil.h - shift * pencil.p if shift else pencil.h
        self.inverse = inverse or algebra.invert(self._shifted, pencil.rows_per_site)
        self._left, self._right = map(self._multiplier, (pencil.left, pencil.right))
        self.refinements = 0

    def __call__(self, block: Array) -> Array:
        return self._right(self._solve(self._left(block)))

    def with_errors(self, block: Array) -> tuple[Array, Array]:
        """The result, and for each vector how far its solve is from satisfying the pencil."""
        comm = self._algebra.comm
        result, errors = np.empty_like(block), np.empty(len(block))
        for first in range(0, len(block), _VECTORS_AT_ONCE):
            some = slice(first, first + _VECTORS_AT_ONCE)
            source = self._left(block[some])
            psi = self._solve(source)
            result[some], misfit = self._right(psi), self._multiply(psi) - source
            # Where Φ is nearly singular ψ is huge, and a small misfit still moves the energy.
            moves = comm.sum([np.vdot(*pair) for pair in zip(psi, misfit, strict=True)])
            errors[some] = norms(comm, misfit) + np.abs(moves) / (
                norms(comm, result[some]) + 1e-300
            )
        return result, errors

    def _solve(self, source: Array) -> Array:
        psi = self.inverse.solve(source)
        for _ in range(self.refinements):
            psi += self.inverse.solve(source - self._multiply(psi))
        return psi

    @cached_property
    def _multiply(self) -> Operator:
        return self._algebra.multiply_by(self._shifted)

    def _multiplier(self, rows: Sparse | None) -> Operator:
        return (lambda block: block) if rows is None else self._algebra.multiply_by(rows)
