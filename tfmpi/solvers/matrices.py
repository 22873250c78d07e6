"""The matrices of a model, for the user's own PETSc and SLEPc programs."""

from typing import Any

from tfmpi.errors import InputError
from tfmpi.linalg.petsc import sparse_matrix
from tfmpi.model.model import Model, refuse_other_than_model
from tfmpi.model.pencil import SiteForm, assemble, hamiltonian, refuse_index_overflow
from tfmpi.parallel import stack
from tfmpi.parallel.comm import Comm, resolve
from tfmpi.parallel.slab import Slab


def pencil(model: Model, comm: Any = None) -> tuple[Any, Any, Any]:
    """H, P and Φ as the solvers use them, as PETSc matrices. Destroy them after use.

    H and P = Φ†Φ are Hermitian, and the levels solve Hψ = EPψ. The physical field is χ = Φψ, with
    rows 2 (x ny + y) + spin. Between walls Φ is rectangular, and P is only semidefinite.
    """
    group, lines = _own_lines(model, comm, "tf.pencil")
    refuse_index_overflow(model, group.size)
    rows = assemble(model, lines)
    phi = rows.p if rows.phi is None else rows.phi  # P is then the identity
    h, p = (sparse_matrix(matrix, group) for matrix in (rows.h, rows.p))
    return h, p, sparse_matrix(phi, group, own_columns=rows.h.shape[0])


def matrices(model: Model, comm: Any = None) -> tuple[Any, Any]:
    """H and P of Hψ = EPψ as PETSc matrices, with rows 2 (x ny + y) + spin. Destroy them after use.

    For tangent fermions these are the paper's. Between walls they are not Hermitian, though their
    eigenvalues are real.
    """
    group, lines = _own_lines(model, comm, "tf.matrices")
    refuse_index_overflow(model, group.size, per_site=36)
    if model.scheme == "link" and not model.lattice._has_walls:
        rows = assemble(model, lines)
        return sparse_matrix(rows.h, group), sparse_matrix(rows.p, group)
    form = SiteForm(model, lines)
    return sparse_matrix(hamiltonian(form, model), group), sparse_matrix(form.metric, group)


def _own_lines(model: Model, comm: Any, function: str) -> tuple[Comm, range]:
    group = resolve(comm)
    refuse_other_than_model(model, function)
    if missing := ", ".join(stack.missing_packages()):
        raise InputError(f"{function} needs {missing}. Install tfmpi[mpi].")
    model._refuse_time_dependence("a matrix")
    return group, Slab(group, *model.lattice._size).lines
