"""The linear algebra in one process, on SciPy."""

from typing import Any

import numpy as np
from scipy.linalg import lapack
from scipy.sparse import linalg

from tfmpi._arguments import Array
from tfmpi.errors import ConvergenceError
from tfmpi.parallel.algebra import (
    MAX_ITERATIONS,
    Algebra,
    Eigenpairs,
    Inverse,
    Operator,
    SingularMatrixError,
)
from tfmpi.parallel.comm import Comm


class ScipyAlgebra(Algebra):
    def __init__(self, comm: Comm, band_order: Array | None) -> None:
        self.comm, self._band_order = comm, band_order

    def multiply_by(self, rows: Any) -> Operator:
        return lambda block: np.ascontiguousarray((rows @ block.T).T)

    def invert(self, rows: Any, rows_per_site: int) -> Inverse:
        if self._band_order is not None:
            return _banded_inverse(rows, self._band_order)
        try:
            factors = linalg.splu(rows.astype(complex).tocsc())
        except RuntimeError as error:
            raise SingularMatrixError(f"the factorization failed: {error}.") from None
        return Inverse(
            lambda block: np.asarray(factors.solve(block.T).T),
            lambda block: np.asarray(factors.solve(block.T, "H").T),
        )

    def iterate(self, operator: Operator, length: int, tolerance: float) -> Operator:
        def solve(block: Array) -> Array:
            solution = block.copy()
            for _ in range(MAX_ITERATIONS):
                misfit = block - operator(solution)
                if np.linalg.norm(misfit) <= tolerance * np.linalg.norm(block):
                    return solution
                solution += misfit
            raise ConvergenceError("the linear solve did not converge. Use a smaller dt.")

        return solve

    def largest(
        self,
        operator: Operator,
        start: Array,
        count: int,
        basis: int,
        tolerance: float,
        *,
        obey_options: bool,
    ) -> Eigenpairs:
        matrix = _shell(operator, len(start))
        try:
            values, vectors = linalg.eigs(
                matrix, count, v0=start, ncv=basis, tol=tolerance, maxiter=500
            )
        except linalg.ArpackNoConvergence as error:
            values, vectors = error.eigenvalues, error.eigenvectors
        # ARPACK has no complex Hermitian solver, so copies of a level need not be orthogonal.
        return Eigenpairs(values.real, np.linalg.qr(vectors)[0].T)


def _banded_inverse(rows: Any, order: Array) -> Inverse:
    place = np.argsort(order)
    columns = place[rows.indices]
    offsets = np.repeat(place, np.diff(rows.indptr)) - columns
    width = int(abs(offsets).max(initial=0))
    band = np.zeros((len(order), 3 * width + 1), complex)
    band[columns, 2 * width + offsets] = rows.data
    factors, pivots, zero_pivot = lapack.zgbtrf(band.T, width, width, overwrite_ab=True)
    if zero_pivot:
        raise SingularMatrixError("the matrix is singular.")

    def solver(transpose: int) -> Operator:
        def solve(block: Array) -> Array:
            given = block.take(order, axis=1).T
            solved, _ = lapack.zgbtrs(
                factors, width, width, given, pivots, transpose, overwrite_b=True
            )
            return np.asarray(solved.T.take(place, axis=1))

        return solve

    return Inverse(solver(0), solver(2))


def _shell(operator: Operator, length: int) -> Any:
    return linalg.LinearOperator(
        (length, length), lambda vector: operator(vector.reshape(1, -1))[0], dtype=complex
    )
