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
from tfmpi.parallel.comm import resolve
from tfmpi.solvers.density.counts import count_levels, counting_request


class Keys(Table):
    edges: NumbersOrRange


@register
class CountsCalculation(SingleCalculation[Keys]):
    name = "level_counts"
    keys = Keys
    all_outputs: ClassVar = {
        "counts": Output(("interval",), PURE_NUMBER, "number of levels"),
        "lower_edge": Output(("interval",), ENERGY, "lower edge", role="detail", axis="interval"),
        "upper_edge": Output(("interval",), ENERGY, "upper edge", role="detail"),
    }
    presentation = Presentation("counts")

    def __init__(
        self, section: Keys, scope: Scope, model: Model | Graphene, averaged: bool
    ) -> None:
        super().__init__(section, scope, model, averaged)
        edges = scope.list_or_range("edges", section.edges)
        self._request = counting_request(system_of(model), edges)
        self.sizes["interval"] = len(self._request.edges) - 1

    def memory(self, ranks: int) -> float:
        return self._request.layout(ranks).groups * self._request.memory_per_group

    def run(self) -> Values:
        counts, edges = count_levels(self._request, resolve(None)), self._request.edges
        return {"counts": counts, "lower_edge": edges[:-1], "upper_edge": edges[1:]}
