"""Scattering by the unitary network, shared by as many ranks as the sample can keep busy."""

import numpy as np

from tfmpi._types import Array
from tfmpi.model.system import System
from tfmpi.parallel.comm import Comm
from tfmpi.parallel.groups import Layout, grouped, layout
from tfmpi.parallel.route import Route
from tfmpi.parallel.slab import Slab
from tfmpi.solvers.record import note_algorithm
from tfmpi.solvers.transport.cells import TangentCells, between_terminals, cells_and_sides
from tfmpi.solvers.transport.rectangle import Network


def working_ranks(system: System, ranks: int) -> int:
    return min(
        layout(ranks, 1, system.cone_sites).ranks_per_group,
        max(system.lattice.size) // system.rule.size,
    )


class OpenNetwork:
    """Open edges are ordered by contact, then by flavour, then by cell."""

    def __init__(self, system: System, energy: float, slab: Slab, keeps_states: bool) -> None:
        self._system, self._energy, self._slab = system, energy, slab
        self._keeps_states = keeps_states
        self._inside: tuple[Network, TangentCells] | None = None  # it stays so on an idle rank

    def scattering_matrix(self) -> Array:
        note_algorithm("scattering", "network")
        comm = self._slab.comm
        with grouped(comm, Layout(1, working_ranks(self._system, comm.size))) as groups:
            matrix = comm.raising_together(
                lambda: None if groups.index else self._solved(groups.own)
            )
            if matrix is None or groups.own.size < comm.size:
                matrix = comm.broadcast(matrix, 0)
        return -matrix

    def density_and_current(self, incoming: Array) -> tuple[Array, Array]:
        """On this rank's lines, summed over the states that amplitudes [edge, state] inject."""
        slab = self._slab
        corners, values = [np.empty((0, 2), int)], [np.empty((0, 3))]
        if self._inside is not None:
            network, cells = self._inside
            for some, entering in network.entering_cells(incoming):
                corners.append(some)
                values.append(cells.density_and_current(some[:, 0], some[:, 1], entering))
        all_corners, stops = np.vstack(corners), [lines.stop for lines in slab.all_lines]
        route = Route(slab.comm, np.searchsorted(stops, all_corners[:, 0], "right"))
        x, y = route.send(slab.comm, all_corners).T
        found = np.empty((*slab.shape, 3))
        found[x - slab.lines.start, y] = route.send(slab.comm, np.vstack(values))
        return found[..., 0].copy(), found[..., 1:].copy()

    def _solved(self, comm: Comm) -> Array:
        system = self._system
        if not self._keeps_states:
            return between_terminals(system, self._energy, comm)
        cells, sides = cells_and_sides(system, self._energy, comm)
        network = Network(
            cells, system.lattice.size, len(system.spinor.flavours), sides, comm, keeps_states=True
        )
        self._inside = network, cells
        return network.matrix
