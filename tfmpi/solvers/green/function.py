"""tf.green_function."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from tfmpi import _arguments as check
from tfmpi._types import Array
from tfmpi.errors import ConvergenceError
from tfmpi.model.model import Model, system_of
from tfmpi.model.spinor import Spinor, checked_matrix
from tfmpi.model.system import System
from tfmpi.parallel.comm import Comm, resolve
from tfmpi.solvers import memory
from tfmpi.solvers.green import inverse
from tfmpi.solvers.green.inverse import GreenPencil

_MAX_ERROR = 1e-5  # relative to the largest entry of the map


@dataclass(frozen=True, eq=False)
class GreenFunction:
    """G = (E + i broadening − H)⁻¹, in units of a/ħv. It is zero outside the sample.

    local: its blocks on the sites, as [energy, x, y, component, component].
    from_sources: [energy, source, x, y, component there, component at the source].
    """

    energies: Array
    local: Array = field(repr=False)
    from_sources: Array = field(repr=False)
    _spinor: Spinor = field(repr=False)

    def density_of_states(self, matrix: Any = None) -> Array:
        """−Im Tr(matrix G)/π, as [energy, x, y].

        matrix: written as for a term of the model, such as "z", or else with a row for every
            component, holes included. By default it is 1 on all components.
        """
        return local_density(self.local, observable("matrix", matrix, self._spinor))


def observable(key: str, given: Any, spinor: Spinor) -> Array:
    """A matrix on the whole spinor."""
    if given is None:
        return np.eye(spinor.size)
    if (
        spinor.has_holes
        and not isinstance(given, str)
        and np.asarray(given, object).size == spinor.size**2
    ):
        return checked_matrix(key, given, spinor.size // 2)
    return spinor.matrix(checked_matrix(key, given, len(spinor.cones)))


def local_density(local: Array, matrix: Array) -> Array:
    return np.asarray(-np.einsum("ab,...ba->...", matrix, local).imag / np.pi)


@dataclass(frozen=True, eq=False)
class GreenRequest:
    model: System
    energies: Array
    broadening: float
    sources: Array

    def memory(self, ranks: int, kept: float) -> float:
        """kept: the complex numbers that are kept of each site's block."""
        size = self.model.spinor.size
        per_energy = memory.vectors(self.model, kept / size + size * len(self.sources))
        count = len(self.energies)
        return inverse.memory_of(self.model, ranks, count, (count + 1) * per_energy)


def green_function(
    model: Model, energies: Any, broadening: float, *, sources: Any = (), comm: Any = None
) -> GreenFunction:
    """The retarded Green's function on every site, and from chosen sites to all others.

    Each energy costs about three factorizations, on one rank.

    energies: in units of ħv/a.
    broadening: the half-width of each level's Lorentzian.
    sources: pairs (x, y), from which the propagator is wanted.
    comm: the ranks that share out the energies. By default all, or in a sweep the task's own group.

    >>> model = tf.Model(tf.Lattice(21, 21), potential="2 * (x == 10 and y == 10)")
    >>> tf.green_function(model, [0.3, 0.5], 0.1).density_of_states().shape
    (2, 21, 21)
    """
    group, system = resolve(comm), system_of(model, "tf.green_function")
    request = green_request(system, energies, broadening, sources)
    request.memory(group.size, kept=system.spinor.size**2)
    local, from_sources = solve(request, group, lambda blocks: blocks)
    return GreenFunction(request.energies, local, from_sources, system.spinor)


def green_request(model: System, energies: Any, broadening: Any, sources: Any) -> GreenRequest:
    inverse.refuse_unsuited(model, "a Green's function")
    sources = check.listed(sources)
    has_none = sources is None or not np.asarray(sources, object).size
    return GreenRequest(
        model,
        check.reals("energies", energies),
        inverse.checked_width("broadening", broadening),
        np.empty((0, 2), int) if has_none else model.lattice.checked_sites("sources", sources),
    )


def solve(
    request: GreenRequest, group: Comm, kept: Callable[[Array], Array]
) -> tuple[Array, Array]:
    """What is `kept` of the blocks [..., component, component], and G from the sources."""
    model, count = request.model, len(request.energies)
    (nx, ny), size = model.lattice.size, model.spinor.size
    example = kept(np.zeros((size, size), complex))
    local = np.zeros((count, nx, ny, *example.shape), example.dtype)
    from_sources = np.zeros((count, len(request.sources), nx, ny, size, size), complex)

    def work(comm: Comm, numbers: Iterator[int]) -> None:
        pencil = GreenPencil(model, comm)
        for number in numbers:
            blocks = _at(pencil, request, request.energies[number], from_sources[number])
            local[number] = kept(blocks)

    inverse.share_out("Green's function", count, group, work)
    for result in (local, from_sources) if group.size > 1 else ():
        for part in result:
            part[...] = group.sum(part)
    return local, from_sources


def _at(pencil: GreenPencil, request: GreenRequest, energy: float, from_sources: Array) -> Array:
    """Returns the blocks on the sites, and fills in G from the sources."""
    ny, size = request.model.lattice.ny, request.model.spinor.size
    with pencil.factorized(energy + 1j * request.broadening) as factorization:
        found = pencil.inverse(factorization)
        largest = abs(found.local).max()
        if not found.error <= _MAX_ERROR * largest:
            raise ConvergenceError(
                f"at the energy {energy:g}, rounding has spoiled the Green's function by "
                f"{found.error / largest:.0e} of its size. Use a larger broadening"
                f"{inverse.other_way(request.model)}."
            )
        for (x, y), target in zip(request.sources, from_sources, strict=True):
            columns = pencil.columns(factorization, (x * ny + y) * size + np.arange(size))
            target[...] = columns.T.reshape(target.shape)
    return found.local
