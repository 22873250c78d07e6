"""The schemes that keep both spins on the sites, for one cone."""

import numpy as np

from tfmpi._types import Grid
from tfmpi.model.patch import Patch, rows_of, site_numbers
from tfmpi.model.schemes import SCHEMES, Derivative, Kinetic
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
