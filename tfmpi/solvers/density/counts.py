"""tf.level_counts."""

from typing import Any

import numpy as np

from tfmpi import _arguments as check
from tfmpi._types import Array
from tfmpi.errors import ConvergenceError, InputError
from tfmpi.model import pencil
from tfmpi.model.model import Model
from tfmpi.model.system import System
from tfmpi.model.units import ENERGY
from tfmpi.parallel.comm import Comm, Layout, grouped
from tfmpi.solvers import memory
from tfmpi.solvers.green.inverse import refuse_unsuited
from tfmpi.solvers.progress import Reporter
from tfmpi.solvers.result import Result, output
from tfmpi.solvers.section import Calculation, Numbers, as_array, section
from tfmpi.solvers.spectrum.counting import LevelCounter
from tfmpi.solvers.spectrum.request import Window, resolution
from tfmpi.solvers.spectrum.solve import solve

# Where rounding spoils a count, it is made at these distances on either side.
_MARGINS = (1.1e-7, 1.3e-5, 1.7e-4, 1.9e-3, 2.3e-2)


class LevelCounts(Result):
    counts: Array = output("interval", "number of levels", view="bins")
    lower_edge: Array = output("interval", "lower edge", ENERGY, role="detail")
    upper_edge: Array = output("interval", "upper edge", ENERGY, role="detail")


@as_array("counts")
@section
def level_counts(model: Model, edges: Numbers, comm: Any = None) -> Calculation[LevelCounts]:
    """The exact number of levels between each two consecutive edges, without finding them.

    edges: ascending energies, in units of ħv/a. As in a histogram, a level on an edge counts for
        the interval above it, and one on the last edge for the last interval.
    comm: the ranks that share out the edges.

    >>> tf.level_counts(tf.Model(tf.Lattice(21, 21)), [-0.1, 0.1, 0.35])
    array([2, 4])
    """
    system, energies = model.system, check.reals("edges", edges)
    refuse_unsuited(system, "a count of levels")
    if len(energies) < 2 or (np.diff(energies) <= 0).any():
        raise InputError("give two or more energies, in ascending order.", "edges", edges)
    return Calculation(
        lambda comm: LevelCounts(count_levels(system, energies, comm), energies[:-1], energies[1:]),
        lambda ranks: layout_for(system, len(energies), ranks).groups * _memory_per_group(system),
        sizes={"interval": len(energies) - 1},
    )


def _memory_per_group(system: System) -> float:
    return memory.factors(system, is_hermitian=True) + memory.vectors(system, 10)


def layout_for(system: System, edges: int, ranks: int) -> Layout:
    shape = memory.fitting_layout(system, ranks, edges, _memory_per_group(system))
    pencil.refuse_index_overflow(system, shape.ranks_per_group)
    return shape


def count_levels(system: System, energies: Array, group: Comm) -> Array:
    if system.drive:
        system.drive.check()
    shape = group.on_root(layout_for, system, len(energies), group.size)
    memory.refuse_excess(system.lattice, shape.groups * _memory_per_group(system), shape.ranks)
    # Levels that are within rounding of an edge are on it.
    cuts = [edge - resolution(edge) for edge in energies[:-1]]
    cuts += [energies[-1] + resolution(energies[-1])]
    below: list[int] = []
    with grouped(group, shape) as groups:
        counter, firsts = LevelCounter(system, groups), range(0, len(cuts), groups.count)
        reporter = Reporter("level counts", len(firsts), group)
        for first in firsts:
            batch = cuts[first : first + groups.count]
            below += groups.map(lambda energy: _below(system, counter, energy), batch)
            reporter.advance()
    return np.diff(below)


def _below(system: System, counter: LevelCounter, energy: float) -> int:
    """Up to a constant. Very close to a level the pivots cannot be trusted. Then the few levels
    between two good counts are found."""
    count = counter.count(energy)
    if count is not None:
        return count
    for margin in _MARGINS:
        radius = margin * max(1, abs(energy))
        window = Window(energy - radius, energy + radius)
        low, high = counter.count(window.low), counter.count(window.high)
        if low is None or high is None:
            continue
        if low == high:
            return low
        levels = solve(system, window, counter.slab.comm, keep_states=False).energies
        if len(levels) == high - low:
            return low + int((levels < energy).sum())
    raise ConvergenceError(
        f"the levels below {energy:g} cannot be counted. Move that edge a little."
    )
