"""From a request to its levels: densely, by the chiral block, from one shift, or in slices."""

import math
from contextlib import suppress
from itertools import pairwise

import numpy as np

from tfmpi.errors import ConvergenceError
from tfmpi.linalg.options import given_options
from tfmpi.model.system import System
from tfmpi.parallel.slab import Slab
from tfmpi.solvers.record import note_algorithm
from tfmpi.solvers.spectrum.algorithm import (
    MAX_DENSE_ROWS,
    can_count,
    choose_algorithm,
    ranks_per_slice,
)
from tfmpi.solvers.spectrum.counting import LevelCounter
from tfmpi.solvers.spectrum.dense import dense_levels
from tfmpi.solvers.spectrum.estimates import expected_levels
from tfmpi.solvers.spectrum.groups import solve_in_groups, spread
from tfmpi.solvers.spectrum.mirror import mirror_of
from tfmpi.solvers.spectrum.problems import TooManyLevelsError
from tfmpi.solvers.spectrum.request import Levels, Request, Window, tie
from tfmpi.solvers.spectrum.shifts import ShiftSolver
from tfmpi.solvers.spectrum.slices import Slicer, needs_slices
from tfmpi.solvers.spectrum.states import select

# The share of a symmetric window that is solved on both sides, since zero modes mirror each other.
_MIDDLE = 0.0137


def find_levels(model: System, request: Request, slab: Slab) -> list[Levels]:
    """The wanted levels as consecutive pieces. They are fewer only if the others are infinite."""
    try:
        return _wanted(request, _by_iteration(model, request, slab))
    except TooManyLevelsError:
        if model.components > MAX_DENSE_ROWS:
            raise
    note_algorithm("spectrum", "dense")
    comm = slab.comm
    levels = comm.each(lambda: None if comm.rank else dense_levels(model, request, comm.alone()))
    if levels is not None and comm.size == 1:
        return [levels]
    spinor = model.spinor.size
    return [spread(slab, spinor, levels, 0, [spinor * slab.nx * slab.ny])]


def _by_iteration(model: System, request: Request, slab: Slab) -> list[Levels]:
    comm, options, expected = slab.comm, given_options(), expected_levels(model, request)
    is_about_zero = abs(request.centre) < tie(0)
    algorithm = choose_algorithm(
        model,
        expected,
        comm.size,
        options,
        is_estimate=isinstance(request, Window) and not can_count(model, comm.size),
        is_about_zero=is_about_zero,
    )
    if algorithm.search == "dense":
        raise TooManyLevelsError
    counter = LevelCounter(model, comm.size)
    solver = ShiftSolver(model, slab, counter)
    group_size = ranks_per_slice(model, comm.size)
    slicer = Slicer(model, comm, counter, comm.size // group_size)
    if isinstance(request, Window):
        request = slicer.widened(request)
    if algorithm.is_chiral:
        with suppress(ConvergenceError):  # exact zero modes defeat it, which its checks show
            return [solver.solve_chiral(request, expected, algorithm)]
    if options.shift is not None:
        return solver.solve(request)

    def solve_all(requests: list[Request]) -> list[Levels]:
        if len(requests) < 2 or group_size == comm.size:
            return [piece for part in requests for piece in solver.solve(part)]
        with comm.split(group_size) as group:
            group_slab = Slab(group, slab.nx, slab.ny)
            in_group = ShiftSolver(model, group_slab, counter.copy())
            return solve_in_groups(slab, group_slab, model.spinor.size, requests, in_group.solve)

    def solve_window(window: Window) -> list[Levels]:
        mirror = mirror_of(model) if is_about_zero and needs_slices(model, expected) else None
        if mirror is None:
            return solve_all(slicer.cut(window))
        outer = max(-window.low, window.high)
        middle = math.tan(_MIDDLE * math.atan(outer))
        inner = slicer.widened(Window(-middle, middle)).high  # clear of any level
        pieces = solve_all(slicer.cut(Window(inner, outer)) + slicer.cut(Window(-inner, inner)))
        return pieces + [mirror(piece) for piece in pieces if (piece.energies > inner).any()]

    if isinstance(request, Window):
        return solve_window(request)
    if needs_slices(model, request.count):
        return slicer.nearest(request, solve_window, solve_all)
    return solver.solve(request)


def _wanted(request: Request, pieces: list[Levels]) -> list[Levels]:
    pieces = sorted((p for p in pieces if len(p.energies)), key=lambda piece: piece.energies[0])
    for below, above in pairwise(piece.energies for piece in pieces):
        if above[0] - below[-1] < tie(above[0]):
            raise ConvergenceError(
                f"a level at {above[0]:g} lies between two slices. Change the request a little."
            )
    energies = np.concatenate([[], *(piece.energies for piece in pieces)])
    is_chosen = np.zeros(len(energies), bool)
    is_chosen[request.choose(energies)] = True
    ends = np.cumsum([len(piece.energies) for piece in pieces], dtype=int)
    return [
        select(piece, np.flatnonzero(chosen))
        for piece, chosen in zip(pieces, np.split(is_chosen, ends), strict=False)
    ]
