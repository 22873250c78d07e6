"""[conductivity] and [optical_conductivity]: the Kubo formulas."""

from typing import Any, ClassVar

from tfmpi.calculations.base import (
    FERMI_ENERGIES,
    QUANTUM_OF_CONDUCTANCE,
    SUSPECT,
    Output,
    SingleCalculation,
    Values,
    with_noise,
)
from tfmpi.calculations.registry import register
from tfmpi.config.schema import Number, NumbersOrRange, Table, default_of
from tfmpi.config.scope import Scope
from tfmpi.model.graphene import Graphene
from tfmpi.model.model import Model, system_of
from tfmpi.model.units import ENERGY
from tfmpi.parallel.comm import resolve
from tfmpi.solvers.kubo import optical, static
from tfmpi.solvers.kubo.traces import EXACT


def _conductivity(name: str, dim: str, meaning: str, symbol: str) -> dict[str, Output]:
    output = Output((dim,), QUANTUM_OF_CONDUCTANCE, meaning, label=f"{meaning} ${symbol}$")
    return with_noise(name, output, "the random vectors")


def _vectors(given: Any, scope: Scope) -> Any:
    is_exact = str(scope.word(given)).strip().lower() == EXACT
    return None if is_exact else scope.number("vectors", given)


class Keys(Table):
    fermi_energies: NumbersOrRange
    broadening: Number
    vectors: Number = default_of(static.conductivity, "vectors")


@register
class ConductivityCalculation(SingleCalculation[Keys]):
    name = "conductivity"
    keys = Keys
    all_outputs: ClassVar = {
        **_conductivity("xy", "fermi_energy", "Hall conductivity", r"\sigma_{xy}"),
        **_conductivity("xx", "fermi_energy", "conductivity", r"\sigma_{xx}"),
        "fermi_energies": FERMI_ENERGIES,
        "suspect": SUSPECT,
    }

    def __init__(
        self, section: Keys, scope: Scope, model: Model | Graphene, averaged: bool
    ) -> None:
        super().__init__(section, scope, model, averaged)
        self._request = request = static.conductivity_request(
            system_of(model),
            scope.list_or_range("fermi_energies", section.fermi_energies),
            scope.number("broadening", section.broadening),
            _vectors(section.vectors, scope),
        )
        self.uses_random_numbers = request.trace.count is not None
        self.keep_if(request.trace.model.lattice.is_torus, "xy", "xy_noise")
        varies = scope.varies(section.fermi_energies)
        self.add_axis("fermi_energies", request.fermi_energies, varies)

    def memory(self, ranks: int) -> float:
        return self._request.memory(ranks)

    def run(self) -> Values:
        return conductivity_values(static.solve(self._request, resolve(None)))


def conductivity_values(found: static.Conductivity) -> dict[str, Any]:
    values = {"xy": found.xy, "xx": found.xx, "fermi_energies": found.fermi_energies}
    return values | {
        "xy_noise": found.xy_errors,
        "xx_noise": found.xx_errors,
        "suspect": found.suspect,
    }


class OpticalKeys(Table):
    frequencies: NumbersOrRange
    broadening: Number
    fermi_energy: Number = default_of(optical.optical_conductivity, "fermi_energy")
    temperature: Number = default_of(optical.optical_conductivity, "temperature")
    vectors: Number = default_of(optical.optical_conductivity, "vectors")


@register
class OpticalCalculation(SingleCalculation[OpticalKeys]):
    name = "optical_conductivity"
    keys = OpticalKeys
    all_outputs: ClassVar = {
        **_conductivity(name, "frequency", "optical conductivity", r"\sigma_{xx}"),
        "frequencies": Output(
            ("frequency",),
            ENERGY,
            "photon energy",
            label=r"$\hbar\Omega$",
            role="detail",
            axis="frequency",
        ),
        "suspect": SUSPECT,
    }

    def __init__(
        self, section: OpticalKeys, scope: Scope, model: Model | Graphene, averaged: bool
    ) -> None:
        super().__init__(section, scope, model, averaged)
        self._request = request = optical.optical_request(
            system_of(model),
            scope.list_or_range("frequencies", section.frequencies),
            scope.number("broadening", section.broadening),
            fermi_energy=scope.number("fermi_energy", section.fermi_energy),
            temperature=scope.number("temperature", section.temperature),
            vectors=_vectors(section.vectors, scope),
        )
        self.uses_random_numbers = request.trace.count is not None
        self.add_axis("frequencies", request.frequencies, scope.varies(section.frequencies))

    def memory(self, ranks: int) -> float:
        return self._request.memory(ranks)

    def run(self) -> Values:
        return optical_values(optical.solve(self._request, resolve(None)))


def optical_values(found: optical.OpticalConductivity) -> dict[str, Any]:
    values = {"optical_conductivity": found.values, "optical_conductivity_noise": found.errors}
    return values | {"frequencies": found.frequencies, "suspect": found.suspect}
