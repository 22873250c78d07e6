"""A section of an input file at one point and sample, checked, with the shapes of its outputs."""

from collections.abc import Generator
from contextlib import closing
from dataclasses import replace
from typing import Any

import numpy as np

from tfmpi._types import Array
from tfmpi.calculations import accuracy, keys
from tfmpi.config.schema import Table
from tfmpi.config.scope import AnyModel, Scope
from tfmpi.errors import InputError
from tfmpi.model.model import Model
from tfmpi.parallel.comm import resolve
from tfmpi.results.arrays import on_lattice, refuse_infinite, whole_array
from tfmpi.scheduler.task import Arrays
from tfmpi.solvers.progress import Checkpoint
from tfmpi.solvers.result import LABELS, OnLattice, Output, Result, values_of
from tfmpi.solvers.section import SECTIONS, solved

# Of a section with frames: an output that is never NaN, the keys that set the times, and the one
# of them that a later run may raise to go on.
FRAME_MARKER, _TIME_KEYS, LENGTH_KEY = "norm", ("dt", "steps", "every"), "steps"


def has_frames(kind: str) -> bool:
    return any("frame" in output.dims for output in SECTIONS[kind].result.declared.values())


class Checked:
    """coordinates: the positions that are the same at all points, by their dimension.
    factor: by which the model is refined. The outputs are in the units of the input's lattice.
    """

    def __init__(
        self,
        kind: str,
        table: Table,
        scope: Scope,
        model: AnyModel,
        averaged: bool,
        factor: float | None,
    ) -> None:
        if averaged and has_frames(kind):
            raise InputError("an evolution keeps every sample. Leave this out.", "average", True)
        self.arguments = keys.arguments(kind, table, scope, model)
        if factor is not None:
            self.arguments = accuracy.refined(self.arguments, factor)
        self.calculation, outputs = SECTIONS[kind].checked(self.arguments)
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

    def run(self) -> Arrays:
        return refuse_infinite(self._arrays(solved(self.calculation, resolve(None))))

    def frames(self, restart: Checkpoint | None) -> Generator[Arrays | Checkpoint, None, None]:
        with closing(self.calculation.solve(resolve(None), restart)) as items:
            del restart
            for item in items:
                yield item if isinstance(item, Checkpoint) else self._arrays(item, 1)
                del item  # or its fields would stay in memory during the next steps

    def _make_coordinate(self, name: str, dim: str, values: Array) -> None:
        positions = self.outputs.pop(name)
        values = self._scaled(positions, values)
        self.coordinates[dim], self.sizes[dim] = (values, positions), len(values)
        for other, output in self.outputs.items():
            dims = [dim if each == positions.axis else each for each in output.dims]
            self.outputs[other] = replace(output, dims=dims)

    def _scaled(self, output: Output, values: Any) -> Any:
        return (
            values
            if self.factor == 1
            else np.multiply(values, accuracy.scale_of(output, self.factor))
        )

    def _arrays(self, found: Result, skipped_dims: int = 0) -> Arrays:
        """As they are written. A frame lacks the first dimension."""
        arrays: dict[str, Any] = {}
        for name, value in values_of(found, self.outputs).items():
            dims, dtype = self.outputs[name].dims[skipped_dims:], self.outputs[name].dtype
            if not isinstance(value, OnLattice):
                arrays[name] = whole_array(
                    dims, np.asarray(self._scaled(self.outputs[name], value), dtype)
                )
            elif parts := value.parts if isinstance(value.parts, list) else [value.parts]:
                x = dims.index("x")
                after = {dim: self.sizes[dim] for dim in dims[x + 2 :]}
                arrays[name] = on_lattice(value.slab, parts, dims[:x], after, dtype)
        return arrays
