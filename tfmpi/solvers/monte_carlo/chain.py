"""A Markov chain of the auxiliary field, after Blankenbecler, Scalapino and Sugar.

A time slice is B = K exp(field) K, where K is half a step of the free model. The slices are grouped
into intervals. Within one, G is carried from slice to slice, and at its end G is found afresh from
stable factors of the products before and after it. After each sweep time is reversed, so that the
factors which that sweep has left behind are those which the next one needs ahead.

The attraction is a sum over a field ±λ on the density, and equally a sum over a field ±iλ' on the
spin. Since both sums are the same operator, the heat-bath rule may draw a site's field from either
pair, whichever it had before. Fields on the density give the least noise, but in the cold they pin
the number of particles. Fields on the spin let go of it.
"""

import math
from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import linalg

from tfmpi._types import Array
from tfmpi.errors import ConvergenceError
from tfmpi.solvers.monte_carlo.hubbard import Hubbard

MAX_DRIFT = 1e-5  # of G within an interval, relative to its size
_LOG_GROWTH = 26.0  # of rounding errors within an interval, at first
_MAX_LOG = 100.0  # products of smaller numbers would be subnormal, and slow
_MAX_INTERVAL = 20
# Of energy × dt. Such a level is empty or full after one step, and a larger value would only
# overflow: the tangent's largest energy grows with the lattice.
_MAX_EXPONENT = 5.0
_LOG_ROUNDING = -math.log(np.finfo(float).eps)

Step = Callable[[Array], Array]


class FreeSteps:
    """Steps of the free model in imaginary time.

    half, whole: each a step forward and one backward. spread: of dt times the energies.
    """

    def __init__(self, hubbard: Hubbard, dt: float, slices: int) -> None:
        matrices, (nx, ny) = hubbard.hamiltonian(), hubbard.lattice.size
        # Without a potential, a plane falls apart into one small block for each momentum along x.
        has_blocks = not (hubbard.is_ring or hubbard.system.has("potential"))
        self._waves = np.exp(1j * np.outer(np.arange(nx), hubbard.lattice.momenta(0))) / nx**0.5
        if has_blocks:
            by_line = matrices.reshape(2, nx, ny, 2, nx, ny)
            blocks = np.einsum("xk,axybuv,uk->kaybv", self._waves.conj(), by_line, self._waves)
            matrices = blocks.reshape(nx, 2 * ny, 2 * ny)
        energies, states = np.linalg.eigh(matrices)
        limit = max(_MAX_EXPONENT, _LOG_ROUNDING / slices)
        exponents = (dt * energies[..., None, :]).clip(-limit, limit)

        def step(length: float) -> Step:
            matrix = states * np.exp(-length * exponents) @ states.conj().swapaxes(-1, -2)
            return partial(self._by_blocks if has_blocks else np.matmul, matrix)

        self.half, self.whole = (step(0.5), step(-0.5)), (step(1), step(-1))
        self.spread = float(np.ptp(exponents))

    def _by_blocks(self, blocks: Array, columns: Array) -> Array:
        nx = len(blocks)
        by_momentum = np.empty((nx, 2, columns.size // (2 * nx)), complex)
        np.matmul(self._waves.conj().T, columns.reshape(2, nx, -1), out=by_momentum.swapaxes(0, 1))
        moved = blocks @ by_momentum.reshape(nx, -1, columns.shape[1])
        by_line = self._waves @ moved.reshape(nx, 2, -1).swapaxes(0, 1)
        return np.reshape(by_line, columns.shape)


class Factors(NamedTuple):
    """A product of slices as unitary · diag(exp(logs)) · rest. The scales themselves would
    overflow, and clipping them would let `rest` become singular."""

    unitary: Array
    logs: Array
    rest: Array


class Chain:
    """field: as [slice, site]. edges: the slices at which intervals begin.
    green: G before the first slice. on_density, on_spin: the couplings λ and iλ'.
    """

    def __init__(self, hubbard: Hubbard, dt: float, slices: int) -> None:
        from tfmpi.solvers.monte_carlo import updates  # which loads numba

        updates.compile_updates()
        self._hubbard, self._update_slice = hubbard, updates.update_slice
        self.on_density = complex(math.acosh(math.exp(dt * abs(hubbard.interaction) / 2)))
        self.on_spin = 1j * math.acos(math.exp(-dt * abs(hubbard.interaction) / 2))
        self._steps = FreeSteps(hubbard, dt, slices)
        growth = self._steps.spread + self.on_density.real
        self.first_interval = max(int(_LOG_GROWTH / max(growth, _LOG_GROWTH / _MAX_INTERVAL)), 1)
        sites = hubbard.lattice.sites
        one = np.eye(hubbard.size, dtype=complex)
        self._sites, self._nothing = sites, Factors(one, np.zeros(hubbard.size), one)
        self._probes = np.exp(1j * np.outer(np.arange(hubbard.size) ** 2, [1, 2, 3]))

    def begin(self, field: Array, edges: Array) -> None:
        """With the very arithmetic that a sweep would have left behind."""
        self.field, self.edges = field, edges
        self._factors = [self._nothing]
        for start, stop in reversed(list(pairwise(edges))):
            backward = field[start:stop][::-1].conj()
            self._factors.insert(0, self._extended(self._factors[0], backward))
        self.green = self._fresh(self._factors[0], self._nothing)[0].conj().T

    def sweep(self, chances: Array, coupling: complex) -> tuple[float, list[Array]]:
        """Returns the drift, and G at times about 20 slices apart.

        If rounding has spoiled the sweep, it is repeated with shorter intervals.
        """
        while True:
            before, stride = self.field.copy(), math.ceil(20 / np.diff(self.edges).max())
            drift, greens = self._pass(chances, coupling, stride)
            if drift <= MAX_DRIFT:
                break
            if (interval := np.diff(self.edges).max() - 1) == 0:
                raise ConvergenceError(
                    f"rounding changes the Green's function or the sign of the weight by "
                    f"{drift:.0e} within one time step. Use a smaller dt."
                )
            self.begin(before, edges_for(len(before), interval))
        self.field, self.edges = self.field[::-1].conj(), len(self.field) - self.edges[::-1]
        self._factors.reverse()
        self.green = self.green.conj().T
        return drift, greens

    def _pass(self, chances: Array, coupling: complex, stride: int) -> tuple[float, list[Array]]:
        factors, drifts, greens = self._factors, [], []
        factors[0], adjoint = self._nothing, self._hubbard.adjoint
        for number, (start, stop) in enumerate(pairwise(self.edges), 1):
            carried = self.green[:, : self._sites]
            for time in range(start, stop):
                forward, backward = self._steps.half if time == start else self._steps.whole
                carried = adjoint(backward(adjoint(forward(carried))))
                self._update_slice(carried, self.field[time], chances[time], coupling)
            behind = self._extended(factors[number - 1], self.field[start:stop])
            self.green, core = self._fresh(behind, factors[number])
            factors[number] = behind
            drifts.append(self._drift_of(carried))
            if (len(factors) - 1 - number) % stride == 0:
                greens.append(self.green)
        if not self._hubbard.is_ring:  # where the weight is the squared modulus of this
            drifts.append(abs(np.linalg.slogdet(core)[0] * np.linalg.det(behind.unitary) - 1))
        return float(np.max(drifts)), greens

    def _drift_of(self, carried: Array) -> float:
        """From its product with a few vectors, after the half step that it still lacks."""
        (forward, backward), probes = self._steps.half, self._probes
        expected = self.green @ probes
        misfit = forward(self._hubbard.completed(carried) @ backward(probes)) - expected
        return float(abs(misfit).max() / abs(expected).max(initial=1))

    def _extended(self, factors: Factors, slices: Array) -> Factors:
        """With the B of these slices on the left. Sorting the columns stands in for pivoting."""
        sites, completed = self._sites, self._hubbard.completed
        spins = self._hubbard.size // sites
        half, whole = self._steps.half[0], self._steps.whole[0]
        moved = half(factors.unitary[:, :sites])
        by_spin = np.hstack([slices, slices.conj()][:spins])
        for number, weights in enumerate(np.exp(by_spin), 1):
            moved *= weights[:, None]
            moved = half(moved) if number == len(slices) else whole(moved)
        order = np.argsort(-np.log(np.linalg.norm(moved, axis=0)) - factors.logs[:sites])
        unitary, triangle = self._qr(moved[:, order])
        logs = np.tile(np.log(triangle.diagonal().real) + factors.logs[order], spins)
        triangle *= _exp(factors.logs[order] - logs[:, None])
        rows = np.concatenate([order + spin * sites for spin in range(spins)])
        rest = completed(triangle) @ factors.rest[rows, :sites]
        return Factors(completed(unitary), logs, completed(rest))

    def _qr(self, columns: Array) -> tuple[Array, Array]:
        """The first columns of Q and of R, from those of QR. R has a positive diagonal.

        If each column of a matrix is followed by its time reverse, then so is each column of Q.
        """
        size, spins = len(columns), len(columns) // self._sites
        in_pairs = np.arange(size).reshape(spins, -1).T.ravel()
        paired = self._hubbard.completed(columns).T[in_pairs].T
        unitary, triangle = linalg.qr(paired, overwrite_a=True, check_finite=False)
        signs, by_spin = np.sign(triangle.diagonal().real), np.argsort(in_pairs)
        first_of_r = (signs[:, None] * triangle[:, ::spins])[by_spin]
        return unitary[:, ::spins] * signs[::spins], first_of_r

    def _fresh(self, behind: Factors, ahead: Factors) -> tuple[Array, Array]:
        """G = 1/(1 + behind ahead†), and the matrix that has the phase of its determinant but for
        the unitary factors. No large scale is added to a small one."""
        large = [_exp(np.maximum(side.logs, 0)) for side in (behind, ahead)]
        small = [_exp(np.minimum(side.logs, 0)) for side in (behind, ahead)]
        adjoint = behind.unitary.conj().T / large[0][:, None]
        right = ahead.unitary / large[1]
        sites, completed = self._sites, self._hubbard.completed
        rests = (behind.rest @ ahead.rest[:sites].conj().T) * np.outer(small[0], small[1][:sites])
        core = completed(adjoint @ right[:, :sites] + rests)
        return completed(right @ np.linalg.solve(core, adjoint[:, :sites])), core


def _exp(logs: Array) -> Array:
    return np.asarray(np.exp(logs.clip(-_MAX_LOG, _MAX_LOG)))


def edges_for(slices: int, interval: int) -> Array:
    count = math.ceil(slices / interval)
    return np.arange(count + 1) * slices // count
