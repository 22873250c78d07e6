"""The two inverted eigenproblems, whose largest values θ belong to the wanted levels."""

from dataclasses import replace

import numpy as np
from scipy import linalg

from tfmpi._types import Array
from tfmpi.errors import ConvergenceError
from tfmpi.linalg import slepc
from tfmpi.linalg.blocks import Pairs, combine, norms, overlaps, project_out, random_block
from tfmpi.linalg.factorization import Factorization
from tfmpi.linalg.operators import Workspace
from tfmpi.linalg.petsc import DirectSolver
from tfmpi.model.pencil import Pencil
from tfmpi.solvers.resolvent import Resolvent
from tfmpi.solvers.spectrum.request import INFINITE, Levels

# What a solve may add to a level's residual: during the search, and in the closing step.
_SEARCH_ERROR, _CLOSING_ERROR = 1e-9, 1e-12


class _Inverted:
    """An operator on vectors with `length` components here, and `dimension` in all.

    radius: how far from the shift the wanted levels may lie.

    `by_slepc` finds about so many of the largest values, once the known vectors are projected out.
    `refine` consumes vectors in one more solve and a Rayleigh-Ritz step, with true residuals.
    """

    shift = 0.0
    signs: tuple[int, ...] = (1,)  # of the levels that one value stands for

    def __init__(self, space: Workspace, pencil: Pencil, radius: float) -> None:
        self.comm, self.radius = space.comm, radius
        self.length, self.dimension = (n // len(self.signs) for n in pencil.field_shape)

    def energies(self, values: Array) -> Array:
        """[value, sign]."""
        with np.errstate(divide="ignore"):
            return np.asarray(self.shift + np.outer(1 / values, self.signs))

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


class Shifted(_Inverted):
    """The Hermitian resolvent, with θ = 1/(E − s)."""

    def __init__(self, space: Workspace, pencil: Pencil, radius: float, shift: float) -> None:
        super().__init__(space, pencil, radius)
        self.shift, self._pencil = shift, pencil
        # After the closing solve, a residual is this times the level's distance.
        self._tolerance = max(2e-11 / radius, 1e-10)
        self.factorization = Factorization(
            space, pencil.h - shift * pencil.p, pencil.grid, is_hermitian=True
        )
        self.resolvent = Resolvent(
            space, self.factorization, pencil.phi, pencil.phi_dagger, _SEARCH_ERROR / radius
        )

    def by_slepc(self, known: Array, start: Array, count: int) -> Pairs:
        resolvent, pencil, factorization = self.resolvent, self._pencil, self.factorization
        start_and_known = resolvent.unknowns(np.vstack([start, known]))
        energies, psi = slepc.eigenpairs_near(
            self.comm,
            matrices=(pencil.h, pencil.p),
            shift=self.shift,
            solver=DirectSolver(factorization.name, resolvent.solve, factorization.ksp),
            count=count,
            start=start_and_known[0],
            known=start_and_known[1:],
            tolerance=self._tolerance,
        )
        chi = np.ascontiguousarray(resolvent.to_field(psi))
        chi *= 1 / norms(self.comm, chi)[:, None]
        return Pairs(1 / (energies - self.shift), chi)

    def refine(self, x: Array) -> Levels:
        y, weights, errors = self._solved(self.resolvent, x)
        projected = weights @ overlaps(self.comm, x, y) @ weights.conj().T
        offsets, rotation = self.comm.on_root(diagonalized, projected)
        weights = rotation @ weights
        x, y = combine(weights, x), combine(weights, y)
        residuals = self._residuals(x, offsets, y, abs(weights) @ errors)
        return Levels(self.shift + offsets, residuals, y)


class Kramers(Shifted):
    """With time reversal each state has a partner, iσ_y χ*, so that only half need to be found.

    A Krylov space is orthogonal to its own time reverse, as long as rounding is kept out of it.
    """

    def by_slepc(self, known: Array, start: Array, count: int) -> Pairs:
        """That cannot be done after a restart, so the usual search finds any that are left."""
        if len(known):
            return super().by_slepc(known, start, count)
        steps = 5 * count // 4 + 17
        partners, places = np.empty((steps, self.length), complex), iter(range(steps))

        def operator(block: Array) -> Array:
            partners[place := next(places)] = _time_reversed(block)[0]
            return project_out(self.comm, self.resolvent(block), partners[: place + 1])

        values, vectors = slepc.largest_eigenpairs(
            self.comm, operator, steps, start, self._tolerance
        )
        return Pairs(np.tile(values, 2), np.vstack([vectors, _time_reversed(vectors)]))


def _time_reversed(block: Array) -> Array:
    partners = np.empty(block.shape, complex)
    partners[:, ::2], partners[:, 1::2] = block[:, 1::2], -block[:, ::2]
    return np.conjugate(partners, out=partners)


class Chiral(_Inverted):
    """With V = m = 0, the paper's H takes spin up to down by a block D. θ = 1/|E| are the singular
    values of D⁻¹. It is never squared, which would lose the upper levels."""

    signs = (-1, 1)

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

        self.to_up, self.to_down = resolvent(down, up), resolvent(up, down)
        source = random_block(np.random.default_rng(self.comm.rank), 1, self.length)
        trial = self.factorization.solve(source, np.inf)
        if not norms(self.comm, trial)[0] < INFINITE:
            raise ConvergenceError("the chiral block has exact zero modes.")

    def by_slepc(self, known: Array, start: Array, count: int) -> Pairs:
        return slepc.largest_singular_pairs(
            self.comm,
            operator=lambda block: self.to_up(project_out(self.comm, block, known)),
            adjoint=lambda block: project_out(self.comm, self.to_down(block), known),
            count=count,
            start=start,
        )

    def refine(self, x: Array) -> Levels:
        up, weights, up_errors = self._solved(self.to_up, x)
        x, up, up_errors = combine(weights, x), combine(weights, up), abs(weights) @ up_errors
        down, weights, down_errors = self._solved(self.to_down, up)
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


Problem = Shifted | Chiral


def diagonalized(projected: Array) -> tuple[Array, Array]:
    """The values of a projection of a Hermitian operator, and their weights in the basis."""
    values, vectors = linalg.eigh((projected + projected.conj().T) / 2, driver="evd")
    return values, vectors.conj().T
