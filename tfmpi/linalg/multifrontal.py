"""Factorization of a whole matrix on a grid, by stacks of dense fronts.

It pivots within a front, but never between fronts. So a Hermitian matrix keeps its inertia, and
counting negative pivots counts eigenvalues. benchmarks/ compares it with MUMPS and SuperLU.
"""

from collections.abc import Callable
from itertools import pairwise

import numpy as np

from tfmpi._types import Array
from tfmpi.errors import SingularMatrixError
from tfmpi.linalg.dissection import Batch, Dissection
from tfmpi.linalg.front_blocks import FrontBlocks
from tfmpi.linalg.operators import Inverse
from tfmpi.parallel.comm import Comm

# Larger blocks of pivots are halved first. That is less stable, but there are few of them.
_MAX_DIAGONALIZED = 160


def factorize(tree: Dissection, values: Array, is_hermitian: bool, comm: Comm) -> Inverse:
    """`values` are the matrix's nonzeros, in the order of the pattern that was dissected.

    The ranks of `comm` have the last front in common, and the matrix is the sum of theirs.
    """
    if not is_hermitian:
        general = _GeneralFactors(tree, values, comm)
        return Inverse("multifrontal", lambda block: general.solve(block.T).T)
    factors = _HermitianFactors(tree, values, comm)
    negative = factors.negative_pivots
    return Inverse("multifrontal", lambda block: factors.solve(block.T).T, negative_pivots=negative)


class _HermitianFactors:
    """A = L Λ L†, with real pivots Λ.

    A front keeps a basis Q that makes its block of pivots diagonal, and the multipliers in that
    basis. The block is often nearly singular, and its inverse would square the rounding errors.
    """

    def __init__(self, tree: Dissection, values: Array, comm: Comm) -> None:
        self._tree, self._comm = tree, comm
        self._bases = [FrontBlocks(stage, False) for stage in tree.stages]
        self._multipliers = [FrontBlocks(stage, True) for stage in tree.stages]
        self._reciprocals = [np.empty((stage.pivots, 1)) for stage in tree.stages]
        _eliminate(tree, values, self._eliminate_batch, comm)
        counts = [int((reciprocals < 0).sum()) for reciprocals in self._reciprocals]
        self.negative_pivots = int(comm.sum(sum(counts[:-1]) + counts[-1] * (comm.rank == 0)))

    def solve(self, right_sides: Array) -> Array:
        """For columns [unknown, vector]."""
        # The way up needs the adjoint of what is stored. Transposing is free, and conjugating is
        # cheaper for the vectors than for the factors.
        work = _work_vector(self._tree, right_sides)
        np.conjugate(work, out=work)
        parts = list(
            zip(self._tree.stages, self._bases, self._multipliers, self._reciprocals, strict=True)
        )
        for stage, bases, multipliers, reciprocals in parts:
            own, later = stage.split(work)
            rotated = bases.transposed_times(self._comm.sum(own) if stage is parts[-1][0] else own)
            multipliers.add_transposed_times(rotated, later)
            np.multiply(rotated, reciprocals, out=own)
        np.conjugate(work, out=work)
        for stage, bases, multipliers, _ in reversed(parts):
            own, later = stage.split(work)
            own += multipliers.times(later)
            own[:] = bases.times(own)
        return work.take(self._tree.slot, axis=0)

    def _eliminate_batch(self, stage: int, batch: Batch, fronts: Array) -> Array:
        count = batch.pivots
        pivots, basis = _diagonalize(fronts[:, :count, :count])
        self._bases[stage].of[batch.number][:] = basis
        reciprocals = np.divide(
            1, pivots[:, :, None], out=batch.pivot_part(self._reciprocals[stage])
        )
        coupling = _adjoint(basis) @ fronts[:, :count, count:]
        multipliers = np.multiply(
            coupling, -reciprocals, out=self._multipliers[stage].of[batch.number]
        )
        return np.asarray(_adjoint(coupling) @ multipliers)


class _GeneralFactors:
    """A = L U, for a matrix whose pivots are safe, such as P + iτH."""

    def __init__(self, tree: Dissection, values: Array, comm: Comm) -> None:
        self._tree, self._comm = tree, comm
        self._inverses, self._lower, self._upper = (
            [FrontBlocks(stage, is_border) for stage in tree.stages]
            for is_border in (False, True, True)
        )
        _eliminate(tree, values, self._eliminate_batch, comm)

    def solve(self, right_sides: Array) -> Array:
        """For columns [unknown, vector]."""
        work, stages = _work_vector(self._tree, right_sides), self._tree.stages
        for stage, inverses, lower in zip(stages, self._inverses, self._lower, strict=True):
            own, later = stage.split(work)
            lower.add_transposed_times(own, later)
            own[:] = inverses.times(self._comm.sum(own) if stage is stages[-1] else own)
        for stage, upper in zip(stages[::-1], self._upper[::-1], strict=True):
            own, later = stage.split(work)
            own += upper.times(later)
        return work.take(self._tree.slot, axis=0)

    def _eliminate_batch(self, stage: int, batch: Batch, fronts: Array) -> Array:
        count, number = batch.pivots, batch.number
        try:
            self._inverses[stage].of[number][:] = inverse = np.linalg.inv(fronts[:, :count, :count])
        except np.linalg.LinAlgError:
            raise SingularMatrixError("a block of pivots is singular.") from None
        below = fronts[:, count:, :count]
        np.matmul(below, -inverse, out=self._lower[stage].of[number].transpose(0, 2, 1))
        upper = np.matmul(-inverse, fronts[:, :count, count:], out=self._upper[stage].of[number])
        return np.asarray(below @ upper)


def _eliminate(
    tree: Dissection, values: Array, step: Callable[[int, Batch, Array], Array], comm: Comm
) -> None:
    """Assemble each front, and pass on to its parent what `step` adds to its border's block."""
    # The depths take turns in two buffers, since fresh memory costs more than clearing it.
    buffers = [np.zeros(max(stage.entries for stage in tree.stages), complex) for _ in range(2)]

    def assembled(number: int) -> Array:
        stage, entries = tree.stages[number], buffers[number % 2]
        np.add.at(entries, stage.targets, values[stage.sources])
        entries[stage.padding] = 1
        return np.asarray(entries[: stage.entries])

    def all_but_the_last() -> None:
        for number, (stage, parent) in enumerate(pairwise(tree.stages)):
            if number >= len(tree.stages) - 3:  # the factors are nearly whole, and need the room
                buffers[1 - number % 2] = np.empty(parent.entries, complex)
            entries, parent_entries = assembled(number), buffers[1 - number % 2]
            parent_entries[: parent.entries] = 0
            for batch in stage.batches:
                fronts = batch.matrices(entries)
                schur = step(number, batch, fronts)
                schur += fronts[:, batch.pivots :, batch.pivots :]
                places = batch.parent_rows[:, :, None] + batch.parent_columns[:, None, :]
                np.add.at(parent_entries, places.ravel(), schur.ravel())

    comm.each(all_but_the_last)
    last = comm.sum(assembled(len(tree.stages) - 1))
    for batch in tree.stages[-1].batches:
        comm.each(step, len(tree.stages) - 1, batch, batch.matrices(last))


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
    work = right_sides.take(tree.unknown, axis=0).astype(complex, copy=False)
    work[tree.spare_slots] = 0
    return work
