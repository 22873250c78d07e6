"""[transport]: the conductance between two leads."""

from typing import TYPE_CHECKING, ClassVar

from tfmpi.calculations.base import (
    CONDUCTANCE,
    FANO_FACTOR,
    QUANTUM_OF_CONDUCTANCE,
    SUSPECT,
    TRANSMISSION_EIGENVALUES,
    Output,
    Presentation,
    SingleCalculation,
    Values,
)
from tfmpi.calculations.registry import register
from tfmpi.config.schema import (
    Name,
    Number,
    Table,
    default_of,
)
from tfmpi.config.scope import Scope
from tfmpi.errors import InputError
from tfmpi.model.graphene import Graphene
from tfmpi.model.model import Model, system_of
from tfmpi.solvers.transport.solve import solve, transport, transport_memory, transport_request

if TYPE_CHECKING:
    import xarray as xr


class Keys(Table):
    energy: Number = default_of(transport, "energy")
    filter_length: Number | None = None
    method: Name = default_of(transport, "method")


def _shown(data: "xr.Dataset", has_sweep: bool) -> list[str]:
    """A wire has a conductance, and a sample that is at least as wide as long a conductivity."""
    if not has_sweep and "eigenvalues" in data:
        return ["eigenvalues"]
    is_wire = (data["conductivity"] > (1 + 1e-9) * data["conductance"]).any()
    return ["conductance" if is_wire else "conductivity", "fano"]


@register
class TransportCalculation(SingleCalculation[Keys]):
    name = "transport"
    keys = Keys
    all_outputs: ClassVar = {
        "conductance": CONDUCTANCE,
        "conductivity": Output(
            (), QUANTUM_OF_CONDUCTANCE, "conductivity", label=r"conductivity $\sigma$"
        ),
        "fano": FANO_FACTOR,
        "eigenvalues": TRANSMISSION_EIGENVALUES,
        "suspect": SUSPECT,
    }
    presentation = Presentation(shown=_shown)
    takes_graphene = True

    def __init__(
        self, section: Keys, scope: Scope, model: Model | Graphene, averaged: bool
    ) -> None:
        super().__init__(section, scope, model, averaged)
        sample = model if isinstance(model, Graphene) else system_of(model)
        energy, length = scope.numbers(section, "energy", "filter_length")
        self._request = transport_request(sample, energy, length, scope.word(section.method))
        self.sizes["channel"] = model.ny if isinstance(model, Graphene) else model.lattice.ny
        self.keep_if(not averaged, "eigenvalues")
        self.keep_if(isinstance(model, Model), "suspect")

    def memory(self, ranks: int) -> float:
        if ranks > 1:
            problem = "a [transport] sample runs on one rank. Use 1, or else [scattering]."
            raise InputError(problem, "ranks_per_task", ranks)
        return transport_memory(self._request.sample)

    def run(self) -> Values:
        return vars(solve(self._request))
