"""The matrices of all cones, electrons and holes, put together from those of one cone.

The form of one cone, a LinkForm or a SiteForm, works on its `cell_lines`. Those are the rank's own
lines with a margin, so that products are exact on the own rows. It counts only the unknowns there,
whose `numbers` place them among all `unknowns` of the lattice. Its `kinetic` matrix and its Φ† have
the own rows, which lie on its `grid`. Φ and each `derivative` have those of all cell lines.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from tfmpi._types import Array, Grid, Sparse
from tfmpi.model.link import LinkForm
from tfmpi.model.patch import Patch, csr, dagger, rows_of, site_numbers
from tfmpi.model.schemes import SCHEMES, Derivative, Kinetic, Pairs
from tfmpi.model.spinor import Flavour
from tfmpi.model.system import System
from tfmpi.model.walls import WalledTangent


class SiteForm:
    """It has the members that SpinorForm describes."""

    is_on_sites = True

    def __init__(self, system: System, own: range, time: float, is_turned: bool = False) -> None:
        lattice = system.lattice
        scheme = WalledTangent if lattice.has_walls else SCHEMES[system.scheme]
        lines = range(own.start - 1, own.stop + 1) if scheme.is_local else range(lattice.nx)
        self._scheme = scheme(system.wilson_mass)
        self._patch = Patch(lattice, lines, system.gauge_at(time).links(lines))
        self.cell_lines, self._own_rows = lines, rows_of(own, lines, 2 * lattice.ny)
        self.numbers, self.unknowns = site_numbers(lattice, lines, 2)
        x, y, _ = np.indices((len(own), lattice.ny, 2)).reshape(3, -1)
        positions = np.column_stack([x + own.start, y])
        if not scheme.is_local:  # no line separates two halves
            positions[:] = 0
        self.grid = Grid(positions, 1, (True, True))

    def kinetic(self) -> Kinetic:
        matrix, left, right = self._scheme.kinetic(self._patch)
        own_left = None if left is None else left[self._own_rows]
        return Kinetic(matrix[self._own_rows], own_left, right)

    def derivative(self, axis: int) -> Derivative:
        return self._scheme.derivative(self._patch, axis)


class SpinorForm:
    """What lives on the sites is ordered as the spinor is. On edges, the flavour runs fastest."""

    def __init__(
        self, kind: type[LinkForm | SiteForm], system: System, own: range, time: float = 0.0
    ) -> None:
        self._system, self._spinor, self._on_sites = system, system.spinor, kind.is_on_sites

        @functools.cache  # since most flavours share theirs
        def form_of(has_own_twists: bool, is_turned: bool) -> Any:
            source = system.conjugate_of_holes() if has_own_twists else system
            return kind(source, own, time, is_turned)

        self._forms = [
            form_of(f.charge < 0 and system.is_unit_cell, f.is_turned and system.velocity.is_tilted)
            for f in system.spinor.flavours
        ]
        cone, count, size = self._forms[0], len(self._forms), system.spinor.size
        self.cell_lines = lines = cone.cell_lines
        self.grid = replace(cone.grid, positions=cone.grid.positions.repeat(count, axis=0))
        self._own_cells = rows_of(own, lines, size * system.lattice.ny)
        self._unknowns = np.add.outer(count * cone.numbers, range(count)), count * cone.unknowns

        matrices, lefts, rights = zip(*self._of_flavours(kind.kinetic), strict=True)
        kinetic = self._joined(matrices, self._on_sites, self._on_sites, is_scaled=True)
        self.phi = self.phi_dagger = None
        if rights[0] is None:
            self._right = sparse.eye_array(kinetic.shape[1], dtype=complex, format="csr")
            self._left = self._right[self._own_cells]
        else:
            self._left = self._joined(lefts, self._on_sites, True)
            self._right = self._to_cells(rights)
            self.phi, self.phi_dagger = self._on_own_cells(self._right), self._by_cell(self._left)
        self._hops = system.hops(lines, time) if system.hoppings else None
        if self._hops:
            kinetic = kinetic + self._left @ (self._hops.matrix @ self._right)
        self.kinetic = _renumbered(kinetic, *self._unknowns)
        self.metric = _renumbered(self._left @ self._right, *self._unknowns)

    def between(self, fields: Sparse) -> Sparse:
        """Φ† W Φ, for W on the cell lines."""
        return _renumbered(self._left @ (fields @ self._right), *self._unknowns)

    def derivative(self, axis: int) -> tuple[Pairs, Pairs, Pairs]:
        """Of H, P and Φ at t = 0, as in schemes.Derivative. The form must not be a unit cell."""
        kinetics, phis = zip(*self._of_flavours(lambda f: f.derivative(axis)), strict=True)
        of_h = self._pairs(kinetics, self._on_sites, is_scaled=True)
        of_phi, phi = self._pairs(phis, True), self._right
        if self._hops:
            of_h += [(left @ phi, right @ phi) for left, right in self._hops.derivative(axis)]
        if of_phi and (self._system.terms or self._hops):
            w_phi = self._terms() @ phi
            of_h += [(left @ w_phi, right) for left, right in of_phi]
        own = self._on_own_cells
        return (
            [(own(left), own(right)) for left, right in of_h],
            [(own(left @ phi), own(right)) for left, right in of_phi],
            [(self._by_cell(left[self._own_cells]), own(right)) for left, right in of_phi],
        )

    def mixed_derivative(self) -> Sparse:
        """Of the link form's H on the whole lattice: by all phases along x on its left, and along
        y on its right. It leaves out that of the hopping K itself, which is symmetric."""
        (phi_x, slopes_x), (phi_y, slopes_y) = map(self._by_all_phases, (0, 1))
        pairs = [(slopes_x, phi_y), (phi_x, slopes_y + self._terms() @ phi_y)]
        if self._hops:
            k_x, k_y = map(self._hops.uniform_derivative, (0, 1))
            pairs += [(phi_x, k_y @ self._right), (self._right, k_x @ phi_y)]
        return sum(dagger(self._on_own_cells(a)) @ self._on_own_cells(b) for a, b in pairs)

    def ports(self) -> Sparse:
        """With contacts: from the open edges, with the flavour fastest, to the unknowns."""
        return self._joined(self._of_flavours(LinkForm.ports), False, False)

    def _by_all_phases(self, axis: int) -> tuple[Sparse, Sparse]:
        """The derivatives of Φ and of G."""
        of_flavours = self._of_flavours(lambda form: form.by_phases(axis, self._system.rule.widths))
        phis, slopes = zip(*of_flavours, strict=True)
        return self._to_cells(phis), self._to_cells(slopes, is_scaled=True)

    def _terms(self) -> Sparse:
        """W + K on the cell lines."""
        on_sites = self._system.onsite(self.cell_lines).as_matrix()
        return on_sites + self._hops.matrix if self._hops else on_sites

    def _on_own_cells(self, rows: Sparse) -> Sparse:
        return _renumbered(rows[self._own_cells], *self._unknowns)

    def _by_cell(self, rows: Sparse) -> Sparse:
        lattice = self._system.lattice
        return _renumbered(rows, *site_numbers(lattice, self.cell_lines, self._spinor.size))

    def _of_flavours(self, part: Callable[[Any], Any]) -> list[Any]:
        return list(map(functools.cache(part), self._forms))

    def _pairs(self, of_flavours: Sequence[Any], on_sites: bool, is_scaled: bool = False) -> Pairs:
        """on_sites: whether the columns of their left factors are."""
        joined = []
        for pairs in zip(*of_flavours, strict=True):
            lefts, rights = zip(*pairs, strict=True)
            joined.append((self._joined(lefts, True, on_sites, is_scaled), self._to_cells(rights)))
        return joined

    def _to_cells(self, blocks: Sequence[Sparse], is_scaled: bool = False) -> Sparse:
        return self._joined(blocks, True, self._on_sites, is_scaled)

    def _joined(
        self, blocks: Sequence[Sparse], to_sites: bool, from_sites: bool, is_scaled: bool = False
    ) -> Sparse:
        """is_scaled: whether each flavour's block is in proportion to its velocity."""
        if self._spinor.is_single_cone:
            return blocks[0]
        pieces = []
        for flavour, block in zip(self._spinor.flavours, blocks, strict=True):
            entries = block.tocoo()
            values = entries.data if flavour.charge > 0 else entries.data.conj()
            rows, row_phases = self._placed(entries.row, flavour, to_sites)
            columns, column_phases = self._placed(entries.col, flavour, from_sites)
            scale = complex(flavour.scale if is_scaled else 1)
            pieces.append((scale * values * row_phases * column_phases.conj(), rows, columns))
        values, rows, columns = map(np.concatenate, zip(*pieces, strict=True))
        return csr((values, (rows, columns)), [n * len(blocks) for n in blocks[0].shape])

    def _placed(self, indices: Array, flavour: Flavour, is_on_sites: bool) -> tuple[Array, Array]:
        """Where one cone's rows go, and their phases. A flavour's rotation only permutes spins."""
        indices = indices.astype(np.int64)
        if not is_on_sites:
            return indices * len(self._spinor.flavours) + flavour.number, np.ones(1)
        sites, spins = np.divmod(indices, 2)
        turned = np.argmax(abs(flavour.rotation), axis=0)[spins]
        places = sites * self._spinor.size + 2 * flavour.number + turned
        return places, flavour.rotation[turned, spins]


def _renumbered(rows: Sparse, numbers: Array, total: int) -> Sparse:
    """With columns numbered across the whole lattice. On a short ring, several become one."""
    entries = rows.data.copy(), numbers.ravel()[rows.indices], rows.indptr.copy()
    result = csr(entries, (rows.shape[0], total))
    result.sum_duplicates()
    return result
