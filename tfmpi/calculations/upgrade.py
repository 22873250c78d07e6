"""Results in format 1, which release 0.1.0 wrote. Its defaults meant other models.

Its "tangent" is today's "paper", its regulator was another term, and it added the London phase only
with `vortices`. The data and their labels need no change.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np

from tfmpi.calculations.input_file import InputFile
from tfmpi.config.scope import AnyModel, Scope
from tfmpi.model.gauge import FluxGauge
from tfmpi.model.model import Model
from tfmpi.model.onsite import MAX_GAP
from tfmpi.model.pencil import has_null_vectors
from tfmpi.model.system import System
from tfmpi.paper import tangent
from tfmpi.results.format import ResultFile
from tfmpi.scheduler.task import Point
from tfmpi.solvers.green import sea
from tfmpi.solvers.transport import insulators

_ALWAYS_IN_LINK_FORM = ("conductivity", "optical_conductivity")
_OTHER_METHODS = {
    "conductivity": "the Hall conductivity is now found from determinants",
    "optical_conductivity": "its series is now summed together with the Hall conductivity",
    "density_of_states": "its series is now shorter, which changes the sixth digit",
    "monte_carlo": "a chain now has moves that change its number of particles",
}
_THROUGH_A_SAMPLE = ("scattering", "thermoelectric", "transport", "lyapunov")


def former_model(source: InputFile, scope: Scope) -> AnyModel:
    """The model that such an input meant. A regulator keeps its size, and takes today's form."""
    table = source.document.model
    if source.document.graphene:
        return source.model(scope)
    without_holes = {"pairing": None, "pairing_phase": 0, "vortices": None}
    normal = source.model(scope, without_holes | {"regulator": table.regulator or 0})
    assert isinstance(normal, Model)
    system, size = normal.system, (normal.lattice.nx, normal.lattice.ny)
    changes: dict[str, Any] = {} if system.has("regulator") else {"regulator": None}
    if normal.scheme == "tangent":
        is_link = system.has("regulator") or source.kind in _ALWAYS_IN_LINK_FORM
        changes["scheme"] = "link" if is_link else "paper"
    if table.pairing is None:
        return normal.replace(**changes)
    for name in ("pairing", "pairing_phase"):
        changes[name] = scope.field(name, getattr(table, name))
    changes["vortices"] = scope.number("vortices", table.vortices)
    if system.has("flux") and _had_another_gauge(system, changes["vortices"]):
        gauge = FluxGauge(system.lattice.at_momentum((0, 0)), system.fields["flux"])
        pairs = zip(normal.vector_potential or (0, 0), gauge.links(range(size[0])), strict=True)
        sums = [[*(own if isinstance(own, list | tuple) else [own]), a] for own, a in pairs]
        changes |= {"flux": 0, "vector_potential": sums}
    return normal.replace(**changes)


def _had_another_gauge(system: System, vortices: Any) -> bool:
    return vortices is None or system.lattice.wraps(0) != system.lattice.wraps(1)


def changed_numbers(today: InputFile, result: ResultFile, points: Iterable[Point]) -> str:
    """Why today's input would not give the numbers that the file holds, or else nothing."""
    layout = result.layout
    if today.document.graphene:
        return ""
    if today.kind in _OTHER_METHODS:
        return _OTHER_METHODS[today.kind]
    then = InputFile.recorded(layout.attributes["input"], layout.axes, today.files.folder)
    for point in points:
        was, now = former_model(then, then.scope(point)), today.model(today.scope(point))
        assert isinstance(was, Model) and isinstance(now, Model)
        cause = _of_the_model(was.system, now.system) or _of_the_solver(today, now.system, result)
        if cause:
            return cause
    return ""


def _of_the_model(was: System, now: System) -> str:
    if was.has("regulator"):
        return "the regulator is now another term"
    if now.pairs_in_a_flux and _had_another_gauge(now, now.vortices):
        return "a superconductor in a flux now gets the London phase, and no current round a tube"
    way_out = f'. With scheme = "{was.scheme}" the run goes on as before'
    if was.is_tangent != now.is_tangent or not (was.is_tangent or was.scheme == now.scheme):
        return f'the scheme was "{was.scheme}"'
    is_changing = now.regulator.is_default and now.has_uneven_link_phases
    if now.regulator.acts() or (is_changing and now.kinetic_part_changes):
        return f"this model now has a regulator{way_out}"
    if was.uses_link_form != now.uses_link_form:
        return f"this scheme is now another operator in a field{way_out}"
    if now.scheme == "tangent" and (now.gaps.largest() > MAX_GAP or now.gaps.depend_on_time):
        return f"a gap is now limited to {MAX_GAP:g}{way_out}"
    return ""


def _of_the_solver(today: InputFile, now: System, result: ResultFile) -> str:
    section, names = getattr(today.document, today.kind), result.layout.variables.keys()
    if "chern_number" in names and now.has_uneven_link_phases:
        return "the Chern number in a field is mended"
    if today.kind == "equilibrium" and (section.current or section.cuts) and has_null_vectors(now):
        return "the currents on a lattice with the momentum (π, π) are mended"
    if today.kind == "equilibrium" and section.density and sea.doubler_alone(now):
        return "the density beside these walls is mended"
    if today.kind == "equilibrium" and section.spin and abs(sea.spurious_spin(now)).max() > 1e-12:
        return 'the spin under a twist is mended. With scheme = "paper" the run goes on as before'
    if today.kind not in _THROUGH_A_SAMPLE:
        return ""
    if today.kind == "thermoelectric":
        return "the energies are now refined until the results have converged"
    if today.kind == "scattering" and now.spinor.has_holes and "lead" in str(section.contacts):
        return "a superconducting lead is now one node with the condensate"
    least = np.nanmin(_crossings(result, today.kind), initial=np.inf)
    if today.kind == "transport" and section.filter_length is None:
        leak = tangent.filter_leak(now.lattice, tangent.FILTER_OVER_LENGTH * now.lattice.nx)
        if leak > insulators.MAX_SHARE * least:
            return "the default filters are now longer. Give filter_length = 10 nx in a new run"
    # A mean may hide an insulating sample, unless the model cannot insulate.
    may_hide = result.layout.attributes["averaged"] and not (
        now.keeps_time_reversal and now.gaps.are_absent
    )
    is_marked = "suspect" in names and (result.file["suspect"][()] > 0).any()
    if now.regulator.is_default and (is_marked or may_hide or least < insulators.MAX_INSULATING):
        return 'an insulator now gets a regulator. With scheme = "paper" the run goes on as before'
    return ""


def _crossings(result: ResultFile, kind: str) -> Any:
    """What has reached the other contacts, as far as the file tells."""
    file = result.file
    if kind == "scattering" and len(file["to"]) > 1:
        passing = sum(file[name][()] for name in ("transmission", "andreev") if name in file)
        return (passing * (1 - np.eye(len(file["to"])))).sum(axis=-2)
    return file["conductance"][()] if kind == "transport" else np.inf
