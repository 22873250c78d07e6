"""Scattering by the sparse pencil with open edges: the states, and the scattering matrix of a
sample that the network cannot solve."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from tfmpi._types import Array, Sparse
from tfmpi.linalg.factorization import Factorization
from tfmpi.linalg.operators import Operator, Workspace, workspace
from tfmpi.linalg.products import multiplier
from tfmpi.model.link import LinkForm
from tfmpi.model.pencil import hamiltonian, link_derivatives
from tfmpi.model.spinor_form import SpinorForm
from tfmpi.model.system import System
from tfmpi.parallel import stack
from tfmpi.parallel.slab import Slab
from tfmpi.solvers import memory
from tfmpi.solvers.progress import note_algorithm
from tfmpi.solvers.state import State

_VECTORS_AT_ONCE = 16
_STATE_RESIDUAL = 1e-12  # which mostly needs no refinement
_ABSORPTION = 1e-14  # which keeps a bound state at the same energy out of the states


class States(NamedTuple):
    """The states that each contact injects. Together they can be far larger than the pencil's
    factors, so they are kept as the amplitudes [edge, state] that enter the sample."""

    system: System
    energy: float
    slab: Slab
    incoming: list[Array]

    def wave_functions(self, source: int) -> list[State]:
        """All ranks that share the sample solve for them."""
        system, incoming, ranks = self.system, self.incoming[source], self.slab.comm.size
        needed = memory.factors(system) + memory.vectors(system, 80 + 1.5 * incoming.shape[1])
        memory.refuse_excess(system.lattice, needed, ranks)
        self.slab.comm.check_in()
        with self._pencil() as pencil:
            pairs = (pair for batch in pencil.states(incoming) for pair in zip(*batch, strict=True))
            return [State(system, self.slab, chi.copy(), links=j.copy()) for chi, j in pairs]

    def densities_and_currents(self) -> list[tuple[Array, Array]]:
        with self._pencil() as pencil:
            return [pencil.density_and_current(own) for own in self.incoming]

    @contextmanager
    def _pencil(self) -> Iterator["OpenPencil"]:
        with stack.ONE_AT_A_TIME, stack.one_thread(), workspace(self.slab.comm) as space:
            yield OpenPencil(self.system, self.energy + 1j * _ABSORPTION, self.slab, space)


class OpenPencil:
    """G = (EP − H)⁻¹. Open edges are ordered by contact, then by flavour, then by cell."""

    def __init__(self, system: System, energy: complex, slab: Slab, space: Workspace) -> None:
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
        """S = 2iG − 1, as the network has it."""
        one = np.diag(self._entering)
        own = np.hstack([self._ports.T @ psi.T for psi in self._responses(one, tolerance=0)])
        return np.asarray((2j * self._slab.comm.sum(own) - one) / self._leaving[:, None])

    def states(self, incoming: Array) -> Iterator[tuple[Array, Array]]:
        """For the amplitudes [edge, state] that enter, a few states at a time: χ as [state, own
        line, y, component], and the currents as [state, own line, y, direction]."""
        for psi in self._responses(
            np.sqrt(2) * self._entering[:, None] * incoming, _STATE_RESIDUAL
        ):
            products = np.zeros((2, *self._slab.shape, self._system.spinor.size, 2 * len(psi)))
            for axis, left, right in self._derivatives:
                terms = _as_reals(left(psi))
                terms *= _as_reals(right(psi))
                products[axis] += terms
            currents = 2.0 * self._system.spinor.charges @ products
            yield self._field(psi), (currents[..., ::2] + currents[..., 1::2]).swapaxes(0, -1)

    def density_and_current(self, incoming: Array) -> tuple[Array, Array]:
        """Σ χ χ† on each site, and the sum of the currents."""
        shape, size = self._slab.shape, self._system.spinor.size
        density, current = np.zeros((*shape, size, size), complex), np.zeros((*shape, 2))
        for chi, currents in self.states(incoming):
            density += np.einsum("n...a,n...b->...ab", chi, chi.conj())
            current += currents.sum(axis=0)
        return density, current

    @cached_property
    def _field(self) -> Operator:
        return self._on_sites(self._form.phi)

    @cached_property
    def _derivatives(self) -> list[tuple[int, Operator, Operator]]:
        """A link's current is the derivative of ψ†(H − EP)ψ by its phase."""
        found = []
        for axis in (0, 1):
            of_h, of_p = link_derivatives(self._system, self._slab.lines, axis)
            pairs = of_h + [(-self._energy * left, right) for left, right in of_p]
            found += [(axis, self._on_sites(left), self._on_sites(right)) for left, right in pairs]
        return found

    def _on_sites(self, rows: Sparse) -> Operator:
        apply = multiplier(self._space, rows, self._form.metric.shape[0])
        shape = *self._slab.shape, self._system.spinor.size
        return lambda psi: apply(psi).reshape(len(psi), *shape)

    def _responses(self, incoming: Array, tolerance: float) -> Iterator[Array]:
        for first in range(0, incoming.shape[1], _VECTORS_AT_ONCE):
            sources = self._ports @ incoming[:, first : first + _VECTORS_AT_ONCE]
            yield self._factorization.solve(np.ascontiguousarray(sources.T, complex), tolerance)


def _as_reals(fields: Array) -> Array:
    """With the states last, as a solve leaves them in memory, and each as two real numbers."""
    return np.ascontiguousarray(np.moveaxis(fields, 0, -1)).view(float)
