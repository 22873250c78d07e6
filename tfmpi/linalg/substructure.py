"""The multifrontal factorization across a few ranks.

The first line of each rank's slab cuts it off from the slab before. Each rank eliminates the rest
of its own slab. All those lines together are the last front, which every rank holds whole.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from tfmpi._types import Array, Grid, GridAxis, Sparse
from tfmpi.linalg.operators import Inverse
from tfmpi.parallel.comm import Comm

# The last front's entries for each unknown of the lattice. Every rank repeats the work on it, so
# beyond this MUMPS is faster. It allows three ranks on a square.
_MAX_SHARED_ENTRIES = 5.0


@dataclass(frozen=True, eq=False)
class Substructure:
    """A rank's part of H and P. Its unknowns are those on all cuts, and then its own inner ones."""

    h: Sparse
    p: Sparse
    grid: Grid
    shared: int  # the number of unknowns on all cuts
    places: Array  # of this rank's rows among those unknowns

    def on_own_rows(self, inverse: Inverse) -> Inverse:
        def solve(block: Array) -> Array:
            spread = np.zeros((self.h.shape[0], len(block)), complex)
            spread[self.places] = block.T
            return np.asarray(inverse.solve(spread.T).T.take(self.places, axis=0).T)

        return replace(inverse, solve=solve)


def substructure(comm: Comm, h: Sparse, p: Sparse, grid: Grid) -> Substructure | None:
    """From this rank's rows of two Hermitian matrices. None on all ranks if it does not pay."""
    counts = comm.allgather(h.shape[0])
    if not min(counts):
        return None
    first_row, (axis, across), x = sum(counts[: comm.rank]), grid.axes, grid.positions[:, 0]
    start = x.min() // axis.step * axis.step
    is_cut = (x == start) & (axis.is_ring or comm.rank > 0)
    is_cut |= grid.is_held & ((x == start + 1) | (x == x.max()))
    cuts = comm.concatenate(first_row + np.flatnonzero(is_cut))
    # With more unknowns at one place, the cuts grow as the rest of the factors do.
    alike = comm.max((grid.positions == grid.positions[0]).all(axis=1).sum())
    if not 0 < len(cuts) ** 2 <= _MAX_SHARED_ENTRIES * sum(counts) * alike:
        return None
    places = len(cuts) + np.cumsum(~is_cut) - 1
    places[is_cut] = np.searchsorted(cuts, first_row + np.flatnonzero(is_cut))
    size = len(cuts) + int((~is_cut).sum())

    def own_part(rows: Sparse) -> Sparse | None:
        entries = rows.tocoo()
        row, column = places[entries.row], entries.col - first_row
        is_own = (column >= 0) & (column < len(places))
        on_cuts = np.minimum(np.searchsorted(cuts, entries.col), len(cuts) - 1)
        is_known = is_own | (cuts[on_cuts] == entries.col)
        if (~is_known & (row >= len(cuts))).any():
            return None  # the lines do not separate the slabs
        column = np.where(is_own, places[column * is_own], on_cuts)
        # Between an inner unknown and another rank's cut, this rank holds both entries.
        is_mirrored = ~is_own & (row >= len(cuts))
        values = np.concatenate([entries.data[is_known], entries.data[is_mirrored].conj()])
        row, column = (
            np.append(a[is_known], b[is_mirrored]) for a, b in ((row, column), (column, row))
        )
        return sparse.csr_matrix((values, (row, column)), (size, size))

    parts = own_part(h), own_part(p)
    if comm.max(int(any(part is None for part in parts))):
        return None
    inner = GridAxis(int(x.max() - start) + 1, axis.step, False)
    positions = grid.positions[~is_cut] - [start, 0]
    inner_grid = Grid(positions, (inner, across), grid.is_held[~is_cut])
    return Substructure(*parts, inner_grid, len(cuts), places)
