"""tf.equilibrium. Every sum over the levels is one over G(z) at a few complex energies."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import groupby
from operator import methodcaller
from typing import Any

import numpy as np
from scipy import sparse

from tfmpi import _arguments as check
from tfmpi._types import Array, Dataset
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
from tfmpi.solvers.green.sea import NO_CUTOFF
from tfmpi.solvers.progress import note_algorithm
from tfmpi.solvers.result import Output, Result, announce, computed
from tfmpi.solvers.section import Calculation, Cuts, Switch, SwitchOn, section

_CUTOFF = 1.5
_MAX_ERROR = 1e-6  # that one pole may add to a density or a current
# As fractions of the cutoff.
_MAX_GAP, _MAX_TEMPERATURE, _OTHER_CUTOFF = 0.4, 0.1, 0.8
_MAX_CHANGE, _MAX_CHANGE_OF_MOMENT = 0.03, 0.1  # with the cutoff
_NO_CURRENT = 1e-8  # the noise on one link
_REFERENCE_TEMPERATURE = 0.04  # far below the gap of the model that shows the doubler alone

OwnPoles = Iterator[tuple[complex, Any]]  # their positions and weights
Work = Callable[[System, Comm, OwnPoles], None]


@dataclass(eq=False)
class FilledSea:
    """The sums over the poles. All ranks of the group make each sum, which is then kept."""

    system: System
    temperature: float
    fermi_energy: float
    cutoff: float
    group: Comm

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"group": Comm()}

    def memory(self, ranks: int, quantity: str) -> float:
        """Refuses what does not fit."""
        poles = fitted_poles(self.temperature, NO_CUTOFF if quantity == "density" else self.cutoff)
        vectors = (55 if quantity == "current" else 5) * self.system.spinor.size
        results = memory.vectors(self.system, vectors)
        return inverse.memory_of(self.system, ranks, len(poles.weights), results)

    @cached_property
    def free_energy(self) -> float:
        return self.free_energy_of(sea.for_free_energy(self.system))

    def free_energy_of(self, mixture: sea.Mixture) -> float:
        """−Σ w ln det M(z). The weights add up to zero, so det P drops out."""
        terms: list[complex] = []

        def work(system: System, comm: Comm, poles: OwnPoles) -> None:
            note_algorithm("free energy", "multifrontal")
            pencil = GreenPencil(system, comm, self.fermi_energy)
            for z, weight in poles:
                with pencil.factorized(z) as factorization:
                    terms.append(weight * factorization.log_determinant())

        poles = fitted_poles(self.temperature, self.cutoff)
        self._share_out("free energy", mixture, poles, work)
        return self._from_logarithms(terms)

    @property
    def offset(self) -> float:
        """What the cutoff adds to that, beyond −T ln 2 cosh(E/2T) for each level."""
        poles, states = fitted_poles(self.temperature, self.cutoff), 2 * len(self.system.cones)
        at_zero = -2 * (poles.weights @ np.log(poles.positions)).real
        return float(states * self.system.lattice.sites * (at_zero + self.temperature * np.log(2)))

    @cached_property
    def currents(self) -> Array:
        """At the cutoff and at a lower one. The same factors give the free energy."""
        refuse_nonlocal(self.system)
        terms, both = list[complex](), np.zeros((2, *self.system.lattice.size, 2))

        def work(system: System, comm: Comm, poles: OwnPoles) -> None:
            currents = Currents(system, self.fermi_energy)
            pencil = GreenPencil(system, comm, self.fermi_energy, currents.wanted)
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
                both[n] += currents.of(*sums)

        # With the weights as [pole, cutoff]. Only the four poles of each cutoff are not shared.
        own = fitted_poles(self.temperature, self.cutoff)
        other = fitted_poles(self.temperature, _OTHER_CUTOFF * self.cutoff, self.cutoff)
        weights = np.append(own.weights, [0] * 4), np.insert(other.weights, -4, [0] * 4)
        poles = Poles(np.append(own.positions, other.positions[-4:]), np.transpose(weights))
        self._share_out("current", sea.for_currents(self.system), poles, work)
        if not has_null_vectors(self.system):  # whose regulator shifts it a little
            self.free_energy = self._from_logarithms(terms)
        return np.asarray(self.group.sum(both))

    @cached_property
    def on_sites(self) -> tuple[Array, Array]:
        """The electrons on each site, and the correlations there."""
        system, mixture = self.system, sea.for_densities(self.system)
        parts = self._correlations(mixture)
        charges = parts.diagonal(0, -2, -1).real @ system.spinor.charges
        charges -= np.multiply.outer([share for share, _ in mixture], sea.stripes(system)[0])
        if (reference := sea.doubler_alone(system)) is None:
            return charges.sum(axis=0), parts.sum(axis=0)
        heavy, physical = reference
        alone = FilledSea(heavy, _REFERENCE_TEMPERATURE, 0.0, self.cutoff, self.group)
        doubler = np.trace(alone._correlations([(1, heavy)])[0], 0, -2, -1).real - physical
        return charges[0] / mixture[0][0] - len(system.cones) * doubler, parts.sum(axis=0)

    def _correlations(self, mixture: sea.Mixture) -> Array:
        """Σ g(E_n) χ_n χ_n† on each site, as [model, x, y, component, component]."""
        size, systems = self.system.spinor.size, [system for _, system in mixture]
        total = np.zeros((len(systems), *self.system.lattice.size, size, size), complex)

        def work(system: System, comm: Comm, poles: OwnPoles) -> None:
            pencil = GreenPencil(system, comm, self.fermi_energy)
            for z, weight in poles:
                with pencil.factorized(z) as factorization:
                    found = pencil.inverse(factorization)
                _refuse_error(system, abs(weight) * found.error)
                total[systems.index(system)] += weight * found.local
                del factorization, found

        self._share_out("density", mixture, fitted_poles(self.temperature, NO_CUTOFF), work)
        total = self.group.sum(total)
        return np.asarray(total + total.conj().swapaxes(-1, -2))

    def _share_out(self, quantity: str, mixture: sea.Mixture, poles: Poles, work: Work) -> None:
        """Calls `work` for each model, with a rank's share of the poles. Their weights include the
        model's own, and a half for pairing, with which each level appears twice."""
        self.group.check_in()
        self.memory(self.group.size, quantity)
        count, share = len(poles.weights), 0.5 if self.system.spinor.has_holes else 1.0

        def own_part(comm: Comm, numbers: Iterator[int]) -> None:
            for index, own in groupby(numbers, lambda number: number // count):
                weight, system = mixture[index]
                weights, places = share * weight * poles.weights, (n % count for n in own)
                work(system, comm, ((poles.positions[n], weights[n]) for n in places))

        inverse.share_out(quantity, len(mixture) * count, self.group, own_part)

    def _from_logarithms(self, terms: list[complex]) -> float:
        return -2 * math.fsum(term.real for part in self.group.allgather(terms) for term in part)


class Equilibrium(Result):
    """Each quantity is computed when it is first asked for. All ranks that share the work make
    that first call, and all get the whole. It may then add a finding."""

    _sea: FilledSea

    suspicion = "a result that depends on the cutoff"

    @staticmethod
    def shown(data: Dataset, has_sweep: bool) -> list[str]:
        """The currents through the cuts, against a sweep."""
        meanings = {str(name): each.attrs.get("long_name", "") for name, each in data.items()}
        return [n for n in meanings if has_sweep and meanings[n].startswith("current through")]

    def __repr__(self) -> str:
        """Which computes nothing."""
        return (
            f"Equilibrium(temperature={self._sea.temperature:g}, fermi_energy="
            f"{self._sea.fermi_energy:g}, cutoff={self._sea.cutoff:g}, suspect={self.suspect})"
        )

    @computed("x y xy", "current on the links", CURRENT)
    def current(self) -> Array:
        """The currents of charge from (x, y) to (x + 1, y) and to (x, y + 1), as [x, y, direction].

        Each is the derivative of the free energy by the phase of its link, in units of ev/a.
        """
        self._report("current", _change_with_the_cutoff(self._sea))
        return np.array(self._sea.currents[0])

    @property
    @computed("", "free energy", ENERGY, "free energy $F$")
    def free_energy(self) -> float:
        """In units of ħv/a. It depends on the cutoff, so only its differences have a meaning."""
        self._report("free energy", _near_the_cutoff(self._sea))
        return self._sea.free_energy

    @computed("x y", "density")
    def density(self) -> Array:
        """The number of electrons on each site, counted from neutrality, as [x, y]."""
        return self._sea.on_sites[0].copy()

    @computed("x y xyz", "mean of the Pauli matrices")
    def spin(self) -> Array:
        """The mean of the Pauli matrices on each site, as [x, y, direction]."""
        system, local = self._sea.system, self._sea.on_sites[1]
        matrices = [system.spinor.matrix(sigma) for sigma in (SIGMA_X, SIGMA_Y, SIGMA_Z)]
        means = np.einsum("nab,...ba->...n", matrices, local).real
        return np.asarray(means - sea.spurious_spin(system))

    @computed("x y", "pair amplitude", dtype="complex128")
    def pair_amplitude(self) -> Array:
        """∂F/∂Δ* without the cutoff, as [x, y]. An attraction U < 0 makes the gap U times this."""
        refuse_missing_pairing(system := self._sea.system)
        half = system.spinor.size // 2
        return np.asarray(np.trace(self._sea.on_sites[1][..., :half, half:], axis1=-2, axis2=-1))

    def _through(self, links: tuple[Any, ...]) -> float:
        return float(self.current()[links].sum())

    def _report(self, quantity: str, cause: str) -> None:
        finding = (
            f"the {quantity} depends on the cutoff {self._sea.cutoff:g}, since {cause}. Use a "
            "finer lattice, on which all energies are smaller and all lengths larger."
        )
        if cause and finding not in self.findings:
            self.findings.append(finding)
            announce([finding], self._sea.group)


@section
def equilibrium(
    model: Model,
    temperature: float,
    fermi_energy: float = 0.0,
    *,
    cutoff: float = _CUTOFF,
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
    system, filled = model.system, filled_sea(model, temperature, fermi_energy, cutoff)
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
        quantities = ["current" if has_current else "free energy"] + ["density"] * has_densities
        return max(filled.memory(ranks, quantity) for quantity in quantities)

    def found(comm: Comm) -> Equilibrium:
        filled.memory(comm.size, "free energy")
        shared = replace(filled, group=comm)
        state = Equilibrium(shared)
        if has_current:  # which finds the free energy on its way
            state.current()
        elif free_energy and comm.size > 1:  # an attribute must be there for one rank to read
            _ = shared.free_energy
        return state

    return Calculation(found, needed, named=named)


def filled_sea(
    model: Model, temperature: Any, fermi_energy: Any, cutoff: Any = _CUTOFF
) -> FilledSea:
    inverse.refuse_unsuited(model.system, "an equilibrium")
    model.system.refuse_drive("tf.equilibrium")
    temperature = max(check.real("temperature", temperature, least=0), inverse.SMALLEST_WIDTH)
    # A model that has a Fermi energy of its own has subtracted it already.
    shift = check.real("fermi_energy", fermi_energy)
    if model.fermi_energy and shift not in (0, model.fermi_energy):
        problem = f"this superconductor has its own, of {model.fermi_energy:g}. Leave this out."
        raise InputError(problem, "fermi_energy", fermi_energy)
    shift *= not model.fermi_energy
    filled = FilledSea(model.system, temperature, shift, check.positive("cutoff", cutoff), Comm())
    if not 1e-4 <= filled.cutoff <= NO_CUTOFF:
        problem = f"give a cutoff between 1e-4 and {NO_CUTOFF:g}, which is as good as none."
        raise InputError(problem, "cutoff", cutoff)
    return filled


def refuse_missing_pairing(system: System) -> None:
    if not system.spinor.has_holes:
        raise InputError("this needs a model with pairing, which may be 0.", "pair_amplitude")


def _near_the_cutoff(filled: FilledSea) -> str:
    """The cause, or nothing. One free energy cannot show how its differences depend on it."""
    system, lines = filled.system, range(filled.system.lattice.nx)
    gaps = system.gaps.sizes(lines)[system.lattice.inside(lines)] * system.cone_speeds.max()
    # They leave out disorder. What covers under a twentieth of the sample is an impurity.
    if (gap := np.quantile(gaps, 0.95)) > _MAX_GAP * filled.cutoff:
        return f"a gap of {gap:.3g} comes near it"
    if filled.temperature > _MAX_TEMPERATURE * filled.cutoff:
        return f"the temperature {filled.temperature:.3g} comes near it"
    return ""


def _change_with_the_cutoff(filled: FilledSea) -> str:
    """The cause, or nothing, from the currents at both cutoffs. How they are spread beside a wall
    always belongs to the cutoff. So this compares the net current, and in a closed sample also the
    magnetic moment, which such a spread changes by a little."""
    currents, lattice = filled.currents, filled.system.lattice
    is_closed = not (lattice.wraps(0) or lattice.wraps(1))
    x, y = (places - places.mean() for places in np.indices(currents.shape[1:3]))
    turning = (x * currents[..., 1] - y * currents[..., 0]) / np.hypot(x, y).max(initial=1)
    measures = [(currents, _MAX_CHANGE)] + [(turning, _MAX_CHANGE_OF_MOMENT)] * is_closed
    for values, most in measures:
        own, other = values.mean(axis=(1, 2))
        size, change = np.linalg.norm(own), np.linalg.norm(own - other)
        if change > most * size + _NO_CURRENT:
            return f"it changes by {change / max(size, change):.0%} if that is lowered by a fifth"
    return ""


def _refuse_error(system: System, error: float) -> None:
    if not error <= _MAX_ERROR:
        raise ConvergenceError(
            f"rounding has spoiled the equilibrium by {error:.0e}. Use a higher temperature"
            f"{inverse.other_way(system)}."
        )
