"""[level_counts]: exact numbers of levels between energies."""

from typing import ClassVar

from tfmpi.calculations.base import (
    PURE_NUMBER,
    Output,
    Presentation,
    SingleCalculation,
    Values,
)
from tfmpi.calculations.registry import register
from tfmpi.config.schema import NumbersOrRange, Table
from tfmpi.config.scope import Scope
from tfmpi.model.graphene import Graphene
from tfmpi.model.model import Model, system_of
from tfmpi.model.units import ENERGY
from tfmpi.solvers.density.counts import counting_layout, counting_request, level_counts


class Keys(Table):
    edges: NumbersOrRange


@register
class CountsCalculation(SingleCalculation[Keys]):
    name = "level_counts"
    keys = Keys
    all_outputs: ClassVar = {
        "counts": Output(("interval",), PURE_NUMBER, "number of levels"),
        "lower_edge": Output(("interval",), ENERGY, "lower edge"),
        "upper_edge": Output(("interval",), ENERGY, "upper edge"),
    }
    presentation = Presentation("counts")

    def __init__(
        self, section: Keys, scope: Scope, model: Model | Graphene, averaged: bool
    ) -> None:
        super().__init__(section, scope, model, averaged)
        self._model = model
        self._edges = counting_request(
            system_of(model), scope.list_or_range("edges", section.edges)
        )
        self.sizes["interval"] = len(self._edges) - 1

    def memory(self, ranks: int) -> float:
        return counting_layout(system_of(self._model), len(self._edges), ranks)[1]

    def run(self) -> Values:
        assert isinstance(self._model, Model)
        counts = level_counts(self._model, self._edges)
        return {"counts": counts, "lower_edge": self._edges[:-1], "upper_edge": self._edges[1:]}
