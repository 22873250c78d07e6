"""The linear algebra across ranks, on PETSc, MUMPS and SLEPc."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np

from tfmpi._arguments import Array
from tfmpi.errors import ConvergenceError, InputError
from tfmpi.parallel import stack
from tfmpi.parallel.algebra import (
    MAX_ITERATIONS,
    Algebra,
    Eigenpairs,
    Inverse,
    Operator,
    SingularMatrixError,
)
from tfmpi.parallel.comm import Comm

_MUMPS_WORKSPACE_ERRORS = (-8, -9, -11, -14, -15, -17, -20)
_MUMPS_MEMORY_ERRORS = (-5, -7, -13, -19)
_WORKSPACE_PERCENTAGES = (50, 150, 400, 1200, 5000)
_COLUMNS_AT_ONCE = 32


def sparse_matrix(rows: Any, comm: Comm) -> Any:
    """A distributed PETSc matrix from each rank's rows."""
    petsc = stack.petsc()[0]
    sizes = (rows.shape[0], rows.shape[1])
    csr = rows.indptr.astype(petsc.IntType), rows.indices.astype(petsc.IntType), rows.data
    return petsc.Mat().createAIJ((sizes, sizes), csr=csr, comm=comm.raw)


class _Shell:
    def __init__(self, operator: Operator) -> None:
        self._operator = operator

    def mult(self, matrix: Any, source: Any, target: Any) -> None:
        target.array[:] = self._operator(source.array_r[None])[0]


class PetscAlgebra(Algebra):
    def __init__(self, comm: Comm, cleanup: ExitStack) -> None:
        self.comm, self._cleanup = comm, cleanup
        self._petsc, self._slepc = stack.petsc()
        # Objects that Python collected wait for this call, since destroying them is collective.
        if comm.size > 1:
            self._petsc.garbage_cleanup(comm.raw)

    def multiply_by(self, rows: Any) -> Operator:
        matrix = self._keep(sparse_matrix(rows, self.comm))
        return self._vector_by_vector(matrix, matrix.mult)

    def invert(self, rows: Any, rows_per_site: int) -> Inverse:
        matrix = self._keep(sparse_matrix(rows, self.comm))
        matrix.setBlockSize(rows_per_site)  # MUMPS then orders sites, which is faster
        ksp, is_mumps = self._factorized(matrix)
        # Older versions of petsc4py solve only for single vectors.
        solve, solve_transpose = (
            self._solver(ksp, matrix, one, getattr(ksp, many, None) if is_mumps else None)
            for one, many in ((ksp.solve, "matSolve"), (ksp.solveTranspose, "matSolveTranspose"))
        )
        return Inverse(solve, lambda block: solve_transpose(block.conj()).conj())

    def iterate(self, operator: Operator, length: int, tolerance: float) -> Operator:
        matrix = self._keep(self._shell(operator, length))
        ksp = self._ksp(matrix)
        ksp.setType("richardson")
        ksp.getPC().setType("none")
        ksp.setTolerances(rtol=tolerance, atol=0, max_it=MAX_ITERATIONS)
        with self._reported():
            ksp.setFromOptions()
        return self._solver(ksp, matrix, ksp.solve, None)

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
        with ExitStack() as cleanup, self._reported():
            matrix = self._shell(operator, len(start))
            vector = matrix.createVecRight()
            eps = self._slepc.EPS().create(self.comm.raw)
            for thing in (matrix, vector, eps):
                cleanup.callback(thing.destroy)
            eps.setOperators(matrix)
            eps.setProblemType(eps.ProblemType.HEP)
            eps.setType("krylovschur")
            eps.setWhichEigenpairs(eps.Which.LARGEST_MAGNITUDE)
            eps.setDimensions(count, basis)
            eps.setTolerances(tolerance, 500)
            if obey_options:
                eps.setFromOptions()
            else:
                eps.setOptionsPrefix("tfmpi_")
            vector.array[:] = start
            eps.setInitialSpace([vector])
            eps.solve()
            values = np.empty(eps.getConverged())
            vectors = np.empty((len(values), len(start)), complex)
            for index in range(len(values)):
                values[index] = eps.getEigenpair(index, vector).real
                vectors[index] = vector.array_r
            return Eigenpairs(values, vectors)

    def _keep(self, thing: Any) -> Any:
        self._cleanup.callback(thing.destroy)
        return thing

    def _shell(self, operator: Operator, length: int) -> Any:
        sizes = (length, self._petsc.DECIDE)
        matrix = self._petsc.Mat().createPython((sizes, sizes), _Shell(operator), self.comm.raw)
        return matrix.setUp()

    def _ksp(self, matrix: Any) -> Any:
        ksp = self._keep(self._petsc.KSP().create(self.comm.raw))
        ksp.setOperators(matrix)
        # SLEPc's users know this solver as -st_ksp_... and PETSc's as -ksp_...
        if any(name.startswith(("st_ksp", "st_pc", "st_mat")) for name in stack.petsc_options()):
            ksp.setOptionsPrefix("st_")
        return ksp

    def _factorized(self, matrix: Any) -> tuple[Any, bool]:
        """A direct solver, unless options say otherwise; and whether it is MUMPS."""
        for percentage in (None, *_WORKSPACE_PERCENTAGES):
            ksp = self._ksp(matrix)
            pc = ksp.getPC()
            ksp.setType("preonly")
            pc.setType("lu")
            pc.setFactorSolverType("mumps")
            ksp.setTolerances(rtol=1e-14)
            with self._reported(), self._workspace(ksp, percentage):
                ksp.setFromOptions()
                if pc.getType() != "lu" or pc.getFactorSolverType() != "mumps":
                    return ksp, False
                ksp.setUp()  # which is silent when MUMPS fails
            status = pc.getFactorMatrix().getMumpsInfog(1)
            if status not in _MUMPS_WORKSPACE_ERRORS:
                break
            ksp.destroy()
        if status in _MUMPS_WORKSPACE_ERRORS + _MUMPS_MEMORY_ERRORS:
            raise ConvergenceError(
                f"MUMPS ran out of memory (error {status}). Share the lattice among more ranks."
            )
        if status < 0:
            raise SingularMatrixError(f"MUMPS cannot factorize the matrix (error {status}).")
        return ksp, True

    @contextmanager
    def _workspace(self, ksp: Any, percentage: int | None) -> Iterator[None]:
        """MUMPS's spare room, as an option: one that the user gave would override anything else."""
        options, name = self._petsc.Options(ksp.getOptionsPrefix()), "mat_mumps_icntl_14"
        with ExitStack() as restore:
            if percentage is not None:
                given = options.getString(name, "")
                restore.callback(
                    lambda: options.setValue(name, given) if given else options.delValue(name)
                )
                options.setValue(name, percentage)
            yield

    def _vector_by_vector(self, matrix: Any, apply: Any) -> Operator:
        source, target = map(self._keep, matrix.createVecs())

        def operator(block: Array) -> Array:
            result = np.empty(block.shape, complex)
            for given, wanted in zip(np.require(block, complex, ["C", "W"]), result, strict=True):
                source.placeArray(given)
                target.placeArray(wanted)
                try:
                    apply(source, target)
                finally:
                    source.resetArray()
                    target.resetArray()
            return result

        return operator

    def _solver(self, ksp: Any, matrix: Any, solve_one: Any, solve_many: Any) -> Operator:
        def checked(solve: Any, source: Any, target: Any) -> None:
            with self._reported():
                solve(source, target)
            if (reason := ksp.getConvergedReason()) < 0:
                names = {
                    code: name for name, code in vars(ksp.ConvergedReason).items() if name.isupper()
                }
                raise ConvergenceError(
                    f"the linear solve failed ({names.get(reason, reason)}) after "
                    f"{ksp.getIterationNumber()} iterations. Leave out any -ksp_ and -pc_ options; "
                    "in a time evolution, use a smaller dt."
                )

        singly = self._vector_by_vector(matrix, lambda b, x: checked(solve_one, b, x))

        def operator(block: Array) -> Array:
            if solve_many is None or len(block) == 1:
                return singly(block)
            result = np.empty(block.shape, complex)
            for first in range(0, len(block), _COLUMNS_AT_ONCE):
                columns = slice(first, first + _COLUMNS_AT_ONCE)
                given = np.require(block[columns], complex, ["C", "W"])
                with self._dense(matrix, given) as b, self._dense(matrix, result[columns]) as x:
                    checked(solve_many, b, x)
            return result

        return operator

    @contextmanager
    def _dense(self, like: Any, block: Array) -> Iterator[Any]:
        """A dense matrix whose columns are the block's vectors, in the same memory."""
        sizes = like.getSizes()[0], (self._petsc.DECIDE, len(block))
        matrix = self._petsc.Mat().createDense(sizes, array=block.reshape(-1), comm=self.comm.raw)
        try:
            matrix.assemble()
            yield matrix
        finally:
            matrix.destroy()

    @contextmanager
    def _reported(self) -> Iterator[None]:
        try:
            yield
        except self._petsc.Error as error:
            if isinstance(error.__cause__, ConvergenceError | InputError):
                raise error.__cause__ from None  # raised in one of our shell matrices
            cause = str(error).splitlines()[-1].split("] ", 1)[-1]
            if options := " ".join(f"-{name}" for name in stack.petsc_options()):
                raise InputError(f"PETSc refuses: {cause}\nCheck the options {options}.") from None
            raise
