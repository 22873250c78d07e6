"""The two inverted eigenproblems, whose largest values θ belong to the wanted levels."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import linalg

from tfmpi._types import Array
from tfmpi.errors import ConvergenceError
from tfmpi.linalg import slepc
from tfmpi.linalg.blocks import Basis, combine, norms, overlaps, project_out, random_block
from tfmpi.linalg.factorization import Factorization
from tfmpi.linalg.operators import Workspace
from tfmpi.linalg.petsc import DirectSolver
from tfmpi.model.pencil import Pencil
from tfmpi.solvers.resolvent import Resolvent
from tfmpi.solvers.spectrum.request import INFINITE, Interval, Levels

# What a solve may add to a level's residual: during the search, and in the closing step.
_SEARCH_ERROR, _CLOSING_ERROR = 1e-9, 1e-12


@dataclass
class RitzPairs:
    """Converged values θ and their vectors."""

    values: Array
    vectors: Array

    def keep(self, order: list[int]) -> None:
        self.values, self.vectors = self.values[order], self.vectors[order]


class Step(NamedTuple):
    components: Array  # the end of the next rows of the projected matrix, up to the block after
    coupling: Array  # to the basis's newest block


class Problem(ABC):
    """A Hermitian operator on vectors with `length` components here, and `dimension` in all.

    radius: how far from the shift the wanted levels may lie.
    """

    shift = 0.0
    levels_per_value = 1
    factorization: Factorization

    def __init__(self, space: Workspace, pencil: Pencil, radius: float) -> None:
        self.comm, self.radius = space.comm, radius
        self.length, self.dimension = (n // self.levels_per_value for n in pencil.field_shape)

    def extended_by_slepc(
        self, found: RitzPairs, count: int, rng: np.random.Generator
    ) -> RitzPairs:
        """With about `count` more values: SLEPc's next, once those found are projected out."""
        new = self._solve_by_slepc(found, count, rng)
        if not len(new.values):
            raise ConvergenceError("SLEPc stopped before any level had converged.")
        if not len(found.values):
            return new
        return RitzPairs(
            np.append(found.values, new.values), np.vstack([found.vectors, new.vectors])
        )

    @abstractmethod
    def _solve_by_slepc(
        self, found: RitzPairs, count: int, rng: np.random.Generator
    ) -> RitzPairs: ...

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
    def refine(self, found: RitzPairs) -> Levels:
        """One more solve and a Rayleigh-Ritz step, with true residuals. Consumes the vectors."""

    def reach(self, values: Array, interval: Interval) -> Array:
        """Above 1 for the values that the interval needs."""
        centre, half_width = self.scale(interval)
        return np.asarray(abs(values - centre) / half_width)

    def _solved(self, operator: Resolvent, x: Array) -> tuple[Array, Array, Array]:
        """y = R x, so that (H − s) y = x; weights that make y orthonormal; the solves' errors."""
        y, errors = operator.with_errors(x, _CLOSING_ERROR / self.radius)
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

    def __init__(self, space: Workspace, pencil: Pencil, radius: float, shift: float) -> None:
        super().__init__(space, pencil, radius)
        self.shift, self._pencil = shift, pencil
        self.factorization = Factorization(
            space, pencil.h - shift * pencil.p, pencil.grid, is_hermitian=True
        )
        self._resolvent = Resolvent(
            space, self.factorization, pencil.phi, pencil.phi_dagger, _SEARCH_ERROR / radius
        )

    def _solve_by_slepc(self, found: RitzPairs, count: int, rng: np.random.Generator) -> RitzPairs:
        resolvent, pencil, factorization = self._resolvent, self._pencil, self.factorization
        start = project_out(self.comm, random_block(rng, 1, self.length), found.vectors)
        start_and_known = resolvent.unknowns(np.vstack([start, found.vectors]))
        energies, psi = slepc.eigenpairs_near(
            self.comm,
            matrices=(pencil.h, pencil.p),
            shift=self.shift,
            solver=DirectSolver(factorization.name, resolvent.solve, factorization.ksp),
            count=count,
            start=start_and_known[0],
            known=start_and_known[1:],
            # After the closing solve, a residual is the tolerance times the level's distance.
            tolerance=max(2e-11 / self.radius, 1e-10),
        )
        chi = np.ascontiguousarray(resolvent.to_field(psi))
        chi *= 1 / norms(self.comm, chi)[:, None]
        return RitzPairs(1 / (energies - self.shift), chi)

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

    def refine(self, found: RitzPairs) -> Levels:
        x = found.vectors
        y, weights, errors = self._solved(self._resolvent, x)
        projected = weights @ overlaps(self.comm, x, y) @ weights.conj().T
        offsets, rotation, _ = self.comm.on_root(lambda: self.ritz(projected))
        weights = rotation @ weights
        x, y = combine(weights, x), combine(weights, y)
        residuals = self._residuals(x, offsets, y, abs(weights) @ errors)
        return Levels(self.shift + offsets, residuals, y)


class Chiral(Problem):
    """With V = m = 0, the paper's H takes spin up to down by a block D. θ = 1/|E| are the singular
    values of D⁻¹. It is never squared, which would lose the upper levels."""

    levels_per_value = 2

    def __init__(self, space: Workspace, pencil: Pencil, radius: float) -> None:
        super().__init__(space, pencil, radius)
        up, down = slice(0, None, 2), slice(1, None, 2)
        phi, phi_dagger = pencil.phi, pencil.phi_dagger
        assert phi is not None and phi_dagger is not None
        sites = replace(pencil.grid, positions=pencil.grid.positions[up])
        self.factorization = Factorization(space, pencil.h[down, up], sites, is_hermitian=False)

        def resolvent(source: slice, target: slice) -> Resolvent:
            maps = phi[target, target], phi_dagger[source, source]
            tolerance = _SEARCH_ERROR / radius
            return Resolvent(space, self.factorization, *maps, tolerance, adjoint=source == up)

        self._to_up, self._to_down = resolvent(down, up), resolvent(up, down)
        source = random_block(np.random.default_rng(self.comm.rank), 1, self.length)
        trial = self.factorization.solve(source, np.inf)
        if not norms(self.comm, trial)[0] < INFINITE:
            raise ConvergenceError("the chiral block has exact zero modes.")

    def _solve_by_slepc(self, found: RitzPairs, count: int, rng: np.random.Generator) -> RitzPairs:
        comm, known = self.comm, found.vectors
        return RitzPairs(
            *slepc.largest_singular_pairs(
                comm,
                lambda block: self._to_up(project_out(comm, block, known)),
                lambda block: project_out(comm, self._to_down(block), known),
                count,
                project_out(comm, random_block(rng, 1, self.length), known)[0],
            )
        )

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

    def refine(self, found: RitzPairs) -> Levels:
        x = found.vectors
        up, weights, up_errors = self._solved(self._to_up, x)
        x, up, up_errors = combine(weights, x), combine(weights, up), abs(weights) @ up_errors
        down, weights, down_errors = self._solved(self._to_down, up)
        # H takes `up` to x, and `down` to `up`: the weights that normalize `down` are H itself.
        left, energies, right = self.comm.on_root(lambda: linalg.svd(weights))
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
        inner = left[:, small].conj().T @ matrix @ right[small].conj().T
        inner_left, values[small], inner_right = _graded_svd(inner)
        left[:, small] = left[:, small] @ inner_left
        right[small] = inner_right @ right[small]
    return left, values, right
