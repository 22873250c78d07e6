"""Time evolution."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from tfmpi import _arguments as check
from tfmpi._types import Array
from tfmpi.errors import InputError
from tfmpi.linalg.operators import workspace
from tfmpi.model.model import Model, refuse_other_than_model
from tfmpi.model.packet import WavePacket, refuse_misplaced
from tfmpi.parallel import stack
from tfmpi.parallel.comm import Comm, resolve
from tfmpi.parallel.slab import Slab
from tfmpi.solvers import memory
from tfmpi.solvers.state import State, density_of
from tfmpi.solvers.stepping.fourier import SplitFFT
from tfmpi.solvers.stepping.implicit import CrankNicolson, SplitCrankNicolson
from tfmpi.solvers.stepping.leapfrog import Leapfrog
from tfmpi.solvers.stepping.stepper import Stepper

METHODS: dict[str, type[Stepper]] = {
    "ksp": CrankNicolson,
    "split-ksp": SplitCrankNicolson,
    "split-fft": SplitFFT,
    "leapfrog": Leapfrog,
}


@dataclass(frozen=True)
class Schedule:
    dt: float
    steps: int
    every: int
    method: str

    @property
    def frames(self) -> int:
        return -(-self.steps // self.every) + 1

    def step_of(self, frame: int) -> int:
        return min(frame * self.every, self.steps)


def schedule(model: Model, dt: Any, steps: Any, every: Any, method: Any) -> Schedule:
    refuse_other_than_model(model, "tf.evolve")
    plan = Schedule(
        check.positive("dt", dt),
        check.whole("steps", steps, least=0),
        check.whole("every", every),
        check.choice("method", method, METHODS),
    )
    METHODS[plan.method].refuse_unsuited(model, plan.dt)
    return plan


def evolve(
    model: Model,
    initial: Any,
    *,
    dt: float,
    steps: int,
    every: int = 1,
    method: str = "ksp",
    comm: Any = None,
) -> Iterator[tuple[float, State]]:
    """Yield (time, State) at step 0, every `every` steps, and at the last step.

    initial: a WavePacket, which is normalized, or else a State or an [nx, ny, 2] array, as it is.
    method: "ksp", "split-ksp", "split-fft" or "leapfrog".
    """
    group = resolve(comm)
    plan = schedule(model, dt, steps, every, method)
    memory.refuse_excess(
        model.lattice, METHODS[plan.method].memory(model, plan.dt, group.size), group.size
    )
    start = starting_point(model, initial, group)

    def frames() -> Iterator[tuple[float, State]]:
        with motion(model, plan, group) as moving:
            moving.begin(start)
            for frame in range(plan.frames):
                group.check_in()
                moving.advance_to(plan.step_of(frame))
                yield moving.step * plan.dt, moving.state()

    return frames()


def starting_point(model: Model, initial: Any, comm: Comm) -> WavePacket | Array:
    """A checked packet, or this rank's lines of a checked field."""
    lattice, slab = model.lattice, Slab(comm, *model.lattice._size)
    if isinstance(initial, WavePacket):
        refuse_misplaced(initial, lattice)
        return initial
    if (
        isinstance(initial, State)
        and initial._model is model
        and initial._time
        and model._depends_on_time
    ):
        raise InputError(
            f"this state is at t = {initial._time:g}, but the fields would begin at t = 0 again. "
            "Evolve in one call, or in a model with t shifted.",
            "initial",
        )
    if isinstance(initial, State) and initial._slab.is_like(slab):
        part = initial._part.copy()
    else:
        whole = initial.gather() if isinstance(initial, State) else np.asarray(initial)
        if whole.shape != (*lattice._size, 2) or whole.dtype.kind not in "iufc":
            problem = f"give a WavePacket, a State, or numbers of shape {(*lattice._size, 2)}."
            raise InputError(problem, "initial", whole if whole.ndim else initial)
        part = np.array(slab.own(whole), complex, order="C")
    density = density_of(part)
    total, outside = comm.sum([density.sum(), density[~lattice._inside(slab.lines)].sum()])
    if not 0 < total < np.inf:
        raise InputError(
            f"its norm is {np.sqrt(total)}. Give a finite field, not all zero.", "initial"
        )
    if outside > 1e-20 * total:
        raise InputError("this does not vanish outside the shape. Set it to zero there.", "initial")
    return part


class Motion:
    """An evolution under way. `variables` and `step` are all that it needs to go on."""

    def __init__(self, stepper: Stepper) -> None:
        self._stepper = stepper
        self.step = 0
        self.variables: Array = np.empty(0)

    def begin(self, start: WavePacket | Array) -> None:
        if isinstance(start, WavePacket):
            self.variables = self._stepper.from_packet(start)
        else:
            self.variables = self._stepper.from_field(start)

    def advance_to(self, step: int) -> None:
        if step == self.step:
            return
        with stack.ONE_AT_A_TIME, stack.one_thread():
            variables = self._stepper.advance(self.variables, self.step, step)
            before, after = self._stepper.slab.comm.sum(
                [np.vdot(field, field).real for field in (self.variables, variables)]
            )
        self._stepper.check_norm(before, after, self.step, step)
        self.variables, self.step = variables, step

    def state(self) -> State:
        stepper = self._stepper
        chi = stepper.to_field(self.variables, self.step)
        return State(stepper.model, stepper.slab, chi, self.step * stepper.dt)


@contextmanager
def motion(model: Model, plan: Schedule, comm: Comm) -> Iterator[Motion]:
    with workspace(comm) as space:
        with stack.ONE_AT_A_TIME, stack.one_thread():
            stepper = METHODS[plan.method](model, Slab(comm, *model.lattice._size), plan.dt, space)
        yield Motion(stepper)
