"""The Crank-Nicolson step of a pencil that is factorized once."""

from collections.abc import Callable

import numpy as np

from tfmpi._types import Array
from tfmpi.linalg import petsc
from tfmpi.linalg.blocks import norms
from tfmpi.linalg.operators import Workspace
from tfmpi.linalg.options import given_options
from tfmpi.linalg.systems import ShiftedMatrices, choose_factorization
from tfmpi.model.pencil import Pencil
from tfmpi.solvers.record import note_algorithm
from tfmpi.solvers.resolvent import Resolvent

_MAX_REFINEMENTS = 3


class FactorizedStep:
    """(1 − iτ(H − centre))/(1 + iτ(H − centre)) with τ = dt/2, in the manner of FreeStep."""

    solver = "evolution"
    is_driven_by_ksp = True
    max_drift = 1e-12  # of the squared norm in one solve

    def __init__(
        self, space: Workspace, assemble: Callable[[], Pencil], dt: float, centre: float = 0.0
    ) -> None:
        self._space, self._assemble, self._dt, self._centre = space, assemble, dt, centre
        self._factorize(pivoting=False)

    def components(self, chi: Array) -> Array:
        return np.moveaxis(chi.copy(), -1, 0)

    def field(self, components: Array) -> Array:
        return np.ascontiguousarray(np.moveaxis(components, 0, -1))

    def __call__(self, components: Array) -> Array:
        chi = self.field(components)
        return np.moveaxis(self.of_block(chi.reshape(1, -1)).reshape(chi.shape), -1, 0)

    def of_block(self, block: Array) -> Array:
        """In a weak uniform field the paper's pencil is nearly singular, which a rough χ finds
        out. The norm then drifts, and from there on the solves are refined, or else pivoted."""
        comm = self._space.comm
        before = norms(comm, block) ** 2
        while True:
            resolvent = self._resolvent
            stepped = np.multiply(resolvent(block), -4j / self._dt, order="C")
            stepped -= block
            if (abs(norms(comm, stepped) ** 2 - before) <= self.max_drift * before).all():
                return stepped
            if resolvent.refinements < _MAX_REFINEMENTS:
                resolvent.refinements += 1
            elif not self._pivots:
                self._factorize(pivoting=True)
            else:
                return stepped  # the check of the whole run decides

    def _factorize(self, pivoting: bool) -> None:
        space, rows, options = self._space, self._space.comm.each(self._assemble), given_options()
        matrices = ShiftedMatrices(rows.h, rows.p, rows.grid, space.comm)
        shift = self._centre + 2j / self._dt
        method = choose_factorization(rows.h.shape[1], space.comm.size, options, pivoting=pivoting)
        inverse = matrices.factorize(space, shift, method)
        matrix = matrices.at(shift)  # only now, when the peak of memory has passed
        by_ksp = options.has_petsc and self.is_driven_by_ksp
        if by_ksp and inverse.ksp is None:
            inverse = petsc.driven_by_ksp(space, matrix, inverse)
        note_algorithm(self.solver, *(["ksp"] if by_ksp else []), inverse.name)
        self._resolvent = Resolvent(space, matrix, inverse.solve, rows.phi, rows.phi_dagger)
        self._pivots = pivoting or inverse.name == "mumps"
