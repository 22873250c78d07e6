"""[thermoelectric]: scattering on a grid of energies, which is refined until it has converged."""

from dataclasses import replace
from functools import partial

import numpy as np

from tfmpi._types import Array
from tfmpi.errors import ConvergenceError, InputError
from tfmpi.model.model import Model
from tfmpi.model.units import CONDUCTANCE, ENERGY
from tfmpi.parallel.comm import Comm, Layout, grouped
from tfmpi.solvers import memory
from tfmpi.solvers.progress import Reporter
from tfmpi.solvers.result import Result, output, positions
from tfmpi.solvers.section import Calculation, Contacts, Numbers, in_files
from tfmpi.solvers.thermoelectric import RESULTS, at_temperature, checked_grid
from tfmpi.solvers.transport.scattering import ScatteringRequest, scattering_request, solve

_TOLERANCE = 1e-3  # of a conductance, from any one interval of the grid
_MAX_HALVINGS = 20


class Thermoelectric(Result):
    conductance: Array = output("fermi_energy", *RESULTS["conductance"])
    thermopower: Array = output("fermi_energy", *RESULTS["thermopower"])
    thermal_conductance: Array = output("fermi_energy", *RESULTS["thermal_conductance"])
    cold_conductance: Array = output("energy", "conductance at T = 0", CONDUCTANCE, role="detail")
    energies: Array = positions("energy", "energy", ENERGY, "$E$")
    fermi_energies: Array = positions("fermi_energy", "Fermi energy", ENERGY, "$E_F$")

    suspicion = "a lattice artefact"


@in_files
def thermoelectric(
    model: Model,
    energies: Numbers,
    temperature: float,
    fermi_energies: Numbers,
    contacts: Contacts = ("left", "right"),
) -> Calculation[Thermoelectric]:
    """Transport between two contacts at a temperature, from tf.scattering at many energies.

    energies: the first grid, which must reach ten temperatures beyond each Fermi energy.
    temperature, fermi_energies: in units of ħv/a.
    """
    model.system.refuse_drive("[thermoelectric]")
    if model.system.spinor.has_holes:
        problem = "these formulas do not hold for a superconductor. Use [scattering]."
        raise InputError(problem, "pairing")
    if len(contacts) != 2:
        raise InputError("give two, between which the current flows.", "contacts")
    grid, temperature, centres = checked_grid(energies, temperature, fermi_energies)
    request = scattering_request(model.system, 0, contacts, states=False)

    def needed(ranks: int) -> float:
        groups, ranks_per_group = _layout(request, len(grid), ranks)
        return groups * request.memory(ranks_per_group)

    axes = {"energies": grid, "fermi_energies": centres}
    return Calculation(partial(_refined, request, grid, temperature, centres), needed, axes)


def _refined(
    request: ScatteringRequest, grid: Array, temperature: float, centres: Array, comm: Comm
) -> Thermoelectric:
    energies, cold, findings = np.empty(0), np.empty(0), list[str]()
    added = grid if temperature else np.append(grid, np.setdiff1d(centres, grid))
    for _ in range(_MAX_HALVINGS):
        more, found = _conductances(request, added, comm)
        energies, cold = np.append(energies, added), np.append(cold, more)
        findings, has_steps = found or findings, len(cold) > len(grid)
        warm, doubts = at_temperature(energies, cold, temperature, centres, has_steps)
        ascending = np.sort(energies)
        added = (ascending[1:] + ascending[:-1])[doubts > _TOLERANCE] / 2
        if not len(added):
            axes = {"energies": grid, "fermi_energies": centres}
            return Thermoelectric(
                **warm, cold_conductance=cold[: len(grid)], **axes, findings=findings
            )
    raise ConvergenceError(
        f"the conductance is still rough near the energy {added[0]:.6g}, however fine the grid."
    )


def _conductances(
    request: ScatteringRequest, energies: Array, comm: Comm
) -> tuple[Array, list[str]]:
    """And any findings."""
    found = []
    with grouped(comm, comm.on_root(_layout, request, len(energies), comm.size)) as groups:

        def at(energy: float) -> tuple[float, list[str]]:
            result = solve(replace(request, energy=energy), groups.own)
            return result.conductance, result.findings

        firsts = range(0, len(energies), groups.count)
        reporter = Reporter("energies", len(firsts), comm)
        for first in firsts:
            found += groups.map(at, energies[first : first + groups.count].tolist())
            reporter.advance()
    return np.array([value for value, _ in found]), max(findings for _, findings in found)


def _layout(request: ScatteringRequest, energies: int, ranks: int) -> Layout:
    return memory.fitting_layout(request.device, ranks, energies, request.memory(1))
