"""[density_of_states]: the total, the local one, or the spectral function."""

from dataclasses import replace
from typing import ClassVar

from tfmpi.calculations.base import (
    ENERGIES,
    MOMENTA,
    Output,
    SingleCalculation,
    Values,
)
from tfmpi.calculations.registry import register
from tfmpi.config.schema import Name, Number, NumbersOrRange, PairsOrRange, Table, default_of
from tfmpi.config.scope import Scope
from tfmpi.model.graphene import Graphene
from tfmpi.model.model import Model, system_of
from tfmpi.model.units import LENGTH, PER_ENERGY
from tfmpi.parallel.comm import resolve
from tfmpi.solvers.density.solve import MEANINGS, density_of_states, density_request, solve


class Keys(Table):
    energies: NumbersOrRange
    broadening: Number
    vectors: Number = default_of(density_of_states, "vectors")
    sites: PairsOrRange | None = None
    momenta: PairsOrRange | None = None
    method: Name = default_of(density_of_states, "method")
    dt: Number | None = None


@register
class DensityCalculation(SingleCalculation[Keys]):
    name = "density_of_states"
    keys = Keys
    all_outputs: ClassVar = {
        "density_of_states": Output(("energy",), PER_ENERGY, MEANINGS["random"], error="noise"),
        "noise": Output(
            ("energy",), PER_ENERGY, "standard error over the random vectors", role="detail"
        ),
        "energies": ENERGIES,
        "sites": Output(("site", "xy"), LENGTH, "position", role="detail", axis="site"),
        "momenta": MOMENTA,
    }

    def __init__(
        self, section: Keys, scope: Scope, model: Model | Graphene, averaged: bool
    ) -> None:
        super().__init__(section, scope, model, averaged)
        energies, sites, momenta = (
            scope.list_or_range(name, getattr(section, name))
            for name in ("energies", "sites", "momenta")
        )
        broadening, count, dt = scope.numbers(section, "broadening", "vectors", "dt")
        self._request = request = density_request(
            system_of(model),
            energies,
            broadening,
            vectors=count,
            sites=sites,
            momenta=momenta,
            method=scope.word(section.method),
            dt=dt,
        )
        kind = request.vectors.kind
        self.uses_random_numbers = kind == "random"
        self.keep_if(kind == "random" and request.vectors.count > 1, "noise")
        self.keep_if(kind == "sites", "sites")
        self.keep_if(kind == "momenta", "momenta")
        if kind != "random":
            dim = self.outputs[kind].axis
            self.sizes[dim] = len(request.vectors.points)
            self.outputs["density_of_states"] = replace(
                self.outputs["density_of_states"], dims=(dim, "energy"), meaning=MEANINGS[kind]
            )
        self.add_axis("energies", request.expansion.energies, scope.varies(section.energies))

    def memory(self, ranks: int) -> float:
        return self._request.memory(ranks)

    def run(self) -> Values:
        found, points = solve(self._request, resolve(None)), self._request.vectors.points
        values = {"density_of_states": found.values, "noise": found.errors}
        return values | {"energies": found.energies, "sites": points, "momenta": points}
