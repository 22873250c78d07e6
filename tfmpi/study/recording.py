"""The [evolution] section: frames go to the result file as they come, with checkpoints between."""

import time
from pathlib import Path
from typing import Any

import numpy as np

from tfmpi import _arguments as check
from tfmpi.errors import InputError, keys_within
from tfmpi.model.fields import Region
from tfmpi.model.packet import WavePacket
from tfmpi.parallel.comm import Comm
from tfmpi.parallel.slab import Slab
from tfmpi.solvers import evolution
from tfmpi.solvers.current import refuse_missing_current
from tfmpi.solvers.spectrum import solve as spectrum
from tfmpi.solvers.state import State, density_of, spin_of
from tfmpi.study import schema
from tfmpi.study.checkpoint import Checkpoint, Saved
from tfmpi.study.entries import Entry, Need, on_lattice, plain
from tfmpi.study.job import Job, Outcome
from tfmpi.study.scope import Scope
from tfmpi.study.stopping import Stopped
from tfmpi.study.tasks import DIRECTIONS, Calculation, need

_SITE_STEPS_BETWEEN_PAUSES = 4_000_000
_MAX_FRAMES = 10**7
_OWN_NAMES = ("time", "norm", "position", "spin", "density", "field", "current")


class EvolutionCalculation(Calculation):
    def __init__(self, table: schema.Evolution, scope: Scope, model: Any, averaged: bool) -> None:
        super().__init__(model)
        if averaged:
            raise InputError("an evolution keeps every sample. Leave this out.", "average", True)
        dt, steps, every = scope.numbers(table, "dt", "steps", "every")
        self._plan = plan = evolution.schedule(model, dt, steps, every, scope.word(table.method))
        nx, ny = size = model.lattice._size
        self._initial = self._starting_point(table.initial, scope)
        self._regions = {}
        for name, given in table.regions.items():
            if name in _OWN_NAMES:
                raise InputError(
                    "a recorded quantity has this name. Choose another.", f"regions.{name}"
                )
            self._regions[name] = Region(
                f"regions.{name}", scope.field(f"regions.{name}", given, size), size
            )
            if not self._regions[name].count:
                raise InputError(
                    "no site is inside. Make it true somewhere.", f"regions.{name}", given
                )
        frames = plan.frames
        if frames > _MAX_FRAMES:
            raise InputError(
                f"that makes {frames} frames, above the limit of {_MAX_FRAMES}. Record fewer.",
                "every",
                plan.every,
            )
        self.needs = {name: need(frame=frames) for name in ("time", "norm", *self._regions)}
        self.needs |= {"position": need(frame=frames, xy=2), "spin": need(frame=frames, xyz=3)}
        self.coordinates = DIRECTIONS | {"xyz": np.array(["x", "y", "z"])}
        for name, wanted in (
            ("density", need(frame=frames, x=nx, y=ny)),
            ("field", need("complex128", frame=frames, x=nx, y=ny, spinor=2)),
            ("current", need(frame=frames, x=nx, y=ny, xy=2)),
        ):
            if check.flag(name, getattr(table, name)):
                self.needs[name] = wanted
        if "current" in self.needs:
            if plan.method == "leapfrog":
                raise InputError("leapfrog has no current on these links.", "current", True)
            refuse_missing_current(model)
        if not scope.varies([table.dt, table.steps, table.every]):
            del self.needs["time"]
            self.coordinates["time"] = (
                np.minimum(np.arange(frames) * plan.every, plan.steps) * plan.dt
            )
            self.needs = {
                name: Need(variable._replace(dims=("time", *variable.dims[1:])), shape)
                for name, (variable, shape) in self.needs.items()
            }

    def memory(self, ranks: int) -> float:
        return evolution.METHODS[self._plan.method].memory(self.model, self._plan.dt, ranks)

    def record(self, job: Job, checkpoints: Path, seconds: float) -> Outcome:
        plan, comm = self._plan, job.group
        slab = Slab(comm, *self.model.lattice._size)
        checkpoint, masks = (
            Checkpoint(job.side_file(checkpoints), slab),
            {n: r.on(slab.lines) for n, r in self._regions.items()},
        )
        # Pauses fall on fixed steps, so that a resumed run repeats the same arithmetic.
        stride = min(
            max(
                _SITE_STEPS_BETWEEN_PAUSES // (slab.nx * slab.ny),
                1 + 9 * (plan.method == "split-fft"),
            ),
            100,
        )
        saved, frame = checkpoint.load(job.checksum_in_file), 0
        start: Any = None if saved else self._start(comm)
        with evolution.motion(self.model, plan, comm) as moving:
            if saved:
                moving.step, frame, checksum, moving.variables = saved
                job.checksum = checksum * (comm.rank == 0)
                del saved
            else:
                moving.begin(start)
                del start
            last_save = time.monotonic()
            while True:
                began = time.monotonic()
                moving.advance_to(
                    min(plan.step_of(frame), moving.step - moving.step % stride + stride)
                )
                if moving.step == plan.step_of(frame):
                    state = moving.state()
                    entries = self._frame(state, masks)
                    comm.each(job.write, entries, (frame,))
                    # The norm goes last, so that a reader can tell a whole frame by it.
                    job.write({"norm": plain((), np.array(state.norm()))}, (frame,))
                    frame += 1
                if frame == plan.frames:
                    break
                now = time.monotonic()
                stops = job.must_stop(2 * (now - began), f"step {moving.step} of {plan.steps}")
                if stops or comm.max(int(now - last_save > seconds)):
                    checksum = sum(comm.allgather(job.checksum)) % 2**64
                    checkpoint.save(Saved(moving.step, frame, checksum, moving.variables))
                    last_save = time.monotonic()
                if stops:
                    raise Stopped
        return Outcome({}, once_saved=checkpoint.remove)

    def _starting_point(self, given: Any, scope: Scope) -> Any:
        """A packet, a field, or the energy near which to take an eigenstate."""
        table = schema.parse("initial", given, schema.Packet, schema.File, schema.Eigenstate)
        if isinstance(table, schema.File):
            initial: Any = scope.file("initial", table, (*self.model.lattice._size, 2))
        with keys_within("initial", only=("eigenstate", "centre", "momentum", "width")):
            if isinstance(table, schema.Eigenstate):
                energy = check.real("eigenstate", *scope.numbers(table, "eigenstate"))
                spectrum.spectrum_request(self.model._frozen(), 1, energy, None)
                return energy
            if isinstance(table, schema.Packet):
                initial = WavePacket(*scope.numbers(table, "centre", "momentum", "width"))
            evolution.starting_point(self.model, initial, Comm())
        return initial

    def _start(self, comm: Comm) -> Any:
        initial = self._initial
        if isinstance(initial, float):
            initial = spectrum.spectrum(self.model._frozen(), 1, near=initial, states=True).states[
                0
            ]
        return evolution.starting_point(self.model, initial, comm)

    def _frame(self, state: State, masks: dict[str, Any]) -> dict[str, Entry]:
        slab, density = state._slab, density_of(state._part)
        moments = (
            density.sum(axis=1) @ np.array(slab.lines),
            density.sum(axis=0) @ np.arange(slab.ny),
        )
        inside = [density[mask].sum() for mask in masks.values()]
        sums = slab.comm.sum(
            np.array([density.sum(), *moments, *spin_of(state._part).sum(axis=(0, 1)), *inside])
        )
        means = sums[1:] / sums[0]
        values = {"time": state._time, "position": means[:2], "spin": means[2:5]}
        values |= dict(zip(masks, means[5:], strict=True))
        entries = {
            name: plain((), np.asarray(value, float))
            for name, value in values.items()
            if name in self.needs
        }
        parts = {"density": density, "field": state._part}
        if "current" in self.needs:
            parts["current"] = state._own_current()
        for name, part in parts.items():
            if name in self.needs:
                variable, shape = self.needs[name]
                after = dict(zip(variable.dims[3:], shape[3:], strict=True))
                entries[name] = on_lattice(slab, [part], (), after, variable.dtype)
        return entries
