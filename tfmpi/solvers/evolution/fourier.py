"""Steps of free tangent fermions in momentum space, where they are diagonal."""

import numpy as np

from tfmpi._types import Array
from tfmpi.linalg.operators import Workspace
from tfmpi.model.geometry import Geometry
from tfmpi.model.system import System
from tfmpi.parallel.fft import SlabFFT
from tfmpi.parallel.slab import Slab
from tfmpi.solvers import memory
from tfmpi.solvers.evolution.stepper import Stepper, refuse_all_but_free_torus
from tfmpi.solvers.record import note_algorithm

_MODES_AT_ONCE = 8192  # so that the temporaries stay in the cache


class FreeStep:
    """(1 − iτH)/(1 + iτH) with τ = dt/2, on the two components of a field without its twist."""

    def __init__(self, lattice: Geometry, slab: Slab, dt: float) -> None:
        note_algorithm("evolution", "fft")
        self._fft = SlabFFT(slab)
        k_x, k_y = lattice.momenta(0)[:, None], lattice.momenta(1)[None, self._fft.columns]
        # On the pole the tangent is 1e16, and the step is −1, as it should be.
        t_x, t_y = dt * np.tan(k_x / 2), dt * np.tan(k_y / 2)
        weight = 2 / (1 + t_x**2 + t_y**2) / (lattice.nx * lattice.ny)
        self._same = (weight - 1 / (lattice.nx * lattice.ny)).astype(complex)
        self._to_up, self._to_down = -weight * (1j * t_x + t_y), -weight * (1j * t_x - t_y)
        x, y = np.arange(slab.lines.start, slab.lines.stop)[:, None], np.arange(lattice.ny)
        angle = lattice.twist(0) * x / lattice.nx + lattice.twist(1) * y / lattice.ny
        self._twist = np.exp(1j * angle) if lattice.twist(0) or lattice.twist(1) else None

    def components(self, chi: Array) -> Array:
        """A new array [spin, own line, y]."""
        components = np.moveaxis(chi, -1, 0).copy()
        if self._twist is not None:
            components *= self._twist.conj()
        return components

    def field(self, components: Array) -> Array:
        chi = np.stack(list(components), axis=-1)
        if self._twist is not None:
            chi *= self._twist[..., None]
        return chi

    def __call__(self, components: Array) -> Array:
        """Steps the components in place."""
        up, down = map(self._fft.forward, components)
        count = max(_MODES_AT_ONCE // max(up.shape[1], 1), 1)
        for first in range(0, len(up), count):
            rows = slice(first, first + count)
            u, d, same = up[rows], down[rows], self._same[rows]
            from_up = self._to_down[rows] * u
            u *= same
            u += self._to_up[rows] * d
            d *= same
            d += from_up
        for component, modes in zip(components, (up, down), strict=True):
            self._fft.backward(modes, out=component)
        return components


class SplitFFT(Stepper):
    """Half a step of exp(−i(V + mσ_z)dt), a free step, and half a step again."""

    min_steps_between_checkpoints = 10  # each pause costs two more half steps and two copies

    def __init__(self, model: System, slab: Slab, dt: float, space: Workspace) -> None:
        super().__init__(model, slab, dt, space)
        self._free = FreeStep(model.lattice, slab, dt)
        self._half = self._half_step(0)
        self._whole = self._half**2

    @classmethod
    def refuse_unsuited(cls, model: System, dt: float) -> None:
        refuse_all_but_free_torus(model, "split-fft")

    @classmethod
    def memory(cls, model: System, dt: float, ranks: int) -> float:
        return memory.vectors(model.lattice, 8)

    def advance(self, variables: Array, first: int, last: int) -> Array:
        components = self._free.components(variables)
        for step in range(first, last):
            if self.fields_change:
                self._half = self._half_step(step)
            if self.fields_change or step == first:
                components *= self._half
            self._free(components)
            # With static fields, two half steps in a row are one.
            is_joined = not self.fields_change and step + 1 < last
            components *= self._whole if is_joined else self._half
        return self._free.field(components)

    def _half_step(self, step: int) -> Array:
        fields = np.moveaxis(self.fields_at((step + 0.5) * self.dt), -1, 0)
        if not self.model.has("mass"):
            fields = fields[:1]  # both spins feel the same
        return np.exp(-0.5j * self.dt * fields, order="C")
