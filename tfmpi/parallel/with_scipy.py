"""The linear algebra in one process, on SciPy."""

from typing import Any

import numpy as np
from scipy.sparse import linalg

from tfmpi._arguments import Array
from tfmpi.errors import ConvergenceError
from tfmpi.parallel.algebra import Algebra, Eigenpairs, Inverse, Operator, SingularMatrixError


class ScipyAlgebra(Algebra):
    def multiply_by(self, rows: Any) -> Operator:
        return lambda block: np.ascontiguousarray((rows @ block.T).T)

    def invert(self, rows: Any) -> Inverse:
        try:
            factors = linalg.splu(rows.astype(complex).tocsc())
        except RuntimeError as error:
            raise SingularMatrixError(f"the factorization failed: {error}.") from None
        return Inverse(
            lambda block: np.asarray(factors.solve(block.T).T),
            lambda block: np.asarray(factors.solve(block.T, "H").T),
        )

    def iterate(self, operator: Operator, length: int, tolerance: float) -> Operator:
        matrix = _shell(operator, length)

        def solve(block: Array) -> Array:
            solution, unfinished = linalg.gmres(matrix, block[0], rtol=tolerance, maxiter=100)
            if unfinished:
                raise ConvergenceError("GMRES did not converge. Use a smaller time step.")
            return np.asarray(solution[None])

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


def _shell(operator: Operator, length: int) -> Any:
    return linalg.LinearOperator(
        (length, length), lambda vector: operator(vector.reshape(1, -1))[0], dtype=complex
    )
