"""The scattering matrix between the open ports on the sides of a network.

The rectangle is halved down to tiles that are about square. Each tile closes its walls and rings
before it is joined to the next, so that a long wire costs time in proportion to its length.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from tfmpi._types import Array
from tfmpi.solvers.transport import network
from tfmpi.solvers.transport.network import Cells, Shape, Stack
from tfmpi.solvers.transport.star import reordered

_MAX_TILE_AREA = 2**14  # over the squared number of channels; tiles are made so many at a time
_MIN_TILE_LENGTH = 24

Tile = tuple[int, int, Shape]


@dataclass(frozen=True)
class Side:
    """Both arrays are [cell, channel]. A port that is not open returns its reflection."""

    ports: Array  # the place of each open port in the result, and otherwise −1
    reflections: Array


def scattering_matrix(cells: Cells, size: Shape, channels: int, sides: list[Side | None]) -> Array:
    """`sides` are left, right, bottom and top. Those of an axis that wraps are None."""
    _keep_freed_memory()
    max_area = _MAX_TILE_AREA // channels**2
    made = _made(cells, _tiles((0, 0, size), max_area), max_area)

    def solved(tile: Tile) -> Stack:
        if not _is_tile(tile[2], max_area):
            return network.joined(*map(solved, _halves(tile)))
        (matrix, numbers), boundary = next(made), _boundary(tile, size, channels, sides)
        return _closed(matrix, *(values[numbers] for values in boundary))

    matrices, labels = solved((0, 0, size))
    return reordered(matrices[0], np.argsort(labels))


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


def _made(cells: Cells, tiles: Iterator[Tile], max_area: int) -> Iterator[tuple[Array, Array]]:
    """The matrix of each tile in turn, and the numbers of its ports."""
    waiting = list(tiles)
    count = max(max_area // (waiting[0][2][0] * waiting[0][2][1]), 1)
    for first in range(0, len(waiting), count):
        batch = waiting[first : first + count]
        corners = {
            shape: np.array([tile[:2] for tile in batch if tile[2] == shape])
            for shape in {tile[2] for tile in batch}
        }
        stacks = network.blocks(cells, corners)
        made = {shape: iter(stack.matrices) for shape, stack in stacks.items()}
        yield from ((next(made[shape]), stacks[shape].labels) for _, _, shape in batch)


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


def _closed(matrix: Array, labels: Array, reflections: Array) -> Stack:
    """Without the ports at walls, and those that meet another port of the same tile."""
    walls, free = np.flatnonzero(reflections), np.flatnonzero(reflections == 0)
    by_label = free[np.argsort(labels[free])]
    twins = np.flatnonzero(np.diff(labels[by_label]) == 0)
    leaving = np.concatenate([walls, by_label[twins], by_label[twins + 1]])
    if not len(leaving):
        return Stack(matrix[None], labels)
    entering = np.concatenate([walls, by_label[twins + 1], by_label[twins]])
    factors = np.concatenate([reflections[walls], np.ones(2 * len(twins))])
    kept = np.setdiff1d(free, leaving)
    returning = factors[:, None] * matrix[leaving]
    inner = np.linalg.solve(np.eye(len(leaving)) - returning[:, entering], returning[:, kept])
    rows = matrix[kept]
    return Stack((rows[:, kept] + rows[:, entering] @ inner)[None], labels[kept])
