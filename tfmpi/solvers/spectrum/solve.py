"""tf.spectrum: its arguments."""

from typing import Any

from tfmpi import _arguments as check
from tfmpi.errors import ConvergenceError, InputError
from tfmpi.model import pencil
from tfmpi.model.model import Model, system_of
from tfmpi.model.pitfalls import warn_of_seams
from tfmpi.model.system import System
from tfmpi.parallel import stack
from tfmpi.parallel.comm import Comm, resolve
from tfmpi.parallel.slab import Slab
from tfmpi.solvers import memory
from tfmpi.solvers.spectrum.levels import find_levels
from tfmpi.solvers.spectrum.plan import EIGENSOLVERS, make_plan
from tfmpi.solvers.spectrum.request import Nearest, Request, closed_window
from tfmpi.solvers.spectrum.result import Spectrum, spectrum_from

DEFAULT_COUNT = 10


def spectrum(
    model: Model,
    count: int | None = None,
    *,
    near: float = 0.0,
    window: tuple[float, float] | None = None,
    states: bool = False,
    eigensolver: str | None = None,
    comm: Any = None,
) -> Spectrum:
    """The `count` levels nearest to `near` (10 by default), or all in window=(low, high).

    Every copy of a degenerate level counts. The result is checked, and is the same on all ranks.

    near, window: energies in units of ħv/a. The window includes its edges.
    states: keep the eigenstates too.
    eigensolver: "slepc", the default where it is installed, or "block-lanczos", which is faster for
        many levels of a large lattice. A tiny lattice is diagonalized whole by either.
    comm: the ranks that share the work. By default all, or within a sweep the task's own group.

    >>> tf.spectrum(tf.Model(tf.Lattice(21, 21), mass=0.2), 2).energies.round(6)
    array([-0.2,  0.2])
    """
    group = resolve(comm)
    system = system_of(model, "tf.spectrum")
    request = spectrum_request(system, count, near, window)
    return solve(
        system, request, group, check.flag("states", states), chosen_eigensolver(eigensolver)
    )


def solve(
    model: System, request: Request, group: Comm, keep_states: bool, eigensolver: str | None = None
) -> Spectrum:
    plan = group.on_root(make_plan, model, request, group.size, eigensolver)
    pencil.refuse_index_overflow(model, plan.layout.ranks_per_group)
    memory.refuse_excess(model.lattice, plan.memory(model), plan.layout.ranks)
    slab = Slab(group, *model.lattice.size)
    with stack.ONE_AT_A_TIME, stack.one_thread():
        pieces = find_levels(model, request, plan, slab)
        found = spectrum_from(
            model,
            request,
            slab,
            pieces,
            keep_states,
            lambda model=model, request=request: solve(model, request, group, True, eigensolver),
        )
    if isinstance(request, Nearest) and request.needs_all and len(found.energies) < request.count:
        raise ConvergenceError(
            f"this lattice has only {len(found.energies)} levels of finite energy. Ask for fewer."
        )
    return found


def spectrum_request(model: System, count: Any, near: Any, window: Any) -> Request:
    model.refuse_time_dependence("a spectrum")
    pencil.refuse_singular_metric(model)
    warn_of_seams(model)
    centre, levels = check.real("near", near), _most_levels(model)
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
    return closed_window(low, high)


def _most_levels(model: System) -> int:
    """Modes on the tangent's pole have infinite energy, and drop out."""
    lattice = model.lattice
    if (
        lattice.region
        or not model.uses_link_form
        or model.has_link_phases
        or model.regulator.acts()
    ):
        return model.components
    nx, ny = (n - 1 if lattice.has_pole(axis) else n for axis, n in enumerate(lattice.size))
    return model.spinor.size * nx * ny


def chosen_eigensolver(eigensolver: Any) -> str | None:
    return None if eigensolver is None else check.choice("eigensolver", eigensolver, EIGENSOLVERS)
