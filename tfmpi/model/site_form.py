"""The schemes that keep both spins on the sites, for one cone."""

import numpy as np

from tfmpi._types import Grid, Sparse
from tfmpi.model.patch import Patch, conjugated, spin
from tfmpi.model.schemes import SCHEMES, Derivative
from tfmpi.model.spinor import SIGMA_0
from tfmpi.model.system import System
from tfmpi.model.walls import WalledTangent


class SiteForm:
    """The rows that belong to the lines `own`. It has the same members as LinkForm."""

    is_on_sites = True

    def __init__(self, system: System, own: range, time: float, is_turned: bool = False) -> None:
        lattice = system.lattice
        scheme = (
            WalledTangent() if lattice.has_walls else SCHEMES[system.scheme](system.wilson_mass)
        )
        self._scheme = scheme
        margin = 1 if scheme.is_local else lattice.nx
        self._patch = patch = Patch(lattice, system.gauge_at(time), own, margin)
        self.cell_lines = patch.lines
        matrix, self._left, self._right = scheme.kinetic(patch)
        self.kinetic = patch.own_rows(matrix)
        self.metric = self.between(spin(SIGMA_0, patch.one), self, (False, False))
        self.phi = None if self._right is None else patch.own_rows(self._right)
        self.phi_dagger = None if self._left is None else patch.own_rows(self._left)
        x, y, _ = np.indices((len(own), lattice.ny, 2)).reshape(3, -1)
        positions = np.column_stack([x + own.start, y])
        if not scheme.is_local:  # no line separates two halves
            positions[:] = 0
        self.grid = Grid(positions, 1, (True, True))

    def derivative(self, axis: int) -> Derivative:
        """For a form that owns all lines."""
        return self._scheme.derivative(self._patch, axis)

    def between(self, fields: Sparse, other: "SiteForm", conjugates: tuple[bool, bool]) -> Sparse:
        """Φ† W Φ with the other form's Φ on the right, for W on the cell lines."""
        if self._left is None or other._right is None:
            return self._patch.own_rows(fields)
        left, right = map(conjugated, (self._left, other._right), conjugates)
        return self._patch.own_rows(left @ (fields @ right))
