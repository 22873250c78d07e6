"""The part of the on-site terms that opens a gap: that which anticommutes with the kinetic term.

A wave decays under a gap m at the rate ln|(2v + m)/(2v − m)|, which falls again beyond m = 2v. So
the default scheme limits the gap to 2v, where one cell reflects as a wall does.
"""

from collections.abc import Sequence

import numpy as np

from tfmpi._types import Array
from tfmpi.model.onsite import SiteMatrices, Term, summed
from tfmpi.model.spinor import SIGMA_X, SIGMA_Y, Spinor

MAX_GAP = 2.0


class Gaps:
    """Of the terms without their tf.Disorder. Sizes are in units of the cones' velocities."""

    def __init__(self, terms: Sequence[Term], spinor: Spinor, ny: int) -> None:
        self._size, self._ny = spinor.size, ny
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

    def limited(self, total: SiteMatrices, lines: range, time: float) -> SiteMatrices:
        """The sum of all terms, with its gap cut off. Where the other terms are as far beyond the
        lattice's reach, they shrink with it, since their ratio says which wall they stand for."""
        is_random = any(term.field.is_random for term in self._opening)
        if self.are_absent or not (is_random or total.largest() > MAX_GAP * self._slowest):
            return total
        gap = self._gap(lines, time)
        if gap.largest() <= MAX_GAP:
            return total
        others = [(term, (term.matrix - matrix) / self._speeds) for term, matrix in self._parts]
        rest = self._summed(others, lines, time)
        shrinking = (rest.sizes() > 1) * (1 - MAX_GAP / np.maximum(gap.sizes(), MAX_GAP))
        wanted = gap.mapped(lambda values: values.clip(-MAX_GAP, MAX_GAP)).stacked()
        wanted = wanted + rest.stacked() * (1 - shrinking[..., None, None])
        smooth = self._summed([(term, term.matrix) for term, _ in self._parts], lines, time)
        values = total.stacked() - smooth.stacked() + wanted * self._speeds
        if total.is_diagonal:
            return SiteMatrices(np.moveaxis(values.diagonal(0, 2, 3), 2, 0).copy(), self._size)
        return SiteMatrices(np.moveaxis(values, (2, 3), (0, 1)).copy(), self._size)

    def _gap(self, lines: range, time: float) -> SiteMatrices:
        return self._summed([(t, matrix / self._speeds) for t, matrix in self._parts], lines, time)

    def _summed(self, parts: list[tuple[Term, Array]], lines: range, time: float) -> SiteMatrices:
        terms = [
            Term(matrix, term.field.without_disorder, term.phase)
            for term, matrix in parts
            if matrix.any()
        ]
        return summed(terms, self._size, lines, self._ny, time)
