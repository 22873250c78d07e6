"""tf.bands: the levels of a unit cell against momentum."""

from typing import Any

import numpy as np

from tfmpi import _arguments as check
from tfmpi._types import Array
from tfmpi.errors import InputError
from tfmpi.model.model import Model
from tfmpi.model.units import ENERGY, MOMENTUM
from tfmpi.parallel.comm import Comm
from tfmpi.parallel.groups import grouped
from tfmpi.solvers.result import Result, output, positions
from tfmpi.solvers.section import Calculation, Pairs, as_array, section
from tfmpi.solvers.spectrum.crystal import Crystal
from tfmpi.solvers.spectrum.request import Nearest
from tfmpi.solvers.spectrum.solve import solve


class Bands(Result):
    energies: Array = output("momentum band", "energy", ENERGY, "$E$", view="first")
    weights: Array = output("momentum band", "weight in the central harmonic", role="detail")
    momenta: Array = positions("momentum xy", "momentum", MOMENTUM)


@as_array("energies")
@section
def bands(
    model: Model, momenta: Pairs, count: int | None = None, comm: Any = None, *, near: float = 0.0
) -> Calculation[Bands]:
    """Energies [momentum, band] of the crystal whose unit cell is the model's lattice.

    momenta: [n, 2], in units of 1/a. Each sets the twists to k times the size, and has no effect
        across a wall.
    count: the number of bands nearest to `near`. By default all. Any that are infinite, as on the
        tangent's pole or beside a zigzag wall, are left out and NaN stands at the end.
    near: the energy to which they are nearest, in units of ħv/a.
    comm: the ranks that share out the momenta.

    >>> tf.bands(tf.Model(tf.Lattice(1, 1)), [[np.pi / 2, 0]]).round(6)  # in units of ħv/a
    array([[-2.,  2.]])
    """
    system, momenta = model.system, check.pairs("momenta", momenta, "[[0, 0], [0.1, 0]]")
    crystal = Crystal(system)
    for momentum in momenta:
        crystal.cell(momentum)  # which may refuse it
    count = system.components if count is None else check.whole("count", count)
    if count > system.components:
        problem = f"this lattice has only {system.components} levels. Ask for fewer."
        raise InputError(problem, "count", count)
    wanted = Nearest(count, check.real("near", near))

    def solve_all(group: Comm) -> Bands:
        def levels_at(momentum: tuple[float, float]) -> Array:
            found = solve(crystal.at(momentum), wanted, groups.own, keep_states=False)
            missing = (0, 0), (0, wanted.count - len(found.energies))
            return np.pad([found.energies, found.weights], missing, constant_values=np.nan)

        with grouped(group, crystal.layout(group.size, len(momenta))) as groups:
            energies, weights = np.stack(groups.map(levels_at, momenta), axis=1)
        return Bands(energies, weights, np.array(momenta))

    def memory(ranks: int) -> float:
        results = 24.0 * ranks * len(momenta) * wanted.count
        return results + crystal.memory(wanted, ranks, len(momenta))

    axes, without = {"momenta": np.array(momenta)}, [] if system.drive else ["weights"]
    return Calculation(solve_all, memory, axes, sizes={"band": count}, without=without)
