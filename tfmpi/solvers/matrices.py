"""The matrices of a model, for the user's own PETSc and SLEPc programs."""

from typing import Any

from tfmpi.errors import InputError
from tfmpi.linalg.petsc import sparse_matrix
from tfmpi.model.checks import warn_of_seams
from tfmpi.model.model import Model
from tfmpi.model.pencil import assemble, refuse_index_overflow
from tfmpi.model.system import System
from tfmpi.parallel import stack
from tfmpi.parallel.comm import Comm, resolve
from tfmpi.parallel.slab import Slab
from tfmpi.solvers.section import refuse_other_than_a_model


def pencil(model: Model, comm: Any = None) -> tuple[Any, Any, Any]:
    """H, P and Φ as the solvers use them, as PETSc matrices. Destroy them after use.

    H and P = Φ†Φ are Hermitian, and the levels solve Hψ = EPψ. The physical field is χ = Φψ, with
    rows ordered by x, y and component. Between walls Φ is rectangular, and P only semidefinite.
    H is in units of ħv/a, and its rows are shared among the ranks of `comm`.

    >>> h, p, phi = tf.pencil(tf.Model(tf.Lattice(5, 5, "wall")))
    >>> phi.getSize()
    (50, 60)
    """
    system, group, lines = own_lines(model, comm, "tf.pencil")
    refuse_index_overflow(system, group.size)
    rows = assemble(system, lines)
    phi = rows.p if rows.phi is None else rows.phi  # P is then the identity
    h, p = (sparse_matrix(matrix, group) for matrix in (rows.h, rows.p))
    return h, p, sparse_matrix(phi, group, own_columns=rows.h.shape[0])


def own_lines(model: Model, comm: Any, function: str) -> tuple[System, Comm, range]:
    refuse_other_than_a_model(model, function)
    group, system = resolve(comm), model.system
    if missing := ", ".join(stack.missing_packages()):
        raise InputError(f"{function} needs {missing}. Install tfmpi[mpi].")
    system.refuse_time_dependence("a matrix")
    warn_of_seams(system)
    return system, group, Slab(group, *system.lattice.size).lines
