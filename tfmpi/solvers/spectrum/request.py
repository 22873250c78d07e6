"""Which levels are wanted, and the choice of those among the ones that were found."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tfmpi._types import Array
from tfmpi.errors import ConvergenceError
from tfmpi.linalg.blocks import combine, overlaps
from tfmpi.parallel.comm import Comm

# Modes on the tangent's pole, and some beside zigzag walls, have infinite energy but for rounding.
INFINITE = 1e11
MAX_RESIDUAL = 1e-9


def resolution(energy: float) -> float:
    """Levels that are closer than this count as equal."""
    return 1e-10 * max(1.0, abs(energy))


def within(energies: Array, low: float, high: float) -> Array:
    return np.asarray((low <= energies) & (energies <= high))


@dataclass(frozen=True)
class Nearest:
    """The `count` levels nearest to `centre`, among those between the bounds."""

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


class Levels(NamedTuple):
    energies: Array  # ascending
    residuals: Array
    vectors: Array  # a block of physical fields


def checked(comm: Comm, levels: Levels, request: Request) -> Levels:
    """The wanted ones among the levels, which are consumed."""
    _make_chirality_definite(comm, levels)
    levels = select(levels, request.choose(levels.energies))
    # Near the tangent's pole, the rounding of a momentum alone moves a level by 1e-16 E².
    sizes = np.maximum(abs(levels.energies), 1)
    scales = np.maximum(sizes, 1e-4 * sizes**2)
    worst = np.max(levels.residuals / scales, initial=0)
    if not worst <= MAX_RESIDUAL:
        raise ConvergenceError(f"a residual is {worst:.1e}, above the limit of {MAX_RESIDUAL:g}.")
    return levels


def select(levels: Levels, indices: Array) -> Levels:
    """Some of the levels, in the memory of all. The indices ascend."""
    for target, source in enumerate(indices):
        if target != source:
            levels.vectors[target] = levels.vectors[source]
    return Levels(
        levels.energies[indices], levels.residuals[indices], levels.vectors[: len(indices)]
    )


def _make_chirality_definite(comm: Comm, levels: Levels) -> None:
    """Within a degenerate level any basis would do. Take the one in which σ_z is diagonal."""
    energies, residuals, vectors = levels
    splits = (
        np.flatnonzero(np.diff(energies) > resolution(0) / 10 + residuals[1:] + residuals[:-1]) + 1
    )
    for first, end in zip([0, *splits], [*splits, len(energies)], strict=True):
        if end - first > 1 and (width := energies[end - 1] - energies[first]) < 3 * resolution(0):
            up = np.ascontiguousarray(vectors[first:end, ::2])
            weight_up = overlaps(comm, up, up)
            rotation = comm.on_root(np.linalg.eigh, weight_up)[1].conj().T
            combine(rotation, vectors[first:end])
            residuals[first:end] = np.sqrt(abs(rotation) ** 2 @ residuals[first:end] ** 2) + width
