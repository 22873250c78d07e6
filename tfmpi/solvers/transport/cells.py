"""Tangent fermions as a network. With the spinor on its edges, each cell is a unitary scatterer.

A cell has a port on its left, right, bottom and top, with one channel for each flavour. The
amplitudes are those of EDGE_MOVERS, scaled to unit current.
"""

import numpy as np

from tfmpi._types import Array
from tfmpi.model.geometry import Wall
from tfmpi.model.pencil import is_majorana
from tfmpi.model.system import System
from tfmpi.model.walls import EDGE_MOVERS, edge_reflection, wall_angles
from tfmpi.solvers.record import note_algorithm
from tfmpi.solvers.transport import rectangle

_OPPOSITE = [1, 0, 3, 2]
# These times the movers that enter by each port are unchanged by χ → σ_x χ*.
_MAJORANA_PHASES = np.exp(0.25j * np.pi * np.array([0, 2, 1, -1]))


def between_terminals(model: System, energy: float) -> Array:
    """The scattering matrix of the open edges, ordered by contact, flavour and cell."""
    cells, count = TangentCells(model, energy), len(model.spinor.flavours)
    sides = [cells.wall(number) for number in range(4)]
    first = 0
    for terminal in model.terminals:
        side, length = sides[terminal.side], len(terminal.cells)
        assert side is not None
        side.ports[terminal.cells] = first + np.arange(count * length).reshape(count, length).T
        first += count * length
    if energy == 0 and is_majorana(model) and not model.lattice.region:
        return _in_real_arithmetic(model, cells, sides)
    return rectangle.scattering_matrix(cells, model.lattice.size, count, sides)


def _in_real_arithmetic(
    model: System, cells: "TangentCells", sides: list[rectangle.Side | None]
) -> Array:
    """With movers that are their own charge conjugates, the network of Majorana fermions at E = 0
    is real, and takes a quarter of the arithmetic."""
    note_algorithm("symmetry", "charge conjugation")
    phases = np.outer(_MAJORANA_PHASES[_OPPOSITE].conj(), _MAJORANA_PHASES)

    def real_cells(x: Array, y: Array) -> Array:
        matrices = cells(x, y)
        matrices *= phases
        return np.asfortranarray(matrices.real)

    real_sides = [
        side and rectangle.Side(side.ports, (side.reflections / phase).real)
        for side, phase in zip(sides, phases.diagonal(), strict=True)
    ]
    matrix = rectangle.scattering_matrix(real_cells, model.lattice.size, 1, real_sides)
    side_of = [terminal.side for terminal in model.terminals for _ in terminal.cells]
    return np.asarray(matrix * phases.conj()[side_of][:, side_of])


class TangentCells:
    """S = M_out† [1 − i(E − W)/4]⁻¹ M_in − X, where M holds the movers and X passes straight on."""

    def __init__(self, model: System, energy: float) -> None:
        self._model, self._energy, lines = model, energy, range(model.lattice.nx)
        flavours = model.spinor.flavours
        self._charges = np.array([flavour.charge for flavour in flavours])
        self._speeds = np.array([abs(flavour.scale) for flavour in flavours])
        incoming = np.zeros((model.spinor.size, 4, len(flavours)), complex)
        for flavour in flavours:
            movers = EDGE_MOVERS.reshape(4, 2).T
            movers = movers if flavour.charge > 0 else movers.conj()
            incoming[flavour.components, :, flavour.number] = flavour.rotation @ movers
        self._incoming = incoming.reshape(len(incoming), -1)
        self._outgoing = incoming[:, _OPPOSITE].reshape(len(incoming), -1).conj().T
        self._straight_on = np.kron(np.eye(4)[_OPPOSITE], np.eye(len(flavours)))
        self._fields, self._inside = model.onsite(lines), model.lattice.inside(lines)
        self._regulator = model.fields["regulator"].on(lines) if model.has("regulator") else None
        self._phases = model.gauge.links(lines)

    def __call__(self, x: Array, y: Array) -> Array:
        matrices = self._bare(x, y)
        if self._regulator is not None:
            self._regulate(matrices, self._regulator[x, y])
        count = len(self._charges)
        for port, phases in zip((1, 3), self._phases, strict=True):
            if (angles := phases[x, y]).any():  # the far edge is in the next cell's gauge
                hops = np.exp(1j * np.outer(angles, self._charges))
                matrices[:, port * count : (port + 1) * count] *= hops.conj()[:, :, None]
                matrices[:, :, port * count : (port + 1) * count] *= hops[:, None]
        if (outside := ~self._inside[x, y]).any():
            mirrors = self._mirrors(x[outside], y[outside])
            matrices[outside] = mirrors[:, :, None] * np.eye(mirrors.shape[1])
        return matrices

    def wall(self, side: int) -> rectangle.Side | None:
        axis, is_high = divmod(side, 2)
        if not isinstance(self._model.lattice.ends[axis], Wall):
            return None
        inside = self._inside.take(-is_high, axis)[:, None]
        reflections = np.where(inside, self._reflection(axis, is_high), 1 if is_high else -1)
        return rectangle.Side(np.full(reflections.shape, -1), reflections)

    def _bare(self, x: Array, y: Array) -> Array:
        size, speeds = len(self._incoming), self._speeds.repeat(2)
        if self._fields.is_diagonal:
            kinetic = (self._energy - self._fields.diagonal()[x, y]) / speeds
            through = np.einsum("as,sb->bas", self._outgoing, self._incoming).reshape(-1, size)
            # With the cells along the fastest axis in memory, as the first joins want them.
            scattered = (through @ (1 / (1 - 0.25j * kinetic)).T).reshape(2 * size, 2 * size, -1).T
        else:
            kinetic = self._energy * np.eye(size) - self._fields.stacked()[x, y]
            kinetic /= np.sqrt(np.outer(speeds, speeds))
            scattered = (
                self._outgoing @ np.linalg.inv(np.eye(size) - 0.25j * kinetic) @ self._incoming
            )
        scattered -= self._straight_on
        return np.asarray(scattered)

    def _regulate(self, matrices: Array, regulator: Array) -> None:
        """Adds μ d†d to the cell's Hamiltonian, whose Green function is (S + 1)/2i."""
        count = len(self._speeds)
        for axis, strength in enumerate((np.maximum(regulator, 0), np.minimum(regulator, 0))):
            if not strength.any():
                continue
            # One flavour at a time, so that each update has rank one.
            for flavour, speed in enumerate(self._speeds):
                near, far = 2 * axis * count + flavour, (2 * axis + 1) * count + flavour
                column = matrices[:, :, far] - matrices[:, :, near]
                row = matrices[:, far] - matrices[:, near]
                for difference in (column, row):
                    difference[:, far] += 1
                    difference[:, near] -= 1
                weight = strength / (2j * speed - strength * (column[:, far] - column[:, near]))
                column *= weight[:, None]
                matrices += column[:, :, None] * row[:, None]

    def _reflection(self, axis: int, is_high: int) -> Array:
        """Of each flavour, at a wall on the low or the high side of the sample."""
        angle = wall_angles(self._model.lattice, axis)[is_high]
        return np.asarray(edge_reflection(axis, angle) ** self._charges)

    def _mirrors(self, x: Array, y: Array) -> Array:
        """A cell outside the shape reflects as a wall does. Between two such cells, or at the side
        of the box, the round trip is −1, which cannot resonate."""
        lattice, mirrors = self._model.lattice, []
        for axis, is_high in np.ndindex(2, 2):
            neighbour = [x, y]
            neighbour[axis] = neighbour[axis] + (1 if is_high else -1)
            is_in_box = neighbour[axis] // lattice.size[axis] == 0
            is_inside = self._inside[neighbour[0] % lattice.nx, neighbour[1] % lattice.ny]
            is_inside &= is_in_box | (not isinstance(lattice.ends[axis], Wall))
            wall = self._reflection(axis, 1 - is_high)
            mirrors.append(np.where(is_inside[:, None], wall, -1 if is_high else 1))
        return np.hstack(mirrors)
