"""Solves, inertia, determinant and inverse of a sparse matrix, of which each rank gives its rows.

Every result is checked here, so that no solver has to refine or to choose a factorization.
"""

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from tfmpi._types import Array, Grid, Sparse
from tfmpi.errors import ConvergenceError, SingularMatrixError
from tfmpi.linalg import petsc
from tfmpi.linalg.blocks import norms, random_block
from tfmpi.linalg.operators import Operator, Solve, Workspace, workspace
from tfmpi.linalg.petsc import given_options
from tfmpi.linalg.products import multiplier
from tfmpi.parallel.comm import Comm

if TYPE_CHECKING:
    from tfmpi.linalg.multifrontal.factors import Multifrontal

_ROUNDING = 2 * np.finfo(float).eps  # of a residual, relative to the terms that cancel in it
_MAX_REFINEMENTS = 8


class Factorization:
    """By tfmpi's multifrontal method, unless PETSc's options ask for another solver.

    name: of the method in use. It changes if the factors prove too poor, and MUMPS or SuperLU,
        which search whole columns for pivots, take over.
    """

    def __init__(self, space: Workspace, rows: Sparse, grid: Grid, is_hermitian: bool) -> None:
        self._space, self._rows = space, rows
        self._grid, self._is_hermitian = grid, is_hermitian
        self._checksums: dict[bool, tuple[Array, Array]] = {}
        self.ksp = None  # if PETSc solves
        if given_options().for_factorization:
            self._pivot()
            return
        try:
            self.name = "multifrontal"
            self._solve: Solve = self._factors.solve
        except SingularMatrixError:
            self._pivot()

    def solve(self, block: Array, tolerance: float = 0.0, *, adjoint: bool = False) -> Array:
        """With relative residuals below the tolerance, or as small as rounding allows."""
        comm = self._space.comm
        solution, wanted = self._solve(block, adjoint), tolerance * norms(comm, block)
        if tolerance and (self._estimated_residuals(block, solution, adjoint) <= wanted).all():
            return solution
        before = np.inf
        for _ in range(_MAX_REFINEMENTS):
            residual = block - (self.times_adjoint if adjoint else self.times)(solution)
            allowed = np.maximum(wanted, _ROUNDING * norms(comm, solution * self._row_norms))
            excess = (norms(comm, residual) / (allowed + 1e-300)).max(initial=0)
            if excess <= 1 or before / 2 < excess <= 10:
                return solution
            if not excess <= before / 2:
                break
            solution += self._solve(residual, adjoint)
            before = excess
        if self.name != "multifrontal":
            message = "the linear solves are not accurate."
            if given_options().for_factorization:
                message += " Leave out the -ksp_ and -pc_ options."
            raise ConvergenceError(message)
        self._pivot()
        return self.solve(block, tolerance, adjoint=adjoint)

    def log_determinant(self) -> complex:
        """With a phase that is continuous as long as (A − A†)/i stays positive semidefinite."""
        if not _is_faithful(self._space, self._factors, self._rows):
            raise SingularMatrixError("the matrix is singular, as far as rounding lets one tell.")
        return self._factors.log_determinant()

    def selected_inverse(self) -> tuple[Sparse, Array]:
        """On one rank: the inverse Z at (j, i), wherever the matrix A stores an entry (i, j), even
        a zero. And |(AZ)_ii − 1|, which shows where Z is least accurate."""
        rows, values = self._rows, self._factors.selected_inverse()
        diagonal = np.add.reduceat(rows.data * values, rows.indptr[:-1])
        inverse = sparse.csc_array((values, rows.indices, rows.indptr), rows.shape)
        return inverse, abs(diagonal - 1)

    @cached_property
    def _factors(self) -> "Multifrontal":
        return _multifrontal(self._space, self._rows, self._grid, self._is_hermitian)

    @cached_property
    def times(self) -> Operator:
        """The product with the matrix."""
        return multiplier(self._space, self._rows, self._rows.shape[0])

    @cached_property
    def times_adjoint(self) -> Operator:
        return multiplier(self._space, self._rows, self._rows.shape[0], adjoint=True)

    @cached_property
    def _row_norms(self) -> Array:
        return np.asarray(linalg.norm(self._rows, axis=1) if self._rows.shape[0] else np.empty(0))

    def _estimated_residuals(self, block: Array, solution: Array, adjoint: bool) -> Array:
        """For a random w, |w†b − (A†w)†x| is about as large as ‖b − Ax‖, and needs no product."""
        comm = self._space.comm
        if adjoint not in self._checksums:
            weights = 6**0.5 * random_block(
                np.random.default_rng([comm.rank, 1]), 1, block.shape[1]
            )
            images = (self.times if adjoint else self.times_adjoint)(weights)
            self._checksums[adjoint] = weights[0].conj(), images[0].conj()
        weights, images = self._checksums[adjoint]
        return np.asarray(abs(comm.sum(block @ weights - solution @ images)))

    def _pivot(self) -> None:
        vars(self).pop("_factors", None)  # for their memory
        if given_options().has_petsc:
            self.name, self._solve, self.ksp = petsc.factorize(self._space, self._rows)
            return
        try:
            factors = linalg.splu(self._rows.astype(complex).tocsc())
        except RuntimeError as error:
            raise SingularMatrixError(f"the factorization failed: {error}.") from None
        self.name = "superlu"
        self._solve = lambda block, adjoint: factors.solve(block.T, "H" if adjoint else "N").T


def negative_eigenvalues(comm: Comm, rows: Sparse, grid: Grid) -> int | None:
    """Of a Hermitian matrix, or None if it is so nearly singular that rounding may matter."""
    with workspace(comm) as space:
        try:
            factors = _multifrontal(space, rows, grid, True)
        except SingularMatrixError:
            return None
        return factors.negative_pivots() if _is_faithful(space, factors, rows) else None


def compile_kernels() -> None:
    """Takes a while only the first time after an installation."""
    from tfmpi.linalg.multifrontal import factors

    factors.compile_kernels()


def _multifrontal(space: Workspace, rows: Sparse, grid: Grid, is_hermitian: bool) -> "Multifrontal":
    from tfmpi.linalg.multifrontal.factors import Multifrontal  # which loads numba

    compile_kernels()
    return Multifrontal(space, rows, grid, is_hermitian)


def _is_faithful(space: Workspace, factors: "Multifrontal", rows: Sparse) -> bool:
    """The factors are exact for a nearby matrix. If iterative refinement with them converges, no
    matrix between the two is singular, so that both have as many negative eigenvalues."""
    comm, (own, size) = space.comm, rows.shape
    times = multiplier(space, rows, own)
    error = random_block(np.random.default_rng(comm.rank), 1, own)
    # A random vector has only 1/√size of its length along the worst direction.
    for enough in (1e-4 / np.sqrt(size), 1e-2, 0.1):
        error /= norms(comm, error)
        error -= factors.solve(times(error))
        if norms(comm, error)[0] < enough:
            return True
    return False
