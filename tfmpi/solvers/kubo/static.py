"""tf.conductivity, by the formulas of Kubo and Greenwood and of Bastin."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from tfmpi import _arguments as check
from tfmpi._types import Array
from tfmpi._warnings import warn_on_first_rank, warn_once
from tfmpi.errors import InputError
from tfmpi.model.model import Model, system_of
from tfmpi.model.pitfalls import net_flux, warn_of_second_zeroth_level
from tfmpi.model.system import System
from tfmpi.parallel.comm import Comm, resolve
from tfmpi.solvers.green.inverse import checked_width, share_out
from tfmpi.solvers.kubo.contour import Contour, contour
from tfmpi.solvers.kubo.levels import Levels
from tfmpi.solvers.kubo.traces import SOLVES_PER_FACTORIZATION, Trace, level_spacings, trace_for
from tfmpi.solvers.kubo.velocity import Green, Velocities, dots
from tfmpi.solvers.record import note_algorithm

_COLUMNS_AT_ONCE = 8
_SOLVE_TOLERANCE = 1e-8
_QUADRATURE_TOLERANCE, _EXACT_TOLERANCE = 1e-4, 1e-13
_NODES_AT_ONCE = 256
_MAX_TAIL = 0.02
_WEAKEST_REGULATOR = 1.5  # times the width of the lattice, without a net flux


@dataclass(frozen=True, eq=False)
class Conductivity:
    """The arrays are given as [Fermi energy].

    fermi_energies: in units of ħv/a.
    xx, xy: the longitudinal and the Hall conductivity at zero temperature, in units of e²/h.
    xx_errors, xy_errors: the standard errors over the random vectors. They are NaN for only one,
        and zero for the exact trace.
    suspect: whether a warning has said that the lattice misleads, by its pole or its single levels.
    """

    fermi_energies: Array
    xx: Array
    xy: Array
    xx_errors: Array
    xy_errors: Array
    suspect: bool


@dataclass(frozen=True, eq=False)
class ConductivityRequest:
    """path: for the distinct Fermi energies, in ascending order.
    reach: the distance from them within which all levels should lie.
    """

    trace: Trace
    fermi_energies: Array
    broadening: float
    reach: float
    path: Contour
    lacks_regulator: bool

    def memory(self, ranks: int) -> float:
        nodes = len(self.path.nodes)
        return self.trace.checked_memory(
            min(ranks, nodes),
            vectors=14 * _COLUMNS_AT_ONCE,
            solves=nodes * (4 * self.trace.columns + SOLVES_PER_FACTORIZATION),
            products=nodes,
        )


def conductivity(
    model: Model,
    fermi_energies: Any,
    broadening: float,
    *,
    vectors: int | None = 16,
    comm: Any = None,
) -> Conductivity:
    """The longitudinal and the Hall conductivity of a torus, from the Kubo formula.

    fermi_energies: in units of ħv/a. Many in one call cost far less than a call for each.
    broadening: the half-width of each level's Lorentzian, which acts as a scattering rate 1/2τ.
    vectors: the number of random vectors, which depend on the model's seed and sample. None takes
        the exact trace, for up to a few thousand sites.
    comm: the ranks that share out the energies. By default all, or in a sweep the task's own group.

    >>> cone = tf.Model(tf.Lattice(11, 11), mass=1.0)
    >>> tf.conductivity(cone, [0.0], 0.001, vectors=None).xy.round(1)
    array([-0.5])
    """
    system = system_of(model, "tf.conductivity")
    return solve(conductivity_request(system, fermi_energies, broadening, vectors), resolve(comm))


def conductivity_request(
    model: System, fermi_energies: Any, broadening: Any, vectors: Any
) -> ConductivityRequest:
    if not model.lattice.is_torus:
        problem = (
            "between walls the edge currents cancel the Hall conductivity. Use periodic "
            "boundaries, or measure the resistances with tf.scattering."
        )
        raise InputError(problem, "boundary" if model.lattice.region is None else "shape")
    trace = trace_for(model, vectors)
    energies = check.reals("fermi_energies", fermi_energies)
    broadening = checked_width("broadening", broadening)
    reach = _largest_energy(model) + abs(energies).max() + broadening
    if trace.count is None:
        path = contour(np.unique(energies), broadening, 100 * reach, _EXACT_TOLERANCE)
    else:
        # The integrand is far larger than its integral near single levels, or with a regulator.
        in_spacings = min(broadening * min(model.lattice.size) / 3.5, 1)
        tolerance = _QUADRATURE_TOLERANCE * in_spacings * (0.01 if model.has("regulator") else 1)
        path = contour(np.unique(energies), broadening, reach, max(tolerance, _EXACT_TOLERANCE))
    return ConductivityRequest(trace, energies, broadening, reach, path, _lacks_regulator(model))


def _largest_energy(model: System) -> float:
    """Roughly. The tangent reaches 4L/π on L sites, and the regulator its square."""
    momentum = 2 * max(model.lattice.size) if model.is_tangent else 4 + 4 * abs(model.wilson_mass)
    regulator = max(abs(values).max() for values in model.fields["regulator"].scan())
    kinetic = max(map(abs, model.cones)) * momentum + regulator * momentum**2
    return float(kinetic + sum(term.largest() for term in model.terms))


def _lacks_regulator(model: System) -> bool:
    """Warns if it does, or has one that is unfit. A field or a hole spreads the Berry curvature of
    the corner over the momenta around it, so that no choice of lattice can avoid it."""
    if not model.is_tangent:
        return False
    if warn_of_second_zeroth_level(model, "it conducts too"):
        return True
    lattice, flux, lines = model.lattice, net_flux(model), range(model.lattice.nx)
    is_inside = lattice.inside(lines)
    regulator = model.fields["regulator"].whole()[is_inside]
    has_field = (
        model.has_uneven_link_phases and abs(np.sin(model.whole_flux(lines) / 2)).max() > 1e-4
    )
    needs_one, width = bool(has_field or not is_inside.all()), min(lattice.size)
    advice = "This model needs none, so leave it out."
    if needs_one:
        advice = f"Set regulator = {flux or max(0.2, 2 / width):.4g} on all sites."
    if needs_one and not regulator.all():
        problem = "with a magnetic field or with holes, the tangent's pole can cancel much of the "
        problem += "Hall conductivity."
    elif flux or not regulator.any():
        return False
    elif abs(regulator).mean() * width < _WEAKEST_REGULATOR:
        problem = "this regulator is too weak to add the half quantum that tfmpi subtracts for it."
    else:
        warn_on_first_rank(
            "regulator without flux",
            "a regulator adds half a quantum to the Hall conductivity, which tfmpi subtracts. "
            "Without a net flux, that leaves an error of up to 0.1 e²/h."
            + ("" if needs_one else f" {advice}"),
        )
        return False
    warn_on_first_rank("lacking regulator", f"{problem} {advice}")
    return True


def solve(request: ConductivityRequest, group: Comm) -> Conductivity:
    request.memory(group.size)
    trace, path, eta = request.trace, request.path, request.broadening
    if trace.count is None:
        note_algorithm("conductivity", "dense")
        traces = group.on_root(_exact_traces, request, group.alone())[..., None]
    else:
        note_algorithm("conductivity", "random vectors", "multifrontal")
        traces = trace.by_vector(_random_traces(request, group))
    energies, places = np.unique(request.fermi_energies, return_inverse=True)
    surface, spread, weight = traces[: len(energies), 1:].transpose(1, 0, 2)
    xx, xx_errors = trace.mean_and_error(2 * eta**2 * spread.real / trace.area)
    hall = (1j * eta * surface + path.integrals(traces[:, 0])).real
    # A regulator of either sign is a positive mass at high momenta, which adds half a quantum.
    of_regulator = len(trace.model.cones) / 2 if trace.model.has("regulator") else 0
    xy, xy_errors = trace.mean_and_error(hall / trace.area - of_regulator)
    squares = spread.real.sum(axis=1) / weight.real.sum(axis=1)
    problems = {
        "momentum near the corner": _of_the_corner(request, traces[:, 0]),
        "broadening below the spacing": _of_single_levels(request, energies, squares),
    }
    for kind, problem in problems.items():
        if problem and group.rank == 0:
            warn_once(kind, problem)
    suspect = request.lacks_regulator or any(problems.values())
    errors = xx_errors[places], xy_errors[places]
    return Conductivity(request.fermi_energies, xx[places], xy[places], *errors, suspect)


def _exact_traces(request: ConductivityRequest, comm: Comm) -> Array:
    levels, nodes = Levels(request.trace.model, comm, with_hall=True), request.path.nodes
    parts = np.array_split(nodes, math.ceil(len(nodes) / _NODES_AT_ONCE))
    return np.concatenate([levels.traces(part) for part in parts])


def _random_traces(request: ConductivityRequest, group: Comm) -> Array:
    """As [node, kind, column]."""
    trace, nodes = request.trace, request.path.nodes
    traces = np.zeros((len(nodes), 4, trace.columns), complex)

    def work(comm: Comm, numbers: Iterator[int]) -> None:
        matrices = Velocities(trace.model, comm)
        for number in numbers:
            with matrices.at(nodes[number], _SOLVE_TOLERANCE) as green:
                for first in range(0, trace.columns, _COLUMNS_AT_ONCE):
                    some = range(trace.columns)[first : first + _COLUMNS_AT_ONCE]
                    found = _estimates(green, trace.block(some), number < len(request.path.pieces))
                    traces[number, : len(found), some.start : some.stop] = found

    share_out("conductivity", len(nodes), group, work)
    return np.asarray(group.sum(traces))


def _estimates(green: Green, vectors: Array, is_at_fermi_energy: bool) -> list[Array]:
    """Of the traces of G X G Y G − G Y G X G, of the same with G† in front, of |G X G|², and of
    |G|². Only the first is needed away from the Fermi energies."""
    right = green.side(vectors)
    solved = [green.solve(source) for source in right.sources]
    sea = green.hall_product(green.side(vectors, adjoint=True), right, solved)
    if not is_at_fermi_energy:
        return [sea]
    surface = green.hall_product(green.mirrored(right), right, solved)
    derivative, field = green.derivative(right, solved[0], axis=0), green.field(right)
    return [sea, surface, dots(derivative, derivative), dots(field, field)]


def _of_the_corner(request: ConductivityRequest, sea: Array) -> str:
    """A warning, or nothing. The Berry curvature diverges at (π, π), and only a momentum near it
    has so high an energy. A regulator removes that divergence."""
    is_beyond = request.path.nodes.imag > request.reach
    tails = request.path.integrals(sea * is_beyond[:, None])[-1].real / request.trace.area
    is_explained = request.lacks_regulator or request.trace.model.has("regulator")
    if is_explained or abs(tail := tails.mean()) <= _MAX_TAIL:
        return ""
    return (
        "a momentum of this lattice lies close to (π, π), the tangent's pole, and adds "
        f"{tail:.2g} e²/h or more to the Hall conductivity. Use an odd periodic or an even "
        "antiperiodic lattice, or a twist nearer to those. If it is one, use a larger one."
    )


def _of_single_levels(request: ConductivityRequest, energies: Array, squares: Array) -> str:
    """A warning, or nothing. squares: of the distance along x over which G spreads, which is short
    in a gap."""
    model, broadening = request.trace.model, request.broadening
    spacings = level_spacings(model, energies, broadening)
    is_resolved = broadening < spacings
    if is_resolved.any():
        spreads = squares > (min(model.lattice.size) / 4) ** 2
        is_resolved &= spreads | _cuts_a_band(model, energies)
    if not is_resolved.any():
        return ""
    return (
        f"at the Fermi energy {energies[is_resolved][0]:g}, the broadening {broadening:g} lies "
        "below the level spacing, so the conductivity shows the single levels of this lattice. "
        "Use a larger broadening or a larger lattice."
    )


def _cuts_a_band(model: System, energies: Array) -> Array:
    """Whether each energy does so on every site. G does not show that near a level at rest.

    From the on-site levels at k = 0, half of the bands rise and half of them fall.
    """
    lines = range(model.lattice.nx)
    if model.has_uneven_link_phases or not model.lattice.inside(lines).all():
        return np.zeros(len(energies), bool)
    levels, half = np.linalg.eigvalsh(model.onsite(lines).stacked()), model.spinor.size // 2
    return np.asarray(
        (energies > levels[..., half].max()) | (energies < levels[..., half - 1].min())
    )
