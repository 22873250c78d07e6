"""tf.spectrum."""

from typing import Any

from tfmpi import _arguments as check
from tfmpi.errors import ConvergenceError, InputError
from tfmpi.model import pencil
from tfmpi.model.checks import warn_of_seams
from tfmpi.model.model import Model
from tfmpi.model.system import System
from tfmpi.parallel import stack
from tfmpi.parallel.comm import Comm
from tfmpi.parallel.slab import Slab
from tfmpi.solvers import memory
from tfmpi.solvers.section import Calculation, Pair, Switch, section
from tfmpi.solvers.spectrum.bott import refuse_open_lattice
from tfmpi.solvers.spectrum.levels import find_levels
from tfmpi.solvers.spectrum.plan import EIGENSOLVERS, expected_levels, make_plan
from tfmpi.solvers.spectrum.request import Nearest, Request, Window, resolution
from tfmpi.solvers.spectrum.result import Spectrum, spectrum_from
from tfmpi.solvers.state import refuse_missing_current

DEFAULT_COUNT = 10


@section
def spectrum(
    model: Model,
    count: int | None = None,
    *,
    near: float = 0.0,
    window: Pair = None,
    states: bool = False,
    eigensolver: str | None = None,
    local_density: Switch = False,
    current: Switch = False,
    chern_number: Switch = False,
    comm: Any = None,
) -> Calculation[Spectrum]:
    """The `count` levels nearest to `near` (10 by default), or all in window=(low, high).

    Every copy of a degenerate level counts. The result is checked, and is the same on all ranks.

    count: the number of levels, which is 10 unless a window is given.
    near: the energy to which they are nearest, in units of ħv/a.
    window: all levels from the first energy to the second, both included.
    states: keep the eigenstates too.
    eigensolver: "slepc", the default where it is installed, or "block-lanczos", which is faster for
        many levels of a large lattice. A tiny lattice is diagonalized whole by either.
    comm: the ranks that share the work. By default all, or within a sweep the task's own group.

    >>> tf.spectrum(tf.Model(tf.Lattice(21, 21), mass=0.2), 2).energies.round(6)
    array([-0.2,  0.2])
    """
    system, keeps_states = model.system, check.flag("states", states) or current or chern_number
    request = spectrum_request(system, count, near, window)
    if eigensolver is not None:
        eigensolver = check.choice("eigensolver", eigensolver, EIGENSOLVERS)
    if current:
        refuse_missing_current(system)
    if chern_number:
        refuse_open_lattice(system.lattice)
    levels, is_window = max(expected_levels(system, request), 1), window is not None

    def needed(ranks: int) -> float:
        plan = make_plan(system, request, ranks, eigensolver)
        pencil.refuse_index_overflow(system, plan.layout.ranks_per_group)
        return plan.memory(system) + current * memory.currents(system, levels)

    # The nth level in a window is not the same thing from one sample to the next.
    per_level = [name for name, each in Spectrum.declared.items() if each.dims == ("level",)]
    return Calculation(
        lambda comm: solve(system, request, comm, keeps_states, eigensolver),
        needed,
        sizes={"level": 1 if is_window else levels},
        estimated_sizes={"level": levels},
        without=["levels"] * (not is_window) + ["weights"] * (not system.drive),
        changed={name: {"has_mean": not is_window} for name in per_level},
    )


def solve(
    system: System, request: Request, group: Comm, keep_states: bool, eigensolver: str | None = None
) -> Spectrum:
    if system.drive:
        system.drive.check()
    plan = group.on_root(make_plan, system, request, group.size, eigensolver)
    pencil.refuse_index_overflow(system, plan.layout.ranks_per_group)
    memory.refuse_excess(system.lattice, plan.memory(system), plan.layout.ranks)
    slab = Slab(group, *system.lattice.size)
    with stack.ONE_AT_A_TIME, stack.one_thread():
        pieces = find_levels(system, request, plan, slab)
        found = spectrum_from(
            system,
            request,
            slab,
            pieces,
            keep_states,
            lambda system=system, request=request: solve(system, request, group, True, eigensolver),
        )
    if isinstance(request, Nearest) and request.needs_all and len(found.energies) < request.count:
        raise ConvergenceError(
            f"this lattice has only {len(found.energies)} levels of finite energy. Ask for fewer."
        )
    return found


def spectrum_request(system: System, count: Any, near: Any, window: Any) -> Request:
    system.refuse_time_dependence("a spectrum")
    pencil.refuse_singular_metric(system)
    warn_of_seams(system)
    centre, levels = check.real("near", near), _most_levels(system)
    if window is None and count is None:
        return Nearest(min(DEFAULT_COUNT, levels), centre)
    if window is None:
        count = check.whole("count", count)
        if count > levels:
            raise InputError(
                f"this lattice has only {levels} levels. Ask for fewer.", "count", count
            )
        return Nearest(count, centre, needs_all=True)
    if count is not None or centre:
        raise InputError("this gives all levels in it. Leave out count and near.", "window", window)
    low, high = check.pair("window", window)
    if not low < high:
        raise InputError("this is empty. Give the lower energy first.", "window", window)
    # A level on an edge belongs to the window, whichever way it is rounded.
    return Window(low - resolution(low), high + resolution(high))


def _most_levels(system: System) -> int:
    """Modes on the tangent's pole have infinite energy, and drop out."""
    lattice = system.lattice
    is_plain = not (lattice.region or system.has_link_phases or system.regulator.acts())
    if not (is_plain and system.uses_link_form):
        return system.components
    nx, ny = (n - 1 if lattice.has_pole(axis) else n for axis, n in enumerate(lattice.size))
    return system.spinor.size * nx * ny
