"""What a few Lanczos steps from a random vector tell of the levels, without finding any.

The steps define a Gauss quadrature of the density of states. Its nodes are the Ritz values, and a
weight times the dimension is about the number of levels that a node stands for.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from tfmpi._types import Array
from tfmpi.errors import ConvergenceError
from tfmpi.linalg.blocks import noise, norms, overlaps, without
from tfmpi.linalg.operators import Operator
from tfmpi.solvers.spectrum.problems import Problem, Shifted
from tfmpi.solvers.spectrum.request import Interval, tie, within

_CHANCE_OF_A_MISS = 1e-6
_MAX_PROBE_STEPS = 3000
_SURVEY_STEPS = range(5, 25)


@dataclass(frozen=True)
class BandEdge:
    """Many levels begin a little beyond `energy`, too close together to tell apart from here."""

    energy: float
    uncertainty: float  # they begin within about this distance


def find_band_edge(
    problem: Shifted, centre: float, count: int, side: Interval, rng: np.random.Generator
) -> BandEdge | None:
    """Whether the count-th level from the centre lies in such a crowd, as it does beyond a gap.

    Only the levels in `side` are counted.
    """
    steps = _lanczos_steps(problem, problem.apply, noise(rng, 1, problem.length))
    coefficients = list(itertools.islice(steps, _SURVEY_STEPS[0] - 1))
    for pair in itertools.islice(steps, len(_SURVEY_STEPS)):
        coefficients.append(pair)
        alphas, betas = np.transpose(coefficients)
        values, vectors = problem.comm.agree(linalg.eigh_tridiagonal, alphas, betas[:-1])
        levels = vectors[0] ** 2 * problem.dimension
        values = np.where(values, values, 1e-100)
        energies = problem.shift + 1 / values
        order = np.argsort(abs(energies - centre))
        order = order[within(energies[order], side)]
        reached = order[np.cumsum(levels[order]) >= 2 * count + 5]  # weights are random
        if not len(reached):
            return None
        node = reached[0]
        crowd = levels[1.5 * values / values[node] >= 1].sum()
        residual = betas[-1] * abs(vectors[-1, node])
        is_degenerate = residual / values[node] ** 2 < tie(energies[node])
        if crowd < 4 * count + 30 or is_degenerate:
            return None
    if len(coefficients) < _SURVEY_STEPS[-1]:
        return None  # the steps have exhausted a small space
    # Stop short of the crowd's first node. Nodes approach the end of a band as the zeros of a
    # Bessel function do, so the next one tells how far that end can be.
    ratios = values / values[node]
    first, second = np.argsort(np.where(ratios < 1.5, -ratios, 0))[:2]
    residual, spread = betas[-1] * abs(vectors[-1, first]), abs(values[first] - values[node])
    margin = max(min(2 * residual, 0.6 * abs(values[first] - values[second])), 0.05 * spread)
    edge = problem.shift + 1 / (values[first] + math.copysign(margin, values[first]))
    return BandEdge(edge, abs(edge - energies[first]))


def misses_a_level(
    problem: Problem, found: Array, interval: Interval, rng: np.random.Generator
) -> bool:
    """Whether the interval holds a level that is not among the found vectors.

    With those projected out, such a level lies beyond a limit θ at either end of what remains. A
    sign change of the Lanczos polynomials there proves that it exists. If none comes, the start
    vector's weight beyond θ is at most 1/Σp(θ)², where any state would have about 1/dimension.
    """
    comm, limits = problem.comm, np.array(problem.limits(interval))

    def remainder(block: Array) -> Array:
        # Rounding leaves a trace of the states found, and the nearest are amplified most.
        return without(comm, problem.apply(without(comm, block, found)), found)

    start = without(comm, noise(rng, 1, problem.length), found)
    previous, current, last_beta = np.zeros_like(limits), np.ones_like(limits), 0.0
    total, signs = np.ones_like(limits), np.sign(limits)
    for alpha, beta in itertools.islice(
        _lanczos_steps(problem, remainder, start), _MAX_PROBE_STEPS
    ):
        previous, current = current, (signs * (limits - alpha) * current - last_beta * previous)
        if (current <= 0).any():
            return True
        current, last_beta = current / (beta + 1e-100), beta
        total += current**2
        is_open = total * _CHANCE_OF_A_MISS < problem.dimension
        if not is_open.any():
            return False
        limits, signs, previous, current, total = (
            values[is_open] for values in (limits, signs, previous, current, total)
        )
    raise ConvergenceError("it could not be established that no level is missing.")


def _lanczos_steps(
    problem: Problem, operator: Operator, start: Array
) -> Iterator[tuple[float, float]]:
    """The diagonal and off-diagonal entries of the tridiagonal matrix. No basis is kept."""
    comm = problem.comm
    previous, current, beta = 0 * start, start / norms(comm, start)[0], 0.0
    while True:
        following = operator(current) - beta * previous
        alpha = overlaps(comm, following, current)[0, 0].real
        following -= alpha * current
        beta = norms(comm, following)[0]
        if not math.isfinite(beta):
            raise ConvergenceError("the solves gave numbers that are not finite.")
        yield alpha, beta
        if beta <= 1e-14 * abs(alpha):
            return
        previous, current = current, following / beta
