"""The link form of tangent fermions: a sparse Hermitian pencil with unknowns on the cells' edges.

It is the sum of the cells of cell.py. An edge that leads into a contact has −i on the diagonal, in
place of the wall's entry.

Each cell owns its left u and its bottom v. A wall at the far end of an axis gets one more line of
cells, all outside, to own the last edges. Edges that touch no cell inside are not unknowns.
"""

import math
from typing import Any

import numpy as np
from scipy import sparse

from tfmpi._types import Array, Grid, Sparse
from tfmpi.model.cell import MASSIVE, counter_term, edge_masses
from tfmpi.model.fields import chunks
from tfmpi.model.lattice import Wall
from tfmpi.model.null_modes import pinned_edges
from tfmpi.model.patch import csr, dagger, diagonal
from tfmpi.model.schemes import Derivative, Kinetic
from tfmpi.model.system import System
from tfmpi.model.walls import wall_spinors


class LinkForm:
    """It has the members that SpinorForm describes. Unknowns are numbered by x, then y, then axis.

    is_turned: for a cone of negative velocity, whose tilt turns round too.
    """

    is_on_sites = False

    def __init__(self, system: System, own: range, time: float, is_turned: bool = False) -> None:
        self._lattice = lattice = system.lattice
        self._rule, self._cell = system.rule, system.cell_at(time)
        self._terminals = system.terminals
        has_wall = [isinstance(end, Wall) for end in lattice.ends]
        self._size = lattice.nx + has_wall[0], lattice.ny + has_wall[1]
        # The edges of a line belong to its own cells, and to those of the line before.
        owned = range(own.start, self._size[0] if own and own.stop == lattice.nx else own.stop)
        reach, block = system.reach[0], system.rule.size
        start = (owned.start - 1 - reach) // block * block
        self.cell_lines = range(start, math.ceil((owned.stop + reach) / block) * block)
        self._shape = len(self.cell_lines), lattice.ny
        self._lines = lines = range(start, self.cell_lines.stop + 1)
        is_unknown, on_diagonal = self._edges(lines)
        for line, *edge in pinned_edges(system, time):
            if line in owned:
                on_diagonal[line - start, *edge] += 1
        self._is_unknown, self._on_diagonal = is_unknown, on_diagonal[is_unknown]

        first = np.cumsum([0, *self._unknowns_per_line()])
        x, y, axis = np.nonzero(is_unknown)
        place_in_line = np.arange(len(x)) - np.searchsorted(x, range(len(lines)))[x]
        self.numbers = first[(x + start) % self._size[0]] + place_in_line
        self.unknowns = int(first[-1])
        self._own_edges = slice(*np.searchsorted(x + start, [owned.start, owned.stop]))
        # In half cells, so that a line of u or of v lies on each even position.
        positions = np.column_stack([2 * (x + start) + axis, 2 * y + 1 - axis])[self._own_edges]
        is_ring = not has_wall[0], not has_wall[1]
        self.grid = Grid(positions, 2 * block, is_ring, (2 * reach, 2 * system.reach[1]))

        self._speeds = speeds = system.velocity.speeds(self.cell_lines, time, is_turned)
        phases = system.gauge_at(time).links(self.cell_lines)
        crossings = self._at_sites(self._rule.crossings)
        angles = [
            (crossings[a] * self._in_block(phases[a], a)[..., None, :]).sum(-1) for a in (0, 1)
        ]
        self._weights, self._counter = np.exp(1j * np.stack(angles, axis=2)), None
        if self._cell is MASSIVE:
            regulation = system.regulator.on(self.cell_lines, time)
            masses = np.stack([self._in_block(regulation.mass, a).sum(-1) for a in (0, 1)], axis=-1)
            self._weights[..., ::block] *= np.exp(edge_masses(masses)[..., :2])
            self._counter = diagonal(counter_term(regulation, speeds, system.order) / 2)

    def kinetic(self) -> Kinetic:
        (phi, slopes), own = self._means_and_slopes(), self._own_edges
        phi_dagger = dagger(phi)[own]
        matrix = phi_dagger @ slopes + dagger(slopes)[own] @ phi + diagonal(self._on_diagonal)[own]
        return Kinetic(matrix, phi_dagger, phi)

    def derivative(self, axis: int) -> Derivative:
        """A link's phase turns entries of all sites on its line of the block, whose rows are moved
        to the link's own site."""
        block, (phi, slopes), of_kinetic, of_phi = self._rule.size, self._means_and_slopes(), [], []
        rows = np.arange(phi.shape[0]).reshape(-1, block, 2 if axis else 2 * self._lattice.ny)
        for shift in range(block):
            moved = np.roll(rows, shift, axis=1).ravel()
            links = np.roll(np.eye(block), shift, axis=1)[:, None]
            turned_phi, turned_slopes = (each[moved] for each in self.by_phases(axis, links))
            of_kinetic += [(slopes[moved], turned_phi), (phi[moved], turned_slopes)]
            of_phi += [(sparse.eye_array(len(moved), format="csr")[moved], turned_phi)]
        return Derivative(of_kinetic, of_phi)

    def by_phases(self, axis: int, weights: Array) -> tuple[Sparse, Sparse]:
        """The derivatives of Φ and of G, if the phases change by the weights [site, 1, link]."""
        turns = self._at_sites(1j * (self._rule.crossings * weights).sum(axis=-1))[axis]
        return self._means_and_slopes(np.eye(2)[axis, :, None] * turns[..., None, :])

    def ports(self) -> Sparse:
        """From the open edges to the own unknowns."""
        ports = self._ports(self._lines)[self._is_unknown][self._own_edges]
        rows = np.flatnonzero(ports >= 0)
        count = sum(len(terminal.cells) for terminal in self._terminals)
        return csr((np.ones(len(rows)), (rows, ports[rows])), (len(ports), count))

    def _at_sites(self, table: Array) -> list[Array]:
        """From [site of a block, ...] to what broadcasts to [line, y, ...], for each axis."""
        if self._rule.size == 1:
            return [table[None]] * 2
        along_x, along_y = (table[np.arange(count) % self._rule.size] for count in self._shape)
        return [along_x[:, None], along_y[None]]

    def _in_block(self, values: Array, axis: int) -> Array:
        """For each site, the values on its line of the block, as [line, y, site of the block]."""
        block = self._rule.size
        members = np.arange(values.shape[axis]).reshape(-1, block).repeat(block, axis=0)
        return np.moveaxis(values.take(members, axis), axis + 1, -1)

    def _inside(self, lines: range) -> Array:
        """On the lattice with its added cells. Lines beyond that wrap round."""
        nx, ny = self._lattice.size
        inside = np.zeros((len(lines), self._size[1]), bool)
        inside[:, :ny] = self._lattice.inside(lines)
        if self._size[0] > nx:
            x = np.array(lines)
            inside[(x < 0) | (x >= nx)] = False
        return inside

    def _edges(self, lines: range) -> tuple[Array, Array]:
        """Whether each edge [line, y, axis] is an unknown, and what a wall adds to its diagonal."""
        cells = self._inside(range(lines.start - 1, lines.stop))
        inside, before = cells[1:], (cells[:-1], np.roll(cells[1:], 1, axis=1))
        is_unknown = np.stack([inside & before[0], inside & before[1]], axis=-1)
        terms = np.zeros(is_unknown.shape)
        for axis in (0, 1):
            on_wall = inside & ~before[axis], ~inside & before[axis]
            for side, spinor in enumerate(wall_spinors(self._lattice, axis)):
                edges = on_wall[side]
                if (term := self._cell.wall(2 * axis + side, spinor)) is not None:
                    is_unknown[edges, axis] = True
                    terms[edges, axis] = term
        if not self._terminals:
            return is_unknown, terms
        is_open = self._ports(lines) >= 0
        return is_unknown | is_open, np.where(is_open, -1j, terms)

    def _ports(self, lines: range) -> Array:
        """The number of each open edge [line, y, axis], counted through all contacts; else −1."""
        ports, first = np.full((len(lines), self._size[1], 2), -1), 0
        for terminal in self._terminals:
            owners = np.array(terminal.sites(self._lattice))
            owners[terminal.axis] += terminal.is_high
            line, cell = np.nonzero(np.array(lines)[:, None] % self._size[0] == owners[0])
            ports[line, owners[1, cell], terminal.axis] = first + cell
            first += len(terminal.cells)
        return ports

    def _unknowns_per_line(self) -> Array:
        if not self._lattice.has_walls:
            return np.full(self._size[0], 2 * self._size[1])
        stretches = chunks(self._size, sites=2**16)
        counts = [self._edges(lines)[0].sum(axis=(1, 2)) for lines in stretches]
        return np.concatenate(counts)

    def _means_and_slopes(self, factors: Any = 1) -> tuple[Sparse, Sparse]:
        """Φ, and G + W_M Φ/2, with which the kinetic term is Φ†G + G†Φ. The factors multiply the
        entries [line, y, axis, unknown of the block]."""
        (lines, ny), block, is_unknown = self._shape, self._rule.size, self._is_unknown
        local = np.where(is_unknown, np.cumsum(is_unknown).reshape(is_unknown.shape) - 1, -1)
        x, y = (np.arange(n)[:, None] // block * block + np.arange(block + 1) for n in self._shape)
        along_x, along_y = local[x, :ny, 0].swapaxes(1, 2), local[:lines, y % self._size[1], 1]
        columns = np.stack([along_x, along_y], axis=2)
        is_entry = (columns >= 0) & self._inside(self.cell_lines)[:, :ny, None, None]

        def matrix(of_cell: Array, of_rule: Array) -> Sparse:
            weights = np.stack(np.broadcast_arrays(*self._at_sites(of_rule)), axis=2) * factors
            is_used = of_cell.reshape(-1, 2, 2, 1).any(axis=0) & weights.any(axis=(0, 1))
            spins, *edges = np.nonzero(is_used)
            values = (
                of_cell[..., spins, edges[0]] * weights[..., *edges] * self._weights[..., *edges]
            )
            kept = is_entry[..., *edges]
            per_row = np.stack([kept[..., spins == spin].sum(axis=-1) for spin in (0, 1)], axis=-1)
            entries = values[kept], columns[..., *edges][kept], np.append(0, np.cumsum(per_row))
            return csr(entries, (per_row.size, len(self.numbers)))

        phi = matrix(self._cell.phi(self._speeds), self._rule.means)
        slopes = matrix(self._cell.slopes(self._speeds), self._rule.slopes)
        return phi, slopes if self._counter is None else slopes + self._counter @ phi
