"""The on-site part W of the Hamiltonian: a sum of terms, each a Hermitian matrix times a field."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from tfmpi._types import Array, Sparse
from tfmpi.model.fields import Field


@dataclass(frozen=True, eq=False)
class Term:
    """With a `phase` φ, the entries above the diagonal are multiplied by exp(iφ)."""

    matrix: Array
    field: Field
    phase: Field | None = None

    @property
    def depends_on_time(self) -> bool:
        return self.field.depends_on_time or bool(self.phase and self.phase.depends_on_time)

    @property
    def is_diagonal(self) -> bool:
        return not np.triu(self.matrix, 1).any()

    def largest(self) -> float:
        """A bound on its energy at t = 0."""
        strongest = max(abs(part).max() for part in self.field.scan())
        return float(np.linalg.norm(self.matrix, 2) * strongest)


@dataclass(frozen=True, eq=False)
class SiteMatrices:
    """A matrix on each site, as [row, column, line, y]. Diagonal ones are [row, line, y], with a
    single row if they are multiples of 1."""

    values: Array
    size: int

    @property
    def is_diagonal(self) -> bool:
        return self.values.ndim == 3

    def diagonal(self) -> Array:
        """As [line, y, component], of matrices that have nothing else."""
        assert self.is_diagonal
        return np.broadcast_to(np.moveaxis(self.values, 0, -1), (*self.values.shape[1:], self.size))

    def stacked(self) -> Array:
        """As [line, y, row, column]."""
        if self.is_diagonal:
            return np.asarray(self.diagonal()[..., None] * np.eye(self.size))
        return np.moveaxis(self.values, (0, 1), (2, 3))

    def as_matrix(self) -> Sparse:
        """With rows ordered by line, y and component."""
        if self.is_diagonal:
            return sparse.diags_array(self.diagonal().ravel(), format="csr")
        blocks = self.stacked().reshape(-1, self.size, self.size)
        sites = np.arange(len(blocks) + 1, dtype=np.int32)
        matrix = sparse.bsr_array(
            (blocks, sites[:-1], sites), [len(blocks) * self.size] * 2
        ).tocsr()
        matrix.eliminate_zeros()
        return matrix

    def apply(self, components: Array) -> Array:
        """Multiplies a field [component, line, y], in place."""
        if self.is_diagonal:
            components *= self.values
        else:
            components[...] = np.einsum("ij...,j...->i...", self.values, components)
        return components

    def times(self, chi: Array) -> Array:
        """The product with a field [line, y, component]."""
        product = chi.copy()
        self.apply(np.moveaxis(product, -1, 0))
        return product

    def mapped(self, function: Callable[[Array], Array]) -> "SiteMatrices":
        """A function of Hermitian matrices."""
        if self.is_diagonal:
            return SiteMatrices(function(self.values), self.size)
        energies, states = np.linalg.eigh(self.stacked())
        result = (states * function(energies)[..., None, :]) @ states.conj().swapaxes(-1, -2)
        return SiteMatrices(np.ascontiguousarray(np.moveaxis(result, (2, 3), (0, 1))), self.size)

    def largest(self) -> float:
        """A bound on their eigenvalues."""
        sums = abs(self.values) if self.is_diagonal else abs(self.values).sum(axis=1)
        return float(sums.max(initial=0))

    def sizes(self) -> Array:
        """Their largest eigenvalues in size, as [line, y]."""
        if self.is_diagonal:
            return np.asarray(abs(self.values).max(axis=0))
        return np.asarray(abs(np.linalg.eigvalsh(self.stacked())).max(axis=-1))


def summed(terms: Sequence[Term], size: int, lines: range, ny: int, time: float) -> SiteMatrices:
    if all(term.is_diagonal for term in terms):
        diagonals = [term.matrix.diagonal().real for term in terms]
        rows = size if any(np.ptp(diagonal) for diagonal in diagonals) else 1
        total = np.zeros((rows, len(lines), ny))
        for term, diagonal in zip(terms, diagonals, strict=True):
            total += diagonal[:rows, None, None] * term.field.on(lines, time)
        return SiteMatrices(total, size)
    total = np.zeros((size, size, len(lines), ny), complex)
    for term in terms:
        values = term.field.on(lines, time)
        if term.phase is not None:
            values = values * np.exp(1j * term.phase.on(lines, time))
        for row, column in np.argwhere(term.matrix):
            total[row, column] += term.matrix[row, column] * (
                values if row < column else values.conj()
            )
    return SiteMatrices(total, size)
