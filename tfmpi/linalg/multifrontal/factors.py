"""The factors of a whole matrix, on any number of ranks. Nothing here checks their accuracy."""

import functools
import hashlib
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from scipy import sparse

from tfmpi._types import Array, Grid, Sparse
from tfmpi.errors import SingularMatrixError
from tfmpi.linalg.kernels import compiling, side_by_side
from tfmpi.linalg.kernels.lanes import LANES, aligned
from tfmpi.linalg.multifrontal.dissection import Tile, Tree, cut_into_tiles, dissect
from tfmpi.linalg.multifrontal.elimination import PANEL_ROWS, Factors, eliminate
from tfmpi.linalg.multifrontal.inversion import invert
from tfmpi.linalg.multifrontal.shared_front import Complement, eliminate_block, eliminate_shared
from tfmpi.linalg.multifrontal.substitution import backward, forward
from tfmpi.linalg.operators import Workspace, workspace
from tfmpi.parallel.comm import Comm

T = TypeVar("T")
_VECTORS_AT_ONCE = 4 * LANES
_last_symbolic: dict[tuple[Any, ...], Any] = {}


class Multifrontal:
    """Each rank of the workspace gives its own rows."""

    def __init__(self, space: Workspace, rows: Sparse, grid: Grid, is_hermitian: bool) -> None:
        self._comm, self._tile = space.comm, None
        self.shared: list[tuple[Comm, Factors]] = []  # the panels of the teams' fronts
        values, sides = np.ascontiguousarray(rows.data, complex), 1 if is_hermitian else 2
        if self._comm.size == 1:
            self._tree = _symbolic(self._comm, rows, grid, _whole_tree)
            self.own, _, _ = eliminate(self._tree, values, sides)
        else:
            self._tile = tile = _symbolic(self._comm, rows, grid, cut_into_tiles)
            self._eliminate_together(space, tile, tile.entries.send(self._comm, values), sides)
        self._most_pivots = max([PANEL_ROWS, *(panel.sizes[0, 0] for _, panel in self.shared)])
        parts = [self.own, *(panel for team, panel in self.shared if team.rank == 0)]
        inverses = np.concatenate([part.inverses[0, : part.sizes[:, 0].sum()] for part in parts])
        if self._comm.sum(len(inverses)) < rows.shape[1]:
            raise SingularMatrixError("the matrix is singular.")
        # A Hermitian block of two rows has one eigenvalue of each sign, by the choice of pivots.
        before, diagonal, after = inverses.T
        pairs = np.flatnonzero(after)
        # The determinants of the blocks of D⁻¹.
        self._of_singles = np.delete(diagonal, np.append(pairs, pairs + 1))
        self._of_pairs = diagonal[pairs] * diagonal[pairs + 1] - after[pairs] * before[pairs + 1]

    def negative_pivots(self) -> int:
        determinants = np.append(self._of_singles, self._of_pairs)
        return int(self._comm.sum(np.count_nonzero(determinants.real < 0)))

    def log_determinant(self) -> complex:
        """If (A − A†)/i is positive semidefinite, this is the sum of the logarithms of the
        eigenvalues, with phases from 0 to π. Every block of D then has its own in that range."""
        singles = 0.5j * np.pi - np.log(1j * self._of_singles)
        pairs = 1j * np.pi - np.log(-self._of_pairs)
        return complex(self._comm.sum(singles.sum() + pairs.sum()))

    def selected_inverse(self) -> Array:
        """On one rank: for each entry (i, j) of the matrix, the entry (j, i) of its inverse."""
        return invert(self._tree, self.own)

    def solve(self, block: Array, adjoint: bool = False) -> Array:
        """In memory, the result has the vectors side by side. Such a block is also read fastest."""
        count, comm, tile = len(block), self._comm, self._tile
        if count > _VECTORS_AT_ONCE:
            parts = np.split(block, range(_VECTORS_AT_ONCE, count, _VECTORS_AT_ONCE))
            return np.vstack([self.solve(part, adjoint) for part in parts])
        width = 1 if count == 1 else count + -count % LANES
        if tile is None:
            work = aligned(block.shape[1], width)
            work[:, :count], work[:, count:] = block.T, 0
            self._substitute(work, adjoint)
            return work[:, :count].T
        work = np.zeros((self._slots, width), complex)
        work[tile.at_home, :count] = tile.unknowns.send(comm, block.T.astype(complex, copy=False))
        self._substitute(work, adjoint)
        return tile.unknowns.send_back(comm, work.take(tile.at_home, axis=0)[:, :count]).T

    def _substitute(self, work: Array, adjoint: bool) -> None:
        """At the pivots of a shared panel, each rank of the team holds one term of a sum."""
        room = np.zeros((self._most_pivots + 3) * LANES, complex)
        forward(self.own, adjoint, work, room)
        for team, panel in self.shared:
            pivots = panel.unknowns[: panel.sizes[0, 0]]
            work[pivots] = team.sum(work[pivots])
            forward(panel, adjoint, work, room)
            if team.rank:
                work[pivots] = 0
        for team, panel in reversed(self.shared):
            pivots = panel.unknowns[: panel.sizes[0, 0]]
            backward(panel, adjoint, work, room)
            work[pivots] = team.sum(work[pivots])
        backward(self.own, adjoint, work, room)

    def _eliminate_together(self, space: Workspace, tile: Tile, values: Array, sides: int) -> None:
        comm, teams = self._comm, []
        for depth in range(int(comm.max(len(tile.teams)))):
            colour = tile.teams[depth].first_rank if depth < len(tile.teams) else comm.size
            teams.append(space.enter(comm.subgroup(colour)))
        self.own, members, front = eliminate(tile.tree, values, sides)
        delayed = np.count_nonzero(members < tile.tree.pivot_starts[-1])
        left = Complement(tile.keys[members], int(delayed), {0: front})
        for team, (_, last_key) in reversed(list(zip(teams, tile.teams, strict=False))):
            panels, left = eliminate_shared(team, left, last_key, sides)
            self.shared += [(team, panel) for panel in panels]
        # The unknowns that are new to this rank are numbered after those of its tile.
        met = np.unique(np.concatenate([tile.keys[:0], *(p.unknowns for _, p in self.shared)]))
        keys = np.append(tile.keys, np.setdiff1d(met, tile.keys, assume_unique=True))
        order, self._slots = np.argsort(keys, kind="stable").astype(np.int32), len(keys)
        self.shared = [
            (team, panel._replace(unknowns=order[keys.searchsorted(panel.unknowns, sorter=order)]))
            for team, panel in self.shared
        ]


def _whole_tree(comm: Comm, rows: Sparse, grid: Grid) -> Tree:
    numbers = np.arange(rows.shape[0], dtype=np.int32)
    return dissect(numbers.repeat(np.diff(rows.indptr)), rows.indices, grid)


def _symbolic(
    comm: Comm, rows: Sparse, grid: Grid, analyse: Callable[[Comm, Sparse, Grid], T]
) -> T:
    """The last one is kept, since other shifts and other samples have the same pattern."""
    digest = hashlib.sha1(usedforsecurity=False)
    for array in (rows.indptr, rows.indices, grid.positions):
        digest.update(np.ascontiguousarray(array))
    key = comm.rank, grid.step, grid.thickness, grid.is_ring, *comm.allgather(digest.digest())
    symbolic: T | None = _last_symbolic.get(key)
    if comm.max(int(symbolic is None)) or symbolic is None:
        _last_symbolic.clear()
        symbolic = _last_symbolic[key] = analyse(comm, rows, grid)
    return symbolic


@functools.cache
def compile_kernels() -> None:
    """Call this before the first factorization."""

    def use_each() -> None:
        with workspace(Comm()) as space:
            grid = Grid(np.zeros((1, 2), int), 1, (False, False))
            factors = Multifrontal(space, sparse.eye_array(1, format="csr"), grid, True)
            factors.solve(np.ones((1, 1)))
            factors.selected_inverse()
        vectors = side_by_side.sparse_product(sparse.eye_array(1), np.ones((1, LANES)))
        side_by_side.inner_products(vectors, vectors)
        eliminate_block(np.zeros((1, LANES, LANES), complex), 0, 0, 1.0)

    compiling.compile_once((__package__, side_by_side.__name__), "factorization", use_each)
