"""Where to put the shift for one request, and where to move it when the levels lie beyond a gap."""

import itertools
import math
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from tfmpi.errors import ConvergenceError
from tfmpi.linalg.operators import workspace
from tfmpi.linalg.options import given_options
from tfmpi.linalg.systems import ShiftedMatrices
from tfmpi.model.pencil import Pencil, assemble
from tfmpi.model.system import System
from tfmpi.parallel.slab import Slab
from tfmpi.solvers.record import note_algorithm
from tfmpi.solvers.spectrum.algorithm import Algorithm, choose_algorithm
from tfmpi.solvers.spectrum.counting import LevelCounter
from tfmpi.solvers.spectrum.estimates import expected_levels, expected_radius
from tfmpi.solvers.spectrum.mirror import mirror_of
from tfmpi.solvers.spectrum.problems import Chiral, Problem, Shifted, TooManyLevelsError
from tfmpi.solvers.spectrum.quadrature import BandEdge, find_band_edge
from tfmpi.solvers.spectrum.request import Levels, Nearest, Request, Window, tie
from tfmpi.solvers.spectrum.search import search

# The shift lies off the centre, where exact levels tend to be, by these fractions of the radius.
_OFFSETS = (0.03137, -0.08713, 0.2291)
_MAX_MOVES = 6


class Shift(NamedTuple):
    energy: float
    radius: float  # how far the wanted levels are expected to reach
    may_move: bool


class ShiftSolver:
    """Solves requests on one group of ranks. Each gives pieces of the spectrum, in any order."""

    def __init__(self, model: System, slab: Slab, counter: LevelCounter) -> None:
        self._model, self._slab, self._comm, self._counter = model, slab, slab.comm, counter
        self._options = given_options()
        self._draws = itertools.count()

    def solve_chiral(self, request: Request, expected: int, algorithm: Algorithm) -> Levels:
        with workspace(self._comm) as space:
            problem = Chiral(space, self._pencil, algorithm.factorization)
            return self._search(problem, request, expected, algorithm)

    def solve(self, request: Request, radius: float | None = None, moves: int = 0) -> list[Levels]:
        """`radius` is how far the levels may reach from the centre, if that is known."""
        expected, is_estimate = expected_levels(self._model, request), False
        if isinstance(request, Window):
            counted = self._counter.between(self._comm, (request.low, request.high))
            if counted == 0:
                return []
            expected, is_estimate = counted or expected, counted is None
        radius = radius or expected_radius(self._model, request)
        may_move = moves < _MAX_MOVES and self._options.shift is None
        for attempt, offset in enumerate(_OFFSETS):
            # At a bound, the same factorization also counts the levels below that bound.
            is_at_bound = request.centre in (request.low, request.high) and not attempt
            shift = request.centre + (0 if is_at_bound else offset * radius)
            shift = shift if self._options.shift is None else self._options.shift
            algorithm = choose_algorithm(
                self._model,
                expected,
                self._comm.size,
                self._options,
                is_estimate=is_estimate,
                is_retry=attempt > 0,
            )
            try:
                outcome = self._try(request, expected, Shift(shift, radius, may_move), algorithm)
            except TooManyLevelsError:
                raise
            except ConvergenceError as error:
                failure = str(error)
                continue
            if isinstance(outcome, BandEdge):
                return self._move(request, shift, outcome, moves + 1)
            return [outcome]
        steered = "leave out the -eps_ and -st_ options, " if self._options.for_eigensolver else ""
        raise ConvergenceError(
            f"no reliable levels near {request.centre:g}: {failure}\n"
            f"Try to {steered}move `near` or the window a little, or ask for fewer levels."
        )

    def _try(
        self, request: Request, expected: int, shift: Shift, algorithm: Algorithm
    ) -> Levels | BandEdge:
        if algorithm.search == "dense":
            raise TooManyLevelsError("the request holds a large part of all levels.")
        with workspace(self._comm) as space:
            inverse = self._matrices.factorize(space, shift.energy, algorithm.factorization)
            algorithm = replace(algorithm, factorization=inverse.name)
            if inverse.name != "mumps" and self._comm.size > 1:
                self._counter.count_together(self._matrices)
            if shift.energy in (request.low, request.high):
                self._counter.take_from(shift.energy, inverse)
            matrix = self._matrices.at(shift.energy)
            problem = Shifted(space, self._pencil, shift.energy, matrix, inverse, shift.radius)
            edge = self._edge_to_move_to(problem, request, expected) if shift.may_move else None
            return edge or self._search(problem, request, expected, algorithm)

    def _search(
        self, problem: Problem, request: Request, expected: int, algorithm: Algorithm
    ) -> Levels:
        by_slepc = algorithm.search == "slepc"
        levels = search(problem, request, expected, self._counter, by_slepc, self._random())
        chiral = ["chiral"] if algorithm.is_chiral else []
        note_algorithm("spectrum", *chiral, algorithm.search, algorithm.factorization)
        return levels

    def _edge_to_move_to(
        self, problem: Shifted, request: Request, expected: int
    ) -> BandEdge | None:
        centre = request.centre
        side = (
            centre if request.low == centre else -math.inf,
            centre if request.high == centre else math.inf,
        )
        edge = find_band_edge(problem, centre, max(expected, 1), side, self._random())
        if edge is None or edge.uncertainty > 0.3 * abs(edge.energy - problem.shift):
            return None
        if isinstance(request, Window) and not request.low < edge.energy < request.high:
            return None
        return edge

    def _move(self, request: Request, shift: float, edge: BandEdge, moves: int) -> list[Levels]:
        """Split the request into the gap, and a part beyond either end of it."""
        centre, distance = request.centre, abs(edge.energy - request.centre)
        if distance < 2 * abs(shift - centre):  # the crowd is at the centre itself: come closer
            return self.solve(request, distance + 2 * edge.uncertainty, moves)
        gap = Window(max(centre - distance, request.low), min(centre + distance, request.high))
        pieces = self._beyond(request, gap, edge, moves)
        # Last, since its ends are counted by now. Another move would only find the same edge.
        return pieces + self.solve(gap, None, _MAX_MOVES)

    def _beyond(self, request: Request, gap: Window, edge: BandEdge, moves: int) -> list[Levels]:
        centre, distance = request.centre, abs(edge.energy - request.centre)
        is_symmetric = centre == 0 and request.low == -request.high and gap.high < request.high
        if isinstance(request, Nearest) and is_symmetric and (mirror := mirror_of(self._model)):
            half = Nearest(-(-request.count // 2), gap.high, gap.high, request.high)
            above = self.solve(half, 2 * edge.uncertainty, moves)
            return above + [mirror(piece) for piece in above]
        pieces: list[Levels] = []
        reach, first = math.inf, math.copysign(1, edge.energy - centre)
        for sign in (first, -first):
            inner = gap.high if sign > 0 else gap.low
            outer = min(max(centre + sign * reach, request.low), request.high)
            if sign * (outer - inner) <= 0:
                continue
            low, high = sorted([inner, outer])
            if isinstance(request, Window):
                pieces += self.solve(Window(low, high), None, moves)
                continue
            beyond = Nearest(request.count, inner, low, high)
            pieces += self.solve(beyond, 2 * edge.uncertainty, moves)
            distances = np.sort([abs(e - centre) for piece in pieces for e in piece.energies])
            if len(distances) >= request.count:  # the other side matters only up to here
                last = distances[request.count - 1]
                reach = last + 0.01 * (last - distance) + 1e3 * tie(last)
        return pieces

    def _random(self) -> np.random.Generator:
        return np.random.default_rng([self._comm.rank, next(self._draws)])

    @cached_property
    def _pencil(self) -> Pencil:
        if self._comm.size == 1:
            return self._counter.pencil
        return assemble(self._model, self._slab.lines)

    @cached_property
    def _matrices(self) -> ShiftedMatrices:
        if self._comm.size == 1:
            return self._counter.matrices
        return ShiftedMatrices(self._pencil.h, self._pencil.p, self._pencil.grid, self._comm)
