"""Deals slices to groups of ranks, and then gives every rank its own rows of all states."""

from collections.abc import Callable
from itertools import pairwise

import numpy as np

from tfmpi.parallel.comm import Comm
from tfmpi.parallel.slab import Slab
from tfmpi.solvers.spectrum.request import Levels, Request


def solve_in_groups(
    slab: Slab,
    group_slab: Slab,
    spinor: int,
    requests: list[Request],
    solve: Callable[[Request], list[Levels]],
) -> list[Levels]:
    comm, group = slab.comm, group_slab.comm
    groups, own_group = comm.size // group.size, comm.rank // group.size
    pieces: list[Levels] = []
    widths = _widths(group_slab, spinor)
    for first in range(0, len(requests), groups):
        batch = requests[first : first + groups]
        own = batch[own_group : own_group + 1]
        solved = comm.each(lambda own=own: [piece for part in own for piece in solve(part)])
        for owner, count in enumerate(comm.allgather(len(solved))[:: group.size]):
            for _ in range(count):
                levels = solved.pop(0) if owner == own_group else None
                pieces.append(spread(slab, spinor, levels, owner * group.size, widths))
    return pieces


def spread(slab: Slab, spinor: int, levels: Levels | None, root: int, widths: list[int]) -> Levels:
    """Levels that the ranks from `root` on hold, with so many components each, shared by all."""
    comm: Comm = slab.comm
    edges, source_edges = np.cumsum([0, *_widths(slab, spinor)]), np.cumsum([0, *widths])
    energies, residuals = comm.allgather(levels[:2] if levels else (np.empty(0),) * 2)[root]
    parts = [
        comm.scatter_columns(
            levels.vectors if levels and comm.rank == root + member else None,
            np.diff(np.clip(edges, start, stop)).tolist(),
            root + member,
        )
        for member, (start, stop) in enumerate(pairwise(source_edges))
    ]
    return Levels(energies, residuals, parts[0] if len(parts) == 1 else np.hstack(parts))


def _widths(slab: Slab, spinor: int) -> list[int]:
    return [spinor * slab.ny * len(lines) for lines in slab.all_lines]
