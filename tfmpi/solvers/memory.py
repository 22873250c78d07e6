"""Estimates of memory in bytes, summed over the ranks of a task, and the refusal of too much."""

import functools
import math
import os
from pathlib import Path

from tfmpi.errors import InputError
from tfmpi.model.geometry import Geometry
from tfmpi.model.schemes import SCHEMES
from tfmpi.model.system import System

PER_PROCESS = 150e6  # Python and its libraries
_LIMIT_FILES = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def vectors(lattice: Geometry, count: float) -> float:
    return 32.0 * lattice.nx * lattice.ny * count


def factors(model: System, ranks: int) -> float:
    """The pencil and its factors, whose fill under nested dissection grows as N log N."""
    sites, width = model.lattice.nx * model.lattice.ny, min(model.lattice.size)
    if not SCHEMES[model.scheme].is_local:
        return 120.0 * sites**2
    per_site = 2500 + 1100 * math.log2(width + 1)  # of the paper's pencil, with MUMPS
    if model.uses_link_form:
        per_site *= 0.45
    if ranks == 1:  # the multifrontal factors are smaller
        per_site *= 0.7
    return sites * per_site


@functools.cache
def of_this_machine() -> float:
    limits = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    for path in map(Path, _LIMIT_FILES):
        if os.access(path, os.R_OK) and (text := path.read_text().strip()).isdigit():
            limits.append(int(text))
    return float(min(limits))


def refuse_excess(lattice: Geometry, needed: float, ranks: int) -> None:
    """Refuse what cannot fit even if each rank had a machine like this to itself."""
    if needed < 1e9 or "TFMPI_NO_MEMORY_LIMIT" in os.environ:
        return
    available = of_this_machine()
    if needed / ranks > available:
        raise InputError(
            f"with ny = {lattice.ny} this needs about {needed / ranks / 1e9:.3g} GB on each of "
            f"{ranks} rank(s), and the machine has {available / 1e9:.3g} GB.\n"
            "Use a smaller lattice, ask for less, or share the task among more nodes. "
            "TFMPI_NO_MEMORY_LIMIT=1 overrules this estimate.",
            "nx",
            lattice.nx,
        )
