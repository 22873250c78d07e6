"""Vectors on which both H and P of the link form vanish, so that H − sP is singular for every s.

Such a vector is one spinor times (−1)^(x + y), carried along with the link phases. It exists on a
connected part of the sample if those phases let it close round every loop, and if every wall of
that part allows the spinor. It has no physical field. So adding 1 to the diagonal of H, at one
unknown where it is not zero, makes the pencil regular and changes nothing else.
"""

from collections.abc import Iterator

import numpy as np
from scipy.sparse import csgraph

from tfmpi._sparse import csr
from tfmpi._types import Array
from tfmpi.errors import InputError
from tfmpi.model.cell import PLAIN, Cell
from tfmpi.model.fields import chunks
from tfmpi.model.gauge import Gauge
from tfmpi.model.lattice import Lattice
from tfmpi.model.system import System
from tfmpi.model.velocity import Velocity
from tfmpi.model.walls import open_links, wall_spinors

TOLERANCE = 1e-11  # on a phase or a wall's angle


def pinned_edges(system: System, time: float = 0.0) -> list[tuple[int, int, int]]:
    """One unknown (x, y, axis) for each such vector. A contact or a regulator removes it too."""
    edges, velocity = list(_of_a_plain_cone(system, time)), system.velocity
    if edges and velocity.is_tilted and system.lattice.has_walls:
        problem = "between these walls a tilt gives the lattice's second cone a spurious level."
        raise InputError(f'{problem} Use the usual "wall", or give a regulator.', "tilt")
    if edges and velocity.changes_shape(0, time):
        refuse_change_of_shape(velocity, 1, time)
    return edges


def refuse_change_of_shape(velocity: Velocity, axis: int, time: float = 0.0) -> None:
    """Along an axis that has the momentum π. The vector would then get a physical field."""
    if velocity.changes_shape(axis, time):
        raise InputError(
            "with the momentum π, an anisotropy or a tilt that varies gives the lattice's second "
            'cone a spurious level. Use an odd periodic size, another twist, or the usual "wall".',
            "tilt" if velocity.is_tilted else "velocity",
        )


def _of_a_plain_cone(system: System, time: float) -> Iterator[tuple[int, int, int]]:
    lattice, gauge, cell = system.lattice, system.gauge_at(time), system.cell_at(time)
    if lattice.region is None:
        spinors = _allowed_spinors(lattice, [axis for axis in (0, 1) if not lattice.wraps(axis)])
        if cell is PLAIN and spinors and not system.terminals:
            is_closed = _closes_on_a_rectangle(lattice, gauge)
            yield from ((0, 0, axis) for axis in _largest_unknowns(cell, spinors) if is_closed)
    elif any(_allowed_spinors(lattice, [axis]) for axis in (0, 1)) or _is_full(lattice):
        is_regulated = system.regulator.on(range(lattice.nx), time).mass != 0
        for (x, y), walled_axes, cells in _parts_on_which_it_closes(lattice, gauge):
            is_open = any(cells[terminal.sites(lattice)].any() for terminal in system.terminals)
            if not (is_open or is_regulated[cells].any()):
                spinors = _allowed_spinors(lattice, walled_axes)
                yield from ((x, y, axis) for axis in _largest_unknowns(cell, spinors))


def _is_full(lattice: Lattice) -> bool:
    return lattice.sites == lattice.nx * lattice.ny


def _allowed_spinors(lattice: Lattice, walled_axes: list[int]) -> list[Array]:
    """A basis of those that all these walls allow."""
    if not walled_axes:
        return list(np.eye(2))
    first, *others = np.concatenate([wall_spinors(lattice, axis) for axis in walled_axes])
    if any(abs(np.linalg.det([first, other])) > TOLERANCE for other in others):
        return []
    return [first]


def _largest_unknowns(cell: Cell, spinors: list[Array]) -> list[int]:
    """By their axis: both for two spinors, and for one spinor that of which it has more."""
    if len(spinors) == 1:
        return [int(np.argmax(abs(cell.spinors.conj() @ spinors[0])))]
    return list(range(len(spinors)))


def _is_whole_turn(phases: Array) -> Array:
    return np.asarray(abs(np.exp(1j * phases) - 1) < TOLERANCE)


def _closes_on_a_rectangle(lattice: Lattice, gauge: Gauge) -> bool:
    """Round every square, and round the lattice where it wraps. Needs a few lines at a time."""
    nx, ny = lattice.size
    around = [np.pi * (nx % 2), np.pi * (ny % 2) + gauge.links(range(1))[1].sum()]
    if lattice.wraps(1) and not _is_whole_turn(around[1]):
        return False
    squares_x, squares_y = (n if lattice.wraps(axis) else n - 1 for axis, n in enumerate((nx, ny)))
    for lines in chunks(lattice.size, sites=2**13):  # in a field, the first few lines decide
        a_x, a_y = gauge.links(range(lines.start, lines.stop + 1))
        flux = a_x[:-1] + a_y[1:] - np.roll(a_x[:-1], -1, axis=1) - a_y[:-1]
        if not _is_whole_turn(flux[: squares_x - lines.start, :squares_y]).all():
            return False
        around[0] += a_x[:-1, 0].sum()
    return bool(not lattice.wraps(0) or _is_whole_turn(around[0]))


def _parts_on_which_it_closes(
    lattice: Lattice, gauge: Gauge
) -> Iterator[tuple[tuple[int, int], list[int], Array]]:
    """Of each such part of a shape: one cell, the axes along which it has walls, and all cells."""
    lines, sites = range(lattice.nx), lattice.nx * lattice.ny
    site, inside = np.arange(sites).reshape(lattice.size), lattice.inside(lines)
    onward = [open_links(lattice, lines, axis)[1] for axis in (0, 1)]
    starts = np.concatenate([site[joined] for joined in onward])
    ends = np.concatenate([np.roll(site, -1, axis)[onward[axis]] for axis in (0, 1)])
    steps = np.pi - np.concatenate([a[j] for a, j in zip(gauge.links(lines), onward, strict=True)])

    graph = csr((np.ones(len(starts)), (starts, ends)), (sites, sites))
    part = csgraph.connected_components(graph, directed=False)[1]
    roots = site[inside][np.unique(part[site[inside]], return_index=True)[1]]
    parent = csgraph.dijkstra(
        graph, directed=False, indices=roots, min_only=True, return_predecessors=True
    )[1]
    # Each cell's phase relative to its parent, and then by doubling to its root.
    phase = np.ones(sites, complex)
    for child, other, sign in ((ends, starts, 1), (starts, ends, -1)):
        is_branch = parent[child] == other
        phase[child[is_branch]] = np.exp(1j * sign * steps[is_branch])
    parent = np.where(parent < 0, site.ravel(), parent)
    while (parent != parent[parent]).any():
        phase, parent = phase * phase[parent], parent[parent]

    fails = ~_is_whole_turn(np.angle(phase[starts] / phase[ends]) + steps)
    walled = [set(part[site[inside & ~joined]]) for joined in onward]
    for root in roots[~np.isin(part[roots], part[starts[fails]])]:
        x, y = divmod(int(root), lattice.ny)
        axes = [axis for axis in (0, 1) if part[root] in walled[axis]]
        yield (x, y), axes, (part == part[root]).reshape(lattice.size)
