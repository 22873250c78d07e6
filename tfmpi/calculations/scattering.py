"""[scattering]: conductances, resistances and injected states between ideal contacts."""

from typing import Annotated, Any, ClassVar

import numpy as np

from tfmpi.calculations.base import (
    PURE_NUMBER,
    SUSPECT,
    OnLattice,
    Output,
    Presentation,
    SingleCalculation,
    Values,
)
from tfmpi.calculations.registry import register
from tfmpi.config.schema import (
    InlineTable,
    Name,
    Number,
    Switch,
    Table,
    default_of,
    or_else,
    parse,
)
from tfmpi.config.scope import Scope
from tfmpi.errors import InputError, keys_within
from tfmpi.model.contacts import Contact
from tfmpi.model.graphene import Graphene
from tfmpi.model.model import Model, system_of
from tfmpi.solvers.transport.scattering import scattering, scattering_memory, scattering_request
from tfmpi.solvers.transport.smatrix import checked_contact, own_fields


class Keys(Table):
    energy: Number = default_of(scattering, "energy")
    contacts: Annotated[
        list[Name | InlineTable],
        or_else('give a list such as ["left", { side = "top", stop = 9 }].'),
    ] = list(default_of(scattering, "contacts"))  # noqa: RUF012
    states: Switch = default_of(scattering, "states")
    resistances: Annotated[
        dict[str, list[Number]], or_else("give a table such as { R_xy = [0, 1, 2, 3] }.")
    ] = {}  # noqa: RUF012  (pydantic copies it)


class ContactTable(Table):
    side: Name
    start: Number = default_of(Contact, "start")
    stop: Number | None = None


@register
class ScatteringCalculation(SingleCalculation[Keys]):
    name = "scattering"
    keys = Keys
    all_outputs: ClassVar = {
        "conductance": Output((), "e^2/h", "conductance"),
        "fano": Output((), PURE_NUMBER, "Fano factor"),
        "suspect": SUSPECT,
        "conductance_matrix": Output(("to", "source"), "e^2/h", "conductance matrix"),
        "transmission": Output(("to", "source"), PURE_NUMBER, "transmission into electrons"),
        "andreev": Output(("to", "source"), PURE_NUMBER, "transmission into holes"),
        "eigenvalues": Output(("channel",), PURE_NUMBER, "transmission eigenvalue"),
        "injected_density": Output(("source", "x", "y"), "a/v", "density of the injected states"),
        "current": Output(("source", "x", "y", "xy"), PURE_NUMBER, "current on the links"),
    }
    presentation = Presentation("scattering")

    def __init__(
        self, section: Keys, scope: Scope, model: Model | Graphene, averaged: bool
    ) -> None:
        super().__init__(section, scope, model, averaged)
        self._model, self._states = model, section.states
        self._contacts = contacts_of(section, scope)
        energy = scope.number("energy", section.energy)
        self._device, self._energy = scattering_request(system_of(model), energy, self._contacts)
        if averaged and section.states:
            raise InputError("states cannot be averaged. Leave out states, or average.", "states")
        self._resistances = {
            name: self._probes(name, scope.number(f"resistances.{name}", given))
            for name, given in section.resistances.items()
        }
        terminals, spinor = self._device.terminals, self._device.spinor
        self.sizes["to"] = self.sizes["source"] = len(terminals)
        self.sizes["x"], self.sizes["y"] = self._device.lattice.size
        self.sizes["channel"] = len(spinor.cones) * min(len(t.cells) for t in terminals[:2])
        self.keep_if(spinor.has_holes, "andreev")
        self.keep_if(len(terminals) > 1 and not averaged, "eigenvalues")
        self.keep_if(section.states, "injected_density", "current")
        for name in self._resistances:
            self.outputs[name] = Output((), "h/e^2", name)

    def memory(self, ranks: int) -> float:
        return scattering_memory(self._device, self._states, ranks)

    def run(self) -> Values:
        assert isinstance(self._model, Model)
        found = scattering(self._model, self._energy, self._contacts, states=self._states)
        names = "conductance", "fano", "suspect", "conductance_matrix"
        values = {name: getattr(found, name) for name in names}
        contacts = range(len(self._contacts))
        for name in ("transmission", "andreev"):
            values[name] = [[getattr(found, name)(to, n) for n in contacts] for to in contacts]
        if "eigenvalues" in self.outputs:
            eigenvalues = found.eigenvalues(1, 0)
            values["eigenvalues"] = np.pad(
                eigenvalues, (0, self.sizes["channel"] - len(eigenvalues))
            )
        for name, probes in self._resistances.items():
            with keys_within(f"scattering.resistances.{name}"):
                values[name] = found.resistance(*probes)
        slab, fields = own_fields(found)
        values["injected_density"] = OnLattice(slab, [density for density, _ in fields])
        values["current"] = OnLattice(slab, [current for _, current in fields])
        return values

    def _probes(self, name: str, given: list[Any]) -> list[int]:
        key = f"resistances.{name}"
        if name in self.all_outputs:
            raise InputError("a recorded quantity has this name. Choose another.", key)
        if len(given) != 4 or given[0] == given[1]:
            problem = "give four contacts: source, another as drain, and the two voltage probes."
            raise InputError(problem, key, given)
        return [checked_contact(key, number, len(self._contacts)) for number in given]


def contacts_of(section: Keys, scope: Scope) -> list[Contact]:
    return [_contact(number, given, scope) for number, given in enumerate(section.contacts)]


def _contact(number: int, given: str | InlineTable, scope: Scope) -> Contact:
    key = f"contacts.{number}"
    table = ContactTable(side=given) if isinstance(given, str) else parse(key, given, ContactTable)
    with keys_within(key):
        return Contact(scope.word(table.side), *scope.numbers(table, "start", "stop"))
