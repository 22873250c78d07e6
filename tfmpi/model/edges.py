"""The spinors on the edges of the cells, from the field χ that is the mean of two opposite edges.

Along one axis that is a recursion from cell to cell. A regulator damps one component of the spinor
forwards and the other backwards, so each is followed in its own direction. Each run of joined cells
leaves one spinor free. The walls at its ends fix that, or the closing of a ring. Where they do not,
as between zigzag walls or on the pole, a mode of infinite energy remains.
"""

import numpy as np
from scipy.linalg.lapack import ztbtrs

from tfmpi._types import Array
from tfmpi.model.cell import MASSIVE, SIGMAS, edge_masses
from tfmpi.model.null_modes import TOLERANCE


class Runs:
    """Whole rows of cells along one axis. All arrays are [row, cell] or [row, cell, spin].

    phases, onward: the phase of the link to the next cell, and whether that link is open.
    walls: the spinors [side, spin] that the low and the high wall allow.
    """

    def __init__(
        self, axis: int, phases: Array, onward: Array, walls: Array, regulator: Array
    ) -> None:
        rows, cells = self._shape = onward.shape
        self._sigma, spinor = SIGMAS[axis], MASSIVE.spinors[axis]
        # The two components, which σ exchanges. The first is damped forwards.
        basis = np.array([spinor, self._sigma @ spinor])
        self._basis = basis[::-1] if (regulator < 0).any() else basis
        # Turn each row so that no run goes round its end, unless the run is the whole ring.
        turned = (np.arange(cells) + (np.argmin(onward, axis=1) + 1)[:, None]) % cells
        self._order = (turned + cells * np.arange(rows)[:, None]).ravel()
        steps = -np.exp(-1j * phases.ravel()[self._order]).reshape(rows, cells)
        carried = np.cumprod(steps, axis=1)
        self._carrier = (carried / steps).reshape(-1, 1)  # the solution for χ = 0
        is_start = np.roll(~onward.ravel()[self._order], 1)
        is_start[::cells] = True
        self._starts, self._run = np.flatnonzero(is_start), np.cumsum(is_start) - 1
        self._ends = np.flatnonzero(np.roll(is_start, -1))

        self._damping = np.exp(edge_masses(abs(regulator).ravel()[self._order])[:, 0])
        self._passing = (self._damping * np.roll(self._damping, -1))[:-1] * ~is_start[1:]
        self._bands = np.asfortranarray([np.ones(len(is_start)), np.zeros(len(is_start))], complex)
        self._bands[1, :-1] = -self._passing
        sources = self._damping[:, None] * np.column_stack([is_start, np.roll(is_start, -1)])
        self._free = self._followed(sources).real  # what the free spinor adds to each cell
        across = (self._free[self._ends, 0] * self._damping[self._ends])[:, None, None]

        # With the free amplitudes c, and those T that χ brings to the other ends, A c + B T = 0.
        row = self._starts // cells
        is_ring, holonomy = onward.all(axis=1)[row, None, None], carried[row, -1, None, None]
        # Each row vanishes on its wall's spinor.
        forbidden = (walls @ self._basis.conj().T)[:, ::-1] * [-1, 1]
        round_a_ring = np.diag([1, 0]) + holonomy * np.diag([0, 1])
        at_own_end = np.where(is_ring, round_a_ring, forbidden * np.eye(2))
        b = np.where(is_ring, round_a_ring[:, ::-1, ::-1], forbidden * (1 - np.eye(2)))
        left, sizes, right = np.linalg.svd(at_own_end - across * b)
        is_free, free = sizes < TOLERANCE, right.conj().swapaxes(1, 2)
        inverse = free / np.where(is_free, np.inf, sizes)[:, None] @ left.conj().swapaxes(1, 2)
        self._closure = -inverse @ b
        self.has_infinite_modes = bool(is_free.any())
        # These modes are the slopes of the solutions for χ = 0.
        norms = np.sqrt(np.add.reduceat(self._free**2, self._starts))
        self._profiles = (self._free / norms[self._run])[:, ::-1]
        modes = (free * (norms * [-1, 1])[..., None])[:, ::-1]
        modes *= is_free[:, None] / np.linalg.norm(modes, axis=1, keepdims=True)
        self._infinite = modes @ modes.conj().swapaxes(1, 2)

    def infinite_part(self, field: Array) -> Array:
        overlaps = np.add.reduceat(self._profiles * self._unwound(field), self._starts)
        amplitudes = np.einsum("nij,nj->ni", self._infinite, overlaps)
        return self._wound(self._profiles * amplitudes[self._run])

    def derivative(self, chi: Array) -> Array:
        """−iσ(Ψ_far − Ψ_near), up to modes of infinite energy. χ must be free of those."""
        smooth = self._unwound(chi)
        sources = np.zeros_like(smooth)
        sources[1:, 0] = -2 * self._passing * smooth[:-1, 0]
        sources[:-1, 1] = -2 * self._passing * smooth[1:, 1]
        entering = self._followed(sources)  # by the near edge and by the far one
        lasts = np.column_stack([self._ends, self._starts]), [0, 1]
        brought = (2 * smooth[lasts] - entering[lasts]) * self._damping[lasts[0]]
        entering += self._free * np.einsum("nij,nj->ni", self._closure, brought)[self._run]
        slope = self._wound(((smooth - entering) * [-2j, 2j])[:, ::-1])
        return np.asarray(slope - self.infinite_part(slope) if self.has_infinite_modes else slope)

    def current(self, chi: Array, slope: Array) -> Array:
        """Ψ†σΨ on the far edge of each cell."""
        far = chi + 0.5j * slope @ self._sigma.T
        return np.asarray(np.sum(far.conj() * (far @ self._sigma.T), axis=-1).real)

    def _followed(self, sources: Array) -> Array:
        """Their damped running sums: of the first component forwards, of the second backwards."""
        sums = np.empty(sources.shape, complex)
        for component, direction in enumerate("NT" if len(sources) else ""):
            solved, _ = ztbtrs(self._bands, sources[:, component, None], "L", direction, "U")
            sums[:, component] = solved[:, 0]
        return sums

    def _unwound(self, field: Array) -> Array:
        return np.asarray(field.reshape(-1, 2)[self._order] @ self._basis.conj().T / self._carrier)

    def _wound(self, values: Array) -> Array:
        field = np.empty_like(values)
        field[self._order] = values * self._carrier @ self._basis
        return field.reshape(*self._shape, 2)


class BlockRuns:
    """The same at the fourth order. The difference of a block's two sites gives that of its two
    edges. So it acts as the field of one cell, whose far edge has the opposite sign."""

    def __init__(
        self, axis: int, phases: Array, onward: Array, walls: Array, regulator: Array
    ) -> None:
        self._i_sigma, self._hop = 1j * SIGMAS[axis].T, np.exp(1j * phases[:, ::2, None])
        across, masses = (values[:, ::2] + values[:, 1::2] for values in (phases, regulator))
        self._runs = Runs(axis, across + np.pi, onward[:, 1::2], walls, masses)
        self.has_infinite_modes = self._runs.has_infinite_modes

    def infinite_part(self, field: Array) -> Array:
        return self._joined(0, self._runs.infinite_part(self._split(field)[1]))

    def derivative(self, chi: Array) -> Array:
        mean, difference = self._split(chi)
        of_cell = -np.sqrt(3) * difference
        bend = mean @ self._i_sigma - self._runs.derivative(of_cell) / 2
        return self._joined(of_cell @ self._i_sigma, np.sqrt(3) * bend)

    def current(self, chi: Array, slope: Array) -> Array:
        """The link within a block carries what leaves the block, and what its second site gains."""
        mean, difference = self._split(chi)
        far = mean + np.sqrt(3) * difference + self._split(slope)[1] @ self._i_sigma / np.sqrt(3)
        currents = np.sum(far.conj() * (far @ self._i_sigma), axis=-1).imag.repeat(2, axis=1)
        currents[:, ::2] += 2 * np.sum(chi.conj() * slope, axis=-1).imag[:, 1::2]
        return np.asarray(currents)

    def _split(self, field: Array) -> tuple[Array, Array]:
        """The mean of each block, and half the difference, in the gauge of its first site."""
        first, second = field[:, ::2], self._hop * field[:, 1::2]
        return (second + first) / 2, (second - first) / 2

    def _joined(self, mean: Array | float, difference: Array) -> Array:
        both = np.stack([mean - difference, (mean + difference) / self._hop], axis=2)
        return both.reshape(len(both), 2 * both.shape[1], 2)
