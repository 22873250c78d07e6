"""Which levels are wanted: the nearest to an energy, or all in a window."""

import math
from dataclasses import dataclass

import numpy as np

from tfmpi._types import Array

# Modes on the tangent's pole, and some beside zigzag walls, have infinite energy but for rounding.
INFINITE = 1e11


def resolution(energy: float) -> float:
    """Levels that are closer than this count as equal."""
    return 1e-10 * max(1.0, abs(energy))


def within(energies: Array, low: float, high: float) -> Array:
    return np.asarray((low <= energies) & (energies <= high))


@dataclass(frozen=True)
class Nearest:
    """The `count` levels nearest to `centre`, or all if there are fewer between the bounds."""

    count: int
    centre: float
    low: float = -math.inf
    high: float = math.inf
    needs_all: bool = False  # whether fewer are an error, as they are if a user gave the count

    def choose(self, energies: Array) -> Array:
        """Indices into the ascending energies. A tie at the cut is shared between the two sides."""
        candidates = np.flatnonzero(within(energies, self.low, self.high))
        if len(candidates) <= self.count:
            return candidates
        energies = energies[candidates]
        distances = abs(energies - self.centre)
        radius = np.sort(distances)[self.count - 1]
        tied = abs(distances - radius) <= resolution(abs(self.centre) + radius)
        turn = np.where(distances < radius, -np.inf, np.inf)
        for side, offset in ((energies >= self.centre, 0), (energies < self.centre, 0.5)):
            turn[tied & side] = np.arange((tied & side).sum()) + offset
        return np.asarray(candidates[np.sort(np.argsort(turn, kind="stable")[: self.count])])


@dataclass(frozen=True)
class Window:
    """All levels from low to high."""

    low: float
    high: float

    @property
    def centre(self) -> float:
        return (self.low + self.high) / 2

    def choose(self, energies: Array) -> Array:
        return np.flatnonzero(within(energies, self.low, self.high))


Request = Nearest | Window
