"""A Markov chain of the auxiliary field, after Blankenbecler, Scalapino and Sugar.

A time slice is B = K exp(λs) K, where K is half a step of the free model. The slices are grouped
into intervals. Within one, G is carried from slice to slice, and at its end G is found afresh from
stable factors of the products before and after it. After each sweep time is reversed, so that the
factors which that sweep has left behind are those which the next one needs ahead.
"""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import linalg

from tfmpi._types import Array
from tfmpi.errors import ConvergenceError
from tfmpi.solvers.monte_carlo.hubbard import Hubbard

MAX_DRIFT = 1e-5  # of G within an interval, relative to its largest entry
# Of energy × dt. Such a level is empty or full after one step, and a larger value would only
# overflow: the tangent's largest energy grows with the lattice.
_MAX_EXPONENT = 5.0
_LOG_ROUNDING = -math.log(np.finfo(float).eps)
_LOG_GROWTH = 26.0  # of rounding errors within an interval, at first
_MAX_LOG = 100.0  # products of smaller numbers would be subnormal, and slow
_MAX_INTERVAL = 20


class Factors(NamedTuple):
    """A product of slices as unitary · diag(exp(logs)) · rest. The scales themselves would
    overflow, and clipping them would let `rest` become singular."""

    unitary: Array
    logs: Array
    rest: Array

    def after(self, slices: Array) -> "Factors":
        """With more slices on the left. Sorting the columns stands in for pivoting."""
        moved = slices @ self.unitary
        order = np.argsort(-np.log(np.linalg.norm(moved, axis=0)) - self.logs)
        unitary, triangle = linalg.qr(moved[:, order], overwrite_a=True, check_finite=False)
        logs = np.log(abs(triangle.diagonal())) + self.logs[order]
        triangle *= _exp(self.logs[order] - logs[:, None])
        return Factors(unitary, logs, triangle @ self.rest[order])


class Chain:
    """field: the Ising spins, as [slice, site]. edges: the slices at which intervals begin."""

    def __init__(self, hubbard: Hubbard, dt: float, slices: int) -> None:
        from tfmpi.solvers.monte_carlo import updates  # which loads numba

        updates.compile_updates()
        self._hubbard, self._update_slice = hubbard, updates.update_slice
        self._coupling = math.acosh(math.exp(dt * abs(hubbard.interaction) / 2))
        energies, states = linalg.eigh(hubbard.hamiltonian())
        limit = max(_MAX_EXPONENT, _LOG_ROUNDING / slices)
        exponents = (dt * energies).clip(-limit, limit)
        self._half, self._whole = (
            [states * np.exp(-sign * part * exponents) @ states.conj().T for sign in (1, -1)]
            for part in (0.5, 1)
        )
        growth = np.ptp(exponents) + self._coupling
        self.first_interval = max(int(_LOG_GROWTH / max(growth, _LOG_GROWTH / _MAX_INTERVAL)), 1)
        one = np.eye(hubbard.size, dtype=complex)
        self._nothing = Factors(one, np.zeros(hubbard.size), one)

    def begin(self, field: Array, edges: Array) -> None:
        """With the very arithmetic that a sweep would have left behind."""
        self.field, self.edges = field, edges
        self._factors = [self._nothing]
        for start, stop in reversed(list(pairwise(edges))):
            self._factors.insert(0, self._factors[0].after(self._product(field[start:stop][::-1])))
        self._green = self._fresh(self._factors[0], self._nothing)[0].conj().T

    def sweep(self, chances: Array) -> tuple[float, list[Array]]:
        """Returns the drift, and G at times about ten slices apart.

        If rounding has spoiled the sweep, it is repeated with shorter intervals.
        """
        while True:
            before, stride = self.field.copy(), math.ceil(10 / np.diff(self.edges).max())
            drift, greens = self._pass(chances, stride)
            if drift <= MAX_DRIFT:
                break
            if (interval := np.diff(self.edges).max() - 1) == 0:
                raise ConvergenceError(
                    f"rounding changes the Green's function or the sign of the weight by "
                    f"{drift:.0e} within one time step. Use a smaller dt."
                )
            self.begin(before, edges_for(len(before), interval))
        self.field, self.edges = self.field[::-1].copy(), len(self.field) - self.edges[::-1]
        self._factors.reverse()
        self._green = self._green.conj().T
        return drift, greens

    def _pass(self, chances: Array, stride: int) -> tuple[float, list[Array]]:
        factors, drifts, greens = self._factors, [], []
        factors[0] = self._nothing
        for number, (start, stop) in enumerate(pairwise(self.edges), 1):
            carried = self._green
            for time in range(start, stop):
                carried = self._wrapped(carried, self._half if time == start else self._whole)
                weights = self._weights(self.field[time])
                carried *= np.outer(weights, 1 / weights)
                self._update_slice(carried, self.field[time], chances[time], self._coupling)
            behind = factors[number - 1].after(self._product(self.field[start:stop]))
            self._green, core = self._fresh(behind, factors[number])
            factors[number] = behind
            misfit = abs(self._wrapped(carried, self._half) - self._green).max()
            drifts.append(misfit / abs(self._green).max(initial=1))
            if (len(factors) - 1 - number) % stride == 0:
                greens.append(self._green)
        if not self._hubbard.is_ring:  # where the weight is the squared modulus of this
            drifts.append(abs(np.linalg.slogdet(core)[0] * np.linalg.det(behind.unitary) - 1))
        return float(np.max(drifts)), greens

    def _wrapped(self, green: Array, step: list[Array]) -> Array:
        product = self._hubbard.product
        return product(product(step[0], green), step[1])

    def _weights(self, spins: Array) -> Array:
        weights = np.exp(self._coupling * spins)
        return np.asarray(weights if self._hubbard.is_ring else np.concatenate([weights, weights]))

    def _product(self, slices: Array) -> Array:
        """Of their B, with the first on the right."""
        columns = self._half[0][:, : slices.shape[1]]
        for number, spins in enumerate(slices, 1):
            step = self._half if number == len(slices) else self._whole
            columns = step[0] @ (self._weights(spins)[:, None] * columns)
        return self._hubbard.completed(columns)

    def _fresh(self, behind: Factors, ahead: Factors) -> tuple[Array, Array]:
        """G = 1/(1 + behind ahead†), and the matrix that has the phase of its determinant but for
        the unitary factors. No large scale is added to a small one."""
        large = [_exp(np.maximum(side.logs, 0)) for side in (behind, ahead)]
        small = [_exp(np.minimum(side.logs, 0)) for side in (behind, ahead)]
        adjoint = behind.unitary.conj().T / large[0][:, None]
        right = ahead.unitary / large[1]
        core = adjoint @ right + np.outer(*small) * (behind.rest @ ahead.rest.conj().T)
        columns = right @ np.linalg.solve(core, adjoint[:, : self._hubbard.lattice.sites])
        return self._hubbard.completed(columns), core


def _exp(logs: Array) -> Array:
    return np.asarray(np.exp(logs.clip(-_MAX_LOG, _MAX_LOG)))


def edges_for(slices: int, interval: int) -> Array:
    count = math.ceil(slices / interval)
    return np.arange(count + 1) * slices // count
