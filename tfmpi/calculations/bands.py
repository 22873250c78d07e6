"""[bands]: the levels of a unit cell against momentum."""

from typing import ClassVar

from tfmpi.calculations.base import (
    MOMENTA,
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
from tfmpi.parallel.comm import resolve
from tfmpi.solvers.spectrum.bands import band_request, find_bands


class Keys(Table):
    momenta: PairsOrRange
    count: Number | None = None


@register
class BandsCalculation(SingleCalculation[Keys]):
    name = "bands"
    keys = Keys
    all_outputs: ClassVar = {
        "energies": Output(("momentum", "band"), ENERGY, "energy", label="$E$"),
        "momenta": MOMENTA,
    }
    presentation = Presentation("bands", statistics=("level sizes",))

    def __init__(
        self, section: Keys, scope: Scope, model: Model | Graphene, averaged: bool
    ) -> None:
        super().__init__(section, scope, model, averaged)
        momenta = scope.list_or_range("momenta", section.momenta)
        self._request = band_request(
            system_of(model), momenta, scope.number("count", section.count)
        )
        self.sizes |= {"momentum": len(self._request.momenta), "band": self._request.wanted.count}

    def memory(self, ranks: int) -> float:
        return self._request.memory(ranks)

    def run(self) -> Values:
        energies = find_bands(self._request, resolve(None))
        return {"energies": energies, "momenta": self._request.momenta}
