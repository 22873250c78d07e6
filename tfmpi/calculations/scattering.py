"""[scattering]: conductances, resistances and injected states between contacts."""

from typing import TYPE_CHECKING, Annotated, Any, ClassVar

import numpy as np

from tfmpi import _arguments as check
from tfmpi.calculations.base import (
    CONDUCTANCE,
    FANO_FACTOR,
    PURE_NUMBER,
    QUANTUM_OF_CONDUCTANCE,
    QUANTUM_OF_RESISTANCE,
    SUSPECT,
    TRANSMISSION_EIGENVALUES,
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
from tfmpi.model.contacts import Contact, Lead
from tfmpi.model.graphene import Graphene
from tfmpi.model.model import Model, system_of
from tfmpi.parallel.comm import resolve
from tfmpi.solvers.transport.scattering import scattering, scattering_request, solve
from tfmpi.solvers.transport.smatrix import Scattering, checked_contact, own_fields

if TYPE_CHECKING:
    import xarray as xr


Contacts = Annotated[
    list[Name | InlineTable], or_else('give a list such as ["left", { side = "top", stop = 9 }].')
]


class Keys(Table):
    energy: Number = default_of(scattering, "energy")
    contacts: Contacts = list(default_of(scattering, "contacts"))  # noqa: RUF012
    states: Switch = default_of(scattering, "states")
    resistances: Annotated[
        dict[str, list[Number]], or_else("give a table such as { R_xy = [0, 1, 2, 3] }.")
    ] = {}  # noqa: RUF012  (pydantic copies it)


class ContactTable(Table):
    side: Name
    start: Number = default_of(Contact, "start")
    stop: Number | None = None
    lead: Switch | Name = False


def _shown(data: "xr.Dataset", has_sweep: bool) -> list[str]:
    resistances = data.filter_by_attrs(units=QUANTUM_OF_RESISTANCE)
    if resistances:
        return [str(name) for name in resistances]
    return ["conductance", "fano"] if has_sweep or "eigenvalues" not in data else ["eigenvalues"]


@register
class ScatteringCalculation(SingleCalculation[Keys]):
    name = "scattering"
    keys = Keys
    all_outputs: ClassVar = {
        "conductance": CONDUCTANCE,
        "fano": FANO_FACTOR,
        "suspect": SUSPECT,
        "conductance_matrix": Output(
            ("to", "source"), QUANTUM_OF_CONDUCTANCE, "conductance matrix"
        ),
        "transmission": Output(("to", "source"), PURE_NUMBER, "transmission into electrons"),
        "andreev": Output(("to", "source"), PURE_NUMBER, "transmission into holes"),
        "channels": Output(("source",), PURE_NUMBER, "number of open channels", role="detail"),
        "eigenvalues": TRANSMISSION_EIGENVALUES,
        "injected_density": Output(("source", "x", "y"), "a/v", "density of the injected states"),
        "current": Output(("source", "x", "y", "xy"), PURE_NUMBER, "current on the links"),
    }
    presentation = Presentation("scattering", shown=_shown)

    def __init__(
        self, section: Keys, scope: Scope, model: Model | Graphene, averaged: bool
    ) -> None:
        super().__init__(section, scope, model, averaged)
        energy, contacts = (
            scope.number("energy", section.energy),
            contacts_of(section.contacts, scope),
        )
        self._request = scattering_request(system_of(model), energy, contacts, section.states)
        device = self._request.device
        if averaged and section.states:
            raise InputError("states cannot be averaged. Leave out states, or average.", "states")
        self._resistances = {
            name: self._probes(name, scope.number(f"resistances.{name}", given))
            for name, given in section.resistances.items()
        }
        terminals, spinor = device.terminals, device.spinor
        self.sizes["to"] = self.sizes["source"] = len(terminals)
        self.sizes["x"], self.sizes["y"] = device.lattice.size
        self.sizes["channel"] = len(spinor.cones) * min(len(t.cells) for t in terminals[:2])
        self.keep_if(spinor.has_holes, "andreev")
        self.keep_if(
            any(isinstance(given, dict) and "lead" in given for given in section.contacts),
            "channels",
        )
        self.keep_if(len(terminals) > 1 and not averaged, "eigenvalues")
        self.keep_if(section.states, "injected_density", "current")
        for name in self._resistances:
            self.add_output(f"resistances.{name}", name, Output((), QUANTUM_OF_RESISTANCE, name))

    def memory(self, ranks: int) -> float:
        return self._request.memory(ranks)

    def run(self) -> Values:
        found = solve(self._request, resolve(None))
        values = scattering_values(found)
        if "eigenvalues" in self.outputs:
            eigenvalues = found.eigenvalues(1, 0)[: self.sizes["channel"]]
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
        if len(given) != 4 or given[0] == given[1]:
            problem = "give four contacts: source, another as drain, and the two voltage probes."
            raise InputError(problem, key, given)
        return [
            checked_contact(key, number, len(self._request.device.terminals)) for number in given
        ]


def scattering_values(found: Scattering) -> dict[str, Any]:
    """The numbers, and the matrices over the contacts."""
    names = "conductance", "fano", "suspect", "conductance_matrix", "channels"
    values = {name: getattr(found, name) for name in names}
    contacts = range(len(values["conductance_matrix"]))
    values["transmission"] = [[found.transmission(to, n) for n in contacts] for to in contacts]
    values["andreev"] = [[found.andreev(to, n) for n in contacts] for to in contacts]
    return values


def contacts_of(contacts: Contacts, scope: Scope) -> list[Contact]:
    return [_contact(number, given, scope) for number, given in enumerate(contacts)]


def _contact(number: int, given: str | InlineTable, scope: Scope) -> Contact:
    key = f"contacts.{number}"
    table = ContactTable(side=given) if isinstance(given, str) else parse(key, given, ContactTable)
    with keys_within(key):
        kind = Lead if check.flag("lead", scope.word(table.lead)) else Contact
        return kind(scope.word(table.side), *scope.in_sites(table, "start", "stop"))
