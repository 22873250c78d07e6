"""Crank-Nicolson steps: χ' = 2 (1 + iτH)⁻¹ χ − χ with τ = dt/2, which keep the norm exactly."""

import math

import numpy as np

from tfmpi._types import Array
from tfmpi.linalg.operators import Workspace, workspace
from tfmpi.linalg.options import given_options
from tfmpi.linalg.products import iterate
from tfmpi.model import pencil
from tfmpi.model.onsite import SiteMatrices
from tfmpi.model.system import System
from tfmpi.parallel.slab import Slab
from tfmpi.solvers import memory
from tfmpi.solvers.evolution.factorized import FactorizedStep
from tfmpi.solvers.evolution.fourier import FreeStep
from tfmpi.solvers.evolution.stepper import STEPS_BETWEEN_CHECKS, Stepper
from tfmpi.solvers.record import note_algorithm

MAX_DIRECT_SITES = 250_000  # beyond this the factors take gigabytes
# A field that turns the phase by more than this in a step takes hundreds of iterations.
_MAX_ITERATED_PHASE = 8
_MAX_FACTORIZED_SITES = 10**6
_TOLERANCE = 2e-14


def _uses_fft(system: System, dt: float) -> bool:
    """Whether the free step is made by FFT, and nothing is factorized."""
    sites = system.cone_sites
    is_free = not (system.has_link_phases or system.has("regulator") or system.lattice.has_walls)
    if not (system.is_tangent and is_free and system.is_plain_cone):
        return False
    if sites <= MAX_DIRECT_SITES:
        return False
    phase = dt * sum(term.largest() for term in system.terms)
    return bool(phase <= _MAX_ITERATED_PHASE or sites > _MAX_FACTORIZED_SITES)


class CrankNicolson(Stepper):
    """The step U of some part of H is set up once. If on-site terms W remain, then with
    w = iτW/2 the whole step is z + Uz − χ, where (1 + w + wU) z = χ. Iterating always
    converges, since |w/(1 + w)| < 1 and U is unitary."""

    takes_fields = True

    def __init__(self, system: System, slab: Slab, dt: float, space: Workspace) -> None:
        super().__init__(system, slab, dt, space)
        self._has_remainder = False
        if system.kinetic_part_changes:
            return
        by_fft = _uses_fft(system, dt)
        self._base = FreeStep(system, slab, dt) if by_fft else self._factorized(space, 0.0)
        self._has_remainder = self.takes_fields and (
            self.fields_change or (by_fft and bool(system.terms))
        )
        if self._has_remainder:
            self._fields_in_base = 0.0 if by_fft else self.fields_at(0.0).values
            self._set_remainder(0.0)
            self._last_step: tuple[Array, Array] = np.empty(0), np.empty(0)
            driver = ["ksp"] if given_options().has_petsc else []
            note_algorithm("evolution", *driver, "richardson")
            self._shape = system.spinor.size, *slab.shape
            self._solve = iterate(space, self._operator, math.prod(self._shape), _TOLERANCE)

    @classmethod
    def refuse_unsuited(cls, system: System, dt: float) -> None:
        pencil.refuse_singular_metric(system)

    @classmethod
    def memory(cls, system: System, dt: float, ranks: int) -> float:
        if _uses_fft(system, dt):
            return memory.vectors(system, 18) + memory.site_matrices(system, 5)
        pencil.refuse_index_overflow(system, ranks)
        return memory.factors(system) + memory.vectors(system, 10)

    def advance(self, variables: Array, first: int, last: int) -> Array:
        for step in range(first, last):
            variables = self._checked_step(variables, step)
        return variables

    def _checked_step(self, chi: Array, step: int) -> Array:
        stepped = self._step(chi, (step + 0.5) * self.dt)
        if step % STEPS_BETWEEN_CHECKS == 0:
            self.check_speed(chi, stepped)
        return stepped

    def _step(self, chi: Array, middle: float) -> Array:
        """Fields are taken at the middle of the step, which keeps it of second order."""
        if self._has_remainder and self.fields_change:
            self._set_remainder(middle)
        if self.system.kinetic_part_changes or (self._has_remainder and self._remainder_is_strong):
            with workspace(self.slab.comm) as space:
                now = self._factorized(space, middle)
                return now.field(now(now.components(chi)))
        given = self._base.components(chi)
        if not self._has_remainder:
            return self._base.field(self._base(given))
        source = given - self._coupling.apply(given.copy())
        z = self._solve(source.reshape(1, -1)).reshape(given.shape)
        # The solver has just applied U to its solution, to find the residual.
        last, stepped = self._last_step
        if self.slab.comm.max(int(not np.array_equal(last, z))):
            stepped = self._base(z.copy())
        return self._base.field(z - given + stepped)

    def _set_remainder(self, time: float) -> None:
        fields = self.fields_at(time)
        remainder = SiteMatrices(fields.values - self._fields_in_base, fields.size)
        strongest = self.slab.comm.max(self.dt * remainder.largest())
        can_factorize = self.system.cone_sites <= _MAX_FACTORIZED_SITES
        self._remainder_is_strong = can_factorize and strongest > _MAX_ITERATED_PHASE
        self._coupling = remainder.mapped(lambda energies: energies / (energies - 4j / self.dt))

    def _operator(self, block: Array) -> Array:
        z = block.reshape(self._shape).copy()
        self._last_step = z, self._base(z.copy())
        result = self._coupling.apply(self._last_step[1].copy())
        result += z
        return np.reshape(result, block.shape)

    def _factorized(self, space: Workspace, time: float) -> FactorizedStep:
        def assemble() -> pencil.Pencil:
            return pencil.assemble(self.system, self.slab.lines, time, free=not self.takes_fields)

        return FactorizedStep(space, assemble, self.dt)


class SplitCrankNicolson(CrankNicolson):
    """Half a step of exp(−iW dt) for the on-site terms, the step above without W, another half."""

    takes_fields = False

    def advance(self, variables: Array, first: int, last: int) -> Array:
        for step in range(first, last):
            middle = (step + 0.5) * self.dt
            if self.fields_change or not hasattr(self, "_half"):
                self._half = self.onsite_propagator(middle, self.dt / 2)
            variables = self._half.times(self._checked_step(self._half.times(variables), step))
        return variables
