"""Exact numbers of levels, by Sylvester's law of inertia.

H − sP has one more negative eigenvalue for each level that s passes, and a factorization without
pivoting has as many negative pivots.
"""

import copy
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

from tfmpi.linalg.operators import Inverse, workspace
from tfmpi.linalg.options import given_options
from tfmpi.linalg.systems import ShiftedMatrices, choose_factorization
from tfmpi.model.pencil import Pencil, assemble, is_chiral
from tfmpi.model.system import System
from tfmpi.parallel.comm import Comm
from tfmpi.solvers.record import note_algorithm
from tfmpi.solvers.spectrum.algorithm import can_count
from tfmpi.solvers.spectrum.mirror import mirror_of
from tfmpi.solvers.spectrum.request import Interval


class LevelCounter:
    """Remembers its counts. One is None where rounding spoils it, or MUMPS shares the pencil."""

    def __init__(self, model: System, ranks: int) -> None:
        self._model, self.is_available = model, can_count(model, ranks)
        self._known: dict[float, int | None] = {}
        self._shared: ShiftedMatrices | None = None

    @cached_property
    def pencil(self) -> Pencil:
        """The whole of it."""
        return assemble(self._model, range(self._model.lattice.nx))

    @cached_property
    def matrices(self) -> ShiftedMatrices:
        return ShiftedMatrices(self.pencil.h, self.pencil.p, self.pencil.grid, Comm())

    def copy(self) -> "LevelCounter":
        """For a group that goes on alone, since ranks that count together must know the same."""
        other = copy.copy(self)
        other._known, other._shared = dict(self._known), None
        return other

    def count_together(self, matrices: ShiftedMatrices) -> None:
        """Their ranks can count with these, so that none of them needs the whole pencil."""
        self._shared = matrices

    def below(self, comm: Comm, energies: Sequence[float]) -> list[int | None]:
        """The numbers of levels below the energies, up to a constant. The ranks share the work."""
        shared = self._shared if self._shared and self._shared.comm is comm else None
        if not (self.is_available or shared):
            return [None] * len(energies)
        new = [energy for energy in dict.fromkeys(energies) if energy not in self._known]
        if self._is_symmetric:
            new = [energy for energy in new if energy >= 0 or -energy not in new]
        if shared:
            for energy in new:
                note_algorithm("count", "multifrontal")
                with workspace(comm) as space:
                    self._remember(energy, shared.count(space, energy, "multifrontal"))
        elif new:
            own = new[comm.rank :: comm.size]
            counts = comm.each(lambda: [(e, self._count(comm.alone(), e)) for e in own])
            for share in comm.allgather(counts):
                for energy, count in share:
                    self._remember(energy, count)
        return [self._known[energy] for energy in energies]

    def between(self, comm: Comm, interval: Interval) -> int | None:
        low, high = self.below(comm, interval)
        return None if low is None or high is None else high - low

    def take_from(self, shift: float, inverse: Inverse) -> None:
        """Use a factorization that was made for another purpose."""
        if shift not in self._known and inverse.negative_pivots is not None:
            matrices = self._shared or self.matrices
            self._remember(shift, matrices.negative_eigenvalues(shift, inverse))

    @cached_property
    def _is_symmetric(self) -> bool:
        """Whether a count at s gives that at −s. Levels of infinite energy would upset that."""
        model, lattice = self._model, self._model.lattice
        has_infinite_levels = lattice.has_walls or lattice.has_pole(0) or lattice.has_pole(1)
        return is_chiral(model) or (mirror_of(model) is not None and not has_infinite_levels)

    def _count(self, alone: Comm, energy: float) -> int | None:
        options = replace(given_options(), for_factorization=False)
        method = choose_factorization(self.pencil.h.shape[0], 1, options)
        note_algorithm("count", method)
        with workspace(alone) as space:
            return self.matrices.count(space, energy, method)

    def _remember(self, energy: float, count: int | None) -> None:
        self._known[energy] = count
        if self._is_symmetric:  # the symmetry turns H − sP into −(H + sP)
            self._known[-energy] = None if count is None else self._model.components - count
