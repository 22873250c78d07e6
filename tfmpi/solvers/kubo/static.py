"""tf.conductivity, by the formulas of Kubo and Greenwood and of Bastin."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from tfmpi import _arguments as check
from tfmpi._types import Array
from tfmpi.model.model import Model
from tfmpi.model.system import System
from tfmpi.model.units import CONDUCTANCE, ENERGY
from tfmpi.parallel.comm import Comm
from tfmpi.solvers.green.inverse import checked_width, share_out
from tfmpi.solvers.kubo import streda
from tfmpi.solvers.kubo.contour import Contour, contour
from tfmpi.solvers.kubo.traces import (
    SOLVES_PER_FACTORIZATION,
    Levels,
    Trace,
    level_spacings,
    trace_for,
)
from tfmpi.solvers.kubo.velocity import Green, Velocities, dots
from tfmpi.solvers.progress import note_algorithm
from tfmpi.solvers.result import Result, output, positions
from tfmpi.solvers.section import Calculation, Numbers, Vectors, section

_COLUMNS_AT_ONCE = 8
_SOLVE_TOLERANCE = 1e-8
_QUADRATURE_TOLERANCE, _EXACT_TOLERANCE = 1e-4, 1e-13
_NODES_AT_ONCE = 256
_POWER_STEPS = 5


class Conductivity(Result):
    """The arrays are given as [Fermi energy].

    fermi_energies: in units of ħv/a.
    xx, xy: the longitudinal and the Hall conductivity at zero temperature, in units of e²/h.
        Between walls xy is NaN, since the currents along them cancel it.
    xx_errors, xy_errors: the standard errors over the random vectors. They are NaN for only one,
        and zero for the exact trace.
    """

    fermi_energies: Array = positions("fermi_energy", "Fermi energy", ENERGY, "$E_F$")
    xy: Array = output(
        "fermi_energy",
        "Hall conductivity",
        CONDUCTANCE,
        r"Hall conductivity $\sigma_{xy}$",
        noise=("xy_errors", "the random vectors"),
    )
    xx: Array = output(
        "fermi_energy",
        "conductivity",
        CONDUCTANCE,
        r"conductivity $\sigma_{xx}$",
        noise=("xx_errors", "the random vectors"),
    )
    xy_errors: Array
    xx_errors: Array

    suspicion = "a broadening that shows single levels"


@dataclass(frozen=True, eq=False)
class ConductivityRequest:
    """energies: the distinct Fermi energies, in ascending order.
    path: from them to a point at which determinants give the Fermi sea's part of σ_xy. It is needed
        only if one of them lies too near a level for that.
    """

    trace: Trace
    fermi_energies: Array
    broadening: float
    energies: Array
    path: Contour | None = None

    @property
    def nodes(self) -> Array:
        """At which the traces may be needed."""
        return self.path.nodes if self.path else self.energies + 1j * self.broadening

    def memory(self, ranks: int) -> float:
        nodes, determinants = len(self.nodes), 4 * (1 if self.path else len(self.energies))
        return self.trace.checked_memory(
            min(ranks, max(nodes, determinants)),
            vectors=14 * _COLUMNS_AT_ONCE,
            solves=4 * nodes * self.trace.columns
            + (nodes + determinants) * SOLVES_PER_FACTORIZATION,
            products=nodes,
        )


@section
def conductivity(
    model: Model,
    fermi_energies: Numbers,
    broadening: float,
    *,
    vectors: Vectors = 16,
    comm: Any = None,
) -> Calculation[Conductivity]:
    """The longitudinal conductivity, and on a torus the Hall conductivity, from the Kubo formula.

    fermi_energies: in units of ħv/a. Many in one call cost far less than a call for each.
    broadening: the half-width of each level's Lorentzian, which acts as a scattering rate 1/2τ.
    vectors: the number of random vectors, which depend on the model's seed and sample. None takes
        the exact trace, for up to a few thousand sites.
    comm: the ranks that share out the energies. By default all, or in a sweep the task's own group.

    >>> cone = tf.Model(tf.Lattice(11, 11), mass=1.0)
    >>> tf.conductivity(cone, [0.0], 0.001, vectors=None).xy.round(1)
    array([-0.5])
    """
    request = conductivity_request(trace_for(model.system, vectors), fermi_energies, broadening)
    return Calculation(
        partial(solve, request),
        request.memory,
        axes={"fermi_energies": request.fermi_energies},
        without=[] if model.lattice.is_torus else ["xy", "xy_noise"],
        is_random=request.trace.count is not None,
    )


def conductivity_request(trace: Trace, fermi_energies: Any, broadening: Any) -> ConductivityRequest:
    system, fermi_energies = trace.system, check.reals("fermi_energies", fermi_energies)
    energies, eta = np.unique(fermi_energies), checked_width("broadening", broadening)
    top = streda.least_distance(system)
    if eta >= top or not has_hall_effect(system):
        return ConductivityRequest(trace, fermi_energies, eta, energies)
    # Near single levels the integrand is far larger than its integral.
    in_spacings = min(eta * min(system.lattice.size) / 3.5, 1)
    tolerance = 0 if trace.count is None else _QUADRATURE_TOLERANCE * in_spacings
    path = contour(energies, eta, top, max(tolerance, _EXACT_TOLERANCE))
    return ConductivityRequest(trace, fermi_energies, eta, energies, path)


def has_hall_effect(system: System) -> bool:
    return system.lattice.is_torus and not system.keeps_time_reversal


def solve(request: ConductivityRequest, group: Comm) -> Conductivity:
    request.memory(group.size)
    trace, energies = request.trace, request.energies
    hall, traces = hall_by_vector(request, group)
    if traces is None:
        traces = _traces(replace(request, path=None), trace.system, group)
    spread, weight = traces[: len(energies), 2:].real.transpose(1, 0, 2)
    xx, xx_errors = trace.mean_and_error(2 * request.broadening**2 * spread / trace.area)
    xy, xy_errors = trace.mean_and_error(hall)
    if not trace.system.lattice.is_torus:
        xy[:] = xy_errors[:] = np.nan
    findings = _of_single_levels(request, spread.sum(axis=1) / weight.sum(axis=1))
    places = np.searchsorted(energies, request.fermi_energies)
    found = (values[places] for values in (xy, xx, xy_errors, xx_errors))
    return Conductivity(request.fermi_energies, *found, findings=findings)


def hall_by_vector(request: ConductivityRequest, group: Comm) -> tuple[Array, Array | None]:
    """σ_xy as [energy, vector], and the traces if they also serve σ_xx. A regulator that is added
    with both signs would spoil the weak antilocalization that a weak field leaves there."""
    trace, count, eta = request.trace, len(request.energies), request.broadening
    if not has_hall_effect(trace.system):
        return np.zeros((count, trace.count or 1)), None
    found = []
    for system in streda.hall_systems(trace.system):
        traces = _traces(request, system, group)
        hall, anchors = 1j * eta * traces[:count, 1], request.nodes[:count]
        if request.path and len(traces) > count:
            hall += request.path.integrals(traces[:, 0])
            anchors = request.energies[-1:] + 1j * streda.least_distance(system)
        found.append(hall.real / trace.area + streda.fermi_sea(system, anchors, group)[:, None])
    return np.mean(found, axis=0), traces if len(found) == 1 else None


def _traces(request: ConductivityRequest, system: System, group: Comm) -> Array:
    """As [node, kind, vector]. If all Fermi energies lie deep in gaps, they are the only nodes."""
    if request.trace.count is None:
        note_algorithm("conductivity", "dense")
        return np.asarray(group.on_root(_exact_traces, request, system, group.alone())[..., None])
    note_algorithm("conductivity", "random vectors", "multifrontal")
    trace, nodes, count = request.trace, request.nodes, len(request.energies)
    traces, distances = np.zeros((len(nodes), 4, trace.columns), complex), np.zeros(count)

    def work(first: int, comm: Comm, numbers: Iterator[int]) -> None:
        matrices = Velocities(system, comm)
        for number in (first + n for n in numbers):
            with matrices.at(nodes[number], _SOLVE_TOLERANCE) as green:
                for some in trace.batches(_COLUMNS_AT_ONCE):
                    estimates = _estimates(
                        green, trace.block(some), number < count, bool(request.path)
                    )
                    traces[number, :, some.start : some.stop] = estimates
                if request.path and number < count:
                    distances[number] = _distance_from_levels(green, trace.block(range(1)))

    share_out("conductivity", count, group, partial(work, 0))
    if not request.path or group.sum(distances).min() > streda.least_distance(system):
        return trace.by_vector(group.sum(traces[:count]))
    share_out("conductivity", len(nodes) - count, group, partial(work, count))
    return trace.by_vector(group.sum(traces))


def _exact_traces(request: ConductivityRequest, system: System, comm: Comm) -> Array:
    levels, nodes = Levels(system, comm, with_hall=True), request.nodes
    parts = np.array_split(nodes, math.ceil(len(nodes) / _NODES_AT_ONCE))
    return np.concatenate([levels.traces(part) for part in parts])


def _estimates(green: Green, vectors: Array, is_at_fermi_energy: bool, is_on_path: bool) -> Array:
    """Of the traces of G X G Y G − G Y G X G, which only a path needs; and at a Fermi energy, of
    the same with G† in front, of |G X G|², and of |G|²."""
    right, found = green.side(vectors), np.zeros((4, vectors.shape[1]), complex)
    solved = [green.solve(source) for source in right.sources]
    if is_on_path:
        found[0] = green.hall_product(green.side(vectors, adjoint=True), right, solved)
    if is_at_fermi_energy:
        found[1] = green.hall_product(green.mirrored(right), right, solved)
        derivative, field = green.derivative(right, solved[0], axis=0), green.field(right)
        found[2:] = dots(derivative, derivative), dots(field, field)
    return found


def _distance_from_levels(green: Green, vector: Array) -> float:
    """1/‖G‖, by the power method."""
    for _ in range(_POWER_STEPS):
        vector = green.times(vector / np.linalg.norm(vector))
    return float(1 / np.linalg.norm(vector))


def _of_single_levels(request: ConductivityRequest, squares: Array) -> list[str]:
    """squares: of the distance along x over which G spreads, which is short in a gap."""
    system, energies, broadening = request.trace.system, request.energies, request.broadening
    spacings = level_spacings(system, energies, broadening)
    is_resolved = broadening < spacings
    if is_resolved.any():
        width = min(system.lattice.size)
        spreads = squares > (width / 4) ** 2 + 2 * cyclotron_radii(system, energies, width) ** 2
        is_resolved &= spreads | _cuts_a_band(system, energies)
    if not is_resolved.any():
        return []
    return [
        f"at the Fermi energy {energies[is_resolved][0]:g}, the broadening {broadening:g} lies "
        "below the level spacing, so the conductivity shows the single levels of this lattice. "
        "Use a larger broadening or a larger lattice."
    ]


def cyclotron_radii(system: System, energies: Array, largest: float) -> Array:
    """Over these G spreads between two Landau levels. They are 0 where no such orbit fits."""
    field = 2 * math.pi * streda.net_quanta(system) / system.lattice.sites
    if not field:
        return np.zeros(len(energies))
    radii = np.sqrt((energies / system.cone_speeds.min()) ** 2 + field) / field
    return np.asarray(radii * (radii < largest))


def _cuts_a_band(system: System, energies: Array) -> Array:
    """Whether each energy does so on every site. G does not show that near a level at rest.

    From the on-site levels at k = 0, half of the bands rise and half of them fall.
    """
    lines = range(system.lattice.nx)
    if system.has_uneven_link_phases or not system.lattice.inside(lines).all():
        return np.zeros(len(energies), bool)
    levels, half = np.linalg.eigvalsh(system.onsite(lines).stacked()), system.spinor.size // 2
    return np.asarray(
        (energies > levels[..., half].max()) | (energies < levels[..., half - 1].min())
    )
