"""Joins unitary scatterers by the star product, with many small blocks of one shape at a time.

The ports of a block are numbered along its left, right, bottom and top side, in this order, and
each edge of a cell may have several channels.
"""

from collections import defaultdict
from collections.abc import Callable
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from tfmpi._types import Array

Cells = Callable[[Array, Array], Array]  # the matrices [n, port, port] of the cells at (x[n], y[n])
Shape = tuple[int, int]

_MAX_GATHERED_PORTS = 256  # beyond this, an index for every entry costs more than a second pass


class Stack(NamedTuple):
    """Rows and columns stay in the order that the last join gave them, which saves copying."""

    matrices: Array
    labels: Array  # of the ports. Two ports that face each other have the same


def joined(first: Stack, second: Stack) -> Stack:
    """What leaves either block by a port that they share enters the other."""
    _, *shared = np.intersect1d(first.labels, second.labels, True, return_indices=True)
    kept = [
        np.delete(np.arange(len(s.labels)), p) for s, p in zip((first, second), shared, strict=True)
    ]
    a = reordered(first.matrices, np.concatenate([kept[0], shared[0]]))
    b = reordered(second.matrices, np.concatenate([kept[1], shared[1]]))
    m, n, size = len(kept[0]), len(kept[1]), len(shared[0])
    loop = _inverse(np.eye(size) - b[:, n:, n:] @ a[:, m:, m:])
    into_a = np.empty((len(a), size, m + n), complex)
    np.matmul(loop @ b[:, n:, n:], a[:, m:, :m], out=into_a[:, :, :m])
    np.matmul(loop, b[:, n:, :n], out=into_a[:, :, m:])
    into_b = a[:, m:, m:] @ into_a
    into_b[:, :, :m] += a[:, m:, :m]
    result = np.empty((len(a), m + n, m + n), complex)
    np.matmul(a[:, :m, m:], into_a, out=result[:, :m])
    np.matmul(b[:, :n, n:], into_b, out=result[:, m:])
    result[:, :m, :m] += a[:, :m, :m]
    result[:, m:, m:] += b[:, :n, :n]
    return Stack(result, np.concatenate([first.labels[kept[0]], second.labels[kept[1]]]))


def reordered(matrices: Array, order: Array) -> Array:
    if len(order) > _MAX_GATHERED_PORTS:
        return matrices.take(order, axis=1).take(order, axis=2)
    entries = np.add.outer(order * matrices.shape[2], order)
    return np.asarray(matrices.reshape(len(matrices), -1).take(entries, axis=1))


def star(first: Array, second: Array) -> Array:
    """Stacks of two-sided matrices in series: the right of `first` on the left of `second`."""
    ports = np.arange(first.shape[-1])
    return joined(Stack(first, ports), Stack(second, ports + len(ports) // 2)).matrices


def repeated(unit: Array, times: int) -> Array:
    """So many copies in series, by doubling."""
    if times == 1:
        return unit
    half = repeated(unit, times // 2)
    return star(star(half, half), unit) if times % 2 else star(half, half)


def halves(shape: Shape) -> tuple[int, Shape, Shape]:
    """The longer axis, and the shapes that halving it gives."""
    width, height = shape
    if width >= height:
        return 0, (width // 2, height), (width - width // 2, height)
    return 1, (width, height // 2), (width, height - height // 2)


def blocks(cells: Cells, corners: dict[Shape, Array]) -> dict[Shape, Stack]:
    """The blocks of each shape at the given lower-left corners, with their ports' numbers."""
    wanted: dict[Shape, list[Array]] = defaultdict(list)
    places: dict[Shape, list[tuple[Shape, slice]]] = defaultdict(list)
    for shape in corners.keys() - {(1, 1)}:
        axis, first, second = halves(shape)
        for part, offset in ((first, 0), (second, first[axis])):
            start = sum(map(len, wanted[part]))
            wanted[part].append(corners[shape] + offset * np.eye(2, dtype=int)[axis])
            places[shape].append((part, slice(start, start + len(corners[shape]))))
    parts = blocks(cells, {part: np.vstack(at) for part, at in wanted.items()}) if wanted else {}
    found = {}
    if (1, 1) in corners:
        matrices = cells(*corners[1, 1].T)
        found[1, 1] = Stack(matrices, np.arange(matrices.shape[1]))
    for shape, both in places.items():
        stacks = []
        for which, (part, these) in enumerate(both):
            matrices, labels = parts[part]
            numbers = _numbers_in(shape, which, channels=len(labels) // (2 * sum(part)))
            stacks.append(Stack(matrices[these], numbers[labels]))
        found[shape] = joined(*stacks)
    return found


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


def _inverse(matrices: Array) -> Array:
    """LAPACK's overhead would be most of the time for the smallest."""
    if matrices.shape[1] > 2:
        return np.linalg.inv(matrices)
    if matrices.shape[1] == 1:
        return np.asarray(1 / matrices)
    (a, b), (c, d) = np.moveaxis(matrices, 0, -1)
    entries = np.stack([d, -b, -c, a], axis=-1) / (a * d - b * c)[:, None]
    return np.asarray(entries).reshape(-1, 2, 2)
