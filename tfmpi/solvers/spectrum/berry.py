"""tf.berry_curvature: the geometry of some bands, from the periodic parts u of their states.

With the projector Π on those, the tensor Q_ab = Tr ∂_a Π (1 − Π) ∂_b Π has the quantum metric as
its real part, and the curvature is 2 Im Q_xy. The derivatives are differences over a tiny step, so
each value is exact at its momentum. The Chern number is the sum of the Berry phases round the
squares of the grid. A square in which any band has a large one is divided further.
"""

import math
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np

from tfmpi import _arguments as check
from tfmpi._types import Array
from tfmpi.errors import ConvergenceError, InputError
from tfmpi.model.model import Model
from tfmpi.model.schemes import SCHEMES
from tfmpi.model.units import AREA, MOMENTUM
from tfmpi.parallel.comm import Comm, grouped
from tfmpi.solvers import memory
from tfmpi.solvers.density.counts import count_levels
from tfmpi.solvers.progress import Reporter
from tfmpi.solvers.result import Result, output, positions
from tfmpi.solvers.section import Calculation, Pair, section
from tfmpi.solvers.spectrum.bands import Crystal
from tfmpi.solvers.spectrum.bott import refuse_open_lattice
from tfmpi.solvers.spectrum.plan import expected_levels
from tfmpi.solvers.spectrum.request import Window

_ZONE = "momentum_x momentum_y"
_TWIST = 1e-5  # of a derivative
_EDGE = np.pi - 1e-3  # the twist at which a band that ends in the pole is cut off
_FAR = 1e8  # beyond all finite levels
_MAX_GRID = 1000
_MAX_PHASE = 0.5 * math.pi  # of one band round a square. A Dirac point inside it gives π


class BerryCurvature(Result):
    """values: the curvature as [kx, ky], summed over the bands, in units of a².
    quantum_metric: likewise, as [kx, ky, direction, direction].
    chern_number: the integral of the curvature over 2π. It is the step of σ_xy across the window.
    """

    values: Array = output(_ZONE, "Berry curvature", AREA, name="berry_curvature")
    quantum_metric: Array = output(f"{_ZONE} row column", "quantum metric", AREA, role="detail")
    chern_number: float = output("", "Chern number")
    kx: Array = positions("momentum_x", "momentum along x", MOMENTUM, "$k_x$")
    ky: Array = positions("momentum_y", "momentum along y", MOMENTUM, "$k_y$")


@section
def berry_curvature(
    model: Model, window: Pair, grid: int = 24, comm: Any = None
) -> Calculation[BerryCurvature]:
    """The curvature, quantum metric and Chern number of the crystal whose cell is the lattice.

    window: (low, high), two energies that lie in gaps. It may reach beyond the lowest band.
    grid: the number of momenta along each axis. They are the centres of equal parts of the zone.
    comm: the ranks that share out the momenta.

    >>> cone = tf.Model(tf.Lattice(1, 1), mass=0.5)
    >>> tf.berry_curvature(cone, (-np.inf, 0), grid=9).chern_number
    -0.5
    """
    refuse_open_lattice(model.system.lattice)
    is_numbers = np.iterable(window) and [isinstance(edge, Real) for edge in window] == [True] * 2
    low, high = check.pair("window", np.clip(window, -_FAR, _FAR) if is_numbers else window)
    if not low < high:
        raise InputError("this is empty. Give the lower energy first.", "window", window)
    grid = check.whole("grid", grid, least=3, most=_MAX_GRID)
    twists = np.pi * (2 * np.arange(grid) + 1 - grid) / grid
    kx, ky = (twists / size for size in model.system.lattice.size)
    zone = Zone(Crystal(model.system), Window(low, high), kx, ky)
    sizes = {"momentum_x": grid, "momentum_y": grid, "row": 2, "column": 2}
    return Calculation(zone.solve, zone.memory, sizes=sizes)


@dataclass(frozen=True, eq=False)
class Zone:
    crystal: Crystal
    window: Window
    kx: Array
    ky: Array

    def memory(self, ranks: int) -> float:
        system, grid = self.crystal.system, len(self.kx)
        rows = memory.vectors(system, 3 * grid * expected_levels(system, self.window))
        return ranks * rows + self.crystal.memory(self.window, ranks, grid)

    def solve(self, group: Comm) -> BerryCurvature:
        sea = self._as_a_sea(group)
        zone = sea or self
        count = len(zone._states((self.kx[0], self.ky[0]), None, group))
        zone._states((_TWIST, _TWIST), count, group)  # where many a band has its edge
        tensor, flux = zone._geometry(count, group, is_closed=not sea)
        tensor = tensor[1:-1, 1:-1] if sea else tensor
        curvature, chern_number = 2 * tensor[..., 0, 1].imag, round(flux / np.pi) / 2
        return BerryCurvature(curvature, tensor.real, chern_number, self.kx, self.ky)

    def _as_a_sea(self, group: Comm) -> "Zone | None":
        """At k = π the spin of the outermost bands jumps, for tangent and SLAC fermions. If the
        window holds those, the grid is extended up to that edge, and the squares across it are
        no part of the Chern number."""
        system, (low, high) = self.crystal.system, (self.window.low, self.window.high)
        edges = np.array([-2 * _FAR, low, high, 2 * _FAR])
        below, _, above = count_levels(self.crystal.at((self.kx[0], self.ky[0])), edges, group)
        if (SCHEMES[system.scheme].is_local and not system.is_tangent) or (below and above):
            return None
        nx, ny = system.lattice.size
        if system.has_link_phases or system.regulator.acts() or nx * ny % 2 == 0:
            raise InputError(
                "this holds a whole sea, whose bands end at k = π. tfmpi follows them there only "
                "without a field or holes, at order 2, and for odd nx and ny. Ask for bands at low "
                "energy, or use tf.conductivity.",
                "window",
            )
        return replace(
            self,
            window=Window(low if below else -_FAR, high if above else _FAR),
            kx=np.array([-_EDGE / nx, *self.kx, _EDGE / nx]),
            ky=np.array([-_EDGE / ny, *self.ky, _EDGE / ny]),
        )

    def _geometry(self, count: int, group: Comm, is_closed: bool) -> tuple[Array, float]:
        """Q at each momentum, and the sum of the phases round the squares between them."""
        shape = self.crystal.layout(group.size, len(self.kx))
        strips = np.array_split(np.arange(len(self.kx)), shape.groups)
        reporter = Reporter("Berry curvature", len(strips[0]), group)
        with grouped(group, shape) as groups, reporter.to_the_end():
            parts = groups.map(lambda rows: self._strip(rows, count, groups.own, reporter), strips)
        tensor, of_bands = (np.concatenate(each) for each in zip(*parts, strict=True))
        of_bands = of_bands if is_closed else of_bands[:-1, :-1]
        phases, (steps_x, steps_y) = of_bands.sum(axis=-1), self._steps()
        for i, j in np.argwhere(abs(of_bands).max(axis=-1) > _MAX_PHASE):
            if steps_x[i] * self.crystal.system.lattice.nx < 10 * _TWIST:
                raise ConvergenceError(
                    f"at the momentum ({self.kx[i]:.3f}, {self.ky[j]:.3f}) these bands touch "
                    "others. Use a window whose ends lie in gaps."
                )
            thirds = np.arange(4) / 3
            kx, ky = self.kx[i] + thirds * steps_x[i], self.ky[j] + thirds * steps_y[j]
            _, finer = replace(self, kx=kx, ky=ky)._geometry(count, group, is_closed=False)
            phases[i, j] += 2 * np.pi * round((finer - phases[i, j]) / (2 * np.pi))
        return tensor, float(phases.sum())

    def _steps(self) -> list[Array]:
        """From each momentum to the next, along x and along y."""
        axes = zip((self.kx, self.ky), self.crystal.system.lattice.size, strict=True)
        return [np.diff(k, append=k[0] + 2 * np.pi / size) for k, size in axes]

    def _strip(self, rows: Array, count: int, comm: Comm, reporter: Reporter) -> list[Array]:
        (nx, ny), (steps_x, steps_y) = self.crystal.system.lattice.size, self._steps()

        def states(row: int, nudge: Any = 0) -> Array:
            momenta = np.column_stack(np.broadcast_arrays(self.kx[row % len(self.kx)], self.ky))
            return np.array([self._states(k, count, comm) for k in momenta + nudge])

        def links(here: Array, there: Array, step_x: Any, step_y: Any) -> Array:
            left, _, right = np.linalg.svd(self._overlaps(here, there, step_x, step_y)[0])
            return np.asarray(left @ right)  # the unitary part

        tensors, phases, here = [], [], states(rows[0])
        for row in rows:
            slopes = []
            for nudge in np.diag([_TWIST / nx, _TWIST / ny]):
                overlaps, moved = self._overlaps(here, states(row, nudge), *nudge)
                slopes.append((np.linalg.solve(overlaps, moved) - here) / nudge.sum())
            tensors.append(np.einsum("akni,bkni->kab", np.conj(slopes), slopes))
            there = states(row + 1)
            across = links(here, there, steps_x[row], 0)
            first, second = (links(u, np.roll(u, -1, axis=0), 0, steps_y) for u in (here, there))
            back = (np.roll(across, -1, axis=0) @ first).conj().swapaxes(1, 2)
            phases.append(np.angle(np.linalg.eigvals(back @ second @ across)))
            here = there
            reporter.advance()
        return [np.array(tensors), np.array(phases)]

    def _overlaps(self, here: Array, there: Array, step_x: Any, step_y: Any) -> tuple[Array, Array]:
        """Of the periodic parts, as [momentum, band there, band here]. And the states there, less
        the plane wave of the step between the two."""
        system = self.crystal.system
        positions = np.meshgrid(*map(system.rule.positions, system.lattice.size), indexing="ij")
        x, y = (each.repeat(system.spinor.size) for each in positions)
        moved = there * np.exp(-1j * (np.outer(step_x, x) + np.outer(step_y, y)))[:, None]
        return moved @ here.conj().swapaxes(1, 2), moved

    def _states(self, momentum: Any, count: int | None, comm: Comm) -> Array:
        """As [band, component]."""
        _, states = self.crystal.levels(momentum, self.window, comm, keep_states=True)
        if not len(states) or count not in (None, len(states)):
            elsewhere = f", and {count} in the corner of the zone" if count else ""
            raise InputError(
                f"this holds no isolated bands: it has {len(states)} level(s) at the "
                f"momentum ({momentum[0]:.4g}, {momentum[1]:.4g}){elsewhere}. Use two energies "
                "in gaps that are open throughout the zone, along both axes. tf.bands shows them.",
                "window",
            )
        return states
