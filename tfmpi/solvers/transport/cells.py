"""Tangent fermions as a network. With the spinor on its edges, each cell is a unitary scatterer.

A cell has a port on its left, right, bottom and top, with one channel for each flavour. The
amplitudes are those of EDGE_MOVERS, scaled to unit current. At the fourth order the scatterer is a
block, with a channel for each of its lines and each flavour, and x and y count blocks.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from tfmpi._types import Array
from tfmpi.model.cell import MASSIVE, OPPOSITE, PLAIN, UNIT_SPEEDS, counter_term, edge_masses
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
    size, flavours = cells.size, system.rule.size * len(system.spinor.flavours)
    if not _can_be_real(system, energy):
        return rectangle.Network(cells, size, flavours, sides, comm).matrix
    real_cells, real_sides = _real_network(cells, sides)
    matrix = rectangle.Network(real_cells, size, flavours, real_sides, comm).matrix
    side_of = [terminal.side for terminal in system.terminals for _ in terminal.cells]
    return np.asarray(matrix * _TO_REAL.conj()[side_of][:, side_of])


def cells_and_sides(
    system: System, energy: float, comm: Comm
) -> tuple["TangentCells", list[rectangle.Side | None]]:
    block, (nx, ny) = system.rule.size, system.lattice.size
    tile = rectangle.own_tile((nx // block, ny // block), comm)
    cells = comm.raising_together(TangentCells, system, energy, tile)
    sides = [wall_of(system, number, range(system.lattice.nx)) for number in range(4)]
    first, count = 0, len(system.spinor.flavours)
    for terminal in system.terminals:
        side, length = sides[terminal.side], len(terminal.cells)
        assert side is not None
        side.ports[terminal.cells] = first + np.arange(count * length).reshape(count, length).T
        first += count * length
    shape = -1, block * count
    return cells, [
        s and rectangle.Side(s.ports.reshape(shape), s.reflections.reshape(shape)) for s in sides
    ]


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
    return energy == 0 and is_majorana(system) and not system.lattice.region and system.order == 2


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


class TangentCells:
    """The cells of a tile. A regulator adds W_M to each, and a mass to each of its ports.

    On its way through a cell, the wave that enters by a port has the values y on the sites and the
    slopes D(y − a), where a is its amplitude. The Dirac equation on the sites then gives χ from all
    such amplitudes, and the sum of the slopes gives what leaves by the opposite port.
    """

    def __init__(self, system: System, energy: float, tile: rectangle.Tile) -> None:
        self._system, self._energy, rule = system, energy, system.rule
        flavours, size, block = system.spinor.flavours, system.spinor.size, rule.size
        self.size = system.lattice.nx // block, system.lattice.ny // block
        self._charges = np.array([flavour.charge for flavour in flavours])
        self._speeds = np.array([abs(flavour.scale) for flavour in flavours])
        # A cone of negative velocity has the opposite tilt.
        self._edges = np.array([OPPOSITE if each.is_turned else range(4) for each in flavours])

        # The sites [edge, line, step] that each wave passes, and its y as [port, step, χ].
        grid = np.arange(block**2).reshape(block, block)
        self._paths = np.array([grid.T, grid.T[:, ::-1], grid, grid[:, ::-1]])
        movers = np.zeros((4, len(flavours), size), complex)
        for each in flavours:
            spinors = PLAIN.movers if each.charge > 0 else PLAIN.movers.conj()
            movers[:, each.number, each.components] = spinors.reshape(4, 2) @ each.rotation.T
        waves = np.einsum("elsn,efc->elfsnc", np.eye(block**2)[self._paths], movers.conj())
        self._waves = waves.reshape(2 * block * size, block, -1)
        self._slopes = rule.slopes[:, 1:] @ np.linalg.inv(rule.means[:, 1:])
        self._free = np.einsum("psa,st,ptb->pstab", self._waves.conj(), self._slopes, self._waves)
        self._opposite = np.arange(len(self._waves)).reshape(4, -1)[OPPOSITE].ravel()

        x, y, (width, height) = tile
        self._corner, own = (x, y), slice(block * y, block * (y + height))
        lines = range(block * x, block * (x + width))
        stretches = [lines[s.start : s.stop] for s in chunks((len(lines), system.lattice.ny))]

        def on_tile(values_on: Callable[[range], Array]) -> Array:
            """As [..., x, y, site of the block]."""
            values = np.concatenate([values_on(s)[..., own].copy() for s in stretches], axis=-2)
            values = values.reshape(*values.shape[:-2], width, block, height, block)
            return values.swapaxes(-3, -2).reshape(*values.shape[:-4], width, height, block**2)

        # With one more line on either side.
        before, after = range(lines.start - block, lines.start), range(lines.stop, lines.stop + 1)
        margins = [before, *stretches, after]
        self._inside = np.vstack([system.lattice.inside(s) for s in margins])[::block, ::block]
        self._fields = on_tile(lambda lines: system.onsite(lines).values)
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
            has_mass = np.flatnonzero(self._regulation[0][own].any(axis=1))
            back = self._port_masses(own[0][has_mass], own[1][has_mass])
            bare, one = matrices[has_mass], np.eye(back.shape[1])
            passing = np.sqrt(1 - abs(back[:, None]) ** 2)
            leaving = (bare - one * back.conj()[:, None]) / passing
            inside = np.linalg.solve(one - bare * back[:, None], leaving)
            matrices[has_mass] = passing.swapaxes(1, 2) * inside
        count = matrices.shape[1] // 4
        for port, phases in zip((1, 3), self._phases, strict=True):
            if (angles := phases[own]).any():  # the far edge is in the next cell's gauge
                angles = angles[:, self._paths[port]].sum(axis=-1)
                hops = np.exp(1j * np.outer(angles, self._charges)).reshape(len(x), count)
                matrices[:, port * count : (port + 1) * count] *= hops.conj()[:, :, None]
                matrices[:, :, port * count : (port + 1) * count] *= hops[:, None]
        if (outside := ~self._is_inside(x, y)).any():
            mirrors = self._mirrors(x[outside], y[outside])
            matrices[outside] = mirrors[:, :, None] * np.eye(mirrors.shape[1])
        return matrices

    def density_and_current(self, x: Array, y: Array, entering: Array) -> Array:
        """[cell, 3]: the density, and the currents through the right and the top edge, given
        Σ a a† for the amplitudes a that enter each cell. For the second order alone."""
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
        phi = PLAIN.phi(self._speeds_on_sites(*own)[:, 0][..., self._edges]) / 2
        phi = np.where(self._charges[:, None, None] > 0, phi, phi.conj())
        for spin in (0, 1):
            chi = sum(
                phi[..., spin, axis, None] * (on_edges[:, near[axis]] + on_edges[:, far[axis]])
                for axis in (0, 1)
            )
            found[:, 0] += intensities(chi) @ (1 / (2 * self._speeds))
        for axis in (0, 1):
            returning = entering[:, far[axis], far[axis]].real
            found[:, 1 + axis] = (intensities(matrices[:, far[axis]]) - returning).sum(axis=1)
        return np.asarray(found * self._is_inside(x, y)[:, None])

    def _is_inside(self, x: Array, y: Array) -> Array:
        return np.asarray(self._inside[x - self._corner[0] + 1, y])

    def _speeds_on_sites(self, x: Array, y: Array) -> Array:
        """Of the waves that enter, as [cell, site, edge]."""
        if self._port_speeds is None:
            return np.broadcast_to(UNIT_SPEEDS, (1, self._paths[0].size, 4))
        return np.moveaxis(self._port_speeds[:, x, y], 0, -1)

    def _bare(self, x: Array, y: Array) -> Array:
        system, speeds, waves = self._system, self._speeds_on_sites(x, y), self._waves
        (ports, block, unknowns), size = waves.shape, system.spinor.size
        # The factor on each y: the root of its speed, and the phase from the line's first site.
        on_paths = speeds[:, self._paths[:, :, None], self._edges.T[:, None, :, None]]
        factors = np.sqrt(on_paths * self._speeds[:, None]) + 0j
        if block > 1 and (phases := self._phases[:, x, y]).any():
            inner = np.stack([phases[0][:, :2], phases[1][:, ::2]], axis=1).repeat(2, axis=1)
            angles = np.multiply.outer(inner, self._charges)[..., None]
            factors = factors * np.exp(1j * angles * np.array([[0, 1], [1, 0]] * 2)[:, None, None])
        factors = factors.reshape(-1, ports, block)
        pairs = (factors.conj()[..., None] * factors[:, :, None]).reshape(len(factors), -1)
        core = pairs @ self._free.reshape(-1, unknowns**2)
        core = core.reshape(-1, block**2, size, block**2, size)
        fields = SiteMatrices(self._fields[..., x, y, :], size)
        energies = np.zeros((len(x), block**2, size)) - self._energy
        if self._regulation is not None:
            counter = counter_term(self._regulation[:, x, y], speeds, system.order)
            scales = zip(self._charges, self._speeds, strict=True)
            energies += np.concatenate([q * v * counter[..., ::q] for q, v in scales], axis=-1)
        if block == 1 and fields.is_diagonal and not system.velocity.is_tilted:
            energies += fields.diagonal()
            inverse = 1 / (core[:, 0, :, 0].diagonal(0, 1, 2) + 1j * energies[:, 0])
            through = 4 * np.einsum("ps,qs->qps", waves[self._opposite, 0], waves[:, 0].conj())
            # With the cells along the fastest axis in memory, which suits the steps that follow.
            scattered = (through.reshape(-1, size) @ inverse.T).reshape(ports, ports, -1).T
            if (factors != 1).any():
                scattered *= factors[:, self._opposite] * factors.swapaxes(1, 2)
        else:
            on_sites = fields.stacked() + energies[..., None] * np.eye(size)
            core = core + 1j * on_sites[:, :, :, None] * np.eye(block**2)[:, None, :, None]
            rows = factors[..., None] * waves
            entering = np.einsum("npsa,s->nap", rows.conj(), self._slopes.sum(axis=1))
            leaving = np.einsum("npsa,s->npa", rows, self._slopes.sum(axis=0))[:, self._opposite]
            scattered = leaving @ np.linalg.solve(core.reshape(-1, unknowns, unknowns), entering)
        scattered[:, self._opposite, range(ports)] += (-1) ** block
        return np.asarray(scattered)

    def _port_masses(self, x: Array, y: Array) -> Array:
        """The amplitude [cell, port] with which each sends the leaving wave back into the cell."""
        assert self._regulation is not None
        entering, leaving = MASSIVE.port_phases
        phases = (leaving / entering)[:, None, None] ** self._charges
        masses = self._regulation[0, x, y][:, self._paths].sum(axis=-1)
        sizes = np.tanh(edge_masses(masses).diagonal(0, 1, 3)).swapaxes(1, 2)
        return np.asarray((sizes[..., None] * phases).reshape(len(x), len(self._waves)))

    def _mirrors(self, x: Array, y: Array) -> Array:
        """A cell outside the shape reflects as a wall does. Between two such cells, or at the side
        of the box, the round trip is −1, which cannot resonate."""
        lattice, mirrors = self._system.lattice, []
        for axis, is_high in np.ndindex(2, 2):
            neighbour = [x, y]
            neighbour[axis] = neighbour[axis] + (1 if is_high else -1)
            is_in_box = (neighbour[axis] >= 0) & (neighbour[axis] < self.size[axis])
            is_inside = self._is_inside(neighbour[0], neighbour[1] % self.size[1])
            if isinstance(lattice.ends[axis], Wall):
                is_inside &= is_in_box
            wall = np.tile(_reflection(self._system, axis, 1 - is_high), self._system.rule.size)
            mirrors.append(np.where(is_inside[:, None], wall, -1 if is_high else 1))
        return np.hstack(mirrors)


def with_open_ends(system: System) -> System:
    """With terminals on the left and on the right, which may be empty."""
    lattice = system.lattice
    ends = lattice.inside(range(-1, 1))[::-1]
    return system.with_terminals(
        tuple(Terminal(side, np.flatnonzero(ends[side])) for side in (0, 1))
    )
