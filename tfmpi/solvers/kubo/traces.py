"""The traces of both conductivities: by random vectors, or exactly in the basis of the levels.

H has infinite levels at the tangent's pole. So this diagonalizes G₀, the Green's function at a real
energy z₀, with which G = G₀ q and G X G = q (G₀ X G₀) q, where q = 1/(1 + (z − z₀) G₀).
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg

from tfmpi import _arguments as check
from tfmpi._types import Array
from tfmpi.errors import InputError
from tfmpi.linalg.blocks import random_block
from tfmpi.model import pencil
from tfmpi.model.declared_fields import RANDOM_VECTORS
from tfmpi.model.disorder import uniform_numbers
from tfmpi.model.system import System
from tfmpi.parallel.comm import Comm
from tfmpi.solvers import memory
from tfmpi.solvers.green.inverse import refuse_unsuited
from tfmpi.solvers.kubo.velocity import Green, Velocities
from tfmpi.solvers.spectrum.plan import weyl_count

_MAX_EXACT_COMPONENTS, _MAX_DAYS = 10_000, 30
# On one core, roughly: for one unknown of one cone in one solve, and for a dense matrix's n³.
_SECONDS_PER_UNKNOWN, _SECONDS_PER_CUBE = 2e-7, 2e-9
SOLVES_PER_FACTORIZATION = 30
EXACT = "exact"  # for input files, which have no None
_SHIFTS = (0.6180, -0.7071, 0.8660, -0.5772, 1.1284)  # of which the farthest from a level is taken
_COLUMNS_AT_ONCE = 16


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


class Levels:
    """shift: z₀.
    weights: |X_nm|² and, with the Hall effect, Im X_nm* Y_nm, where X stands for G₀ X G₀.
    """

    def __init__(self, system: System, comm: Comm, with_hall: bool) -> None:
        matrices = Velocities(system, comm)
        speed, size = system.cone_speeds.max(), matrices.phi.shape[0]
        self.shift = min((speed * z for z in _SHIFTS), key=lambda z: _norm(matrices, z, size))
        parts = np.array_split(np.arange(size), -(-size // _COLUMNS_AT_ONCE))
        with matrices.at(self.shift, 0.0) as green:
            dense = np.empty((size, size), complex, order="F")
            for part in parts:
                dense[:, part] = green.times(np.eye(size, len(part), -part[0], complex))
            self._values, states = linalg.eigh(dense, overwrite_a=True, check_finite=False)
            del dense
            self._hall_diagonal = np.zeros(size, complex)
            derivatives = [np.empty_like(states) for _ in range(1 + with_hall)]
            for part in parts:
                self._respond(green, np.ascontiguousarray(states[:, part]), part, derivatives)
        for axis, derivative in enumerate(derivatives):
            derivatives[axis] = linalg.blas.zgemm(1, states, derivative, trans_a=2)
        self.weights = np.empty((len(derivatives), size, size))
        self.weights[0] = abs(derivatives[0]) ** 2
        if with_hall:
            self.weights[1] = (derivatives[0].conj() * derivatives[1]).imag

    @property
    def energies(self) -> Array:
        """Those that are infinite are only very large."""
        return np.asarray(self.shift - 1 / np.where(self._values, self._values, 1e-30))

    def traces(self, z: Array) -> Array:
        """As [z, kind], where the kinds are those that random vectors estimate."""
        q, (xx, xy) = 1 / (1 + np.outer(z - self.shift, self._values)), self.weights
        squares = abs(q) ** 2
        through = q.real @ xy.T + 1j * (q.imag @ xy.T)
        hall = self._hall_diagonal + 2j * (z - self.shift)[:, None] * through
        kinds = (
            q**2 * hall,
            squares * hall,
            (squares @ xx) * squares,
            squares * self._values**2,
        )
        return np.stack([kind.sum(axis=1) for kind in kinds], axis=1)

    def _respond(self, green: Green, states: Array, part: Array, derivatives: list[Array]) -> None:
        side = green.side(states, axes=len(derivatives))
        solved = [green.solve(source) for source in side.sources]
        for axis, derivative in enumerate(derivatives):
            derivative[:, part] = green.derivative(side, solved[axis], axis)
        if len(solved) == 2:
            self._hall_diagonal[part] = green.hall_product(side, side, solved)


def _norm(matrices: Velocities, z: float, size: int) -> float:
    """Grows as z comes near a level."""
    with matrices.at(z, 0.0) as green:
        probe = random_block(np.random.default_rng(0), 1, size).T
        return float(np.linalg.norm(green.times(green.times(probe))))
