"""[equilibrium]: the free energy, currents and densities of the filled sea."""

import json
from typing import TYPE_CHECKING, Annotated, Any, ClassVar

from tfmpi import _arguments as check
from tfmpi.calculations.base import (
    PURE_NUMBER,
    SUSPECT,
    Output,
    Presentation,
    SingleCalculation,
    Values,
)
from tfmpi.calculations.registry import register
from tfmpi.config.schema import InlineTable, Number, Switch, Table, default_of, or_else, parse
from tfmpi.config.scope import Scope
from tfmpi.errors import InputError, keys_within
from tfmpi.model.graphene import Graphene
from tfmpi.model.model import Model, system_of
from tfmpi.model.units import CURRENT, ENERGY
from tfmpi.parallel.comm import resolve
from tfmpi.solvers.green.currents import refuse_nonlocal
from tfmpi.solvers.green.equilibrium import (
    Equilibrium,
    equilibrium,
    equilibrium_request,
    refuse_missing_pairing,
)

if TYPE_CHECKING:
    import xarray as xr

DENSITIES = ("density", "spin", "pair_amplitude")


class Keys(Table):
    temperature: Number
    fermi_energy: Number = default_of(equilibrium, "fermi_energy")
    cutoff: Number = default_of(equilibrium, "cutoff")
    free_energy: Switch = True
    cuts: Annotated[
        dict[str, InlineTable], or_else("give a table such as { I = { x = 20 } }.")
    ] = {}  # noqa: RUF012  (pydantic copies it)
    current: Switch = False
    density: Switch = False
    spin: Switch = False
    pair_amplitude: Switch = False


class Cut(Table):
    x: Number | None = None
    y: Number | None = None
    start: Number = 0
    stop: Number | None = None


def _shown(data: "xr.Dataset", has_sweep: bool) -> list[str]:
    """The currents through the cuts, against a sweep."""
    cuts = json.loads(data.attrs["input"]).get("equilibrium", {}).get("cuts", {})
    return [name for name in cuts if has_sweep and name in data]


@register
class EquilibriumCalculation(SingleCalculation[Keys]):
    name = "equilibrium"
    keys = Keys
    all_outputs: ClassVar = {
        "free_energy": Output((), ENERGY, "free energy", label="free energy $F$"),
        "current": Output(("x", "y", "xy"), CURRENT, "current on the links"),
        "density": Output(("x", "y"), PURE_NUMBER, "density"),
        "spin": Output(("x", "y", "xyz"), PURE_NUMBER, "mean of the Pauli matrices"),
        "pair_amplitude": Output(("x", "y"), PURE_NUMBER, "pair amplitude", "complex128"),
        "suspect": SUSPECT,
    }
    presentation = Presentation(shown=_shown)

    def __init__(
        self, section: Keys, scope: Scope, model: Model | Graphene, averaged: bool
    ) -> None:
        super().__init__(section, scope, model, averaged)
        system = system_of(model)
        numbers = scope.numbers(section, "temperature", "fermi_energy", "cutoff")
        self._request = equilibrium_request(system, *numbers)
        self.sizes["x"], self.sizes["y"] = system.lattice.size
        for name in ("free_energy", "current", *DENSITIES):
            self.keep_if(getattr(section, name), name)
        self._cuts = {}
        for name, given in section.cuts.items():
            key = f"cuts.{name}"
            self.add_output(key, name, Output((), CURRENT, f"current through {name}"))
            self._cuts[name] = self._links(key, parse(key, given, Cut), scope)
        if self.outputs.keys() == {"suspect"}:
            problem = "nothing else is asked for. Add cuts, or a map such as density = true."
            raise InputError(problem, "free_energy", False)
        self._needs_current = bool(section.current or self._cuts)
        if self._needs_current:
            refuse_nonlocal(system)
        if section.pair_amplitude:
            refuse_missing_pairing(system)
        self._request.refuse_excess(1, has_cutoff=True)  # before the fields are read

    def memory(self, ranks: int) -> float:
        needed = self._request.memory(ranks, has_cutoff=True, with_current=self._needs_current)
        if self.outputs.keys() & DENSITIES:
            needed = max(needed, self._request.memory(ranks, has_cutoff=False))
        return needed

    def run(self) -> Values:
        found = Equilibrium(self._request, resolve(None))
        values = {name: getattr(found, name)() for name in DENSITIES if name in self.outputs}
        if self._needs_current:  # which finds the free energy on its way
            values["current"] = current = found.current()
            values |= {name: current[links].sum() for name, links in self._cuts.items()}
        if "free_energy" in self.outputs:
            values["free_energy"] = found.free_energy
        return values | {"suspect": found.suspect}

    def _links(self, key: str, cut: Cut, scope: Scope) -> tuple[Any, ...]:
        """As an index into the current."""
        if (cut.x is None) == (cut.y is None):
            raise InputError("give either x or y, the line from which the links start.", key)
        name, across, axis = ("x", "y", 0) if cut.y is None else ("y", "x", 1)
        with keys_within(key):
            line, start, stop = scope.in_sites(cut, name, "start", "stop")
            line, start = check.whole(name, line, least=0), check.whole("start", start, least=0)
            last = self.sizes[name] - (1 if self._request.model.lattice.wraps(axis) else 2)
            if line > last:
                raise InputError(f"the last links start at {last}.", name, line)
            stop = self.sizes[across] if stop is None else check.whole("stop", stop)
            if not start < stop <= self.sizes[across]:
                problem = (
                    f"give start < stop <= {self.sizes[across]}, for the sites along {across}."
                )
                raise InputError(problem, *(("start", start) if start >= stop else ("stop", stop)))
        return (slice(start, stop), line, axis) if axis else (line, slice(start, stop), axis)
