"""tf.equilibrium. Every sum over the levels is one over G(z) at a few complex energies."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from tfmpi import _arguments as check
from tfmpi._types import Array
from tfmpi._warnings import warn_on_first_rank
from tfmpi.errors import ConvergenceError, InputError
from tfmpi.linalg.factorization import negative_eigenvalues
from tfmpi.model.model import Model, system_of
from tfmpi.model.onsite import Term, summed
from tfmpi.model.pencil import assemble, pinned_unknowns
from tfmpi.model.pitfalls import warn_of_second_zeroth_level
from tfmpi.model.spinor import SIGMA_0, SIGMA_X, SIGMA_Y, SIGMA_Z
from tfmpi.model.system import System
from tfmpi.parallel.comm import Comm, resolve
from tfmpi.solvers import memory
from tfmpi.solvers.green import inverse
from tfmpi.solvers.green.currents import Currents, refuse_nonlocal, without_null_vectors
from tfmpi.solvers.green.inverse import GreenPencil
from tfmpi.solvers.green.poles import Poles, fitted_poles
from tfmpi.solvers.record import note_algorithm

_NO_CUTOFF = 1e4
_MAX_ERROR = 1e-6  # that one pole may add to a density or a current
# As fractions of the cutoff.
_MAX_GAP, _MAX_TEMPERATURE = 0.4, 0.1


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

    def refuse_excess(self, ranks: int, has_cutoff: bool, with_current: bool = False) -> None:
        self.memory(ranks, has_cutoff, with_current)

    def memory(self, ranks: int, has_cutoff: bool, with_current: bool = False) -> float:
        """Refuses what does not fit."""
        model, size = self.model, self.model.spinor.size
        results = memory.vectors(model, (45 if with_current else 3) * size)
        return inverse.memory_of(model, ranks, len(self.poles(has_cutoff).weights), results)


class Equilibrium:
    """Each quantity is computed when it is first asked for. All ranks that share the work make
    that first call, and all get the whole.

    suspect: whether a warning has said that the lattice misleads, by its pole or by the cutoff.
    """

    def __init__(self, request: EquilibriumRequest, group: Comm, suspect: bool) -> None:
        self._request, self._group, self.suspect = request, group, suspect
        self._free_energy: float | None = None
        self._current: Array | None = None
        self._correlations: Array | None = None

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
        return self._free_energy

    def current(self) -> Array:
        """The currents of charge from (x, y) to (x + 1, y) and to (x, y + 1), as [x, y, direction].

        Each is the derivative of the free energy by the phase of its link, in units of ev/a.
        """
        if self._current is None:
            self._group.check_in()
            refuse_nonlocal(self._request.model)
            self._free_energy, self._current = _current(self._request, self._group)
        return self._current.copy()

    def density(self) -> Array:
        """The number of electrons on each site, counted from neutrality, as [x, y]."""
        return self._mean(SIGMA_0)

    def spin(self) -> Array:
        """The mean of the Pauli matrices on each site, as [x, y, direction]."""
        return np.stack([self._mean(sigma) for sigma in (SIGMA_X, SIGMA_Y, SIGMA_Z)], axis=-1)

    def pair_amplitude(self) -> Array:
        """∂F/∂Δ* without the cutoff, as [x, y]. An attraction U < 0 makes the gap U times this."""
        refuse_missing_pairing(model := self._request.model)
        half = model.spinor.size // 2
        return np.asarray(np.trace(self._blocks()[..., :half, half:], axis1=-2, axis2=-1))

    def _mean(self, of_electrons: Array) -> Array:
        matrix = self._request.model.spinor.matrix(of_electrons)
        return np.asarray(np.einsum("ab,...ba->...", matrix, self._blocks()).real)

    def _blocks(self) -> Array:
        if self._correlations is None:
            self._group.check_in()
            self._correlations = _correlations(self._request, self._group)
        return self._correlations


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
    found = Equilibrium(request, group, is_suspect(request, uses_cutoff=True))
    if group.size > 1:  # an attribute must be there for one rank to read alone
        found.free_energy  # noqa: B018
    return found


def equilibrium_request(
    model: System, temperature: Any, fermi_energy: Any, cutoff: Any
) -> EquilibriumRequest:
    inverse.refuse_unsuited(model, "an equilibrium")
    request = EquilibriumRequest(
        model,
        inverse.checked_width("temperature", temperature),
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


def is_suspect(request: EquilibriumRequest, uses_cutoff: bool) -> bool:
    """Warns if so."""
    model = request.model
    # The flux through a junction between superconductors makes no Landau levels.
    has_second_level = (bool(model.vortices) or not model.has("pairing")) and (
        warn_of_second_zeroth_level(model, "the densities and currents count it too")
    )
    return (uses_cutoff and _is_near_cutoff(request)) or has_second_level


def _is_near_cutoff(request: EquilibriumRequest) -> bool:
    gap, cutoff = _largest_gap(request.model), request.cutoff
    if gap > _MAX_GAP * cutoff:
        culprit = f"a gap of {gap:.3g}"
    elif request.temperature > _MAX_TEMPERATURE * cutoff:
        culprit = f"the temperature {request.temperature:.3g}"
    else:
        return False
    warn_on_first_rank(
        "near the cutoff",
        f"{culprit} comes near the cutoff {cutoff:g}, so the free energy and the currents depend "
        "on that cutoff. Use a finer lattice, on which all energies are smaller.",
    )
    return True


def _largest_gap(model: System) -> float:
    """The part of the on-site terms that anticommutes with the kinetic one, without disorder. What
    covers under a twentieth of the sample is an impurity, and no gap."""
    lines, signs = range(model.lattice.nx), [np.sign(f.velocity) for f in model.spinor.flavours]
    terms = []
    for term in model.terms:
        matrix = term.matrix
        for kinetic in (np.kron(np.diag(signs), sigma) for sigma in (SIGMA_X, SIGMA_Y)):
            matrix = (matrix - kinetic @ matrix @ kinetic) / 2
        terms.append(Term(matrix, term.field.without_disorder))
    gaps = summed(terms, model.spinor.size, lines, model.lattice.ny, 0.0).stacked()
    sizes = np.linalg.norm(gaps[model.lattice.inside(lines)], axis=-1).max(axis=-1)
    return float(np.quantile(sizes, 0.95))


def _free_energy(request: EquilibriumRequest, group: Comm) -> float:
    """−Σ w ln det M(z). The weights add up to zero, so det P drops out."""
    request.refuse_excess(group.size, has_cutoff=True)
    poles = request.poles(has_cutoff=True)
    logarithms = np.zeros(len(poles.weights), complex)

    def work(comm: Comm, numbers: Iterator[int]) -> None:
        note_algorithm("free energy", "multifrontal")
        pencil = GreenPencil(request.model, comm, request.fermi_energy)
        for number in numbers:
            with pencil.factorized(poles.positions[number]) as factorization:
                logarithms[number] = factorization.log_determinant()

    inverse.share_out("free energy", len(logarithms), group, work)
    return _from_logarithms(request, group.sum(logarithms))


def _from_logarithms(request: EquilibriumRequest, logarithms: Array) -> float:
    return float(-2 * request.share * (request.poles(has_cutoff=True).weights @ logarithms).real)


def _current(request: EquilibriumRequest, group: Comm) -> tuple[float, Array]:
    """And the free energy, from the same factors."""
    request.refuse_excess(group.size, has_cutoff=True, with_current=True)
    model, poles = request.model, request.poles(has_cutoff=True)
    logarithms, current = np.zeros(len(poles.weights), complex), np.zeros((*model.lattice.size, 2))

    def work(comm: Comm, numbers: Iterator[int]) -> None:
        currents = Currents(model, request.fermi_energy)
        pencil = GreenPencil(model, comm, request.fermi_energy, currents.wanted)
        pins = pinned_unknowns(model, pencil.grid)
        total = moment = sparse.csr_matrix(currents.wanted.shape)
        for number in numbers:
            z, weight = poles.positions[number], poles.weights[number]
            with pencil.factorized(z) as factorization:
                logarithms[number] = factorization.log_determinant()
                found = pencil.inverse(factorization)
                _refuse_error(model, abs(weight) * max(found.error, found.residual))
                entries = weight * without_null_vectors(found.entries, factorization, pins)
            total, moment = total + entries, moment + z * entries
            del factorization, found, entries  # before the next are made
        current[...] = request.share * currents.of(total, moment)

    inverse.share_out("current", len(logarithms), group, work)
    return _from_logarithms(request, group.sum(logarithms)), group.sum(current)


def _correlations(request: EquilibriumRequest, group: Comm) -> Array:
    """Σ g(E_n) χ_n χ_n† on each site, as [x, y, component, component]."""
    request.refuse_excess(group.size, has_cutoff=False)
    model, size = request.model, request.model.spinor.size
    poles = fitted_poles(request.temperature, group.on_root(_beyond_all_levels, model))
    total = np.zeros((*model.lattice.size, size, size), complex)

    def work(comm: Comm, numbers: Iterator[int]) -> None:
        pencil = GreenPencil(model, comm, request.fermi_energy)
        for number in numbers:
            with pencil.factorized(poles.positions[number]) as factorization:
                found = pencil.inverse(factorization)
            _refuse_error(model, abs(poles.weights[number]) * found.error)
            total[...] += poles.weights[number] * found.local
            del factorization, found

    inverse.share_out("density", len(poles.weights), group, work)
    total = group.sum(total)
    return np.asarray(request.share * (total + total.conj().swapaxes(-1, -2)))


def _beyond_all_levels(model: System) -> float:
    """A cutoff that is as good as none. A regulator lifts some levels of one sign very far."""
    cutoff, known = _NO_CUTOFF, None
    if not model.has("regulator"):
        return cutoff
    whole = assemble(model, range(model.lattice.nx))
    for energy in 10.0 ** np.arange(3, 11):
        matrices = (whole.h - end * whole.p for end in (-energy, energy))
        counts = [negative_eigenvalues(Comm(), matrix, whole.grid) for matrix in matrices]
        if None in counts:
            break
        cutoff, known = 10 * energy if counts != known else cutoff, counts
    return float(cutoff)


def _refuse_error(model: System, error: float) -> None:
    if not error <= _MAX_ERROR:
        raise ConvergenceError(
            f"rounding has spoiled the equilibrium by {error:.0e}. Use a higher temperature"
            f"{inverse.other_way(model)}."
        )
