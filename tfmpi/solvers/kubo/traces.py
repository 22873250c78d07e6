"""What both conductivities share: the models that they take, and the vectors of their traces."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from tfmpi import _arguments as check
from tfmpi._types import Array
from tfmpi.errors import InputError
from tfmpi.model import pencil
from tfmpi.model.declared_fields import RANDOM_VECTORS
from tfmpi.model.disorder import uniform_numbers
from tfmpi.model.system import System
from tfmpi.solvers import memory
from tfmpi.solvers.green.inverse import refuse_unsuited
from tfmpi.solvers.spectrum.estimates import weyl_count

_MAX_EXACT_COMPONENTS, _MAX_DAYS = 10_000, 30
# On one core, roughly: for one unknown of one cone in one solve, and for a dense matrix's n³.
_SECONDS_PER_UNKNOWN, _SECONDS_PER_CUBE = 2e-7, 2e-9
SOLVES_PER_FACTORIZATION = 30
EXACT = "exact"  # for input files, which have no None


@dataclass(frozen=True, eq=False)
class Trace:
    """count: of the random vectors, or None for the exact trace.

    A vector puts its phases on one component of the spinor at a time, which gives a column each.
    That cancels the noise of all terms that mix the components.
    """

    system: System
    count: int | None

    @property
    def area(self) -> int:
        """The holes of a torus are part of the material."""
        lattice = self.system.lattice
        return lattice.nx * lattice.ny if lattice.is_torus else lattice.sites

    @property
    def columns(self) -> int:
        return (self.count or 0) * self.system.spinor.size

    def batches(self, size: int) -> list[range]:
        """Of the columns."""
        return [range(self.columns)[first : first + size] for first in range(0, self.columns, size)]

    def block(self, columns: range) -> Array:
        """As [component of the field, column]."""
        system, (nx, ny), size = self.system, self.system.lattice.size, self.system.spinor.size
        block = np.zeros((nx * ny, size, len(columns)), complex)
        for place, column in enumerate(columns):
            number, component = divmod(column, size)
            if not (place and component):
                identity = system.seed, system.sample, RANDOM_VECTORS, number, nx, ny
                phases = np.exp(2j * np.pi * uniform_numbers(identity, 0, nx * ny))
            block[:, component, place] = phases
        return block.reshape(-1, len(columns))

    def by_vector(self, of_columns: Array) -> Array:
        """Along the last axis."""
        shape = *of_columns.shape[:-1], -1, self.system.spinor.size
        return np.asarray(of_columns.reshape(shape).sum(axis=-1))

    def mean_and_error(self, of_vectors: Array) -> tuple[Array, Array]:
        """Along the last axis, which has one entry for the exact trace."""
        mean = of_vectors.mean(axis=-1)
        if self.count is None or self.count == 1:
            return mean, np.full_like(mean, np.nan if self.count else 0)
        return mean, of_vectors.std(axis=-1, ddof=1) / math.sqrt(self.count)

    def checked_memory(self, ranks: int, vectors: float, solves: float, products: float) -> float:
        """Refuses what would not fit, or would take absurdly long.

        vectors: those that each of the working `ranks` holds.
        solves: on all ranks together, with random vectors.
        products: of a vector with a dense matrix, in an exact trace.
        """
        system = self.system
        size = system.spinor.size * system.lattice.nx * system.lattice.ny
        seconds = _SECONDS_PER_UNKNOWN * size * len(system.spinor.flavours) * solves / ranks
        if self.count is None:
            ranks, vectors = 1, 5 * size
            seconds = _SECONDS_PER_CUBE * size**2 * (size + products / 10)
        needed = ranks * (memory.factors(system) + memory.vectors(system, 100 + vectors))
        if seconds > 86400 * _MAX_DAYS:
            raise InputError(
                f"that would take about {seconds / 86400:.2g} days on {ranks} rank(s), and the "
                f"limit is {_MAX_DAYS}. Use fewer vectors, fewer energies or a larger broadening.",
                "vectors",
                self.count,
            )
        memory.refuse_excess(system.lattice, needed, ranks, is_shared=False)
        pencil.refuse_index_overflow(system, 1)
        return needed


def trace_for(system: System, vectors: Any) -> Trace:
    if system.spinor.has_holes:
        problem = (
            "these Kubo formulas do not hold for a superconductor. "
            "Use tf.scattering, or in an input file [scattering]."
        )
        raise InputError(problem, "pairing")
    if system.is_tangent and not system.uses_link_form:
        problem = 'tfmpi has no Kubo formula for the paper\'s operator in a field. Use "tangent".'
        raise InputError(problem, "scheme", system.scheme)
    if not (system.is_tangent or system.scheme in ("sine", "wilson")):
        problem = 'tfmpi has no Kubo formula for this scheme. Use "tangent", "wilson" or "sine".'
        raise InputError(problem, "scheme", system.scheme)
    refuse_unsuited(system, "a conductivity")
    system.refuse_drive("the Kubo formula")
    if not (vectors is None or (isinstance(vectors, str) and vectors == EXACT)):
        return Trace(system, check.whole("vectors", vectors, most=check.MAX_COUNT))
    size = system.spinor.size * system.lattice.nx * system.lattice.ny
    if size > _MAX_EXACT_COMPONENTS:
        raise InputError(
            f"the exact trace of {size} components would take about "
            f"{_SECONDS_PER_CUBE * size**3 / 3600:.2g} hours and {80e-9 * size**2:.2g} GB, and the "
            f"limit is {_MAX_EXACT_COMPONENTS} components. Give a number of random vectors.",
            "vectors",
        )
    return Trace(system, None)


def level_spacings(system: System, energies: Array, broadening: float) -> Array:
    """The mean ones of the clean model, within the broadening of each energy."""
    levels = weyl_count(system, energies + broadening) - weyl_count(system, energies - broadening)
    return np.asarray(2 * broadening / np.maximum(levels, 1e-300))
