"""Joins unitary scatterers by the star product, with many small blocks of one shape at a time.

The ports of a block are numbered along its left, right, bottom and top side, in this order, and
each edge of a cell may have several channels.
"""

import functools
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from tfmpi._types import Array
from tfmpi.solvers.transport.star import Inflow, Ports, Seam, star_product

Cells = Callable[[Array, Array], Array]  # the matrices [n, port, port] of the cells at (x[n], y[n])
Shape = tuple[int, int]


class Stack(NamedTuple):
    """Rows and columns stay in the order that the last join gave them, which saves copying."""

    matrices: Array
    labels: Array  # of the ports. Two ports that face each other have the same


class _Plan(NamedTuple):
    seams: list[Seam]  # of the two blocks
    labels: Array  # of the ports that remain


class Level(NamedTuple):
    """What one round of joins has to keep, so that states can be followed back down."""

    cells: Array | None  # the corners of the blocks that were single cells
    inflows: dict[Shape, list[Inflow]]  # of both halves


def joined(first: Stack, second: Stack, inflows: list[Inflow] | None = None) -> Stack:
    """What leaves either block by a port that they share enters the other."""
    seams, labels = plan_of_join(first.labels, second.labels)
    return Stack(star_product(first.matrices, second.matrices, seams[0], seams[1], inflows), labels)


def plan_of_join(*labels: Array) -> _Plan:
    return _plan(labels, [np.arange(len(own)) for own in labels])


def star(first: Array, second: Array) -> Array:
    """Stacks of two-sided matrices in series: the right of `first` on the left of `second`."""
    left, right = map(Ports, np.arange(first.shape[-1]).reshape(2, -1))
    return star_product(first, second, Seam(left, right), Seam(right, left))


def repeated(unit: Array, times: int) -> Array:
    """So many copies in series, by doubling."""
    if times == 1:
        return unit
    half = repeated(unit, times // 2)
    return star(star(half, half), unit) if times % 2 else star(half, half)


def halves(shape: Shape) -> tuple[int, Shape, Shape]:
    """The longer axis, and the shapes that halving it gives. The cut prefers multiples of 2, 4
    and 8, which leaves few different shapes among the many small blocks."""
    width, height = shape
    length = max(shape)
    unit = next(unit for unit in (8, 4, 2, 1) if unit < length)
    half = max(round(length / 2 / unit), 1) * unit
    if width >= height:
        return 0, (half, height), (width - half, height)
    return 1, (width, half), (width, height - half)


def blocks(
    cells: Cells, corners: dict[Shape, Array], levels: list[Level] | None = None
) -> dict[Shape, Stack]:
    """The blocks of each shape at the given lower-left corners, with their ports' numbers."""
    wanted: dict[Shape, list[Array]] = defaultdict(list)
    places: dict[Shape, list[tuple[Shape, slice]]] = defaultdict(list)
    for shape in corners.keys() - {(1, 1)}:
        axis, first, second = halves(shape)
        for part, offset in ((first, 0), (second, first[axis])):
            start = sum(map(len, wanted[part]))
            wanted[part].append(corners[shape] + offset * np.eye(2, dtype=int)[axis])
            places[shape].append((part, slice(start, start + len(corners[shape]))))
    below = {part: np.vstack(at) for part, at in wanted.items()}
    parts = blocks(cells, below, levels) if wanted else {}
    found, level = {}, Level(corners.get((1, 1)), {})
    if level.cells is not None:
        matrices = cells(*level.cells.T)
        found[1, 1] = Stack(matrices, np.arange(matrices.shape[1]))
    for shape, both in places.items():
        part = both[0][0]
        seams, labels = _plan_of_halves(shape, channels=len(parts[part].labels) // (2 * sum(part)))
        a, b = (parts[part].matrices[these] for part, these in both)
        inflows = None if levels is None else level.inflows.setdefault(shape, [])
        found[shape] = Stack(star_product(a, b, seams[0], seams[1], inflows), labels)
    if levels is not None:
        levels.append(level)
    return found


def down_to_cells(
    levels: list[Level], entering: dict[Shape, Array]
) -> Iterator[tuple[Array, Array]]:
    """From Σ a a† for the blocks of each shape, that for their cells, with the cells' corners."""
    for level in reversed(levels):
        if level.cells is not None:
            yield level.cells, entering[1, 1]
        parts = defaultdict(list)
        for shape, inflows in level.inflows.items():
            for part, inflow in zip(halves(shape)[1:], inflows, strict=True):
                parts[part].append(inflow.passed_down(entering[shape]))
        entering = {part: np.concatenate(stacks) for part, stacks in parts.items()}


def _plan(labels: Sequence[Array], rims: Sequence[Array]) -> _Plan:
    """`rims` list each block's ports as they lie around it. The result keeps to that order, so
    that the next join finds its ports in few runs."""
    around = [own[rim] for own, rim in zip(labels, rims, strict=True)]
    shared = np.intersect1d(around[0], around[1], assume_unique=True, return_indices=True)[1:]
    along_first = np.argsort(shared[0])
    seams = []
    for rim, places in zip(rims, shared, strict=True):
        kept = np.delete(np.arange(len(rim)), places)
        kept = np.roll(kept, -np.searchsorted(kept, places.max(initial=0)))
        seams.append(Seam(Ports(rim[kept]), Ports(rim[places[along_first]])))
    remaining = [own[seam.kept.numbers] for own, seam in zip(labels, seams, strict=True)]
    return _Plan(seams, np.concatenate(remaining))


@functools.lru_cache(maxsize=1024)
def _plan_of_halves(shape: Shape, channels: int) -> _Plan:
    labels, rims = [], []
    for which, part in enumerate(halves(shape)[1:]):
        numbers = _numbers_in(shape, which, channels)
        if part == (1, 1):
            left, right, bottom, top = np.arange(4 * channels).reshape(4, channels)
            labels.append(numbers)
            rims.append(np.concatenate([left[::-1], bottom, right, top[::-1]]))
        else:
            labels.append(numbers[_plan_of_halves(part, channels).labels])
            rims.append(np.arange(len(numbers)))
    return _plan(labels, rims)


def _numbers_in(shape: Shape, which: int, channels: int) -> Array:
    """The number that each port of one half has in the whole. On the seam they are negative."""
    axis, first, _ = halves(shape)
    lengths = [0, *(channels * length for length in (shape[1], shape[1], shape[0], shape[0]))]
    sides = [np.arange(*ends) for ends in pairwise(accumulate(lengths))]
    seam = 2 * axis + 1 - which
    sides[seam] = -1 - np.arange(len(sides[seam]))
    for side in (2 - 2 * axis, 3 - 2 * axis):
        sides[side] = np.split(sides[side], [channels * first[axis]])[which]
    return np.concatenate(sides)
