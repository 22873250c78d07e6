"""Sparse operators on a rank's own lines, with a margin that makes their products exact there."""

from functools import cached_property

import numpy as np
from scipy import sparse

from tfmpi._sparse import csr
from tfmpi._types import Array, Sparse
from tfmpi.model.gauge import Gauge
from tfmpi.model.lattice import Lattice


def spin(matrix: Array, operator: Sparse) -> Sparse:
    """A matrix on the spinor times an operator on sites, with the spinor's index fastest."""
    return sparse.kron(operator, sparse.coo_array(matrix), format="csr")


def dagger(operator: Sparse) -> Sparse:
    return operator.conj().T.tocsr()


def conjugated(operator: Sparse, is_wanted: bool) -> Sparse:
    return operator.conj() if is_wanted else operator


def diagonal(values: Array) -> Sparse:
    return sparse.diags_array(values.ravel(), format="csr")


def translation(hops: Array, axis: int) -> Sparse:
    """Σ hops(n) |n⟩⟨n + e|, round the ends of the sites [line, y]."""
    following = np.roll(np.arange(hops.size).reshape(hops.shape), -1, axis)
    return csr((hops.ravel(), following.ravel(), np.arange(hops.size + 1)), (hops.size, hops.size))


class Patch:
    """The lines `own`, and `margin` more on either side; or all lines, if that is no more."""

    def __init__(self, lattice: Lattice, gauge: Gauge, own: range, margin: int) -> None:
        self.lattice, self._gauge, self._own = lattice, gauge, own
        self._is_whole = len(own) + 2 * margin >= lattice.nx
        self.lines = (
            range(lattice.nx) if self._is_whole else range(own.start - margin, own.stop + margin)
        )
        self.sites = len(self.lines) * lattice.ny
        self.one = sparse.eye_array(self.sites, dtype=complex, format="csr")

    @cached_property
    def translations(self) -> tuple[Sparse, Sparse]:
        """T_x and T_y, where T = Σ exp(i a(n)) |n⟩⟨n + e|."""
        a_x, a_y = self._gauge.links(self.lines)
        hop_x, hop_y = np.exp(1j * a_x), np.exp(1j * a_y)
        if not self._is_whole:
            hop_x[-1] = 0
        return translation(hop_x, 0), translation(hop_y, 1)

    def own_rows(self, operator: Sparse) -> Sparse:
        """The rank's rows of a spinor operator, with columns numbered across the whole lattice."""
        width = 2 * self.lattice.ny
        rows = operator.tocsr()
        if len(self._own) < self.lattice.nx:
            first = self._own.start - self.lines.start
            rows = rows[first * width : (first + len(self._own)) * width]
            total = self.lattice.nx * width
            columns = (rows.indices.astype(np.int64) + self.lines.start * width) % total
            rows = csr((rows.data, columns, rows.indptr), (rows.shape[0], total))
        rows.sort_indices()
        return rows
