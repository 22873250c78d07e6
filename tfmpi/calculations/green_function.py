"""[green_function]: maps of the local density of states, and the propagator from chosen sites."""

from typing import Annotated, ClassVar

import numpy as np

from tfmpi._types import Array
from tfmpi.calculations.base import (
    ENERGIES,
    Output,
    Presentation,
    SingleCalculation,
    Values,
)
from tfmpi.calculations.registry import register
from tfmpi.config.schema import (
    Matrix,
    Number,
    NumbersOrRange,
    PairsOrRange,
    Switch,
    Table,
    or_else,
)
from tfmpi.config.scope import Scope
from tfmpi.model.graphene import Graphene
from tfmpi.model.model import Model, system_of
from tfmpi.model.units import LENGTH, PER_ENERGY
from tfmpi.parallel.comm import resolve
from tfmpi.solvers.green.function import green_request, local_density, observable, solve

_MAP, _BLOCK = ("energy", "x", "y"), ("x", "y", "row", "column")


class Keys(Table):
    energies: NumbersOrRange
    broadening: Number
    sources: PairsOrRange = []  # noqa: RUF012  (pydantic copies it)
    matrices: Annotated[dict[str, Matrix], or_else('give a table such as { spin_z = "z" }.')] = {}  # noqa: RUF012
    local: Switch = False


@register
class GreenCalculation(SingleCalculation[Keys]):
    name = "green_function"
    keys = Keys
    all_outputs: ClassVar = {
        "density_of_states": Output(_MAP, PER_ENERGY, "local density of states"),
        "local": Output(
            ("energy", *_BLOCK), PER_ENERGY, "Green's function", "complex128", role="detail"
        ),
        "from_sources": Output(
            ("energy", "source", *_BLOCK), PER_ENERGY, "propagator", "complex128", role="detail"
        ),
        "sources": Output(("source", "xy"), LENGTH, "position", role="detail", axis="source"),
        "energies": ENERGIES,
    }
    presentation = Presentation("interference")

    def __init__(
        self, section: Keys, scope: Scope, model: Model | Graphene, averaged: bool
    ) -> None:
        super().__init__(section, scope, model, averaged)
        system = system_of(model)
        self._request = request = green_request(
            system,
            scope.list_or_range("energies", section.energies),
            scope.number("broadening", section.broadening),
            scope.list_or_range("sources", section.sources),
        )
        self._matrices = {"density_of_states": np.eye(system.spinor.size)}
        for name, given in section.matrices.items():
            key = f"matrices.{name}"
            self.add_output(key, name, Output(_MAP, PER_ENERGY, name))
            self._matrices[name] = observable(key, scope.matrix(key, given), system.spinor)
        self.sizes["x"], self.sizes["y"] = system.lattice.size
        self.sizes["row"] = self.sizes["column"] = system.spinor.size
        self.sizes["source"] = len(request.sources)
        self.keep_if(section.local, "local")
        self.keep_if(len(request.sources) > 0, "from_sources", "sources")
        self.add_axis("energies", request.energies, scope.varies(section.energies))

    def memory(self, ranks: int) -> float:
        blocks = self.sizes["spinor"] ** 2 if "local" in self.outputs else 0
        return self._request.memory(ranks, kept=blocks + len(self._matrices))

    def run(self) -> Values:
        def maps(blocks: Array) -> Array:
            return np.stack([local_density(blocks, m) for m in self._matrices.values()], axis=-1)

        request, keeps_blocks = self._request, "local" in self.outputs
        kept, from_sources = solve(request, resolve(None), np.asarray if keeps_blocks else maps)
        densities = np.moveaxis(maps(kept) if keeps_blocks else kept, -1, 0)
        values = {"local": kept, "from_sources": from_sources}
        values |= {"sources": request.sources, "energies": request.energies}
        return values | dict(zip(self._matrices, densities, strict=True))
