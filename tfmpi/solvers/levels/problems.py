"""The two inverted eigenproblems, whose largest values θ belong to the wanted levels."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import linalg

from tfmpi._arguments import Array
from tfmpi.errors import ConvergenceError
from tfmpi.model.pencil import Pencil
from tfmpi.parallel.algebra import Algebra, Inverse
from tfmpi.solvers.levels.blocks import Basis, combine, noise, overlaps
from tfmpi.solvers.levels.request import Interval
from tfmpi.solvers.resolvent import Resolvent, norms


class Levels(NamedTuple):
    energies: Array  # ascending
    residuals: Array
    vectors: Array  # a block of physical fields


class Step(NamedTuple):
    components: Array  # the end of the next rows of the projected matrix, up to the block after
    coupling: Array  # to the basis's newest block


class Problem(ABC):
    """A Hermitian operator that is the product of `operators`, the first applied first."""

    operators: list[Resolvent]
    shift = 0.0

    def __init__(self, algebra: Algebra, pencil: Pencil) -> None:
        self.algebra, self.comm = algebra, algebra.comm
        self.length, self.dimension = pencil.h.shape

    @abstractmethod
    def energies(self, values: Array) -> Array: ...

    @abstractmethod
    def scale(self, interval: Interval) -> tuple[float, float]:
        """c and h such that |θ − c| > h for every level in the interval."""

    @abstractmethod
    def steps(self, basis: Basis, width: int) -> Iterator[Step]:
        """Extend the basis block by block."""

    @abstractmethod
    def ritz(self, projected: Array) -> tuple[Array, Array, Array]:
        """Values θ, with their weights in the basis and in the first operator's image of it."""

    @abstractmethod
    def refine(self, x: Array) -> Levels:
        """One more solve and a Rayleigh-Ritz step, with true residuals. Consumes the block."""

    def reach(self, values: Array, interval: Interval) -> Array:
        """Above 1 for the values that the interval needs."""
        centre, half_width = self.scale(interval)
        return np.asarray(abs(values - centre) / half_width)

    def _solved(self, operator: Resolvent, x: Array) -> tuple[Array, Array, Array]:
        """y = R x, so that (H − s) y = x; weights that make y orthonormal; the solves' errors."""
        y, errors = operator.with_errors(x)
        gram = overlaps(self.comm, y, y)
        lengths = np.sqrt(gram.diagonal().real)
        try:
            factor = linalg.cholesky(gram / np.outer(lengths, lengths), lower=True)
        except (linalg.LinAlgError, ValueError):
            raise ConvergenceError("the states are not independent.") from None
        return y, linalg.solve_triangular(factor, np.diag(1 / lengths), lower=True), errors

    def _residuals(self, h_y: Array, energies: Array, y: Array, solve_errors: Array) -> Array:
        for row, energy, state in zip(h_y, energies, y, strict=True):
            row -= energy * state
        return np.asarray(norms(self.comm, h_y) + solve_errors)


class Shifted(Problem):
    """The Hermitian resolvent, with θ = 1/(E − s)."""

    def __init__(self, algebra: Algebra, pencil: Pencil, shift: float) -> None:
        super().__init__(algebra, pencil)
        self.shift = shift
        self.operators = [Resolvent(algebra, pencil, shift)]

    def refine_solves_if_needed(self) -> None:
        """In a weak uniform field P is nearly singular on the lowest level itself, and pivoting
        errors reach it. A vector that leans towards the nearest levels shows that."""
        (resolvent,) = self.operators
        trial = resolvent(noise(np.random.default_rng(self.comm.rank), 1, self.length))
        while resolvent.refinements < 2:
            y, errors = resolvent.with_errors(trial)
            if not errors[0] > 3e-12 * norms(self.comm, y)[0]:
                break
            resolvent.refinements += 1

    def energies(self, values: Array) -> Array:
        return np.asarray(self.shift + 1 / values[values != 0])

    def scale(self, interval: Interval) -> tuple[float, float]:
        below, above = self.shift - interval[0], interval[1] - self.shift
        below, above = max(below, above / 2, 1e-100), max(above, below / 2, 1e-100)
        return (1 / above - 1 / below) / 2, (1 / above + 1 / below) / 2

    def steps(self, basis: Basis, width: int) -> Iterator[Step]:
        while True:
            components = basis.extend(self.operators[0](basis.vectors[-width:]))
            yield Step(components, components[:, -width:])

    def ritz(self, projected: Array) -> tuple[Array, Array, Array]:
        values, vectors = linalg.eigh((projected + projected.conj().T) / 2, driver="evd")
        return values, vectors.conj().T, vectors.conj().T

    def refine(self, x: Array) -> Levels:
        y, weights, errors = self._solved(self.operators[0], x)
        projected = weights @ overlaps(self.comm, x, y) @ weights.conj().T
        offsets, rotation, _ = self.comm.agree(lambda: self.ritz(projected))
        weights = rotation @ weights
        x, y = combine(weights, x), combine(weights, y)
        residuals = self._residuals(x, offsets, y, abs(weights) @ errors)
        return Levels(self.shift + offsets, residuals, y)


class Chiral(Problem):
    """With V = m = 0, H takes spin up to down by a block D. θ = 1/|E| are the singular values
    of D⁻¹. It is never squared, which would lose the upper levels."""

    def __init__(self, algebra: Algebra, pencil: Pencil) -> None:
        block, adjoint = pencil.chiral_blocks()
        super().__init__(algebra, block)
        to_up = Resolvent(algebra, block, 0)
        self.operators = [to_up, Resolvent(algebra, adjoint, 0, Inverse(*to_up.inverse[::-1]))]

    def energies(self, values: Array) -> Array:
        return np.outer(1 / values[values != 0], [-1, 1]).ravel()

    def scale(self, interval: Interval) -> tuple[float, float]:
        return 0, 1 / max(-interval[0], interval[1], 1e-100)

    def steps(self, basis: Basis, width: int) -> Iterator[Step]:
        """Golub-Kahan bidiagonalization. It is enough to keep the spin-down side orthogonal."""
        to_up, to_down = self.operators
        up = basis.vectors[:0]
        while True:
            recent = basis.another(up, 2 * width)
            components = recent.extend(to_up(basis.vectors[-width:]))
            up = recent.vectors[-width:]
            coupling = basis.extend(to_down(up))[:, -width:]
            yield Step(np.pad(components, ((0, 0), (0, width))), coupling)

    def ritz(self, projected: Array) -> tuple[Array, Array, Array]:
        down, values, up = _graded_svd(projected)
        if values[0] > 1e11:
            raise ConvergenceError("the chiral block has exact zero modes.")
        return values, down.conj().T, up

    def refine(self, x: Array) -> Levels:
        up, weights, up_errors = self._solved(self.operators[0], x)
        x, up, up_errors = combine(weights, x), combine(weights, up), abs(weights) @ up_errors
        down, weights, down_errors = self._solved(self.operators[1], up)
        # H takes `up` to x, and `down` to `up`: the weights that normalize `down` are H itself.
        left, energies, right = self.comm.agree(lambda: linalg.svd(weights))
        x, up, down = combine(right, x), combine(right, up), combine(left.conj().T @ weights, down)
        errors = abs(right) @ up_errors + energies * (abs(right) @ down_errors)
        residuals = self._residuals(x, energies, down, errors)
        count = len(energies)
        states = np.empty((2 * count, self.length, 2), complex)
        np.stack([up[::-1], down[::-1]], axis=-1, out=states[count:])
        del up, down  # before the other half of the states takes up memory
        states[count:] *= np.sqrt(0.5)
        np.multiply(states[: count - 1 : -1], [1, -1], out=states[:count])
        return Levels(
            np.concatenate([-energies, energies[::-1]]),
            np.concatenate([residuals, residuals[::-1]]),
            states.reshape(2 * count, 2 * self.length),
        )


def _graded_svd(matrix: Array) -> tuple[Array, Array, Array]:
    """An SVD whose small values keep their accuracy beside the huge ones of near-zero modes."""
    left, values, right = linalg.svd(matrix)
    if values[0] > 1e3 * np.median(values):
        small = values < 1e-3 * values[0]
        inner = _graded_svd(left[:, small].conj().T @ matrix @ right[small].conj().T)
        left[:, small], values[small], right[small] = (
            left[:, small] @ inner[0],
            inner[1],
            inner[2] @ right[small],
        )
    return left, values, right
