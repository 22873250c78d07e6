"""tf.equilibrium. Every sum over the levels is one over G(z) at a few complex energies."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import groupby
from operator import methodcaller
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from tfmpi import _arguments as check
from tfmpi._types import Array
from tfmpi.errors import ConvergenceError, InputError
from tfmpi.model.model import Model
from tfmpi.model.pencil import has_null_vectors
from tfmpi.model.spinor import SIGMA_X, SIGMA_Y, SIGMA_Z
from tfmpi.model.system import System
from tfmpi.model.units import CURRENT, ENERGY
from tfmpi.parallel.comm import Comm
from tfmpi.solvers import memory
from tfmpi.solvers.green import inverse, sea
from tfmpi.solvers.green.currents import Currents, links_of_cut, refuse_nonlocal
from tfmpi.solvers.green.inverse import GreenPencil
from tfmpi.solvers.green.poles import Poles, fitted_poles
from tfmpi.solvers.record import note_algorithm
from tfmpi.solvers.result import Output, Result, announce, computed
from tfmpi.solvers.section import Calculation, Cuts, Switch, SwitchOn, section

if TYPE_CHECKING:
    import xarray as xr

_NO_CUTOFF = 1e4
_MAX_ERROR = 1e-6  # that one pole may add to a density or a current
# As fractions of the cutoff.
_MAX_GAP, _MAX_TEMPERATURE, _OTHER_CUTOFF = 0.4, 0.1, 0.8
_MAX_CHANGE, _MAX_CHANGE_OF_MOMENT = 0.03, 0.1  # with the cutoff
_NO_CURRENT = 1e-8  # the noise on one link
_REFERENCE_TEMPERATURE = 0.04  # far below the gap of the model that shows the doubler alone

OwnPoles = Iterator[tuple[complex, Any]]  # their positions and weights


@dataclass(frozen=True, eq=False)
class EquilibriumRequest:
    system: System
    temperature: float
    fermi_energy: float
    cutoff: float

    @property
    def share(self) -> float:
        """With pairing, each level appears twice."""
        return 0.5 if self.system.spinor.has_holes else 1.0

    def poles(self, has_cutoff: bool) -> Poles:
        return fitted_poles(self.temperature, self.cutoff if has_cutoff else _NO_CUTOFF)

    def poles_for_two_cutoffs(self) -> Poles:
        """With the weights as [pole, cutoff]. Only the four poles of each cutoff are not shared."""
        own = self.poles(has_cutoff=True)
        other = fitted_poles(self.temperature, _OTHER_CUTOFF * self.cutoff, self.cutoff)
        weights = np.append(own.weights, [0] * 4), np.insert(other.weights, -4, [0] * 4)
        return Poles(np.append(own.positions, other.positions[-4:]), np.transpose(weights))

    def memory(self, ranks: int, has_cutoff: bool, with_current: bool = False) -> float:
        """Refuses what does not fit."""
        system, size = self.system, self.system.spinor.size
        results = memory.vectors(system, (55 if with_current else 5) * size)
        return inverse.memory_of(system, ranks, len(self.poles(has_cutoff).weights), results)


class Equilibrium(Result):
    """Each quantity is computed when it is first asked for. All ranks that share the work make
    that first call, and all get the whole. It may then add a finding."""

    _request: EquilibriumRequest
    _group: Comm
    _found: dict[str, Any]

    suspicion = "a result that depends on the cutoff"

    @staticmethod
    def shown(data: "xr.Dataset", has_sweep: bool) -> list[str]:
        """The currents through the cuts, against a sweep."""
        meanings = {str(name): each.attrs.get("long_name", "") for name, each in data.items()}
        return [n for n in meanings if has_sweep and meanings[n].startswith("current through")]

    def __repr__(self) -> str:
        request = self._request
        return (
            f"Equilibrium(temperature={request.temperature:g}, "
            f"fermi_energy={request.fermi_energy:g}, cutoff={request.cutoff:g}, "
            f"suspect={self.suspect})"
        )

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_group": Comm()}

    @computed("x y xy", "current on the links", CURRENT)
    def current(self) -> Array:
        """The currents of charge from (x, y) to (x + 1, y) and to (x, y + 1), as [x, y, direction].

        Each is the derivative of the free energy by the phase of its link, in units of ev/a.
        """
        if "current" not in self._found:
            self._group.check_in()
            refuse_nonlocal(self._request.system)
            free_energy, both = _current(self._request, self._group)
            self._found["current"], lattice = both[0], self._request.system.lattice
            is_closed = not (lattice.wraps(0) or lattice.wraps(1))
            self._report("current", _change_with_the_cutoff(both, is_closed))
            if not has_null_vectors(self._request.system):  # whose regulator shifts it a little
                self._found["free_energy"] = free_energy
        return np.array(self._found["current"])

    @property
    @computed("", "free energy", ENERGY, "free energy $F$")
    def free_energy(self) -> float:
        """In units of ħv/a. It depends on the cutoff, so only its differences have a meaning."""
        if "free_energy" not in self._found:
            self._found["free_energy"] = _free_energy(self._request, self._group)
        self._report("free energy", _near_the_cutoff(self._request))
        return float(self._found["free_energy"])

    @computed("x y", "density")
    def density(self) -> Array:
        """The number of electrons on each site, counted from neutrality, as [x, y]."""
        return self._on_sites()[0].copy()

    @computed("x y xyz", "mean of the Pauli matrices")
    def spin(self) -> Array:
        """The mean of the Pauli matrices on each site, as [x, y, direction]."""
        return np.stack([self._mean(sigma) for sigma in (SIGMA_X, SIGMA_Y, SIGMA_Z)], axis=-1)

    @computed("x y", "pair amplitude", dtype="complex128")
    def pair_amplitude(self) -> Array:
        """∂F/∂Δ* without the cutoff, as [x, y]. An attraction U < 0 makes the gap U times this."""
        refuse_missing_pairing(system := self._request.system)
        half = system.spinor.size // 2
        return np.asarray(np.trace(self._on_sites()[1][..., :half, half:], axis1=-2, axis2=-1))

    def _through(self, links: tuple[Any, ...]) -> float:
        return float(self.current()[links].sum())

    def _report(self, quantity: str, cause: str) -> None:
        finding = (
            f"the {quantity} depends on the cutoff {self._request.cutoff:g}, since {cause}. Use a "
            "finer lattice, on which all energies are smaller and all lengths larger."
        )
        if cause and finding not in self.findings:
            self.findings.append(finding)
            announce([finding], self._group)

    def _mean(self, of_electrons: Array) -> Array:
        matrix = self._request.system.spinor.matrix(of_electrons)
        return np.asarray(np.einsum("ab,...ba->...", matrix, self._on_sites()[1]).real)

    def _on_sites(self) -> tuple[Array, Array]:
        if "densities" not in self._found:
            self._group.check_in()
            self._found["densities"] = _densities(self._request, self._group)
        return self._found["densities"]  # type: ignore[no-any-return]


@section
def equilibrium(
    model: Model,
    temperature: float,
    fermi_energy: float = 0.0,
    *,
    cutoff: float = 1.5,
    free_energy: SwitchOn = True,
    cuts: Cuts = None,
    current: Switch = False,
    density: Switch = True,
    spin: Switch = False,
    pair_amplitude: Switch = False,
    comm: Any = None,
) -> Calculation[Equilibrium]:
    """The free energy, currents and densities of the filled sea, without finding any level.

    temperature, fermi_energy: in units of ħv/a. With pairing, the Fermi energy is subtracted from
        the potential.
    cutoff: the distance from the Fermi energy beyond which levels fade out of the free energy and
        the currents. Those near the tangent's pole would spoil both.
    comm: the ranks that share the work. By default all, or within a sweep the task's own group.

    >>> ring = tf.Model(tf.Lattice(41, 1, (1.0, "periodic")))
    >>> round(float(tf.equilibrium(ring, 0.001).current()[0, 0, 0]), 4)  # (1 - π) / 41π
    -0.0166
    """
    inverse.refuse_unsuited(system := model.system, "an equilibrium")
    request = EquilibriumRequest(
        system,
        max(check.real("temperature", temperature, least=0), inverse.SMALLEST_WIDTH),
        check.real("fermi_energy", fermi_energy),
        check.positive("cutoff", cutoff),
    )
    if not 1e-4 <= request.cutoff <= _NO_CUTOFF:
        problem = f"give a cutoff between 1e-4 and {_NO_CUTOFF:g}, which is as good as none."
        raise InputError(problem, "cutoff", cutoff)
    named = {}
    for name, cut in (cuts or {}).items():
        get = methodcaller("_through", links_of_cut(key := f"cuts.{name}", system.lattice, **cut))
        named[key] = Output("", f"current through {name}", CURRENT, get=get)
    has_current, has_densities = bool(current or cuts), density or spin or pair_amplitude
    if not (free_energy or has_current or has_densities):
        problem = "nothing else is asked for. Add cuts, or a map such as density = true."
        raise InputError(problem, "free_energy", False)
    if has_current:
        refuse_nonlocal(system)
    if pair_amplitude:
        refuse_missing_pairing(system)

    def needed(ranks: int) -> float:
        with_cutoff = request.memory(ranks, has_cutoff=True, with_current=has_current)
        return max(with_cutoff, request.memory(ranks, has_cutoff=False) if has_densities else 0)

    def found(comm: Comm) -> Equilibrium:
        request.memory(comm.size, has_cutoff=True)
        state = Equilibrium(request, comm, {})
        if has_current:  # which finds the free energy on its way
            state.current()
        elif free_energy and comm.size > 1:  # an attribute must be there for one rank to read
            state._found["free_energy"] = _free_energy(request, comm)
        return state

    return Calculation(found, needed, named=named)


def refuse_missing_pairing(system: System) -> None:
    if not system.spinor.has_holes:
        raise InputError("this needs a model with pairing, which may be 0.", "pair_amplitude")


def _near_the_cutoff(request: EquilibriumRequest) -> str:
    """The cause, or nothing. One free energy cannot show how its differences depend on it."""
    if (gap := _largest_gap(request.system)) > _MAX_GAP * request.cutoff:
        return f"a gap of {gap:.3g} comes near it"
    if request.temperature > _MAX_TEMPERATURE * request.cutoff:
        return f"the temperature {request.temperature:.3g} comes near it"
    return ""


def _change_with_the_cutoff(currents: Array, is_closed: bool) -> str:
    """The cause, or nothing, from the currents at both cutoffs. How they are spread beside a wall
    always belongs to the cutoff. So this compares the net current, and in a closed sample also the
    magnetic moment, which such a spread changes by a little."""
    x, y = (places - places.mean() for places in np.indices(currents.shape[1:3]))
    turning = (x * currents[..., 1] - y * currents[..., 0]) / np.hypot(x, y).max(initial=1)
    measures = [(currents, _MAX_CHANGE)] + [(turning, _MAX_CHANGE_OF_MOMENT)] * is_closed
    for values, most in measures:
        own, other = values.mean(axis=(1, 2))
        size, change = np.linalg.norm(own), np.linalg.norm(own - other)
        if change > most * size + _NO_CURRENT:
            return f"it changes by {change / max(size, change):.0%} if that is lowered by a fifth"
    return ""


def _largest_gap(system: System) -> float:
    """Without disorder. What covers under a twentieth of the sample is an impurity, and no gap."""
    lines = range(system.lattice.nx)
    sizes = system.gaps.sizes(lines)[system.lattice.inside(lines)] * system.cone_speeds.max()
    return float(np.quantile(sizes, 0.95))


def _each_pole(
    name: str,
    mixture: sea.Mixture,
    poles: Poles,
    group: Comm,
    work: Callable[[System, Comm, OwnPoles], None],
) -> None:
    """Calls work(model, comm, poles) for each model, with a rank's share of the positions and of
    the weights, which include the model's own."""
    count = len(poles.weights)

    def own_part(comm: Comm, numbers: Iterator[int]) -> None:
        for index, own in groupby(numbers, lambda number: number // count):
            weight, system = mixture[index]
            places = (number % count for number in own)
            work(system, comm, ((poles.positions[n], weight * poles.weights[n]) for n in places))

    inverse.share_out(name, len(mixture) * count, group, own_part)


def _free_energy(request: EquilibriumRequest, group: Comm) -> float:
    """−Σ w ln det M(z). The weights add up to zero, so det P drops out."""
    request.memory(group.size, has_cutoff=True)
    terms: list[complex] = []

    def work(system: System, comm: Comm, poles: OwnPoles) -> None:
        note_algorithm("free energy", "multifrontal")
        pencil = GreenPencil(system, comm, request.fermi_energy)
        for z, weight in poles:
            with pencil.factorized(z) as factorization:
                terms.append(weight * factorization.log_determinant())

    mixture = sea.for_free_energy(request.system)
    _each_pole("free energy", mixture, request.poles(has_cutoff=True), group, work)
    return _from_logarithms(request, terms, group)


def _from_logarithms(request: EquilibriumRequest, terms: list[complex], group: Comm) -> float:
    every = [term.real for part in group.allgather(terms) for term in part]
    return -2 * request.share * math.fsum(every)


def _current(request: EquilibriumRequest, group: Comm) -> tuple[float, Array]:
    """The free energy, and from the same factors the currents at both cutoffs."""
    request.memory(group.size, has_cutoff=True, with_current=True)
    terms, current = list[complex](), np.zeros((2, *request.system.lattice.size, 2))

    def work(system: System, comm: Comm, poles: OwnPoles) -> None:
        currents = Currents(system, request.fermi_energy)
        pencil = GreenPencil(system, comm, request.fermi_energy, currents.wanted)
        totals, moments = ([sparse.csr_array(currents.wanted.shape)] * 2 for _ in range(2))
        for z, weights in poles:
            with pencil.factorized(z) as factorization:
                terms.append(weights[0] * factorization.log_determinant())
                found = pencil.inverse(factorization)
            _refuse_error(system, abs(weights[0]) * max(found.error, found.residual))
            for n, weight in enumerate(weights):
                totals[n] = totals[n] + weight * found.entries
                moments[n] = moments[n] + z * weight * found.entries
            del factorization, found  # before the next are made
        for n, sums in enumerate(zip(totals, moments, strict=True)):
            current[n] += request.share * currents.of(*sums)

    mixture = sea.for_currents(request.system)
    _each_pole("current", mixture, request.poles_for_two_cutoffs(), group, work)
    return _from_logarithms(request, terms, group), group.sum(current)


def _correlations(request: EquilibriumRequest, mixture: sea.Mixture, group: Comm) -> Array:
    """Σ g(E_n) χ_n χ_n† on each site, as [model, x, y, component, component]."""
    request.memory(group.size, has_cutoff=False)
    size, systems = request.system.spinor.size, [system for _, system in mixture]
    total = np.zeros((len(systems), *request.system.lattice.size, size, size), complex)

    def work(system: System, comm: Comm, poles: OwnPoles) -> None:
        pencil = GreenPencil(system, comm, request.fermi_energy)
        for z, weight in poles:
            with pencil.factorized(z) as factorization:
                found = pencil.inverse(factorization)
            _refuse_error(system, abs(weight) * found.error)
            total[systems.index(system)] += weight * found.local
            del factorization, found

    _each_pole("density", mixture, request.poles(has_cutoff=False), group, work)
    total = group.sum(total)
    return np.asarray(request.share * (total + total.conj().swapaxes(-1, -2)))


def _densities(request: EquilibriumRequest, group: Comm) -> tuple[Array, Array]:
    """The electrons on each site, and the correlations there."""
    system, mixture = request.system, sea.for_densities(request.system)
    parts = _correlations(request, mixture, group)
    charges = parts.diagonal(0, -2, -1).real @ system.spinor.charges
    if (reference := sea.doubler_alone(system)) is None:
        return charges.sum(axis=0), parts.sum(axis=0)
    heavy, physical = reference
    alone = EquilibriumRequest(heavy, _REFERENCE_TEMPERATURE, 0.0, request.cutoff)
    doubler = np.trace(_correlations(alone, [(1, heavy)], group)[0], 0, -2, -1).real - physical
    return charges[0] / mixture[0][0] - len(system.cones) * doubler, parts.sum(axis=0)


def _refuse_error(system: System, error: float) -> None:
    if not error <= _MAX_ERROR:
        raise ConvergenceError(
            f"rounding has spoiled the equilibrium by {error:.0e}. Use a higher temperature"
            f"{inverse.other_way(system)}."
        )
