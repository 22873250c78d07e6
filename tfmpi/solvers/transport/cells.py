"""Tangent fermions as a network. With the spinor on its edges, each cell is a unitary scatterer.

A cell has a port on its left, right, bottom and top, with one channel for each flavour. The
amplitudes are those of EDGE_MOVERS, scaled to unit current. At the fourth order the scatterer is a
block, with a channel for each of its lines and each flavour, and x and y count blocks.
"""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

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
from tfmpi.solvers.progress import note_algorithm
from tfmpi.solvers.transport.network import Network, Side, Tile, own_tile

T = TypeVar("T")
_MAX_KEPT_SITES = 10_000
# These times the movers that enter by each port are unchanged by χ → σ_x χ*.
_MAJORANA_PHASES = np.exp(0.25j * np.pi * np.array([0, 2, 1, -1]))
_TO_REAL = np.outer(_MAJORANA_PHASES[OPPOSITE].conj(), _MAJORANA_PHASES)


def kept_if_small(function: Callable[..., T]) -> Callable[..., T]:
    """For what a sweep over the energy can share. The first argument is the system."""
    kept = functools.lru_cache(maxsize=8)(function)

    def choose(system: System, *others: Any) -> T:
        (nx, ny), flavours = system.lattice.size, len(system.spinor.flavours)
        is_small = nx * ny * flavours**2 <= _MAX_KEPT_SITES
        return (kept if is_small else function)(system, *others)

    return choose


def between_terminals(system: System, energy: float, comm: Comm | None = None) -> Array:
    """The scattering matrix of the open edges, ordered by contact, flavour and cell."""
    comm, block, (nx, ny) = comm or Comm(), system.rule.size, system.lattice.size
    size, count = (nx // block, ny // block), len(system.spinor.flavours)
    cells, sides = comm.raising_together(_cells_and_sides, system, own_tile(size, comm))
    network = Network(functools.partial(cells.at, energy), size, block * count, sides)
    if not _can_be_real(system, energy):
        return network.matrix(comm)
    side_of = [terminal.side for terminal in system.terminals for _ in terminal.cells]
    return np.asarray(_real(network).matrix(comm) * _TO_REAL.conj()[side_of][:, side_of])


@kept_if_small
def _cells_and_sides(system: System, tile: Tile) -> tuple["TangentCells", list[Side | None]]:
    sides = [_wall(system, number, range(system.lattice.nx)) for number in range(4)]
    count, first = len(system.spinor.flavours), 0
    for terminal in system.terminals:
        side, length = sides[terminal.side], len(terminal.cells)
        assert side is not None
        ports = first + np.arange(count * length).reshape(count, length).T
        side.ports.reshape(-1, count)[terminal.cells] = ports
        first += count * length
    return TangentCells(system, tile), sides


def slices_of_wire(system: System, energy: float, lines: range, length: int) -> list[Array]:
    """The scattering matrices of these lines, so many at a time. The ports are ordered by end,
    cell and flavour."""
    width, ny = len(lines), system.lattice.ny
    cells = TangentCells(system, (lines.start, 0, (width, ny)))
    network = Network(
        lambda x, y: cells.at(energy, x + lines.start, y),
        (width + 1, ny),  # with a line to spare, both ends of every piece are inner edges
        len(system.spinor.flavours),
        [None, None, _wall(system, 2, lines), _wall(system, 3, lines)],
    )
    if _can_be_real(system, energy):
        network = _real(network)
    pieces = [(x, 0, (min(length, width - x), ny)) for x in range(0, width, length)]
    return [piece.sorted().matrix for piece in network.solved(pieces)]


def _wall(system: System, side: int, lines: range) -> Side | None:
    """A side of the box. Of the bottom and the top, only the part along these lines."""
    (axis, is_high), lattice = divmod(side, 2), system.lattice
    if not isinstance(lattice.ends[axis], Wall):
        return None
    if axis == 0:
        inside = lattice.inside(range(-is_high, 1 - is_high))[0]
    else:
        stretches = (lines[s.start : s.stop] for s in chunks((len(lines), lattice.ny)))
        inside = np.concatenate([lattice.inside(s)[:, -is_high].copy() for s in stretches])
    at_wall = _reflection(system, axis, is_high)
    reflections = np.where(inside[:, None], at_wall, 1 if is_high else -1)
    reflections = reflections.reshape(-1, system.rule.size * len(at_wall))
    return Side(np.full(reflections.shape, -1), reflections)


def _reflection(system: System, axis: int, is_high: int) -> Array:
    """Of each flavour, at a wall on the low or the high side of the sample."""
    angle = wall_angles(system.lattice, axis)[is_high]
    return np.asarray(edge_reflection(axis, angle) ** system.spinor.charges[::2])


def _can_be_real(system: System, energy: float) -> bool:
    return energy == 0 and is_majorana(system) and not system.lattice.region and system.order == 2


def _real(network: Network) -> Network:
    """With movers that are their own charge conjugates, the network of Majorana fermions at E = 0
    is real, and takes a quarter of the arithmetic."""
    note_algorithm("symmetry", "charge conjugation")

    def real_cells(x: Array, y: Array) -> Array:
        matrices = network.cells(x, y)
        matrices *= _TO_REAL
        return np.asarray(matrices.real)

    sides = [
        side and Side(side.ports, (side.reflections / phase).real)
        for side, phase in zip(network.sides, _TO_REAL.diagonal(), strict=True)
    ]
    return replace(network, cells=real_cells, sides=sides)


class TangentCells:
    """The cells of a tile. A regulator adds W_M to each, and a mass to each of its ports.

    On its way through a cell, the wave that enters by a port has the values y on the sites and the
    slopes D(y − a), where a is its amplitude. The Dirac equation on the sites then gives χ from all
    such amplitudes, and the sum of the slopes gives what leaves by the opposite port.
    """

    def __init__(self, system: System, tile: Tile) -> None:
        self._system, rule = system, system.rule
        flavours, size, block = system.spinor.flavours, system.spinor.size, rule.size
        self._size = system.lattice.nx // block, system.lattice.ny // block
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

    def at(self, energy: float, x: Array, y: Array) -> Array:
        own = x - self._corner[0], y - self._corner[1]
        matrices = self._bare(energy, *own)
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

    def _is_inside(self, x: Array, y: Array) -> Array:
        return np.asarray(self._inside[x - self._corner[0] + 1, y])

    def _bare(self, energy: float, x: Array, y: Array) -> Array:
        system, waves = self._system, self._waves
        # Of the waves that enter, as [cell, site, edge].
        speeds = np.broadcast_to(UNIT_SPEEDS, (1, self._paths[0].size, 4))
        if self._port_speeds is not None:
            speeds = np.moveaxis(self._port_speeds[:, x, y], 0, -1)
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
        energies = np.zeros((len(x), block**2, size)) - energy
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
            is_in_box = (neighbour[axis] >= 0) & (neighbour[axis] < self._size[axis])
            is_inside = self._is_inside(neighbour[0], neighbour[1] % self._size[1])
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
