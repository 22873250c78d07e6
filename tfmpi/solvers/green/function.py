"""tf.green_function."""

from collections.abc import Iterator
from dataclasses import replace
from operator import methodcaller
from typing import Any

import numpy as np

from tfmpi import _arguments as check
from tfmpi._types import Array
from tfmpi.errors import ConvergenceError
from tfmpi.model.model import Model
from tfmpi.model.spinor import Spinor
from tfmpi.model.units import ENERGY, LENGTH, PER_ENERGY
from tfmpi.parallel.comm import Comm
from tfmpi.solvers import harmonics, memory
from tfmpi.solvers.green import inverse
from tfmpi.solvers.green.inverse import GreenPencil
from tfmpi.solvers.result import Output, Result, computed, output, positions
from tfmpi.solvers.section import Calculation, Matrices, Numbers, Pairs, Switch, section

_MAX_ERROR = 1e-5  # relative to the largest entry of the map


class GreenFunction(Result):
    """G = (E + i broadening − H)⁻¹, in units of a/ħv. It is zero outside the sample.

    local: its blocks on the sites, as [energy, x, y, component, component].
    from_sources: [energy, source, x, y, component there, component at the source].
    """

    energies: Array = positions("energy", "energy", ENERGY, "$E$")
    local: Array = output(
        "energy x y row column", "Green's function", PER_ENERGY, dtype="complex128", role="detail"
    )
    from_sources: Array = output(
        "energy source x y row column", "propagator", PER_ENERGY, dtype="complex128", role="detail"
    )
    sources: Array = positions("source xy", "position", LENGTH)
    _spinor: Spinor
    _maps: Array  # for the matrices of the request, as [energy, x, y, matrix]

    view_of_named = "transform"

    def density_of_states(self, matrix: Any = None) -> Array:
        """−Im Tr(matrix G)/π, as [energy, x, y].

        matrix: written as for a term of the model, such as "z", or else with a row for every
            component, holes included. By default it is 1 on all components.
        """
        return local_density(self.local, self._spinor.observable("matrix", matrix))

    @computed("energy x y", "local density of states", PER_ENERGY, view="transform")
    def _density_of_states(self, number: int = 0) -> Array:
        return self._maps[..., number]


def local_density(local: Array, matrix: Array) -> Array:
    return np.asarray(-np.einsum("ab,...ba->...", matrix, local).imag / np.pi)


@section
def green_function(
    model: Model,
    energies: Numbers,
    broadening: float,
    *,
    sources: Pairs = (),
    matrices: Matrices = None,
    local: Switch = True,
    comm: Any = None,
) -> Calculation[GreenFunction]:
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
    system, sources, matrices = model.system, check.listed(sources), matrices or {}
    inverse.refuse_unsuited(system, "a Green's function")
    has_none = sources is None or not np.asarray(sources, object).size
    sources = (
        np.empty((0, 2), int) if has_none else system.lattice.checked_sites("sources", sources)
    )
    spinor = replace(system.spinor, harmonics=0)  # a drive shows its central harmonic
    energies, size = check.reals("energies", energies), spinor.size
    broadening = inverse.checked_width("broadening", broadening)
    traced, named = [np.eye(size)], {}
    for number, (name, matrix) in enumerate(matrices.items(), 1):
        traced.append(spinor.observable(key := f"matrices.{name}", matrix))
        get = methodcaller("_density_of_states", number)
        named[key] = Output("energy x y", name, PER_ENERGY, get=get)

    def needed(ranks: int) -> float:
        per_energy = memory.vectors(system, size * (local + len(sources)) + len(traced) / size)
        return inverse.memory_of(system, ranks, len(energies), (len(energies) + 1) * per_energy)

    def found(group: Comm) -> GreenFunction:
        needed(group.size)
        enough = harmonics.for_a_density(system, energies, broadening, group)
        count, blocks = len(energies), (*system.lattice.size, size, size)
        maps = np.zeros((count, *system.lattice.size, len(traced)))
        on_sites = np.zeros((count if local else 0, *blocks), complex)
        from_sources = np.zeros((count, len(sources), *blocks), complex)

        def work(comm: Comm, numbers: Iterator[int]) -> None:
            pencil = GreenPencil(enough, comm)
            for n in numbers:
                green = _at(pencil, energies[n] + 1j * broadening, sources, from_sources[n])
                maps[n] = np.stack([local_density(green, matrix) for matrix in traced], axis=-1)
                if local:
                    on_sites[n] = green

        inverse.share_out("Green's function", count, group, work)
        for part in (*maps, *on_sites, *from_sources) if group.size > 1 else ():
            part[...] = group.sum(part)
        return GreenFunction(energies, on_sites, from_sources, sources, spinor, maps)

    return Calculation(
        found,
        needed,
        axes={"energies": energies, "sources": sources},
        sizes={"row": size, "column": size},
        without=["from_sources", "sources"] * has_none,
        named=named,
    )


def _at(pencil: GreenPencil, z: complex, sources: Array, from_sources: Array) -> Array:
    """Returns the blocks on the sites, and fills in G from the sources."""
    ny, size = pencil.system.lattice.ny, pencil.system.spinor.size
    seen = pencil.system.spinor.central
    with pencil.factorized(z) as factorization:
        found = pencil.inverse(factorization)
        largest = abs(found.local).max()
        if not found.error <= _MAX_ERROR * largest:
            raise ConvergenceError(
                f"at the energy {z.real:g}, rounding has spoiled the Green's function by "
                f"{found.error / largest:.0e} of its size. Use a larger broadening"
                f"{inverse.other_way(pencil.system)}."
            )
        for (x, y), target in zip(sources, from_sources, strict=True):
            columns = pencil.columns(factorization, (x * ny + y) * size + seen)
            target[...] = columns.T.reshape(-1, ny, size, len(seen))[:, :, seen]
    return found.local[..., seen[:, None], seen]
