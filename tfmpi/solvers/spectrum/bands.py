"""tf.bands: the levels of a unit cell against momentum."""

import dataclasses
import math
from typing import Any

import numpy as np

from tfmpi import _arguments as check
from tfmpi._types import Array
from tfmpi._warnings import warn_on_first_rank
from tfmpi.errors import InputError
from tfmpi.model.geometry import Geometry
from tfmpi.model.model import Model, system_of
from tfmpi.model.pitfalls import warn_of_seams
from tfmpi.model.system import System
from tfmpi.parallel.comm import Comm, resolve
from tfmpi.parallel.groups import grouped, layout
from tfmpi.solvers.spectrum.plan import make_plan
from tfmpi.solvers.spectrum.request import Nearest
from tfmpi.solvers.spectrum.solve import solve


@dataclasses.dataclass(frozen=True)
class BandRequest:
    model: System
    momenta: Array
    cells: list[Geometry]  # the lattice with the twists of each momentum
    wanted: Nearest

    def memory(self, ranks: int) -> float:
        groups, ranks_per_group = layout(ranks, len(self.cells), self.model.cone_sites)
        results = 24.0 * ranks * len(self.cells) * self.wanted.count
        plan = make_plan(self.model, self.wanted, ranks_per_group)
        return groups * plan.memory(self.model) + results


def bands(model: Model, momenta: Any, count: int | None = None, comm: Any = None) -> Array:
    """Energies [momentum, band] of the crystal whose unit cell is the model's lattice.

    momenta: [n, 2], in units of 1/a. Each sets the twists to k times the size, and has no effect
        across a wall.
    count: the number of bands nearest to zero energy. By default all. Any that are infinite, as
        on the tangent's pole or beside a zigzag wall, are left out and NaN stands at the end.
    comm: the ranks that share out the momenta.

    >>> tf.bands(tf.Model(tf.Lattice(1, 1)), [[np.pi / 2, 0]]).round(6)  # in units of ħv/a
    array([[-2.,  2.]])
    """
    group = resolve(comm)
    return find_bands(band_request(system_of(model, "tf.bands"), momenta, count), group)


def find_bands(request: BandRequest, group: Comm) -> Array:
    model, cells, count = request.model, request.cells, request.wanted.count
    crystal = dataclasses.replace(model, lattice=model.lattice.at_momentum((0, 0)))

    def levels_of(cell: Geometry) -> Array:
        found = solve(crystal.as_unit_cell(cell), request.wanted, groups.own, keep_states=False)
        return np.pad(found.energies, (0, count - len(found.energies)), constant_values=np.nan)

    with grouped(group, layout(group.size, len(cells), model.cone_sites)) as groups:
        return np.reshape(groups.map(levels_of, cells), (len(cells), count))


def band_request(model: System, momenta: Any, count: Any) -> BandRequest:
    momenta = check.pairs("momenta", momenta, "[[0, 0], [0.1, 0]]")
    model.refuse_time_dependence("a spectrum")
    warn_of_seams(model)
    _warn_of_lost_twists(model)
    cells = []
    has_singular_metric = model.is_tangent and not model.uses_link_form
    for momentum in momenta:
        cells.append(model.lattice.at_momentum(momentum))
        if has_singular_metric and (cells[-1].has_pole(0) or cells[-1].has_pole(1)):
            raise InputError(
                "this folds onto k = π, where the tangent has its pole, and the paper's operator "
                "with flux is singular. Use the default scheme, or move the momentum a little.",
                "momenta",
                list(momentum),
            )
    wanted = model.components if count is None else check.whole("count", count)
    if wanted > model.components:
        problem = f"this lattice has only {model.components} levels. Ask for fewer."
        raise InputError(problem, "count", wanted)
    return BandRequest(model, momenta, cells, Nearest(wanted, 0))


def _warn_of_lost_twists(model: System) -> None:
    lattice = model.lattice
    for axis in filter(lattice.wraps, (0, 1)):
        name, twist = "xy"[axis], math.remainder(lattice.twist(axis), 2 * math.pi)
        if abs(twist) < 1e-12:
            continue
        shift = twist / lattice.size[axis]
        way_out = f"use a periodic boundary, and add twist/n{name} = {shift:.10g} to each k_{name}"
        if model.spinor.has_holes and abs(math.sin(twist)) > 1e-12:
            way_out = f'add "{twist:.10g} * ({name} == n{name} - 1)" to the vector_potential'
        warn_on_first_rank(
            f"lost twist along {name}",
            f"the momenta of bands replace the lattice's twists, so the boundary's twist of "
            f"{twist:.6g} along {name} is left out. To have it, {way_out}.",
        )
