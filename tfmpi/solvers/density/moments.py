"""The moments ⟨r|Uⁿ|r⟩, by the steps of the time evolution."""

import math
from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np

from tfmpi._types import Array
from tfmpi.errors import ConvergenceError
from tfmpi.linalg.blocks import inner_products, norms
from tfmpi.linalg.operators import Workspace, workspace
from tfmpi.model import pencil
from tfmpi.model.system import System
from tfmpi.parallel.comm import Comm
from tfmpi.parallel.groups import Groups
from tfmpi.parallel.slab import Slab
from tfmpi.solvers import memory
from tfmpi.solvers.density.expansion import Expansion, reach
from tfmpi.solvers.density.vectors import Vectors
from tfmpi.solvers.evolution.factorized import FactorizedStep
from tfmpi.solvers.evolution.fourier import FreeStep, SplitFFT
from tfmpi.solvers.progress import Reporter

_MAX_DRIFT = 1e-6  # of a norm, over all steps
_SPLIT_PHASE = 0.3  # dt times the largest energy, at which the fields are right to about 2%


class Method(ABC):
    """Steps blocks of vectors [vector, own component]."""

    block_size: ClassVar[int]

    @abstractmethod
    def __init__(
        self, system: System, expansion: Expansion, slab: Slab, space: Workspace
    ) -> None: ...

    @classmethod
    @abstractmethod
    def expansion(
        cls, system: System, energies: Array, broadening: float, dt: float | None
    ) -> Expansion:
        """Refuses a model that the method cannot take."""

    @classmethod
    @abstractmethod
    def memory(cls, system: System, ranks: int) -> float:
        """Of one group of so many ranks."""

    def prepared(self, chi: Array) -> Array:
        return chi.ravel()

    @abstractmethod
    def step(self, block: Array) -> Array:
        """May consume the block."""


class _BlockStep(FactorizedStep):
    solver = "density of states"
    is_driven_by_ksp = False  # whose shell would take one vector at a time
    tolerance = 1e-10


class Factorized(Method):
    block_size = 8

    def __init__(self, system: System, expansion: Expansion, slab: Slab, space: Workspace) -> None:
        self._step = _BlockStep(
            space, lambda: pencil.assemble(system, slab.lines), expansion.dt, expansion.centre
        )

    @classmethod
    def expansion(
        cls, system: System, energies: Array, broadening: float, dt: float | None
    ) -> Expansion:
        pencil.refuse_singular_metric(system)
        centre = float(energies.min() + energies.max()) / 2
        return Expansion(
            energies, broadening, centre, dt or 2 / reach(energies, centre, broadening)
        )

    @classmethod
    def memory(cls, system: System, ranks: int) -> float:
        pencil.refuse_index_overflow(system, ranks)
        return memory.factors(system) + memory.vectors(system, 9 * cls.block_size)

    def step(self, block: Array) -> Array:
        return self._step.of_block(block)


class Split(Method):
    """With h half a step of the fields, (hFh)ⁿ = h (Fh²)ⁿ h†. So h† turns the vectors once."""

    block_size = 1

    def __init__(self, system: System, expansion: Expansion, slab: Slab, space: Workspace) -> None:
        self._shape, self._dt = (system.spinor.size, *slab.shape), expansion.dt
        self._free = FreeStep(system, slab, expansion.dt, "density of states")
        self._fields = slab.comm.raising_together(system.onsite, slab.lines)
        self._whole = self._fields.mapped(lambda energies: np.exp(-1j * self._dt * energies))

    @classmethod
    def expansion(
        cls, system: System, energies: Array, broadening: float, dt: float | None
    ) -> Expansion:
        SplitFFT.refuse_unsuited(system, 1.0)
        farthest, fields = reach(energies, 0, broadening), sum(t.largest() for t in system.terms)
        best = _SPLIT_PHASE / (farthest + fields) if fields else 2 / farthest
        return Expansion(energies, broadening, 0.0, dt or best)

    @classmethod
    def memory(cls, system: System, ranks: int) -> float:
        return SplitFFT.memory(system, 1.0, ranks)

    def prepared(self, chi: Array) -> Array:
        back = self._fields.mapped(lambda energies: np.exp(0.5j * self._dt * energies))
        return back.apply(self._free.components(chi)).ravel()

    def step(self, block: Array) -> Array:
        for vector in block:
            self._free(self._whole.apply(vector.reshape(self._shape)))
        return block


METHODS: dict[str, type[Method]] = {"ksp": Factorized, "split-fft": Split}


def moments_of(
    vectors: Vectors, expansion: Expansion, method: type[Method], groups: Groups
) -> Array:
    """[vector, step], on all ranks. The vectors are dealt out to the groups."""
    system, steps, comm = vectors.system, expansion.steps, groups.comm
    rounds = -(-vectors.count // (groups.count * method.block_size))
    blocks = groups.share(np.array_split(np.arange(vectors.count), rounds * groups.count))
    slab = Slab(groups.own, *system.lattice.size)
    reporter = Reporter("density of states", rounds * steps, comm)
    moments = np.zeros((vectors.count, steps + 1), complex)

    def drift_of(stepper: Method, numbers: Array) -> float:
        """Fills in this rank's part of the moments of these vectors."""
        # The vectors lie side by side in memory, as solves return them.
        start = np.empty((len(numbers), system.spinor.size * math.prod(slab.shape)), complex, "F")
        for row, number in zip(start, numbers, strict=True):
            row[:] = stepper.prepared(vectors.on(int(number), slab.lines))
        block = start.copy("F")
        for step in range(steps + 1):
            if step:
                block = stepper.step(block) if len(block) else block
                reporter.advance()
            moments[numbers, step] = inner_products(Comm(), start, block)
        return float(np.max(abs(norms(slab.comm, block) / norms(slab.comm, start) - 1), initial=0))

    def own_drift() -> float:
        with reporter.to_the_end(), workspace(groups.own) as space:
            if not blocks:
                return 0.0
            stepper = method(system, expansion, slab, space)
            return float(np.max([drift_of(stepper, numbers) for numbers in blocks]))

    drift = comm.raising_together(own_drift)
    if not (drift := comm.max(np.nan_to_num(drift, nan=np.inf))) < _MAX_DRIFT:
        raise ConvergenceError(
            f"the norm changed by {drift:.1e}. Leave out any -ksp_ and -pc_ options."
        )
    return np.asarray(comm.sum(moments))
