"""Gives every rank its own rows of the states that a group of ranks has found."""

from itertools import pairwise

import numpy as np

from tfmpi.parallel.groups import Groups
from tfmpi.parallel.slab import Slab, shares
from tfmpi.solvers.spectrum.request import Levels


def gathered(groups: Groups, owner: int, levels: Levels | None, slab: Slab, spinor: int) -> Levels:
    """`levels` are given by the ranks of the group `owner`. A site has `spinor` components."""
    comm, size = groups.comm, groups.layout.ranks_per_group
    if levels is not None and size == comm.size:
        return levels
    edges, source_edges = (
        np.cumsum([0, *(spinor * slab.ny * len(lines) for lines in shares(slab.nx, ranks))])
        for ranks in (comm.size, size)
    )
    energies, residuals = comm.broadcast(levels[:2] if levels else None, owner * size)
    parts = [
        comm.scatter_columns(
            levels.vectors if levels and comm.rank == root else None,
            np.diff(np.clip(edges, start, stop)).tolist(),
            root,
        )
        for root, (start, stop) in enumerate(pairwise(source_edges), owner * size)
    ]
    return Levels(energies, residuals, parts[0] if len(parts) == 1 else np.hstack(parts))
