"""Estimates of memory in bytes, summed over the ranks of a task, and the refusal of too much."""

import math
import os

from tfmpi.errors import LatticeTooFine
from tfmpi.model.lattice import Lattice
from tfmpi.model.schemes import SCHEMES
from tfmpi.model.system import System
from tfmpi.parallel.comm import Layout, layout
from tfmpi.parallel.resources import tightest_limit

PER_PROCESS = 240e6  # Python and its libraries, with numba


def vectors(system: System, count: float) -> float:
    return 16.0 * system.spinor.size * system.lattice.nx * system.lattice.ny * count


def site_matrices(system: System, count: float) -> float:
    """What so many on-site operators take beyond diagonal ones."""
    if all(term.is_diagonal for term in system.terms):
        return 0.0
    return vectors(system, count * system.spinor.size)


def factors(system: System, *, is_hermitian: bool = False) -> float:
    """The pencil and its factors, whose fill under nested dissection grows as N log N."""
    sites, width = system.lattice.nx * system.lattice.ny, min(system.lattice.size)
    flavours = len(system.spinor.flavours)
    if not SCHEMES[system.scheme].is_local:
        return 120.0 * (flavours * sites) ** 2
    per_site = 2900 + 1250 * math.log2(width + 1)  # of the paper's pencil, with L and U
    if system.uses_link_form:
        per_site *= 0.4 * (1 + sum(system.reach)) ** 1.5  # the separators are so many lines thick
    if is_hermitian:  # which keeps only L
        per_site *= 0.7
    return sites * per_site * flavours**2


def network(size: tuple[int, int], ports: int, channels: int = 1, ranks: int = 1) -> float:
    """The dense matrices of a network with so many open ports, on each rank, and its fields."""
    inner = 4 * min(size) * channels
    return 16.0 * (
        ranks * (4 * ports**2 + 2 * inner**2 + ports * inner) + 4 * channels**2 * math.prod(size)
    )


def currents(system: System, kept: int) -> float:
    """So many currents, and the work space in which one is found."""
    return vectors(system, kept / system.spinor.size + 14)


def fitting_layout(system: System, ranks: int, pieces: int, per_group: float) -> Layout:
    """With groups that are large enough for so many bytes each. Ranks on different nodes may judge
    that differently, so they have to agree on the result."""
    limit = tightest_limit(ranks)
    room = max(limit.bytes / limit.ranks - PER_PROCESS, PER_PROCESS / 3)
    fewest = 1 if "TFMPI_NO_MEMORY_LIMIT" in os.environ else math.ceil(per_group / room)
    return layout(ranks, pieces, system.cone_sites, fewest)


def refuse_excess(lattice: Lattice, needed: float, ranks: int, is_shared: bool = True) -> None:
    """Refuse a task if its working ranks, and those beside them, would exceed a limit.

    is_shared: whether more ranks would each need less.
    """
    limit, per_rank = tightest_limit(ranks), PER_PROCESS + needed / ranks
    is_small = needed / ranks < PER_PROCESS / 3  # Python's own share is not known so well
    if is_small or per_rank * limit.ranks <= limit.bytes or "TFMPI_NO_MEMORY_LIMIT" in os.environ:
        return
    shared = f" for {limit.ranks} ranks on one node" if limit.ranks > 1 else ""
    more_ranks = "share the task among more ranks, " if is_shared else ""
    raise LatticeTooFine(
        f"with ny = {lattice.ny} this needs about {per_rank / 1e9:.3g} GB on each of {ranks} "
        f"rank(s), and {limit.owner} has {limit.bytes / 1e9:.3g} GB{shared}.\n"
        f"Use a smaller lattice, ask for more memory, {more_ranks}or start fewer ranks on each "
        "node. TFMPI_NO_MEMORY_LIMIT=1 overrules this estimate.",
        "nx",
        lattice.nx,
    )
