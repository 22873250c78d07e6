"""tf.equilibrium. Every sum over the levels is one over G(z) at a few complex energies."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import groupby
from typing import Any

import numpy as np
from scipy import sparse

from tfmpi import _arguments as check
from tfmpi._types import Array
from tfmpi._warnings import warn_on_first_rank
from tfmpi.errors import ConvergenceError, InputError
from tfmpi.model.model import Model, system_of
from tfmpi.model.pencil import has_null_vectors
from tfmpi.model.spinor import SIGMA_X, SIGMA_Y, SIGMA_Z
from tfmpi.model.system import System
from tfmpi.parallel.comm import Comm, resolve
from tfmpi.solvers import memory
from tfmpi.solvers.green import inverse, sea
from tfmpi.solvers.green.currents import Currents, refuse_nonlocal
from tfmpi.solvers.green.inverse import GreenPencil
from tfmpi.solvers.green.poles import Poles, fitted_poles
from tfmpi.solvers.record import note_algorithm

_NO_CUTOFF = 1e4
_MAX_ERROR = 1e-6  # that one pole may add to a density or a current
# As fractions of the cutoff.
_MAX_GAP, _MAX_TEMPERATURE, _OTHER_CUTOFF = 0.4, 0.1, 0.8
_MAX_CHANGE, _NO_CURRENT = 0.03, 1e-8  # of a current with the cutoff; and the noise on one link
_REFERENCE_TEMPERATURE = 0.04  # far below the gap of the model that shows the doubler alone

OwnPoles = Iterator[tuple[complex, Any]]  # their positions and weights


@dataclass(frozen=True, eq=False)
class EquilibriumRequest:
    model: System
    temperature: float
    fermi_energy: float
    cutoff: float

    @property
    def share(self) -> float:
        """With pairing, each level appears twice."""
        return 0.5 if self.model.spinor.has_holes else 1.0

    def poles(self, has_cutoff: bool) -> Poles:
        return fitted_poles(self.temperature, self.cutoff if has_cutoff else _NO_CUTOFF)

    def poles_for_two_cutoffs(self) -> Poles:
        """With the weights as [pole, cutoff]. Only the four poles of each cutoff are not shared."""
        own = self.poles(has_cutoff=True)
        other = fitted_poles(self.temperature, _OTHER_CUTOFF * self.cutoff, self.cutoff)
        weights = np.append(own.weights, [0] * 4), np.insert(other.weights, -4, [0] * 4)
        return Poles(np.append(own.positions, other.positions[-4:]), np.transpose(weights))

    def refuse_excess(self, ranks: int, has_cutoff: bool, with_current: bool = False) -> None:
        self.memory(ranks, has_cutoff, with_current)

    def memory(self, ranks: int, has_cutoff: bool, with_current: bool = False) -> float:
        """Refuses what does not fit."""
        model, size = self.model, self.model.spinor.size
        results = memory.vectors(model, (55 if with_current else 5) * size)
        return inverse.memory_of(model, ranks, len(self.poles(has_cutoff).weights), results)


class Equilibrium:
    """Each quantity is computed when it is first asked for. All ranks that share the work make
    that first call, and all get the whole.

    suspect: whether a warning has said that a quantity asked for so far depends on the cutoff.
    """

    def __init__(self, request: EquilibriumRequest, group: Comm) -> None:
        self._request, self._group, self.suspect = request, group, False
        self._free_energy: float | None = None
        self._current: Array | None = None
        self._densities: tuple[Array, Array] | None = None

    def __repr__(self) -> str:
        request = self._request
        return (
            f"Equilibrium(temperature={request.temperature:g}, "
            f"fermi_energy={request.fermi_energy:g}, cutoff={request.cutoff:g}, "
            f"suspect={self.suspect})"
        )

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_group": Comm()}

    @property
    def free_energy(self) -> float:
        """In units of ħv/a. It depends on the cutoff, so only its differences have a meaning."""
        if self._free_energy is None:
            self._free_energy = _free_energy(self._request, self._group)
        self._warn("free energy", _near_the_cutoff(self._request))
        return self._free_energy

    def current(self) -> Array:
        """The currents of charge from (x, y) to (x + 1, y) and to (x, y + 1), as [x, y, direction].

        Each is the derivative of the free energy by the phase of its link, in units of ev/a.
        """
        if self._current is None:
            self._group.check_in()
            refuse_nonlocal(self._request.model)
            free_energy, (self._current, other) = _current(self._request, self._group)
            self._warn("current", _change_with_the_cutoff(self._current, other))
            if not has_null_vectors(self._request.model):  # whose regulator shifts it a little
                self._free_energy = free_energy
        return self._current.copy()

    def density(self) -> Array:
        """The number of electrons on each site, counted from neutrality, as [x, y]."""
        return self._on_sites()[0].copy()

    def spin(self) -> Array:
        """The mean of the Pauli matrices on each site, as [x, y, direction]."""
        return np.stack([self._mean(sigma) for sigma in (SIGMA_X, SIGMA_Y, SIGMA_Z)], axis=-1)

    def pair_amplitude(self) -> Array:
        """∂F/∂Δ* without the cutoff, as [x, y]. An attraction U < 0 makes the gap U times this."""
        refuse_missing_pairing(model := self._request.model)
        half = model.spinor.size // 2
        return np.asarray(np.trace(self._on_sites()[1][..., :half, half:], axis1=-2, axis2=-1))

    def _warn(self, quantity: str, cause: str) -> None:
        if cause:
            self.suspect = True
            warn_on_first_rank(
                f"{quantity} near the cutoff",
                f"the {quantity} depends on the cutoff {self._request.cutoff:g}, since {cause}. "
                "Use a finer lattice, on which all energies are smaller and all lengths larger.",
            )

    def _mean(self, of_electrons: Array) -> Array:
        matrix = self._request.model.spinor.matrix(of_electrons)
        return np.asarray(np.einsum("ab,...ba->...", matrix, self._on_sites()[1]).real)

    def _on_sites(self) -> tuple[Array, Array]:
        if self._densities is None:
            self._group.check_in()
            self._densities = _densities(self._request, self._group)
        return self._densities


def equilibrium(
    model: Model,
    temperature: float,
    fermi_energy: float = 0.0,
    *,
    cutoff: float = 1.5,
    comm: Any = None,
) -> Equilibrium:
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
    group, system = resolve(comm), system_of(model, "tf.equilibrium")
    request = equilibrium_request(system, temperature, fermi_energy, cutoff)
    request.refuse_excess(group.size, has_cutoff=True)
    found = Equilibrium(request, group)
    if group.size > 1:  # an attribute must be there for one rank to read alone
        found._free_energy = _free_energy(request, group)
    return found


def equilibrium_request(
    model: System, temperature: Any, fermi_energy: Any, cutoff: Any
) -> EquilibriumRequest:
    inverse.refuse_unsuited(model, "an equilibrium")
    request = EquilibriumRequest(
        model,
        max(check.real("temperature", temperature, least=0), inverse.SMALLEST_WIDTH),
        check.real("fermi_energy", fermi_energy),
        check.positive("cutoff", cutoff),
    )
    if not 1e-4 <= request.cutoff <= _NO_CUTOFF:
        problem = f"give a cutoff between 1e-4 and {_NO_CUTOFF:g}, which is as good as none."
        raise InputError(problem, "cutoff", cutoff)
    return request


def refuse_missing_pairing(model: System) -> None:
    if not model.spinor.has_holes:
        raise InputError("this needs a model with pairing, which may be 0.", "pair_amplitude")


def _near_the_cutoff(request: EquilibriumRequest) -> str:
    """The cause, or nothing. One free energy cannot show how its differences depend on it."""
    if (gap := _largest_gap(request.model)) > _MAX_GAP * request.cutoff:
        return f"a gap of {gap:.3g} comes near it"
    if request.temperature > _MAX_TEMPERATURE * request.cutoff:
        return f"the temperature {request.temperature:.3g} comes near it"
    return ""


def _change_with_the_cutoff(current: Array, other: Array) -> str:
    """The cause, or nothing. How a current is spread over the last few sites beside a wall always
    belongs to the cutoff. So this compares the net current, and then its longest waves."""
    waves = np.fft.fft2([current, current - other], axes=(1, 2), norm="forward")
    along_x, along_y = ([0, 1 % size, -1] for size in current.shape[:2])
    for part in (waves[:, 0, 0], waves[:, along_x][:, :, along_y]):
        size, change = map(np.linalg.norm, part)
        if change > _MAX_CHANGE * size + _NO_CURRENT:
            return f"it changes by {change / max(size, change):.0%} if that is lowered by a fifth"
    return ""


def _largest_gap(model: System) -> float:
    """Without disorder. What covers under a twentieth of the sample is an impurity, and no gap."""
    lines = range(model.lattice.nx)
    sizes = model.gaps.sizes(lines)[model.lattice.inside(lines)] * max(map(abs, model.cones))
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
            weight, model = mixture[index]
            places = (number % count for number in own)
            work(model, comm, ((poles.positions[n], weight * poles.weights[n]) for n in places))

    inverse.share_out(name, len(mixture) * count, group, own_part)


def _free_energy(request: EquilibriumRequest, group: Comm) -> float:
    """−Σ w ln det M(z). The weights add up to zero, so det P drops out."""
    request.refuse_excess(group.size, has_cutoff=True)
    terms: list[complex] = []

    def work(model: System, comm: Comm, poles: OwnPoles) -> None:
        note_algorithm("free energy", "multifrontal")
        pencil = GreenPencil(model, comm, request.fermi_energy)
        for z, weight in poles:
            with pencil.factorized(z) as factorization:
                terms.append(weight * factorization.log_determinant())

    mixture = sea.for_free_energy(request.model)
    _each_pole("free energy", mixture, request.poles(has_cutoff=True), group, work)
    return _from_logarithms(request, terms, group)


def _from_logarithms(request: EquilibriumRequest, terms: list[complex], group: Comm) -> float:
    every = [term.real for part in group.allgather(terms) for term in part]
    return -2 * request.share * math.fsum(every)


def _current(request: EquilibriumRequest, group: Comm) -> tuple[float, Array]:
    """The free energy, and from the same factors the currents at both cutoffs."""
    request.refuse_excess(group.size, has_cutoff=True, with_current=True)
    terms, current = list[complex](), np.zeros((2, *request.model.lattice.size, 2))

    def work(model: System, comm: Comm, poles: OwnPoles) -> None:
        currents = Currents(model, request.fermi_energy)
        pencil = GreenPencil(model, comm, request.fermi_energy, currents.wanted)
        totals, moments = ([sparse.csr_array(currents.wanted.shape)] * 2 for _ in range(2))
        for z, weights in poles:
            with pencil.factorized(z) as factorization:
                terms.append(weights[0] * factorization.log_determinant())
                found = pencil.inverse(factorization)
            _refuse_error(model, abs(weights[0]) * max(found.error, found.residual))
            for n, weight in enumerate(weights):
                totals[n] = totals[n] + weight * found.entries
                moments[n] = moments[n] + z * weight * found.entries
            del factorization, found  # before the next are made
        for n, sums in enumerate(zip(totals, moments, strict=True)):
            current[n] += request.share * currents.of(*sums)

    mixture = sea.for_currents(request.model)
    _each_pole("current", mixture, request.poles_for_two_cutoffs(), group, work)
    return _from_logarithms(request, terms, group), group.sum(current)


def _correlations(request: EquilibriumRequest, mixture: sea.Mixture, group: Comm) -> Array:
    """Σ g(E_n) χ_n χ_n† on each site, as [model, x, y, component, component]."""
    request.refuse_excess(group.size, has_cutoff=False)
    size, models = request.model.spinor.size, [model for _, model in mixture]
    total = np.zeros((len(models), *request.model.lattice.size, size, size), complex)

    def work(model: System, comm: Comm, poles: OwnPoles) -> None:
        pencil = GreenPencil(model, comm, request.fermi_energy)
        for z, weight in poles:
            with pencil.factorized(z) as factorization:
                found = pencil.inverse(factorization)
            _refuse_error(model, abs(weight) * found.error)
            total[models.index(model)] += weight * found.local
            del factorization, found

    _each_pole("density", mixture, request.poles(has_cutoff=False), group, work)
    total = group.sum(total)
    return np.asarray(request.share * (total + total.conj().swapaxes(-1, -2)))


def _densities(request: EquilibriumRequest, group: Comm) -> tuple[Array, Array]:
    """The electrons on each site, and the correlations there."""
    model, mixture = request.model, sea.for_densities(request.model)
    parts = _correlations(request, mixture, group)
    charges = parts.diagonal(0, -2, -1).real @ model.spinor.charges
    if (reference := sea.doubler_alone(model)) is None:
        return charges.sum(axis=0), parts.sum(axis=0)
    heavy, physical = reference
    alone = EquilibriumRequest(heavy, _REFERENCE_TEMPERATURE, 0.0, request.cutoff)
    doubler = np.trace(_correlations(alone, [(1, heavy)], group)[0], 0, -2, -1).real - physical
    return charges[0] / mixture[0][0] - len(model.cones) * doubler, parts.sum(axis=0)


def _refuse_error(model: System, error: float) -> None:
    if not error <= _MAX_ERROR:
        raise ConvergenceError(
            f"rounding has spoiled the equilibrium by {error:.0e}. Use a higher temperature"
            f"{inverse.other_way(model)}."
        )
