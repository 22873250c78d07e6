"""The scattering matrix between the open ports on the sides of a network.

The rectangle is halved down to tiles that are about square. Each tile closes its walls and rings
before it is joined to the next, so that a long wire costs time in proportion to its length. Ranks
join a stretch each, and then their results in pairs.
"""

import functools
import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tfmpi._types import Array
from tfmpi.parallel.comm import Comm
from tfmpi.parallel.slab import shares
from tfmpi.solvers.transport import network
from tfmpi.solvers.transport.network import Cells, Level, Shape, Stack
from tfmpi.solvers.transport.star import Inflow, Ports, Seam, own_rows, reordered, seam_rows

_MAX_TILE_AREA = 2**14  # over the squared number of channels; tiles are made so many at a time
_MIN_TILE_LENGTH = 24

Tile = tuple[int, int, Shape]


@dataclass(frozen=True)
class Side:
    """Both arrays are [cell, channel]. A port that is not open returns its reflection."""

    ports: Array  # the place of each open port in the result, and otherwise −1
    reflections: Array


class _Part(NamedTuple):
    """A piece of the network: how waves enter it from the next larger one, and its own pieces."""

    inflow: Inflow
    parts: "list[_Part]"  # none for a tile


class Network:
    """`sides` are left, right, bottom and top. Those of an axis that wraps are None.

    matrix: the scattering matrix, on all ranks of `comm`. Each needs the cells of its `own_tile`.
    """

    def __init__(
        self,
        cells: Cells,
        size: Shape,
        channels: int,
        sides: list[Side | None],
        comm: Comm | None = None,
        keeps_states: bool = False,
    ) -> None:
        comm = comm or Comm()
        own = own_tile(size, comm)
        joiner = _Joiner(cells, size, channels, sides, [own], keeps_states)
        (matrices, self._labels), self._parts = _solved_together(joiner, own, comm)
        self._batches = joiner.batches
        self.matrix = reordered(matrices[0], np.argsort(self._labels))

    def entering_cells(self, incoming: Array) -> Iterator[tuple[Array, Array]]:
        """For states with the amplitudes [open port, state], some of this rank's cells at a time:
        their corners, and Σ a a† over the states, for the amplitudes a that enter them."""
        amplitudes = incoming[self._labels]
        tiles = _down_to_tiles(self._parts, (amplitudes @ amplitudes.conj().T)[None])
        for batch, levels in self._batches:
            by_shape = defaultdict(list)
            for _, _, shape in batch:
                by_shape[shape].append(next(tiles))
            entering = {shape: np.concatenate(stacks) for shape, stacks in by_shape.items()}
            yield from network.down_to_cells(levels, entering)


class _Joiner:
    """Joins the cells of the given pieces of a network, which must be solved in that order."""

    def __init__(
        self,
        cells: Cells,
        size: Shape,
        channels: int,
        sides: list[Side | None],
        pieces: list[Tile],
        keeps_states: bool = False,
    ) -> None:
        _keep_freed_memory()
        self._boundary_of = functools.partial(_boundary, size=size, channels=channels, sides=sides)
        self._max_area, self._keeps_states = _MAX_TILE_AREA // channels**2, keeps_states
        self.batches: list[tuple[list[Tile], list[Level]]] = []
        tiles = [tile for piece in pieces for tile in _tiles(piece, self._max_area)]
        batches = self.batches if keeps_states else None
        self._tile_matrices = _solve_tiles(cells, tiles, self._max_area, batches)

    def solved(self, tile: Tile) -> tuple[Stack, list[_Part]]:
        inflows: list[Inflow] = []
        if _is_tile(tile[2], self._max_area):
            matrix, numbers = next(self._tile_matrices)
            labels, reflections = self._boundary_of(tile)
            closed = _without_inner_ports(matrix, labels[numbers], reflections[numbers], inflows)
            return closed, self.kept(inflows, [[]])
        (first, parts_of_first), (second, parts_of_second) = map(self.solved, _halves(tile))
        whole = network.joined(first, second, inflows)
        return whole, self.kept(inflows, [parts_of_first, parts_of_second])

    def kept(self, inflows: list[Inflow], parts: list[list[_Part]]) -> list[_Part]:
        return list(map(_Part, inflows, parts)) if self._keeps_states else []


def _solved_together(joiner: _Joiner, own: Tile, comm: Comm) -> tuple[Stack, list[_Part]]:
    """Each half of the ranks joins its stretch. Then each rank finds some rows of the whole."""
    if comm.size == 1:
        return joiner.solved(own)
    is_first = comm.rank < comm.size // 2
    with comm.subgroup(int(is_first)) as half:
        (matrix, labels), parts = comm.raising_together(_solved_together, joiner, own, half)
        roots = 0, comm.size // 2
        side = 0 if is_first else 1
        seams, labels = network.plan_of_join(*(comm.broadcast(labels, root) for root in roots))
        mine = seam_rows(matrix, seams[side])
        other = [comm.broadcast(mine, root) for root in roots][1 - side]
        rows = shares(len(seams[side].kept), half.size)[half.rank]
        found, inflow = comm.raising_together(own_rows, matrix, seams[side], other, is_first, rows)
    return Stack(comm.concatenate(found[0])[None], labels), joiner.kept([inflow], [parts])


def _solve_tiles(
    cells: Cells,
    tiles: list[Tile],
    max_area: int,
    kept: list[tuple[list[Tile], list[Level]]] | None,
) -> Iterator[tuple[Array, Array]]:
    """The matrix of each tile in turn, and the numbers of its ports."""
    count = max(max_area // math.prod(tiles[0][2]), 1)
    for first in range(0, len(tiles), count):
        batch, levels = tiles[first : first + count], list[Level]()
        corners = {
            shape: np.array([tile[:2] for tile in batch if tile[2] == shape])
            for shape in {tile[2] for tile in batch}
        }
        stacks = network.blocks(cells, corners, None if kept is None else levels)
        if kept is not None:
            kept.append((batch, levels))
        made = {shape: iter(stack.matrices) for shape, stack in stacks.items()}
        yield from ((next(made[shape]), stacks[shape].labels) for _, _, shape in batch)


def slices(
    cells: Cells, size: Shape, channels: int, sides: list[Side | None], length: int
) -> list[Array]:
    """The matrices of a strip's pieces of this length, from its left end on. `sides` are its bottom
    and top. The ports are ordered by end, cell and channel."""
    width, height = size
    pieces = [(x, 0, (min(length, width - x), height)) for x in range(0, width, length)]
    # With a line to spare, both ends of every piece are inner edges.
    joiner = _Joiner(cells, (width + 1, height), channels, [None, None, *sides], pieces)
    stacks = (joiner.solved(piece)[0] for piece in pieces)
    return [reordered(matrices[0], np.argsort(-labels)) for matrices, labels in stacks]


def own_tile(size: Shape, comm: Comm) -> Tile:
    """The ranks are halved again and again, and the longer axis with them. They are at most as many
    as that has cells."""
    corner, shape, ranks = [0, 0], list(size), range(comm.size)
    while len(ranks) > 1:
        axis = 1 if shape[1] > shape[0] else 0
        half = len(ranks) // 2
        length = shape[axis] * half // len(ranks)
        if comm.rank in ranks[:half]:
            ranks, shape[axis] = ranks[:half], length
        else:
            ranks, shape[axis] = ranks[half:], shape[axis] - length
            corner[axis] += length
    return corner[0], corner[1], (shape[0], shape[1])


def _down_to_tiles(parts: list[_Part], entering: Array) -> Iterator[Array]:
    if not parts:
        yield entering
    for inflow, own_parts in parts:
        yield from _down_to_tiles(own_parts, inflow.passed_down(entering))


def _keep_freed_memory() -> None:
    """The joins free and allocate some megabytes again and again, and fresh pages from the kernel
    cost a sixth of the time. Once glibc has seen a block of up to 32 MiB freed, it holds on to
    twice as much (see M_MMAP_THRESHOLD in `man mallopt`). This one is never touched."""
    np.empty(31 * 2**20, np.uint8)


def _is_tile(shape: Shape, max_area: int) -> bool:
    is_square = max(shape) <= max(2 * min(shape), _MIN_TILE_LENGTH)
    return is_square and shape[0] * shape[1] <= max(max_area, 1)


def _halves(tile: Tile) -> tuple[Tile, Tile]:
    x, y, shape = tile
    axis, first, second = network.halves(shape)
    return (x, y, first), ((x, y + first[1], second) if axis else (x + first[0], y, second))


def _tiles(tile: Tile, max_area: int) -> Iterator[Tile]:
    if _is_tile(tile[2], max_area):
        yield tile
    else:
        for half in _halves(tile):
            yield from _tiles(half, max_area)


def _boundary(
    tile: Tile, size: Shape, channels: int, sides: list[Side | None]
) -> tuple[Array, Array]:
    """The label of each of a tile's ports, and its reflection if it ends at a wall, or else 0.

    An open port is labelled by its place in the result, and an inner edge by a negative number.
    """
    *corner, shape = tile
    labels, reflections = [], []
    for number, side in enumerate(sides):
        axis, is_high = divmod(number, 2)
        across = corner[axis] + is_high * shape[axis]
        along = corner[1 - axis] + np.arange(shape[1 - axis])
        edges = 2 * (across % size[axis] * size[1 - axis] + along) + axis
        inner = -1 - np.add.outer(channels * edges, np.arange(channels))
        if side is not None and across == is_high * size[axis]:
            labels.append(side.ports[along])
            reflections.append(np.where(side.ports[along] < 0, side.reflections[along], 0))
        else:
            labels.append(inner)
            reflections.append(np.zeros(inner.shape))
    return np.concatenate(labels).ravel(), np.concatenate(reflections).ravel()


def _without_inner_ports(
    matrix: Array, labels: Array, reflections: Array, inflows: list[Inflow]
) -> Stack:
    """Without the ports at walls, and those that meet another port of the same tile."""
    walls, free = np.flatnonzero(reflections), np.flatnonzero(reflections == 0)
    by_label = free[np.argsort(labels[free])]
    twins = np.flatnonzero(np.diff(labels[by_label]) == 0)
    leaving = np.concatenate([walls, by_label[twins], by_label[twins + 1]])
    entering = np.concatenate([walls, by_label[twins + 1], by_label[twins]])
    factors = np.concatenate([reflections[walls], np.ones(2 * len(twins))])
    kept = np.setdiff1d(free, leaving)
    returning = factors[:, None] * matrix[leaving]
    inner = np.linalg.solve(np.eye(len(leaving)) - returning[:, entering], returning[:, kept])
    inflows.append(Inflow(Seam(Ports(kept), Ports(entering)), 0, inner[None]))
    if not len(leaving):
        return Stack(matrix[None], labels)
    rows = matrix[kept]
    return Stack((rows[:, kept] + rows[:, entering] @ inner)[None], labels[kept])
