"""Turns a request into slices of energy with known numbers of levels, by counting.

Each slice gets one shift. So it must hold few levels, and these must not be a small part of a
cluster that is as far from the shift as they are, as at the edge of a band.

A count *stalls* if it tells nothing new, as in a gap or at a degenerate level.
"""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from tfmpi._types import Array
from tfmpi.solvers.spectrum.counting import LevelCounter
from tfmpi.solvers.spectrum.plan import Plan, expected_radius, weyl_count
from tfmpi.solvers.spectrum.request import INFINITE, Nearest, Request, Window, resolution

_UNCUT = 1e-3  # a window that is not cut can be so much narrower than a slice
_LEVELS_PER_WINDOW = 10  # that cost as much to find as the counts at a window's two ends
_MAX_STALLS = 4  # of one piece, since no count splits a degenerate level
# Levels often lie on round values and halfway between, so counts keep a little off those.
_HALF, _MARGIN = 0.4871, 1.093
# The share of a symmetric window that is solved on both sides, since zero modes mirror each other.
_MIDDLE = 0.0137


class Slice(NamedTuple):
    request: Request  # a Window, or a Nearest if only some of its levels are wanted
    is_mirrored: bool  # it also stands for the levels at −E


class _Probe(NamedTuple):
    radius: float
    levels: int  # within that radius of the centre


class Bracket:
    """All ranks take part.

    window: holds all wanted levels, which are `levels` in number.
    core: the part of it whose levels are all to be found. What lies beyond is a dense shell.
    """

    def __init__(self, request: Request, plan: Plan, counter: LevelCounter) -> None:
        self._system, self._request = counter.system, request
        self._plan, self._counter = plan, counter
        if isinstance(request, Nearest):
            self.core, self.window = self._around_centre(request)
            self.levels = min(self._levels(self.window), request.count)
        else:
            self.core = self.window = self._widened(request)
            self.levels = self._levels(self.window)

    def slices(self) -> list[Slice]:
        core, window, best = self.core, self.window, self._plan.levels_per_slice
        if core is None or best is None:
            return self._partial_slices([window], nearer=0, is_mirrored=False)
        shells = []
        if core != window:
            shells = [Window(window.low, core.low), Window(core.high, window.high)]
        pieces, middle = [core], math.inf
        can_mirror = self._plan.symmetry == "mirror" and core.high > _min_width(0) / _MIDDLE
        if can_mirror and (shells or self._cuts(core, best, 0)):
            radius = math.tan(_MIDDLE * math.atan(core.high))
            middle = self._widened(Window(-radius, radius)).high
            pieces, shells = [Window(-middle, middle), Window(middle, core.high)], shells[1:]
        # All groups get as many slices, unless those would be tiny.
        total, groups = sum(map(self._levels, pieces)), self._plan.layout.groups
        size = max(total / (max(round(total / (best * groups)), 1) * groups), best / 3)
        whole = [Slice(piece, piece.low >= middle) for piece in self._subdivided(pieces, size)]
        return whole + self._partial_slices(shells, self._levels(core), middle < math.inf)

    def _partial_slices(self, pieces: list[Window], nearer: int, is_mirrored: bool) -> list[Slice]:
        """Slices that need not be solved whole, since so many levels are nearer to the centre."""
        slices, request = [], self._request
        for piece in pieces:
            levels = self._levels(piece)
            part: Request = piece
            wanted = request.count - nearer if isinstance(request, Nearest) else levels
            # A part needs counts of its own, which cost more where the separators are thick.
            if levels > wanted + _LEVELS_PER_WINDOW * (1 + sum(self._system.reach)):
                centre = min(max(request.centre, piece.low), piece.high)
                part = Nearest(wanted, centre, piece.low, piece.high)
            if levels:
                slices.append(Slice(part, is_mirrored))
        return slices

    def _widened(self, window: Window) -> Window:
        """A little, since a user's edges often lie on a level."""
        low, high = np.clip([window.low, window.high], -INFINITE, INFINITE).tolist()
        margins = [_MARGIN * _min_width(e) for e in (low, high)]
        return self._counter.countable(Window(low - margins[0], high + margins[1]), min(margins))

    def _around_centre(self, request: Nearest) -> tuple[Window | None, Window]:
        """The core and the window, by a search for the radius that holds the wanted levels."""
        count, centre, best = request.count, request.centre, self._plan.levels_per_slice
        is_one_slice = best is None or count <= 1.4 * best
        spare = 2 * count + 10 if is_one_slice else max(count // 16, 10)
        goal = count + min(spare / 2, count / 4 + 4)
        radius = expected_radius(self._system, Nearest(round(goal), centre))
        if self._system.hoppings and is_one_slice:  # whose counts cost ten times as much
            plain = self._counter.without_hoppings()
            for _ in range(2):
                levels = plain.between(Window(centre - radius, centre + radius)) or count
                radius *= min(((count + 4) / levels) ** 0.7, 2)
        inner, stalls = _Probe(0.0, 0), 0  # the widest that holds too few
        outer: list[_Probe] = []  # those that hold too many, the narrowest last
        core: Window | None = None
        while True:
            probed = self._counter.countable(
                Window(centre - radius, centre + radius), 1e-4 * radius
            )
            probe = _Probe(probed.high - centre, self._levels(probed))
            if count <= probe.levels <= count + spare or (probe.levels >= count and best is None):
                needs_cuts = (
                    not is_one_slice or self._cuts_beside_clusters(probed) or _is_wide(probed)
                )
                return (probed if needs_cuts else None), probed
            is_new = not outer or probe.levels not in (inner.levels, outer[-1].levels)
            stalls = 0 if is_new else stalls + 1
            if probe.levels < count:
                inner, core = probe, probed
            else:
                outer.append(probe)
                window = probed
            if not outer:
                if radius > 2 * INFINITE:
                    return probed, probed
                # Far outside the band, the radius grows ever faster.
                radius *= min((goal / max(probe.levels, 1)) ** 0.6, 3) * max(1, radius / 30) ** 0.5
                continue
            if stalls * _LEVELS_PER_WINDOW > outer[-1].levels - count:
                return window, window  # finding them all costs no more than the search has
            min_width = _min_width(abs(centre) + radius) * (1 if core else _UNCUT)
            if outer[-1].radius - inner.radius < max(min_width, 100 * resolution(centre)):
                return core, window
            radius = _next_radius(inner, outer, goal, stalls)

    def _subdivided(self, pieces: list[Window], size: float) -> list[Window]:
        """Round after round, so that the groups can share each round's counts."""
        done, left = [], [(piece, 0) for piece in pieces]
        while left := [(self._trimmed(piece), n) for piece, n in left if self._levels(piece)]:
            self._counter.below([e for pair in left for e in self._margins_to_count(*pair)])
            cuts = [self._cuts(piece, size, stalls) for piece, stalls in left]
            self._counter.below([energy for some in cuts for energy in some])
            parents, left = left, []
            known = self._counter.known
            for (piece, stalls), some in zip(parents, cuts, strict=True):
                inside = sorted(
                    e for e in some if piece.low < e < piece.high and known[e] is not None
                )
                if not inside:
                    done.append(piece)
                    continue
                for ends in pairwise([piece.low, *inside, piece.high]):
                    is_whole = self._levels(Window(*ends)) == self._levels(piece)
                    left.append((Window(*ends), stalls + 1 if is_whole else 0))
        return sorted(done, key=lambda piece: piece.low)

    def _cuts(self, piece: Window, size: float, stalls: int) -> list[float]:
        low, high, levels = piece.low, piece.high, self._levels(piece)
        if _is_wide(piece):
            return [math.sinh(_HALF * math.asinh(low) + (1 - _HALF) * math.asinh(high))]
        if high - low < _min_width(low):
            return []
        if cuts := self._cuts_beside_clusters(piece):
            return cuts
        # The more levels stay together, the more it pays to find out whether they really must.
        if levels <= 1.4 * size or stalls >= _MAX_STALLS * max(levels / (3 * size), 1):
            return []
        parts = max(round(levels / size), 2)
        return self._even_cuts(piece, min(parts, 3) if stalls else parts)

    def _cuts_beside_clusters(self, piece: Window) -> list[float]:
        """Cuts that part the levels beside a cluster from the others."""
        cuts, levels = [], self._levels(piece)
        for edge, margin in _margins(piece):
            beyond = np.ptp(np.interp([edge, edge + margin], *self._counts()))
            if _is_cluster(beyond, levels):
                cuts += [edge - margin, edge - margin * 3 * levels / beyond]
        return cuts

    def _margins_to_count(self, piece: Window, stalls: int) -> list[float]:
        """Levels that are few, or stay together, may lie in a gap and beside a band."""
        levels = self._levels(piece)
        energies, counts = self._counts()
        clean = np.ptp(weyl_count(self._system, np.array([piece.low, piece.high])))
        if not (stalls or _is_cluster(clean / 6, levels)):
            return []
        unknown = []
        for edge, margin in _margins(piece):
            farther = abs(counts - self._counter.known[edge])[(energies - edge) / margin > 0.99]
            if _is_cluster(farther.min(initial=np.inf), levels):
                unknown.append(edge + margin)
        return unknown

    def _even_cuts(self, piece: Window, parts: int) -> list[float]:
        """By the counts that are known, and between these by the density of the clean model."""
        energies = np.linspace(piece.low, piece.high, 50 * parts)
        known, counts = self._counts()
        slope = (0.1 * np.ptp(weyl_count(self._system, energies)) + 1) / (piece.high - piece.low)
        clean = [weyl_count(self._system, some) + slope * some for some in (energies, known)]
        below = np.interp(clean[0], clean[1], counts)
        shares = (np.arange(1, parts) + 1 - 2 * _HALF) / parts
        return list(np.interp(below[0] + shares * np.ptp(below), below, energies).tolist())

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


def _min_width(energy: float) -> float:
    """The narrowest slice. States on both sides of closer cuts would not be orthogonal."""
    return max(1e-5, 1e-8 * abs(energy))


def _margins(piece: Window) -> list[tuple[float, float]]:
    """Each edge, and how far beyond it other levels slow the search."""
    tenth = (piece.high - piece.low) / 10
    return [(piece.low, -tenth), (piece.high, tenth)]


def _is_cluster(others: float, levels: int) -> bool:
    return bool(others > 3 * levels + 20)


def _is_wide(piece: Window) -> bool:
    """Whether its lower levels would lose their accuracy to a shift in its middle."""
    return piece.high - piece.low > 4 * max(piece.low, -piece.high, 1)


def _next_radius(inner: _Probe, outer: list[_Probe], goal: float, stalls: int) -> float:
    """The number of levels grows as the squared radius, also beyond a gap."""

    def through(a: _Probe, b: _Probe) -> float:
        return b.radius**2 + (goal - b.levels) * (a.radius**2 - b.radius**2) / (a.levels - b.levels)

    low, high = inner.radius**2, outer[-1].radius ** 2
    if stalls:  # there is a gap or a degenerate level in between
        return math.sqrt(low + _HALF * (high - low)) if low else outer[-1].radius / 30
    if len(outer) > 1 and outer[-2].levels > outer[-1].levels and through(*outer[-2:]) > low:
        return math.sqrt(through(*outer[-2:]))
    share = _HALF if low and not inner.levels else (through(inner, outer[-1]) - low) / (high - low)
    return math.sqrt(low + min(max(share, 0.03), 0.9) * (high - low))
