"""Tangent fermions as a network. With the spinor on its edges, each cell is a unitary scatterer.

A cell has a port on its left, right, bottom and top, with one channel for each flavour. The
amplitudes are those of EDGE_MOVERS, scaled to unit current.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from tfmpi._types import Array
from tfmpi.model.cell import (
    AXES,
    MASSIVE,
    OPPOSITE,
    PLAIN,
    SIDES,
    SIGMAS,
    UNIT_SPEEDS,
    Cell,
    counter_term,
    edge_masses,
)
from tfmpi.model.contacts import Terminal
from tfmpi.model.fields import chunks
from tfmpi.model.lattice import Wall
from tfmpi.model.onsite import SiteMatrices
from tfmpi.model.pencil import is_majorana
from tfmpi.model.system import System
from tfmpi.model.walls import edge_reflection, wall_angles
from tfmpi.parallel.comm import Comm
from tfmpi.solvers.record import note_algorithm
from tfmpi.solvers.transport import network, rectangle

# These times the movers that enter by each port are unchanged by χ → σ_x χ*.
_MAJORANA_PHASES = np.exp(0.25j * np.pi * np.array([0, 2, 1, -1]))
_TO_REAL = np.outer(_MAJORANA_PHASES[OPPOSITE].conj(), _MAJORANA_PHASES)


def between_terminals(system: System, energy: float, comm: Comm | None = None) -> Array:
    """The scattering matrix of the open edges, ordered by contact, flavour and cell."""
    cells, sides = cells_and_sides(system, energy, comm or Comm())
    size, flavours = system.lattice.size, len(system.spinor.flavours)
    if not _can_be_real(system, energy):
        return rectangle.Network(cells, size, flavours, sides, comm).matrix
    real_cells, real_sides = _real_network(cells, sides)
    matrix = rectangle.Network(real_cells, size, flavours, real_sides, comm).matrix
    side_of = [terminal.side for terminal in system.terminals for _ in terminal.cells]
    return np.asarray(matrix * _TO_REAL.conj()[side_of][:, side_of])


def cells_and_sides(
    system: System, energy: float, comm: Comm
) -> tuple["TangentCells", list[rectangle.Side | None]]:
    cells = comm.raising_together(
        TangentCells, system, energy, rectangle.own_tile(system.lattice.size, comm)
    )
    sides = [wall_of(system, number, range(system.lattice.nx)) for number in range(4)]
    first, count = 0, len(system.spinor.flavours)
    for terminal in system.terminals:
        side, length = sides[terminal.side], len(terminal.cells)
        assert side is not None
        side.ports[terminal.cells] = first + np.arange(count * length).reshape(count, length).T
        first += count * length
    return cells, sides


def slices_of_wire(system: System, energy: float, lines: range, length: int) -> list[Array]:
    """The scattering matrices of these lines, so many at a time."""
    size = len(lines), system.lattice.ny
    cells: network.Cells = TangentCells(system, energy, (lines.start, 0, size))
    sides = [None, None, *(wall_of(system, side, lines) for side in (2, 3))]
    if _can_be_real(system, energy):
        cells, sides = _real_network(cells, sides)
    flavours = len(system.spinor.flavours)
    return rectangle.slices(
        lambda x, y: cells(x + lines.start, y), size, flavours, sides[2:], length
    )


def wall_of(system: System, side: int, lines: range) -> rectangle.Side | None:
    """A side of the box. Of the bottom and the top, only the part along these lines."""
    (axis, is_high), lattice = divmod(side, 2), system.lattice
    if not isinstance(lattice.ends[axis], Wall):
        return None
    if axis == 0:
        inside = lattice.inside(range(-is_high, 1 - is_high))[0]
    else:
        stretches = (lines[s.start : s.stop] for s in chunks((len(lines), lattice.ny)))
        inside = np.concatenate([lattice.inside(s)[:, -is_high].copy() for s in stretches])
    reflections = np.where(
        inside[:, None], _reflection(system, axis, is_high), 1 if is_high else -1
    )
    return rectangle.Side(np.full(reflections.shape, -1), reflections)


def _reflection(system: System, axis: int, is_high: int) -> Array:
    """Of each flavour, at a wall on the low or the high side of the sample."""
    angle = wall_angles(system.lattice, axis)[is_high]
    return np.asarray(edge_reflection(axis, angle) ** system.spinor.charges[::2])


def _can_be_real(system: System, energy: float) -> bool:
    return energy == 0 and is_majorana(system) and not system.lattice.region


def _real_network(
    cells: network.Cells, sides: list[rectangle.Side | None]
) -> tuple[network.Cells, list[rectangle.Side | None]]:
    """With movers that are their own charge conjugates, the network of Majorana fermions at E = 0
    is real, and takes a quarter of the arithmetic."""
    note_algorithm("symmetry", "charge conjugation")

    def real_cells(x: Array, y: Array) -> Array:
        matrices = cells(x, y)
        matrices *= _TO_REAL
        return np.asarray(matrices.real)

    return real_cells, [
        side and rectangle.Side(side.ports, (side.reflections / phase).real)
        for side, phase in zip(sides, _TO_REAL.diagonal(), strict=True)
    ]


def _scatterer(cell: Cell) -> tuple[Array, Array, Array]:
    """A, B and X in S = A [1 − i(E − W)/4]⁻¹ B − X. That is Woodbury's form of 2 (1 + iK)⁻¹ − 1,
    where K is the cell's part of H − EP. With velocities, (R_x² + R_y²)/2 replaces the 1, and each
    port of A and B takes the root of its wave's speed."""
    phi = cell.phi()
    kinetic = phi.conj().T @ cell.slopes()
    free = np.linalg.inv(np.eye(4) + 1j * (kinetic + kinetic.conj().T))
    outgoing, incoming = np.sqrt(8) * free @ phi.conj().T, np.sqrt(8) * phi @ free
    return outgoing, incoming, (np.eye(4) + outgoing @ incoming - 2 * free).real.round(12)


_OUTGOING, _INCOMING, _STRAIGHT_ON = _scatterer(PLAIN)


class TangentCells:
    """The cells of a tile. A regulator adds W_M to each, and a mass to each of its ports."""

    def __init__(self, system: System, energy: float, tile: rectangle.Tile) -> None:
        self._system, self._energy = system, energy
        flavours, size = system.spinor.flavours, system.spinor.size
        self._charges = np.array([flavour.charge for flavour in flavours])
        self._speeds = np.array([abs(flavour.scale) for flavour in flavours])
        incoming = np.zeros((2, size, 4, len(flavours)), complex)
        for flavour in flavours:
            both = np.array([_INCOMING, _OUTGOING.conj().T])
            both = both if flavour.charge > 0 else both.conj()
            incoming[:, flavour.components, :, flavour.number] = flavour.rotation @ both
        self._incoming, outgoing = incoming.reshape(2, size, -1)
        self._outgoing = outgoing.conj().T
        self._straight_on = np.kron(_STRAIGHT_ON, np.eye(len(flavours)))
        # A cone of negative velocity has the opposite tilt.
        self._edges = np.array([OPPOSITE if each.is_turned else range(4) for each in flavours])
        tilts = -SIDES[:, None, None] * SIGMAS[AXES] / 4  # of the speeds, in (R_x² + R_y²)/2
        self._of_tilts = np.kron(np.diag(self._charges), tilts)
        x, y, (width, height) = tile
        self._corner, own = (x, y), slice(y, y + height)
        stretches = [range(x + s.start, x + s.stop) for s in chunks((width, system.lattice.ny))]

        def on_tile(values_on: Callable[[range], Array]) -> Array:
            return np.concatenate(
                [values_on(lines)[..., own].copy() for lines in stretches], axis=-2
            )

        # With one more line on either side.
        margins = [range(x - 1, x), *stretches, range(x + width, x + width + 1)]
        self._inside = np.vstack([system.lattice.inside(lines) for lines in margins])
        fields = on_tile(lambda lines: system.onsite(lines).values)
        self._fields = SiteMatrices(fields, system.spinor.size)
        self._phases = on_tile(lambda lines: np.array(system.gauge.links(lines)))
        self._regulation = self._port_speeds = None
        if not system.velocity.is_plain:
            self._port_speeds = on_tile(lambda n: np.moveaxis(system.velocity.speeds(n), -1, 0))
        if system.regulator.acts():
            self._regulation = on_tile(lambda lines: np.array(system.regulator.on(lines)))

    def __call__(self, x: Array, y: Array) -> Array:
        own = x - self._corner[0], y - self._corner[1]
        matrices = self._bare(*own)
        if self._regulation is not None:
            has_mass = np.flatnonzero(self._regulation[0][own])
            back = self._port_masses(own[0][has_mass], own[1][has_mass])
            bare, one = matrices[has_mass], np.eye(back.shape[1])
            leaving = bare - one * back.conj()[:, None]
            matrices[has_mass] = np.linalg.solve(one - bare * back[:, None], leaving)
        count = len(self._charges)
        for port, phases in zip((1, 3), self._phases, strict=True):
            if (angles := phases[own]).any():  # the far edge is in the next cell's gauge
                hops = np.exp(1j * np.outer(angles, self._charges))
                matrices[:, port * count : (port + 1) * count] *= hops.conj()[:, :, None]
                matrices[:, :, port * count : (port + 1) * count] *= hops[:, None]
        if (outside := ~self._is_inside(x, y)).any():
            mirrors = self._mirrors(x[outside], y[outside])
            matrices[outside] = mirrors[:, :, None] * np.eye(mirrors.shape[1])
        return matrices

    def density_and_current(self, x: Array, y: Array, entering: Array) -> Array:
        """[cell, 3]: the density, and the currents through the right and the top edge, given
        Σ a a† for the amplitudes a that enter each cell."""
        count, matrices = len(self._charges), np.asfortranarray(self(x, y))
        near, far = np.arange(4 * count).reshape(2, 2, count).swapaxes(0, 1)
        entering = np.asfortranarray(entering)

        def intensities(rows: Any) -> Array:
            """Of the amplitudes that these rows [cell, flavour, port] make of the entering ones."""
            mixed = sum(rows[:, :, k, None] * entering[:, None, k] for k in range(4 * count))
            return np.asarray((mixed * rows.conj()).real.sum(axis=2))

        own = x - self._corner[0], y - self._corner[1]
        bare, one = self._bare(*own), np.eye(4 * count)
        on_edges = bare + one  # what enters plus what leaves
        if self._regulation is not None:
            back = self._port_masses(*own)
            passing = np.sqrt(1 - abs(back[:, None]) ** 2)
            on_edges = on_edges @ np.linalg.inv(one - back[..., None] * bare) * passing
        for axis, phases in enumerate(self._phases):
            on_edges[:, :, far[axis]] *= np.exp(1j * np.outer(phases[own], self._charges))[:, None]
        found = np.zeros((len(x), 3))
        phi = PLAIN.phi(self._speeds_of_ports(*own))
        phi = np.where(self._charges[:, None, None] > 0, phi, phi.conj())
        for spin in (0, 1):
            chi = sum(
                phi[..., spin, 2 * axis, None] * (on_edges[:, near[axis]] + on_edges[:, far[axis]])
                for axis in (0, 1)
            )
            found[:, 0] += intensities(chi) @ (1 / (2 * self._speeds))
        for axis in (0, 1):
            returning = entering[:, far[axis], far[axis]].real
            found[:, 1 + axis] = (intensities(matrices[:, far[axis]]) - returning).sum(axis=1)
        return np.asarray(found * self._is_inside(x, y)[:, None])

    def _is_inside(self, x: Array, y: Array) -> Array:
        return np.asarray(self._inside[x - self._corner[0] + 1, y])

    def _speeds_of_ports(self, x: Array, y: Array) -> Array:
        """Of the waves that enter, as [cell, flavour, edge], in units of each flavour's speed."""
        if self._port_speeds is None:
            return UNIT_SPEEDS[None, None]
        return np.moveaxis(self._port_speeds[:, x, y][self._edges], -1, 0)

    def _bare(self, x: Array, y: Array) -> Array:
        size, speeds = len(self._incoming), self._speeds.repeat(2)
        of_ports = UNIT_SPEEDS if self._port_speeds is None else self._port_speeds[:, x, y].T
        free = of_ports.mean(axis=-1, keepdims=True) + 0.25j * self._counter_term(x, y, of_ports)
        if self._fields.is_diagonal and not self._system.velocity.is_tilted:
            inverse = 1 / (free - 0.25j * (self._energy - self._fields.diagonal()[x, y]) / speeds)
            through = np.einsum("as,sb->bas", self._outgoing, self._incoming)
        else:
            fields = SiteMatrices(self._fields.values[..., x, y, None], size).stacked()[:, 0]
            core = (self._energy * np.eye(size) - fields) / (4j * np.sqrt(np.outer(speeds, speeds)))
            core[:, range(size), range(size)] += free
            core += np.tensordot(of_ports, self._of_tilts, 1)
            inverse = np.linalg.inv(core).reshape(len(x), size * size)
            through = np.einsum("as,tb->bast", self._outgoing, self._incoming)
        # With the cells along the fastest axis in memory, which suits the steps that follow.
        scattered = (through.reshape(4 * size**2, -1) @ inverse.T).reshape(2 * size, 2 * size, -1).T
        if self._port_speeds is not None:
            roots = np.sqrt(self._speeds_of_ports(x, y)).T  # [edge, flavour, cell]
            scattered *= roots[OPPOSITE].reshape(2 * size, -1).T[:, :, None]
            scattered *= roots.reshape(2 * size, -1).T[:, None, :]
        scattered -= self._straight_on
        return np.asarray(scattered)

    def _counter_term(self, x: Array, y: Array, speeds: Array) -> Array | float:
        """W_M on the whole spinor, in units of each flavour's speed."""
        if self._regulation is None:
            return 0.0
        mass, flux, excess = self._regulation[:, x, y]
        of_electrons = counter_term(mass, flux, excess, speeds)
        return np.hstack([q * of_electrons[:, ::q] for q in self._charges])

    def _port_masses(self, x: Array, y: Array) -> Array:
        """The amplitude [cell, port] with which each sends the leaving wave back into the cell."""
        assert self._regulation is not None
        entering, leaving = MASSIVE.port_phases
        phases = (leaving / entering)[:, None] ** self._charges
        sizes = np.tanh(edge_masses(self._regulation[0, x, y]))
        return np.asarray((sizes[..., None] * phases).reshape(len(x), phases.size))

    def _mirrors(self, x: Array, y: Array) -> Array:
        """A cell outside the shape reflects as a wall does. Between two such cells, or at the side
        of the box, the round trip is −1, which cannot resonate."""
        lattice, mirrors = self._system.lattice, []
        for axis, is_high in np.ndindex(2, 2):
            neighbour = [x, y]
            neighbour[axis] = neighbour[axis] + (1 if is_high else -1)
            is_in_box = (neighbour[axis] >= 0) & (neighbour[axis] < lattice.size[axis])
            is_inside = self._is_inside(neighbour[0], neighbour[1] % lattice.ny)
            if isinstance(lattice.ends[axis], Wall):
                is_inside &= is_in_box
            wall = _reflection(self._system, axis, 1 - is_high)
            mirrors.append(np.where(is_inside[:, None], wall, -1 if is_high else 1))
        return np.hstack(mirrors)


def with_open_ends(system: System) -> System:
    """With terminals on the left and on the right, which may be empty."""
    lattice = system.lattice
    ends = lattice.inside(range(-1, 1))[::-1]
    return system.with_terminals(
        tuple(Terminal(side, np.flatnonzero(ends[side])) for side in (0, 1))
    )
