"""Nested dissection of a grid: the symbolic phase, which depends only on where the entries are.

A line of unknowns, the separator, cuts the grid in two, and each half is cut again. The unknowns
of one separator are the *pivots* of a *front*. Its *border* is the unknowns on the separators
round its part of the grid.
"""

from typing import NamedTuple

import numpy as np

from tfmpi._types import Array, Grid
from tfmpi.linalg.kernels.compiling import compiled, inner_loop, internal, signals_deferred

_LEAF_SIZE = 8  # parts with no more unknowns are left whole


class Tree(NamedTuple):
    """The fronts, each after its children. Front f has items starts[f] to starts[f + 1] of a list.

    The last front has no pivots. Its border is the unknowns that are not to be eliminated.
    """

    children: Array  # how many each front has
    pivot_starts: Array
    pivots: Array
    border_starts: Array
    borders: Array  # each in the order of elimination
    entry_starts: Array
    entries: Array  # [entry, 3]: the row, the column, and the index among the matrix's values


@signals_deferred()
def dissect(rows: Array, columns: Array, grid: Grid, kept: int = 0) -> Tree:
    """For a matrix with these entries. Its last `kept` unknowns are not on the grid, and stay."""
    positions = np.array(grid.positions, np.int32, order="C")
    is_ring, thicknesses = np.array(grid.is_ring), np.array(grid.thickness, np.int64)
    order, pivot_starts, children = _bisect(positions, grid.step, thicknesses, is_ring, kept)
    rows, columns = np.ascontiguousarray(rows, np.int32), np.ascontiguousarray(columns, np.int32)
    return Tree(
        children, pivot_starts, order, *_fronts(order, pivot_starts, children, rows, columns)
    )


@compiled
def _bisect(
    positions: Array, step: int, thicknesses: Array, is_ring: Array, kept: int
) -> tuple[Array, Array, Array]:
    """The order of elimination, where each front's pivots start in it, and its children."""
    size = len(positions)
    order, spare = np.arange(size + kept).astype(np.int32), np.empty(size, np.int32)
    sides, low, high = np.empty(size, np.int8), np.empty(2, np.int64), np.empty(2, np.int64)
    # The fronts are met from the last to the first.
    starts, children = [size, size], [1]
    parts = [(0, size, is_ring[0], is_ring[1])]
    while parts:
        start, stop, ring_x, ring_y = parts.pop()
        part = order[start:stop]
        low[:], high[:] = 2**31, -1
        for unknown in part:
            for axis in range(2):
                low[axis] = min(low[axis], positions[unknown, axis])
                high[axis] = max(high[axis], positions[unknown, axis])
        # It takes two lines to cut a ring.
        length_x, length_y = (high[0] - low[0]) / (1 + ring_x), (high[1] - low[1]) / (1 + ring_y)
        is_one_block = max(length_x, length_y) <= max(step - 2, 0)
        if is_one_block or len(part) <= _LEAF_SIZE * (1 + (thicknesses[0] + thicknesses[1]) // 2):
            starts.append(start)
            children.append(0)
            continue
        axis = 1 if length_y * (1 + thicknesses[0]) > length_x * (1 + thicknesses[1]) else 0
        is_closed, thickness = ring_y if axis else ring_x, thicknesses[axis]
        cut = (low[axis] + high[axis] + step - (0 if is_closed else thickness)) // (2 * step) * step
        seam = 0 if is_closed else cut
        below = above = 0
        for index, unknown in enumerate(part):
            position = positions[unknown, axis]
            is_on = 0 <= position - cut <= thickness or 0 <= position - seam <= thickness
            side = 2 if is_on else int(position > cut)
            sides[index], spare[index] = side, unknown
            below += side == 0
            above += side == 1
        next_below, next_above, next_on = 0, below, below + above
        for index in range(len(part)):
            if sides[index] == 0:
                part[next_below] = spare[index]
                next_below += 1
            elif sides[index] == 1:
                part[next_above] = spare[index]
                next_above += 1
            else:
                part[next_on] = spare[index]
                next_on += 1
        starts.append(start + below + above)
        children.append((below > 0) + (above > 0))
        ring_x, ring_y = ring_x and axis == 1, ring_y and axis == 0
        if below:
            parts.append((start, start + below, ring_x, ring_y))
        if above:
            parts.append((start + below, start + below + above, ring_x, ring_y))
    starts.reverse()
    children.reverse()
    return order, np.array(starts), np.array(children)


@compiled
def _fronts(
    order: Array, pivot_starts: Array, children: Array, rows: Array, columns: Array
) -> tuple[Array, ...]:
    size, fronts = len(order), len(children)
    turn, front_of = np.empty(size, np.int32), np.full(size, fronts - 1, np.int32)
    for index, unknown in enumerate(order):
        turn[unknown] = index
    for front in range(fronts):
        for unknown in order[pivot_starts[front] : pivot_starts[front + 1]]:
            front_of[unknown] = front
    entry_starts, entries = _entries_by_front(front_of, fronts, rows, columns)

    # A border is what the front's own entries and its children's borders reach beyond its pivots.
    border_starts, borders = np.zeros(fronts + 1, np.int64), np.empty(4 * size, np.int32)
    seen_by, reached = np.full(size, -1, np.int32), np.empty(size, np.int32)
    waiting, depth = np.empty(fronts, np.int64), 0
    for front in range(fronts):
        first, last, count = pivot_starts[front], pivot_starts[front + 1], 0
        depth -= children[front]
        for child in waiting[depth : depth + children[front]]:
            for index in borders[border_starts[child] : border_starts[child + 1]]:
                if index < first:
                    raise ValueError("the matrix couples unknowns across a separator")
                count = _reach(index, last, front, seen_by, reached, count)
        for entry in range(entry_starts[front], entry_starts[front + 1]):
            for end in range(2):
                count = _reach(turn[entries[entry, end]], last, front, seen_by, reached, count)
        reached[:count].sort()
        start = border_starts[front]
        if start + count > len(borders):
            borders = np.concatenate((borders, borders))
        for index in range(count):
            borders[start + index] = reached[index]
        border_starts[front + 1], waiting[depth] = start + count, front
        depth += 1
    unknowns = np.empty(border_starts[-1], np.int32)
    for index in range(len(unknowns)):
        unknowns[index] = order[borders[index]]
    return (border_starts, unknowns, entry_starts, entries)


@inner_loop
def _reach(index: int, last: int, front: int, seen_by: Array, reached: Array, count: int) -> int:
    if index < last or seen_by[index] == front:
        return count
    seen_by[index], reached[count] = front, index
    return count + 1


@internal
def _entries_by_front(
    front_of: Array, fronts: int, rows: Array, columns: Array
) -> tuple[Array, Array]:
    """An entry belongs to the front of whichever of its two unknowns is eliminated first."""
    starts = np.zeros(fronts + 2, np.int64)
    for index in range(len(rows)):
        starts[min(front_of[rows[index]], front_of[columns[index]]) + 2] += 1
    for front in range(fronts):
        starts[front + 2] += starts[front + 1]
    entries = np.empty((len(rows), 3), np.int32)
    for index in range(len(rows)):
        front = min(front_of[rows[index]], front_of[columns[index]])
        place = starts[front + 1]
        entries[place, 0], entries[place, 1], entries[place, 2] = rows[index], columns[index], index
        starts[front + 1] += 1
    return starts[:-1], entries
