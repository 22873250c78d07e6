"""Crank-Nicolson steps: χ' = 2 (1 + iτH)⁻¹ χ − χ with τ = dt/2, which keep the norm exactly."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from tfmpi._types import Array
from tfmpi._warnings import warn_on_first_rank
from tfmpi.linalg import petsc
from tfmpi.linalg.factorization import Factorization
from tfmpi.linalg.operators import Operator, Workspace, workspace
from tfmpi.linalg.petsc import given_options
from tfmpi.linalg.products import iterate
from tfmpi.model import pencil
from tfmpi.model.onsite import SiteMatrices
from tfmpi.model.system import System
from tfmpi.parallel.slab import Slab
from tfmpi.solvers import memory
from tfmpi.solvers.evolution import fourier
from tfmpi.solvers.evolution.stepper import Stepper, fields_at, propagator
from tfmpi.solvers.progress import note_algorithm
from tfmpi.solvers.resolvent import Resolvent

MAX_DIRECT_SITES = 250_000  # beyond this the factors take gigabytes
# A field that turns the phase by more than this in a step takes hundreds of iterations.
_MAX_ITERATED_PHASE = 8
_MAX_FACTORIZED_SITES = 10**6
_SOLVE_TOLERANCE, _ITERATION_TOLERANCE = 1e-13, 2e-14
_STEPS_BETWEEN_CHECKS = 100  # of the speed
_SLOWEST = 0.9
_DEFINITE = 0.5  # of the overlap with the next step, for a state that has an energy to speak of


class FactorizedStep:
    """(1 − iτ(H − centre))/(1 + iτ(H − centre)) on a block of fields. by_ksp: one at a time."""

    def __init__(
        self,
        space: Workspace,
        assemble: Callable[[], pencil.Pencil],
        dt: float,
        tolerance: float,
        centre: float = 0.0,
        by_ksp: bool = False,
    ) -> None:
        rows = space.comm.raising_together(assemble)
        matrix = 0.25j * dt * (rows.h - (centre + 2j / dt) * rows.p)
        phi, phi_dagger, grid = rows.phi, rows.phi_dagger, rows.grid
        del rows  # to make room for the factors
        factors = Factorization(space, matrix, grid, is_hermitian=False)
        self._resolvent = Resolvent(space, factors, phi, phi_dagger, tolerance)
        self.name = factors.name
        if by_ksp and factors.ksp is None:
            direct = petsc.DirectSolver(factors.name, self._resolvent.solve, None)
            length = matrix.shape[0]
            self._resolvent.solve = petsc.driven_by_ksp(space, length, factors.times, direct)

    def __call__(self, block: Array) -> Array:
        stepped = self._resolvent(block)
        stepped -= block
        return stepped

    def of_components(self, components: Array) -> Array:
        chi = np.moveaxis(components, 0, -1)
        return np.moveaxis(self(chi.reshape(1, -1)).reshape(chi.shape), -1, 0)


class CrankNicolson(Stepper):
    """The step U of some part of H is set up once. If on-site terms W remain, then with
    w = iτW/2 the whole step is z + Uz − χ, where (1 + w + wU) z = χ. Iterating always
    converges, since |w/(1 + w)| < 1 and U is unitary.

    Each step consumes an array [component, own line, y], and gives the next.
    """

    takes_fields = True

    def __init__(self, system: System, slab: Slab, dt: float, space: Workspace) -> None:
        super().__init__(system, slab, dt, space)
        self._by_fft, self._has_remainder = self.uses_fft(system, dt), False
        self._twist = fourier.twist_of(system.lattice, slab) if self._by_fft else np.ones((1, 1))
        self._driver = ["ksp"] if given_options().has_petsc else []
        if system.kinetic_part_changes:
            return
        self._base = self._step_at(space, 0.0, self._by_fft)
        if self.takes_fields and (self.fields_change or (self._by_fft and system.terms)):
            note_algorithm("evolution", *self._driver, "richardson")
            self._has_remainder, self._shape = True, (system.spinor.size, *slab.shape)
            self._fields_in_base = 0.0 if self._by_fft else fields_at(system, slab, 0.0).values
            self._set_remainder(0.0)
            self._last_step: tuple[Array, Array] = np.empty(0), np.empty(0)
            length = math.prod(self._shape)
            self._solve = iterate(space, self._operator, length, _ITERATION_TOLERANCE)

    @classmethod
    def uses_fft(cls, system: System, dt: float) -> bool:
        """Whether the free step is made by FFT, and nothing is factorized."""
        sites = system.cone_sites
        if system.has_link_phases or system.has("regulator") or system.lattice.has_walls:
            return False
        if not (system.is_tangent and system.is_plain_cone and sites > MAX_DIRECT_SITES):
            return False
        phase = dt * sum(term.largest() for term in system.terms)
        return bool(phase <= _MAX_ITERATED_PHASE or sites > _MAX_FACTORIZED_SITES)

    @classmethod
    def refuse_unsuited(cls, system: System, dt: float) -> None:
        pencil.refuse_singular_metric(system)

    @classmethod
    def memory(cls, system: System, dt: float, ranks: int) -> float:
        if cls.uses_fft(system, dt):
            return memory.vectors(system, 18) + memory.site_matrices(system, 5)
        pencil.refuse_index_overflow(system, ranks)
        return memory.factors(system) + memory.vectors(system, 10)

    def advance(self, variables: Array, first: int, last: int) -> Array:
        components = np.multiply(np.moveaxis(variables, -1, 0), self._twist.conj(), order="C")
        for step in range(first, last):
            components = self._whole_step(components, step, range(first, last))
        components *= self._twist
        return np.stack(list(components), axis=-1)

    def _whole_step(self, components: Array, step: int, stretch: range) -> Array:
        """Fields are taken at the middle of the step, which keeps it of second order."""
        before = None if step % _STEPS_BETWEEN_CHECKS else components.copy()
        components = self._step(components, (step + 0.5) * self.dt)
        if before is not None:
            self._check_speed(before, components)
        return components

    def _step(self, given: Array, middle: float) -> Array:
        if self.system.kinetic_part_changes:
            with workspace(self.slab.comm) as space:
                return self._step_at(space, middle, self._by_fft)(given)
        if not self._has_remainder:
            return self._base(given)
        if self.fields_change:
            self._set_remainder(middle)
        if self._remainder_is_strong:
            with workspace(self.slab.comm) as space:
                return self._step_at(space, middle, by_fft=False)(given * self._twist) / self._twist
        source = given - self._coupling.apply(given.copy())
        z = self._solve(source.reshape(1, -1)).reshape(given.shape)
        # The solver has just applied U to its solution, to find the residual.
        last, stepped = self._last_step
        if self.slab.comm.max(int(not np.array_equal(last, z))):
            stepped = self._base(z.copy())
        return np.asarray(z - given + stepped)

    def _step_at(self, space: Workspace, time: float, by_fft: bool) -> Operator:
        if by_fft:
            note_algorithm("evolution", "fft")
            return fourier.FreeStep(self.system, self.slab, self.dt, time)
        is_free = not self.takes_fields
        assemble = partial(pencil.assemble, self.system, self.slab.lines, time, free=is_free)
        step = FactorizedStep(space, assemble, self.dt, _SOLVE_TOLERANCE, by_ksp=bool(self._driver))
        note_algorithm("evolution", *self._driver, step.name)
        return step.of_components

    def _set_remainder(self, time: float) -> None:
        fields = fields_at(self.system, self.slab, time)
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

    def _check_speed(self, before: Array, after: Array) -> None:
        """A step turns the phase by θ = 2 arctan(E dt/2), and so slows a wave by cos²(θ/2)."""
        own = np.array([np.vdot(before, after), np.vdot(before, before)])
        overlap, norm = self.slab.comm.sum(own)
        speed = np.cos(np.angle(overlap) / 2) ** 2
        if speed < _SLOWEST and abs(overlap / norm) > _DEFINITE:
            warn_on_first_rank(
                "long time step",
                f"dt = {self.dt:g} is too long for the energy of this state, which therefore moves "
                f"at {speed:.0%} of its speed. Keep |E| dt below 0.3, where E includes the "
                'potential unless the method is "split-ksp" or "split-fft".',
            )


class Split(CrankNicolson):
    """Half a step of exp(−iW dt) for the on-site terms, the step above without W, another half."""

    takes_fields = False

    def __init__(self, system: System, slab: Slab, dt: float, space: Workspace) -> None:
        super().__init__(system, slab, dt, space)
        if not self.fields_change:
            fields = fields_at(system, slab, 0.0)
            self._half, self._whole = propagator(fields, dt / 2), propagator(fields, dt)

    def _whole_step(self, components: Array, step: int, stretch: range) -> Array:
        if self.fields_change:
            fields = fields_at(self.system, self.slab, (step + 0.5) * self.dt)
            self._half = propagator(fields, self.dt / 2)
        if self.fields_change or step == stretch[0]:
            self._half.apply(components)
        components = super()._whole_step(components, step, stretch)
        # With static fields, two half steps in a row are one.
        is_joined = not self.fields_change and step < stretch[-1]
        return (self._whole if is_joined else self._half).apply(components)


class SplitFFT(Split):
    min_steps_between_checkpoints = 10  # each pause costs two more half steps and two copies

    @classmethod
    def uses_fft(cls, system: System, dt: float) -> bool:
        return True

    @classmethod
    def refuse_unsuited(cls, system: System, dt: float) -> None:
        fourier.refuse_unsuited(system)

    @classmethod
    def memory(cls, system: System, dt: float, ranks: int) -> float:
        return memory.vectors(system, 9) + memory.site_matrices(system, 5)
