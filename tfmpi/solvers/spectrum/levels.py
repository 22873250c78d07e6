"""From a request to its levels: bracket them by counts, solve each slice, and verify."""

from contextlib import suppress
from itertools import pairwise

import numpy as np

from tfmpi.errors import ConvergenceError
from tfmpi.model.pencil import is_chiral
from tfmpi.model.system import System
from tfmpi.parallel.groups import Groups, Layout, grouped
from tfmpi.parallel.route import Route
from tfmpi.parallel.slab import Slab
from tfmpi.solvers import memory
from tfmpi.solvers.record import note_algorithm
from tfmpi.solvers.spectrum.bracket import Bracket, Slice
from tfmpi.solvers.spectrum.counting import LevelCounter
from tfmpi.solvers.spectrum.dense import dense_levels
from tfmpi.solvers.spectrum.plan import Plan, make_plan
from tfmpi.solvers.spectrum.request import Request, resolution
from tfmpi.solvers.spectrum.search import solve_slice
from tfmpi.solvers.spectrum.states import Levels, select


def find_levels(system: System, request: Request, plan: Plan, slab: Slab) -> list[Levels]:
    """The wanted levels as consecutive pieces. They are fewer only if the others are infinite."""
    comm, method = slab.comm, plan.method
    if method == "dense":
        return [_dense(system, request, slab)]
    with grouped(comm, plan.layout) as groups:
        counter = LevelCounter(system, groups)
        bracket = Bracket(request, plan, counter)
        levels = bracket.levels
        counted = make_plan(system, request, comm.size, method, levels=levels)
        if counted.method == "dense":
            memory.refuse_excess(system.lattice, counted.memory(system), 1)
            return [_dense(system, request, slab)]
        if plan.symmetry != "chiral":
            return _wanted(request, _solved(bracket.slices(), plan, counter, slab))
        if counted.symmetry == "chiral":
            # Exact zero modes defeat the chiral block, which its checks show.
            with suppress(ConvergenceError):
                return _wanted(request, _solved(bracket.slices(), plan, counter, slab))
    plan = make_plan(system, request, comm.size, method, levels=levels, may_be_chiral=False)
    return find_levels(system, request, comm.broadcast(plan, 0), slab)


def _dense(system: System, request: Request, slab: Slab) -> Levels:
    with grouped(slab.comm, Layout(1, 1)) as groups:
        levels = slab.comm.raising_together(
            lambda: None if groups.index else dense_levels(system, request, groups.own)
        )
        return _gathered(groups, 0, levels, slab, system.spinor.size)


def _solved(slices: list[Slice], plan: Plan, counter: LevelCounter, slab: Slab) -> list[Levels]:
    """One slice for each group at a time, so that no group holds more states than that."""
    system, groups, pieces = counter.system, counter.groups, []
    for first in range(0, len(slices), groups.count):
        batch = slices[first : first + groups.count]
        own: list[Levels] = groups.comm.raising_together(
            list, (solve_slice(one.request, plan, counter) for one in groups.share(batch))
        )
        for owner, one in enumerate(batch):
            levels = own.pop() if owner == groups.index else None
            pieces.append(_gathered(groups, owner, levels, slab, system.spinor.size))
            if one.is_mirrored:
                pieces.append(_mirrored(system, pieces[-1]))
    return pieces


def _gathered(groups: Groups, owner: int, levels: Levels | None, slab: Slab, spinor: int) -> Levels:
    """Every rank's own rows of the states of the group `owner`. A site has `spinor` components."""
    comm, size = groups.comm, groups.layout.ranks_per_group
    if levels is not None and size == comm.size:
        return levels
    energies, residuals = comm.broadcast(levels[:2] if levels else None, owner * size)
    lines, given = range(0), np.empty((len(energies), 0), complex)
    if levels is not None:
        lines, given = Slab(groups.own, slab.nx, slab.ny).lines, levels.vectors
    homes = np.arange(comm.size).repeat([len(own) for own in slab.all_lines])
    route = Route(comm, homes[lines.start : lines.stop].repeat(slab.ny * spinor))
    vectors = np.empty((len(energies), len(slab.lines) * slab.ny * spinor), complex)
    for source, target in zip(given, vectors, strict=True):  # which keeps each transfer small
        target[:] = route.send(comm, source)
    return Levels(energies, residuals, vectors)


def _mirrored(system: System, levels: Levels) -> Levels:
    """The states at −E: σ_z χ for a chiral model, and σ_x χ* for one with a mass alone."""
    count, length = levels.vectors.shape
    spinors = levels.vectors[::-1].reshape(count, length // 2, 2)
    if is_chiral(system):
        note_algorithm("symmetry", "chiral")
        spinors = spinors * [1, -1]
    else:
        note_algorithm("symmetry", "charge conjugation")
        spinors = np.conjugate(spinors[:, :, ::-1], order="C")
    return Levels(-levels.energies[::-1], levels.residuals[::-1], spinors.reshape(count, length))


def _wanted(request: Request, pieces: list[Levels]) -> list[Levels]:
    pieces = sorted((p for p in pieces if len(p.energies)), key=lambda piece: piece.energies[0])
    for below, above in pairwise(piece.energies for piece in pieces):
        if above[0] - below[-1] < resolution(above[0]):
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
