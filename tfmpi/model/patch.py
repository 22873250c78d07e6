"""Sparse operators on some lines of the lattice."""

from typing import Any

import numpy as np
from scipy import sparse

from tfmpi._types import Array, Sparse
from tfmpi.model.lattice import Lattice


def csr(entries: Any, shape: Any) -> Sparse:
    """SciPy would keep the type of the given indices, and pass it on to every product."""
    rows = sparse.csr_array(entries, shape)
    rows.indices, rows.indptr = sparse.safely_cast_index_arrays(rows)
    return rows


def spin(matrix: Array, operator: Sparse) -> Sparse:
    """A matrix on the spinor times an operator on sites, with the spinor's index fastest."""
    return sparse.kron(operator, sparse.coo_array(matrix), format="csr")


def dagger(operator: Sparse) -> Sparse:
    return operator.conj().T.tocsr()


def diagonal(values: Array) -> Sparse:
    return sparse.diags_array(values.ravel(), format="csr")


def translation(hops: Array, axis: int) -> Sparse:
    """Σ hops(n) |n⟩⟨n + e|, round the ends of the sites [line, y]."""
    following = np.roll(np.arange(hops.size).reshape(hops.shape), -1, axis)
    return csr((hops.ravel(), following.ravel(), np.arange(hops.size + 1)), (hops.size, hops.size))


def rows_of(own: range, lines: range, width: int) -> slice:
    """Those of the own lines among these lines, each of which has `width` rows."""
    return slice((own.start - lines.start) * width, (own.stop - lines.start) * width)


def site_numbers(lattice: Lattice, lines: range, size: int) -> tuple[Array, int]:
    """Where the components on these lines come among those of the lattice, and the count of all."""
    width = size * lattice.ny
    first = np.array(lines) % lattice.nx * width
    return np.add.outer(first, np.arange(width)), lattice.nx * width


class Patch:
    """Some lines, with the phases of their links. Products are wrong near the first and the last.

    translations: T_x and T_y, where T = Σ exp(i a(n)) |n⟩⟨n + e|.
    """

    def __init__(self, lattice: Lattice, lines: range, phases: tuple[Array, Array]) -> None:
        self.lattice, self.lines = lattice, lines
        self.one = sparse.eye_array(len(lines) * lattice.ny, dtype=complex, format="csr")
        self.translations = [translation(np.exp(1j * phases[axis]), axis) for axis in (0, 1)]
