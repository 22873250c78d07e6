"""Currents on the links, which obey the lattice continuity equation. Each rank finds its own."""

from collections.abc import Callable

import numpy as np

from tfmpi._types import Array
from tfmpi.errors import ConvergenceError, InputError
from tfmpi.linalg.products import conjugate_gradients
from tfmpi.model.cell import counter_term
from tfmpi.model.edges import Runs
from tfmpi.model.schemes import SCHEMES, Sine
from tfmpi.model.system import System
from tfmpi.model.walls import open_links, wall_spinors
from tfmpi.parallel.comm import Comm
from tfmpi.parallel.slab import Slab

_TOLERANCE = 1e-14

Projector = Callable[[Array], Array]


def refuse_missing_current(system: System) -> None:
    if issubclass(SCHEMES[system.scheme], Sine) or system.uses_link_form:
        return
    if system.is_tangent:
        problem = (
            "with link phases on a torus this scheme has no local conservation law. "
            "Use the default scheme, which has one."
        )
    else:
        problem = "this scheme couples more than neighbours, so it has no current on the links."
    advice = "The spin's x and y components are the current of the continuum."
    raise InputError(f"{problem}\n{advice}", "scheme", system.scheme)


def link_currents(system: System, slab: Slab, chi: Array, time: float) -> Array:
    """The currents that leave each site along +x and +y, for a field [own line, y, component]."""
    refuse_missing_current(system)
    phases = system.gauge_at(time).links(slab.lines)
    scheme = SCHEMES[system.scheme](system.wilson_mass)
    w_chi = system.onsite(slab.lines, time).times(chi)
    regulation = system.regulator.on(slab.lines, time)
    runs = None if isinstance(scheme, Sine) else _runs(system, slab, phases, regulation.mass)
    total = np.zeros((*slab.shape, 2))
    for flavour in system.spinor.flavours:
        part, speed = flavour.as_electron(chi), flavour.charge * flavour.scale
        if isinstance(scheme, Sine):
            total += speed * _by_hopping(scheme, slab, part, phases)
        else:
            assert runs is not None
            w_part = flavour.as_electron(w_chi) / flavour.scale + counter_term(*regulation) * part
            total += speed * _through_edges(runs, slab, part, w_part)
    return total


def _by_hopping(scheme: Sine, slab: Slab, chi: Array, phases: tuple[Array, Array]) -> Array:
    following = np.concatenate([chi[1:], slab.neighbour(chi, 1)]), np.roll(chi, -1, axis=1)
    currents = [
        -2 * (np.exp(1j * a) * np.sum(chi.conj() * (other @ hop.T), axis=-1)).imag
        for a, other, hop in zip(phases, following, scheme.hops, strict=True)
    ]
    return np.stack(currents, axis=-1)


def _runs(
    system: System, slab: Slab, phases: tuple[Array, Array], regulator: Array
) -> tuple[Runs, Runs]:
    """Along x the rows are shared among the ranks, which therefore trade them for whole ones."""
    onward = [open_links(system.lattice, slab.lines, axis)[1] for axis in (0, 1)]
    walls = [wall_spinors(system.lattice, axis) for axis in (0, 1)]
    a_x, onward_x, regulator_x = map(slab.to_rows, (phases[0], onward[0], regulator))
    along_y = Runs(1, phases[1], onward[1], walls[1], regulator)
    return Runs(0, a_x, onward_x, walls[0], regulator_x), along_y


def _through_edges(runs: tuple[Runs, Runs], slab: Slab, chi: Array, w_chi: Array) -> Array:
    """Ψ†σΨ on the right and top edge of each cell, for one cone of velocity 1."""
    (along_x, along_y), comm = runs, slab.comm

    def infinite_in_x(field: Array) -> Array:
        return slab.from_rows(along_x.infinite_part(slab.to_rows(field)))

    means = [chi, chi]
    has_infinite_modes = comm.max(int(along_x.has_infinite_modes or along_y.has_infinite_modes))
    if has_infinite_modes:
        means = [chi - infinite_in_x(chi), chi - along_y.infinite_part(chi)]
    rows = slab.to_rows(means[0])
    slopes = [slab.from_rows(along_x.derivative(rows)), along_y.derivative(means[1])]
    if has_infinite_modes:
        # Their amplitudes on the edges are free, and keep Hχ clear of infinite energies.
        excess = _split(comm, w_chi + slopes[0] + slopes[1], infinite_in_x, along_y.infinite_part)
        slopes = [slope - part for slope, part in zip(slopes, excess, strict=True)]
    current_x = slab.from_rows(along_x.current(rows, slab.to_rows(slopes[0])))
    return np.stack([current_x, along_y.current(means[1], slopes[1])], axis=-1)


def _split(comm: Comm, field: Array, first: Projector, second: Projector) -> tuple[Array, Array]:
    """A part in the range of each projector, such that the rest of the field lies in neither.

    The second part x solves Π₂(1 − Π₁)x = Π₂(1 − Π₁)field, by conjugate gradients.
    """

    def reduced(block: Array) -> Array:
        vector = block.reshape(field.shape)
        return second(vector - first(vector)).reshape(1, field.size)

    norm = np.sqrt(comm.sum(np.vdot(field, field).real))
    try:
        solution = conjugate_gradients(comm, reduced, reduced(field)[0], _TOLERANCE * norm)
    except ConvergenceError:
        advice = "Change the wall's angle a little."
        raise ConvergenceError(f"the current did not converge. {advice}") from None
    part = solution.reshape(field.shape)
    return first(field - part), part
