"""Levels from one factorization: search, probe for any that were missed, refine and check."""

import math

import numpy as np

from tfmpi._arguments import Array
from tfmpi.errors import ConvergenceError
from tfmpi.model.model import Model
from tfmpi.model.pencil import Pencil, band_order, is_chiral
from tfmpi.parallel import stack
from tfmpi.parallel.algebra import algebra
from tfmpi.parallel.comm import Comm
from tfmpi.solvers.levels.blocks import combine, noise, overlaps, without
from tfmpi.solvers.levels.lanczos import Found, TooManyLevelsError, lanczos
from tfmpi.solvers.levels.problems import Chiral, Levels, Problem, Shifted
from tfmpi.solvers.levels.request import Interval, Nearest, Request, tie

MAX_RESIDUAL = 1e-9
# The shift lies off the centre, where exact levels tend to be, by these fractions of the radius.
_SHIFT_OFFSETS = (1.137e-3, -1.713e-2, 0.1291)
_MAX_DENSE_ROWS = 8192
_MIN_LEVELS_FOR_BLOCKS = 12
_MAX_ROUNDS = 200


def find_levels(comm: Comm, model: Model, pencil: Pencil, request: Request) -> Levels:
    """The wanted levels, all of them and right, or else a ConvergenceError."""
    order, sites = band_order(model), model.lattice._sites
    small = order is not None
    steered = any(name.startswith(("eps_", "st_")) for name in stack.petsc_options())
    expected, centre, radius = request.expected(sites), request.centre, request.radius(sites)
    if radius > max(abs(centre), 10):  # a window meant to hold everything says nothing of scale
        centre, radius = 0, 10
    shifts: list[float | None] = [centre + offset * radius for offset in _SHIFT_OFFSETS]
    if is_chiral(model) and not (steered or small) and abs(request.centre) < tie(0):
        shifts.insert(0, None)  # exact zero modes defeat it, which the checks will show
    for shift in shifts:
        try:
            with algebra(comm, order) as tools:
                problem = Chiral(tools, pencil) if shift is None else Shifted(tools, pencil, shift)
                if isinstance(problem, Shifted) and model._has("flux"):
                    problem.refine_solves_if_needed()
                few = expected < _MIN_LEVELS_FOR_BLOCKS and not small and shift is not None
                by_slepc = not stack.missing_packages() and (steered or few)
                found = _search(problem, request, expected // len(problem.operators), by_slepc)
                return _checked(problem, request, found)
        except ConvergenceError as error:
            failure = str(error)
    options = "leave out the -eps_ and -st_ options, " if steered else ""
    raise ConvergenceError(
        f"no reliable levels near {request.centre:g}: {failure}\n"
        f"Try to {options}move `near` or the window closer to the levels, or ask for fewer."
    )


def _search(problem: Problem, request: Request, expected: int, by_slepc: bool) -> Found:
    rng = np.random.default_rng(problem.comm.rank)
    found = Found(np.empty(0), np.empty((0, problem.length), complex))
    width = min(max(expected // 12, 4), 8)
    missed = None
    try:
        if problem.dimension < (4 * expected + 30 if by_slepc else 200):
            raise TooManyLevelsError
        for _ in range(_MAX_ROUNDS):
            start = noise(rng, width, problem.length)
            if missed is not None:
                start[0] = missed
            if by_slepc:
                found = _krylov_schur(problem, found, start[0], expected)
            else:
                found = lanczos(problem, request, found, start, expected, rng)
            interval = request.interval(problem.energies(found.values))
            if interval and (missed := _probe(problem, found, interval, rng)) is None:
                return found
            # A level has more copies than were tried at once, or the window is fuller than hoped.
            width = min(2 * width, 16)
            expected = min(max(len(found.values), 4), 32) if by_slepc else width
    except TooManyLevelsError:
        return _dense(problem)
    raise ConvergenceError(f"levels were still missing after {_MAX_ROUNDS} searches.")


def _krylov_schur(problem: Problem, found: Found, start: Array, count: int) -> Found:
    """SLEPc's next levels, with those found projected out."""
    comm, (resolvent,), known = problem.comm, problem.operators, found.vectors
    count += 2
    if 2 * (len(known) + count) + 15 > problem.dimension:
        raise TooManyLevelsError
    values, vectors = problem.algebra.largest(
        lambda block: without(comm, resolvent(without(comm, block, known)), known),
        without(comm, start[None], known)[0],
        count,
        2 * count + 15,
        1e-11,
        obey_options=True,
    )
    if not len(values):
        raise ConvergenceError("SLEPc stopped before any level had converged.")
    return Found(np.append(found.values, values), np.concatenate([known, vectors]))


def _dense(problem: Problem) -> Found:
    comm, size = problem.comm, problem.dimension
    if size > _MAX_DENSE_ROWS:
        raise ConvergenceError("the request holds a large part of all levels.")
    first = sum(comm.allgather(problem.length)[: comm.rank])
    units = np.eye(size, problem.length, -first, dtype=complex)
    matrix = comm.concatenate(problem.operators[0](units).T).T
    values, weights, _ = comm.agree(problem.ritz, matrix)
    # Cells outside a shape, and modes on the tangent's pole, have infinite energy.
    finite = abs(values) > 1e-13 * abs(values).max()
    own = slice(first, first + problem.length)
    return Found(values[finite], weights[finite, own])


def _probe(
    problem: Problem, found: Found, interval: Interval, rng: np.random.Generator
) -> Array | None:
    """A state in the interval that has not been found, if a fresh Krylov run shows one.

    Such a state would be the largest in what remains when all others are projected out.
    """
    if interval[0] >= interval[1]:
        return None
    comm, known, power = problem.comm, found.vectors, len(problem.operators)
    centre, half_width = problem.scale(interval)

    def remainder(block: Array) -> Array:
        for operator in problem.operators:
            block = (operator(block) - centre * block) / half_width
        block = without(comm, block, known)
        return block if found.spare is None else without(comm, block, found.spare)

    def projected(block: Array) -> Array:
        # Rounding leaves a trace of the states found, and the nearest are amplified most.
        return remainder(without(comm, block, strongest))

    strongest = known[problem.reach(found.values, interval) ** power > 100]
    gap = 1 - problem.reach(found.beyond, interval).max() if len(found.beyond) else 0.1
    gap = min(max(gap, 1e-3), 0.5)
    # Enough steps for a state at the interval's edge to grow out of a random vector.
    steps = math.log(1e3 * problem.dimension) / (2 * power * math.sqrt(2 * gap))
    vector = without(comm, noise(rng, 1, problem.length), known)[0]
    tolerance = power * gap / 8
    while True:
        values, vectors = problem.algebra.largest(
            projected, vector, 1, min(max(round(steps), 8), 40), tolerance, obey_options=False
        )
        if not len(values):
            raise ConvergenceError("it could not be established that no level is missing.")
        largest, vector = abs(values[0]), vectors[0]
        if largest > 1:
            return np.asarray(vector)
        if largest * (1 + 5 * tolerance) <= 1 or tolerance < 1e-12:
            return None
        tolerance = max(min((1 - largest) / 8, tolerance / 2), 5e-13)


def _checked(problem: Problem, request: Request, found: Found) -> Levels:
    comm, energies = problem.comm, problem.energies(found.values)
    if isinstance(request, Nearest) and request.or_fewer:
        request = Nearest(min(request.count, len(energies)), request.centre)
    if request.interval(energies) is None:
        raise ConvergenceError(f"this lattice has only {len(energies)} levels of finite energy.")
    chosen = np.sort(energies)[request.choose(np.sort(energies))]
    if not len(chosen):
        return Levels(
            chosen, chosen, np.empty((0, problem.length * len(problem.operators)), complex)
        )
    # Neighbours come along, so that nothing is cut off on the strength of an unrefined value.
    low, high = chosen[0] - 1e3 * tie(chosen[0]), chosen[-1] + 1e3 * tie(chosen[-1])
    near = ((low <= energies) & (energies <= high)).reshape(len(found.values), -1).any(axis=1)
    # Strongest first, so that their traces in the others are removed.
    order = [index for index in np.argsort(-abs(found.values)) if near[index]]
    found.vectors, found.spare = found.vectors[order], None
    levels = problem.refine(found.vectors)
    levels = _with_definite_chirality(comm, levels)
    levels = _select(levels, request.choose(levels.energies))
    worst = np.max(levels.residuals / np.maximum(1, abs(levels.energies)), initial=0)
    if not worst <= MAX_RESIDUAL:
        raise ConvergenceError(f"a residual is {worst:.1e}, above the limit of {MAX_RESIDUAL:g}.")
    return levels


def _select(levels: Levels, indices: Array) -> Levels:
    """Some of the levels, in the memory of all. The indices ascend."""
    for target, source in enumerate(indices):
        if target != source:
            levels.vectors[target] = levels.vectors[source]
    return Levels(
        levels.energies[indices], levels.residuals[indices], levels.vectors[: len(indices)]
    )


def _with_definite_chirality(comm: Comm, levels: Levels) -> Levels:
    """Within a degenerate level any basis would do. Take the one in which σ_z is diagonal."""
    energies, residuals, vectors = levels
    splits = np.flatnonzero(np.diff(energies) > tie(0) / 10 + residuals[1:] + residuals[:-1]) + 1
    for first, end in zip([0, *splits], [*splits, len(energies)], strict=True):
        width = energies[end - 1] - energies[first]
        if end - first > 1 and width < 3 * tie(0):
            up = np.ascontiguousarray(vectors[first:end, ::2])
            weight_up = overlaps(comm, up, up)
            rotation = comm.agree(np.linalg.eigh, weight_up)[1].conj().T
            combine(rotation, vectors[first:end])
            residuals[first:end] = np.sqrt(abs(rotation) ** 2 @ residuals[first:end] ** 2) + width
    return levels
