"""Block Lanczos with thick restarts.

For many levels it beats SLEPc's Krylov–Schur, because a block of vectors shares each pass through
the factors and through the basis. For the chiral block it is Golub and Kahan's bidiagonalization.
That keeps only the spin-down side, so its basis grows where the other is restarted.
"""

import numpy as np
from scipy import linalg

from tfmpi._types import Array
from tfmpi.errors import ConvergenceError
from tfmpi.linalg.blocks import Pairs, combine, orthonormalized, random_block
from tfmpi.solvers.spectrum.problems import Chiral, Problem, diagonalized
from tfmpi.solvers.spectrum.request import Nearest

_MAX_RESTARTS, _MAX_CHIRAL_GROWTHS = 100, 4


def block_lanczos(
    problem: Problem, known: Array, wanted: Nearest, width: int, rng: np.random.Generator
) -> Pairs:
    """The wanted values beside those of the known vectors, as far as one Krylov space shows them.
    It may lack some copies of a level that has more than `width`."""
    comm, locked, is_chiral = problem.comm, len(known), isinstance(problem, Chiral)
    width = min(width, max(problem.dimension // 40, 2))
    block, _ = orthonormalized(comm, random_block(rng, width, problem.length), known, rng)
    basis, up, projected = np.vstack([known, block]), known[:0], np.zeros((0, 0), complex)
    capacity, next_check = 3 * wanted.count + 14 * width, 2 * wanted.count + 4 * width
    size = turns = 0
    while True:
        if len(projected) < capacity + width:
            if locked + capacity + width > problem.dimension:
                raise ConvergenceError("the request holds a large part of all levels.")
            projected = np.pad(projected, (0, capacity + width - len(projected)))
            # This may move the basis, so no view of it must outlive a step.
            basis.resize((locked + capacity + width, problem.length), refcheck=False)
        size += width
        rows, end = slice(size - width, size), locked + size
        if isinstance(problem, Chiral):  # whose spin-up side need not stay orthogonal
            up, components = orthonormalized(comm, problem.to_up(block), up, rng)
            projected[rows, size - components.shape[1] : size] = components
            block, components = orthonormalized(comm, problem.to_down(up), basis[:end], rng)
        else:
            block, components = orthonormalized(comm, problem.resolvent(block), basis[:end], rng)
            projected[rows, : size + width] = components[:, locked:]
        basis[end : end + width], coupling = block, components[:, -width:]
        is_full = size + width > capacity
        if size < next_check and not is_full:
            continue

        values, weights, converged = comm.on_root(_ritz, problem, projected[:size, :size], coupling)
        chosen = wanted.choose(problem.energies(values)[:, -1])
        if len(chosen) and converged[chosen].all():
            count = len(combine(weights[converged], basis[locked:]))
            basis.resize((locked + count, problem.length), refcheck=False)  # gives memory back
            return Pairs(values[converged], basis[locked:])
        needed = max(wanted.count, chosen.max(initial=0) + 1)
        next_check = max(size + size // 50 + 8, min(2 * needed + 6 * width, 3 * size // 2))
        if not is_full:
            continue
        turns += 1
        if turns > (_MAX_CHIRAL_GROWTHS if is_chiral else _MAX_RESTARTS):
            raise ConvergenceError("the levels did not converge.")
        if is_chiral or 5 * needed > 2 * capacity:
            capacity += capacity // 3
            continue
        size = needed + (size - needed) // 3
        combine(weights[:size], basis[locked:])
        basis[locked + size : locked + size + width] = block
        projected[:], next_check = 0, (size + capacity) // 2
        projected[:size, :size] = np.diag(values[:size])
        projected[:size, size : size + width] = weights[:size, -width:] @ coupling


def _ritz(problem: Problem, projected: Array, coupling: Array) -> tuple[Array, Array, Array]:
    """Values θ, the largest first; their weights in the basis; and which have converged."""
    if isinstance(problem, Chiral):
        down, values, images = _graded_svd(projected)
        weights = down.conj().T
    else:
        values, weights = diagonalized(projected)
        images = weights
    errors, sizes = np.linalg.norm(images[:, -len(coupling) :] @ coupling, axis=1), abs(values)
    # After the closing solve, the residual in energy is this error over θ².
    allowed = 1e-10 * np.maximum(sizes, abs(1 + problem.shift * values))
    converged = errors <= sizes * np.clip(allowed, 1e-15, np.maximum(1e-9, 1e-12 * sizes))
    order = np.argsort(-sizes)
    return values[order], weights[order], converged[order]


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
