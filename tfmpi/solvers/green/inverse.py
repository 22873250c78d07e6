"""G(z) = (z − H)⁻¹ = Φ M⁻¹ Φ† near its diagonal, with M = zP − H whole on one rank."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
from scipy import sparse

from tfmpi import _arguments as check
from tfmpi._types import Array, Sparse
from tfmpi.errors import InputError
from tfmpi.linalg.factorization import Factorization, compile_kernels
from tfmpi.linalg.operators import workspace
from tfmpi.model import pencil
from tfmpi.model.checks import warn_of_seams
from tfmpi.model.patch import dagger, diagonal
from tfmpi.model.system import System
from tfmpi.parallel import stack
from tfmpi.parallel.comm import Comm, Layout, grouped
from tfmpi.solvers import memory
from tfmpi.solvers.progress import Reporter, note_algorithm

SMALLEST_WIDTH = 1e-8  # of a broadening or a temperature
_PROBES = 4
_PROBE_TOLERANCE = 1e-11


class Inverse(NamedTuple):
    """entries: of M⁻¹, where they were asked for.
    local: the blocks of G, as [x, y, component, component].
    error: of those blocks, as far as solves on a few sites show it.
    residual: the largest |(M M⁻¹)_ii − 1|.
    """

    entries: Sparse
    local: Array
    error: float
    residual: float


class GreenPencil:
    """M on a pattern that holds all pairs of unknowns of each site, and any `wanted` entries."""

    def __init__(
        self, system: System, comm: Comm, fermi_energy: float = 0.0, wanted: Sparse | None = None
    ) -> None:
        self.system, self._comm = system, comm
        whole, size = pencil.assemble(system, range(system.lattice.nx)), system.spinor.size
        self.grid, self._phi = whole.grid, whole.p if whole.phi is None else whole.phi
        h, sites = whole.h, self._phi.shape[0] // size
        if fermi_energy:
            charges = diagonal(np.tile(1.0 * system.spinor.charges, sites))
            h = h - fermi_energy * dagger(self._phi) @ charges @ self._phi
        entries = np.ones(self._phi.nnz, bool), self._phi.indices, self._phi.indptr[::size]
        of_sites = sparse.csr_array(entries, (sites, h.shape[1]), copy=True)
        pattern = of_sites.T.tocsr() @ of_sites + h.astype(bool)
        self._pattern = pattern if wanted is None else pattern + wanted.astype(bool)
        self._pattern.sort_indices()
        places = self._pattern.nonzero()
        self._h, self._p = (np.asarray(matrix[places]).ravel() for matrix in (h, whole.p))
        self._components = [self._phi[component::size] for component in range(size)]

    @contextmanager
    def factorized(self, z: complex) -> Iterator[Factorization]:
        pattern = self._pattern
        matrix = sparse.csr_array((z * self._p - self._h, pattern.indices, pattern.indptr))
        with workspace(self._comm) as space:
            yield Factorization(space, matrix, self.grid, is_hermitian=False)

    def inverse(self, factorization: Factorization) -> Inverse:
        note_algorithm("green function", "selected inversion", "multifrontal")
        size = self.system.spinor.size
        entries, residuals = factorization.selected_inverse()
        entries = entries.tocsr()
        local = np.empty((self._phi.shape[0] // size, size, size), complex)
        for row, of_row in enumerate(self._components):
            left = of_row @ entries
            for column, of_column in enumerate(self._components):
                local[:, row, column] = row_products(left, of_column)

        # Solves are refined, and so show how far rounding has spoiled the entries.
        weights = abs(self._phi) @ np.nan_to_num(residuals + 1e-300, nan=np.inf)
        probes = np.random.default_rng(0).choice(np.flatnonzero(weights), _PROBES)
        probes[0] = weights.argmax()
        sites, components = np.divmod(probes, size)
        solved = self.columns(factorization, probes, _PROBE_TOLERANCE).reshape(_PROBES, -1, size)
        error = abs(solved[range(_PROBES), sites] - local[sites, :, components]).max()
        local = local.reshape(*self.system.lattice.size, size, size)
        return Inverse(entries, local, float(error), float(residuals.max()))

    def columns(self, factorization: Factorization, numbers: Array, tolerance: float = 0) -> Array:
        """Those of G, as [number, component of the field]."""
        solutions = factorization.solve(self._phi[numbers].conj().toarray(), tolerance)
        return np.asarray((self._phi @ solutions.T).T)


def row_products(left: Sparse, right: Sparse) -> Array:
    """The diagonal of left right†."""
    return np.asarray(left.multiply(right.conj()).sum(axis=1)).ravel()


def checked_width(key: str, given: object) -> float:
    width = check.real(key, given)
    if width < SMALLEST_WIDTH:
        problem = "the Green's function has its poles on the real axis, and must stay away from it."
        raise InputError(f"{problem} The smallest {key} that works is 1e-8.", key, given)
    return width


def refuse_unsuited(system: System, solver: str) -> None:
    system.refuse_time_dependence(solver)
    pencil.refuse_singular_metric(system)
    warn_of_seams(system)


def memory_of(system: System, ranks: int, energies: int, results: float) -> float:
    """With `results` on each rank. Refuses what does not fit, since more ranks would not help."""
    working = min(ranks, energies)
    needed = (0.8 if system.uses_link_form else 1.3) * memory.factors(system)
    needed += memory.vectors(system, 12 + 8 * system.spinor.size)
    memory.refuse_excess(system.lattice, working * (needed + results), working, is_shared=False)
    pencil.refuse_index_overflow(system, 1)
    return working * needed + ranks * results


def share_out(
    name: str, count: int, group: Comm, work: Callable[[Comm, Iterator[int]], None]
) -> None:
    """`work` gets a communicator of one rank, and its share of the numbers below `count`."""
    shape = Layout(min(group.size, count), 1)
    compile_kernels()  # before the clock of the progress starts
    reporter = Reporter(name, -(-count // shape.groups), group)

    def reported(numbers: Sequence[int]) -> Iterator[int]:
        for number in numbers:
            yield number
            reporter.advance()

    def own_part(comm: Comm, numbers: Sequence[int]) -> None:
        with reporter.to_the_end():
            if numbers:
                work(comm, reported(numbers))

    with stack.ONE_AT_A_TIME, stack.one_thread(), grouped(group, shape) as groups:
        group.raising_together(own_part, groups.own, groups.share(range(count)))


def other_way(system: System) -> str:
    """The end of the advice where rounding has spoiled a result. Φ is then nearly singular."""
    if system.is_tangent and not system.uses_link_form:
        return ", or the default scheme"
    if system.is_tangent and system.lattice.has_pole(0) and system.lattice.has_pole(1):
        return ", or a size or boundary without the momentum (π, π)"
    return ""
