"""The part of the on-site terms that opens a gap: that which anticommutes with the kinetic term.

A wave decays under a gap m at the rate ln|(2v + m)/(2v − m)|, which falls again beyond m = 2v. So
the default scheme limits the gap to 2v, where one cell reflects as a wall does.
"""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from tfmpi._types import Array
from tfmpi.model.fields import chunks
from tfmpi.model.onsite import SiteMatrices, Term, summed
from tfmpi.model.spinor import SIGMA_X, SIGMA_Y, Spinor
from tfmpi.model.velocity import Velocity

MAX_GAP = 2.0
_SITES_AT_ONCE = 2**14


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
