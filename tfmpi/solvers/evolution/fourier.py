"""Steps of free tangent fermions, by a Fourier transform along y and recursions along x."""

import numpy as np
from scipy import fft

from tfmpi._types import Array
from tfmpi.errors import InputError
from tfmpi.model.lattice import Lattice
from tfmpi.model.system import System
from tfmpi.parallel.slab import Slab, shares
from tfmpi.solvers.evolution.stepper import refuse_all_but

_UNEVEN = 'this method cannot take a vector_potential that varies in space. Use "split-ksp".'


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
    """(1 − iτH)/(1 + iτH) with τ = dt/2, and with the vector potential of one time.

    It steps the components [component, own line, y] of a field that is divided by its `twist_of`.
    """

    def __init__(self, system: System, slab: Slab, dt: float, time: float = 0.0) -> None:
        lattice, self._room = system.lattice, np.empty(slab.shape, complex)
        shifts = np.array([_uniform_value(system, slab, name, time) for name in ("a_x", "a_y")])
        shifts += [lattice.twist(0) / lattice.nx, lattice.twist(1) / lattice.ny]
        self._steps = [
            _StepAlongX(slab, flavour.velocity * dt, flavour.charge * shifts)
            for flavour in system.spinor.flavours
        ]
        # Holes have the opposite twist, but between steps the pairing needs both in one frame.
        self._turn_of_holes = None
        if system.spinor.has_holes and (lattice.twist(0) or lattice.twist(1)):
            self._turn_of_holes = twist_of(lattice, slab) ** 2

    def __call__(self, components: Array) -> Array:
        """Consumes the components."""
        holes = slice(len(components) // 2, None)
        if self._turn_of_holes is not None:
            components[holes] *= self._turn_of_holes
        modes = np.ascontiguousarray(fft.fft(components, overwrite_x=True))
        for flavour, step in enumerate(self._steps):
            step(modes[2 * flavour : 2 * flavour + 2], self._room)
        components = fft.ifft(modes, overwrite_x=True)
        if self._turn_of_holes is not None:
            components[holes] /= self._turn_of_holes
        return components


def twist_of(lattice: Lattice, slab: Slab) -> Array:
    """The phases [own line, y] that spread the twists evenly over the lattice."""
    if not (lattice.twist(0) or lattice.twist(1)):
        return np.ones((1, 1))
    x, y = np.array(slab.lines)[:, None] / lattice.nx, np.arange(lattice.ny) / lattice.ny
    return np.asarray(np.exp(1j * lattice.twist(0) * x) * np.exp(1j * lattice.twist(1) * y))


def refuse_unsuited(system: System) -> None:
    features = "vector_potential", "cones", "pairing", "terms"
    refuse_all_but(system, "split-fft", ("tangent", "link", "paper"), features)
    if system.has_uneven_link_phases:
        raise InputError(_UNEVEN, "method", "split-fft")


def _uniform_value(system: System, slab: Slab, name: str, time: float) -> float:
    if not system.has(name):
        return 0.0
    values = slab.comm.raising_together(system.fields[name].on, slab.lines, time)
    highest, lowest = slab.comm.max([values.max(initial=-np.inf), -values.min(initial=np.inf)])
    if highest != -lowest:
        raise InputError(_UNEVEN, "method", "split-fft")
    return float(highest)
