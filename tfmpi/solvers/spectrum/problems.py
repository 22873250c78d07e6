"""The two inverted eigenproblems, whose largest values θ belong to the wanted levels."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import linalg

from tfmpi._types import Array, Sparse
from tfmpi.errors import ConvergenceError
from tfmpi.linalg import slepc
from tfmpi.linalg.blocks import Basis, combine, noise, norms, overlaps, without
from tfmpi.linalg.operators import Factorization, Inverse, Operator, Workspace
from tfmpi.linalg.systems import invert
from tfmpi.model.pencil import Pencil
from tfmpi.solvers.resolvent import Resolvent
from tfmpi.solvers.spectrum.request import Interval, Levels

# What a solve may add to a level's residual: during the search, and in the closing step.
_SEARCH_ERROR, _CLOSING_ERROR = 1e-9, 3e-12
_MAX_REFINEMENTS = 3
_MAX_SINGULAR_VALUE = 1e11


class TooManyLevelsError(ConvergenceError):
    """The basis would fill much of the space, so that a dense solve is the better way."""


@dataclass
class Found:
    """Converged values θ and their vectors."""

    values: Array
    vectors: Array
    unknowns: Array | None = None  # about (H − sP)⁻¹ Φ† of each vector, where SLEPc gives that

    def keep(self, order: list[int]) -> None:
        self.values, self.vectors = self.values[order], self.vectors[order]
        self.unknowns = None if self.unknowns is None else self.unknowns[order]


class Step(NamedTuple):
    components: Array  # the end of the next rows of the projected matrix, up to the block after
    coupling: Array  # to the basis's newest block


class Problem(ABC):
    """A Hermitian operator on vectors with `length` components here, and `dimension` in all."""

    shift = 0.0
    levels_per_value = 1

    def __init__(self, space: Workspace, pencil: Pencil) -> None:
        self.comm = space.comm
        self.length, self.dimension = (n // self.levels_per_value for n in pencil.field_shape)
        self._unknowns = pencil.h.shape[1] // self.levels_per_value

    def refuse_basis_of(self, size: int) -> None:
        if size > min(self.dimension, self._unknowns):
            raise TooManyLevelsError("the request holds a large part of all levels.")

    def extended_by_slepc(self, found: Found, count: int, rng: np.random.Generator) -> Found:
        """With about `count` more values: SLEPc's next, once those found are projected out."""
        self.refuse_basis_of(len(found.values) + 2 * count + 15)
        new = self._solve_by_slepc(found, count, rng)
        if not len(new.values):
            raise ConvergenceError("SLEPc stopped before any level had converged.")
        if not len(found.values):
            return new
        return Found(np.append(found.values, new.values), np.vstack([found.vectors, new.vectors]))

    @abstractmethod
    def _solve_by_slepc(self, found: Found, count: int, rng: np.random.Generator) -> Found: ...

    @abstractmethod
    def apply(self, block: Array) -> Array: ...

    @abstractmethod
    def limits(self, interval: Interval) -> list[float]:
        """The eigenvalues of `apply`, at most one of each sign, beyond which the interval lies."""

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
    def refine(self, found: Found) -> Levels:
        """One more solve and a Rayleigh-Ritz step, with true residuals. Consumes the vectors."""

    def reach(self, values: Array, interval: Interval) -> Array:
        """Above 1 for the values that the interval needs."""
        centre, half_width = self.scale(interval)
        return np.asarray(abs(values - centre) / half_width)

    def _solved(
        self, operator: Resolvent, x: Array, guesses: Array | None = None
    ) -> tuple[Array, Array, Array]:
        """y = R x, so that (H − s) y = x; weights that make y orthonormal; the solves' errors."""
        y, errors = operator.with_errors(x, guesses)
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
    """The Hermitian resolvent, with θ = 1/(E − s). The levels lie within about `radius` of s."""

    def __init__(
        self,
        space: Workspace,
        pencil: Pencil,
        shift: float,
        matrix: Sparse,
        inverse: Inverse,
        radius: float,
    ) -> None:
        super().__init__(space, pencil)
        self.shift, self._pencil, self._inverse = shift, pencil, inverse
        self._resolvent = Resolvent(space, matrix, inverse.solve, pencil.phi, pencil.phi_dagger)
        self._closing_refinements = self._calibrate()
        # After the closing solve, a residual is the tolerance times the level's distance.
        self._tolerance = float(np.clip(4e-11 / radius, 1e-10, 1e-9))

    def _calibrate(self) -> int:
        """Refine the solves as often as the search needs. Returns what the closing step needs.

        Errors grow where pivots are small, and in a weak uniform field, where P is nearly singular
        on the lowest level itself. A vector that leans towards the nearest levels shows both.
        """
        resolvent, errors = self._resolvent, list[float]()
        trial = resolvent(noise(np.random.default_rng(self.comm.rank), 1, self.length))
        for resolvent.refinements in range(_MAX_REFINEMENTS + 1):
            y, misfits = resolvent.with_errors(trial)
            errors.append(misfits[0] / norms(self.comm, y)[0] / max(1, abs(self.shift)))
            if not errors[-1] > _CLOSING_ERROR:
                break
        if not min(errors) <= _SEARCH_ERROR:
            raise ConvergenceError(f"the solves have an error of {min(errors):.1e}.")
        resolvent.refinements = next(n for n, error in enumerate(errors) if error <= _SEARCH_ERROR)
        return int(np.argmin(errors))

    def _solve_by_slepc(self, found: Found, count: int, rng: np.random.Generator) -> Found:
        resolvent, pencil = self._resolvent, self._pencil
        inverse = replace(self._inverse, solve=resolvent.solve)
        start = resolvent.unknowns(without(self.comm, noise(rng, 1, self.length), found.vectors))[0]
        known = resolvent.unknowns(found.vectors) if len(found.values) else start[None][:0]
        energies, psi = slepc.eigenpairs_near(
            self.comm,
            (pencil.h, pencil.p),
            self.shift,
            inverse,
            count,
            start,
            known,
            self._tolerance,
        )
        chi = psi.copy() if pencil.phi is None else np.ascontiguousarray(resolvent.to_field(psi))
        values, lengths = 1 / (energies - self.shift), norms(self.comm, chi)[:, None]
        psi *= values[:, None] / lengths
        chi *= 1 / lengths
        return Found(values, chi, psi)

    def apply(self, block: Array) -> Array:
        return self._resolvent(block)

    def limits(self, interval: Interval) -> list[float]:
        below, above = interval[0] - self.shift, interval[1] - self.shift
        return [1 / offset for offset in (min(below, 0), max(above, 0)) if offset]

    def energies(self, values: Array) -> Array:
        return np.asarray(self.shift + 1 / values[values != 0])

    def scale(self, interval: Interval) -> tuple[float, float]:
        below, above = self.shift - interval[0], interval[1] - self.shift
        below, above = max(below, above / 2, 1e-100), max(above, below / 2, 1e-100)
        return (1 / above - 1 / below) / 2, (1 / above + 1 / below) / 2

    def steps(self, basis: Basis, width: int) -> Iterator[Step]:
        while True:
            components = basis.extend(self._resolvent(basis.vectors[-width:]))
            yield Step(components, components[:, -width:])

    def ritz(self, projected: Array) -> tuple[Array, Array, Array]:
        values, vectors = linalg.eigh((projected + projected.conj().T) / 2, driver="evd")
        return values, vectors.conj().T, vectors.conj().T

    def refine(self, found: Found) -> Levels:
        x, self._resolvent.refinements = found.vectors, self._closing_refinements
        # Where one solve is accurate by itself, a guess could only add its rounding errors.
        guesses = found.unknowns if self._closing_refinements else None
        y, weights, errors = self._solved(self._resolvent, x, guesses)
        projected = weights @ overlaps(self.comm, x, y) @ weights.conj().T
        offsets, rotation, _ = self.comm.agree(lambda: self.ritz(projected))
        weights = rotation @ weights
        x, y = combine(weights, x), combine(weights, y)
        residuals = self._residuals(x, offsets, y, abs(weights) @ errors)
        return Levels(self.shift + offsets, residuals, y)


class Chiral(Problem):
    """With V = m = 0, H takes spin up to down by a block D. θ = 1/|E| are the singular values
    of D⁻¹. It is never squared, which would lose the upper levels."""

    levels_per_value = 2

    def __init__(self, space: Workspace, pencil: Pencil, method: Factorization) -> None:
        super().__init__(space, pencil)
        up, down = slice(0, None, 2), slice(1, None, 2)
        inverse = invert(space, pencil.h[down, up], method)
        assert inverse.solve_adjoint is not None

        def resolvent(solve: Operator, source: slice, target: slice) -> Resolvent:
            if pencil.phi is None or pencil.phi_dagger is None:
                return Resolvent(space, pencil.h[source, target], solve, None, None)
            phi, phi_dagger = pencil.phi[target, target], pencil.phi_dagger[source, source]
            return Resolvent(space, pencil.h[source, target], solve, phi, phi_dagger)

        self._to_up = resolvent(inverse.solve, down, up)
        self._to_down = resolvent(inverse.solve_adjoint, up, down)
        trial = self._to_up(noise(np.random.default_rng(self.comm.rank), 1, self.length))
        if not norms(self.comm, trial)[0] < _MAX_SINGULAR_VALUE:
            raise ConvergenceError("the chiral block has exact zero modes.")

    def _solve_by_slepc(self, found: Found, count: int, rng: np.random.Generator) -> Found:
        comm, known = self.comm, found.vectors
        return Found(
            *slepc.largest_singular_pairs(
                comm,
                lambda block: self._to_up(without(comm, block, known)),
                lambda block: without(comm, self._to_down(block), known),
                count,
                without(comm, noise(rng, 1, self.length), known)[0],
            )
        )

    def apply(self, block: Array) -> Array:
        return self._to_down(self._to_up(block))

    def limits(self, interval: Interval) -> list[float]:
        return [self.scale(interval)[1] ** 2]

    def energies(self, values: Array) -> Array:
        return np.outer(1 / values[values != 0], [-1, 1]).ravel()

    def scale(self, interval: Interval) -> tuple[float, float]:
        return 0, 1 / max(-interval[0], interval[1], 1e-100)

    def steps(self, basis: Basis, width: int) -> Iterator[Step]:
        """Golub-Kahan bidiagonalization. It is enough to keep the spin-down side orthogonal."""
        up = basis.vectors[:0]
        while True:
            recent = basis.another(up, 2 * width)
            components = recent.extend(self._to_up(basis.vectors[-width:]))
            up = recent.vectors[-width:]
            coupling = basis.extend(self._to_down(up))[:, -width:]
            yield Step(np.pad(components, ((0, 0), (0, width))), coupling)

    def ritz(self, projected: Array) -> tuple[Array, Array, Array]:
        down, values, up = _graded_svd(projected)
        return values, down.conj().T, up

    def refine(self, found: Found) -> Levels:
        x = found.vectors
        up, weights, up_errors = self._solved(self._to_up, x)
        x, up, up_errors = combine(weights, x), combine(weights, up), abs(weights) @ up_errors
        down, weights, down_errors = self._solved(self._to_down, up)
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
