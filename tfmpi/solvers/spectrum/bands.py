"""tf.bands: the levels of a unit cell against momentum."""

import dataclasses
import math
from typing import Any

import numpy as np

from tfmpi import _arguments as check
from tfmpi._types import Array
from tfmpi._warnings import warn_on_first_rank
from tfmpi.errors import InputError
from tfmpi.model.lattice import Lattice
from tfmpi.model.model import Model
from tfmpi.model.pitfalls import warn_of_seams
from tfmpi.model.system import System
from tfmpi.model.units import ENERGY, MOMENTUM
from tfmpi.parallel.comm import Comm
from tfmpi.parallel.groups import grouped, layout
from tfmpi.solvers.result import Result, output, positions
from tfmpi.solvers.section import Calculation, Pairs, as_array, section
from tfmpi.solvers.spectrum.plan import make_plan
from tfmpi.solvers.spectrum.request import Nearest
from tfmpi.solvers.spectrum.solve import solve


class Bands(Result):
    energies: Array = output("momentum band", "energy", ENERGY, "$E$", view="first")
    momenta: Array = positions("momentum xy", "momentum", MOMENTUM)


@as_array("energies")
@section
def bands(
    model: Model, momenta: Pairs, count: int | None = None, comm: Any = None
) -> Calculation[Bands]:
    """Energies [momentum, band] of the crystal whose unit cell is the model's lattice.

    momenta: [n, 2], in units of 1/a. Each sets the twists to k times the size, and has no effect
        across a wall.
    count: the number of bands nearest to zero energy. By default all. Any that are infinite, as
        on the tangent's pole or beside a zigzag wall, are left out and NaN stands at the end.
    comm: the ranks that share out the momenta.

    >>> tf.bands(tf.Model(tf.Lattice(1, 1)), [[np.pi / 2, 0]]).round(6)  # in units of ħv/a
    array([[-2.,  2.]])
    """
    system, momenta = model.system, check.pairs("momenta", momenta, "[[0, 0], [0.1, 0]]")
    system.refuse_time_dependence("a spectrum")
    warn_of_seams(system)
    _warn_of_lost_twists(system)
    cells = [_cell_at(system, momentum) for momentum in momenta]
    count = system.components if count is None else check.whole("count", count)
    if count > system.components:
        problem = f"this lattice has only {system.components} levels. Ask for fewer."
        raise InputError(problem, "count", count)
    wanted, momenta = Nearest(count, 0), np.array(momenta)

    def memory(ranks: int) -> float:
        groups, ranks_per_group = layout(ranks, len(cells), system.cone_sites)
        plan = make_plan(system, wanted, ranks_per_group)
        return groups * plan.memory(system) + 24.0 * ranks * len(cells) * wanted.count

    return Calculation(
        lambda comm: Bands(_levels(system, cells, wanted, comm), momenta),
        memory,
        axes={"momenta": momenta},
        sizes={"band": count},
    )


def _levels(system: System, cells: list[Lattice], wanted: Nearest, group: Comm) -> Array:
    count = wanted.count
    crystal = dataclasses.replace(system, lattice=system.lattice.at_momentum((0, 0)))

    def levels_of(cell: Lattice) -> Array:
        found = solve(crystal.as_unit_cell(cell), wanted, groups.own, keep_states=False)
        return np.pad(found.energies, (0, count - len(found.energies)), constant_values=np.nan)

    with grouped(group, layout(group.size, len(cells), system.cone_sites)) as groups:
        return np.reshape(groups.map(levels_of, cells), (len(cells), count))


def _cell_at(system: System, momentum: tuple[float, float]) -> Lattice:
    cell = system.lattice.at_momentum(momentum)
    if system.is_tangent and not system.uses_link_form and (cell.has_pole(0) or cell.has_pole(1)):
        raise InputError(
            "this folds onto k = π, where the tangent has its pole, and the paper's operator "
            "with flux is singular. Use the default scheme, or move the momentum a little.",
            "momenta",
            list(momentum),
        )
    return cell


def _warn_of_lost_twists(system: System) -> None:
    lattice = system.lattice
    for axis in filter(lattice.wraps, (0, 1)):
        name, twist = "xy"[axis], math.remainder(lattice.twist(axis), 2 * math.pi)
        if abs(twist) < 1e-12:
            continue
        shift = twist / lattice.size[axis]
        way_out = f"use a periodic boundary, and add twist/n{name} = {shift:.10g} to each k_{name}"
        if system.spinor.has_holes and abs(math.sin(twist)) > 1e-12:
            way_out = f'add "{twist:.10g} * ({name} == n{name} - 1)" to the vector_potential'
        warn_on_first_rank(
            f"lost twist along {name}",
            f"the momenta of bands replace the lattice's twists, so the boundary's twist of "
            f"{twist:.6g} along {name} is left out. To have it, {way_out}.",
        )
