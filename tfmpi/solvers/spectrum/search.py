"""The levels of one slice: search until the counts show that none is missing, then verify them."""

import numpy as np

from tfmpi._types import Array
from tfmpi.errors import ConvergenceError
from tfmpi.linalg.operators import workspace
from tfmpi.linalg.options import given_options
from tfmpi.solvers.record import note_algorithm
from tfmpi.solvers.spectrum.bracket import Slice
from tfmpi.solvers.spectrum.counting import LevelCounter
from tfmpi.solvers.spectrum.lanczos import block_lanczos
from tfmpi.solvers.spectrum.plan import Method, Plan
from tfmpi.solvers.spectrum.problems import Chiral, Problem, RitzPairs, Shifted
from tfmpi.solvers.spectrum.request import Levels, Request, Window, resolution, within
from tfmpi.solvers.spectrum.states import checked

# The shift lies off the centre, where exact levels tend to be, by these fractions of the radius.
_OFFSET, _OFFSET_OF_RETRY = 0.01137, -0.1871
_MAX_STALLS = 5  # rounds that find no level of the slice


def solve_slice(one: Slice, plan: Plan, counter: LevelCounter) -> Levels:
    """By the counter's own group of ranks."""
    request, has_user_options = one.request, given_options().for_eigensolver
    radius = max(request.high - request.centre, request.centre - request.low)
    attempts: list[tuple[Method, float]] = [(plan.method, _OFFSET)]
    if plan.symmetry != "chiral":
        # SLEPc's inner product fails where P is nearly singular. Block Lanczos does not use P.
        attempts += [(plan.method if has_user_options else "block-lanczos", _OFFSET_OF_RETRY)]
    for method, offset in attempts:
        shift = request.centre + offset * radius if plan.shift is None else plan.shift
        try:
            with workspace(counter.slab.comm) as space:
                if plan.symmetry == "chiral":
                    problem: Problem = Chiral(space, counter.pencil, radius)
                else:
                    problem = Shifted(space, counter.pencil, radius, shift)
                levels = _verified(problem, request, _search(problem, one, counter, method))
        except ConvergenceError as error:
            failure = str(error)
            continue
        chiral = ["chiral"] if plan.symmetry == "chiral" else []
        note_algorithm("spectrum", *chiral, method, problem.factorization.name)
        return levels
    advice = "leave out the -eps_ and -st_ options, " if has_user_options else ""
    raise ConvergenceError(
        f"no reliable levels between {request.low:g} and {request.high:g}: {failure}\n"
        f"Try to {advice}move `near` or the window a little, or ask for fewer levels."
    )


def _search(problem: Problem, one: Slice, counter: LevelCounter, method: Method) -> RitzPairs:
    rng, request = np.random.default_rng([problem.comm.rank, 2]), one.request
    found = RitzPairs(np.empty(0), np.empty((0, problem.length), complex))
    width = stalls = 0
    while missing := _missing(one, problem.energies(found.values), counter):
        if stalls > _MAX_STALLS:
            raise ConvergenceError("the search does not find the levels that are missing.")
        before = len(found.values)
        values = -(-missing // problem.levels_per_value)
        if method == "slepc":
            # The shift is off centre, so that unwanted levels may come first.
            found = problem.extended_by_slepc(found, values + values // 40 + 2**stalls, rng)
        else:
            first_width = 4 if values < 100 else 8
            # After the first round, a level has more copies than were tried at once.
            width = min(2 * width, 16, max(values, 4)) if width else first_width
            found = block_lanczos(problem, request, found, values, width, rng)
        new = problem.energies(found.values[before:])
        if not within(new, (request.low, request.high)).any():
            stalls += 1
    return found


def _missing(one: Slice, energies: Array, counter: LevelCounter) -> int:
    """How many more levels to look for. Zero only if a count proves that none is missing."""
    request = one.request

    def missing_from(low: float, high: float) -> int | None:
        window = Window(max(low, request.low), min(high, request.high))
        if (counted := counter.between(window)) is None:
            return None
        if (found := len(window.choose(energies))) > counted:
            raise ConvergenceError(f"{found} levels were found where {counted} were counted.")
        return counted - found

    in_all = missing_from(request.low, request.high)
    if isinstance(request, Window) or not in_all:
        return in_all or 0
    distances = np.sort(
        abs(energies[within(energies, (request.low, request.high))] - request.centre)
    )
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


def _verified(problem: Problem, request: Request, found: RitzPairs) -> Levels:
    energies = problem.energies(found.values)
    chosen = np.sort(energies)[request.choose(np.sort(energies))]
    # Neighbours come along, so that nothing is cut off on the strength of an unrefined value.
    low, high = chosen[0] - 1e3 * resolution(chosen[0]), chosen[-1] + 1e3 * resolution(chosen[-1])
    near = within(energies, (low, high)).reshape(len(found.values), -1).any(axis=1)
    # Strongest first, so that their traces in the others are removed.
    found.keep([index for index in np.argsort(-abs(found.values)) if near[index]])
    levels = checked(problem.comm, problem.refine(found), request)
    if len(levels.energies) != len(chosen):
        raise ConvergenceError("a level lies on the edge of a slice.")
    return levels
