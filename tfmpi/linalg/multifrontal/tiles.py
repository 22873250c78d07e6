"""The first cuts of the dissection, which give each rank one tile of the grid.

The ranks on both sides of such a cut form a *team*, which shares the front of its separator. Across
ranks an unknown is known by a *key*. Keys sort in the order of elimination: first those inside
tiles, and then the separators, from the last cut to the first.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tfmpi._types import Array, Grid, Sparse
from tfmpi.linalg.multifrontal.dissection import Tree, dissect
from tfmpi.parallel.comm import Comm
from tfmpi.parallel.route import Route

MIN_TILE_UNKNOWNS = 4000  # further ranks would add only messages
_LEVEL, _TOP_LEVEL = 2**48, 64  # a key is its level times the first, plus the unknown's number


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
