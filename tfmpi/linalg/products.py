"""Products with sparse matrices, and the iterations that need nothing else."""

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from tfmpi._types import Array, Sparse
from tfmpi.errors import ConvergenceError
from tfmpi.linalg import petsc
from tfmpi.linalg.blocks import is_side_by_side, side_by_side_kernels
from tfmpi.linalg.operators import Operator, Workspace, workspace
from tfmpi.parallel import stack
from tfmpi.parallel.comm import Comm

_MIN_ROWS_ONE_BY_ONE = 20_000  # from here, transposing a block for one product costs more
_MAX_CG_ITERATIONS = 10_000
_MAX_DRIFT = 100  # the true residual, over the one that was asked for


def multiplier(space: Workspace, rows: Sparse, own_columns: int, adjoint: bool = False) -> Operator:
    """The product with a sparse matrix, of which this rank gives its rows."""
    if space.comm.size > 1:
        return petsc.multiplier(space, rows, own_columns, adjoint)
    if adjoint:
        return lambda block: np.asarray(block.conj() @ rows).conj()

    def product(block: Array) -> Array:
        if is_side_by_side(block):
            return np.asarray(side_by_side_kernels().sparse_product(rows, block.T).T)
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


def conjugate_gradients(comm: Comm, operator: Operator, source: Array, residual: float) -> Array:
    """Solves for one vector with a positive semidefinite operator, down to this norm of the
    residual."""
    length = len(source)
    if comm.size > 1:
        with stack.ONE_AT_A_TIME, workspace(comm) as space:
            solve = petsc.conjugate_gradients(space, operator, length, residual, _MAX_CG_ITERATIONS)
            solution = solve(source[None])[0]
    else:
        matrix = LinearOperator((length, length), lambda v: operator(v[None])[0], dtype=complex)
        solution, _ = cg(matrix, source, rtol=0, atol=residual, maxiter=_MAX_CG_ITERATIONS)
    # Both libraries judge by a recurrence, which drifts if the operator is nearly singular.
    misfit = source - operator(solution[None])[0]
    if not np.sqrt(comm.sum(np.vdot(misfit, misfit).real)) <= _MAX_DRIFT * residual:
        raise ConvergenceError("conjugate gradients did not converge.")
    return np.asarray(solution)
