"""tf.optical_conductivity, from two factorizations for all frequencies.

Transitions go from a window of energies below the Fermi energy to one above it. Each has the
half-width Λ, and a Green's function at its centre plus iΛ: G₀ and G₁. With D = G₀ X G₁, a sum of
|X_ab|² φ(a) ψ(b) over all pairs of levels is the trace of D† φ̃(H) D ψ̃(H), where φ̃ = φ/|G₀|². That
is a Fourier series in the unitary U = 1 − 2iΛ G₀, which converges quickly if φ varies rapidly only
inside the window. The upper one is alike. So the trace is a sum over two grids of energies, evenly
spaced in the phase of U, whose weights come from the moments of U.

Transitions of all energies add to σ_xy. But far ones add the same to its static value, at any
broadening. So the series gives only the difference from a static value of tf.conductivity. That
is extrapolated from two large broadenings, which leaves it little noise.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from scipy import fft, linalg

from tfmpi import _arguments as check
from tfmpi._types import Array
from tfmpi.errors import InputError
from tfmpi.model.model import Model
from tfmpi.model.units import CONDUCTANCE, ENERGY
from tfmpi.parallel.comm import Comm
from tfmpi.solvers.density.counts import count_levels
from tfmpi.solvers.green.inverse import checked_width, share_out
from tfmpi.solvers.kubo import static
from tfmpi.solvers.kubo.kernels import TAIL, Kernels, Terms
from tfmpi.solvers.kubo.traces import Levels, Trace, level_spacings, trace_for
from tfmpi.solvers.kubo.velocity import Green, Velocities
from tfmpi.solvers.progress import note_algorithm
from tfmpi.solvers.result import Result, computed, output, positions
from tfmpi.solvers.section import Calculation, Numbers, Vectors, section

_TOLERANCE = 1e-4  # of the series
_SOLVE_TOLERANCE = 1e-8
_MAX_RESOLUTION = 500  # Λ over the broadening
_COLUMNS_AT_ONCE, _POWERS_AT_ONCE = 4, 16
_FIELDS_OF_FACTORS = 200  # which take as much memory as the second factorization
_SPACINGS_IN_A_GAP = 10


class OpticalConductivity(Result):
    """frequencies: ħΩ in units of ħv/a.
    values: the real part of σ_xx(Ω), in units of e²/h. A clean cone has π/8.
    errors: the standard errors over the random vectors. They are NaN for only one, and zero for
        the exact trace.
    xy: the complex Hall conductivity, for light that varies as exp(−iΩt). Between walls it is NaN.
    xy_errors: that of its real part, plus i times that of its imaginary part.
    """

    frequencies: Array = positions("frequency", "photon energy", ENERGY, r"$\hbar\Omega$")
    values: Array = output(
        "frequency",
        "optical conductivity",
        CONDUCTANCE,
        r"optical conductivity $\sigma_{xx}$",
        name="optical_conductivity",
        noise=("errors", "the random vectors"),
    )
    errors: Array
    xy: Array
    xy_errors: Array

    suspicion = "a broadening that shows single levels"

    @property
    @computed(
        "frequency",
        "optical Hall conductivity, real part",
        CONDUCTANCE,
        r"Re $\sigma_{xy}$",
        noise=("xy_errors.real", "the random vectors"),
    )
    def xy_real(self) -> Array:
        return self.xy.real

    @property
    @computed(
        "frequency",
        "optical Hall conductivity, imaginary part",
        CONDUCTANCE,
        r"Im $\sigma_{xy}$",
        noise=("xy_errors.imag", "the random vectors"),
    )
    def xy_imag(self) -> Array:
        return self.xy.imag


class Window(NamedTuple):
    """Some levels, and the energy z₀ of the G₀ that their weights hold. Both count from E_F."""

    levels: Array
    z: complex

    def products(self, pairs: Array) -> Array:
        """g(z₁) g(z₂)/|G₀|², as [term, level]."""
        first, second = pairs[..., None] - self.levels
        first *= second
        return np.asarray(abs(self.z - self.levels) ** 2 / first)


@dataclass(frozen=True, eq=False)
class OpticalRequest:
    trace: Trace
    frequencies: Array
    broadening: float
    fermi_energy: float
    temperature: float

    @property
    def reach(self) -> float:
        """Λ."""
        return self.offset + TAIL * self.temperature + 2 * self.broadening

    @property
    def offset(self) -> float:
        """Of each window's centre, from the Fermi energy."""
        return float(abs(self.frequencies).max() / 2)

    @cached_property
    def powers(self) -> Array:
        """Those of U that the series needs."""
        edge = self.reach + 1j * self.broadening
        ratio = abs((edge - 1j * self.reach) / (edge + 1j * self.reach))
        highest = math.ceil(math.log(_TOLERANCE) / math.log(ratio))
        return np.arange(-highest, highest + 1)

    def grid(self, sign: int) -> Window:
        """The lower or the upper one. At its levels, U is −exp(2πi n/(number of powers))."""
        centre, halves = sign * self.offset, np.pi * self.powers / len(self.powers)
        return Window(centre - self.reach * np.tan(halves), centre + 1j * self.reach)

    @cached_property
    def references(self) -> list[tuple[float, static.ConductivityRequest]]:
        """The static Hall conductivities, with their weights. Without that effect, none."""
        if not static.has_hall_effect(self.trace.system):
            return []
        step, energy = (self.reach - self.broadening) / 3, [self.fermi_energy]
        return [
            (weight, static.conductivity_request(self.trace, energy, self.broadening + n * step))
            for n, weight in ((1, 2), (2, -1))
        ]

    @property
    def kernels(self) -> Kernels:
        return Kernels(self.broadening, self.temperature, self.reach)

    def memory(self, ranks: int) -> float:
        columns, powers = self.trace.columns, len(self.powers)
        upper = 7 * self.reach / self.broadening  # about the rows of the upper basis
        fields = _COLUMNS_AT_ONCE * (upper + _POWERS_AT_ONCE + 8) + _FIELDS_OF_FACTORS
        # The moments with their sum over the ranks, and the series at one frequency's energies.
        dense = powers * upper * (4 * columns + 24)
        needed = self.trace.checked_memory(
            max(min(ranks, math.ceil(columns / _COLUMNS_AT_ONCE)), 1),
            vectors=fields + dense / self.trace.system.components,
            solves=columns * (3 * powers + 3 * upper),
            products=2 * upper * len(self.frequencies),
        )
        return max([needed, *(each.memory(ranks) for _, each in self.references)])


@section
def optical_conductivity(
    model: Model,
    frequencies: Numbers,
    broadening: float,
    *,
    fermi_energy: float = 0.0,
    temperature: float = 0.0,
    vectors: Vectors = 16,
    comm: Any = None,
) -> Calculation[OpticalConductivity]:
    """The absorption of light along x, and on a torus the Hall conductivity, by Kubo's formula.

    The cost grows as the number of sites times the highest frequency over the broadening.

    frequencies: ħΩ in units of ħv/a.
    fermi_energy, temperature: in units of ħv/a.
    broadening: the half-width of each level's Lorentzian. A transition is twice as wide.
    vectors: the number of random vectors, which depend on the model's seed and sample. None takes
        the exact trace, for up to a few thousand sites.
    comm: the ranks that share out the vectors. By default all, or in a sweep the task's own group.

    >>> cone = tf.Model(tf.Lattice(15, 15))
    >>> tf.optical_conductivity(cone, [1.0], 0.3, vectors=None).values.round(1)  # π/8
    array([0.4])
    """
    request = OpticalRequest(
        trace_for(model.system, vectors),
        check.reals("frequencies", frequencies),
        checked_width("broadening", broadening),
        check.real("fermi_energy", fermi_energy),
        check.real("temperature", temperature, least=0),
    )
    if request.reach > _MAX_RESOLUTION * request.broadening:
        raise InputError(
            f"the levels that absorb span an energy of {2 * request.reach:.3g} or more, and the "
            f"limit is {2 * _MAX_RESOLUTION} broadenings. Use a broadening of at least "
            f"{1.1 * request.reach / _MAX_RESOLUTION:.2g}, or lower frequencies or a lower "
            "temperature.",
            "broadening",
            broadening,
        )
    of_hall = ["xy_real", "xy_imag", "xy_real_noise", "xy_imag_noise"]
    return Calculation(
        partial(solve, request),
        request.memory,
        axes={"frequencies": request.frequencies},
        without=[] if request.references else of_hall,
        is_random=request.trace.count is not None,
    )


def _of_single_levels(request: OpticalRequest, group: Comm) -> list[str]:
    system, eta, frequencies = request.trace.system, request.broadening, abs(request.frequencies)
    energies = np.maximum(frequencies / 2, abs(request.fermi_energy))
    are_landau_levels = static.cyclotron_radii(system, energies, min(system.lattice.size) / 2) > 0
    is_resolved = (eta < level_spacings(system, energies, eta)) & ~are_landau_levels
    highest = float(frequencies[is_resolved].max(initial=-1))
    if highest < 0:
        return []
    # A true gap holds all these transitions. A term opens it, or else it is wider than the size of
    # the lattice would make one.
    least: float = _SPACINGS_IN_A_GAP * system.cone_speeds.max() / system.lattice.sites**0.5
    if highest + 2 * eta < 2 * np.median(system.gaps.sizes(range(system.lattice.nx))):
        least = 0
    edges = request.fermi_energy + max(highest + 2 * eta, least) * np.linspace(-1, 1, 9)
    counts = count_levels(system, edges, group)
    if not np.convolve(counts, np.ones(4), "valid").all():
        return []
    return [
        f"up to the frequency {highest:g}, the broadening {eta:g} lies below the level spacing, so "
        "the conductivity shows the single levels of this lattice. Use a larger broadening or a "
        "larger lattice."
    ]


def solve(request: OpticalRequest, group: Comm) -> OpticalConductivity:
    request.memory(group.size)
    trace, frequencies = request.trace, request.frequencies
    if trace.count is None:
        note_algorithm("optical conductivity", "dense")
        absorbed, hall = group.on_root(_exactly, request, group.alone())
    else:
        note_algorithm("optical conductivity", "random vectors", "multifrontal")
        absorbed, hall = _with_random_vectors(request, group)
    for weight, reference in request.references:
        hall += weight * static.hall_by_vector(reference, group)[0]
    if not trace.system.lattice.is_torus:
        hall[:] = complex(np.nan, np.nan)
    real, real_errors = trace.mean_and_error(hall.real)
    imag, imag_errors = trace.mean_and_error(hall.imag * np.sign(frequencies)[:, None])
    return OpticalConductivity(
        frequencies,
        *trace.mean_and_error(absorbed.real),
        xy=real + 1j * imag,
        xy_errors=real_errors + 1j * imag_errors,
        findings=_of_single_levels(request, group),
    )


def _sums(
    request: OpticalRequest, lower: Window, weights: Array, upper: Window, basis: Array | None
) -> Array:
    """As [xx or xy, frequency, vector], from weights [xx or xy, vector, lower level, upper level].
    With a basis, its rows stand in place of the upper levels."""

    def total(terms: Terms, kind: int) -> Array:
        left, right = lower.products(terms.lower), upper.products(terms.upper)
        if kind == 0:  # whose terms are real, and so four times as fast
            left, right = left.real.copy(), right.real.copy()
        right = right if basis is None else right @ basis.T
        return np.tensordot(weights[kind], left.T @ (terms.weights[:, None] * right))

    kernels, frequencies = request.kernels, abs(request.frequencies)
    found = np.zeros((2, len(frequencies), len(weights[0])), complex)
    found[0] = [total(kernels.absorption(frequency), 0) for frequency in frequencies]
    if request.references:
        found[1] = [total(kernels.hall(frequency), 1) for frequency in frequencies]
    for weight, reference in request.references:
        found[1] -= weight * total(kernels.static_hall(reference.broadening), 1)
    return 2 * np.pi / request.trace.area * found


def _exactly(request: OpticalRequest, comm: Comm) -> Array:
    levels = Levels(request.trace.system, comm, with_hall=bool(request.references))
    window = Window(levels.energies - request.fermi_energy, levels.shift - request.fermi_energy)
    return _sums(request, window, levels.weights[:, None], window, None)


def _with_random_vectors(request: OpticalRequest, group: Comm) -> Array:
    trace, axes = request.trace, 2 if request.references else 1
    basis, batches = group.on_root(_upper_basis, request), trace.batches(_COLUMNS_AT_ONCE)
    signs = (-1.0) ** request.powers
    series = signs * _transformed(basis)
    weights = np.zeros((axes, trace.columns, len(request.powers), len(basis)))

    def work(comm: Comm, numbers: Iterator[int]) -> None:
        matrices, z = Velocities(trace.system, comm), request.fermi_energy + 1j * request.reach
        with (
            matrices.at(z - request.offset, _SOLVE_TOLERANCE) as lower,
            matrices.at(z + request.offset, _SOLVE_TOLERANCE) as upper,
        ):
            for some in (batches[number] for number in numbers):
                moments = _moments(request, lower, upper, trace.block(some), series, axes)
                on_grid = _transformed(signs * moments.conj()).conj().swapaxes(-1, -2)
                weights[0, some] = on_grid[0].real
                weights[1:, some] = -on_grid[1:].imag

    share_out("optical conductivity", len(batches), group, work)
    by_vector = trace.by_vector(np.moveaxis(group.sum(weights), 1, -1))
    return _sums(request, request.grid(-1), np.moveaxis(by_vector, -1, 1), request.grid(1), basis)


def _transformed(values: Array) -> Array:
    """By Fourier along the last axis, whose middle is the origin."""
    return np.asarray(fft.fftshift(fft.fft(fft.ifftshift(values, -1), norm="forward"), -1))


def _upper_basis(request: OpticalRequest) -> Array:
    """Real orthonormal rows that span all functions of the upper level. They are far fewer than
    the points of the grid."""
    kernels, highest = request.kernels, 2 * request.offset
    terms = [kernels.absorption(highest)]
    if request.references:
        terms += [kernels.hall(highest)]
    terms += [kernels.static_hall(each.broadening) for _, each in request.references]
    rows = request.grid(1).products(np.hstack([each.upper for each in terms]))
    rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    squares, basis = linalg.eigh((rows.conj().T @ rows).real)
    return np.asarray(basis.T[squares > _TOLERANCE**2 * squares[-1]])


def _moments(
    request: OpticalRequest, lower: Green, upper: Green, vectors: Array, series: Array, axes: int
) -> Array:
    """(Uⁿ D r)† D_x B(U) r for D along each axis and each series B, as [axis, column, B, n]."""

    def transition(block: Array, axis: int) -> Array:
        """D, by G₀ = G₁ + (z₁ − z₀) G₀ G₁."""
        derivative = upper.derivative_times(block, axis)
        return np.asarray(derivative + 2 * request.offset * lower.times(derivative))

    size, columns = vectors.shape
    filtered = np.zeros((columns, len(series), size), complex)
    for places, powers in _powers(request, upper, vectors):
        for target, of_column in zip(filtered, powers, strict=True):
            linalg.blas.zgemm(1, of_column.T, series[:, places].T, 1, target.T, overwrite_c=True)
    for row in range(len(series)):
        filtered[:, row] = transition(filtered[:, row].T.copy(), 0).T
    moments = np.empty((axes, columns, len(series), len(request.powers)), complex)
    for axis in range(axes):
        for places, powers in _powers(request, lower, transition(vectors, axis)):
            for target, of_column, right in zip(moments[axis], powers, filtered, strict=True):
                target[:, places] = linalg.blas.zgemm(1, of_column.T, right.T, trans_a=2).T
    return moments


def _powers(request: OpticalRequest, green: Green, start: Array) -> Iterator[tuple[Array, Array]]:
    """Some places among the request's powers, and Uⁿ on the vectors as [column, place, row]."""
    middle = len(request.powers) // 2
    yield np.array([middle]), np.ascontiguousarray(start.T[:, None])
    for sign in (1, -1):
        vectors = start
        for first in range(1, middle + 1, _POWERS_AT_ONCE):
            exponents = np.arange(first, min(first + _POWERS_AT_ONCE, middle + 1))
            powers = np.empty((start.shape[1], len(exponents), len(start)), complex)
            for place in range(len(exponents)):
                vectors = vectors - 2j * sign * request.reach * green.times(vectors, sign < 0)
                powers[:, place] = vectors.T
            yield middle + sign * exponents, powers
