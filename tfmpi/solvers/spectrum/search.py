"""The levels of one slice: search until the counts show that none is missing, then verify them.

The search is SLEPc's, or block Lanczos with thick restarts.
For many levels it beats SLEPc's Krylov–Schur, because a block of vectors shares each pass through
the factors and through the basis. For the chiral block it is Golub and Kahan's bidiagonalization.
That keeps only the spin-down side, so its basis grows where the other is restarted.
"""

import numpy as np
from scipy import linalg

from tfmpi._types import Array
from tfmpi.errors import ConvergenceError
from tfmpi.linalg.blocks import Pairs, combine, orthonormalized, project_out, random_block
from tfmpi.linalg.operators import workspace
from tfmpi.linalg.petsc import given_options
from tfmpi.solvers.progress import note_algorithm
from tfmpi.solvers.spectrum.counting import LevelCounter
from tfmpi.solvers.spectrum.plan import Method, Plan, expected_radius
from tfmpi.solvers.spectrum.problems import Chiral, Kramers, Problem, Shifted, diagonalized
from tfmpi.solvers.spectrum.request import (
    Levels,
    Nearest,
    Request,
    Window,
    checked,
    resolution,
    within,
)

# The shift lies off the centre, where exact levels tend to be, by these fractions of the radius.
_OFFSET, _OFFSET_OF_RETRY = 0.01137, -0.1871
_MAX_STALLS = 5  # rounds that find no level of the slice
_MAX_RESTARTS, _MAX_CHIRAL_GROWTHS = 100, 4


def solve_slice(request: Request, plan: Plan, counter: LevelCounter) -> Levels:
    """By the counter's own group of ranks."""
    has_user_options = given_options().for_eigensolver
    radius = max(request.high - request.centre, request.centre - request.low)
    if radius == np.inf and isinstance(request, Nearest):
        radius = expected_radius(counter.system, request)
    attempts: list[tuple[Method, float]] = [(plan.method, _OFFSET)]
    is_bracketed = request.high < np.inf  # or else a failure here leads to a bracket
    if plan.symmetry != "chiral" and is_bracketed:
        # SLEPc's inner product fails where P is nearly singular. Block Lanczos does not use P.
        attempts += [(plan.method if has_user_options else "block-lanczos", _OFFSET_OF_RETRY)]
    for method, offset in attempts:
        shift = request.centre + offset * radius if plan.shift is None else plan.shift
        try:
            with workspace(counter.slab.comm) as space:
                if plan.symmetry == "chiral":
                    problem: Problem = Chiral(space, counter.pencil, radius)
                else:
                    kind = Kramers if plan.has_pairs else Shifted
                    problem = kind(space, counter.pencil, radius, shift)
                levels = _verified(problem, request, _search(problem, request, counter, method))
        except ConvergenceError as error:
            failure = str(error)
            continue
        if plan.has_pairs and method == "slepc":
            note_algorithm("symmetry", "time reversal")
        chiral = ["chiral"] if plan.symmetry == "chiral" else []
        note_algorithm("spectrum", *chiral, method, problem.factorization.name)
        return levels
    advice = "leave out the -eps_ and -st_ options, " if has_user_options else ""
    raise ConvergenceError(
        f"no reliable levels between {request.low:g} and {request.high:g}: {failure}\n"
        f"Try to {advice}move `near` or the window a little, or ask for fewer levels."
    )


def _search(problem: Problem, request: Request, counter: LevelCounter, method: Method) -> Pairs:
    rng = np.random.default_rng([problem.comm.rank, 2])
    values, known = np.empty(0), np.empty((0, problem.length), complex)
    width = stalls = 0
    while missing := _missing(request, problem.energies(values).ravel(), counter):
        if stalls > _MAX_STALLS:
            raise ConvergenceError("the search does not find the levels that are missing.")
        count = -(-missing // len(problem.signs))
        if method == "slepc":
            start = project_out(problem.comm, random_block(rng, 1, problem.length), known)[0]
            # The shift is off centre, so that unwanted levels may come first.
            new = problem.by_slepc(known, start, count + count // 40 + 2**stalls)
            if not len(new.values):
                raise ConvergenceError("SLEPc stopped before any level had converged.")
        else:
            first_width = 4 if count < 100 else 8
            # After the first round, a level has more copies than were tried at once.
            width = min(2 * width, 16, max(count, 4)) if width else first_width
            wanted = Nearest(count, request.centre, request.low, request.high)
            new = block_lanczos(problem, known, wanted, width, rng)
        if not within(problem.energies(new.values), request.low, request.high).any():
            stalls += 1
        values = np.append(values, new.values)
        known = np.vstack([known, new.vectors]) if len(known) else new.vectors
        del new  # whose memory the next round needs
    return Pairs(values, known)


def _missing(request: Request, energies: Array, counter: LevelCounter) -> int:
    """How many more levels to look for. Zero only if a count proves that none is missing."""

    def missing_from(low: float, high: float) -> int | None:
        window = Window(max(low, request.low), min(high, request.high))
        if (counted := counter.between(window)) is None:
            return None
        if (found := len(window.choose(energies))) > counted:
            raise ConvergenceError(f"{found} levels were found where {counted} were counted.")
        return counted - found

    if isinstance(request, Window):
        return missing_from(request.low, request.high) or 0
    distances = np.sort(abs(energies[within(energies, request.low, request.high)] - request.centre))
    if len(distances) < request.count:
        return request.count - len(distances)
    centre, radius = request.centre, distances[request.count - 1]
    margin = resolution(abs(centre) + radius)
    # All copies of the outermost level are found if they are few, so that ±E can share the cut.
    for outer in (radius + 1e3 * margin, 1.003 * radius + 1e4 * margin):
        if (copies := missing_from(centre - outer, centre + outer)) is not None:
            if copies <= 2 * request.count + 16:
                return copies
            break
    inner = radius - margin
    nearer = missing_from(centre - inner, centre + inner) if inner > 0 else 0
    if nearer is None:
        raise ConvergenceError("rounding spoils the count beside the outermost level.")
    return min(nearer, max(request.count, len(distances)))  # which at most doubles them


def _verified(problem: Problem, request: Request, found: Pairs) -> Levels:
    energies = problem.energies(found.values)
    ascending = np.sort(energies.ravel())
    chosen = ascending[request.choose(ascending)]
    # Neighbours come along, so that nothing is cut off on the strength of an unrefined value.
    low, high = chosen[0] - 1e3 * resolution(chosen[0]), chosen[-1] + 1e3 * resolution(chosen[-1])
    near = within(energies, low, high).any(axis=1)
    # Strongest first, so that their traces in the others are removed.
    vectors = found.vectors[[index for index in np.argsort(-abs(found.values)) if near[index]]]
    del found  # for its memory
    levels = checked(problem.comm, problem.refine(vectors), request)
    if len(levels.energies) != len(chosen):
        raise ConvergenceError("a level lies on the edge of a slice.")
    return levels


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
