"""[bands]: the levels of a unit cell against momentum."""

from typing import ClassVar

from tfmpi.calculations.base import (
    Output,
    Presentation,
    SingleCalculation,
    Values,
)
from tfmpi.calculations.registry import register
from tfmpi.config.schema import (
    Number,
    PairsOrRange,
    Table,
)
from tfmpi.config.scope import Scope
from tfmpi.model.graphene import Graphene
from tfmpi.model.model import Model, system_of
from tfmpi.model.units import ENERGY
from tfmpi.parallel.groups import layout
from tfmpi.solvers.spectrum.bands import band_request, bands
from tfmpi.solvers.spectrum.plan import make_plan


class Keys(Table):
    momenta: PairsOrRange
    count: Number | None = None


@register
class BandsCalculation(SingleCalculation[Keys]):
    name = "bands"
    keys = Keys
    all_outputs: ClassVar = {
        "energies": Output(("momentum", "band"), ENERGY, "energy"),
        "momenta": Output(("momentum", "xy"), "1/a", "momentum"),
    }
    presentation = Presentation("bands", ("level sizes",))

    def __init__(
        self, section: Keys, scope: Scope, model: Model | Graphene, averaged: bool
    ) -> None:
        super().__init__(section, scope, model, averaged)
        self._model, self._system = model, system_of(model)
        self._momenta = scope.list_or_range("momenta", section.momenta)
        self._count = scope.number("count", section.count)
        cells, self._request = band_request(self._system, self._momenta, self._count)
        self.sizes |= {"momentum": len(cells), "band": self._request.count}

    def memory(self, ranks: int) -> float:
        model, momenta = self._system, len(self._momenta)
        groups, ranks_per_group = layout(ranks, momenta, model.cone_sites)
        results = 24.0 * ranks * momenta * self._request.count
        return groups * make_plan(model, self._request, ranks_per_group).memory(model) + results

    def run(self) -> Values:
        assert isinstance(self._model, Model)
        return {
            "energies": bands(self._model, self._momenta, self._count),
            "momenta": self._momenta,
        }
