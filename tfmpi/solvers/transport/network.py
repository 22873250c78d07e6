"""The scattering matrix of a rectangle of unitary cells, by joining halves.

Small blocks of one shape are joined many at a time. The ports of such a block are those on its
left, right, bottom and top side, in this order, and each edge of a cell may have several channels.
"""

from collections import defaultdict
from collections.abc import Callable
from itertools import accumulate, pairwise, product

import numpy as np

from tfmpi._types import Array

Cells = Callable[[Array, Array], Array]  # the matrices [n, port, port] of the cells at (x[n], y[n])
Shape = tuple[int, int]
# Where a block's ports go: for each side of the result, the block (0 or 1) and its ports there.
Plan = list[tuple[int, slice]]


def star(first: Array, second: Array) -> Array:
    """Stacks of two-sided matrices in series: the right of `first` on the left of `second`."""
    left, right = slice(0, first.shape[-1] // 2), slice(first.shape[-1] // 2, None)
    return _join((first, second), (right, left), [(0, left), (1, right)])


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


def blocks(cells: Cells, corners: dict[Shape, Array]) -> dict[Shape, Array]:
    """The blocks of each shape, at the given lower-left corners."""
    wanted: dict[Shape, list[Array]] = defaultdict(list)
    places: dict[Shape, list[tuple[Shape, slice]]] = defaultdict(list)
    for shape in corners.keys() - {(1, 1)}:
        axis, first, second = halves(shape)
        for part, offset in ((first, 0), (second, first[axis])):
            start = sum(map(len, wanted[part]))
            wanted[part].append(corners[shape] + offset * np.eye(2, dtype=int)[axis])
            places[shape].append((part, slice(start, start + len(corners[shape]))))
    parts = blocks(cells, {part: np.vstack(at) for part, at in wanted.items()}) if wanted else {}
    found = {(1, 1): cells(*corners[1, 1].T)} if (1, 1) in corners else {}
    for shape, ((first, these), (second, those)) in places.items():
        found[shape] = _merge(parts[first][these], parts[second][those], shape)
    return found


def _sides(shape: Shape, channels: int) -> list[slice]:
    width, height = (channels * length for length in shape)
    return [slice(*ends) for ends in pairwise(accumulate([0, height, height, width, width]))]


def _merge(first: Array, second: Array, shape: Shape) -> Array:
    axis, *shapes = halves(shape)
    channels = first.shape[-1] // (2 * sum(shapes[0]))
    (l0, r0, b0, t0), (l1, r1, b1, t1) = (_sides(part, channels) for part in shapes)
    if axis == 0:
        return _join(
            (first, second), (r0, l1), [(0, l0), (1, r1), (0, b0), (1, b1), (0, t0), (1, t1)]
        )
    return _join((first, second), (t0, b1), [(0, l0), (1, l1), (0, r0), (1, r1), (0, b0), (1, t1)])


def _join(blocks: tuple[Array, ...], shared: tuple[slice, ...], plan: Plan) -> Array:
    """The star product: what leaves either block by its shared ports enters the other."""
    widths = [len(range(blocks[which].shape[1])[ports]) for which, ports in plan]
    sides = [
        (*side, slice(*ends))
        for side, ends in zip(plan, pairwise(accumulate([0, *widths])), strict=True)
    ]
    back = [block[:, ports, ports] for block, ports in zip(blocks, shared, strict=True)]
    count, size = back[0].shape[:2]
    into_first = np.empty((count, size, sum(widths)), complex)
    for which, ports, place in sides:
        direct = blocks[which][:, shared[which], ports]
        into_first[:, :, place] = direct if which else back[1] @ direct
    into_first = _inverse(np.eye(size) - back[1] @ back[0]) @ into_first
    into = [into_first, back[0] @ into_first]
    result = np.empty((count, sum(widths), sum(widths)), complex)
    for which, ports, place in sides:
        if which == 0:
            into[1][:, :, place] += blocks[0][:, shared[0], ports]
    for which, ports, place in sides:
        np.matmul(blocks[which][:, ports, shared[which]], into[which], out=result[:, place])
    for (which, rows, row_place), (other, columns, place) in product(sides, repeat=2):
        if which == other:
            result[:, row_place, place] += blocks[which][:, rows, columns]
    return result


def _inverse(matrices: Array) -> Array:
    """LAPACK's overhead would be most of the time for the smallest."""
    if matrices.shape[1] > 2:
        return np.linalg.inv(matrices)
    if matrices.shape[1] == 1:
        return np.asarray(1 / matrices)
    (a, b), (c, d) = np.moveaxis(matrices, 0, -1)
    return np.asarray(np.stack([d, -b, -c, a], axis=-1) / (a * d - b * c)[:, None]).reshape(
        -1, 2, 2
    )
