"""The matrices of all cones, electrons and holes, put together from those of one cone."""

import functools
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
from scipy import sparse

from tfmpi._sparse import csr
from tfmpi._types import Array, Sparse
from tfmpi.model.link import LinkForm
from tfmpi.model.onsite import SiteMatrices
from tfmpi.model.patch import conjugated, dagger
from tfmpi.model.schemes import Derivative
from tfmpi.model.site_form import SiteForm
from tfmpi.model.spinor import Flavour
from tfmpi.model.system import System

Block = tuple[Flavour, Flavour, Sparse]  # with the flavours of its rows and of its columns


class SpinorForm:
    """What lives on the sites is ordered as the spinor is. On edges, the flavour runs fastest."""

    def __init__(
        self, kind: type[LinkForm | SiteForm], system: System, own: range, time: float = 0.0
    ) -> None:
        self._spinor = system.spinor
        self._forms: list[Any] = []  # of each flavour. Most share theirs
        distinct: dict[tuple[bool, bool], Any] = {}
        for flavour in system.spinor.flavours:
            has_own_twists = flavour.charge < 0 and system.is_unit_cell
            key = has_own_twists, flavour.is_turned and system.velocity.is_tilted
            if key not in distinct:
                of_flavour = system.conjugate_of_holes() if has_own_twists else system
                distinct[key] = kind(of_flavour, own, time, is_turned=key[1])
            self._forms.append(distinct[key])
        electrons = self._forms[0]
        self.cell_lines, self._on_sites = electrons.cell_lines, kind.is_on_sites
        unknowns = self._on_sites, self._on_sites
        self.kinetic = self._repeated(lambda form: form.kinetic, unknowns, is_scaled=True)
        self.metric = self._repeated(lambda form: form.metric, unknowns)
        self.phi = self.phi_dagger = None
        if electrons.phi is not None:
            self.phi = self._repeated(lambda form: form.phi, (True, self._on_sites))
            self.phi_dagger = self._repeated(lambda form: form.phi_dagger, (self._on_sites, True))
        grid, count = electrons.grid, len(system.spinor.flavours)
        if count > 1:
            grid = replace(grid, positions=grid.positions.repeat(count, axis=0))
        self.grid = grid
        self._hops = system.hops(self.cell_lines, time) if system.hoppings else None
        if self._hops:
            width = system.spinor.size * system.lattice.ny
            first = (own.start - self.cell_lines.start) * width
            self._own_cells = slice(first, first + len(own) * width)
            left = self._repeated(lambda form: form.own_phi_dagger, (False, True))
            self.kinetic = self.kinetic + left @ (self._hops.matrix @ self._wide_phi())

    def between(self, fields: SiteMatrices) -> Sparse:
        """Φ† W Φ, for W on the cell lines."""
        blocks = []
        for row, column in product(self._spinor.flavours, repeat=2):
            if (block := fields.between(row, column)) is not None:
                conjugates = row.charge < 0, column.charge < 0
                left, right = self._forms[row.number], self._forms[column.number]
                blocks.append((row, column, left.between(block, right, conjugates)))
        if not blocks:  # on these lines
            return sparse.csr_array(self.kinetic.shape, dtype=complex)
        return self._joined(blocks, (self._on_sites, self._on_sites))

    def derivative(self, axis: int) -> Derivative:
        """Of a form that is not a unit cell. One on the sites must own all lines."""
        of_forms = {form: form.derivative(axis) for form in set(self._forms)}

        def pairs(part: int, rows: tuple[bool, bool]) -> Iterator[tuple[Sparse, Sparse]]:
            for n in range(len(of_forms[self._forms[0]][part])):
                left, right = (
                    {f: d[part][n][side] for f, d in of_forms.items()} for side in (0, 1)
                )
                scaled = self._repeated(left.get, rows, is_scaled=part == 0)
                yield scaled, self._repeated(right.get, (True, self._on_sites))

        kinetic, phi = list(pairs(0, (True, self._on_sites))), list(pairs(1, (True, True)))
        if self._hops:
            own, wide = self._own_cells, self._wide_phi()
            kinetic += [(self._hops.matrix[own] @ wide, phi[0][1])]
            kinetic += [(a[own] @ wide, b[own] @ wide) for a, b in self._hops.derivative(axis)]
        return Derivative(kinetic, phi)

    def mixed_derivative(self) -> Sparse:
        """Of the link form, with all lines. It leaves out that of K itself, which is symmetric."""
        mixed = self._repeated(lambda form: form.mixed_derivative(), (False, False), is_scaled=True)
        if not self._hops:
            return mixed
        hops, own, zero = self._hops, self._own_cells, 0 * self._hops.matrix
        phi, phi_x, phi_y = map(self._wide_phi, (None, 0, 1))
        halves = (sum((dagger(a) @ b for a, b in hops.derivative(axis)), zero) for axis in (0, 1))
        k_x, k_y = (half + dagger(half) for half in halves)
        along_x, along_y = (k_y @ phi + hops.matrix @ phi_y)[own], (k_x @ phi_y)[own]
        mixed = mixed + dagger(phi_x[own]) @ along_x + dagger(phi[own]) @ along_y
        return mixed

    def ports(self) -> Sparse:
        """With contacts: from the open edges, with the flavour fastest, to the unknowns."""
        return self._repeated(lambda form: form.ports, (False, False))

    def _wide_phi(self, axis: int | None = None) -> Sparse:
        return self._repeated(lambda form: form.wide_phi(axis), (True, False))

    def _repeated(
        self, part: Callable[[Any], Sparse], on_sites: tuple[bool, bool], is_scaled: bool = False
    ) -> Sparse:
        """is_scaled: whether each flavour's block is in proportion to its velocity."""
        blocks, part = [], functools.cache(part)
        for flavour in self._spinor.flavours:
            block = conjugated(part(self._forms[flavour.number]), flavour.charge < 0)
            factor = flavour.scale if is_scaled else 1
            blocks.append((flavour, flavour, block if factor == 1 else factor * block))
        return self._joined(blocks, on_sites)

    def _joined(self, blocks: list[Block], on_sites: tuple[bool, bool]) -> Sparse:
        if self._spinor.is_single_cone:
            return blocks[0][2]
        pieces = []
        for row, column, block in blocks:
            entries = block.tocoo()
            rows, row_phases = self._placed(entries.row, row, on_sites[0])
            columns, column_phases = self._placed(entries.col, column, on_sites[1])
            pieces.append((entries.data * row_phases * column_phases.conj(), rows, columns))
        values, rows, columns = map(np.concatenate, zip(*pieces, strict=True))
        shape = [length * len(self._spinor.flavours) for length in blocks[0][2].shape]
        return csr((values, (rows, columns)), shape).astype(complex, copy=False)

    def _placed(self, indices: Array, flavour: Flavour, is_on_sites: bool) -> tuple[Array, Array]:
        """Where one cone's rows go, and their phases. A flavour's rotation only permutes spins."""
        indices = indices.astype(np.int64)
        if not is_on_sites:
            return indices * len(self._spinor.flavours) + flavour.number, np.ones(1)
        sites, spins = np.divmod(indices, 2)
        turned = np.argmax(abs(flavour.rotation), axis=0)[spins]
        places = sites * self._spinor.size + 2 * flavour.number + turned
        return places, flavour.rotation[turned, spins]
