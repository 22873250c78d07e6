"""Steps of free tangent fermions, by a Fourier transform along y and recursions along x."""

import numpy as np
from scipy import fft

from tfmpi._types import Array
from tfmpi.errors import InputError
from tfmpi.linalg.operators import Workspace
from tfmpi.model.system import System
from tfmpi.parallel.slab import Slab, shares
from tfmpi.solvers import memory
from tfmpi.solvers.evolution.stepper import STEPS_BETWEEN_CHECKS, Stepper, refuse_all_but
from tfmpi.solvers.record import note_algorithm


class _StepAlongX:
    """The step of one flavour at each k_y. Ranks exchange only the amplitudes at their edges.

    With t = v dt tan(k/2) and s² = 1 + t_y², the step is Q [R₊ (1 + σ_x) + R₋ (1 − σ_x)] Q − 1.
    Q turns the spin by the angle arctan t_y about y, and R± = 1/(s ± i t_x). As t_x is a ratio of
    translations, R₊ is a recursion that runs to the right, and R₋ one that runs to the left.
    """

    def __init__(self, slab: Slab, distance: float, shifts: Array) -> None:
        """distance: v dt. shifts: of the momenta along both axes."""
        from tfmpi.linalg.kernels import movers  # which loads numba

        movers.compile_kernels()
        self._kernels, self._slab = movers, slab
        # On the pole the tangent is 1e16, and the step is −1, as it should be.
        t_y = abs(distance) * np.tan(np.pi * np.fft.fftfreq(slab.ny) + shifts[1] / 2)
        cosine, sine = np.cos(np.arctan(t_y) / 2), np.sin(np.arctan(t_y) / 2)
        s, length = np.hypot(1, t_y), abs(distance)
        gain = 1 / (s + length)
        ratio = 2 * length * gain - 1
        factors = np.array([cosine + sine, cosine - sine, ratio, gain, 2 * length * gain * gain])
        self._arguments = factors, float(np.sign(distance)), np.exp(-1j * shifts[0])

        own = shares(slab.ny, slab.comm.size)[slab.comm.rank]
        counts = np.array([len(lines) for lines in slab.all_lines])[:, None]
        decays = ratio[own] ** counts * np.exp(-1j * shifts[0] * counts)
        # A very short or very long step loses little on the way round, which 1 − decay would round
        # away. So start from 1 − |ratio|.
        loss_per_line = np.minimum(2 * gain * np.minimum(s, length), 1 - 1e-16)[own]
        angles = np.pi * (ratio[own] < 0) * (slab.nx % 2) - shifts[0] * slab.nx
        loss = -np.expm1(slab.nx * np.log1p(-loss_per_line) + 1j * angles)
        round_trips = 1 / np.where(loss, loss, np.inf)  # it vanishes only where h does
        self._decays, self._round_trips = (np.array([v, v.conj()]) for v in (decays, round_trips))

    def __call__(self, modes: Array, room: Array) -> None:
        leaving = np.zeros((2, self._slab.ny), complex)
        self._kernels.cross_lines(modes, *self._arguments, leaving)
        self._kernels.step_lines(modes, *self._arguments, self._entering(leaving), room)

    def _entering(self, leaving: Array) -> Array:
        """The amplitudes that come round the torus into this rank's lines, given those that would
        leave them if none came in. Each rank finds them for all ranks at its share of the k_y."""
        edges = Slab(self._slab.comm, self._slab.comm.size, self._slab.ny)
        amplitudes = edges.to_rows(leaving.T[None]).T  # [direction, rank, own k_y]
        for direction, order in enumerate((slice(None), slice(None, None, -1))):
            added, decays = amplitudes[direction, order], self._decays[direction, order]
            total = np.zeros_like(added[0])
            for own, decay in zip(added, decays, strict=True):
                total = decay * total + own
            total *= self._round_trips[direction]
            for own, decay in zip(added, decays, strict=True):
                own[...], total = total, decay * total + own
        return np.ascontiguousarray(edges.from_rows(amplitudes.T)[0].T)


class FreeStep:
    """(1 − iτH)/(1 + iτH) with τ = dt/2, on the components of a field without its twist."""

    def __init__(self, system: System, slab: Slab, dt: float, solver: str = "evolution") -> None:
        note_algorithm(solver, "fft")
        self._system, self._slab, self._dt = system, slab, dt
        self._room = np.empty(slab.shape, complex)
        self.set_time(dt / 2)
        lattice = system.lattice
        x, y = np.arange(slab.lines.start, slab.lines.stop)[:, None], np.arange(lattice.ny)
        self._twist = self._twist_of_holes = None
        if lattice.twist(0) or lattice.twist(1):
            angle = lattice.twist(0) * x / lattice.nx + lattice.twist(1) * y / lattice.ny
            self._twist = np.exp(1j * angle)
            # Theirs is the opposite, but between steps the pairing needs both in one frame.
            self._twist_of_holes = np.exp(-2j * angle) if system.spinor.has_holes else None

    def set_time(self, time: float) -> None:
        """Take the vector potential of that time."""
        lattice = self._system.lattice
        shifts = np.array([self._uniform_value(name, time) for name in ("a_x", "a_y")])
        shifts += [lattice.twist(0) / lattice.nx, lattice.twist(1) / lattice.ny]
        self._steps = [
            _StepAlongX(self._slab, flavour.velocity * self._dt, flavour.charge * shifts)
            for flavour in self._system.spinor.flavours
        ]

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
        modes = np.ascontiguousarray(fft.fft(components, overwrite_x=True))
        for flavour, step in enumerate(self._steps):
            step(modes[2 * flavour : 2 * flavour + 2], self._room)
        field = fft.ifft(modes, overwrite_x=True)
        if not np.may_share_memory(field, components):  # SciPy does not promise to work in place
            components[...] = field
        if self._twist_of_holes is not None:
            holes *= self._twist_of_holes
        return components

    def _uniform_value(self, name: str, time: float) -> float:
        if not self._system.has(name):
            return 0.0
        comm = self._slab.comm
        values = comm.raising_together(self._system.fields[name].on, self._slab.lines, time)
        highest, lowest = comm.max([values.max(initial=-np.inf), -values.min(initial=np.inf)])
        if highest != -lowest:
            raise _uneven_vector_potential()
        return float(highest)


class SplitFFT(Stepper):
    """Half a step of exp(−iW dt) for the on-site terms W, a free step, and half a step again."""

    min_steps_between_checkpoints = 10  # each pause costs two more half steps and two copies

    def __init__(self, system: System, slab: Slab, dt: float, space: Workspace) -> None:
        super().__init__(system, slab, dt, space)
        self._free = FreeStep(system, slab, dt)
        self._half = self.onsite_propagator(dt / 2, dt / 2)
        self._whole = self._half if self.fields_change else self.onsite_propagator(dt / 2, dt)

    @classmethod
    def refuse_unsuited(cls, system: System, dt: float) -> None:
        features = "vector_potential", "cones", "pairing", "terms"
        refuse_all_but(system, "split-fft", ("tangent", "link", "paper"), features)
        if system.has_uneven_link_phases:
            raise _uneven_vector_potential()

    @classmethod
    def memory(cls, system: System, dt: float, ranks: int) -> float:
        return memory.vectors(system, 9) + memory.site_matrices(system, 5)

    def advance(self, variables: Array, first: int, last: int) -> Array:
        components = self._free.components(variables)
        for step in range(first, last):
            middle = (step + 0.5) * self.dt
            if self.fields_change:
                self._half = self.onsite_propagator(middle, self.dt / 2)
            if self.system.kinetic_part_changes:
                self._free.set_time(middle)
            if self.fields_change or step == first:
                self._half.apply(components)
            before = components.copy() if step % STEPS_BETWEEN_CHECKS == 0 else None
            self._free(components)
            if before is not None:
                self.check_speed(before, components)
            # With static fields, two half steps in a row are one.
            is_joined = not self.fields_change and step + 1 < last
            (self._whole if is_joined else self._half).apply(components)
        return self._free.field(components)


def _uneven_vector_potential() -> InputError:
    problem = 'this method cannot take a vector_potential that varies in space. Use "split-ksp".'
    return InputError(problem, "method", "split-fft")
