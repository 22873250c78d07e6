"""A Gaussian in the energy, as a Fourier series in the angle by which one step turns a level.

The step U = (1 − iτ(H − c))/(1 + iτ(H − c)) has the eigenvalues exp(−iθ), θ = 2 arctan τ(E − c).
So the moments ⟨r|Uⁿ|r⟩ are the Fourier coefficients of the weight that r has at each θ.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import fft

from tfmpi._types import Array
from tfmpi.errors import ConvergenceError
from tfmpi.linalg.blocks import inner_products, norms
from tfmpi.linalg.operators import Operator, Workspace, workspace
from tfmpi.model import pencil
from tfmpi.model.system import System
from tfmpi.parallel.comm import Comm
from tfmpi.parallel.groups import Groups
from tfmpi.parallel.slab import Slab
from tfmpi.solvers import memory
from tfmpi.solvers.density.vectors import Vectors
from tfmpi.solvers.evolution import fourier
from tfmpi.solvers.evolution.implicit import FactorizedStep, SplitFFT
from tfmpi.solvers.evolution.stepper import fields_at, propagator
from tfmpi.solvers.progress import Reporter
from tfmpi.solvers.record import note_algorithm

# The series ends where its terms have fallen as a Gaussian does at so many standard deviations.
_SERIES_WIDTHS = 4.5
_MIN_STEPS = 40
_SPLIT_PHASE = 0.3  # dt times the largest energy, at which the fields are right to about 2%
_VECTORS_IN_A_SOLVE, _SOLVE_TOLERANCE = 8, 1e-10
_MAX_DRIFT = 1e-6  # of a norm, over all steps


class Expansion:
    """is_split: whether U is the step of "split-fft", which needs no factors. dt: 2τ."""

    def __init__(
        self, system: System, energies: Array, broadening: float, is_split: bool, dt: float | None
    ) -> None:
        self._system, self._is_split = system, is_split
        self.energies, self.broadening = energies, broadening
        self._centre = 0.0 if is_split else float(energies.min() + energies.max()) / 2
        reach = float(abs(energies - self._centre).max() + 3 * broadening)
        fields = sum(term.largest() for term in system.terms) if is_split else 0
        self._dt = dt or (_SPLIT_PHASE / (reach + fields) if fields else 2 / reach)
        # A Gaussian is narrowest in θ at the end of the window.
        width = self._dt * broadening / (1 + (self._dt / 2 * reach) ** 2)
        self.steps = max(math.ceil(min(_SERIES_WIDTHS / max(width, 1e-300), 1e300)), _MIN_STEPS)

    def memory(self, ranks: int) -> float:
        """Of one group of so many ranks."""
        if self._is_split:
            return SplitFFT.memory(self._system, self._dt, ranks)
        pencil.refuse_index_overflow(self._system, ranks)
        return memory.factors(self._system) + memory.vectors(self._system, 9 * _VECTORS_IN_A_SOLVE)

    def densities(self, vectors: Vectors, groups: Groups) -> Array:
        """[vector, energy], on all ranks. The vectors are dealt out to the groups."""
        count = fft.next_fast_len(4 * (self.steps + 1), real=True)
        weights = fft.fftshift(fft.irfft(self._moments(vectors, groups), count), axes=-1)
        levels = self._centre + np.tan(np.pi * fft.fftshift(fft.fftfreq(count))) * 2 / self._dt
        found, width = np.empty((vectors.count, len(self.energies))), self.broadening
        for index, energy in enumerate(self.energies):
            near = slice(*np.searchsorted(levels, [energy - 9 * width, energy + 9 * width]))
            gaussian = np.exp(-(((levels[near] - energy) / width) ** 2) / 2)
            found[:, index] = weights[:, near] @ gaussian
        return np.asarray(found / (width * math.sqrt(2 * math.pi)))

    def _moments(self, vectors: Vectors, groups: Groups) -> Array:
        """[vector, step]."""
        comm, slab = groups.comm, Slab(groups.own, *self._system.lattice.size)
        at_once = 1 if self._is_split else _VECTORS_IN_A_SOLVE
        rounds = -(-vectors.count // (groups.count * at_once))
        blocks = groups.share(np.array_split(np.arange(vectors.count), rounds * groups.count))
        reporter = Reporter("density of states", rounds * self.steps, comm)
        moments, drifts = np.zeros((vectors.count, self.steps + 1), complex), [0.0]

        def follow(numbers: Array, prepared: Callable[[Array], Array], step: Operator) -> None:
            # The vectors lie side by side in memory, as solves return them.
            length = self._system.spinor.size * math.prod(slab.shape)
            start = np.empty((len(numbers), length), complex, "F")
            for row, number in zip(start, numbers, strict=True):
                row[:] = prepared(vectors.on(int(number), slab.lines)).ravel()
            block = start.copy("F")
            moments[numbers, 0] = inner_products(Comm(), start, block)
            for power in range(1, self.steps + 1):
                block = step(block) if len(block) else block
                moments[numbers, power] = inner_products(Comm(), start, block)
                reporter.advance()
            drifts.extend(abs(norms(slab.comm, block) / norms(slab.comm, start) - 1))

        def own_part() -> None:
            with reporter.to_the_end(), workspace(groups.own) as space:
                if blocks:
                    prepared, step = self._method(slab, space)
                    for numbers in blocks:
                        follow(numbers, prepared, step)

        comm.raising_together(own_part)
        if not (drift := comm.max(np.nan_to_num(drifts, nan=np.inf).max())) < _MAX_DRIFT:
            raise ConvergenceError(
                f"the norm changed by {drift:.1e}. Leave out any -ksp_ and -pc_ options."
            )
        return np.asarray(comm.sum(moments))

    def _method(self, slab: Slab, space: Workspace) -> tuple[Callable[[Array], Array], Operator]:
        """What turns a field into a vector, and the step, which may consume a block of those."""
        system, dt = self._system, self._dt
        if not self._is_split:
            assemble = partial(pencil.assemble, system, slab.lines)
            factorized = FactorizedStep(space, assemble, dt, _SOLVE_TOLERANCE, self._centre)
            note_algorithm("density of states", factorized.name)
            return np.asarray, factorized

        # With h half a step of the fields, (hFh)ⁿ = h (Fh²)ⁿ h†. So h† turns the vectors once.
        note_algorithm("density of states", "fft")
        free, fields = fourier.FreeStep(system, slab, dt), fields_at(system, slab, 0.0)
        whole = propagator(fields, dt)

        def prepared(chi: Array) -> Array:
            components = np.moveaxis(chi, -1, 0) / fourier.twist_of(system.lattice, slab)
            return propagator(fields, -dt / 2).apply(components)

        def step(block: Array) -> Array:
            components = block.reshape(system.spinor.size, *slab.shape)
            return free(whole.apply(components)).reshape(block.shape)

        return prepared, step
