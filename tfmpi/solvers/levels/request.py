"""Which levels are wanted: the nearest to an energy, or all in a window."""

import math
from dataclasses import dataclass

import numpy as np

from tfmpi._arguments import Array

Interval = tuple[float, float]


def tie(energy: float) -> float:
    """Levels that are closer than this count as equal."""
    return 1e-10 * max(1.0, abs(energy))


def weyl_count(energy: float, sites: int) -> float:
    """The number of levels of a clean cone between zero and the energy, with its sign."""
    momentum = 2 * math.atan(abs(energy) / 2)
    return (
        math.copysign(min(momentum**2 / (4 * math.pi) * (1 + 0.03 * momentum**2), 1), energy)
        * sites
    )


@dataclass(frozen=True)
class Nearest:
    count: int
    centre: float
    or_fewer: bool = False  # if the others are infinite

    def expected(self, sites: int) -> int:
        return self.count

    def radius(self, sites: int) -> float:
        """A guess, from the clean cone."""
        share = math.pi * self.count / sites
        return min(math.sqrt(2 * share), share / min(max(abs(self.centre), 1e-9), 1))

    def interval(self, energies: Array) -> Interval | None:
        """Where no level may be missing, given those found; None while they are too few."""
        if len(energies) < self.count:
            return None
        radius = np.sort(abs(energies - self.centre))[self.count - 1]
        # More copies of the outermost level are not needed, and there may be thousands.
        radius -= tie(abs(self.centre) + radius)
        return self.centre - radius, self.centre + radius

    def choose(self, energies: Array) -> Array:
        """Indices into the ascending energies. A tie at the cut is shared between the two sides."""
        distances = abs(energies - self.centre)
        radius = np.sort(distances)[self.count - 1]
        tied = abs(distances - radius) <= tie(abs(self.centre) + radius)
        turn = np.where(distances < radius, -np.inf, np.inf)
        for side, offset in ((energies >= self.centre, 0), (energies < self.centre, 0.5)):
            turn[tied & side] = np.arange((tied & side).sum()) + offset
        return np.sort(np.argsort(turn, kind="stable")[: self.count])


@dataclass(frozen=True)
class Window:
    """A closed interval: a level on an edge belongs to it, whichever way it is rounded."""

    low: float
    high: float

    @property
    def centre(self) -> float:
        return (self.low + self.high) / 2

    def expected(self, sites: int) -> int:
        return math.ceil(weyl_count(self.high, sites) - weyl_count(self.low, sites))

    def radius(self, sites: int) -> float:
        return (self.high - self.low) / 2 + 1e3 * tie(self.centre)

    def interval(self, energies: Array) -> Interval | None:
        return self.low - 2 * tie(self.low), self.high + 2 * tie(self.high)

    def choose(self, energies: Array) -> Array:
        inside = (self.low - tie(self.low) <= energies) & (energies <= self.high + tie(self.high))
        return np.flatnonzero(inside)


Request = Nearest | Window
