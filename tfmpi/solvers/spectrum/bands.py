"""tf.bands: the levels of a unit cell against momentum."""

from typing import Any

import numpy as np

from tfmpi import _arguments as check
from tfmpi._types import Array
from tfmpi.errors import InputError
from tfmpi.model.lattice import Lattice, Wall
from tfmpi.model.model import Model, refuse_other_than_model
from tfmpi.parallel.comm import resolve
from tfmpi.solvers.spectrum.request import Nearest
from tfmpi.solvers.spectrum.solve import solve


def bands(model: Model, momenta: Any, count: int | None = None, comm: Any = None) -> Array:
    """Energies [momentum, band] of the crystal whose unit cell is the model's lattice.

    momenta: [n, 2]. Each sets the twists to k times the size; across a wall it has no effect.
    count: the number of bands nearest to zero energy. By default all. Any that are infinite, as
        on the tangent's pole or beside a zigzag wall, are left out and NaN stands at the end.
    """
    group = resolve(comm)
    cells, request = band_request(model, momenta, count)

    def levels_of(cell: Lattice) -> Array:
        found = solve(model.replace(lattice=cell), request, group.alone(), False).energies
        return np.pad(found, (0, request.count - len(found)), constant_values=np.nan)

    mine = group.each(lambda: [levels_of(cell) for cell in cells[group.rank :: group.size]])
    energies = np.empty((len(cells), request.count))
    for rank, share in enumerate(group.allgather(mine)):
        energies[rank :: group.size] = np.reshape(share, (-1, request.count))
    return energies


def band_request(model: Model, momenta: Any, count: Any) -> tuple[list[Lattice], Nearest]:
    """The twisted lattice for each momentum, and the bands that are wanted."""
    refuse_other_than_model(model, "tf.bands")
    if np.ndim(np.asarray(momenta, object)) != 2 or not len(momenta):
        raise InputError("give a list of pairs, such as [[0, 0], [0.1, 0]].", "momenta", momenta)
    model._refuse_time_dependence("a spectrum")
    lattice, cells = model.lattice, []
    has_singular_metric = model._is_tangent and not model._uses_link_form
    for momentum in momenta:
        pairs = zip(lattice._ends, check.pair("momenta", momentum), lattice._size, strict=True)
        ends = tuple(end if isinstance(end, Wall) else k * size for end, k, size in pairs)
        cells.append(Lattice(*lattice._size, ends, lattice.shape))
        if has_singular_metric and (cells[-1]._has_pole(0) or cells[-1]._has_pole(1)):
            raise InputError(
                "this folds onto k = π, where the tangent has its pole, and the paper's operator "
                'with flux is singular. Use scheme = "link", or move the momentum a little.',
                "momenta",
                [float(k) for k in momentum],
            )
    wanted = 2 * lattice._sites if count is None else check.whole("count", count)
    if wanted > 2 * lattice._sites:
        problem = f"this lattice has only {2 * lattice._sites} levels. Ask for fewer."
        raise InputError(problem, "count", wanted)
    return cells, Nearest(wanted, 0)
