"""tf.matrices: the H and P of the paper."""

from typing import Any

from tfmpi.linalg.petsc import sparse_matrix
from tfmpi.model.model import Model
from tfmpi.model.pencil import assemble, hamiltonian, refuse_index_overflow
from tfmpi.model.spinor_form import SiteForm, SpinorForm
from tfmpi.solvers.matrices import own_lines


def matrices(model: Model, comm: Any = None) -> tuple[Any, Any]:
    """H and P of Hψ = EPψ as PETSc matrices, with rows ordered by x, y and component.

    These are the paper's for scheme="paper", and for a default model that needs no regulator and
    has a plain cone of the second order. Between walls they are not Hermitian, though their
    eigenvalues are real. H is in units of ħv/a, and its rows are shared among the ranks of `comm`.
    Destroy them after use.

    >>> h, p = tf.matrices(tf.Model(tf.Lattice(5, 5)))
    """
    system, group, lines = own_lines(model, comm, "tf.matrices")
    refuse_index_overflow(system, group.size, per_site=36)
    is_another = system.scheme == "link" or system.has_uneven_link_phases  # than the paper's
    is_another = system.uses_link_form and is_another and not system.lattice.has_walls
    if is_another or system.regulator.acts() or not system.is_plain_cone:
        rows = assemble(system, lines)
        return sparse_matrix(rows.h, group), sparse_matrix(rows.p, group)
    form = SpinorForm(SiteForm, system, lines)
    return sparse_matrix(hamiltonian(form, system), group), sparse_matrix(form.metric, group)
