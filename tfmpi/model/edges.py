"""The spinors on the edges of the cells, from the field χ that is the mean of two opposite edges.

Along one axis that is a recursion, Ψ(n + 1) = exp(−ia) (2χ(n) − Ψ(n)), so a running sum solves it.
Each run of joined cells leaves one spinor free. The walls at its ends fix that, or the closing of a
ring. Where they do not, as between zigzag walls or on the pole, a mode of infinite energy remains.

A regulator μ acts on one spin, and adds μ times the derivative to the other spin's mean.
"""

import numpy as np

from tfmpi._types import Array
from tfmpi.model.null_modes import TOLERANCE
from tfmpi.model.spinor import SIGMA_X, SIGMA_Y


class Runs:
    """Whole rows of cells along one axis. All arrays are [row, cell] or [row, cell, spin].

    phases, onward: the phase of the link to the next cell, and whether that link is open.
    walls: the spinors [side, spin] that the low and the high wall allow.
    regulator: its part that acts along this axis.
    """

    def __init__(
        self, axis: int, phases: Array, onward: Array, walls: Array, regulator: Array
    ) -> None:
        rows, cells = self._shape = onward.shape
        self._sigma = sigma = (SIGMA_X, SIGMA_Y)[axis]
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

        self._regulator = regulator.reshape(-1, 1)[self._order] * np.eye(2)[1 - axis]

        # A run begins with the spinor c and ends with c + T. Its ends demand that A c + B T = 0.
        row = self._starts // cells
        is_ring, holonomy = onward.all(axis=1)[row, None, None], carried[row, -1, None, None]
        # Each row vanishes on its wall's spinor.
        forbidden = np.column_stack([-walls[:, 1], walls[:, 0]])
        a = np.where(is_ring, (1 - holonomy) * np.eye(2), forbidden)
        b = np.where(is_ring, -holonomy * np.eye(2), forbidden * [[0], [1]])
        # With a regulator, T depends on c.
        a = a - 4j * b @ (np.add.reduceat(self._regulator, self._starts)[:, :, None] * sigma)
        left, sizes, right = np.linalg.svd(a)
        is_free, free = sizes < TOLERANCE, right.conj().swapaxes(1, 2)
        inverse = free / np.where(is_free, np.inf, sizes)[:, None] @ left.conj().swapaxes(1, 2)
        self._closure = -inverse @ b
        # Projects on the spinors of the modes of infinite energy.
        self._infinite = sigma @ (free * is_free[:, None]) @ right @ sigma
        self.has_infinite_modes = bool(is_free.any())

    def infinite_part(self, field: Array) -> Array:
        means = np.add.reduceat(self._unwound(field), self._starts) / self._lengths[:, None]
        return self._wound(np.einsum("nij,nj->ni", self._infinite, means)[self._run])

    def derivative(self, chi: Array) -> Array:
        """−iσ(Ψ_far − Ψ_near), up to modes of infinite energy. χ must be free of those."""
        smooth = self._unwound(chi)
        means = smooth + self._regulator * self._slope(smooth, 0)
        totals = -2 * np.add.reduceat(means, self._starts)
        first = np.einsum("nij,nj->ni", self._closure, totals)[self._run]
        means = smooth + self._regulator * self._slope(smooth, first)
        slope = self._wound(self._slope(means, first))
        return np.asarray(slope - self.infinite_part(slope) if self.has_infinite_modes else slope)

    def current(self, chi: Array, slope: Array) -> Array:
        """Ψ†σΨ on the far edge of each cell."""
        means = chi + self._wound(self._regulator * self._unwound(slope))
        far = means + 0.5j * slope @ self._sigma.T
        return np.asarray(np.sum(far.conj() * (far @ self._sigma.T), axis=-1).real)

    def _slope(self, means: Array, first: Array | int) -> Array:
        """For unwound means, and the spinor with which each cell's run begins."""
        sums = -2 * (np.cumsum(means.reshape(*self._shape, 2), axis=1).reshape(-1, 2) - means)
        near = first + sums - sums[self._starts][self._run]
        return np.asarray(-2j * (means - near) @ self._sigma.T)

    def _unwound(self, field: Array) -> Array:
        return np.asarray(field.reshape(-1, 2)[self._order] / self._carrier)

    def _wound(self, values: Array) -> Array:
        field = np.empty_like(values)
        field[self._order] = values * self._carrier
        return field.reshape(*self._shape, 2)
