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
    def __init__(self, comm: Comm, cleanup: ExitStack) -> None:
        self.comm, self._cleanup = comm, cleanup

    @abstractmethod
    def multiply_by(self, rows: Any) -> Operator:
        """The product with a square sparse matrix, of which this rank gives its rows."""

    @abstractmethod
    def invert(self, rows: Any) -> Inverse:
        """Solves with a square sparse matrix, factorized once."""

    @abstractmethod
    def iterate(self, operator: Operator, length: int, tolerance: float) -> Operator:
        """Solves with an operator near 1, by GMRES. `length` counts this rank's rows."""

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
def algebra(comm: Comm, small: bool = False) -> Iterator[Algebra]:
    """Everything made here is destroyed at the end, in the same order on all ranks.

    `small` allows SciPy for a problem on one rank that would not repay PETSc's set-up.
    """
    from tfmpi.parallel.with_petsc import PetscAlgebra
    from tfmpi.parallel.with_scipy import ScipyAlgebra

    is_serial = stack.missing_packages() or (small and comm.size == 1 and not stack.petsc_options())
    with ExitStack() as cleanup:
        try:
            yield (ScipyAlgebra if is_serial else PetscAlgebra)(comm, cleanup)
        except (ConvergenceError, InputError):
            raise
        except BaseException:
            # This rank may be alone in leaving, and would hang in a collective clean-up.
            if comm.size > 1:
                cleanup.pop_all()
            raise
