"""From a request to its levels: bracket them by counts, solve each slice, and verify.

For a small lattice, one process diagonalizes the whole resolvent.
"""

from contextlib import suppress
from itertools import pairwise

import numpy as np
from scipy import linalg

from tfmpi._types import Array
from tfmpi.errors import ConvergenceError
from tfmpi.linalg.blocks import norms
from tfmpi.linalg.operators import workspace
from tfmpi.model.pencil import Pencil, assemble, is_chiral
from tfmpi.model.system import System
from tfmpi.parallel.comm import Comm, Groups, Layout, grouped
from tfmpi.parallel.slab import Route, Slab
from tfmpi.solvers import memory
from tfmpi.solvers.progress import note_algorithm
from tfmpi.solvers.spectrum.bracket import Bracket, Slice
from tfmpi.solvers.spectrum.counting import LevelCounter
from tfmpi.solvers.spectrum.plan import Plan, make_plan
from tfmpi.solvers.spectrum.problems import Shifted
from tfmpi.solvers.spectrum.request import INFINITE, Levels, Request, checked, resolution, select
from tfmpi.solvers.spectrum.search import solve_slice

_FIRST_SHIFT = 0.2137  # any will do that is not a level


def find_levels(system: System, request: Request, plan: Plan, slab: Slab) -> list[Levels]:
    """The wanted levels as consecutive pieces. They are fewer only if the others are infinite."""
    comm, method = slab.comm, plan.method
    if method == "dense":
        return [_dense(system, request, slab)]
    with grouped(comm, plan.layout) as groups:
        counter = LevelCounter(system, groups)
        if not plan.needs_bracket:
            with suppress(ConvergenceError):
                return _solved([Slice(request, is_mirrored=False)], plan, counter, slab)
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


def dense_levels(system: System, request: Request, alone: Comm) -> Levels:
    note_algorithm("spectrum", "dense")
    lines = range(system.lattice.nx)
    pencil = assemble(system, lines)
    inside = np.repeat(system.lattice.inside(lines).ravel(), system.spinor.size)
    if not pencil.h.shape[0]:
        return Levels(np.empty(0), np.empty(0), np.empty((0, len(inside)), complex))
    levels = _diagonalize(pencil, inside, _FIRST_SHIFT, alone)
    wanted = request.choose(levels.energies)
    scales = np.maximum(abs(levels.energies[wanted]), 1)
    if (levels.residuals[wanted] > 1e-11 * scales).any():
        # Rounding grows with 1/(E − shift), and is least with the shift in the widest gap.
        angles = np.arctan([-10, *levels.energies[abs(levels.energies) < 10], 10])
        widest = np.argmax(np.diff(angles))
        shift = float(np.tan(angles[widest : widest + 2].mean()))
        levels = _diagonalize(pencil, inside, shift, alone)
    return checked(alone, levels, request)


def _diagonalize(pencil: Pencil, inside: Array, shift: float, alone: Comm) -> Levels:
    with workspace(alone) as space:
        resolvent = Shifted(space, pencil, radius=np.inf, shift=shift).resolvent
        unit_vectors = np.zeros((inside.sum(), len(inside)), complex)
        unit_vectors[:, inside] = np.eye(len(unit_vectors))
        inverse = resolvent(unit_vectors)[:, inside].T
        values, weights = linalg.eigh((inverse + inverse.conj().T) / 2, driver="evd")
        finite = np.flatnonzero(abs(values) * INFINITE > 1)
        finite = finite[np.argsort(1 / values[finite])]
        offsets, vectors = 1 / values[finite], unit_vectors[: len(finite)]
        vectors[:, inside] = weights.T[finite]
        images, errors = resolvent.with_errors(vectors, 0.0)
    misfits = norms(alone, offsets[:, None] * images - vectors)
    return Levels(shift + offsets, abs(offsets) * (misfits + errors), vectors)
