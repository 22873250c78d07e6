"""Exact numbers of levels, by Sylvester's law of inertia.

H − sP has one more negative eigenvalue for each level that s passes.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse

from tfmpi._types import Grid, Sparse
from tfmpi.errors import ConvergenceError
from tfmpi.linalg.factorization import negative_eigenvalues
from tfmpi.model.momentum import CONSTANT
from tfmpi.model.patch import csr
from tfmpi.model.pencil import Pencil, assemble, is_chiral, is_majorana
from tfmpi.model.system import System
from tfmpi.parallel.comm import Groups
from tfmpi.parallel.slab import Slab
from tfmpi.solvers.progress import note_algorithm
from tfmpi.solvers.spectrum.request import INFINITE, Window

_MAX_UNBORDERED_ENERGY = 1e4  # beyond this, the rounding of sP swamps H where P vanishes


class LevelCounter:
    """Counts the levels below an energy, up to a constant. None stands for a count that rounding
    may have spoiled, as it does very close to a level.

    known: the counts that all groups know, by their energy.
    """

    def __init__(self, system: System, groups: Groups) -> None:
        self.system, self.groups = system, groups
        self.slab = Slab(groups.own, *system.lattice.size)
        self.known: dict[float, int | None] = {}
        self._of_group: dict[float, int | None] = {}
        lattice = system.lattice
        has_infinite_levels = lattice.has_walls or lattice.has_pole(0) or lattice.has_pole(1)
        # Then a symmetry turns H − sP into −(H + sP).
        self._is_symmetric = is_chiral(system) or (is_majorana(system) and not has_infinite_levels)

    @cached_property
    def pencil(self) -> Pencil:
        """This rank's rows, within its group."""
        return self.slab.comm.raising_together(assemble, self.system, self.slab.lines)

    def without_hoppings(self) -> "LevelCounter":
        polynomials = tuple(p * CONSTANT for p in self.system.polynomials)
        return LevelCounter(replace(self.system, polynomials=polynomials), self.groups)

    def below(self, energies: Sequence[float]) -> list[int | None]:
        """All ranks call this, and the groups share out the energies."""
        new = [energy for energy in dict.fromkeys(energies) if energy not in self.known]
        if self._is_symmetric:
            new = list(dict.fromkeys(map(abs, new)))
        for energy, count in zip(new, self.groups.map(self.count, new), strict=True):
            self.known |= self._with_mirror_image(energy, count)
        return [self.known[energy] for energy in energies]

    def count(self, energy: float) -> int | None:
        """By this rank's group alone."""
        if energy in self.known:
            return self.known[energy]
        if energy not in self._of_group:
            self._of_group |= self._with_mirror_image(energy, self._by_inertia(energy))
        return self._of_group[energy]

    def between(self, window: Window) -> int | None:
        """By this rank's group alone."""
        low, high = self.count(window.low), self.count(window.high)
        return None if low is None or high is None else high - low

    def countable(self, window: Window, margin: float) -> Window:
        """The window, or if need be one that is wider by some margins. All ranks call this."""
        for factor in (0, 1, 13, 169, 2197):
            wider = Window(window.low - factor * margin, window.high + factor * margin)
            if None not in self.below([wider.low, wider.high]):
                return wider
        raise ConvergenceError(
            f"rounding spoils the counts of levels near {window.low:g} or {window.high:g}. "
            "Move the request a little."
        )

    def _with_mirror_image(self, energy: float, count: int | None) -> dict[float, int | None]:
        if not self._is_symmetric:
            return {energy: count}
        return {-energy: None if count is None else self.system.components - count, energy: count}

    def _by_inertia(self, energy: float) -> int | None:
        note_algorithm("count", "multifrontal")
        pencil, comm = self.pencil, self.slab.comm
        if abs(energy) <= _MAX_UNBORDERED_ENERGY or pencil.phi is None:
            return negative_eigenvalues(comm, pencil.h - energy * pencil.p, pencil.grid)
        count = negative_eigenvalues(comm, *self._bordered(np.clip(energy, -INFINITE, INFINITE)))
        if count is not None and energy < 0:
            count -= pencil.field_shape[1]  # the negative eigenvalues of the corner, 1/s
        return count

    def _bordered(self, energy: float) -> tuple[Sparse, Grid]:
        """[[H, Φ†], [Φ, 1/s]], whose Schur complement is H − sP, with a rank's rows together."""
        pencil, slab, grid = self.pencil, self.slab, self.pencil.grid
        sizes = np.array(slab.comm.allgather((pencil.h.shape[0], pencil.field_shape[0])))
        own, total = pencil.field_shape
        corner = sparse.eye_array(own, total, k=sizes[: slab.comm.rank, 1].sum()) / energy
        rows = sparse.block_array(
            [[pencil.h, pencil.phi_dagger], [pencil.phi, corner]], format="csr"
        )
        old_starts = np.cumsum(sizes.T) - sizes.T.ravel()
        new_starts = (np.cumsum(sizes) - sizes.ravel()).reshape(-1, 2).T.ravel()
        moves = (new_starts - old_starts)[old_starts.searchsorted(rows.indices, "right") - 1]
        rows = csr((rows.data, rows.indices + moves, rows.indptr), rows.shape)
        x, y, _ = np.indices((*slab.shape, self.system.spinor.size)).reshape(3, -1)
        step = grid.step // self.system.rule.size
        centres = step * np.column_stack([x + slab.lines.start, y]) + step - 1
        positions = np.vstack([grid.positions, centres])
        return rows.sorted_indices(), replace(grid, positions=positions)
