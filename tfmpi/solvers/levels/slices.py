"""Many levels, as overlapping slices of energy that are solved apart and joined at gaps."""

from collections.abc import Callable
from itertools import pairwise

import numpy as np

from tfmpi._arguments import Array
from tfmpi.errors import ConvergenceError
from tfmpi.parallel.comm import Comm
from tfmpi.solvers.levels.problems import Levels
from tfmpi.solvers.levels.request import Nearest, Request, Window, tie, weyl_count

LEVELS_PER_SLICE = 120
_OVERLAP = 0.01  # of the narrower slice's width, on either side of a seam

# Solves the windows, in order, and gives each one's levels on all ranks.
SolveWindows = Callable[[list[Window]], list[Levels]]


def in_slices(request: Request, sites: int, groups: int, solve: SolveWindows) -> list[Levels]:
    """The wanted levels, as consecutive pieces."""
    radius = request.radius(sites) * (1.05 if isinstance(request, Nearest) else 1)
    windows: list[Window] = []
    pieces: list[Levels] = []
    stretches = [Window(request.centre - radius, request.centre + radius)]
    for _ in range(40):
        new = [window for stretch in stretches for window in _cut(stretch, sites, groups)]
        solved = zip(windows + new, pieces + solve(new), strict=True)
        windows, pieces = map(list, zip(*sorted(solved, key=lambda pair: pair[0].low), strict=True))
        joined = _joined(windows, pieces)
        energies = np.concatenate([piece.energies for piece in joined])
        interval = request.interval(energies)
        if interval and windows[0].low <= interval[0] and interval[1] <= windows[-1].high:
            chosen = np.zeros(len(energies), bool)
            chosen[request.choose(energies)] = True
            ends = np.cumsum([len(piece.energies) for piece in joined])[:-1]
            return [_part(*pair) for pair in zip(joined, np.split(chosen, ends), strict=True)]
        wider = radius * min(max(request.expected(sites) / (len(energies) + 1), 1.1), 1.5)
        stretches = [
            Window(request.centre - wider, request.centre - radius),
            Window(request.centre + radius, request.centre + wider),
        ]
        radius = wider
    raise ConvergenceError(f"only {len(energies)} levels were found. Ask for fewer.")


def _cut(stretch: Window, sites: int, groups: int) -> list[Window]:
    """Windows with equal numbers of levels, as far as a clean cone can tell."""
    count = max(round(stretch.expected(sites) / (LEVELS_PER_SLICE * groups)), 1) * groups
    count = min(count, max(4 * stretch.expected(sites) // LEVELS_PER_SLICE, 1))
    grid = np.tan(np.linspace(np.arctan(stretch.low), np.arctan(stretch.high), 100 * count))
    grid[[0, -1]] = stretch.low, stretch.high
    below = np.array([weyl_count(energy, sites) for energy in grid]) + 1e-6 * np.arange(len(grid))
    edges = np.interp(np.linspace(below[0], below[-1], count + 1), below, grid)
    widths = np.pad(np.diff(edges), 1, "edge")
    overlaps = _OVERLAP * np.minimum(widths[:-1], widths[1:])
    return list(map(Window, (edges - overlaps)[:-1], (edges + overlaps)[1:]))


def _joined(windows: list[Window], pieces: list[Levels]) -> list[Levels]:
    """Neighbours must agree on the levels in their overlap, and part at its widest gap."""
    seams = [-np.inf]
    for (lower, below), (upper, above) in pairwise(zip(windows, pieces, strict=True)):
        margin = 10 * tie(upper.low)
        low, high = upper.low + margin, lower.high - margin
        shared = [e[(low < e) & (e < high)] for e in (below.energies, above.energies)]
        marks = np.sort(np.concatenate([[low, high], *shared]))
        widest = np.argmax(np.diff(marks))
        seams.append(marks[widest : widest + 2].mean())
        for ours, theirs in ((shared[0], above.energies), (shared[1], below.energies)):
            if any(
                (abs(ours - e) < margin / 2).sum() > (abs(theirs - e) < margin).sum() for e in ours
            ):
                raise ConvergenceError(
                    f"two slices of the window disagree near {seams[-1]:g}. Move its edges."
                )
    return [
        _part(piece, (low < piece.energies) & (piece.energies < high))
        for piece, (low, high) in zip(pieces, pairwise([*seams, np.inf]), strict=True)
    ]


def _part(levels: Levels, chosen: Array) -> Levels:
    indices = np.flatnonzero(chosen)
    is_stretch = len(indices) and indices[-1] - indices[0] + 1 == len(indices)
    which = slice(indices[0], indices[-1] + 1) if is_stretch else indices  # a view, if it can be
    return Levels(*(array[which] for array in levels))


def shared_out(
    comm: Comm,
    group: Comm,
    windows: list[Window],
    solve: Callable[[Window], Levels],
    group_widths: list[int],
    widths: list[int],
) -> list[Levels]:
    """Deal the windows to the groups, then give every rank its own rows of all states."""
    groups, pieces = comm.size // group.size, []
    for first in range(0, len(windows), groups):
        batch = windows[first : first + groups]
        index = comm.rank // group.size
        mine = comm.each(solve, batch[index]) if index < len(batch) else comm.each(lambda: None)
        for owner in range(len(batch)):
            pieces.append(
                _spread(comm, mine if owner == index else None, owner, group_widths, widths)
            )
    return pieces


def _spread(
    comm: Comm, levels: Levels | None, owner: int, group_widths: list[int], widths: list[int]
) -> Levels:
    edges, group_edges = np.cumsum([0, *widths]), np.cumsum([0, *group_widths])
    root = owner * len(group_widths)
    energies, residuals = comm.allgather(levels[:2] if levels else (np.empty(0),) * 2)[root]
    parts = [
        comm.scatter_columns(
            levels.vectors if levels and comm.rank == root + member else None,
            np.diff(np.clip(edges, start, stop)).tolist(),
            root + member,
        )
        for member, (start, stop) in enumerate(pairwise(group_edges))
    ]
    return Levels(energies, residuals, parts[0] if len(parts) == 1 else np.hstack(parts))
