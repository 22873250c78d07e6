"""The Chern number of a set of states, without translational symmetry.

The projections of exp(2πi x/nx) and exp(2πi y/ny) carry the states once round the torus of twists,
and the winding of their loop is the Bott index. That is the Chern number only if they lose little
of any state, which needs several flux quanta for each Landau level. Otherwise the same levels are
found at several twists, and the loop is made of smaller steps.
"""

from collections.abc import Callable

import numpy as np

from tfmpi._types import Array
from tfmpi.errors import ConvergenceError, InputError
from tfmpi.linalg.blocks import overlaps
from tfmpi.model.lattice import Lattice
from tfmpi.model.schemes import SCHEMES
from tfmpi.model.system import System
from tfmpi.parallel import stack
from tfmpi.parallel.comm import Comm, grouped, layout
from tfmpi.solvers.spectrum.counting import LevelCounter
from tfmpi.solvers.spectrum.request import Nearest, Window
from tfmpi.solvers.state import State

_LEAST_OVERLAP = 0.5  # below this, Landau levels begin to give wrong numbers
_STEPS = 1, 2, 4
_MAX_KINETIC_ENERGY = 4  # in units of the velocity, at a momentum of 0.7 π

StatesOf = Callable[[System, Nearest], list[State]]


def refuse_open_lattice(lattice: Lattice) -> None:
    if not lattice.is_torus:
        raise InputError("a Chern number needs a torus. Use no walls.", "boundary", lattice.ends)


def chern_number(states: list[State], energies: Array, solve: StatesOf | None) -> int:
    if not states:
        return 0
    system = states[0].system
    refuse_open_lattice(system.lattice)
    _refuse_filled_sea(system, energies)
    _refuse_cut_level(system, energies, states[0].slab.comm)
    wanted = Nearest(len(states), (energies[0] + energies[-1]) / 2, needs_all=True)
    twists = np.array([system.lattice.twist(axis) for axis in (0, 1)])
    # The holes of a unit cell share its twists, so these must be their own opposites.
    can_twist = not system.spinor.has_holes or np.allclose(np.sin(twists), 0)
    found = {(0.0, 0.0): states}
    for steps in _STEPS if solve and can_twist else _STEPS[:1]:
        grid = [[(i / steps, j / steps) for j in range(steps)] for i in range(steps)]
        for turns in (turns for row in grid for turns in row if turns not in found):
            assert solve is not None
            ends = tuple(twists + 2 * np.pi * np.array(turns))
            found[turns] = solve(system.as_unit_cell(system.lattice.with_ends(ends)), wanted)
        if (winding := _winding([[found[turns] for turns in row] for row in grid])) is not None:
            return winding
    raise ConvergenceError(
        "these levels have no Chern number, since they do not keep apart from the others when the "
        "boundaries are twisted. Ask for all levels between two gaps, and with many Landau levels "
        "use more flux quanta."
    )


def _refuse_filled_sea(system: System, energies: Array) -> None:
    """At the edge of the zone the spin of tangent and SLAC fermions jumps. That adds as much to the
    Chern number of a band as the cone does, with the opposite sign."""
    if SCHEMES[system.scheme].is_local and not system.is_tangent:
        return
    kinetic = abs(energies).max() - sum(term.largest() for term in system.terms)
    is_whole_band = len(energies) >= system.lattice.sites - sum(system.lattice.size) + 1
    if is_whole_band or kinetic > _MAX_KINETIC_ENERGY * system.cone_speeds.max():
        raise InputError(
            "these levels reach the edge of the Brillouin zone, where the tangent's pole, or the "
            "jump of SLAC fermions, cancels the cone's Chern number. Ask for Landau levels or "
            "bands at low energy. For a filled band, find the Hall conductivity with "
            "tf.conductivity.",
            "chern_number",
        )


def _refuse_cut_level(system: System, energies: Array, comm: Comm) -> None:
    margin = 1e-8 if system.is_random else 1e-6
    window = Window(energies[0] - margin, energies[-1] + margin)
    shape = layout(comm.size, 2, system.cone_sites)
    with stack.ONE_AT_A_TIME, stack.one_thread(), grouped(comm, shape) as groups:
        counter = LevelCounter(system, groups)
        count = counter.between(counter.countable(window, margin))
    if count != len(energies):
        raise ConvergenceError(
            f"these {len(energies)} levels have no Chern number, since they are only a part of a "
            f"degenerate level: there are {count} from {energies[0]:.6g} to {energies[-1]:.6g}. "
            "Ask for a window whose two ends lie in gaps."
        )


def _winding(grid: list[list[list[State]]]) -> int | None:
    """Of the states on a square grid of twists. None if a step loses too much of a state."""
    steps, slab = len(grid), grid[0][0][0].slab
    positions = np.array(slab.lines)[:, None] / slab.nx, np.arange(slab.ny) / slab.ny

    def step(axis: int, i: int, j: int) -> Array:
        here, there = grid[i][j], grid[(i + 1 - axis) % steps][(j + axis) % steps]
        phases = np.exp(2j * np.pi * positions[axis] / steps)[..., None]
        shifted = np.array([(state.chi * phases).ravel() for state in here])
        return overlaps(slab.comm, shifted, np.array([state.chi.ravel() for state in there])).T

    def total(u: Array, v: Array) -> int | None:
        if np.linalg.svd([u, v], compute_uv=False).min() < _LEAST_OVERLAP:
            return None
        back = (np.roll(v, -1, axis=0) @ u).conj().swapaxes(-1, -2)
        loops = np.roll(u, -1, axis=1) @ v @ back
        return round(float(np.angle(np.linalg.eigvals(loops)).sum()) / (2 * np.pi))

    places = range(steps)
    u, v = np.array([[[step(axis, i, j) for j in places] for i in places] for axis in (0, 1)])
    return slab.comm.on_root(total, u, v)
