"""[evolution]: what is recorded of a field in time, frame by frame."""

from collections.abc import Generator
from functools import cached_property, partial
from operator import methodcaller
from typing import Any

import numpy as np

from tfmpi import _arguments as check
from tfmpi._types import Array, Dataset
from tfmpi.errors import InputError, keys_within
from tfmpi.model.fields import Region
from tfmpi.model.model import Model
from tfmpi.model.system import System
from tfmpi.model.units import LENGTH, TIME
from tfmpi.parallel.comm import Comm
from tfmpi.solvers import memory
from tfmpi.solvers.evolution.evolve import METHODS, Schedule, integrator, schedule, starting_point
from tfmpi.solvers.progress import Checkpoint
from tfmpi.solvers.result import OnLattice, Output, Result, computed, positions
from tfmpi.solvers.section import (
    AnyField,
    Calculation,
    Initial,
    Regions,
    Switch,
    SwitchOn,
    in_files,
)
from tfmpi.solvers.spectrum.request import Nearest
from tfmpi.solvers.spectrum.solve import solve, spectrum_request
from tfmpi.solvers.state import State, density_of, refuse_missing_current, spin_of

_SITE_STEPS_BETWEEN_CHECKPOINTS = 4_000_000
_MAX_STEPS_BETWEEN_CHECKPOINTS = 100
_MAX_FRAMES = 10**7


class Frame(Result):
    """Its means are divided by the squared norm, and its probabilities by that at the start."""

    time: float = positions("frame", "time", TIME, "$t$")
    _state: State
    _masks: list[Array]  # of the regions, on this rank's lines

    view_of_named = "first"

    @staticmethod
    def shown(data: Dataset, has_sweep: bool) -> list[str]:
        meanings = {str(name): each.attrs.get("long_name", "") for name, each in data.items()}
        regions = [
            name
            for name in meanings
            if meanings[name].startswith(("probability in", "absorbed in"))
        ]
        means = ["absorbed"] if "absorbed" in data else ["position", "spin"]
        return ["density"] * ("density" in data) + regions + means

    @computed("frame", "norm", view="first")
    def _norm(self) -> float:
        return float(np.sqrt(self._sums[0]))

    @computed("frame xy", "mean position", LENGTH, view="first")
    def _position(self) -> Array:
        return np.asarray(self._sums[1:3] / self._sums[0])

    @computed("frame xyz", "mean of the Pauli matrices", view="first")
    def _spin(self) -> Array:
        return np.asarray(self._sums[3:6] / self._sums[0])

    @computed("frame", "mean charge", "e", view="first")
    def _charge(self) -> float:
        own = np.sum(abs(self._state.chi) ** 2 @ self._state.system.spinor.charges)
        return float(self._state.slab.comm.sum(own) / self._sums[0])

    @computed("frame x y", "density", view="first")
    def _density(self) -> OnLattice:
        return OnLattice(self._state.slab, density_of(self._state.chi))

    @computed("frame x y spinor", "spinor", dtype="complex128", view="first")
    def _field(self) -> OnLattice:
        return OnLattice(self._state.slab, self._state.chi)

    @computed("frame x y xy", "current on the links", "v/a", view="first")
    def _current(self) -> OnLattice:
        return OnLattice(self._state.slab, self._state.own_current())

    def _probability(self, region: int) -> float:
        return float(self._shares[0, 1 + region])

    @computed("frame", "absorbed probability", view="first")
    def _absorbed(self, region: int = -1) -> float:
        return float(self._shares[1, 1 + region])

    @cached_property
    def _shares(self) -> Array:
        """Present and absorbed: everywhere, and then in each region."""
        density, lost = density_of(self._state.chi), self._state.lost
        maps = density, 0 * density if lost is None else lost
        own = [[each.sum(), *(each[mask].sum() for mask in self._masks)] for each in maps]
        sums = self._state.slab.comm.sum(np.array(own))
        return np.asarray(sums / sums[:, 0].sum())

    @cached_property
    def _sums(self) -> Array:
        slab, density = self._state.slab, density_of(self._state.chi)
        along_x, along_y = map(self._state.system.rule.positions, (slab.nx, slab.ny))
        x, y = density.sum(axis=1) @ slab.own(along_x), density.sum(axis=0) @ along_y
        spin = spin_of(self._state.chi).sum(axis=(0, 1))
        return np.asarray(slab.comm.sum(np.array([density.sum(), x, y, *spin])))


@in_files
def evolution(
    model: Model,
    initial: Initial,
    dt: float,
    steps: int,
    every: int = 1,
    method: str = "ksp",
    absorber: AnyField = None,
    regions: Regions = None,
    density: SwitchOn = True,
    field: Switch = False,
    current: Switch = False,
) -> Calculation[Frame]:
    """A wave in time. The dimension `frame` is named `time`, unless a sweep changes the times.

    initial: as for tf.evolve, or the energy of an eigenstate.
    dt: the time step, in units of a/v.
    steps: the number of steps.
    every: the steps from one frame to the next.
    method: "ksp", "split-ksp", "split-fft" or "leapfrog".
    absorber: a field γ, with which H becomes H − iγ. What it takes in a region is `absorbed_NAME`.
    """
    system, lattice = model.system, model.system.lattice
    plan = schedule(system, dt, steps, every, method, absorber)
    with keys_within("initial", only=("eigenstate", "centre", "spinor")):
        if isinstance(initial, int | float):
            initial = spectrum_request(system.frozen(), 1, check.real("eigenstate", initial), None)
        else:
            starting_point(system, initial, Comm())
    masks, named = [], {}
    for number, (name, given) in enumerate((regions or {}).items()):
        masks.append(Region(key := f"regions.{name}", given, lattice.size, lattice.inside))
        if not masks[-1].count:
            raise InputError("no site is inside. Make it true somewhere.", key, given)
        get = methodcaller("_probability", number)
        named[key] = Output("frame", f"probability in {name}", get=get)
        if plan.absorber:
            get = methodcaller("_absorbed", number)
            named[f"regions.absorbed_{name}"] = Output("frame", f"absorbed in {name}", get=get)
    if plan.frames > _MAX_FRAMES:
        problem = f"that makes {plan.frames} frames, above the limit of {_MAX_FRAMES}."
        raise InputError(f"{problem} Record fewer.", "every", plan.every)
    if current and plan.method == "leapfrog":
        raise InputError("leapfrog has no current on these links.", "current", True)
    if current:
        refuse_missing_current(system)
    stepper = METHODS[plan.method]
    return Calculation(
        partial(_frames, system, plan, initial, masks),
        lambda ranks: stepper.memory(system, plan.dt, ranks) + current * memory.currents(system, 1),
        axes={"time": np.minimum(np.arange(plan.frames) * plan.every, plan.steps) * plan.dt},
        sizes={
            "variable": stepper.variables_per_component * system.spinor.size + bool(plan.absorber)
        },
        without=["charge"] * (not system.spinor.has_holes) + ["absorbed"] * (not plan.absorber),
        named=named,
    )


def _frames(
    system: System,
    plan: Schedule,
    initial: Any,
    regions: list[Region],
    comm: Comm,
    restart: Checkpoint | None,
) -> Generator[Frame | Checkpoint, None, None]:
    if restart and restart.step > plan.steps:
        problem = f"this task has reached step {restart.step}. Give at least that."
        raise InputError(problem, "evolution.steps", plan.steps)
    if isinstance(initial, Nearest) and not restart:
        initial = solve(system.frozen(), initial, comm, keep_states=True).states[0]
    frame = restart.frames if restart else 0
    start = restart or starting_point(system, initial, comm)
    with integrator(system, plan, comm) as running:
        if isinstance(start, Checkpoint):
            running.step, running.variables = start.step, start.variables
        else:
            running.begin(start)
        del restart, start, initial
        masks = [region.on(running.slab.lines) for region in regions]
        # Checkpoints fall on fixed steps, so that a resumed run repeats the same arithmetic.
        stride = _SITE_STEPS_BETWEEN_CHECKPOINTS // (system.lattice.nx * system.lattice.ny)
        stride = max(stride, METHODS[plan.method].min_steps_between_checkpoints)
        stride = min(stride, _MAX_STEPS_BETWEEN_CHECKPOINTS)
        # A longer run would not record a last frame that falls between the regular ones.
        regular_frames, is_last = plan.steps // plan.every + 1, False
        while not is_last:
            running.advance_to(min(plan.step_of(frame), (running.step // stride + 1) * stride))
            step, is_last = running.step, running.step == plan.steps
            if frame < regular_frames and step == plan.step_of(frame):
                yield Frame(step * plan.dt, running.field(), masks)
                frame += 1
            progress = f"step {step} of {plan.steps}"
            yield Checkpoint(step, frame, running.slab, running.variables, progress, is_last)
        if frame < plan.frames:
            yield Frame(plan.steps * plan.dt, running.field(), masks)
