"""[spectrum]: energy levels, and their states."""

from typing import ClassVar

from tfmpi.calculations.base import (
    PURE_NUMBER,
    OnLattice,
    Output,
    Presentation,
    SingleCalculation,
    Values,
)
from tfmpi.calculations.registry import register
from tfmpi.config.schema import (
    Number,
    Pair,
    Switch,
    Table,
    default_of,
)
from tfmpi.config.scope import Scope
from tfmpi.errors import InputError
from tfmpi.model.graphene import Graphene
from tfmpi.model.model import Model, system_of
from tfmpi.model.pencil import refuse_index_overflow
from tfmpi.model.units import ENERGY
from tfmpi.parallel.comm import resolve
from tfmpi.solvers import memory
from tfmpi.solvers.current import refuse_missing_current
from tfmpi.solvers.spectrum.bott import refuse_open_lattice
from tfmpi.solvers.spectrum.estimates import expected_levels
from tfmpi.solvers.spectrum.plan import make_plan
from tfmpi.solvers.spectrum.request import Nearest
from tfmpi.solvers.spectrum.solve import chosen_eigensolver, solve, spectrum, spectrum_request
from tfmpi.solvers.state import local_field

_PER_LEVEL = ("energies", "residuals", "chirality", "participation_ratio")


class Keys(Table):
    count: Number | None = None
    near: Number = default_of(spectrum, "near")
    window: Pair | None = None
    states: Switch = default_of(spectrum, "states")
    eigensolver: str | None = None
    local_density: Switch = False
    current: Switch = False
    chern_number: Switch = False


@register
class SpectrumCalculation(SingleCalculation[Keys]):
    name = "spectrum"
    keys = Keys
    all_outputs: ClassVar = {
        "levels": Output((), PURE_NUMBER, "number of levels in the window"),
        "energies": Output(("level",), ENERGY, "energy", label="$E$"),
        "residuals": Output(("level",), ENERGY, "bound on the error of the energy", role="detail"),
        "chirality": Output(
            ("level",), PURE_NUMBER, "mean of sigma_z", label=r"chirality $\langle\sigma_z\rangle$"
        ),
        "participation_ratio": Output(("level",), PURE_NUMBER, "participation ratio"),
        "states": Output(("level", "x", "y", "spinor"), PURE_NUMBER, "eigenstate", "complex128"),
        "current": Output(("level", "x", "y", "xy"), "v/a", "current on the links"),
        "chern_number": Output((), PURE_NUMBER, "Chern number"),
        "sites_inside": Output(
            (), PURE_NUMBER, "number of sites inside the shape", role="bookkeeping"
        ),
        "local_density": Output(("x", "y"), PURE_NUMBER, "density, summed over the levels"),
    }
    presentation = Presentation("spectrum", statistics=("geometric density", "level sizes"))

    def __init__(
        self, section: Keys, scope: Scope, model: Model | Graphene, averaged: bool
    ) -> None:
        super().__init__(section, scope, model, averaged)
        self._system = system_of(model)
        count, near, window = scope.numbers(section, "count", "near", "window")
        self._request = spectrum_request(self._system, count, near, window)
        self._eigensolver = chosen_eigensolver(section.eigensolver)
        if averaged and (section.states or section.current):
            problem = "states cannot be averaged. Leave out states and current, or average."
            raise InputError(problem, "states")
        if section.current:
            refuse_missing_current(self._system)
        if section.chern_number:
            refuse_open_lattice(self._system.lattice)
        self.sizes["x"], self.sizes["y"] = self._system.lattice.size
        is_window = not isinstance(self._request, Nearest)
        levels = max(expected_levels(self._system, self._request), 1)
        self.sizes["level"] = 1 if is_window else levels
        self.estimated_sizes["level"] = levels
        self.keep_if(is_window, "levels")
        # The nth level in a window is not the same thing from one sample to the next.
        self.keep_if(not (is_window and averaged), *_PER_LEVEL)
        for name in ("states", "local_density", "current", "chern_number"):
            self.keep_if(getattr(section, name), name)

    def memory(self, ranks: int) -> float:
        plan = make_plan(self._system, self._request, ranks, self._eigensolver)
        refuse_index_overflow(self._system, plan.layout.ranks_per_group)
        needed = plan.memory(self._system)
        if "current" in self.outputs:
            needed += memory.currents(self._system, self.estimated_sizes["level"])
        return needed

    def run(self) -> Values:
        needs_states = bool(self.outputs.keys() & {"states", "current", "chern_number"})
        found = solve(self._system, self._request, resolve(None), needs_states, self._eigensolver)
        values = {name: getattr(found, name) for name in _PER_LEVEL}
        values |= {"levels": len(found.energies), "sites_inside": self._system.lattice.sites}
        if "local_density" in self.outputs:
            values["local_density"] = found.local_density()
        if "chern_number" in self.outputs:
            values["chern_number"] = found.chern_number()
        fields = [local_field(state) for state in found.states] if needs_states else []
        if fields:
            values["states"] = OnLattice(fields[0].slab, [field.chi for field in fields])
        if fields and "current" in self.outputs:
            values["current"] = OnLattice(fields[0].slab, [field.current() for field in fields])
        return values
