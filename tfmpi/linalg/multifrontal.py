"""Factorization of a whole matrix on a grid, in one process, by stacks of dense fronts.

It pivots within a front, but never between fronts. So a Hermitian matrix keeps its inertia, and
counting negative pivots counts eigenvalues. benchmarks/ compares it with MUMPS and SuperLU.
"""

from collections.abc import Callable

import numpy as np

from tfmpi._types import Array
from tfmpi.errors import SingularMatrixError
from tfmpi.linalg.dissection import Batch, Dissection, Stage
from tfmpi.linalg.operators import Inverse

# Larger blocks of pivots are halved first. That is less stable, but there are few of them.
_MAX_DIAGONALIZED = 160


def factorize(tree: Dissection, values: Array, is_hermitian: bool) -> Inverse:
    """`values` are the matrix's nonzeros, in the order of the pattern that was dissected."""
    if not is_hermitian:
        general = _GeneralFactors(tree, values)
        return Inverse("multifrontal", lambda block: general.solve(block.T).T)
    factors = _HermitianFactors(tree, values)
    negative = int((factors.pivots < 0).sum())
    return Inverse("multifrontal", lambda block: factors.solve(block.T).T, negative_pivots=negative)


class _HermitianFactors:
    """A = L Λ L†, with real pivots Λ.

    Each front keeps a basis Q that makes its block of pivots diagonal, and the multipliers in that
    basis. Their product would save time in a solve, but square the errors of small pivots.
    """

    def __init__(self, tree: Dissection, values: Array) -> None:
        self._tree = tree
        self._factors: dict[int, tuple[Array, Array]] = {}
        self.pivots = np.ones(tree.slots)
        _eliminate(tree, values, self._eliminate_batch)
        self._reciprocals = 1 / self.pivots[:, None]

    def solve(self, right_sides: Array) -> Array:
        """For columns [unknown, vector]."""
        # The way up needs the adjoint of what is stored. Transposing is free, and conjugating is
        # cheaper for the vectors than for the factors.
        work = _work_vector(self._tree, right_sides)
        np.conjugate(work, out=work)
        rotated = np.empty_like(work)
        rotated[-1] = 0
        for stage in self._tree.stages:
            updates = np.empty((stage.to_border.shape[1], work.shape[1]), complex)
            for batch in stage.batches:
                basis, multipliers = self._factors[batch.number]
                own = batch.pivot_part(rotated)
                np.matmul(basis.transpose(0, 2, 1), batch.pivot_part(work), out=own)
                np.matmul(multipliers.transpose(0, 2, 1), own, out=batch.border_part(updates))
            _add_to_borders(stage, updates, work)
        np.conjugate(rotated, out=rotated)
        numbers = rotated.view(float)
        numbers *= self._reciprocals
        for stage in reversed(self._tree.stages):
            for batch in stage.batches:
                basis, multipliers = self._factors[batch.number]
                own = multipliers @ work.take(batch.border_slots, axis=0)
                own += batch.pivot_part(rotated)
                np.matmul(basis, own, out=batch.pivot_part(work))
        return work.take(self._tree.slot, axis=0)

    def _eliminate_batch(self, batch: Batch, fronts: Array) -> Array:
        count = batch.pivots
        pivots, basis = _diagonalize(fronts[:, :count, :count])
        coupling = _adjoint(basis) @ fronts[:, :count, count:]
        multipliers = coupling * (-1 / pivots[:, :, None])
        self.pivots[batch.own_slots] = pivots.ravel()
        self._factors[batch.number] = basis, multipliers
        return np.asarray(_adjoint(coupling) @ multipliers)


class _GeneralFactors:
    """A = L U, for a matrix whose pivots are safe, such as P + iτH."""

    def __init__(self, tree: Dissection, values: Array) -> None:
        self._tree = tree
        self._lower: dict[int, Array] = {}
        self._upper: dict[int, Array] = {}
        _eliminate(tree, values, self._eliminate_batch)

    def solve(self, right_sides: Array) -> Array:
        """For columns [unknown, vector]."""
        work = _work_vector(self._tree, right_sides)
        for stage in self._tree.stages:
            updates = np.empty((stage.to_border.shape[1], work.shape[1]), complex)
            for batch in stage.batches:
                lower = self._lower[batch.number]
                np.matmul(lower, batch.pivot_part(work), out=batch.border_part(updates))
            _add_to_borders(stage, updates, work)
        for stage in reversed(self._tree.stages):
            for batch in stage.batches:
                known = work.take(batch.slots, axis=0)
                np.matmul(self._upper[batch.number], known, out=batch.pivot_part(work))
        return work.take(self._tree.slot, axis=0)

    def _eliminate_batch(self, batch: Batch, fronts: Array) -> Array:
        count = batch.pivots
        try:
            inverse = np.linalg.inv(fronts[:, :count, :count])
        except np.linalg.LinAlgError:
            raise SingularMatrixError("a block of pivots is singular.") from None
        multipliers = -inverse @ fronts[:, :count, count:]
        self._lower[batch.number] = fronts[:, count:, :count] @ -inverse
        self._upper[batch.number] = np.concatenate([inverse, multipliers], axis=2)
        return np.asarray(fronts[:, count:, :count] @ multipliers)


def _eliminate(tree: Dissection, values: Array, step: Callable[[Batch, Array], Array]) -> None:
    """Assemble each front, and pass on to its parent what `step` adds to its border's block."""
    entries = np.zeros(tree.stages[0].entries, complex)
    for stage, parent in zip(tree.stages, [*tree.stages[1:], None], strict=True):
        np.add.at(entries, stage.targets, values[stage.sources])
        entries[stage.padding] = 1
        parent_entries = np.zeros(parent.entries if parent else 0, complex)
        for batch in stage.batches:
            fronts = batch.matrices(entries)
            schur = step(batch, fronts)
            schur += fronts[:, batch.pivots :, batch.pivots :]
            places = batch.parent_rows[:, :, None] + batch.parent_columns[:, None, :]
            np.add.at(parent_entries, places.ravel(), schur.ravel())
        entries = parent_entries


def _diagonalize(blocks: Array) -> tuple[Array, Array]:
    """Pivots Λ and a basis Q with Q† A Q = Λ, for a stack of Hermitian matrices A.

    An explicit inverse would square the rounding errors of a nearly singular block.
    """
    size = blocks.shape[1]
    if size <= _MAX_DIAGONALIZED:
        pivots, basis = np.linalg.eigh(blocks, "U")
        if not (abs(pivots) > 1e-100).all():
            raise SingularMatrixError("a pivot is zero.")
        return pivots, basis
    half = size // 2
    first_pivots, first = _diagonalize(blocks[:, :half, :half])
    coupling = _adjoint(first) @ blocks[:, :half, half:]
    multipliers = coupling * (-1 / first_pivots[:, :, None])
    second_pivots, second = _diagonalize(blocks[:, half:, half:] + _adjoint(coupling) @ multipliers)
    basis = np.zeros(blocks.shape, complex)
    basis[:, :half, :half] = first
    basis[:, :half, half:] = first @ (multipliers @ second)
    basis[:, half:, half:] = second
    return np.hstack([first_pivots, second_pivots]), basis


def _adjoint(blocks: Array) -> Array:
    return blocks.conj().transpose(0, 2, 1)


def _work_vector(tree: Dissection, right_sides: Array) -> Array:
    work = np.zeros((tree.slots, right_sides.shape[1]), complex)
    work[tree.slot] = right_sides
    return work


def _add_to_borders(stage: Stage, updates: Array, work: Array) -> None:
    if work.shape[1] == 1:
        work[stage.end_slot :, 0] += stage.to_border @ updates[:, 0]
    else:  # real arithmetic is faster on a block
        work[stage.end_slot :] += (stage.real_to_border @ updates.view(float)).view(complex)
