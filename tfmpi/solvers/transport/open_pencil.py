"""Scattering by the sparse pencil with open edges, for a sample whose network misses unitarity."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from tfmpi._types import Array
from tfmpi.linalg.factorization import Factorization
from tfmpi.linalg.operators import Workspace
from tfmpi.linalg.products import multiplier
from tfmpi.model.link import LinkForm
from tfmpi.model.pencil import hamiltonian
from tfmpi.model.spinor_form import SpinorForm
from tfmpi.model.system import System
from tfmpi.parallel.slab import Slab
from tfmpi.solvers.record import note_algorithm
from tfmpi.solvers.state import density_of

_VECTORS_AT_ONCE = 16


class OpenPencil:
    """G = (EP − H)⁻¹. Open edges are ordered by contact, then by flavour, then by cell."""

    def __init__(self, model: System, energy: float, slab: Slab, space: Workspace) -> None:
        self._model, self._energy, self._slab, self._space = model, energy, slab, space
        self._form = form = SpinorForm(LinkForm, model, slab.lines)
        matrix = energy * form.metric - hamiltonian(form, model)
        self._factorization = Factorization(space, matrix, form.grid, is_hermitian=False)
        note_algorithm("scattering", "pencil", self._factorization.name)
        speeds = np.array([abs(flavour.scale) for flavour in model.spinor.flavours])
        ends = np.cumsum([len(terminal.cells) for terminal in model.terminals])
        numbers = np.arange(ends[-1] * len(speeds)).reshape(-1, len(speeds))
        order = np.concatenate([part.T.ravel() for part in np.split(numbers, ends[:-1])])
        self._ports = (form.ports() @ sparse.diags(np.tile(np.sqrt(speeds), ends[-1])))[:, order]

    def scattering_matrix(self) -> Array:
        """S = 1 − 2iG."""
        one = np.eye(self._ports.shape[1])
        own = np.hstack([self._ports.T @ psi.T for psi in self._responses(one)])
        return np.asarray(one - 2j * self._slab.comm.sum(own))

    def density_and_current(self, incoming: Array) -> tuple[Array, Array]:
        """On this rank's lines, summed over the states that amplitudes [edge, state] inject."""
        slab, form, size = self._slab, self._form, self._model.spinor.size
        operators = [
            multiplier(self._space, rows, form.metric.shape[0])
            for rows in (form.phi, form.slopes())
        ]
        fields = self._model.onsite(slab.lines)
        regulator = self._model.fields["regulator"].on(slab.lines)
        density, current = np.zeros(slab.shape), np.zeros((*slab.shape, 2))
        for psi in self._responses(np.sqrt(2) * incoming):
            means, slopes = (apply(psi).reshape(len(psi), *slab.shape, size) for apply in operators)
            for chi, slope in zip(means, slopes, strict=True):
                density += density_of(chi)
                rest = fields.times(chi) - self._energy * chi
                for flavour in self._model.spinor.flavours:
                    speed, turned = abs(flavour.scale), flavour.as_electron
                    parts = turned(chi), turned(slope), turned(rest) / flavour.scale
                    current += speed * _through_far_edges(*parts, regulator / speed)
        return density, current

    def _responses(self, incoming: Array) -> Iterator[Array]:
        for first in range(0, incoming.shape[1], _VECTORS_AT_ONCE):
            sources = self._ports @ incoming[:, first : first + _VECTORS_AT_ONCE]
            yield self._factorization.solve(np.ascontiguousarray(sources.T, complex))


def _through_far_edges(chi: Array, slope: Array, rest: Array, regulator: Array) -> Array:
    """The current is 2 Im(ψ* F) for the unknown ψ on an edge, and the cell's share F of its row
    of (H − EP)ψ. `slope` is (−d_y v, −i d_x u), and `rest` is (W − E)χ."""
    steps = np.stack([1j * slope[..., 1], -slope[..., 0]], axis=-1)
    stiffness = np.stack([np.maximum(regulator, 0), np.minimum(regulator, 0)], axis=-1)
    share = (slope + rest) / 2 + chi[..., ::-1] * [1j, -1] + stiffness * steps
    return np.asarray(2 * ((chi + steps / 2).conj() * share).imag)
