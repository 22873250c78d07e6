"""Time evolution."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from tfmpi import _arguments as check
from tfmpi._types import Array
from tfmpi.errors import InputError
from tfmpi.linalg.operators import Workspace, workspace
from tfmpi.model.checks import warn_of_seams
from tfmpi.model.declared_fields import ABSORBER
from tfmpi.model.fields import Field
from tfmpi.model.model import Model
from tfmpi.model.packet import WavePacket, refuse_unfit
from tfmpi.model.site_arrays import as_numpy
from tfmpi.model.system import System
from tfmpi.parallel import stack
from tfmpi.parallel.comm import Comm, Groups, Layout, grouped, layout, resolve
from tfmpi.parallel.slab import Route, Slab, shares
from tfmpi.solvers import memory
from tfmpi.solvers.evolution.implicit import CrankNicolson, Split, SplitFFT
from tfmpi.solvers.evolution.leapfrog import Leapfrog
from tfmpi.solvers.evolution.stepper import Absorbing, Stepper
from tfmpi.solvers.section import refuse_other_than_a_model
from tfmpi.solvers.state import State, density_of

METHODS: dict[str, type[Stepper]] = {
    "ksp": CrankNicolson,
    "split-ksp": Split,
    "split-fft": SplitFFT,
    "leapfrog": Leapfrog,
}


@dataclass(frozen=True)
class Schedule:
    dt: float
    steps: int
    every: int
    method: str
    absorber: Field | None = None

    @property
    def frames(self) -> int:
        return -(-self.steps // self.every) + 1

    def step_of(self, frame: int) -> int:
        return min(frame * self.every, self.steps)


def schedule(
    system: System, dt: Any, steps: Any, every: Any, method: Any, absorber: Any = None
) -> Schedule:
    system.refuse_drive("an evolution", "it follows the fields in time by itself")
    plan = Schedule(
        check.positive("dt", dt),
        check.whole("steps", steps, least=0),
        check.whole("every", every),
        check.choice("method", method, METHODS),
        None if absorber is None else _checked_absorber(system, absorber),
    )
    if plan.absorber and plan.method == "leapfrog":
        raise InputError('this method cannot take an absorber. Use "ksp".', "method", method)
    METHODS[plan.method].refuse_unsuited(system, plan.dt)
    duration = plan.dt * plan.steps if system.kinetic_part_changes else 0.0
    warn_of_seams(system, np.unique(np.linspace(0, duration, 12)))
    return plan


def _checked_absorber(system: System, given: Any) -> Field:
    field = system.solvers_field("absorber", ABSORBER, given)
    if field.depends_on_time or any(values.min() < 0 for values in field.scan()):
        raise InputError("give a rate that is static, and nowhere negative.", "absorber", given)
    return field


def evolve(
    model: Model,
    initial: Any,
    *,
    dt: float,
    steps: int,
    every: int = 1,
    method: str = "ksp",
    absorber: Any = 0,
    comm: Any = None,
) -> Iterator[tuple[float, State]]:
    """Yield (time, State) at step 0, every `every` steps, and at the last step.

    initial: a WavePacket, which is normalized; or a State or an array [x, y, component], as it is.
    dt: the time step, in units of a/v.
    steps, every: the number of steps, and of steps between the states that are yielded.
    method: "ksp", "split-ksp", "split-fft" or "leapfrog".
    absorber: a field γ, with which H becomes H − iγ. A State then has `.absorbed()`.
    comm: the ranks that share the work. By default all, or within a sweep the task's own group.

    >>> model, packet = tf.Model(tf.Lattice(21, 21)), tf.WavePacket((10, 10), (0.5, 0), 3)
    >>> [time for time, state in tf.evolve(model, packet, dt=0.5, steps=4, every=2)]
    [0.0, 1.0, 2.0]
    """
    refuse_other_than_a_model(model, "tf.evolve")
    group, system = resolve(comm), model.system
    is_absent = isinstance(absorber, int | float) and absorber == 0
    plan = schedule(system, dt, steps, every, method, None if is_absent else absorber)
    working = layout(group.size, 1, system.cone_sites).ranks
    needed = METHODS[plan.method].memory(system, plan.dt, working)
    memory.refuse_excess(system.lattice, needed, working)
    start = starting_point(system, initial, group)

    def frames() -> Iterator[tuple[float, State]]:
        with integrator(system, plan, group) as running:
            running.begin(start)
            for frame in range(plan.frames):
                group.check_in()
                running.advance_to(plan.step_of(frame))
                yield running.step * plan.dt, running.field()

    return frames()


def starting_point(system: System, initial: Any, comm: Comm) -> WavePacket | Array:
    """A checked packet, or this rank's lines of a checked field."""
    lattice, slab = system.lattice, Slab(comm, *system.lattice.size)
    if isinstance(initial, WavePacket):
        refuse_unfit(initial, system)
        return initial
    field = initial if isinstance(initial, State) else None
    if field and field.system is system and field.time and system.depends_on_time:
        raise InputError(
            f"this state is at t = {field.time:g}, but the fields would begin at t = 0 again. "
            "Evolve in one call, or in a model with t shifted.",
            "initial",
        )
    shape = (*lattice.size, system.spinor.size)
    if field and field.slab.is_like(slab) and field.chi.shape[-1] == shape[-1]:
        part = field.chi.copy()
    else:
        try:
            whole = initial.gather() if isinstance(initial, State) else as_numpy(initial, 3)
        except ValueError as error:
            raise InputError(str(error), "initial") from None
        if whole.shape != shape or whole.dtype.kind not in "iufc":
            problem = f"give a WavePacket, a State, or numbers of shape {shape}."
            raise InputError(problem, "initial", whole if whole.ndim else initial)
        part = np.array(slab.own(whole), complex, order="C")
    is_outside = ~lattice.inside(slab.lines)
    part[is_outside[..., None] & ~np.isfinite(part)] = 0
    density = density_of(part)
    total, outside = comm.sum([density.sum(), density[is_outside].sum()])
    if not 0 < total < np.inf:
        raise InputError(
            f"its norm is {np.sqrt(total)}. Give a finite, unmasked field, not all zero.", "initial"
        )
    if outside > 1e-20 * total:
        raise InputError("this does not vanish outside the shape. Set it to zero there.", "initial")
    return part


class Integrator:
    """An evolution under way. `variables` and `step` are all that it needs to go on.

    All ranks hold their lines of the variables. If the lattice is too small for so many, they hand
    them to the first few for each stretch of steps, and have no stepper of their own.
    """

    def __init__(self, system: System, plan: Schedule, groups: Groups, space: Workspace) -> None:
        comm, size = groups.comm, system.lattice.size
        self._system, self._plan = system, plan
        self.slab, self.step = Slab(comm, *size), 0
        self.variables: Array = np.empty((len(self.slab.lines), 0))
        method, own = METHODS[plan.method], Slab(groups.own, *size)
        self._stepper: Any = comm.raising_together(
            lambda: None if groups.index else method(system, own, plan.dt, space)
        )
        if self._stepper and plan.absorber:
            self._stepper = Absorbing(self._stepper, plan.absorber)
        stops = [lines.stop for lines in shares(size[0], groups.layout.ranks)]
        workers = np.searchsorted(stops, self.slab.lines, "right")
        self._route = Route(comm, workers) if groups.layout.ranks < comm.size else None

    def begin(self, start: WavePacket | Array) -> None:
        if isinstance(start, WavePacket):
            self.variables = self._by_stepper(lambda stepper, _: stepper.from_packet(start))
        else:
            self.variables = start  # χ, until the stepper has made its own variables of it
            self.variables = self._by_stepper(lambda stepper, chi: stepper.from_field(chi))

    def advance_to(self, step: int) -> None:
        def advanced(stepper: Stepper, old: Array) -> Array:
            new = stepper.advance(old, self.step, step)
            before, after = stepper.slab.comm.sum([np.vdot(one, one).real for one in (old, new)])
            stepper.check_norm(before, after, self.step, step)
            return new

        if step != self.step:
            with stack.ONE_AT_A_TIME, stack.one_thread():
                self.variables, self.step = self._by_stepper(advanced), step

    def field(self) -> State:
        chi = self._by_stepper(lambda stepper, own: stepper.to_field(own, self.step))
        lost = self.variables[..., -1].real ** 2 if self._plan.absorber else None
        return State(self._system, self.slab, chi, self.step * self._plan.dt, lost=lost)

    def _by_stepper(self, action: Callable[[Stepper, Array], Array]) -> Array:
        """This rank's lines of what the action makes of the variables."""
        comm, stepper = self.slab.comm, self._stepper
        if self._route is None:
            assert stepper is not None
            return action(stepper, self.variables)
        moved = self._route.send(comm, self.variables)
        result = comm.raising_together(
            lambda: np.empty(0) if stepper is None else action(stepper, moved)
        )
        shape = comm.broadcast(result.shape[1:], 0)
        return self._route.send_back(comm, result.astype(complex).reshape(len(moved), *shape))


@contextmanager
def integrator(
    system: System, plan: Schedule, comm: Comm, working_ranks: int | None = None
) -> Iterator[Integrator]:
    shape = Layout(1, working_ranks) if working_ranks else layout(comm.size, 1, system.cone_sites)
    with grouped(comm, shape) as groups, workspace(groups.own) as space:
        with stack.ONE_AT_A_TIME, stack.one_thread():
            running = Integrator(system, plan, groups, space)
        yield running
