"""Crank-Nicolson steps: χ' = 2 (1 + iτH)⁻¹ χ − χ with τ = dt/2, which keep the norm exactly."""

from contextlib import ExitStack

import numpy as np

from tfmpi._arguments import Array
from tfmpi.model import pencil
from tfmpi.model.model import Model
from tfmpi.parallel.algebra import Algebra, Operator, algebra
from tfmpi.parallel.slab import Slab
from tfmpi.solvers import memory
from tfmpi.solvers.resolvent import Resolvent
from tfmpi.solvers.stepping.fourier import FreeStep
from tfmpi.solvers.stepping.stepper import Stepper

# Factors of a million sites take some 15 GB, and by then a few FFTs cost less than a solve.
MAX_DIRECT_SITES = 250_000
_TOLERANCE = 2e-14


def _iterates(model: Model) -> bool:
    """Whether the free part is inverted by FFT, rather than factorized."""
    is_diagonal = model.scheme == "tangent" and not (model._has("flux") or model.lattice._has_walls)
    return is_diagonal and model.lattice.nx * model.lattice.ny > MAX_DIRECT_SITES


class CrankNicolson(Stepper):
    """Some part H₀ of H is inverted once: G = (1 + iτH₀)⁻¹. For a rest W, on the sites, GMRES
    solves (1 + iτWG) z = χ, and then (1 + iτH)⁻¹ χ = G z."""

    takes_fields = True

    def __init__(self, model: Model, slab: Slab, dt: float, algebra: Algebra) -> None:
        super().__init__(model, slab, dt, algebra)
        self._flux_changes = model._fields["flux"].depends_on_time
        self._rest: Array | None = None
        self._inverted_fields: Array | float = 0.0
        if self._flux_changes:
            return
        if _iterates(model):
            self._inverse = self._inverse_by_fft()
        else:
            self._inverse = self._factorized(algebra, 0.0)
            self._inverted_fields = self.fields_at(0.0) if self.fields_change else 0.0
        has_fields = model._has("potential") or model._has("mass")
        if self.takes_fields and (self.fields_change or (has_fields and _iterates(model))):
            self._set_rest(0.0)
            self._iterate = algebra.iterate(
                self._preconditioned, 2 * slab.ny * len(slab.lines), _TOLERANCE
            )

    @classmethod
    def refuse_unsuited(cls, model: Model, dt: float) -> None:
        pencil.refuse_singular_metric(model)

    @classmethod
    def memory(cls, model: Model, ranks: int) -> float:
        if _iterates(model):
            return memory.vectors(model.lattice, 26)
        pencil.refuse_index_overflow(model.lattice, ranks)
        return memory.factors(model) + memory.vectors(model.lattice, 10)

    def advance(self, variables: Array, first: int, last: int) -> Array:
        for step in range(first, last):
            variables = self._step(variables, (step + 0.5) * self.dt)
        return variables

    def _step(self, chi: Array, middle: float) -> Array:
        """Fields are taken at the middle of the step, which keeps it of second order."""
        source = chi.reshape(1, -1)
        with ExitStack() as cleanup:
            if self._flux_changes:
                self._inverse = self._factorized(
                    cleanup.enter_context(algebra(self.slab.comm)), middle
                )
            if self._rest is not None:
                if self.fields_change:
                    self._set_rest(middle)
                source = self._iterate(source)
            result = self._inverse(source).reshape(chi.shape)
        result *= 2
        result -= chi
        return result

    def _set_rest(self, time: float) -> None:
        self._rest = (self.fields_at(time) - self._inverted_fields).reshape(1, -1) * (self.dt / 2)

    def _preconditioned(self, block: Array) -> Array:
        result = self._inverse(block)
        result *= self._rest
        result *= 1j
        result += block
        return result

    def _factorized(self, tools: Algebra, time: float) -> Operator:
        def assembled() -> pencil.Pencil:
            assembler = pencil.Assembler(self.model, self.slab.lines, time)
            return assembler.pencil(self.model, time) if self.takes_fields else assembler.free

        shift = 2j / self.dt
        resolvent = Resolvent(tools, self.slab.comm.each(assembled), shift)
        return lambda block: -shift * resolvent(block)

    def _inverse_by_fft(self) -> Operator:
        free = FreeStep(self.model.lattice, self.slab, self.dt)

        def inverse(block: Array) -> Array:
            stepped = free.field(free(free.components(block.reshape(*self.slab.shape, 2))))
            result = stepped.reshape(block.shape)
            result += block
            result *= 0.5
            return result

        return inverse


class SplitCrankNicolson(CrankNicolson):
    """Half a step of exp(−i(V + mσ_z)dt), the step above without V and m, and half a step again."""

    takes_fields = False

    def advance(self, variables: Array, first: int, last: int) -> Array:
        for step in range(first, last):
            middle = (step + 0.5) * self.dt
            if self.fields_change or not hasattr(self, "_half"):
                self._half = np.exp(-0.5j * self.dt * self.fields_at(middle))
            variables = self._half * self._step(self._half * variables, middle)
        return variables
