"""The matrices of a model, for the user's own PETSc and SLEPc programs."""

from typing import Any

from tfmpi.errors import InputError
from tfmpi.linalg.petsc import sparse_matrix
from tfmpi.model.model import Model, system_of
from tfmpi.model.pencil import assemble, hamiltonian, refuse_index_overflow
from tfmpi.model.pitfalls import warn_of_seams
from tfmpi.model.site_form import SiteForm
from tfmpi.model.spinor_form import SpinorForm
from tfmpi.model.system import System
from tfmpi.parallel import stack
from tfmpi.parallel.comm import Comm, resolve
from tfmpi.parallel.slab import Slab


def pencil(model: Model, comm: Any = None) -> tuple[Any, Any, Any]:
    """H, P and Φ as the solvers use them, as PETSc matrices. Destroy them after use.

    H and P = Φ†Φ are Hermitian, and the levels solve Hψ = EPψ. The physical field is χ = Φψ, with
    rows ordered by x, y and component. Between walls Φ is rectangular, and P only semidefinite.
    H is in units of ħv/a, and its rows are shared among the ranks of `comm`.

    >>> h, p, phi = tf.pencil(tf.Model(tf.Lattice(5, 5, "wall")))
    >>> phi.getSize()
    (50, 60)
    """
    system, group, lines = _own_lines(model, comm, "tf.pencil")
    refuse_index_overflow(system, group.size)
    rows = assemble(system, lines)
    phi = rows.p if rows.phi is None else rows.phi  # P is then the identity
    h, p = (sparse_matrix(matrix, group) for matrix in (rows.h, rows.p))
    return h, p, sparse_matrix(phi, group, own_columns=rows.h.shape[0])


def matrices(model: Model, comm: Any = None) -> tuple[Any, Any]:
    """H and P of Hψ = EPψ as PETSc matrices, with rows ordered by x, y and component.

    These are the paper's for scheme="paper", and for a default model that needs no regulator.
    Between walls they are not Hermitian, though their eigenvalues are real. Destroy them after use.
    H is in units of ħv/a, and its rows are shared among the ranks of `comm`.

    >>> h, p = tf.matrices(tf.Model(tf.Lattice(5, 5)))
    """
    system, group, lines = _own_lines(model, comm, "tf.matrices")
    refuse_index_overflow(system, group.size, per_site=36)
    is_another = system.scheme == "link" or system.has_uneven_link_phases  # than the paper's
    if system.regulator.acts() or (
        system.uses_link_form and is_another and not system.lattice.has_walls
    ):
        rows = assemble(system, lines)
        return sparse_matrix(rows.h, group), sparse_matrix(rows.p, group)
    form = SpinorForm(SiteForm, system, lines)
    return sparse_matrix(hamiltonian(form, system), group), sparse_matrix(form.metric, group)


def _own_lines(model: Model, comm: Any, function: str) -> tuple[System, Comm, range]:
    group, system = resolve(comm), system_of(model, function)
    if missing := ", ".join(stack.missing_packages()):
        raise InputError(f"{function} needs {missing}. Install tfmpi[mpi].")
    system.refuse_time_dependence("a matrix")
    warn_of_seams(system)
    return system, group, Slab(group, *system.lattice.size).lines
