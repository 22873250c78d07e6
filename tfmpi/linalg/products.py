"""Products with sparse matrices, and the iterations that need nothing else."""

import numpy as np

from tfmpi._types import Array, Sparse
from tfmpi.errors import ConvergenceError
from tfmpi.linalg import petsc
from tfmpi.linalg.blocks import is_side_by_side, side_by_side_kernels
from tfmpi.linalg.operators import Operator, Workspace
from tfmpi.parallel import stack
from tfmpi.parallel.comm import Comm

_MAX_CG_ITERATIONS = 10_000
_MAX_DRIFT = 100  # the true residual, over the one that was asked for


def multiplier(space: Workspace, rows: Sparse, own_columns: int, adjoint: bool = False) -> Operator:
    """The product with a sparse matrix, of which this rank gives its rows. The adjoint is that of
    a square matrix."""
    if space.comm.size > 1:
        matrix = space.keep(petsc.sparse_matrix(rows, space.comm, own_columns))
        return petsc.on_blocks(space, matrix, matrix.multHermitian if adjoint else matrix.mult)
    if adjoint:
        return lambda block: np.asarray(block.conj() @ rows).conj()

    def product(block: Array) -> Array:
        if is_side_by_side(block):
            return np.asarray(side_by_side_kernels().sparse_product(rows, block.T).T)
        return np.asarray((rows @ block.T).T)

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

    def dot(left: Array, right: Array) -> float:
        return float(comm.sum(np.vdot(left, right).real))

    solution, misfit, direction = np.zeros_like(source), source, source
    square = dot(misfit, misfit)
    for _ in range(_MAX_CG_ITERATIONS):
        image = operator(direction[None])[0]
        if not (square > residual**2 and (curvature := dot(direction, image)) > 0):
            break
        solution = solution + square / curvature * direction
        misfit = misfit - square / curvature * image
        before, square = square, dot(misfit, misfit)
        direction = misfit + square / before * direction
    # The recurrence drifts if the operator is nearly singular.
    misfit = source - operator(solution[None])[0]
    if not np.sqrt(dot(misfit, misfit)) <= _MAX_DRIFT * residual:
        raise ConvergenceError("conjugate gradients did not converge.")
    return solution
