"""Dense elimination in one front: A = M₁† D M₀, with unit upper triangular M.

A front is an array [side, row, column], of which only the upper triangle is used. Side 0 is that
of A, and side 1 that of A†. A Hermitian matrix has one side only, so that M₁ is M₀, and D is
Hermitian: its factors are Hermitian by construction, and D has the inertia of A.

Rows and columns are padded with zeros to whole lanes. D has blocks of one or two rows, chosen as
by Bunch and Kaufman. A pivot whose multipliers in M would be too large is delayed.
"""

from typing import NamedTuple

import numpy as np

from tfmpi._types import Array
from tfmpi.linalg.kernels.blas import subtract_product
from tfmpi.linalg.kernels.compiling import compiled, inner_loop
from tfmpi.linalg.kernels.lanes import (
    LANES,
    broadcast,
    lane_sum,
    load,
    minus_conjugate_product,
    plus_product,
    store,
    zeros,
)

_ALPHA = 0.64  # a diagonal entry this large beside the rest of its row pivots alone
_MIN_BLAS_WIDTH, _ROWS_PER_PRODUCT = 120, 48


class Panel(NamedTuple):
    """Room for some pivots that are eliminated together. Its columns are those of the front."""

    rows: Array  # [side, pivot, column], of D M
    multipliers: Array  # [side, pivot, column], of M
    inverses: Array  # [side, pivot, 3]: the three diagonals of D⁻¹
    integers: Array  # the sizes in a call of BLAS


@compiled
def eliminate_panel(
    front: Array, members: Array, panel: Panel, first: int, untried: int, stop: int, bound: float
) -> tuple[int, int]:
    """Eliminate rows from `first` on, until the panel is full or all before `untried` are tried.

    Their partners may come from anywhere before `stop`. Rows are swapped, as are their `members`:
    pivots go ahead, and those with a row of M longer than `bound` go behind the untried.
    Returns the number of pivots, and where the untried rows end now.
    """
    count = 0
    while first + count < untried and count + 1 < panel.rows.shape[1]:
        row = first + count
        _bring_up_to_date(front, panel, count, row, count)
        diagonal = _squared(panel.rows[0, count, row])
        partner, coupling = _strongest_partner(panel.rows, count, row, stop)
        size = 2 if diagonal**2 < _ALPHA**4 * coupling else 1
        if size == 2:
            _swap(front, members, panel, count + 1, row, row + 1, partner)
            _bring_up_to_date(front, panel, count, row + 1, count + 1)
            if diagonal * _squared(panel.rows[0, count + 1, row + 1]) > _ALPHA**2 * coupling:
                _swap(front, members, panel, count, row, row, row + 1)  # it is the better pivot
                continue
        if _divide_by_pivot(panel, count, row, size) <= bound**2:
            count += size
        else:
            untried -= 1
            _swap(front, members, panel, count, row, row, untried)
    if count:
        _update(front, panel, count, first + count)
    return count, untried


@inner_loop
def _squared(value: complex) -> float:
    return value.real * value.real + value.imag * value.imag


@inner_loop
def _bring_up_to_date(front: Array, panel: Panel, count: int, row: int, slot: int) -> None:
    """Copy a row to a slot of the panel, less what the pivots so far take from it."""
    sides, height, width = front.shape
    rows, multipliers, size = panel.rows, panel.multipliers, panel.rows.shape[1] * width
    for side in range(sides):
        weights = (sides - 1 - side) * size + row
        source, target = (side * height + row) * width, side * size + slot * width
        for column in range(row - row % LANES, width, 2 * LANES):
            # Two sums at a time keep the processor busy. The last may be the same one twice.
            other = min(column + LANES, width - LANES)
            a, b = load(front, source + column), load(front, source + other)
            for k in range(count):
                weight, pivot_row = (
                    broadcast(multipliers, weights + k * width),
                    side * size + k * width,
                )
                a = minus_conjugate_product(a, weight, load(rows, pivot_row + column))
                b = minus_conjugate_product(b, weight, load(rows, pivot_row + other))
            store(rows, target + column, a)
            store(rows, target + other, b)


@inner_loop
def _strongest_partner(rows: Array, slot: int, row: int, stop: int) -> tuple[int, float]:
    """The later row j with the largest |A[row, j] A[j, row]|², and that value."""
    partner, largest = row, 0.0
    along, down = rows[0, slot, row + 1 : stop], rows[-1, slot, row + 1 : stop]
    for index in range(len(along)):
        coupling = _squared(along[index]) * _squared(down[index])
        if coupling > largest:
            partner, largest = row + 1 + index, coupling
    return partner, largest


@inner_loop
def _swap(
    front: Array, members: Array, panel: Panel, slots: int, first: int, i: int, j: int
) -> None:
    """Exchange the unknowns i <= j, in the front from row `first` on, and in so many slots."""
    if i == j:
        return
    members[i], members[j] = members[j], members[i]
    front[0, i, j], front[-1, i, j] = front[-1, i, j].conjugate(), front[0, i, j].conjugate()
    for side in range(len(front)):
        own, other = front[side], front[len(front) - 1 - side]
        _swap_columns(panel.rows[side, :slots], i, j)
        _swap_columns(panel.multipliers[side, :slots], i, j)
        _swap_columns(own[first:i], i, j)
        own[i, i], own[j, j] = own[j, j], own[i, i]
        for k in range(i + 1, j):
            own[i, k], other[k, j] = other[k, j].conjugate(), own[i, k].conjugate()
        upper, lower = own[i, j + 1 :], own[j, j + 1 :]
        for k in range(len(upper)):
            upper[k], lower[k] = lower[k], upper[k]


@inner_loop
def _swap_columns(rows: Array, i: int, j: int) -> None:
    for k in range(len(rows)):
        rows[k, i], rows[k, j] = rows[k, j], rows[k, i]


@inner_loop
def _divide_by_pivot(panel: Panel, slot: int, row: int, size: int) -> float:
    """Fill in the pivot's inverse and its rows of M, and return the sum of their squares."""
    rows, multipliers, inverses = panel.rows, panel.multipliers, panel.inverses
    sides, slots, width = rows.shape
    a, b, c, d = rows[0, slot, row], 0j, 0j, 1 + 0j
    if size == 2:
        b, c = rows[0, slot, row + 1], rows[-1, slot, row + 1].conjugate()
        d = rows[0, slot + 1, row + 1]
    determinant = a * d - b * c
    if sides == 1:  # an imaginary part would grow from front to front
        a, d = complex(a.real), complex(d.real)
        determinant = complex(a.real * d.real - _squared(b))
    if not _squared(determinant) > 1e-280:
        return np.nan
    scale = determinant.conjugate() * (1 / _squared(determinant))
    a, b, c, d = d * scale, -b * scale, -c * scale, a * scale
    squares, start = zeros(), row - row % LANES
    for side in range(sides):
        inverses[side, slot, 0], inverses[side, slot, 1], inverses[side, slot, 2] = 0, a, b
        inverses[side, slot + 1, 0], inverses[side, slot + 1, 1] = c, d
        inverses[side, slot + 1, 2] = 0
        for k in range(size):
            for column in range(start, row + size):
                rows[side, slot + k, column] = 0
        top = side * slots + slot
        for k in range(size):
            for column in range(start, width, LANES):
                total = zeros()
                for j in range(size):
                    weight = broadcast(inverses, 3 * (top + k) + 1 + j - k)
                    total = plus_product(total, weight, load(rows, (top + j) * width + column))
                store(multipliers, (top + k) * width + column, total)
                squares = minus_conjugate_product(squares, total, total)
        a, b, c, d = a.conjugate(), c.conjugate(), b.conjugate(), d.conjugate()
    return float(-lane_sum(squares).real)


@inner_loop
def _update(front: Array, panel: Panel, count: int, first: int) -> None:
    """Subtract what the panel's pivots take from the rows from `first` on."""
    sides, height, width = front.shape
    for side in range(sides):
        own, weights, rows = front[side], panel.multipliers[sides - 1 - side], panel.rows[side]
        row = first - first % LANES
        while row < height and width - row >= _MIN_BLAS_WIDTH:
            target = own[row : row + _ROWS_PER_PRODUCT, row:]
            subtract_product(target, weights[:count, row:], rows[:, row:], panel.integers)
            row += _ROWS_PER_PRODUCT
        for top in range(row, height, LANES):
            for column in range(top, width, LANES):
                at = top * width + column
                a, b = load(own, at), load(own, at + width)
                c, d = load(own, at + 2 * width), load(own, at + 3 * width)
                for k in range(count):
                    pivot_row, left = load(rows, k * width + column), k * width + top
                    a = minus_conjugate_product(a, broadcast(weights, left), pivot_row)
                    b = minus_conjugate_product(b, broadcast(weights, left + 1), pivot_row)
                    c = minus_conjugate_product(c, broadcast(weights, left + 2), pivot_row)
                    d = minus_conjugate_product(d, broadcast(weights, left + 3), pivot_row)
                store(own, at, a)
                store(own, at + width, b)
                store(own, at + 2 * width, c)
                store(own, at + 3 * width, d)
