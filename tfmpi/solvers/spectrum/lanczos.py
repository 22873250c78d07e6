"""Block Lanczos with thick restarts.

For many levels it beats SLEPc's Krylov–Schur, because a block of vectors shares each pass through
the factors and through the basis.
"""

import numpy as np

from tfmpi._types import Array
from tfmpi.errors import ConvergenceError
from tfmpi.linalg.blocks import Basis, random_block
from tfmpi.solvers.spectrum.problems import Problem, RitzPairs, Shifted
from tfmpi.solvers.spectrum.request import Request, Window

_MAX_RESTARTS = 100


class _Ritz:
    """What a Krylov space knows of the levels, with the most wanted first."""

    def __init__(
        self, problem: Problem, request: Request, locked: Array, projected: Array, coupling: Array
    ) -> None:
        values, weights, images = problem.comm.on_root(lambda: problem.ritz(projected))
        estimate = request.interval(problem.energies(np.append(locked, values)))
        reach = problem.reach(values, estimate) if estimate else 1 + abs(values)
        order = np.argsort(-reach)
        self.needed = int((reach > 1).sum())
        self.values, self.weights = values[order], weights[order]
        self.errors = np.linalg.norm(images[order, -len(coupling) :] @ coupling, axis=1)
        # After the closing solve, the residual in energy is this error over θ².
        sizes = abs(self.values)
        allowed = 1e-10 * np.maximum(sizes, abs(1 + problem.shift * self.values))
        self.converged = self.errors <= sizes * np.clip(
            allowed, 1e-15, np.maximum(1e-9, 1e-12 * sizes)
        )
        self.is_enough = False
        known = problem.energies(np.append(locked, self.values[self.converged]))
        if interval := request.interval(known):
            clearance = (1 - problem.reach(self.values, interval)) * problem.scale(interval)[1]
            is_clear = (self.errors < clearance)[~self.converged]
            self.is_enough = self.converged[clearance < 0].all() and is_clear[:1].all()


def block_lanczos(
    problem: Problem,
    request: Request,
    found: RitzPairs,
    expected: int,
    width: int,
    rng: np.random.Generator,
) -> RitzPairs:
    """Add to the levels found, until this Krylov space shows no more that are wanted."""
    locked = len(found.values)
    width = min(width, max(problem.dimension // 40, 2))
    basis = Basis(problem.comm, found.vectors, locked + width, rng)
    basis.extend(random_block(rng, width, problem.length))
    steps = problem.steps(basis, width)
    projected = np.zeros((0, 0), complex)
    capacity, next_check = _capacity(expected, width), 2 * expected + 4 * width
    size = restarts = 0
    while True:
        if len(projected) < capacity + width:
            if locked + capacity + width > problem.dimension:
                raise ConvergenceError("the request holds a large part of all levels.")
            projected = np.pad(projected, (0, capacity + width - len(projected)))
            basis.reserve(locked + capacity + width)
        components, coupling = next(steps)
        size += width
        known = min(components.shape[1], size + width)
        projected[size - width : size, size + width - known : size + width] = components[:, -known:]
        is_full = size + width > capacity
        if size < next_check and not is_full:
            continue

        ritz = _Ritz(problem, request, found.values, projected[:size, :size], coupling)
        new = request.choose(np.sort(problem.energies(ritz.values[ritz.converged])))
        is_all = isinstance(request, Window) and len(new) >= expected * problem.levels_per_value
        if is_all or ritz.is_enough:
            return _converged_pairs(ritz, basis, found.values)
        next_check = max(size + size // 50 + 8, min(2 * ritz.needed + 6 * width, 3 * size // 2))
        if is_full and _capacity(ritz.needed, width) > 1.2 * capacity:
            capacity = _capacity(ritz.needed, width)
        elif is_full and isinstance(problem, Shifted) and restarts < _MAX_RESTARTS:
            restarts += 1
            kept = ritz.needed + (size - ritz.needed) // 3
            basis.compress(locked, ritz.weights[:kept])
            size, next_check = kept, (kept + capacity) // 2
            projected[:] = 0
            projected[:size, :size] = np.diag(ritz.values[:size])
            projected[:size, size : size + width] = ritz.weights[:size, -width:] @ coupling
        elif is_full and capacity < 3 * _capacity(ritz.needed, width) and not restarts:
            capacity += capacity // 3  # a restart would need the spin-up side, which is not kept
        elif is_full:
            raise ConvergenceError("the levels did not converge.")


def _capacity(needed: int, width: int) -> int:
    return 3 * needed + 14 * width


def _converged_pairs(ritz: _Ritz, basis: Basis, locked: Array) -> RitzPairs:
    basis.compress(len(locked), ritz.weights[ritz.converged])
    values = np.append(locked, ritz.values[ritz.converged])
    return RitzPairs(values, basis.release(len(values)))
