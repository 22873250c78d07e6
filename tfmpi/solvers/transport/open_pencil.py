"""Scattering by the sparse pencil with open edges, for a sample that the network cannot solve."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from tfmpi._types import Array, Sparse
from tfmpi.linalg.factorization import Factorization
from tfmpi.linalg.operators import Operator, Workspace
from tfmpi.linalg.products import multiplier
from tfmpi.model.link import LinkForm
from tfmpi.model.pencil import hamiltonian, link_derivatives
from tfmpi.model.spinor_form import SpinorForm
from tfmpi.model.system import System
from tfmpi.parallel.slab import Slab
from tfmpi.solvers.record import note_algorithm
from tfmpi.solvers.state import density_of

_VECTORS_AT_ONCE = 16


class OpenPencil:
    """G = (EP − H)⁻¹. Open edges are ordered by contact, then by flavour, then by cell."""

    def __init__(self, system: System, energy: float, slab: Slab, space: Workspace) -> None:
        self._system, self._energy, self._slab, self._space = system, energy, slab, space
        self._form = form = SpinorForm(LinkForm, system, slab.lines)
        matrix = energy * form.metric - hamiltonian(form, system)
        self._factorization = Factorization(space, matrix, form.grid, is_hermitian=False)
        note_algorithm("scattering", "pencil", self._factorization.name)
        speeds = np.array([abs(flavour.scale) for flavour in system.spinor.flavours])
        ends = np.cumsum([len(terminal.cells) for terminal in system.terminals])
        numbers = np.arange(ends[-1] * len(speeds)).reshape(-1, len(speeds))
        order = np.concatenate([part.T.ravel() for part in np.split(numbers, ends[:-1])])
        roots = sparse.diags_array(np.tile(np.sqrt(speeds), ends[-1]))
        self._ports = (form.ports() @ roots)[:, order]
        edges = np.repeat([each.side for each in system.terminals], np.diff(ends, prepend=0))
        self._entering, self._leaving = (
            np.power.outer(phases[edges], system.spinor.charges[::2]).ravel()[order]
            for phases in system.cell_at().port_phases
        )

    def scattering_matrix(self) -> Array:
        """S = 1 − 2iG."""
        one = np.diag(self._entering)
        own = np.hstack([self._ports.T @ psi.T for psi in self._responses(one)])
        return np.asarray((one - 2j * self._slab.comm.sum(own)) / self._leaving[:, None])

    def density_and_current(self, incoming: Array) -> tuple[Array, Array]:
        """On this rank's lines, summed over the states that amplitudes [edge, state] inject. A
        link's current is the derivative of ψ†(H − EP)ψ by its phase."""
        system, slab, unknowns = self._system, self._slab, self._form.metric.shape[0]

        def on_sites(rows: Sparse) -> Operator:
            apply = multiplier(self._space, rows, unknowns)
            return lambda psi: apply(psi).reshape(len(psi), *slab.shape, system.spinor.size)

        field, derivatives = on_sites(self._form.phi), []
        for axis in (0, 1):
            of_h, of_p = link_derivatives(system, slab.lines, axis)
            pairs = of_h + [(-self._energy * left, right) for left, right in of_p]
            derivatives += [(axis, on_sites(left), on_sites(right)) for left, right in pairs]
        density, current = np.zeros(slab.shape), np.zeros((*slab.shape, 2))
        for psi in self._responses(np.sqrt(2) * self._entering[:, None] * incoming):
            density += density_of(field(psi)).sum(axis=0)
            for axis, left, right in derivatives:
                products = (left(psi).conj() * right(psi)).real.sum(axis=0)
                current[..., axis] += 2 * products @ system.spinor.charges
        return density, current

    def _responses(self, incoming: Array) -> Iterator[Array]:
        for first in range(0, incoming.shape[1], _VECTORS_AT_ONCE):
            sources = self._ports @ incoming[:, first : first + _VECTORS_AT_ONCE]
            yield self._factorization.solve(np.ascontiguousarray(sources.T, complex))
