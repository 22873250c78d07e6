"""The linear algebra that solvers ask for, on vectors that are shared out by rows.

A block is an array [vector, own row]. PETSc and SLEPc do the work wherever they are installed.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple

from tfmpi._arguments import Array
from tfmpi.errors import ConvergenceError, InputError
from tfmpi.parallel import stack
from tfmpi.parallel.comm import Comm

MAX_ITERATIONS = 5000

Operator = Callable[[Array], Array]  # from a block to a new block


class SingularMatrixError(ConvergenceError):
    pass


class Inverse(NamedTuple):
    solve: Operator
    solve_adjoint: Operator


class Eigenpairs(NamedTuple):
    values: Array
    vectors: Array  # a block


class Algebra(ABC):
    comm: Comm

    @abstractmethod
    def multiply_by(self, rows: Any) -> Operator:
        """The product with a square sparse matrix, of which this rank gives its rows."""

    @abstractmethod
    def invert(self, rows: Any, rows_per_site: int) -> Inverse:
        """Solves with a square sparse matrix, factorized once."""

    @abstractmethod
    def iterate(self, operator: Operator, length: int, tolerance: float) -> Operator:
        """Solves with 1 + K, where ‖K‖ < 1, by Richardson's iteration: for a K whose eigenvalues
        fill a disc, GMRES does no better. `length` counts this rank's rows."""

    @abstractmethod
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
        """A Hermitian operator's eigenpairs of largest magnitude, as far as they converged."""


@contextmanager
def algebra(comm: Comm, band_order: Array | None = None) -> Iterator[Algebra]:
    """Everything made here is destroyed at the end, in the same order on all ranks.

    band_order: an order of the rows in which the matrices have a narrow band. On one rank, LAPACK
    is then faster than PETSc's set-up alone.
    """
    from tfmpi.parallel.with_petsc import PetscAlgebra
    from tfmpi.parallel.with_scipy import ScipyAlgebra

    is_banded = band_order is not None and comm.size == 1 and not stack.petsc_options()
    with ExitStack() as cleanup:
        try:
            if is_banded or stack.missing_packages():
                yield ScipyAlgebra(comm, band_order)
            else:
                yield PetscAlgebra(comm, cleanup)
        except (ConvergenceError, InputError):
            raise
        except BaseException:
            # This rank may be alone in leaving, and would hang in a collective clean-up.
            if comm.size > 1:
                cleanup.pop_all()
            raise
