"""Turns a request into slices of energy with known numbers of levels, by counting.

Each slice gets one shift. So it must hold few levels, and these must not be a small part of a crowd
that is as far from the shift as they are, as at the edge of a band.
"""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from tfmpi._types import Array
from tfmpi.model.system import System
from tfmpi.solvers.spectrum.counting import LevelCounter
from tfmpi.solvers.spectrum.estimates import expected_radius, weyl_count
from tfmpi.solvers.spectrum.plan import Plan
from tfmpi.solvers.spectrum.request import INFINITE, Nearest, Request, Window

_MIN_WIDTH = 1e-5  # of a slice, relative to its energy if that is above 1
_MAX_ROUNDS_IN_VAIN = 4  # since no count splits a degenerate level
_LEVELS_PER_COUNT = 5  # that cost as much to find as one count does
# The share of a symmetric window that is solved on both sides, since zero modes mirror each other.
_MIDDLE = 0.0137


class Slice(NamedTuple):
    request: Request  # a Window, or a Nearest if only some of its levels may be wanted
    levels: int  # between its bounds
    is_mirrored: bool  # it also stands for the levels at −E


class Bracket:
    """All ranks take part. `window` holds the wanted levels, and has `levels` in all."""

    def __init__(self, model: System, request: Request, plan: Plan, counter: LevelCounter) -> None:
        self._model, self._request, self._plan, self._counter = model, request, plan, counter
        self._inner: Window | None = (
            None  # holds fewer than are wanted, where `window` has many more
        )
        self.window = (
            self._round(request) if isinstance(request, Nearest) else self._clear_of(request)
        )
        self.levels = self._levels(self.window)

    def slices(self) -> list[Slice]:
        whole, best = self.window, self._plan.levels_per_slice
        if best is None or not (self._inner or self._cuts(whole, best, 0)):
            return [self._slice(whole, False)] if self.levels else []
        pieces, middle = [whole], math.inf
        if self._plan.symmetry == "mirror":
            radius = math.tan(_MIDDLE * math.atan(whole.high))
            middle = self._clear_of(Window(-radius, radius)).high
            pieces = [Window(-middle, middle), Window(middle, whole.high)]
        if inner := self._inner:
            pieces = [
                part for piece in pieces for part in self._split(piece, [inner.low, inner.high])
            ]
        # All groups get as many slices, unless those would be tiny.
        total, groups = sum(map(self._wanted, pieces)), self._plan.layout.groups
        size = max(total / (max(round(total / (best * groups)), 1) * groups), best / 3)
        joined: list[Window] = []
        for piece in self._refined(pieces, size):
            both = Window(joined[-1].low, piece.high) if joined else piece
            is_beside = bool(joined) and joined[-1].high == piece.low != middle
            if is_beside and self._levels(both) <= 1.2 * size and not self._cuts(both, size, 0):
                joined[-1] = both
            else:
                joined.append(piece)
        return [self._slice(piece, piece.low >= middle) for piece in joined]

    def _clear_of(self, window: Window) -> Window:
        """A little wider, since a user's edges often lie on a level."""
        low, high = np.clip([window.low, window.high], -INFINITE, INFINITE).tolist()
        margins = [1.093e-3 * max(min(high - low, max(abs(e), 0.1)), 1e-4) for e in (low, high)]
        return self._counter.countable(Window(low - margins[0], high + margins[1]), min(margins))

    def _round(self, request: Nearest) -> Window:
        """A window that holds the wanted levels and few more, as far as there is one."""
        count, centre, best = request.count, request.centre, self._plan.levels_per_slice
        spare = max(count // 16, 10) if best and count > 1.4 * best else 2 * count + 10
        goal = count + min(spare / 2, count / 4 + 4)
        radius = expected_radius(self._model, Nearest(round(goal), centre))
        # The squared radii that hold too few and too many, with their numbers of levels.
        inner, outer, in_vain = (0.0, 0), list[tuple[float, int]](), 0
        while True:
            window = self._counter.countable(
                Window(centre - radius, centre + radius), 1e-4 * radius
            )
            radius, found = window.high - centre, self._levels(window)
            if count <= found <= count + spare or (found >= count and best is None):
                self._inner = None
                return window
            in_vain = in_vain + 1 if outer and found in (inner[1], outer[-1][1]) else 0
            if found < count:
                inner, self._inner = (radius**2, found), window
            else:
                outer, widest = [*outer, (radius**2, found)], window
            if not outer:
                if radius > 2 * INFINITE:
                    self._inner = None
                    return window
                radius *= min((goal / max(found, 1)) ** 0.6, 3) * max(1, radius / 30) ** 0.5
                continue
            width = math.sqrt(outer[-1][0]) - math.sqrt(inner[0])
            if in_vain > _MAX_ROUNDS_IN_VAIN or width < _MIN_WIDTH * max(1, abs(centre)):
                return widest
            radius = math.sqrt(_next_square(inner, outer, goal, in_vain))

    def _refined(self, pieces: list[Window], size: float) -> list[Window]:
        """Cut round after round, so that the groups can share each round's counts."""
        done, left = [], [(piece, 0) for piece in pieces]
        while left := [(self._trimmed(piece), n) for piece, n in left if self._wanted(piece)]:
            self._counter.below([e for piece, _ in left for e in self._margins_to_count(piece)])
            cuts = [self._cuts(piece, size, in_vain) for piece, in_vain in left]
            self._counter.below([energy for some in cuts for energy in some])
            parents, left = left, []
            for (piece, in_vain), some in zip(parents, cuts, strict=True):
                if len(parts := self._split(piece, some)) == 1:
                    done.append(piece)
                    continue
                levels = self._levels(piece)
                left += [(part, (in_vain + 1) * (self._levels(part) == levels)) for part in parts]
        return sorted(done, key=lambda piece: piece.low)

    def _cuts(self, piece: Window, size: float, in_vain: int) -> list[float]:
        low, high, levels = piece.low, piece.high, self._wanted(piece)
        nearest_to_zero = max(low, -high, 1)
        if high - low > 4 * nearest_to_zero:  # the lower levels would lose their accuracy
            return [math.sinh(0.4871 * math.asinh(low) + 0.5129 * math.asinh(high))]
        if high - low < _MIN_WIDTH * nearest_to_zero or in_vain >= _MAX_ROUNDS_IN_VAIN:
            return []
        if levels > 1.4 * size:
            parts = max(round(levels / size), 2)
            return self._even_cuts(piece, min(parts, 3) if in_vain else parts)
        cuts = []
        for edge, margin in ((low, (low - high) / 10), (high, (high - low) / 10)):
            crowd = abs(np.diff(np.interp([edge, edge + margin], *self._counts()))[0])
            if crowd > 3 * levels + 20:
                cuts += [edge - margin, edge - margin * 3 * levels / crowd]
        return cuts

    def _margins_to_count(self, piece: Window) -> list[float]:
        """Far fewer levels than in the clean model mean a gap, and perhaps a band beside it."""
        clean = np.ptp(weyl_count(self._model, np.array([piece.low, piece.high])))
        margin = (piece.high - piece.low) / 10
        is_sparse = clean > 20 * self._levels(piece) + 100
        return [piece.low - margin, piece.high + margin] if is_sparse else []

    def _even_cuts(self, piece: Window, parts: int) -> list[float]:
        """By the counts that are known, and between these by the density of the clean model."""
        energies = np.linspace(piece.low, piece.high, 50 * parts)

        def clean(energies: Array) -> Array:
            return np.asarray(weyl_count(self._model, energies) + slope * energies)

        slope = (0.1 * np.ptp(weyl_count(self._model, energies)) + 1) / (piece.high - piece.low)
        known, counts = self._counts()
        below = np.interp(clean(energies), clean(known), counts)
        # Not quite evenly: the middle of a symmetric window is often a level.
        shares = (np.arange(1, parts) + 0.0317) / parts
        return list(np.interp(below[0] + shares * np.ptp(below), below, energies).tolist())

    def _split(self, piece: Window, cuts: list[float]) -> list[Window]:
        known = self._counter.known
        inside = sorted(e for e in cuts if piece.low < e < piece.high and known[e] is not None)
        return [Window(low, high) for low, high in pairwise([piece.low, *inside, piece.high])]

    def _trimmed(self, piece: Window) -> Window:
        """Without the ends that are known to be empty."""
        (energies, counts), known = self._counts(), self._counter.known
        low, high = energies[counts == known[piece.low]], energies[counts == known[piece.high]]
        return Window(float(low[-1]), float(high[0]))

    def _counts(self) -> tuple[Array, Array]:
        pairs = sorted(pair for pair in self._counter.known.items() if pair[1] is not None)
        energies, counts = np.array(pairs).T
        return energies, counts

    def _levels(self, piece: Window) -> int:
        levels = self._counter.between(piece)
        assert levels is not None
        return levels

    def _wanted(self, piece: Window) -> int:
        """At most. Levels that are known to be nearer to the centre come first."""
        request, levels = self._request, self._levels(piece)
        if isinstance(request, Window):
            return levels
        energies, counts = self._counts()
        distance = max(piece.low - request.centre, request.centre - piece.high) * (1 + 1e-12)
        nearer = counts[abs(energies - request.centre) <= distance]
        return max(min(levels, request.count - int(np.ptp(nearer) if len(nearer) else 0)), 0)

    def _slice(self, piece: Window, is_mirrored: bool) -> Slice:
        levels, wanted, centre = self._levels(piece), self._wanted(piece), self._request.centre
        if levels <= wanted + 2 * _LEVELS_PER_COUNT:  # and then no further counts are needed
            return Slice(piece, levels, is_mirrored)
        centre = min(max(centre, piece.low), piece.high)
        return Slice(Nearest(wanted, centre, piece.low, piece.high), levels, is_mirrored)


def _next_square(
    inner: tuple[float, int], outer: list[tuple[float, int]], goal: float, in_vain: int
) -> float:
    """The number of levels grows as the squared radius, also beyond a gap."""
    (low, too_few), (high, too_many) = inner, outer[-1]
    if len(outer) > 1 and outer[-2][1] > too_many and not in_vain:
        secant = high - (too_many - goal) * (outer[-2][0] - high) / (outer[-2][1] - too_many)
        if secant > low:
            return secant
    share = 0.4871 if in_vain or (low and not too_few) else (goal - too_few) / (too_many - too_few)
    return low + min(max(share, 0.03), 0.9) * (high - low)
