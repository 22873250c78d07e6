"""Products with sparse matrices, and the iteration that needs nothing else."""

import numpy as np

from tfmpi._types import Array, Sparse
from tfmpi.errors import ConvergenceError
from tfmpi.linalg import petsc
from tfmpi.linalg.operators import Operator, Workspace
from tfmpi.parallel import stack

_MIN_ROWS_ONE_BY_ONE = 20_000  # from here, transposing a block for one product costs more


def multiplier(space: Workspace, rows: Sparse, own_columns: int, adjoint: bool = False) -> Operator:
    """The product with a sparse matrix, of which this rank gives its rows."""
    if space.comm.size > 1:
        return petsc.multiplier(space, rows, own_columns, adjoint)
    if adjoint:
        return lambda block: np.asarray(block.conj() @ rows).conj()

    def product(block: Array) -> Array:
        if len(block) == 1 or block.shape[1] < _MIN_ROWS_ONE_BY_ONE or not block.flags.c_contiguous:
            return np.asarray((rows @ block.T).T)
        result = np.empty((len(block), rows.shape[0]), complex)
        for vector, target in zip(block, result, strict=True):
            target[:] = rows @ vector
        return result

    return product


def iterate(space: Workspace, operator: Operator, length: int, tolerance: float) -> Operator:
    """Solves with 1 + K, where ‖K‖ < 1, by Richardson's iteration: for a K whose eigenvalues fill
    a disc, GMRES does no better. `length` counts this rank's rows."""
    if not stack.missing_packages():
        return petsc.richardson(space, operator, length, tolerance)

    def solve(block: Array) -> Array:
        solution = block.copy()
        for _ in range(petsc.MAX_ITERATIONS):
            misfit = block - operator(solution)
            if np.linalg.norm(misfit) <= tolerance * np.linalg.norm(block):
                return solution
            solution += misfit
        raise ConvergenceError("the linear solve did not converge. Use a smaller dt.")

    return solve
