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

from tfmpi._sparse import csr
from tfmpi._types import Array, Grid, Sparse
from tfmpi.model.cell import MASSIVE, counter_term, edge_masses
from tfmpi.model.fields import chunks
from tfmpi.model.lattice import Wall
from tfmpi.model.null_modes import pinned_edges
from tfmpi.model.patch import conjugated, dagger, diagonal
from tfmpi.model.schemes import Derivative
from tfmpi.model.system import System
from tfmpi.model.walls import wall_spinors


class LinkForm:
    """The rows that belong to the lines `own`. Unknowns are numbered by x, then y, then axis.

    is_turned: for a cone of negative velocity, whose tilt turns round too.
    """

    is_on_sites = False

    def __init__(self, system: System, own: range, time: float, is_turned: bool = False) -> None:
        self._lattice = lattice = system.lattice
        self._terminals, self._cell = system.terminals, system.cell_at(time)
        has_wall = [isinstance(end, Wall) for end in lattice.ends]
        self._size = lattice.nx + has_wall[0], lattice.ny + has_wall[1]
        # The edges of a line belong to its own cells, and to those of the line before.
        owned = range(own.start, self._size[0] if own and own.stop == lattice.nx else own.stop)
        reach, block = system.reach[0], system.rule.size
        start = (owned.start - 1 - reach) // block * block
        self.cell_lines = range(start, math.ceil((owned.stop + reach) / block) * block)
        lines, margin = range(start, self.cell_lines.stop + 1), owned.start - start
        is_unknown, diagonal_terms = self._edges(lines)
        for line, *edge in pinned_edges(system, time):
            if line in owned:
                diagonal_terms[line - lines.start, *edge] += 1

        first = np.cumsum([0, *self._unknowns_per_line()])
        self.unknowns = int(first[-1])
        place = np.cumsum(is_unknown.reshape(len(lines), -1), axis=1) - 1
        numbers = first[np.array(lines) % self._size[0], None] + place
        self._numbers = numbers[is_unknown.reshape(numbers.shape)]
        x, y, axis = np.nonzero(is_unknown)
        own_edges = slice(*np.searchsorted(x, [margin, margin + len(owned)]))
        # In half cells, so that a line of u or of v lies on each even position.
        positions = np.column_stack([2 * (x + lines.start) + axis, 2 * y + 1 - axis])
        is_ring = not has_wall[0], not has_wall[1]
        self.grid = Grid(positions[own_edges], 2 * block, is_ring, (2 * reach, 2 * system.reach[1]))

        self._is_unknown = is_unknown
        self._rule, self._shape = system.rule, (len(self.cell_lines), lattice.ny)
        self._speeds = speeds = system.velocity.speeds(self.cell_lines, time, is_turned)
        phases, crossings = (
            system.gauge_at(time).links(self.cell_lines),
            self._at_sites(self._rule.crossings),
        )
        angles = [
            (crossings[a] * self._in_block(phases[a], a)[..., None, :]).sum(-1) for a in (0, 1)
        ]
        self._weights, self._counter = np.exp(1j * np.stack(angles, axis=2)), None
        if self._cell is MASSIVE:
            regulation = system.regulator.on(self.cell_lines, time)
            masses = np.stack([self._in_block(regulation.mass, a).sum(-1) for a in (0, 1)], axis=-1)
            self._weights[..., ::block] *= np.exp(edge_masses(masses)[..., :2])
            self._counter = diagonal(counter_term(regulation, speeds, system.order) / 2)
        self._phi, slopes = self._means_and_slopes()
        self.own_phi_dagger = dagger(self._phi)[own_edges]
        kinetic = self.own_phi_dagger @ slopes + dagger(slopes)[own_edges] @ self._phi
        on_diagonal = diagonal(diagonal_terms[is_unknown])[own_edges]
        self.kinetic = self._by_unknown(kinetic + on_diagonal)
        self.metric = self._by_unknown(self.own_phi_dagger @ self._phi)
        self._own_cells = slice(margin * 2 * lattice.ny, (margin + len(own)) * 2 * lattice.ny)
        self.phi = self._on_own_cells(self._phi)
        self.phi_dagger = self._by_cell(self.own_phi_dagger)
        if self._terminals:
            self.ports = self._open_edges(lines, own_edges)

    def wide_phi(self, axis: int | None = None) -> Sparse:
        """Φ on all cell lines, or its derivative by the phases along an axis."""
        return self._by_unknown(self._phi if axis is None else self._turned(axis)[0])

    def between(self, fields: Sparse, other: "LinkForm", conjugates: tuple[bool, bool]) -> Sparse:
        """Φ† W Φ with the other form's Φ on the right, for W on the cell lines."""
        left, right = map(conjugated, (self.own_phi_dagger, other._phi), conjugates)
        return self._by_unknown(left @ (fields @ right))

    def derivative(self, axis: int) -> Derivative:
        """A link's phase turns entries of all sites on its line of the block, whose rows are moved
        to the link's own site. So the rank must own whole blocks."""
        block, ny = self._rule.size, self._lattice.ny
        slopes, kinetic, phi = self._on_own_cells(self._means_and_slopes()[1]), [], []
        rows = np.arange(slopes.shape[0]).reshape(-1, block, 2 if axis else 2 * ny)
        for shift in range(block):
            moved = np.roll(rows, shift, axis=1).ravel()
            of_phi, of_slopes = self._by_phase(axis, np.roll(np.eye(block), shift, axis=1))
            kinetic += [(slopes[moved], of_phi[moved]), (self.phi[moved], of_slopes[moved])]
            phi += [(sparse.eye_array(len(moved), format="csr")[moved], of_phi[moved])]
        return Derivative(kinetic, phi)

    def mixed_derivative(self) -> Sparse:
        """Of the kinetic term, by all phases along x on its left, and along y on its right."""
        (phi_x, slopes_x), (phi_y, slopes_y) = self._by_phase(0), self._by_phase(1)
        return dagger(slopes_x) @ phi_y + dagger(phi_x) @ slopes_y

    def _by_phase(self, axis: int, links: Array | None = None) -> list[Sparse]:
        """The derivatives of Φ and of G."""
        return [self._on_own_cells(matrix) for matrix in self._turned(axis, links)]

    def _turned(self, axis: int, links: Array | None = None) -> tuple[Sparse, Sparse]:
        """links: the weights [site, link] of the phases. By default, a uniform vector potential."""
        weights = self._rule.widths if links is None else links[:, None]
        turns = self._at_sites(1j * (self._rule.crossings * weights).sum(axis=-1))[axis]
        return self._means_and_slopes(np.eye(2)[axis, :, None] * turns[..., None, :])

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

    def _open_edges(self, lines: range, own_edges: slice) -> Sparse:
        """From the open edges to the unknowns."""
        ports = self._ports(lines)[self._is_unknown][own_edges]
        rows = np.flatnonzero(ports >= 0)
        count = sum(len(terminal.cells) for terminal in self._terminals)
        return csr((np.ones(len(rows)), (rows, ports[rows])), (len(ports), count))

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
        x = np.array(lines)
        x = x if isinstance(self._lattice.ends[0], Wall) else x % self._lattice.nx
        ports, first = np.full((len(lines), self._size[1], 2), -1), 0
        for terminal in self._terminals:
            across = self._lattice.size[terminal.axis] if terminal.is_high else 0
            along = np.full(self._size[1 - terminal.axis] + 2, -1)  # with room for the margins
            along[terminal.cells] = first + np.arange(len(terminal.cells))
            if terminal.axis == 0:
                ports[x == across, :, 0] = np.maximum(ports[x == across, :, 0], along[:-2])
            else:
                numbers = along[np.clip(x, -1, len(along) - 1)]
                ports[:, across, 1] = np.maximum(ports[:, across, 1], numbers)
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
            return csr(entries, (per_row.size, len(self._numbers)))

        phi = matrix(self._cell.phi(self._speeds), self._rule.means)
        slopes = matrix(self._cell.slopes(self._speeds), self._rule.slopes)
        return phi, slopes if self._counter is None else slopes + self._counter @ phi

    def _on_own_cells(self, rows: Sparse) -> Sparse:
        return self._by_unknown(rows[self._own_cells])

    def _by_unknown(self, rows: Sparse) -> Sparse:
        return _renumbered(rows, self._numbers, self.unknowns)

    def _by_cell(self, rows: Sparse) -> Sparse:
        nx, width = self._lattice.nx, 2 * self._lattice.ny
        numbers = np.add.outer(np.array(self.cell_lines) % nx * width, np.arange(width))
        return _renumbered(rows, numbers.ravel(), nx * width)


def _renumbered(rows: Sparse, numbers: Array, total: int) -> Sparse:
    """With columns numbered across the whole lattice. On a short ring, several become one."""
    entries = rows.data.copy(), numbers[rows.indices], rows.indptr.copy()
    result = csr(entries, (rows.shape[0], total))
    result.sum_duplicates()
    return result
