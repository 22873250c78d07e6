"""[transport]: the conductance between two leads."""

from typing import ClassVar

from tfmpi.calculations.base import (
    PURE_NUMBER,
    SUSPECT,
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
from tfmpi.solvers.transport.solve import transport, transport_memory, transport_request


class Keys(Table):
    energy: Number = default_of(transport, "energy")
    filter_length: Number | None = None
    method: Name = default_of(transport, "method")


@register
class TransportCalculation(SingleCalculation[Keys]):
    name = "transport"
    keys = Keys
    all_outputs: ClassVar = {
        "conductance": Output((), "e^2/h", "conductance"),
        "conductivity": Output((), "e^2/h", "conductivity"),
        "fano": Output((), PURE_NUMBER, "Fano factor"),
        "eigenvalues": Output(("channel",), PURE_NUMBER, "transmission eigenvalue"),
        "suspect": SUSPECT,
    }
    presentation = Presentation("transport")
    takes_graphene = True

    def __init__(
        self, section: Keys, scope: Scope, model: Model | Graphene, averaged: bool
    ) -> None:
        super().__init__(section, scope, model, averaged)
        self._model = model
        self._sample = model if isinstance(model, Graphene) else system_of(model)
        self._energy, self._length = scope.numbers(section, "energy", "filter_length")
        self._method = scope.word(section.method)
        transport_request(self._sample, self._energy, self._length, self._method)
        self.sizes["channel"] = model.ny if isinstance(model, Graphene) else model.lattice.ny
        self.keep_if(not averaged, "eigenvalues")
        self.keep_if(isinstance(model, Model), "suspect")

    def memory(self, ranks: int) -> float:
        if ranks > 1:
            problem = "a [transport] sample runs on one rank. Use 1, or else [scattering]."
            raise InputError(problem, "ranks_per_task", ranks)
        return transport_memory(self._sample)

    def run(self) -> Values:
        found = transport(
            self._model, self._energy, filter_length=self._length, method=self._method
        )
        return vars(found)
