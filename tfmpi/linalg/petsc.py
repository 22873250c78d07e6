"""Matrices and linear solvers on PETSc, and what the user's options ask of them."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from tfmpi._types import Array, Sparse
from tfmpi.errors import ConvergenceError, InputError, SingularMatrixError
from tfmpi.linalg.operators import Operator, Solve, Workspace
from tfmpi.parallel import stack
from tfmpi.parallel.comm import Comm

_MONITORING = ("_view", "_monitor", "_converged_reason", "_error_")
_FOR_FACTORIZATION = ("pc_", "sub_", "mat_", "st_pc_", "st_sub_", "st_mat_")
MAX_ITERATIONS = 5000

_MUMPS_WORKSPACE_ERRORS = (-8, -9, -11, -14, -15, -17, -20)
_MUMPS_MEMORY_ERRORS = (-5, -7, -13, -19)
_WORKSPACE_PERCENTAGES = (50, 150, 400, 1200, 5000)
# A zero pivot, a floating-point exception, a failure in LAPACK, and two kinds of no convergence.
_NUMERICAL_ERRORS = (71, 72, 76, 82, 91)


@dataclass(frozen=True)
class Options:
    has_petsc: bool
    for_eigensolver: bool  # some option is meant for SLEPc's EPS
    for_svd: bool
    for_factorization: bool  # some option is meant for a factorization of PETSc's own
    shift: float | None  # from -st_shift or -eps_target


def given_options() -> Options:
    names = [name for name in stack.petsc_options() if not any(w in name for w in _MONITORING)]
    shifts = [name for name in ("st_shift", "eps_target") if name in names]
    return Options(
        has_petsc=not stack.missing_packages(),
        for_eigensolver=any(name.startswith(("eps_", "st_")) for name in names),
        for_svd=any(name.startswith("svd_") for name in names),
        for_factorization=any(name.startswith(_FOR_FACTORIZATION) for name in names),
        shift=stack.petsc_number(shifts[0]) if shifts else None,
    )


class DirectSolver(NamedTuple):
    """A factorization, as PETSc calls a preconditioner that is written in Python."""

    name: str
    solve: Operator
    ksp: Any  # of PETSc's own factorization, if it is one

    def apply(self, pc: Any, source: Any, target: Any) -> None:
        target.array[:] = self.solve(source.array_r[None])[0]

    def view(self, pc: Any, viewer: Any) -> None:
        viewer.printfASCII(f"  factorization: {self.name}\n")
        if self.ksp is not None:
            self.ksp.view(viewer)


def sparse_matrix(rows: Sparse, comm: Comm, own_columns: int | None = None) -> Any:
    """A distributed PETSc matrix from each rank's rows. It is square unless columns are given."""
    petsc = stack.petsc()[0]
    own_columns = rows.shape[0] if own_columns is None else own_columns
    sizes = (rows.shape[0], petsc.DECIDE), (own_columns, rows.shape[1])
    csr = rows.indptr.astype(petsc.IntType), rows.indices.astype(petsc.IntType), rows.data
    return petsc.Mat().createAIJ(sizes, csr=csr, comm=comm.raw)


def on_blocks(space: Workspace, matrix: Any, apply: Callable[[Any, Any], None]) -> Operator:
    """A product or a solve with the matrix, from one of PETSc's vectors to another."""
    source, target = map(space.keep, matrix.createVecs())

    def operator(block: Array) -> Array:
        result = np.empty((len(block), target.getLocalSize()), complex)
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


def factorize(space: Workspace, rows: Sparse) -> tuple[str, Solve, Any]:
    """By MUMPS, unless options say otherwise. Returns the method's name, its solves and its KSP."""
    if space.comm.size > 1:  # objects that Python collected wait for this collective call
        stack.petsc()[0].garbage_cleanup(space.comm.raw)
    name, ksp = _direct_solver(space, space.keep(sparse_matrix(rows, space.comm)))
    plain, transposed = _solver(space, ksp, ksp.solve), _solver(space, ksp, ksp.solveTranspose)

    def solve(block: Array, adjoint: bool) -> Array:
        return transposed(block.conj()).conj() if adjoint else plain(block)

    return name, solve, ksp


def driven_by_ksp(
    space: Workspace, length: int, product: Operator, solver: DirectSolver
) -> Operator:
    """A KSP whose preconditioner is the given factorization, so that -ksp_ options apply."""
    ksp = _ksp(space, shell_matrix(space, length, product))
    precondition_by(ksp, solver)
    ksp.setTolerances(rtol=1e-14)
    with reported():
        ksp.setFromOptions()
    return _solver(space, ksp, ksp.solve)


def richardson(space: Workspace, operator: Operator, length: int, tolerance: float) -> Operator:
    ksp = _ksp(space, shell_matrix(space, length, operator))
    ksp.setType("richardson")
    ksp.getPC().setType("none")
    ksp.setTolerances(rtol=tolerance, atol=0, max_it=MAX_ITERATIONS)
    with reported():
        ksp.setFromOptions()
    return _solver(space, ksp, ksp.solve)


def shell_matrix(
    space: Workspace, length: int, operator: Operator, adjoint: Operator | None = None
) -> Any:
    petsc = stack.petsc()[0]
    sizes = (length, petsc.DECIDE)
    context = _ShellMatrix(operator, adjoint or operator)
    return space.keep(petsc.Mat().createPython((sizes, sizes), context, space.comm.raw)).setUp()


def precondition_by(ksp: Any, solver: DirectSolver) -> None:
    ksp.setType("preonly")
    ksp.getPC().setType("python")
    ksp.getPC().setPythonContext(solver)


@contextmanager
def reported() -> Iterator[None]:
    """Turns PETSc's errors into ours, where the user's options are the likely cause."""
    try:
        yield
    except Exception as raised:
        # Some builds of slepc4py wrap PETSc's error in a SystemError.
        error = raised.__cause__ if isinstance(raised, SystemError) else raised
        if not isinstance(error, stack.petsc()[0].Error):
            raise
        first: BaseException | None = error
        while isinstance(first, stack.petsc()[0].Error | SystemError):
            first = first.__cause__
        if first is not None:
            raise first from None  # raised in one of our shells, as Ctrl-C may be
        cause = str(error).splitlines()[-1].split("] ", 1)[-1]
        options = " ".join(f"-{name}" for name in stack.petsc_options())
        if error.ierr in _NUMERICAL_ERRORS or "inner product" in cause:
            raise ConvergenceError(f"PETSc or SLEPc gave up: {cause}") from None
        if options:
            raise InputError(f"PETSc refuses: {cause}\nCheck the options {options}.") from None
        raise


class _ShellMatrix:
    def __init__(self, operator: Operator, adjoint: Operator) -> None:
        self._operator, self._adjoint = operator, adjoint

    def mult(self, matrix: Any, source: Any, target: Any) -> None:
        target.array[:] = self._operator(source.array_r[None])[0]

    def multHermitian(self, matrix: Any, source: Any, target: Any) -> None:
        target.array[:] = self._adjoint(source.array_r[None])[0]


def _ksp(space: Workspace, matrix: Any) -> Any:
    ksp = space.keep(stack.petsc()[0].KSP().create(space.comm.raw))
    ksp.setOperators(matrix)
    # SLEPc's users know this solver as -st_ksp_... and PETSc's as -ksp_...
    if any(name.startswith(("st_ksp", "st_pc", "st_mat_")) for name in stack.petsc_options()):
        ksp.setOptionsPrefix("st_")
    return ksp


def _direct_solver(space: Workspace, matrix: Any) -> tuple[str, Any]:
    for percentage in (None, *_WORKSPACE_PERCENTAGES):
        ksp = _ksp(space, matrix)
        pc = ksp.getPC()
        ksp.setType("preonly")
        pc.setType("lu")
        pc.setFactorSolverType("mumps")
        ksp.setTolerances(rtol=1e-14)
        with reported(), _mumps_workspace(ksp, percentage):
            ksp.setFromOptions()
            if pc.getType() != "lu" or pc.getFactorSolverType() != "mumps":
                return "petsc", ksp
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
    return "mumps", ksp


@contextmanager
def _mumps_workspace(ksp: Any, percentage: int | None) -> Iterator[None]:
    """MUMPS's spare room, as an option: one that the user gave would override anything else."""
    options, name = stack.petsc()[0].Options(ksp.getOptionsPrefix()), "mat_mumps_icntl_14"
    with ExitStack() as restore:
        if percentage is not None:
            given = options.getString(name, "")
            restore.callback(
                lambda: options.setValue(name, given) if given else options.delValue(name)
            )
            options.setValue(name, percentage)
        yield


def _solver(space: Workspace, ksp: Any, solve: Callable[[Any, Any], None]) -> Operator:
    def checked(source: Any, target: Any) -> None:
        with reported():
            solve(source, target)
        if (reason := ksp.getConvergedReason()) < 0:
            names = {code: n for n, code in vars(ksp.ConvergedReason).items() if n.isupper()}
            raise ConvergenceError(
                f"the linear solve failed ({names.get(reason, reason)}) after "
                f"{ksp.getIterationNumber()} iterations. Leave out any -ksp_ and -pc_ options; "
                "in a time evolution, use a smaller dt."
            )

    return on_blocks(space, space.keep(ksp.getOperators()[0]), checked)
