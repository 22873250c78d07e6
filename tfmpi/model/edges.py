"""The spinors on the edges of the cells, from the field χ that is the mean of two opposite edges.

Along one axis that is a recursion, Ψ(n + 1) = exp(−ia) (2χ(n) − Ψ(n)), so a running sum solves it.
Each run of joined cells leaves one spinor free. The walls at its ends fix that, or the closing of a
ring. Where they do not, as between zigzag walls or on the pole, a mode of infinite energy remains.
"""

import numpy as np

from tfmpi._types import Array
from tfmpi.model.null_modes import TOLERANCE


class Runs:
    """Whole rows of cells along one axis. All arrays are [row, cell] or [row, cell, spin].

    phases, onward: the phase of the link to the next cell, and whether that link is open.
    walls: the spinors [side, spin] that the low and the high wall allow.
    """

    def __init__(self, phases: Array, onward: Array, sigma: Array, walls: Array) -> None:
        rows, cells = self._shape = onward.shape
        self._sigma = sigma
        # Turn each row so that no run goes round its end, unless the run is the whole ring.
        turned = (np.arange(cells) + (np.argmin(onward, axis=1) + 1)[:, None]) % cells
        self._order = (turned + cells * np.arange(rows)[:, None]).ravel()
        steps = -np.exp(-1j * phases.ravel()[self._order]).reshape(rows, cells)
        carried = np.cumprod(steps, axis=1)
        self._carrier = (carried / steps).reshape(-1, 1)  # the solution for χ = 0
        is_start = np.roll(~onward.ravel()[self._order], 1)
        is_start[::cells] = True
        self._starts, self._run = np.flatnonzero(is_start), np.cumsum(is_start) - 1
        self._lengths = np.diff(self._starts, append=len(is_start))

        # A run begins with the spinor c and ends with c + T. Its ends give c = (this matrix) T.
        row = self._starts // cells
        is_ring, holonomy = onward.all(axis=1)[row], carried[row, -1]
        forbidden = np.array([-walls[1][1], walls[1][0]])  # vanishes on the high wall's spinor
        mismatch = forbidden @ walls[0]
        is_free = np.where(is_ring, abs(1 - holonomy), abs(mismatch)) < TOLERANCE
        self._closure = np.zeros((len(row), 2, 2), complex)
        rings = is_ring & ~is_free
        self._closure[rings] = (holonomy[rings] / (1 - holonomy[rings]))[:, None, None] * np.eye(2)
        if abs(mismatch) >= TOLERANCE:
            self._closure[~is_ring] = -np.outer(walls[0], forbidden) / mismatch
        # Projects on the spinors of the modes of infinite energy.
        self._infinite = np.zeros_like(self._closure)
        self._infinite[is_free & is_ring] = np.eye(2)
        self._infinite[is_free & ~is_ring] = np.outer(sigma @ walls[0], (sigma @ walls[0]).conj())
        self.has_infinite_modes = bool(is_free.any())

    def infinite_part(self, field: Array) -> Array:
        means = np.add.reduceat(self._unwound(field), self._starts) / self._lengths[:, None]
        return self._wound(np.einsum("nij,nj->ni", self._infinite, means)[self._run])

    def derivative(self, chi: Array) -> Array:
        """−iσ(Ψ_far − Ψ_near), up to modes of infinite energy. χ must be free of those."""
        smooth = self._unwound(chi)
        sums = -2 * (np.cumsum(smooth.reshape(*self._shape, 2), axis=1).reshape(-1, 2) - smooth)
        totals = -2 * np.add.reduceat(smooth, self._starts)
        first = np.einsum("nij,nj->ni", self._closure, totals) - sums[self._starts]
        near = self._wound(sums + first[self._run])
        slope = -2j * (chi - near) @ self._sigma.T
        return np.asarray(slope - self.infinite_part(slope) if self.has_infinite_modes else slope)

    def _unwound(self, field: Array) -> Array:
        return np.asarray(field.reshape(-1, 2)[self._order] / self._carrier)

    def _wound(self, values: Array) -> Array:
        field = np.empty_like(values)
        field[self._order] = values * self._carrier
        return field.reshape(*self._shape, 2)
