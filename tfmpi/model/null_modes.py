"""Vectors on which both H and P of the link form vanish, so that H − sP is singular for every s.

Such a vector is one spinor times (−1)^(x + y), carried along with the link phases. It exists on a
connected part of the sample if those phases let it close round every loop, and if every wall of
that part allows the spinor. It has no physical field. So adding 1 to the diagonal of H, at one
unknown where it is not zero, makes the pencil regular and changes nothing else.
"""

from collections.abc import Iterator

import numpy as np
from scipy.sparse import csgraph

from tfmpi._types import Array
from tfmpi.errors import InputError
from tfmpi.model.cell import PLAIN, Cell
from tfmpi.model.fields import chunks
from tfmpi.model.gauge import Gauge
from tfmpi.model.holes import graph_of, links_in_sample, parts
from tfmpi.model.lattice import Lattice
from tfmpi.model.system import System
from tfmpi.model.velocity import Velocity
from tfmpi.model.walls import wall_spinors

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
    is_full = lattice.sites == lattice.nx * lattice.ny
    if lattice.region is None:
        axes = _unknowns_to_pin(lattice, cell, [a for a in (0, 1) if not lattice.wraps(a)])
        is_possible = axes and cell is PLAIN and not system.terminals
        if is_possible and _closes_on_a_rectangle(lattice, gauge):
            yield from ((0, 0, axis) for axis in axes)
    elif is_full or any(_unknowns_to_pin(lattice, cell, [axis]) for axis in (0, 1)):
        is_removed = system.regulator.on(range(lattice.nx), time).mass != 0
        for terminal in system.terminals:
            is_removed[terminal.sites(lattice)] = True
        for (x, y), walled_axes in _parts_on_which_it_closes(lattice, gauge, is_removed):
            yield from ((x, y, axis) for axis in _unknowns_to_pin(lattice, cell, walled_axes))


def _unknowns_to_pin(lattice: Lattice, cell: Cell, walled_axes: list[int]) -> list[int]:
    """By their axis: both without walls, and else the larger of the spinor that all walls allow."""
    if not walled_axes:
        return [0, 1]
    first, *others = np.concatenate([wall_spinors(lattice, axis) for axis in walled_axes])
    if any(abs(np.linalg.det([first, other])) > TOLERANCE for other in others):
        return []
    return [int(np.argmax(abs(cell.spinors.conj() @ first)))]


def _is_whole_turn(phases: Array) -> Array:
    return np.asarray(abs(np.exp(1j * phases) - 1) < TOLERANCE)


def _closes_on_a_rectangle(lattice: Lattice, gauge: Gauge) -> bool:
    """Round every square, and round the lattice where it wraps. Needs a few lines at a time."""

    def closes_round(axis: int) -> bool:
        ring = lattice.cuts(lambda lines: gauge.links(lines)[axis], 1 - axis, range(1))
        return bool(_is_whole_turn(ring.sum() + np.pi * (ring.size % 2)))

    if lattice.wraps(1) and not closes_round(1):
        return False
    for lines in chunks(lattice.size, sites=2**13):  # in a field, the first few lines decide
        if not _is_whole_turn(gauge.flux(lines)[lattice.squares_in_box(lines)]).all():
            return False
    return not lattice.wraps(0) or closes_round(0)


def _parts_on_which_it_closes(
    lattice: Lattice, gauge: Gauge, is_removed: Array
) -> Iterator[tuple[tuple[int, int], list[int]]]:
    """Of each such part of a shape, unless one of its cells removes the vector: one cell, and the
    axes along which it has walls."""
    links, lines = links_in_sample(lattice), range(lattice.nx)
    site, part = np.arange(links[0].size).reshape(lattice.size), parts(links)
    starts = np.concatenate([site[joined] for joined in links])
    ends = np.concatenate([np.roll(site, -1, axis)[links[axis]] for axis in (0, 1)])
    steps, inside = np.pi - np.array(gauge.links(lines))[links], lattice.inside(lines)

    roots = site[inside][np.unique(part[inside], return_index=True)[1]]
    parent = csgraph.dijkstra(
        graph_of(links), directed=False, indices=roots, min_only=True, return_predecessors=True
    )[1]
    # Each cell's phase relative to its parent, and then by doubling to its root.
    phase = np.ones(site.size, complex)
    for child, other, sign in ((ends, starts, 1), (starts, ends, -1)):
        is_branch = parent[child] == other
        phase[child[is_branch]] = np.exp(1j * sign * steps[is_branch])
    parent = np.where(parent < 0, site.ravel(), parent)
    while (parent != parent[parent]).any():
        phase, parent = phase * phase[parent], parent[parent]

    fails = ~_is_whole_turn(np.angle(phase[starts] / phase[ends]) + steps)
    walled = [set(part[inside & ~joined]) for joined in links]
    for root in np.setdiff1d(roots, np.append(parent[starts[fails]], parent[site[is_removed]])):
        x, y = divmod(int(root), lattice.ny)
        yield (x, y), [axis for axis in (0, 1) if part[x, y] in walled[axis]]
