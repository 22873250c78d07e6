"""tf.optical_conductivity, from two factorizations for all frequencies.

Transitions go from a window of energies E below the Fermi energy to one of E′ above it. Each has
the half-width Λ, and a Green's function at its centre plus iΛ: G₀ and G₁. With D = G₀ X G₁, the
trace of X A(E) X A(E′) is that of D† Ã(E) D Ã(E′). In the lower window Ã = A/|G₀|² is a Poisson
kernel, and so a geometric series in the unitary U = 1 − 2iΛ G₀ and in U†. The upper one is alike.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import linalg, special

from tfmpi import _arguments as check
from tfmpi._types import Array
from tfmpi.errors import InputError
from tfmpi.model.model import Model
from tfmpi.model.units import CONDUCTANCE, ENERGY
from tfmpi.parallel.comm import Comm
from tfmpi.solvers.density.counts import count_levels
from tfmpi.solvers.green.inverse import checked_width, share_out
from tfmpi.solvers.kubo.levels import Levels
from tfmpi.solvers.kubo.traces import Trace, level_spacings, trace_for
from tfmpi.solvers.kubo.velocity import Green, Velocities
from tfmpi.solvers.record import note_algorithm
from tfmpi.solvers.result import Result, output, positions
from tfmpi.solvers.section import Calculation, Numbers, Vectors, section

_TOLERANCE = 1e-4  # of the series
_SOLVE_TOLERANCE = 1e-8
_TAIL = 16  # of the Fermi function, in units of the temperature
_MAX_RESOLUTION = 500  # Λ over the broadening
_COLUMNS_AT_ONCE, _POWERS_AT_ONCE = 4, 16
_FIELDS_OF_FACTORS = 200  # which take as much memory as the second factorization
_SPACINGS_IN_A_GAP = 10
_GAUSS = np.polynomial.legendre.leggauss(8)


class OpticalConductivity(Result):
    """frequencies: ħΩ in units of ħv/a.
    values: the real part of σ_xx(Ω), in units of e²/h. A clean cone has π/8.
    errors: the standard errors over the random vectors. They are NaN for only one, and zero for
        the exact trace.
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

    suspicion = "a broadening that shows single levels"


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
        return self.offset + _TAIL * self.temperature + 2 * self.broadening

    @property
    def offset(self) -> float:
        """Of each window's centre, from the Fermi energy."""
        return float(abs(self.frequencies).max() / 2)

    @cached_property
    def powers(self) -> Array:
        """Those of U that the series needs."""
        ratio = abs(self._ratios(np.array([self.reach]))[0])
        highest = math.ceil(math.log(_TOLERANCE) / math.log(ratio))
        return np.arange(-highest, highest + 1)

    def series(self, energies: Array) -> Array:
        """The coefficients of Ã, as [energy, power], for energies from the window's centre."""
        ratios = self._ratios(energies)[:, None]
        ratios = np.where(self.powers < 0, ratios.conj(), ratios)
        return np.asarray(self.reach / np.pi * ratios ** abs(self.powers))

    def _ratios(self, energies: Array) -> Array:
        z = energies + 1j * self.broadening
        return np.asarray((z - 1j * self.reach) / (z + 1j * self.reach))

    def quadrature(self, frequency: float) -> tuple[Array, Array]:
        """E − E_F of the transitions, and weights that include [f(E) − f(E + Ω)]/Ω."""
        temperature, tail = self.temperature, _TAIL * self.temperature
        if not (frequency or temperature):
            return np.zeros(1), np.ones(1)
        panels = math.ceil((frequency + 2 * tail) / self.broadening)
        near_an_edge = np.linspace(-tail, tail, _TAIL + 1)
        evenly = np.linspace(-frequency - tail, tail, panels + 1)
        edges = np.unique(np.concatenate([evenly, near_an_edge, near_an_edge - frequency]))
        halves = np.diff(edges)[:, None] / 2
        energies = (edges[:-1, None] + halves * (_GAUSS[0] + 1)).ravel()
        weights = (halves * _GAUSS[1]).ravel()
        if not temperature:
            return energies, weights / frequency
        # f(E) − f(E + Ω) = f(E) [1 − f(E + Ω)] [1 − exp(−Ω/T)], which also holds as Ω → 0.
        weights *= special.expit(-energies / temperature)
        weights *= special.expit((energies + frequency) / temperature)
        weights *= special.exprel(-frequency / temperature) / temperature
        return energies, weights

    def memory(self, ranks: int) -> float:
        columns, powers = self.trace.columns, len(self.powers)
        upper = 7 * self.reach / self.broadening  # about the rows of the upper basis
        fields = _COLUMNS_AT_ONCE * (upper + _POWERS_AT_ONCE + 8) + _FIELDS_OF_FACTORS
        # The moments with their sum over the ranks, and the series at one frequency's energies.
        dense = powers * (2 * columns * upper + 8 * upper)
        return self.trace.checked_memory(
            max(min(ranks, math.ceil(columns / _COLUMNS_AT_ONCE)), 1),
            vectors=fields + dense / self.trace.system.components,
            solves=columns * (2 * powers + 3 * upper),
            products=2 * upper * len(self.frequencies),
        )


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
    """The absorptive part of the conductivity along x, from the Kubo formula.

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
    axes, is_random = {"frequencies": request.frequencies}, request.trace.count is not None
    return Calculation(partial(solve, request), request.memory, axes, is_random=is_random)


def _of_single_levels(request: OpticalRequest, group: Comm) -> list[str]:
    system, eta, frequencies = request.trace.system, request.broadening, abs(request.frequencies)
    energies = np.maximum(frequencies / 2, abs(request.fermi_energy))
    highest = float(frequencies[eta < level_spacings(system, energies, eta)].max(initial=-1))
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
    if request.trace.count is None:
        note_algorithm("optical conductivity", "dense")
        each = group.on_root(_exactly, request, group.alone())
    else:
        note_algorithm("optical conductivity", "random vectors", "multifrontal")
        each = request.trace.by_vector(_with_random_vectors(request, group))
    values, errors = request.trace.mean_and_error(each)
    findings = _of_single_levels(request, group)
    return OpticalConductivity(request.frequencies, values, errors, findings=findings)


def _integrals(
    request: OpticalRequest,
    lower: Callable[[Array], Array],
    moments: Array,
    upper: Callable[[Array], Array],
) -> Array:
    """As [frequency, column], where the trace at E and E′ is lower(E) moments[column] upper(E′)."""
    found = []
    for frequency in abs(request.frequencies):
        energies, weights = request.quadrature(frequency)
        kernel = (weights[:, None] * lower(energies)).T @ upper(energies + frequency)
        found.append(np.tensordot(moments, kernel).real)
    return 2 * np.pi**2 / request.trace.area * np.array(found)


def _exactly(request: OpticalRequest, comm: Comm) -> Array:
    levels, eta = Levels(request.trace.system, comm, with_hall=False), request.broadening

    def peaks(energies: Array) -> Array:
        factors = levels.factors(request.fermi_energy + energies + 1j * eta)
        return np.asarray(eta / np.pi * abs(factors) ** 2)

    return _integrals(request, peaks, levels.xx[None], peaks)


def _with_random_vectors(request: OpticalRequest, group: Comm) -> Array:
    trace = request.trace
    basis = group.on_root(_upper_basis, request)
    moments = np.zeros((trace.columns, len(request.powers), len(basis)), complex)

    def work(comm: Comm, numbers: Iterator[int]) -> None:
        matrices, z = Velocities(trace.system, comm), request.fermi_energy + 1j * request.reach
        with (
            matrices.at(z - request.offset, _SOLVE_TOLERANCE) as lower,
            matrices.at(z + request.offset, _SOLVE_TOLERANCE) as upper,
        ):
            for first in (_COLUMNS_AT_ONCE * number for number in numbers):
                some = range(trace.columns)[first : first + _COLUMNS_AT_ONCE]
                moments[some] = _moments(request, lower, upper, trace.block(some), basis)

    share_out("optical conductivity", math.ceil(trace.columns / _COLUMNS_AT_ONCE), group, work)
    return _integrals(
        request,
        lower=lambda energies: request.series(energies + request.offset).conj(),
        moments=group.sum(moments),
        upper=lambda energies: request.series(energies - request.offset) @ basis.conj().T,
    )


def _upper_basis(request: OpticalRequest) -> Array:
    """Orthonormal rows that span the series at all upper energies, and are far fewer than U's
    powers."""
    half_width = request.offset + _TAIL * request.temperature
    count = math.ceil(10 * half_width / request.broadening) + 10
    _, sizes, rows = linalg.svd(request.series(np.linspace(-half_width, half_width, count)), False)
    return np.asarray(rows[sizes > _TOLERANCE * sizes[0]])


def _moments(
    request: OpticalRequest, lower: Green, upper: Green, vectors: Array, basis: Array
) -> Array:
    """(Uⁿ D r)† D B(U) r for each row B of the basis, as [column, power n, row]."""

    def transition(block: Array) -> Array:
        """D, by G₀ = G₁ + (z₁ − z₀) G₀ G₁."""
        derivative = upper.derivative_times(block)
        return np.asarray(derivative + 2 * request.offset * lower.times(derivative))

    size, columns = vectors.shape
    filtered = np.zeros((columns, len(basis), size), complex)
    for places, powers in _powers(request, upper, vectors):
        for target, of_column in zip(filtered, powers, strict=True):
            linalg.blas.zgemm(1, of_column.T, basis[:, places].T, 1, target.T, overwrite_c=True)
    for row in range(len(basis)):
        filtered[:, row] = transition(filtered[:, row].T.copy()).T
    moments = np.empty((columns, len(request.powers), len(basis)), complex)
    for places, powers in _powers(request, lower, transition(vectors)):
        for target, of_column, right in zip(moments, powers, filtered, strict=True):
            target[places] = linalg.blas.zgemm(1, of_column.T, right.T, trans_a=2)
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
