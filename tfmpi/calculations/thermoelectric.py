"""[thermoelectric]: the conductance on a grid of energies, and transport at a temperature."""

from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from tfmpi._types import Array
from tfmpi.calculations.base import (
    ENERGIES,
    FERMI_ENERGIES,
    QUANTUM_OF_CONDUCTANCE,
    SUSPECT,
    Output,
    SingleCalculation,
    Values,
)
from tfmpi.calculations.registry import register
from tfmpi.calculations.scattering import Contacts, contacts_of
from tfmpi.config.schema import Number, NumbersOrRange, Table, default_of
from tfmpi.config.scope import Scope
from tfmpi.errors import ConvergenceError, InputError
from tfmpi.model.graphene import Graphene
from tfmpi.model.model import Model, system_of
from tfmpi.parallel.comm import resolve
from tfmpi.parallel.groups import Layout, grouped
from tfmpi.solvers import memory
from tfmpi.solvers.progress import Reporter
from tfmpi.solvers.thermoelectric import RESULTS, at_temperature, checked_grid, doubts
from tfmpi.solvers.transport.scattering import scattering, scattering_request, solve

_TOLERANCE = 1e-3  # of a conductance, from any one interval of the grid
_MAX_HALVINGS = 20


class Keys(Table):
    energies: NumbersOrRange
    temperature: Number
    fermi_energies: NumbersOrRange
    contacts: Contacts = list(default_of(scattering, "contacts"))  # noqa: RUF012


@register
class ThermoelectricCalculation(SingleCalculation[Keys]):
    name = "thermoelectric"
    keys = Keys
    all_outputs: ClassVar = {
        **{name: Output(("fermi_energy",), *described) for name, described in RESULTS.items()},
        "cold_conductance": Output(
            ("energy",), QUANTUM_OF_CONDUCTANCE, "conductance at T = 0", role="detail"
        ),
        "energies": ENERGIES,
        "fermi_energies": FERMI_ENERGIES,
        "suspect": SUSPECT,
    }

    def __init__(
        self, section: Keys, scope: Scope, model: Model | Graphene, averaged: bool
    ) -> None:
        super().__init__(section, scope, model, averaged)
        system, contacts = system_of(model), contacts_of(section.contacts, scope)
        if system.spinor.has_holes:
            problem = "these formulas do not hold for a superconductor. Use [scattering]."
            raise InputError(problem, "pairing")
        if len(contacts) != 2:
            raise InputError("give two, between which the current flows.", "contacts")
        self._energies, self._temperature, self._fermi_energies = checked_grid(
            scope.list_or_range("energies", section.energies),
            scope.number("temperature", section.temperature),
            scope.list_or_range("fermi_energies", section.fermi_energies),
        )
        self._request = scattering_request(system, 0, contacts, states=False)
        self.add_axis("energies", self._energies, scope.varies(section.energies))
        self.add_axis("fermi_energies", self._fermi_energies, scope.varies(section.fermi_energies))

    def memory(self, ranks: int) -> float:
        groups, ranks_per_group = self._layout(ranks)
        return groups * self._request.memory(ranks_per_group)

    def run(self) -> Values:
        warm = self._temperature, self._fermi_energies
        cold, suspect = self._conductances(self._energies)
        values: dict[str, Any] = {"cold_conductance": cold, "energies": self._energies}
        energies, added = self._energies, self._fermi_energies[: 0 if self._temperature else None]
        for _ in range(_MAX_HALVINGS):
            if len(added := np.setdiff1d(added, energies)):
                more, is_suspect = self._conductances(added)
                energies, cold = np.append(energies, added), np.append(cold, more)
                suspect |= is_suspect
            found = at_temperature(energies, cold, *warm, has_steps=len(cold) > len(self._energies))
            is_doubtful = doubts(energies, cold, *warm, found["conductance"]) > _TOLERANCE
            if not is_doubtful.any():
                return values | found | {"suspect": suspect, "fermi_energies": warm[1]}
            grid = np.sort(energies)
            added = (grid[1:] + grid[:-1])[is_doubtful] / 2
        raise ConvergenceError(
            f"the conductance is still rough near the energy {added[0]:.6g}, however fine the grid."
        )

    def _conductances(self, energies: Array) -> tuple[Array, bool]:
        """And whether any is suspect."""
        group, found = resolve(None), []
        with grouped(group, group.on_root(self._layout, group.size)) as groups:

            def at(energy: float) -> tuple[float, bool]:
                result = solve(replace(self._request, energy=energy), groups.own)
                return result.conductance, result.suspect

            firsts = range(0, len(energies), groups.count)
            reporter = Reporter("energies", len(firsts), group)
            for first in firsts:
                found += groups.map(at, energies[first : first + groups.count].tolist())
                reporter.advance()
        cold, suspect = np.transpose(found)
        return cold, bool(suspect.any())

    def _layout(self, ranks: int) -> Layout:
        request = self._request
        return memory.fitting_layout(request.device, ranks, len(self._energies), request.memory(1))
