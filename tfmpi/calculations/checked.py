"""A section of an input file at one point and sample, checked, with the shapes of its outputs."""

import operator
from collections.abc import Generator
from contextlib import closing
from dataclasses import replace
from typing import Any

import numpy as np

from tfmpi._types import Array
from tfmpi.calculations import keys
from tfmpi.calculations.input_file import InputFile
from tfmpi.config.scope import AnyModel, Scope
from tfmpi.config.sweep_units import UNIT_OF_KEY
from tfmpi.errors import InputError, keys_within
from tfmpi.model import units
from tfmpi.model.model import Model
from tfmpi.parallel.comm import resolve
from tfmpi.results.arrays import on_lattice, refuse_infinite, whole_array
from tfmpi.scheduler.task import Arrays
from tfmpi.solvers.progress import Checkpoint
from tfmpi.solvers.result import LABELS, OnLattice, Output, Result, values_of
from tfmpi.solvers.section import FIRST_SECTION, SECTIONS, Calculation, solved

# Of a section with frames: an output that is never NaN, the keys that set the times, and the one
# of them that a later run may raise to go on.
FRAME_MARKER, _TIME_KEYS, LENGTH_KEY = "norm", ("dt", "steps", "every"), "steps"
_OF_ONE_LATTICE = "sites", "sources", "cuts", "initial", "dt", "filter_length", "interaction"
# The power of the lattice constant in each unit.
_POWERS = {units.ENERGY: -1, units.MOMENTUM: -1, units.THERMAL_CONDUCTANCE: -1}
_POWERS |= {units.LENGTH: 1, units.PER_ENERGY: 1, units.AREA: 2}


def has_frames(kind: str) -> bool:
    return any("frame" in output.dims for output in SECTIONS[kind].result.declared.values())


class Checked:
    """coordinates: the positions that are the same at all points, by their dimension.
    factor: by which the model is refined. The outputs are in the units of the input's lattice.
    """

    def __init__(self, source: InputFile, scope: Scope, model: AnyModel) -> None:
        kind, averaged, factor = source.kind, source.document.average, source.factor(scope)
        table = getattr(source.document, kind)
        if averaged and has_frames(kind):
            raise InputError("an evolution keeps every sample. Leave this out.", "average", True)
        self._section, self._first, of_first = SECTIONS[kind], None, dict[str, Output]()
        if source.has_two_sections:
            with keys_within(FIRST_SECTION, keys.keys_of(FIRST_SECTION)):
                given = getattr(source.document, FIRST_SECTION)
                first = keys.arguments(FIRST_SECTION, given, scope, model)
                first = first if factor is None else _refined(first, factor)
                self._first, of_first = SECTIONS[FIRST_SECTION].checked(first)
            model, filled = self._first.stand_in or model, first["fermi_energy"]
        self.arguments = keys.arguments(kind, table, scope, model)
        if self._first and self.arguments.get("fermi_energy", filled) != filled:
            problem = f"the mean fields belong to {filled:g}. Give that of [{FIRST_SECTION}]."
            raise InputError(problem, "fermi_energy", self.arguments["fermi_energy"])
        if factor is not None:
            self.arguments = _refined(self.arguments, factor)
        self.calculation, outputs = self._section.checked(self.arguments)
        self._of_first = {} if has_frames(kind) else of_first
        outputs |= self._of_first
        model, self.factor = self.arguments["model"], factor or 1
        if factor is not None and (maps := [name for name in outputs if "x" in outputs[name].dims]):
            raise InputError(f"the map {maps[0]} belongs to one lattice. Switch it off.", "refined")
        if averaged and any("x" in each.dims and not each.has_mean for each in outputs.values()):
            problem = "states and their currents cannot be averaged. Leave them out, or average."
            raise InputError(problem, "states")
        self.outputs = {
            name: each for name, each in outputs.items() if each.has_mean or not averaged
        }
        self.is_random = self.calculation.is_random or model.is_random
        self.is_random |= bool(self._first and self._first.is_random)
        self.sizes = {"x": model.lattice.nx, "y": model.lattice.ny, **self.calculation.sizes}
        self.sizes |= {dim: len(labels) for dim, labels in LABELS.items()}
        self.sizes["spinor"] = model.system.spinor.size if isinstance(model, Model) else 1
        self.coordinates: dict[str, tuple[Array, Output]] = {}
        for name, values in self.calculation.axes.items():
            if name not in self.outputs:
                continue
            dim, setters = self.outputs[name].axis, _TIME_KEYS if name == "time" else [name]
            self.sizes[dim] = len(values)
            if values.ndim == 1 and not scope.varies([getattr(table, key) for key in setters]):
                self._make_coordinate(name, "time" if name == "time" else dim, values)

    def memory(self, ranks: int) -> float:
        return max(each.memory(ranks) for each in (self._first, self.calculation) if each)

    def run(self) -> Arrays:
        calculation, arrays = self._after_the_first()
        own = {name: each for name, each in self.outputs.items() if name not in arrays}
        return refuse_infinite(arrays | self._arrays(solved(calculation, resolve(None)), own))

    def frames(self, restart: Checkpoint | None) -> Generator[Arrays | Checkpoint, None, None]:
        with closing(self._after_the_first()[0].solve(resolve(None), restart)) as items:
            del restart
            for item in items:
                yield item if isinstance(item, Checkpoint) else self._arrays(item, self.outputs, 1)
                del item  # or its fields would stay in memory during the next steps

    def _after_the_first(self) -> tuple[Calculation[Any], Arrays]:
        """The calculation on the model that the first section has found, and that one's results."""
        if not self._first:
            return self.calculation, {}
        found = solved(self._first, resolve(None))
        calculation, _ = self._section.checked(self.arguments | {"model": found.model})
        return calculation, self._arrays(found, self._of_first)

    def _make_coordinate(self, name: str, dim: str, values: Array) -> None:
        positions = self.outputs.pop(name)
        values = self._scaled(positions, values)
        self.coordinates[dim], self.sizes[dim] = (values, positions), len(values)
        for other, output in self.outputs.items():
            dims = [dim if each == positions.axis else each for each in output.dims]
            self.outputs[other] = replace(output, dims=dims)

    def _scaled(self, output: Output, values: Any) -> Any:
        """From the units of the finer lattice to those of the input."""
        power = 2 * output.meaning.endswith("per site") - _POWERS.get(output.unit, 0)
        return values if self.factor == 1 else np.multiply(values, float(self.factor) ** power)

    def _arrays(self, found: Result, outputs: dict[str, Output], skipped_dims: int = 0) -> Arrays:
        """As they are written. A frame lacks the first dimension."""
        arrays: dict[str, Any] = {}
        for name, value in values_of(found, outputs).items():
            output = outputs[name]
            dims, dtype = output.dims[skipped_dims:], output.dtype
            if not isinstance(value, OnLattice):
                arrays[name] = whole_array(dims, np.asarray(self._scaled(output, value), dtype))
            elif parts := value.parts if isinstance(value.parts, list) else [value.parts]:
                x = dims.index("x")
                after = {dim: self.sizes[dim] for dim in dims[x + 2 :]}
                arrays[name] = on_lattice(value.slab, parts, dims[:x], after, dtype)
        return arrays


def _refined(arguments: dict[str, Any], factor: float) -> dict[str, Any]:
    """The same request on a finer lattice."""
    found = arguments | {"model": arguments["model"].refined(factor)}
    for key, given in arguments.items():
        if key in _OF_ONE_LATTICE and given is not None and operator.length_hint(given, 1):
            raise InputError("this belongs to one lattice, and cannot follow a finer one.", key)
        is_per_length = key == "cutoff" or UNIT_OF_KEY.get(key) in (units.ENERGY, units.MOMENTUM)
        if given is not None and is_per_length:
            found[key] = np.divide(given, factor).tolist()
    for number, contact in enumerate(arguments.get("contacts", ())):
        stop = contact.stop and round(contact.stop * factor)
        found["contacts"][number] = replace(contact, start=round(contact.start * factor), stop=stop)
    return found
