"""Selected inversion: the entries of Z = A⁻¹ that lie in the fronts, from the root down.

A panel's rows of M are [T, R], with T triangular. With V = −T⁻¹R, and Z known on the later
unknowns l, that on the panel's pivots p is

    Z_pl = V₀ Z_ll,    Z_lp = Z_ll V₁†,    Z_pp = T₀⁻¹ D⁻¹ T₁⁻† + Z_pl V₁†.
"""

import numpy as np

from tfmpi._types import Array
from tfmpi.linalg.kernels.blas import multiply
from tfmpi.linalg.kernels.compiling import compiled, inner_loop, signals_deferred
from tfmpi.linalg.kernels.lanes import LANES, broadcast, load, minus_product, store, zeros
from tfmpi.linalg.multifrontal.dissection import Tree
from tfmpi.linalg.multifrontal.elimination import PANEL_ROWS, Factors, with_room


@signals_deferred()
def invert(tree: Tree, factors: Factors) -> Array:
    """For each entry (i, j) of the matrix, in the order of its values, Z[j, i]."""
    counts, later = factors.sizes.T
    sizes = [counts, counts + later, counts * (counts - 1) // 2 + counts * later]
    starts = np.zeros((len(counts) + 1, 3), np.int64)
    np.cumsum(np.transpose(sizes), axis=0, out=starts[1:])
    result = np.empty(len(tree.entries), complex)
    _invert(tree, factors, starts, result)
    return result


@compiled
def _invert(tree: Tree, factors: Factors, starts: Array, result: Array) -> None:
    """starts: where each panel's pivots, unknowns and multipliers begin in the factors."""
    size, fronts = len(tree.pivots), len(tree.children) - 1
    place, columns = np.empty(size, np.int32), np.empty(size + LANES, np.int32)
    integers = np.empty(6, np.int32)
    # The fronts from the root to the present one keep their part of Z, and their members.
    stack, stack_members = np.empty(0, np.complex128), np.empty(0, np.int32)
    scratch = stack
    path = np.zeros((fronts + 1, 4), np.int64)  # where those two start, the width, children to do
    path[0, 3], depth = 1, 0

    for number in range(fronts - 1, -1, -1):
        while path[depth, 3] == 0:
            depth -= 1
        path[depth, 3] -= 1
        top, top_member, width = path[depth, 0], path[depth, 1], path[depth, 2]
        _number_members(stack_members[top_member : top_member + width], place)
        first, last = factors.first_panels[number], factors.first_panels[number + 1]

        if first < last:  # or else all its pivots were delayed, and its parent has its entries
            parent_top, parent_width = top, width
            top, top_member = top + width**2, top_member + width
            most = starts[first + 1, 1] - starts[first, 1]
            stack = with_room(stack, top, most**2)
            stack_members = with_room(stack_members, top_member, most)
            scratch = with_room(scratch, 0, 3 * PANEL_ROWS * (most + LANES))
            pivots = starts[last, 0] - starts[first, 0]
            width = _list_members(factors, starts, first, last, stack_members[top_member:])
            members = stack_members[top_member : top_member + width]
            inverse = stack[top : top + width**2].reshape(width, width)
            parent = stack[parent_top:top].reshape(parent_width, parent_width)
            _copy_from_parent(inverse, parent, members, pivots, place, columns)
            _number_members(members, place)
            for panel in range(last - 1, first - 1, -1):
                count, offset = factors.sizes[panel, 0], starts[panel, 0] - starts[first, 0]
                padded = width - offset + (offset - width) % LANES
                rows = scratch[: 3 * count * padded].reshape(3, count, padded)
                _solve_with_triangle(factors, starts, panel, place, offset, columns, rows)
                _extend(inverse, offset, rows, factors.inverses[0, starts[panel, 0] :], integers)

        for entry in range(tree.entry_starts[number], tree.entry_starts[number + 1]):
            row, column = place[tree.entries[entry, 0]], place[tree.entries[entry, 1]]
            result[tree.entries[entry, 2]] = stack[top + column * width + row]
        depth += 1
        path[depth, 0], path[depth, 1], path[depth, 2] = top, top_member, width
        path[depth, 3] = tree.children[number]


@inner_loop
def _number_members(members: Array, place: Array) -> None:
    for index in range(len(members)):
        place[members[index]] = index


@inner_loop
def _list_members(factors: Factors, starts: Array, first: int, last: int, members: Array) -> int:
    """The pivots of these panels, and then the unknowns that are left. Returns their number."""
    width = 0
    for panel in range(first, last):
        unknowns = factors.unknowns[starts[panel, 1] : starts[panel + 1, 1]]
        for index in range(len(unknowns) if panel == last - 1 else factors.sizes[panel, 0]):
            is_padding = index > 0 and unknowns[index] == unknowns[0]
            if not is_padding:
                members[width] = unknowns[index]
                width += 1
    return width


@inner_loop
def _copy_from_parent(
    inverse: Array, parent: Array, members: Array, pivots: int, place: Array, columns: Array
) -> None:
    count = len(members) - pivots
    for index in range(count):
        columns[index] = place[members[pivots + index]]
    for index in range(count):
        source, target = parent[columns[index]], inverse[pivots + index, pivots:]
        for column in range(count):
            target[column] = source[np.uint32(columns[column])]


@inner_loop
def _solve_with_triangle(
    factors: Factors,
    starts: Array,
    panel: int,
    place: Array,
    offset: int,
    columns: Array,
    rows: Array,
) -> None:
    """rows[side] = [T⁻¹, V], with the columns of the front from `offset` on."""
    count, later, width = factors.sizes[panel, 0], factors.sizes[panel, 1], rows.shape[2]
    others, triangle = factors.unknowns[starts[panel, 1] + count :], count * (count - 1) // 2
    for index in range(later):
        columns[index] = place[others[index]] - offset  # 0 for the padding
    for side in range(2):
        own = rows[side]
        multipliers = factors.multipliers[min(side, len(factors.multipliers) - 1)]
        multipliers = multipliers[starts[panel, 2] :]
        for at in range(0, count * width, LANES):
            store(own, at, zeros())
        for tile in range(0, later, LANES):
            for k in range(count):
                at = triangle + tile * count + k * LANES
                for lane in range(LANES):
                    own[k, np.uint32(columns[tile + lane])] = -multipliers[at + lane]
        for k in range(count):
            own[k, k] = 1
        for column in range(0, width, 2 * LANES):
            # Two sums at a time keep the processor busy. The last may be the same one twice.
            other, used = min(column + LANES, width - LANES), triangle
            for k in range(count - 2, -1, -1):
                a, b = load(own, k * width + column), load(own, k * width + other)
                for j in range(count - 1, k, -1):
                    used -= 1
                    weight = broadcast(multipliers, used)
                    a = minus_product(a, weight, load(own, j * width + column))
                    b = minus_product(b, weight, load(own, j * width + other))
                store(own, k * width + column, a)
                store(own, k * width + other, b)


@inner_loop
def _extend(inverse: Array, offset: int, rows: Array, diagonals: Array, integers: Array) -> None:
    """Fill in the rows and columns of one panel's pivots, by the formulas at the top."""
    count, width = rows.shape[1], len(inverse) - offset
    stop = offset + count
    known, across = inverse[stop:, stop:], inverse[offset:stop, stop:]
    multiply(across, rows[0, :, count:width], known, False, integers)
    multiply(inverse[stop:, offset:stop], known, rows[1, :, count:width], True, integers)
    left = rows[2]  # becomes [T₀⁻¹ D⁻¹, Z_pl]
    for k in range(count):
        for j in range(count):
            total = rows[0, k, j] * diagonals[j, 1]
            if j > 0:
                total += rows[0, k, j - 1] * diagonals[j - 1, 2]
            if j + 1 < count:
                total += rows[0, k, j + 1] * diagonals[j + 1, 0]
            left[k, j] = total
        for j in range(width - count):
            left[k, count + j] = across[k, j]
    block = inverse[offset:stop, offset:stop]
    multiply(block, left[:, :width], rows[1, :, :width], True, integers)
