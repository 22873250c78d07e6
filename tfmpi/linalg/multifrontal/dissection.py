"""Nested dissection of a grid: the symbolic phase, which depends only on where the entries are.

A line of unknowns, the separator, cuts the grid in two, and each half is cut again. The unknowns
of one separator are the *pivots* of a *front*. Its *border* is the unknowns on the separators
round its part of the grid.

The first cuts give each rank one *tile* of the grid.
The ranks on both sides of such a cut form a *team*, which shares the front of its separator. Across
ranks an unknown is known by a *key*. Keys sort in the order of elimination: first those inside
tiles, and then the separators, from the last cut to the first.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from tfmpi._types import Array, Grid, Sparse
from tfmpi.linalg.kernels.compiling import compiled, inner_loop, signals_deferred
from tfmpi.parallel.comm import Comm
from tfmpi.parallel.slab import Route

_LEAF_SIZE = 8  # parts with no more unknowns are left whole
MIN_TILE_UNKNOWNS = 4000  # further ranks would add only messages
_LEVEL, _TOP_LEVEL = 2**48, 64  # a key is its level times the first, plus the unknown's number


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


class Team(NamedTuple):
    first_rank: int
    last_key: int  # its front eliminates the keys up to here


class Tile(NamedTuple):
    """The symbolic phase of one rank. Each unknown and each entry has a home in some tile."""

    tree: Tree
    keys: Array  # of the tree's unknowns, sorted
    teams: list[Team]  # from all ranks to the fewest
    entries: Route  # takes the values of the own rows to their homes
    unknowns: Route
    at_home: Array  # where the unknowns that arrive are among the keys


def cut_into_tiles(comm: Comm, rows: Sparse, grid: Grid) -> Tile:
    firsts = np.cumsum([0, *comm.allgather(rows.shape[0])])
    ranks = int(np.clip(firsts[-1] // MIN_TILE_UNKNOWNS, 1, comm.size))
    cuts = _Cuts(comm, grid)
    cuts.divide(np.arange(rows.shape[0]), range(ranks), grid.is_ring, _TOP_LEVEL)
    own_keys = cuts.levels * _LEVEL + np.arange(firsts[comm.rank], firsts[comm.rank + 1])

    # An entry lives with whichever of its two unknowns is eliminated first.
    reached, columns = np.unique(rows.indices, return_inverse=True)
    to_owners = Route(comm, np.searchsorted(firsts, reached, "right") - 1)
    asked = to_owners.send(comm, reached) - firsts[comm.rank]
    keys, homes = (to_owners.send_back(comm, own[asked]) for own in (own_keys, cuts.homes))
    lengths = np.diff(rows.indptr)
    row_keys, column_keys = own_keys.repeat(lengths), keys[columns]
    entries = Route(
        comm, np.where(row_keys < column_keys, cuts.homes.repeat(lengths), homes[columns])
    )
    ends = [entries.send(comm, end) for end in (row_keys, column_keys)]

    unknowns = Route(comm, cuts.homes)
    home_keys = unknowns.send(comm, own_keys)
    is_inside = home_keys < _LEVEL
    on_separators = np.concatenate([some[some >= _LEVEL] for some in (home_keys, *ends)])
    keys = np.append(home_keys[is_inside], np.unique(on_separators))
    inside = replace(
        grid, positions=unknowns.send(comm, grid.positions)[is_inside], is_ring=cuts.is_ring
    )
    local_rows, local_columns, at_home = (keys.searchsorted(some) for some in (*ends, home_keys))
    tree = dissect(local_rows, local_columns, inside, len(keys) - len(inside.positions))
    return Tile(tree, keys, cuts.teams, entries, unknowns, at_home)


class _Cuts:
    """All ranks make all cuts together, and each follows its own unknowns through them."""

    def __init__(self, comm: Comm, grid: Grid) -> None:
        self._comm, self._grid = comm, grid
        self._length = int(comm.max(grid.positions.max(initial=0))) + 1
        self.levels = np.zeros(len(grid.positions), np.int64)
        self.homes = np.zeros(len(grid.positions), np.int32)
        self.teams: list[Team] = []
        self.is_ring = grid.is_ring  # of this rank's tile

    def divide(self, part: Array, ranks: range, is_ring: tuple[bool, bool], level: int) -> None:
        self.homes[part] = ranks.start
        if len(ranks) == 1:
            self.is_ring = is_ring if self._comm.rank in ranks else self.is_ring
            return
        if self._comm.rank in ranks:
            self.teams.append(Team(ranks.start, (level + 1) * _LEVEL - 1))
        positions, step, half = self._grid.positions[part], self._grid.step, len(ranks) // 2
        counts = self._comm.sum(
            [np.bincount(along, minlength=self._length) for along in positions.T]
        )
        # It takes two lines to cut a ring. A tie goes to x, along which the rows are shared out.
        lengths = np.count_nonzero(counts, axis=1) / (1 + np.array(is_ring))
        axis = int(lengths[1] > 1.1 * lengths[0])
        below = counts[axis].cumsum()
        cut = round(below.searchsorted(below[-1] * half / len(ranks)) / step) * step
        along, thickness = positions[:, axis], self._grid.thickness[axis]
        is_on = (cut <= along) & (along <= cut + thickness) | is_ring[axis] & (along <= thickness)
        self.levels[part[is_on]] = level
        is_ring = is_ring[0] and axis == 1, is_ring[1] and axis == 0
        self.divide(part[~is_on & (along < cut)], ranks[:half], is_ring, level - 1)
        self.divide(part[~is_on & (along > cut)], ranks[half:], is_ring, level - 1)
