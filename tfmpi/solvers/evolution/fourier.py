"""Steps of free tangent fermions in momentum space, where they are diagonal."""

import numpy as np

from tfmpi._types import Array
from tfmpi.errors import InputError
from tfmpi.linalg.operators import Workspace
from tfmpi.model.spinor import Flavour
from tfmpi.model.system import System
from tfmpi.parallel.fft import SlabFFT
from tfmpi.parallel.slab import Slab
from tfmpi.solvers import memory
from tfmpi.solvers.evolution.stepper import Stepper, refuse_all_but
from tfmpi.solvers.record import note_algorithm

_MODES_AT_ONCE = 8192  # so that the temporaries stay in the cache


class FreeStep:
    """(1 − iτH)/(1 + iτH) with τ = dt/2, on the components of a field without its twist."""

    def __init__(self, model: System, slab: Slab, dt: float, solver: str = "evolution") -> None:
        note_algorithm(solver, "fft")
        self._model, self._slab, self._dt, self._fft = model, slab, dt, SlabFFT(slab)
        self.set_time(dt / 2)
        lattice = model.lattice
        x, y = np.arange(slab.lines.start, slab.lines.stop)[:, None], np.arange(lattice.ny)
        self._twist = self._twist_of_holes = None
        if lattice.twist(0) or lattice.twist(1):
            angle = lattice.twist(0) * x / lattice.nx + lattice.twist(1) * y / lattice.ny
            self._twist = np.exp(1j * angle)
            # Theirs is the opposite, but between steps the pairing needs both in one frame.
            self._twist_of_holes = np.exp(-2j * angle) if model.spinor.has_holes else None

    def set_time(self, time: float) -> None:
        """Take the vector potential of that time."""
        shifts = [self._uniform_value(name, time) for name in ("a_x", "a_y")]
        self._factors = [self._step_of(flavour, shifts) for flavour in self._model.spinor.flavours]

    def components(self, chi: Array) -> Array:
        """A new array [component, own line, y]."""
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
        holes = components[len(components) // 2 :]
        if self._twist_of_holes is not None:
            holes /= self._twist_of_holes
        for flavour, (same, to_up, to_down) in enumerate(self._factors):
            pair = components[2 * flavour : 2 * flavour + 2]
            up, down = map(self._fft.forward, pair)
            count = max(_MODES_AT_ONCE // max(up.shape[1], 1), 1)
            for first in range(0, len(up), count):
                rows = slice(first, first + count)
                u, d = up[rows], down[rows]
                from_up = to_down[rows] * u
                u *= same[rows]
                u += to_up[rows] * d
                d *= same[rows]
                d += from_up
            for component, modes in zip(pair, (up, down), strict=True):
                self._fft.backward(modes, out=component)
        if self._twist_of_holes is not None:
            holes *= self._twist_of_holes
        return components

    def _step_of(self, flavour: Flavour, shifts: list[float]) -> tuple[Array, Array, Array]:
        """The entries of its matrix at each momentum, with the factor that the FFT leaves out."""
        lattice, tangents = self._model.lattice, []
        for axis, size in enumerate(lattice.size):
            shift = flavour.charge * (lattice.twist(axis) / size + shifts[axis])
            momenta = 2 * np.pi * np.fft.fftfreq(size) + shift
            # On the pole the tangent is 1e16, and the step is −1, as it should be.
            tangents.append(flavour.velocity * self._dt * np.tan(momenta / 2))
        t_x, t_y = tangents[0][:, None], tangents[1][None, self._fft.columns]
        weight = 2 / (1 + t_x**2 + t_y**2) / (lattice.nx * lattice.ny)
        same = (weight - 1 / (lattice.nx * lattice.ny)).astype(complex)
        return same, -weight * (1j * t_x + t_y), -weight * (1j * t_x - t_y)

    def _uniform_value(self, name: str, time: float) -> float:
        if not self._model.has(name):
            return 0.0
        comm = self._slab.comm
        values = comm.raising_together(self._model.fields[name].on, self._slab.lines, time)
        highest, lowest = comm.max([values.max(initial=-np.inf), -values.min(initial=np.inf)])
        if highest != -lowest:
            raise _uneven_vector_potential()
        return float(highest)


class SplitFFT(Stepper):
    """Half a step of exp(−iW dt) for the on-site terms W, a free step, and half a step again."""

    min_steps_between_checkpoints = 10  # each pause costs two more half steps and two copies

    def __init__(self, model: System, slab: Slab, dt: float, space: Workspace) -> None:
        super().__init__(model, slab, dt, space)
        self._free = FreeStep(model, slab, dt)
        self._half = self.onsite_propagator(dt / 2, dt / 2)
        self._whole = self._half if self.fields_change else self.onsite_propagator(dt / 2, dt)

    @classmethod
    def refuse_unsuited(cls, model: System, dt: float) -> None:
        features = "vector_potential", "cones", "pairing", "terms"
        refuse_all_but(model, "split-fft", ("tangent", "link"), features)
        if model.has_uneven_link_phases:
            raise _uneven_vector_potential()

    @classmethod
    def memory(cls, model: System, dt: float, ranks: int) -> float:
        return memory.vectors(model, 8) + memory.site_matrices(model, 5)

    def advance(self, variables: Array, first: int, last: int) -> Array:
        components = self._free.components(variables)
        for step in range(first, last):
            middle = (step + 0.5) * self.dt
            if self.fields_change:
                self._half = self.onsite_propagator(middle, self.dt / 2)
            if self.model.kinetic_part_changes:
                self._free.set_time(middle)
            if self.fields_change or step == first:
                self._half.apply(components)
            self._free(components)
            # With static fields, two half steps in a row are one.
            is_joined = not self.fields_change and step + 1 < last
            (self._whole if is_joined else self._half).apply(components)
        return self._free.field(components)


def _uneven_vector_potential() -> InputError:
    problem = 'this method cannot take a vector_potential that varies in space. Use "split-ksp".'
    return InputError(problem, "method", "split-fft")
