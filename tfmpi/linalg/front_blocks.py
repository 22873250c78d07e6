"""The dense blocks of a multifrontal factorization, and their products with vectors."""

import math
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy import sparse

from tfmpi._types import Array, Sparse
from tfmpi.linalg.dissection import Stage

_MAX_SPARSE_ENTRIES, _MAX_SPARSE_ENTRIES_FOR_A_BLOCK = 500, 60  # of a front


class FrontBlocks:
    """A dense block [pivot, column] for each front of a stage.

    The columns are the front's own pivots or its border. Products take and give arrays
    [slot, vector], over the stage's pivots or over all the slots after them.
    """

    def __init__(self, stage: Stage, is_border: bool) -> None:
        self._stage, self._is_border = stage, is_border
        shapes = [(b.fronts, b.pivots, b.border if is_border else b.pivots) for b in stage.batches]
        ends = np.cumsum([0, *map(math.prod, shapes)])
        self._entries = np.empty(ends[-1], complex)
        parts = zip(stage.batches, shapes, pairwise(ends), strict=True)
        self.of = {b.number: self._entries[slice(*part)].reshape(shape) for b, shape, part in parts}

    def times(self, vectors: Array) -> Array:
        if self._is_sparse(vectors):
            return np.asarray(self._sparse @ vectors)
        stage = self._stage
        result = np.empty((stage.pivots, vectors.shape[1]), complex)
        for batch in stage.batches:
            known = (
                vectors.take(batch.border_slots, axis=0)
                if self._is_border
                else batch.pivot_part(vectors)
            )
            np.matmul(self.of[batch.number], known, out=batch.pivot_part(result))
        return result

    def add_transposed_times(self, vectors: Array, total: Array) -> None:
        """For blocks whose columns are the border."""
        if self._is_sparse(vectors):
            total += self._sparse.T @ vectors
            return
        stage = self._stage
        updates = np.empty((len(stage.border_slots), vectors.shape[1]), complex)
        for batch in stage.batches:
            transposed = self.of[batch.number].transpose(0, 2, 1)
            np.matmul(transposed, batch.pivot_part(vectors), out=batch.border_part(updates))
        if vectors.shape[1] == 1:
            np.add.at(total[:, 0], stage.border_slots, updates[:, 0])
        else:  # real arithmetic is faster on a block
            total += (stage.to_border @ updates.view(float)).view(complex)

    def transposed_times(self, vectors: Array) -> Array:
        """For square blocks."""
        if self._is_sparse(vectors):
            return np.asarray(self._sparse.T @ vectors)
        result = np.empty_like(vectors)
        for batch in self._stage.batches:
            transposed = self.of[batch.number].transpose(0, 2, 1)
            np.matmul(transposed, batch.pivot_part(vectors), out=batch.pivot_part(result))
        return result

    def _is_sparse(self, vectors: Array) -> bool:
        """Calling BLAS on each tiny front would cost more than the arithmetic."""
        most = _MAX_SPARSE_ENTRIES if vectors.shape[1] == 1 else _MAX_SPARSE_ENTRIES_FOR_A_BLOCK
        return len(self._entries) < most * self._stage.fronts

    @cached_property
    def _sparse(self) -> Sparse:
        """In the same memory."""
        stage = self._stage
        pattern = stage.border_pattern if self._is_border else stage.pivot_pattern
        shape = stage.pivots, stage.later_slots if self._is_border else stage.pivots
        return sparse.csr_matrix((self._entries, *pattern), shape)
