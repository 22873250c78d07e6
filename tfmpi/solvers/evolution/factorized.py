"""The Crank-Nicolson step of a pencil that is factorized once."""

from collections.abc import Callable

import numpy as np

from tfmpi._types import Array
from tfmpi.linalg import petsc
from tfmpi.linalg.factorization import Factorization
from tfmpi.linalg.operators import Workspace
from tfmpi.linalg.options import given_options
from tfmpi.model.pencil import Pencil
from tfmpi.solvers.record import note_algorithm
from tfmpi.solvers.resolvent import Resolvent


class FactorizedStep:
    """(1 − iτ(H − centre))/(1 + iτ(H − centre)) with τ = dt/2, in the manner of FreeStep."""

    solver = "evolution"
    is_driven_by_ksp = True
    tolerance = 1e-13  # of one solve

    def __init__(
        self, space: Workspace, assemble: Callable[[], Pencil], dt: float, centre: float = 0.0
    ) -> None:
        pencil = space.comm.raising_together(assemble)
        matrix = 0.25j * dt * (pencil.h - (centre + 2j / dt) * pencil.p)
        phi, phi_dagger, grid = pencil.phi, pencil.phi_dagger, pencil.grid
        del pencil  # to make room for the factors
        factorization = Factorization(space, matrix, grid, is_hermitian=False)
        resolvent = Resolvent(space, factorization, phi, phi_dagger, self.tolerance)
        by_ksp = given_options().has_petsc and self.is_driven_by_ksp
        if by_ksp and factorization.ksp is None:
            direct = petsc.DirectSolver(factorization.name, resolvent.solve, None)
            resolvent.solve = petsc.driven_by_ksp(
                space, matrix.shape[0], factorization.times, direct
            )
        note_algorithm(self.solver, *(["ksp"] if by_ksp else []), factorization.name)
        self._resolvent = resolvent

    def components(self, chi: Array) -> Array:
        return np.moveaxis(chi.copy(), -1, 0)

    def field(self, components: Array) -> Array:
        return np.ascontiguousarray(np.moveaxis(components, 0, -1))

    def __call__(self, components: Array) -> Array:
        chi = self.field(components)
        return np.moveaxis(self.of_block(chi.reshape(1, -1)).reshape(chi.shape), -1, 0)

    def of_block(self, block: Array) -> Array:
        stepped = self._resolvent(block)
        stepped -= block
        return stepped
