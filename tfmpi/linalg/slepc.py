"""SLEPc's eigenvalue and singular value solvers. Their own options override what is set here."""

from collections.abc import Callable
from typing import Any

import numpy as np

from tfmpi._types import Array, Sparse
from tfmpi.linalg import petsc
from tfmpi.linalg.blocks import Pairs
from tfmpi.linalg.operators import Operator, Workspace, workspace
from tfmpi.parallel import stack
from tfmpi.parallel.comm import Comm

_SVD_TOLERANCE = 1e-10
_MAX_RESTARTS = 100
# A vector that shrinks to this is orthogonalized twice. Lanczos vectors shrink to about 0.7 as a
# rule, so that SLEPc's own bound of 0.707 would repeat most steps.
_SHRINKING = 0.5


def eigenpairs_near(
    comm: Comm,
    matrices: tuple[Sparse, Sparse],
    shift: float,
    solver: petsc.DirectSolver,
    count: int,
    start: Array,
    known: Array,
    tolerance: float,
) -> Pairs:
    """Solutions of Hψ = EPψ near the shift, by Krylov–Schur, as far as they converged.

    `solver` solves with H − shift P. The `known` eigenvectors are projected out.
    """
    with workspace(comm) as space, petsc.reported():
        h, p = (space.keep(petsc.sparse_matrix(rows, comm)) for rows in matrices)
        eps = space.keep(stack.petsc()[1].EPS().create(comm.raw))
        eps.setOperators(h, p)
        kind = stack.petsc_options().get("st_type", "sinvert")
        # The Cayley transform would take its inner product from H, which is indefinite.
        eps.setProblemType(eps.ProblemType.GNHEP if kind == "cayley" else eps.ProblemType.GHEP)
        eps.setTarget(shift)
        eps.setWhichEigenpairs(eps.Which.TARGET_MAGNITUDE)
        eps.setDimensions(count)
        eps.setTolerances(tolerance, _MAX_RESTARTS)
        eps.setPurify(False)  # Φ removes what P cannot see
        transformation = space.keep(eps.getST())
        transformation.setType("sinvert")
        if kind in ("sinvert", "cayley"):
            transformation.setMatMode(transformation.MatMode.SHELL)
            ksp = space.keep(transformation.getKSP())
            if solver.ksp is not None:  # which has read the -st_ksp_ and -st_pc_ options
                ksp.setOptionsPrefix("tfmpi_")
            petsc.precondition_by(ksp, solver)
        return _eigenpairs(space, eps, [_vector(h, values) for values in (start, *known)])


def _eigenpairs(space: Workspace, eps: Any, vectors: list[Any]) -> Pairs:
    """vectors: the first one, and then those to project out."""
    vectors = list(map(space.keep, vectors))
    space.keep(eps.getBV()).setOrthogonalization(eta=_SHRINKING)
    eps.setFromOptions()
    wanted, size, active = eps.getDimensions()
    if 1 < size <= wanted:  # the user's -eps_ncv: the levels are then found in several turns
        eps.setDimensions(size // 2, size, active)
    eps.setInitialSpace(vectors[:1])
    eps.setDeflationSpace(vectors[1:])
    return _solved(eps, vectors[0], lambda index: eps.getEigenpair(index, vectors[0]).real)


def largest_eigenpairs(
    comm: Comm, operator: Operator, steps: int, start: Array, tolerance: float
) -> Pairs:
    """Of a Hermitian operator: all that converge in so many steps, without a restart."""
    with workspace(comm) as space, petsc.reported():
        matrix = petsc.shell_matrix(space, len(start), operator)
        eps = space.keep(stack.petsc()[1].EPS().create(comm.raw))
        eps.setOperators(matrix)
        eps.setProblemType(eps.ProblemType.HEP)
        eps.setDimensions(steps // 2, steps)
        eps.setTolerances(tolerance, 1)
        return _eigenpairs(space, eps, [_vector(matrix, start)])


def largest_singular_pairs(
    comm: Comm, operator: Operator, adjoint: Operator, count: int, start: Array
) -> Pairs:
    """With their right vectors, by thick-restart Lanczos, as far as they converged."""
    with workspace(comm) as space, petsc.reported():
        matrix = petsc.shell_matrix(space, len(start), operator, adjoint)
        svd = space.keep(stack.petsc()[1].SVD().create(comm.raw))
        svd.setOperators(matrix)
        svd.setType("trlanczos")
        svd.setImplicitTranspose(True)
        svd.setDimensions(count, max(2 * count, count + 15))
        svd.setTolerances(_SVD_TOLERANCE, _MAX_RESTARTS)
        for basis in svd.getBV():
            space.keep(basis).setOrthogonalization(eta=_SHRINKING)
        svd.setFromOptions()
        vector = space.keep(_vector(matrix, start))
        # SLEPc 3.18, which Debian 12 has, knows this method by its plural.
        set_start = getattr(svd, "setInitialSpace", None) or svd.setInitialSpaces
        set_start([vector], [])
        return _solved(svd, vector, lambda index: svd.getSingularTriplet(index, None, vector))


def _solved(solver: Any, vector: Any, fetch: Callable[[int], float]) -> Pairs:
    """`fetch` returns a value, and leaves its vector in `vector`."""
    try:
        solver.solve()
    except Exception:
        solver.incRef()  # SLEPc cannot destroy a solver that stopped halfway, so let it be
        raise
    count = solver.getConverged()
    found = Pairs(np.empty(count), np.empty((count, vector.getLocalSize()), complex))
    for index in range(count):
        found.values[index] = fetch(index)
        found.vectors[index] = vector.array_r
    return found


def _vector(matrix: Any, values: Array) -> Any:
    vector = matrix.createVecRight()
    vector.array[:] = values
    return vector
