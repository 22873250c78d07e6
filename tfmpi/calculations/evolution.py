"""[evolution]: a field in time, frame by frame."""

from collections.abc import Generator
from dataclasses import replace
from typing import Annotated, ClassVar

import numpy as np

from tfmpi import _arguments as check
from tfmpi._types import Array
from tfmpi.calculations.base import (
    PURE_NUMBER,
    FrameCalculation,
    OnLattice,
    Output,
    Presentation,
    Values,
)
from tfmpi.calculations.registry import register
from tfmpi.config.schema import (
    Field,
    File,
    InlineTable,
    Name,
    Number,
    NumberOrPair,
    Pair,
    Switch,
    Table,
    default_of,
    or_else,
    parse,
)
from tfmpi.config.scope import Scope
from tfmpi.errors import InputError, keys_within
from tfmpi.model.fields import Region
from tfmpi.model.graphene import Graphene
from tfmpi.model.model import Model, system_of
from tfmpi.model.packet import WavePacket
from tfmpi.model.units import LENGTH, TIME
from tfmpi.parallel.comm import Comm, resolve
from tfmpi.results.checkpoint import Checkpoint
from tfmpi.solvers import memory
from tfmpi.solvers.current import refuse_missing_current
from tfmpi.solvers.evolution.evolve import METHODS, evolve, integrator, schedule, starting_point
from tfmpi.solvers.spectrum.request import Request
from tfmpi.solvers.spectrum.solve import solve, spectrum_request
from tfmpi.solvers.state import LocalField, density_of, spin_of

_SITE_STEPS_BETWEEN_CHECKPOINTS = 4_000_000
_MAX_STEPS_BETWEEN_CHECKPOINTS = 100
_MAX_FRAMES = 10**7


class Keys(Table):
    initial: InlineTable
    dt: Number
    steps: Number
    every: Number = default_of(evolve, "every")
    method: Name = default_of(evolve, "method")
    regions: dict[str, Field] = {}  # noqa: RUF012  (pydantic copies it)
    density: Switch = True
    field: Switch = False
    current: Switch = False


class Packet(Table):
    centre: Pair
    momentum: Pair
    width: NumberOrPair
    spinor: Annotated[list[Number], or_else('give a list, such as [1, "1j"].')] | None = None


class Eigenstate(Table):
    eigenstate: Number


@register
class EvolutionCalculation(FrameCalculation[Keys]):
    name = "evolution"
    keys = Keys
    all_outputs: ClassVar = {
        "time": Output(("frame",), TIME, "time", label="$t$", role="detail", axis="frame"),
        "norm": Output(("frame",), PURE_NUMBER, "norm"),
        "position": Output(("frame", "xy"), LENGTH, "mean position"),
        "spin": Output(("frame", "xyz"), PURE_NUMBER, "mean of the Pauli matrices"),
        "charge": Output(("frame",), "e", "mean charge"),
        "density": Output(("frame", "x", "y"), PURE_NUMBER, "density"),
        "field": Output(("frame", "x", "y", "spinor"), PURE_NUMBER, "spinor", "complex128"),
        "current": Output(("frame", "x", "y", "xy"), "v/a", "current on the links"),
    }
    frame_marker, length_key = "norm", "steps"
    presentation = Presentation("evolution", shown=lambda data, has_sweep: ["position"])

    def __init__(
        self, section: Keys, scope: Scope, model: Model | Graphene, averaged: bool
    ) -> None:
        super().__init__(section, scope, model, averaged)
        if averaged:
            raise InputError("an evolution keeps every sample. Leave this out.", "average", True)
        self._system = system = system_of(model)
        dt, steps, every = scope.numbers(section, "dt", "steps", "every")
        self._plan = plan = schedule(system, dt, steps, every, scope.word(section.method))
        self._initial = self._read_initial(section.initial, scope)
        self._regions = {n: self._read_region(n, v, scope) for n, v in section.regions.items()}
        if plan.frames > _MAX_FRAMES:
            problem = f"that makes {plan.frames} frames, above the limit of {_MAX_FRAMES}."
            raise InputError(f"{problem} Record fewer.", "every", plan.every)
        if section.current:
            if plan.method == "leapfrog":
                raise InputError("leapfrog has no current on these links.", "current", True)
            refuse_missing_current(system)

        self.sizes["x"], self.sizes["y"] = system.lattice.size
        self.sizes["frame"] = self.sizes["time"] = plan.frames
        self.sizes["variable"] = METHODS[plan.method].variables_per_component * system.spinor.size
        for name in ("density", "field", "current"):
            self.keep_if(getattr(section, name), name)
        self.keep_if(system.spinor.has_holes, "charge")
        for name in self._regions:
            self.outputs[name] = Output(("frame",), PURE_NUMBER, f"probability in {name}")
        if not scope.varies([section.dt, section.steps, section.every]):
            self._use_time_as_dimension()

    def memory(self, ranks: int) -> float:
        needed = METHODS[self._plan.method].memory(self._system, self._plan.dt, ranks)
        if "current" in self.outputs:
            needed += memory.currents(self._system, 1)
        return needed

    def frames(self, restart: Checkpoint | None) -> Generator[Values | Checkpoint, None, None]:
        plan, comm = self._plan, resolve(None)
        if restart and restart.step > plan.steps:
            problem = f"this task has reached step {restart.step}. Give at least that."
            raise InputError(problem, "evolution.steps", plan.steps)
        frame = restart.frames if restart else 0
        start = None if restart else self._start(comm)
        with integrator(self._system, plan, comm) as running:
            if restart:
                running.step, running.variables = restart.step, restart.variables
            elif start is not None:
                running.begin(start)
            del restart, start
            masks = {name: region.on(running.slab.lines) for name, region in self._regions.items()}
            # Checkpoints fall on fixed steps, so that a resumed run repeats the same arithmetic.
            stride = _SITE_STEPS_BETWEEN_CHECKPOINTS // (self.sizes["x"] * self.sizes["y"])
            stride = max(stride, running.min_steps_between_checkpoints)
            stride = min(stride, _MAX_STEPS_BETWEEN_CHECKPOINTS)
            # A longer run would not record a last frame that falls between the regular ones.
            regular_frames = plan.steps // plan.every + 1
            while True:
                next_checkpoint = (running.step // stride + 1) * stride
                running.advance_to(min(plan.step_of(frame), next_checkpoint))
                if frame < regular_frames and running.step == plan.step_of(frame):
                    yield self._observed(running.field(), masks)
                    frame += 1
                progress, is_last = (
                    f"step {running.step} of {plan.steps}",
                    running.step == plan.steps,
                )
                yield Checkpoint(
                    running.step, frame, running.slab, running.variables, progress, is_last
                )
                if is_last:
                    break
            if frame < plan.frames:
                yield self._observed(running.field(), masks)

    def _use_time_as_dimension(self) -> None:
        plan = self._plan
        times = np.minimum(np.arange(plan.frames) * plan.every, plan.steps) * plan.dt
        self.coordinates["time"] = times, self.outputs.pop("time")
        for name, output in self.outputs.items():
            self.outputs[name] = replace(output, dims=("time", *output.dims[1:]))

    def _read_region(self, name: str, given: Field, scope: Scope) -> Region:
        key, size = f"regions.{name}", self._system.lattice.size
        if name in self.all_outputs and (name != "charge" or self._system.spinor.has_holes):
            raise InputError("a recorded quantity has this name. Choose another.", key)
        region = Region(key, scope.field(key, given, size), size, self._system.lattice.inside)
        if not region.count:
            raise InputError("no site is inside. Make it true somewhere.", key, given)
        return region

    def _read_initial(self, given: InlineTable, scope: Scope) -> WavePacket | Array | Request:
        """A packet, a field, or the request for an eigenstate."""
        table = parse("initial", given, Packet, File, Eigenstate)
        initial: WavePacket | Array
        if isinstance(table, File):
            shape = (*self._system.lattice.size, self.sizes["spinor"])
            initial = scope.file("initial", table, shape).values
        with keys_within("initial", only=(*Eigenstate.model_fields, *Packet.model_fields)):
            if isinstance(table, Eigenstate):
                energy = check.real("eigenstate", scope.number("eigenstate", table.eigenstate))
                return spectrum_request(self._system.frozen(), 1, energy, None)
            if isinstance(table, Packet):
                centre, momentum, width = scope.numbers(table, "centre", "momentum", "width")
                spinor = scope.complex_numbers("spinor", table.spinor)
                initial = WavePacket(centre, momentum, width, spinor)
            starting_point(self._system, initial, Comm())
        return initial

    def _start(self, comm: Comm) -> WavePacket | Array:
        if not isinstance(self._initial, Request):
            return starting_point(self._system, self._initial, comm)
        found = solve(self._system.frozen(), self._initial, comm, keep_states=True)
        return starting_point(self._system, found.states[0], comm)

    def _observed(self, field: LocalField, masks: dict[str, Array]) -> Values:
        slab, density = field.slab, density_of(field.chi)
        x = density.sum(axis=1) @ np.array(slab.lines)
        y = density.sum(axis=0) @ np.arange(slab.ny)
        spin = spin_of(field.chi).sum(axis=(0, 1))
        inside = [density[mask].sum() for mask in masks.values()]
        total, *sums = slab.comm.sum(np.array([density.sum(), x, y, *spin, *inside]))
        means = np.array(sums) / total
        values = {
            "time": field.time,
            "norm": np.sqrt(total),
            "position": means[:2],
            "spin": means[2:5],
        }
        if field.model.spinor.has_holes:
            values["charge"] = slab.comm.sum(field.charge().sum()) / total
        values |= dict(zip(masks, means[5:], strict=True))
        values |= {"density": OnLattice(slab, density), "field": OnLattice(slab, field.chi)}
        if "current" in self.outputs:
            values["current"] = OnLattice(slab, field.current())
        return values
