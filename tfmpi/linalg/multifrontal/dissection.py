"""Nested dissection of a grid: the symbolic phase, which depends only on where the entries are.

A line of unknowns, the separator, cuts the grid in two, and each half is cut again. The unknowns
of one separator are the *pivots* of a *front*. Its *border* is the unknowns on the separators
round its part of the grid.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from tfmpi._types import Array, Grid
from tfmpi.linalg.kernels.compiling import compiled, inner_loop, signals_deferred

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
    fronts, turn = len(children), np.empty_like(order)
    turn[order] = np.arange(len(order))
    sizes = np.diff(pivot_starts[:-1], append=len(order))
    front_of = np.arange(fronts, dtype=np.int32).repeat(sizes)[turn]
    # An entry belongs to the front of whichever of its two unknowns is eliminated first.
    owners, indices = np.minimum(front_of[rows], front_of[columns]), np.arange(len(rows))
    by_front = sparse.csr_array((indices, owners, [0, len(rows)]), (1, fronts)).tocsc()
    entry_starts, indices = by_front.indptr.astype(np.int64), by_front.data
    entries = np.stack([rows[indices], columns[indices], indices], axis=1, dtype=np.int32)
    border_starts, turns = _borders(turn, pivot_starts, children, entry_starts, entries)
    return Tree(children, pivot_starts, order, border_starts, order[turns], entry_starts, entries)


@compiled
def _bisect(
    positions: Array, step: int, thicknesses: Array, is_ring: Array, kept: int
) -> tuple[Array, Array, Array]:
    """The order of elimination, where each front's pivots start in it, and its children."""
    size = len(positions)
    order, spare = np.arange(size + kept).astype(np.int32), np.empty(size, np.int32)
    sides, low, high = np.empty(size, np.int8), np.empty(2, np.int64), np.empty(2, np.int64)
    places = np.empty(3, np.int64)  # of the next unknown below the cut, above it, and on it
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
        places[0], places[1], places[2] = 0, below, below + above
        for index in range(len(part)):
            part[places[sides[index]]] = spare[index]
            places[sides[index]] += 1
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
def _borders(
    turn: Array, pivot_starts: Array, children: Array, entry_starts: Array, entries: Array
) -> tuple[Array, Array]:
    """What each front's own entries and its children's borders reach beyond its pivots. Unknowns
    are known here by their `turn` in the order of elimination."""
    size, fronts = len(turn), len(children)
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
    return border_starts, borders[: border_starts[-1]]


@inner_loop
def _reach(index: int, last: int, front: int, seen_by: Array, reached: Array, count: int) -> int:
    if index < last or seen_by[index] == front:
        return count
    seen_by[index], reached[count] = front, index
    return count + 1
