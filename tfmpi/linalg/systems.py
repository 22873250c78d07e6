"""Products and solves, by whichever library is named. Solvers need no more of this package."""

from functools import cached_property

import numpy as np
from scipy import sparse

from tfmpi._types import Array, Grid, Sparse
from tfmpi.errors import ConvergenceError, SingularMatrixError
from tfmpi.linalg import multifrontal, petsc, superlu
from tfmpi.linalg.blocks import norms
from tfmpi.linalg.dissection import Dissection, elimination_order
from tfmpi.linalg.operators import Factorization, Inverse, Operator, Workspace, workspace
from tfmpi.linalg.options import Options
from tfmpi.linalg.substructure import Substructure, substructure
from tfmpi.parallel import stack
from tfmpi.parallel.comm import Comm

_MAX_SUPERLU_UNKNOWNS = 12_000  # beyond this the multifrontal factorization is faster
_MIN_ROWS_ONE_BY_ONE = 20_000  # from here, transposing a block for one product costs more


def choose_factorization(
    unknowns: int, ranks: int, options: Options, *, pivoting: bool = False
) -> Factorization:
    is_small = unknowns <= _MAX_SUPERLU_UNKNOWNS
    if options.for_factorization or (ranks > 1 and is_small):
        return "mumps"
    if pivoting:
        return "mumps" if options.has_petsc else "superlu-pivoting"
    return "superlu" if is_small else "multifrontal"


def multiplier(space: Workspace, rows: Sparse, own_columns: int) -> Operator:
    """The product with a sparse matrix, of which this rank gives its rows."""
    if space.comm.size > 1:
        return petsc.multiplier(space, rows, own_columns)

    def product(block: Array) -> Array:
        if len(block) == 1 or block.shape[1] < _MIN_ROWS_ONE_BY_ONE or not block.flags.c_contiguous:
            return np.asarray((rows @ block.T).T)
        result = np.empty((len(block), rows.shape[0]), complex)
        for vector, target in zip(block, result, strict=True):
            target[:] = rows @ vector
        return result

    return product


def invert(space: Workspace, rows: Sparse, method: Factorization, block_size: int = 1) -> Inverse:
    """With pivoting, for any square matrix."""
    if method == "mumps":
        return petsc.factorize(space, rows, block_size)
    return superlu.with_pivoting(rows)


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


class ShiftedMatrices:
    """H − sP for any shift s. What does not depend on the shift is worked out once.

    Each rank of `comm` gives its own rows.
    """

    def __init__(self, h: Sparse, p: Sparse, grid: Grid, comm: Comm) -> None:
        self._h, self._p, self._grid, self.comm = h, p, grid, comm

    def at(self, shift: complex) -> Sparse:
        return self._h - shift * self._p

    def factorize(self, space: Workspace, shift: complex, method: Factorization) -> Inverse:
        """MUMPS stands in for the multifrontal method where that does not suit so many ranks."""
        is_hermitian = not shift.imag
        if method == "superlu":
            order, h, p = self._reordered
            return superlu.in_order(h - shift * p, order, is_hermitian)
        if method == "multifrontal" and (self.comm.size == 1 or self._part):
            tree, (h, places_of_h), (p, places_of_p) = self._dissected
            values = np.zeros(tree.nonzeros, complex)
            values[places_of_p] = -shift * p.data
            values[places_of_h] += h.data
            inverse = multifrontal.factorize(tree, values, is_hermitian, self.comm)
            return self._part.on_own_rows(inverse) if self._part else inverse
        method = "mumps" if method == "multifrontal" else method
        # With both spins on one site, MUMPS orders the sites, which is faster.
        return invert(space, self.at(shift), method, 2 if self._grid.axes[0].step == 1 else 1)

    def negative_eigenvalues(self, shift: float, inverse: Inverse) -> int | None:
        """The number of negative pivots, if rounding cannot have changed it.

        The factors are exact for a nearby matrix. If iterative refinement with them converges, no
        matrix between the two is singular, so that both have as many negative eigenvalues.
        """
        if inverse.negative_pivots is None:
            return None
        comm, size = self.comm, self._h.shape[0]
        error = np.random.default_rng(comm.rank).normal(size=(1, 2 * size)).view(complex)
        with workspace(comm) as space:
            times_h, times_p = (multiplier(space, rows, size) for rows in (self._h, self._p))
            # A random vector has only 1/√size of its length along the worst direction.
            for enough in (1e-4 / np.sqrt(self._h.shape[1]), 1e-2, 0.1):
                error /= norms(comm, error)
                error -= inverse.solve(times_h(error) - shift * times_p(error))
                if norms(comm, error)[0] < enough:
                    return inverse.negative_pivots
        return None

    def count(self, space: Workspace, shift: float, method: Factorization) -> int | None:
        try:
            return self.negative_eigenvalues(shift, self.factorize(space, shift, method))
        except SingularMatrixError:
            return None

    @cached_property
    def _reordered(self) -> tuple[Array, Sparse, Sparse]:
        order = elimination_order(self._grid)
        place = np.argsort(order)

        def reordered(matrix: Sparse) -> Sparse:
            rows = matrix[order]
            entries = rows.data.astype(complex), place[rows.indices], rows.indptr
            return sparse.csr_matrix(entries, matrix.shape).tocsc()

        return order, reordered(self._h), reordered(self._p)

    @cached_property
    def _part(self) -> Substructure | None:
        return substructure(self.comm, self._h, self._p, self._grid) if self.comm.size > 1 else None

    @cached_property
    def _dissected(self) -> tuple[Dissection, tuple[Sparse, Array], tuple[Sparse, Array]]:
        """The fronts of the joint pattern, and H and P with the places of their entries in it."""

        def pattern(matrix: Sparse, flag: int) -> Sparse:
            matrix.sum_duplicates()  # which also sorts
            flags = np.full(matrix.nnz, flag, np.int8)
            return sparse.csr_matrix((flags, matrix.indices, matrix.indptr), matrix.shape)

        part = self._part
        h, p, grid = (part.h, part.p, part.grid) if part else (self._h, self._p, self._grid)
        joint = pattern(h, 1) + pattern(p, 2)
        tree = Dissection(joint, grid, part.shared if part else 0)
        return tree, (h, joint.data & 1 > 0), (p, joint.data & 2 > 0)
