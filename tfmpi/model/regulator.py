"""The regulator M: a mass for the doubler, which is the link form's second cone at k = (π, π).

P vanishes there, so that no on-site term reaches the doubler. While a model keeps time reversal
the doubler has no levels. But it has a zeroth Landau level, it tunnels through any gap, and a wall
at 45° mixes it with the physical cone. So by default the size of M is the sum of

- the size of the magnetic field, averaged over 3 x 3 sites, and
- the larger of a layer along the steps of a shape and, in an insulator, the local gap.

M has one sign in the whole sample, since the doubler would run along any line where it changed.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from tfmpi._types import Array
from tfmpi.model import staircase
from tfmpi.model.fields import Field, chunks
from tfmpi.model.gaps import Gaps
from tfmpi.model.lattice import Lattice
from tfmpi.model.onsite import SiteMatrices

MAX_FOR_A_GAP = 1.0  # twice that would let a mass of the opposite sign conduct
_NO_FLUX = 1e-11  # as the rounding of a pure gauge leaves it
_SITES_AT_ONCE = 2**16
_TIE = 1e-9  # of a sum, against that of its terms' sizes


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
    flux: through the squares of some lines, at a time, and with `is_smooth` without its disorder.
        None without link phases.
    walls: the angles of those that the sample has.
    held, gap_floor: as in System.
    gain: on the field, since a term like k² moves the doubler's zeroth level against M.
    """

    lattice: Lattice
    given: Field | None
    flux: Callable[..., Array] | None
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
        if self.gap_floor is None and not (self.flux or self.lattice.region):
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
        excess = self.is_default * self.sign * staircase.excess_mass(self.lattice, lines)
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
        added = staircase.layer(self.lattice, lines)
        if (floor := self.gap_floor) is not None:
            added = np.maximum(added, np.maximum(self.for_the_gap(lines), floor))
        return np.asarray((size + added) * self.lattice.inside(lines))

    def _bulk_size(self, lines: range, time: float, is_smooth: bool) -> Array:
        if (given := self.given) is None:
            return self.gain * abs(self._mean_flux(lines, time, is_smooth, [1, 2, 2, 1]))
        return abs((given.without_disorder if is_smooth else given).on(lines, time))

    def _flux(self, lines: range, time: float, is_smooth: bool = False) -> Array:
        return self._mean_flux(lines, time, is_smooth, [1, 1])

    def _mean_flux(self, lines: range, time: float, is_smooth: bool, weights: list[int]) -> Array:
        """Over the sample's squares round each site, with these weights along each axis."""
        if self.flux is None:
            return np.zeros((len(lines), self.lattice.ny))
        total, count = self.lattice.summed_round(
            lambda around: np.array(self._squares(around, time, is_smooth), float), lines, weights
        )
        mean = total / np.maximum(count, 0.5)
        return np.asarray(mean * (abs(mean) > _NO_FLUX))

    def _squares(self, lines: range, time: float, is_smooth: bool) -> tuple[Array, Array]:
        """Their flux between −π and π, and the areas of those in the sample. A hole is none."""
        is_whole = self.lattice.whole_squares(lines)
        assert self.flux is not None
        flux = self.flux(lines, time, is_smooth=is_smooth)
        flux = flux - 2 * np.pi * np.rint(flux / (2 * np.pi + 1e-9))
        return flux * is_whole, self.widths(lines).prod(axis=0) * is_whole
