"""Levels from one factorization: search until none is missing, then refine and check them."""

import numpy as np

from tfmpi._types import Array
from tfmpi.errors import ConvergenceError
from tfmpi.solvers.spectrum.counting import LevelCounter
from tfmpi.solvers.spectrum.lanczos import block_lanczos
from tfmpi.solvers.spectrum.problems import Found, Problem
from tfmpi.solvers.spectrum.quadrature import misses_a_level
from tfmpi.solvers.spectrum.request import Interval, Levels, Nearest, Request, tie, within
from tfmpi.solvers.spectrum.states import checked, no_levels

_MAX_ROUNDS_IN_VAIN = 5


def search(
    problem: Problem,
    request: Request,
    expected: int,
    counter: LevelCounter,
    by_slepc: bool,
    rng: np.random.Generator,
) -> Levels:
    """The wanted levels, all of them and right, or else a ConvergenceError."""
    found = Found(np.empty(0), np.empty((0, problem.length), complex))
    completeness = _Completeness(problem, request, expected, counter, rng)
    lacking = completeness.lacking(found)
    width = min(max(lacking // problem.levels_per_value // 16, 4), 8)
    in_vain = 0
    while lacking:
        before, values = len(found.values), -(-lacking // problem.levels_per_value)
        if by_slepc:
            # The shift is off centre, so that unwanted levels may come first.
            spare = values // 10 + 2**in_vain - 1
            found = problem.extended_by_slepc(found, values + spare, rng)
        else:
            found = block_lanczos(problem, request, found, values, width, rng)
        interval = request.interval(problem.energies(found.values))
        if interval and not within(problem.energies(found.values[before:]), interval).any():
            in_vain += 1
        lacking = completeness.lacking(found)
        if lacking and in_vain > _MAX_ROUNDS_IN_VAIN:
            raise ConvergenceError("the search does not find the levels that are missing.")
        # If any are, a level has more copies than were tried at once.
        width = min(2 * width, 16, max(lacking, 4))
    for _ in range(_MAX_ROUNDS_IN_VAIN if by_slepc else 0):
        if not (copies := completeness.copies_to_share_the_cut(found)):
            break
        found = problem.extended_by_slepc(found, copies, rng)
    return _refined(problem, request, found)


class _Completeness:
    """Compares the levels found with a count. Without one, it looks for a level that was missed."""

    def __init__(
        self,
        problem: Problem,
        request: Request,
        expected: int,
        counter: LevelCounter,
        rng: np.random.Generator,
    ) -> None:
        self._problem, self._request, self._counter, self._rng = problem, request, counter, rng
        self._expected = expected
        self._counted: Interval | None = None

    def lacking(self, found: Found) -> int:
        """How many more levels to look for. Zero only if none is missing."""
        request, energies = self._request, self._problem.energies(found.values)
        interval = request.interval(energies)
        if interval is None:
            assert isinstance(request, Nearest)
            return request.count - len(request.choose(np.sort(energies)))
        if interval[0] >= interval[1]:
            return 0
        if self._counted is not None and self._not_found(self._counted, energies) == 0:
            return 0  # the interval only ever shrinks
        self._counted, lacking = interval, self._not_found(interval, energies)
        if lacking is None and not self._probe(found, interval):
            return 0
        if isinstance(request, Nearest):
            return request.count if lacking is None else min(lacking, request.count)
        guess = max(self._expected - len(energies), len(energies) // 2, 4)
        return guess if lacking is None else lacking

    def copies_to_share_the_cut(self, found: Found) -> int:
        """A cut through ±E takes copies from both sides in turn, but SLEPc meets the side of the
        shift first. The copies that are still to be found, if that matters and they are few."""
        request, energies = self._request, np.sort(self._problem.energies(found.values))
        if not isinstance(request, Nearest) or request.centre in (request.low, request.high):
            return 0
        offsets = energies[request.choose(energies)] - request.centre
        radius = abs(offsets).max(initial=0)
        margin = 2 * tie(abs(request.centre) + radius)
        imbalance = int(np.sign(offsets[abs(offsets) > radius - margin]).sum())
        if abs(imbalance) < 2 or radius < 2 * margin or self._counted is None:
            return 0
        low, high = request.centre - radius - margin, request.centre + radius + margin
        other_side = (low, self._counted[1]) if imbalance > 0 else (self._counted[0], high)
        if not self._not_found(other_side, energies):
            return 0
        copies = self._not_found((low, high), energies) or 0
        return copies if copies <= max(request.count, 16) else 0

    def _probe(self, found: Found, interval: Interval) -> bool:
        return misses_a_level(self._problem, found.vectors, interval, self._rng)

    def _not_found(self, interval: Interval, energies: Array) -> int | None:
        total = self._counter.between(self._problem.comm, interval)
        if total is None:
            return None
        found = int(within(energies, interval).sum())
        if found > total:
            raise ConvergenceError(f"{found} levels were found where {total} were counted.")
        return total - found


def _refined(problem: Problem, request: Request, found: Found) -> Levels:
    energies = problem.energies(found.values)
    chosen = np.sort(energies)[request.choose(np.sort(energies))]
    if not len(chosen):
        return no_levels(problem.length * problem.levels_per_value)
    # Neighbours come along, so that nothing is cut off on the strength of an unrefined value.
    near = within(energies, (chosen[0] - 1e3 * tie(chosen[0]), chosen[-1] + 1e3 * tie(chosen[-1])))
    near = near.reshape(len(found.values), -1).any(axis=1)
    # Strongest first, so that their traces in the others are removed.
    order = [index for index in np.argsort(-abs(found.values)) if near[index]]
    found.keep(order)
    levels = checked(problem.comm, problem.refine(found), request)
    if len(levels.energies) != len(chosen):
        raise ConvergenceError("a level lies on the edge of a slice.")
    return levels
