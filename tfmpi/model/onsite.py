"""The on-site part W of the Hamiltonian: a sum of terms, each a Hermitian matrix times a field.

Its *gap* is the part that anticommutes with the kinetic term.
A wave decays under a gap m at the rate ln|(2v + m)/(2v − m)|, which falls again beyond m = 2v. So
the default scheme limits the gap to 2v, where one cell reflects as a wall does.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import sparse

from tfmpi._types import Array, Sparse
from tfmpi.model.fields import Field, chunks
from tfmpi.model.spinor import SIGMA_X, SIGMA_Y, Spinor
from tfmpi.model.velocity import Velocity

MAX_GAP = 2.0
_SITES_AT_ONCE = 2**14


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


class Gaps:
    """Of the terms without their tf.Disorder. Sizes are in units of the local velocities."""

    def __init__(self, terms: Sequence[Term], spinor: Spinor, velocity: Velocity) -> None:
        self._size, self._lattice, self._velocity = spinor.size, velocity.lattice, velocity
        velocities = np.array([flavour.velocity for flavour in spinor.flavours])
        speeds = abs(velocities).repeat(2)
        self._speeds, self._slowest = np.sqrt(np.outer(speeds, speeds)), speeds.min()
        kinetic = [np.kron(np.diag(np.sign(velocities)), sigma) for sigma in (SIGMA_X, SIGMA_Y)]
        self._parts = []  # of each term: the term, and its matrix that opens a gap
        for term in terms:
            matrix = term.matrix
            for other in kinetic:
                matrix = (matrix - other @ matrix @ other) / 2
            self._parts.append((term, matrix))
        self._opening = [term for term, matrix in self._parts if matrix.any()]
        self._background = lru_cache(maxsize=1)(self._mean_rest)

    @property
    def are_absent(self) -> bool:
        """Even in the disorder."""
        return not self._opening

    @property
    def depend_on_time(self) -> bool:
        return any(term.depends_on_time for term in self._opening)

    def sizes(self, lines: range, time: float = 0.0) -> Array:
        """As [line, y]."""
        return self._gap(lines, time).sizes()

    def largest(self) -> float:
        """Of those sizes on the whole lattice, at t = 0."""
        return float(max(self.sizes(lines).max() for lines in chunks(self._lattice.size)))

    def limited(self, total: SiteMatrices, lines: range, time: float) -> SiteMatrices:
        """The sum of all terms, with its gap cut off. The step that the other terms take into such
        a gap shrinks with it, since their ratio says which wall they stand for."""
        if self.are_absent:
            return total
        is_random = any(term.field.is_random for term in self._opening)
        local = np.asarray(self._velocity.larger(lines, time))
        if not (is_random or total.largest() > MAX_GAP * self._slowest * local.min(initial=np.inf)):
            return total
        gap = self._gap(lines, time)
        if gap.largest() <= MAX_GAP:
            return total
        rest = self._rest(lines, time)
        shrinking = 1 - MAX_GAP / np.maximum(gap.sizes(), MAX_GAP)
        wanted = gap.mapped(lambda values: values.clip(-MAX_GAP, MAX_GAP)).stacked()
        wanted = wanted * local[..., None, None]
        wanted = wanted + rest - shrinking[..., None, None] * (rest - self._background(time))
        smooth = self._summed([(term, term.matrix) for term, _ in self._parts], lines, time)
        values = total.stacked() - smooth.stacked() + wanted * self._speeds
        if total.is_diagonal:
            return SiteMatrices(np.moveaxis(values.diagonal(0, 2, 3), 2, 0).copy(), self._size)
        return SiteMatrices(np.moveaxis(values, (2, 3), (0, 1)).copy(), self._size)

    def _gap(self, lines: range, time: float) -> SiteMatrices:
        gap = self._summed([(t, matrix / self._speeds) for t, matrix in self._parts], lines, time)
        return SiteMatrices(gap.values / self._velocity.larger(lines, time), self._size)

    def _rest(self, lines: range, time: float) -> Array:
        others = [(term, (term.matrix - matrix) / self._speeds) for term, matrix in self._parts]
        return self._summed(others, lines, time).stacked()

    def _mean_rest(self, time: float) -> Array:
        """Over the sites whose gap is not limited, or else over all."""
        varying = (term for term, matrix in self._parts if (term.matrix != matrix).any())
        if all(term.field.without_disorder.is_uniform for term in varying):
            return np.asarray(self._rest(range(1), time)[0, 0])
        total, count = np.zeros((self._size, self._size)), 0.0
        for lines in chunks(self._lattice.size, _SITES_AT_ONCE):
            weights = np.where(self.sizes(lines, time) > MAX_GAP, 1e-30, 1)
            weights = weights * self._lattice.inside(lines)
            total = total + np.tensordot(weights, self._rest(lines, time))
            count += weights.sum()
        return total / count

    def _summed(self, parts: list[tuple[Term, Array]], lines: range, time: float) -> SiteMatrices:
        terms = [
            Term(matrix, term.field.without_disorder, term.phase)
            for term, matrix in parts
            if matrix.any()
        ]
        return summed(terms, self._size, lines, self._lattice.ny, time)
