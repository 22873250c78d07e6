"""Factorization of a whole matrix on a grid, by stacks of dense fronts.

It pivots within a front, but never between fronts. So a Hermitian matrix keeps its inertia, and
counting negative pivots counts eigenvalues. benchmarks/ compares it with MUMPS and SuperLU.
"""

from collections.abc import Callable
from itertools import pairwise

import numpy as np

from tfmpi._types import Array
from tfmpi.errors import SingularMatrixError
from tfmpi.linalg.dissection import ROOT, Batch, Dissection, Stage
from tfmpi.linalg.operators import Inverse
from tfmpi.parallel.comm import Comm

# Larger blocks of pivots are halved first. That is less stable, but there are few of them.
_MAX_DIAGONALIZED = 160
_MAX_CONDITION = 1e4  # of a block of pivots that is inverted


def factorize(tree: Dissection, values: Array, is_hermitian: bool, comm: Comm) -> Inverse:
    """`values` are the matrix's nonzeros, in the order of the pattern that was dissected.

    The ranks of `comm` have the last front in common, and the matrix is the sum of theirs.
    """
    if not is_hermitian:
        general = _GeneralFactors(tree, values, comm)
        return Inverse("multifrontal", lambda block: general.solve(block.T).T)
    factors = _HermitianFactors(tree, values, comm)
    negative = int(comm.sum(factors.negative_pivots))
    return Inverse("multifrontal", lambda block: factors.solve(block.T).T, negative_pivots=negative)


class _HermitianFactors:
    """A = L Λ L†, with real pivots Λ.

    A front keeps the inverse of its block of pivots, and the multipliers beside it. Where that
    block is nearly singular, an inverse would square the rounding errors. The front then keeps a
    basis Q that makes the block diagonal, and the multipliers in that basis.
    """

    def __init__(self, tree: Dissection, values: Array, comm: Comm) -> None:
        self._tree, self._comm, self.negative_pivots = tree, comm, 0
        self._upper: dict[int, Array] = {}
        self._bases: dict[int, tuple[Array, Array]] = {}  # Q and 1/Λ
        _eliminate(tree, values, self._eliminate_batch, comm)

    def solve(self, right_sides: Array) -> Array:
        """For columns [unknown, vector]."""
        # The way up needs the adjoint of what is stored. Transposing is free, and conjugating is
        # cheaper for the vectors than for the factors.
        work = _work_vector(self._tree, right_sides)
        np.conjugate(work, out=work)
        for stage in self._tree.stages:
            _sum_last_front(self._comm, stage, work)
            updates = np.empty((len(stage.border_slots), work.shape[1]), complex)
            for batch in stage.batches:
                own, upper = batch.pivot_part(work), self._upper[batch.number]
                if batch.number in self._bases:
                    basis, reciprocals = self._bases[batch.number]
                    rotated = basis.transpose(0, 2, 1) @ own
                    np.matmul(upper.transpose(0, 2, 1), rotated, out=batch.border_part(updates))
                    np.multiply(rotated, reciprocals, out=own)
                else:
                    lower = upper[:, :, batch.pivots :].transpose(0, 2, 1)
                    np.matmul(lower, own, out=batch.border_part(updates))
            _add_to_borders(stage, updates, work)
        np.conjugate(work, out=work)
        for stage in reversed(self._tree.stages):
            for batch in stage.batches:
                own, upper = batch.pivot_part(work), self._upper[batch.number]
                if batch.number in self._bases:
                    rotated = upper @ work.take(batch.border_slots, axis=0)
                    rotated += own
                    np.matmul(self._bases[batch.number][0], rotated, out=own)
                else:
                    np.matmul(upper, work.take(batch.slots, axis=0), out=own)
        return work.take(self._tree.slot, axis=0)

    def _eliminate_batch(self, batch: Batch, fronts: Array) -> Array:
        count = batch.pivots
        pivots, basis = _diagonalize(fronts[:, :count, :count])
        if self._comm.rank == 0 or batch.number != ROOT:
            self.negative_pivots += int((pivots < 0).sum())
        reciprocals, coupling = 1 / pivots[:, :, None], fronts[:, :count, count:]
        sizes = abs(pivots)
        is_safe = sizes.max(axis=1, initial=0, keepdims=True) <= _MAX_CONDITION * sizes
        if count <= _MAX_DIAGONALIZED and is_safe.all():
            upper = self._upper[batch.number] = np.empty_like(fronts[:, :count])
            inverse = np.matmul(basis, reciprocals * _adjoint(basis), out=upper[:, :, :count])
            multipliers = np.matmul(-inverse, coupling, out=upper[:, :, count:])
        else:
            coupling = _adjoint(basis) @ coupling
            multipliers = self._upper[batch.number] = coupling * -reciprocals
            self._bases[batch.number] = basis, reciprocals
        return np.asarray(_adjoint(coupling) @ multipliers)


class _GeneralFactors:
    """A = L U, for a matrix whose pivots are safe, such as P + iτH."""

    def __init__(self, tree: Dissection, values: Array, comm: Comm) -> None:
        self._tree, self._comm = tree, comm
        self._lower: dict[int, Array] = {}
        self._upper: dict[int, Array] = {}
        _eliminate(tree, values, self._eliminate_batch, comm)

    def solve(self, right_sides: Array) -> Array:
        """For columns [unknown, vector]."""
        work = _work_vector(self._tree, right_sides)
        for stage in self._tree.stages:
            _sum_last_front(self._comm, stage, work)
            updates = np.empty((len(stage.border_slots), work.shape[1]), complex)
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


def _eliminate(
    tree: Dissection, values: Array, step: Callable[[Batch, Array], Array], comm: Comm
) -> None:
    """Assemble each front, and pass on to its parent what `step` adds to its border's block."""
    # The depths take turns in two buffers, since fresh memory costs more than clearing it.
    buffers = np.zeros((2, max(stage.entries for stage in tree.stages)), complex)

    def assembled(number: int) -> Array:
        stage, entries = tree.stages[number], buffers[number % 2]
        np.add.at(entries, stage.targets, values[stage.sources])
        entries[stage.padding] = 1
        return np.asarray(entries[: stage.entries])

    def all_but_the_last() -> None:
        for number, (stage, parent) in enumerate(pairwise(tree.stages)):
            entries, parent_entries = assembled(number), buffers[1 - number % 2]
            parent_entries[: parent.entries] = 0
            for batch in stage.batches:
                fronts = batch.matrices(entries)
                schur = step(batch, fronts)
                schur += fronts[:, batch.pivots :, batch.pivots :]
                places = batch.parent_rows[:, :, None] + batch.parent_columns[:, None, :]
                np.add.at(parent_entries, places.ravel(), schur.ravel())

    comm.each(all_but_the_last)
    last = comm.sum(assembled(len(tree.stages) - 1))
    for batch in tree.stages[-1].batches:
        comm.each(step, batch, batch.matrices(last))


def _sum_last_front(comm: Comm, stage: Stage, work: Array) -> None:
    if comm.size > 1 and stage.batches and stage.batches[0].number == ROOT:
        own = stage.batches[0].own_slots
        work[own] = comm.sum(work[own])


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


def _add_to_borders(stage: Stage, updates: Array, work: Array) -> None:
    if work.shape[1] == 1:
        np.add.at(work[:, 0], stage.border_slots, updates[:, 0])
    else:  # real arithmetic is faster on a block
        work[stage.end_slot :] += (stage.to_border @ updates.view(float)).view(complex)
