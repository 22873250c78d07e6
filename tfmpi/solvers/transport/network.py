"""The scattering matrix between the open ports on the sides of a rectangle of unitary cells.

The rectangle is halved down to tiles that are about square, and those down to cells, with all
blocks of one shape at a time. Each tile closes its walls and rings before it is joined to the next,
so that a long wire costs time in proportion to its length. Ranks join a stretch each, and then
their results in pairs.
"""

import functools
import math
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from tfmpi._types import Array
from tfmpi.parallel.comm import Comm
from tfmpi.parallel.slab import shares
from tfmpi.solvers.transport import star
from tfmpi.solvers.transport.star import Scatterer, Seam

_MAX_TILE_AREA = 2**14  # over the squared number of channels; tiles are made so many at a time
_MIN_TILE_LENGTH = 24
_MAX_HEIGHT = 2**28  # in the numbering of the edges
_FIRST_INNER = 2**40  # of the labels, beyond those of all open ports

# The matrices [n, port, port] of the cells at (x[n], y[n]). The ports are those of the left, right,
# bottom and top edge, and each edge may have several channels.
Cells = Callable[[Array, Array], Array]
Shape = tuple[int, int]
Tile = tuple[int, int, Shape]  # with its lower-left corner


class Side(NamedTuple):
    """Both arrays are [cell, channel]. A port that is not open returns its reflection."""

    ports: Array  # the place of each open port in the result, and otherwise −1
    reflections: Array


@dataclass(frozen=True)
class Network:
    """`sides` are left, right, bottom and top. Those of an axis that wraps are None."""

    cells: Cells
    size: Shape
    channels: int
    sides: list[Side | None]

    def matrix(self, comm: Comm) -> Array:
        """On all ranks. Each needs the cells of its `own_tile`."""
        return self._shared(own_tile(self.size, comm), comm).sorted().matrix

    def solved(self, pieces: list[Tile]) -> list[Scatterer]:
        """An open port is labelled by its place in the result. Inner edges come after those, in
        the order of x, y and channel."""
        _keep_freed_memory()
        tiles = self._solved_tiles([tile for piece in pieces for tile in self._tiles(piece)])
        return [self._joined(piece, tiles) for piece in pieces]

    def _shared(self, own: Tile, comm: Comm) -> Scatterer:
        """Each half of the ranks joins its stretch. Then each rank finds some rows of the whole."""
        if comm.size == 1:
            return self.solved([own])[0]
        roots, side = (0, comm.size // 2), int(comm.rank >= comm.size // 2)
        with comm.subgroup(side) as half:
            matrix, labels = comm.raising_together(self._shared, own, half)
        first, second, labels = star.plan_of_join(*(comm.broadcast(labels, n) for n in roots))
        seam = (first, second)[side]
        mine = star.seam_rows(matrix, seam)
        other = [comm.broadcast(mine, root) for root in roots][1 - side]
        ports = seam.kept[shares(len(seam.kept), half.size)[half.rank]]
        rows = comm.raising_together(star.rows_of_product, matrix, seam, other, ports)
        if side:  # which has its own columns first
            rows = np.roll(rows, len(first.kept), axis=1)
        return Scatterer(comm.concatenate(rows), labels)

    def _is_tile(self, shape: Shape) -> bool:
        is_square = max(shape) <= max(2 * min(shape), _MIN_TILE_LENGTH)
        return is_square and math.prod(shape) <= max(_MAX_TILE_AREA // self.channels**2, 1)

    def _tiles(self, piece: Tile) -> list[Tile]:
        if self._is_tile(piece[2]):
            return [piece]
        return [tile for half in _halves(piece) for tile in self._tiles(half)]

    def _joined(self, piece: Tile, tiles: Iterator[Scatterer]) -> Scatterer:
        if self._is_tile(piece[2]):
            return next(tiles)
        return star.joined(*(self._joined(half, tiles) for half in _halves(piece)))

    def _solved_tiles(self, tiles: list[Tile]) -> Iterator[Scatterer]:
        count = max(_MAX_TILE_AREA // self.channels**2 // math.prod(tiles[0][2]), 1)
        for first in range(0, len(tiles), count):
            batch = tiles[first : first + count]
            made = {shape: iter(stack) for shape, stack in self._blocks(batch).items()}
            for tile in batch:
                yield _without_inner_ports(next(made[tile[2]]), *self._boundary(tile))

    def _blocks(self, tiles: list[Tile]) -> dict[Shape, Array]:
        """The matrices of the tiles of each shape."""
        (x, y, _), found = tiles[0], dict[Shape, Array]()
        for cells, joins in _rounds(tuple((a - x, b - y, shape) for a, b, shape in tiles)):
            parts, found = found, {}
            if len(cells):
                found[1, 1] = self.cells(cells[:, 0] + x, cells[:, 1] + y)
            for shape, both in joins.items():
                a, b = (parts[part][these] for part, these in both)
                found[shape] = star.star_product(a, b, *_plan(shape, self.channels)[:2])
        return found

    def _boundary(self, tile: Tile) -> tuple[Array, Array]:
        """The label of each of a tile's ports, which is −1 at a wall, and its reflection there."""
        edge, channel = np.divmod(_labels(tile, self.channels), self.channels)
        x, y = place = np.divmod(edge // 2, _MAX_HEIGHT)
        wrapped = _edge(x % self.size[0], y % self.size[1], edge % 2)
        labels = _FIRST_INNER + self.channels * wrapped + channel
        reflections = np.zeros(len(labels), complex)
        for number, side in enumerate(self.sides):
            axis, is_high = divmod(number, 2)
            if side is not None:
                is_on = (edge % 2 == axis) & (place[axis] == is_high * self.size[axis])
                own = place[1 - axis][is_on], channel[is_on]
                labels[is_on], reflections[is_on] = side.ports[own], side.reflections[own]
        return labels, reflections if reflections.imag.any() else reflections.real


@functools.lru_cache(maxsize=16)
def _rounds(tiles: tuple[Tile, ...]) -> list[tuple[Array, dict[Shape, list[tuple[Shape, slice]]]]]:
    """From the cells up to these tiles. Each round makes some cells [cell, axis], and the blocks of
    each shape from two stretches of those that the round before has made."""
    corners, rounds = defaultdict(list), []
    for x, y, shape in tiles:
        corners[shape].append(np.array([[x, y]]))
    while corners:
        wanted: defaultdict[Shape, list[Array]] = defaultdict(list)
        joins = defaultdict(list)
        for shape in corners.keys() - {(1, 1)}:
            own = np.vstack(corners[shape])
            for x, y, part in _halves((0, 0, shape)):
                start = sum(map(len, wanted[part]))
                wanted[part].append(own + np.array([x, y]))
                joins[shape].append((part, slice(start, start + len(own))))
        rounds.append((np.vstack([np.empty((0, 2), int), *corners[1, 1]]), dict(joins)))
        corners = wanted
    return rounds[::-1]


def own_tile(size: Shape, comm: Comm) -> Tile:
    """The ranks are halved again and again, and the longer axis with them. They are at most as many
    as that has cells."""
    tile, ranks = (0, 0, size), range(comm.size)
    while len(ranks) > 1:
        half = len(ranks) // 2
        first, second = _cut(tile, max(tile[2]) * half // len(ranks))
        tile, ranks = (first, ranks[:half]) if comm.rank in ranks[:half] else (second, ranks[half:])
    return tile


def _halves(tile: Tile) -> tuple[Tile, Tile]:
    """The cut prefers multiples of 2, 4 and 8, which leaves few different shapes among the many
    small blocks."""
    length = max(tile[2])
    unit = next(unit for unit in (8, 4, 2, 1) if unit < length)
    return _cut(tile, max(round(length / 2 / unit), 1) * unit)


def _cut(tile: Tile, length: int) -> tuple[Tile, Tile]:
    """So far along the longer axis."""
    x, y, (width, height) = tile
    if width >= height:
        return (x, y, (length, height)), (x + length, y, (width - length, height))
    return (x, y, (width, length)), (x, y + length, (width, height - length))


def _edge(x: Any, y: Any, axis: Any) -> Any:
    """The number of the left (0) or the bottom (1) edge of a cell."""
    return 2 * (x * _MAX_HEIGHT + y) + axis


def _labels(tile: Tile, channels: int) -> Array:
    """Of a block's ports in the order of its matrix: they count the channels of all edges."""
    x, y, shape = tile
    if shape != (1, 1):
        return np.asarray(_plan(shape, channels)[2] + channels * _edge(x, y, 0))
    edges = np.array([_edge(x, y, 0), _edge(x + 1, y, 0), _edge(x, y, 1), _edge(x, y + 1, 1)])
    return np.ravel(channels * edges[:, None] + np.arange(channels))


@functools.lru_cache(maxsize=1024)
def _plan(shape: Shape, channels: int) -> tuple[Seam, Seam, Array]:
    """For the halves of a block at the origin."""
    return star.plan_of_join(*(_labels(half, channels) for half in _halves((0, 0, shape))))


def _without_inner_ports(matrix: Array, labels: Array, reflections: Array) -> Scatterer:
    """Without the ports at walls, and those that meet another port of the same tile."""
    walls, free = np.flatnonzero(labels < 0), np.flatnonzero(labels >= 0)
    by_label = free[np.argsort(labels[free])]
    twins = np.flatnonzero(np.diff(labels[by_label]) == 0)
    leaving = np.concatenate([walls, by_label[twins], by_label[twins + 1]])
    if not len(leaving):
        return Scatterer(matrix, labels)
    entering = np.concatenate([walls, by_label[twins + 1], by_label[twins]])
    factors = np.concatenate([reflections[walls], np.ones(2 * len(twins))])
    kept = np.setdiff1d(free, leaving)
    returning, rows = factors[:, None] * matrix[leaving], matrix[kept]
    inner = np.linalg.solve(np.eye(len(leaving)) - returning[:, entering], returning[:, kept])
    return Scatterer(rows[:, kept] + rows[:, entering] @ inner, labels[kept])


def _keep_freed_memory() -> None:
    """The joins free and allocate some megabytes again and again, and fresh pages from the kernel
    cost a sixth of the time. Once glibc has seen a block of up to 32 MiB freed, it holds on to
    twice as much (see M_MMAP_THRESHOLD in `man mallopt`). This one is never touched."""
    np.empty(31 * 2**20, np.uint8)
