"""The matrices of all cones, electrons and holes, put together from those of one cone."""

from collections.abc import Callable
from itertools import product
from typing import Any

import numpy as np
from scipy import sparse

from tfmpi._sparse import csr
from tfmpi._types import Array, Grid, Sparse
from tfmpi.model.link import LinkForm
from tfmpi.model.onsite import SiteMatrices
from tfmpi.model.patch import conjugated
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
        electrons = kind(system, own, time)
        self._forms: dict[int, Any] = {1: electrons, -1: electrons}
        if system.spinor.has_holes and system.is_unit_cell:
            self._forms[-1] = kind(system.conjugate_of_holes(), own, time)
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
            grid = Grid(grid.positions.repeat(count, axis=0), grid.step, grid.is_ring)
        self.grid = grid

    def between(self, fields: SiteMatrices) -> Sparse:
        """Φ† W Φ, for W on the cell lines."""
        blocks = []
        for row, column in product(self._spinor.flavours, repeat=2):
            if (block := fields.between(row, column)) is not None:
                conjugates = row.charge < 0, column.charge < 0
                left, right = self._forms[row.charge], self._forms[column.charge]
                blocks.append((row, column, left.between(block, right, conjugates)))
        if not blocks:  # on these lines
            return sparse.csr_array(self.kinetic.shape, dtype=complex)
        return self._joined(blocks, (self._on_sites, self._on_sites))

    def derivative(self, axis: int) -> Derivative:
        """Of a form that is not a unit cell. One on the sites must own all lines."""
        of_one_cone = self._forms[1].derivative(axis)

        def repeated(
            matrix: Sparse, is_scaled: bool = False, on_sites: bool = self._on_sites
        ) -> Sparse:
            return self._repeated(lambda _: matrix, (True, on_sites), is_scaled)

        return Derivative(
            kinetic=[(repeated(a, is_scaled=True), repeated(b)) for a, b in of_one_cone.kinetic],
            phi=[(repeated(a, on_sites=True), repeated(b)) for a, b in of_one_cone.phi],
        )

    def mixed_derivative(self) -> Sparse:
        """Of the link form, with all lines."""
        return self._repeated(lambda form: form.mixed_derivative(), (False, False), is_scaled=True)

    def ports(self) -> Sparse:
        """With contacts: from the open edges, with the flavour fastest, to the unknowns."""
        return self._repeated(lambda form: form.ports, (False, False))

    def _repeated(
        self, part: Callable[[Any], Sparse], on_sites: tuple[bool, bool], is_scaled: bool = False
    ) -> Sparse:
        """is_scaled: whether each flavour's block is in proportion to its velocity."""
        blocks = []
        for flavour in self._spinor.flavours:
            block = conjugated(part(self._forms[flavour.charge]), flavour.charge < 0)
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
