"""The regulator M: a mass for the doubler, which is the link form's second cone at k = (π, π).

P vanishes there, so that no on-site term reaches the doubler. While a model keeps time reversal
the doubler has no levels. But it has a zeroth Landau level, it tunnels through any gap, and a wall
at 45° mixes it with the physical cone. So by default the size of M is the sum of

- the size of the magnetic field, averaged over 3 x 3 sites, and
- the larger of a layer along the steps of a shape and, in an insulator, the local gap.

M has one sign in the whole sample, since the doubler would run along any line where it changed.

To the physical cone the layer is a small mass on each step. An infinite-mass wall does not feel
that, but any other wall would be turned towards it.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from tfmpi._types import Array
from tfmpi.errors import InputError
from tfmpi.model.fields import Field, chunks
from tfmpi.model.gauge import Gauge, reduced
from tfmpi.model.lattice import Lattice
from tfmpi.model.onsite import Gaps, SiteMatrices
from tfmpi.model.walls import wall_angles

MAX_FOR_A_GAP = 1.0  # twice that would let a mass of the opposite sign conduct
_NO_FLUX = 1e-11  # as the rounding of a pure gauge leaves it
_SITES_AT_ONCE = 2**16
_TIE = 1e-9  # of a sum, against that of its terms' sizes
# Fitted to the levels of squares that are turned by 10° to 45°, between walls of several angles.
_MASS_OF_A_STEP, _ONSET = 0.095, 2.75
_SMALLEST_SINE = 0.15  # of a wall's angle, at which the lowest level is still right to 10%
_ROUNDING = 1e-11


class Regulation(NamedTuple):
    """As [line, y].

    mass: M, with its sign.
    flux: the mean of the four squares round each site.
    excess: the mass that a layer of M leaves the physical cone at the steps of a shape.
    """

    mass: Array
    flux: Array
    excess: Array


@dataclass(frozen=True, eq=False)
class Regulator:
    """given: the user's size, which vanishes in a scheme that has no default. None for the default.
    gauge_at: None without link phases.
    walls: the angles of those that the sample has.
    held, gap_floor: as in System.
    gain: on the field, since a term like k² moves the doubler's zeroth level against M.
    """

    lattice: Lattice
    given: Field | None
    gauge_at: Callable[[float], Gauge] | None
    depends_on_time: bool
    walls: list[float]
    onsite: Callable[[range], SiteMatrices]
    gaps: Gaps
    held: Regulation | None
    gap_floor: float | None
    widths: Callable[[range], Array]
    gain: float
    _acts: dict[float, bool] = field(default_factory=dict)  # at the last time that was asked for

    @property
    def is_default(self) -> bool:
        return self.given is None

    def acts(self, time: float = 0.0) -> bool:
        """Anywhere in the sample."""
        if self.held is not None:
            return bool(self.held.mass.any())
        if self.given is not None:
            return not self.given.vanishes
        if self.gap_floor is None and not (self.gauge_at or self.lattice.region):
            return False
        time = time if self.depends_on_time else 0.0
        if time not in self._acts:
            self._acts.clear()
            stretches = chunks(self.lattice.size, _SITES_AT_ONCE)
            self._acts[time] = any(self._size(lines, time).any() for lines in stretches)
        return self._acts[time]

    def on(self, lines: range, time: float = 0.0) -> Regulation:
        if self.held is not None:
            return Regulation(*(part.take(lines, axis=0, mode="wrap") for part in self.held))
        if not self.acts(time):
            return Regulation(*np.zeros((3, len(lines), self.lattice.ny)))
        excess = self.is_default * self.sign * _excess_mass(self.lattice, lines)
        return Regulation(self.sign * self._size(lines, time), self._flux(lines, time), excess)

    def in_the_bulk(self, lines: range, *, is_smooth: bool = False) -> Regulation:
        """Without what a shape or a gap adds, and if `is_smooth` without any disorder."""
        size = self._bulk_size(lines, 0.0, is_smooth)
        mass = self.sign * size if size.any() else size
        return Regulation(mass, self._flux(lines, 0.0, is_smooth), np.zeros(size.shape))

    def for_the_gap(self, lines: range) -> Array:
        """The size that an insulator adds: the gap of the terms, or that of the Landau levels."""
        landau = np.sqrt(2 * self._bulk_size(lines, 0.0, is_smooth=True))
        gap = np.maximum(self.gaps.sizes(lines), landau)
        return np.asarray(np.minimum(gap, MAX_FOR_A_GAP) * self.lattice.inside(lines))

    @cached_property
    def sign(self) -> int:
        """It turns round under time reversal, so that Onsager's relation holds."""
        for total, size in self._odd_sums():
            if abs(total) > _TIE * max(size, 1e-3):
                return 1 if total > 0 else -1
        return 1

    def _odd_sums(self) -> Iterator[Array]:
        """Those of the walls, the flux and the mass; and one for a flux whose mean is zero."""
        yield np.array([np.sin(self.walls).sum(), 1])
        sums = np.zeros((3, 2))
        for lines in chunks(self.lattice.size, _SITES_AT_ONCE):
            inside, flux = self.lattice.inside(lines), self._flux(lines, 0.0)
            diagonal = self.onsite(lines).stacked().diagonal(0, 2, 3).real
            mass = (diagonal[..., ::2] - diagonal[..., 1::2]).sum(axis=-1)
            potential = diagonal[..., 0] + diagonal[..., 1]
            parts = flux, mass, flux * (abs(flux) + potential)
            sums += [[part[inside].sum(), abs(part[inside]).sum()] for part in parts]
        yield from sums

    def _size(self, lines: range, time: float) -> Array:
        size = self._bulk_size(lines, time, False)
        if not self.is_default:
            return size
        added = layer(self.lattice, lines)
        if (floor := self.gap_floor) is not None:
            added = np.maximum(added, np.maximum(self.for_the_gap(lines), floor))
        return np.asarray((size + added) * self.lattice.inside(lines))

    def _bulk_size(self, lines: range, time: float, is_smooth: bool) -> Array:
        if (given := self.given) is None:
            return self.gain * abs(self._flux(lines, time, is_smooth, [1, 2, 2, 1]))
        return abs((given.without_disorder if is_smooth else given).on(lines, time))

    def _flux(
        self, lines: range, time: float, is_smooth: bool = False, weights: Sequence[int] = (1, 1)
    ) -> Array:
        """Its mean over the sample's squares round each site, with these weights on each axis."""
        if self.gauge_at is None:
            return np.zeros((len(lines), self.lattice.ny))
        gauge = self.gauge_at(time)

        def flux_and_area(around: range) -> Array:
            flux = reduced(gauge.flux(around, is_smooth=is_smooth))
            area = self.widths(around).prod(axis=0)
            return np.asarray(np.array([flux, area]) * self.lattice.whole_squares(around))

        flux, area = self.lattice.summed_round(flux_and_area, lines, weights)
        mean = flux / np.maximum(area, 0.5)
        return np.asarray(mean * (abs(mean) > _NO_FLUX))


def layer(lattice: Lattice, lines: range) -> Array:
    """The regulator's size as [line, y]: 1 within two cells of a step. Zigzag walls need none."""
    if lattice.region is None or abs(_sines(lattice)).max() < _ROUNDING:
        return np.zeros((len(lines), lattice.ny))
    return 1.0 * (lattice.summed_round(lambda n: _steps(lattice, n), lines, np.ones(4)) > 0)


def _excess_mass(lattice: Lattice, lines: range) -> Array:
    """That of the layer, shared among the three cells round each step."""
    sines = abs(_sines(lattice))
    if lattice.region is None or sines.max() < _ROUNDING or sines.min() > 1 - _ROUNDING:
        return np.zeros((len(lines), lattice.ny))
    steps = lattice.summed_round(lambda n: _steps(lattice, n), lines, np.ones(2))
    of_a_step = _MASS_OF_A_STEP * np.tanh(_ONSET * sines.mean())
    return np.asarray(of_a_step / 3 * steps * lattice.inside(lines))


def refuse_unfit_walls(lattice: Lattice, order: int) -> None:
    sine = abs(_sines(lattice)).max() if lattice.region else 0
    if not _ROUNDING < sine < (_SMALLEST_SINE if order == 2 else 1 - _ROUNDING):
        return
    if any(_steps(lattice, lines).any() for lines in chunks(lattice.size)):
        raise InputError(
            "on a slanted or curved edge, the lattice cannot hold this wall: its levels would "
            f"be over 10% off. Use order = 2 and an angle {_SMALLEST_SINE} or more from zigzag, or "
            "exactly 0 or π. With regulator = 0 you get the bare staircase.",
            "boundary",
            lattice.ends,
        )


def _sines(lattice: Lattice) -> Array:
    return np.asarray(np.sin([wall_angles(lattice, axis) for axis in (0, 1)]))


def _steps(lattice: Lattice, lines: range) -> Array:
    """The squares that hold an inner corner, with an outer one beside it."""
    is_inner = lattice.corners_inside(lines) == 3
    outer = lattice.summed_round(lambda n: lattice.corners_inside(n) == 1, lines, np.ones(5))
    return np.asarray(is_inner & (outer > 0))
