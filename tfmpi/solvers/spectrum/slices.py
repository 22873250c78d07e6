"""Cuts a request for many levels into slices of energy, each for a shift of its own."""

import math
from collections.abc import Callable
from itertools import pairwise

import numpy as np

from tfmpi.model.system import System
from tfmpi.parallel.comm import Comm
from tfmpi.solvers.spectrum.algorithm import levels_per_slice, max_unsliced_levels
from tfmpi.solvers.spectrum.counting import LevelCounter
from tfmpi.solvers.spectrum.estimates import expected_radius, weyl_count
from tfmpi.solvers.spectrum.request import Levels, Nearest, Request, Window

_MAX_ENERGY = 1e7  # the search for a number of levels ends here

# Solves the requests, and gives the pieces of the spectrum that they find to all ranks.
SolveAll = Callable[[list[Request]], list[Levels]]


def needs_slices(model: System, count: int) -> bool:
    return count > max_unsliced_levels(model)


class Slicer:
    """Goes by counts where it can, and by estimates otherwise. All ranks of `comm` take part."""

    def __init__(self, model: System, comm: Comm, counter: LevelCounter, groups: int) -> None:
        self._model, self._comm, self._counter, self._groups = model, comm, counter, groups

    def widened(self, window: Window) -> Window:
        """With edges that keep clear of a level on the given ones, so that they can be counted."""
        edges = np.array([window.low, window.high])
        scales = np.minimum(window.high - window.low, np.maximum(abs(edges), 0.1))
        margins = np.maximum(1e-3 * scales, 1e-7) * [-1.093, 1.093]
        for factor in (1, 13, 169):
            low, high = (edges + factor * margins).tolist()
            if self._counter.between(self._comm, (low, high)) is not None:
                return Window(low, high)
        return Window(*(edges + margins).tolist())

    def cut(self, window: Window) -> list[Request]:
        """Slices that hold all levels of the window. Empty stretches are left out."""
        is_counted = self._counter.between(self._comm, (window.low, window.high)) is not None
        below = self._below([window.low, window.high], is_counted)
        total = below[window.high] - below[window.low]
        size = self._slice_size(total)
        # A degenerate level cannot be cut, so a few rounds have to do.
        for _ in range(4 if is_counted else 1):
            cuts = [
                energy
                for low, high in pairwise(sorted(below))
                for energy in self._cuts(Window(low, high), below[high] - below[low], size)
            ]
            below |= self._below(cuts, is_counted)
        slices: list[Request] = []
        for low, high in pairwise(sorted(below)):
            if is_counted and below[high] == below[low]:
                continue
            if slices and slices[-1].high == low:
                joined = Window(slices[-1].low, high)
                if below[high] - below[joined.low] <= 1.2 * size and not _is_wide(joined):
                    slices[-1] = joined
                    continue
            slices.append(Window(low, high))
        return slices

    def nearest(
        self, request: Nearest, solve_window: Callable[[Window], list[Levels]], solve: SolveAll
    ) -> list[Levels]:
        """Pieces that hold the wanted levels, or all that there are."""
        centre = request.centre
        inner, outer = self._radii(request)
        if not inner:  # they all lie in one cluster
            return solve([request])
        pieces = solve_window(Window(centre - inner, centre + inner))
        while inner < _MAX_ENERGY:
            lacking = request.count - sum(len(piece.energies) for piece in pieces)
            if lacking <= 0:
                break
            below = Nearest(lacking, centre - inner, centre - outer, centre - inner)
            above = Nearest(lacking, centre + inner, centre + inner, centre + outer)
            pieces += solve([below, above])
            inner, outer = outer, 2 * outer
        return pieces

    def _radii(self, request: Nearest) -> tuple[float, float]:
        """A radius that holds the wanted levels and few more, if one is found. Otherwise it holds
        fewer, and the second radius is the next to try."""
        count, centre = request.count, request.centre
        radius = 1.05 * expected_radius(self._model, request)
        inner, outer, inside, outside = 0.0, math.inf, 0, 0
        spare, narrowings = max(count // 8, 8), 0
        while narrowings < 6 and radius < _MAX_ENERGY:
            found = self._counter.between(self._comm, (centre - radius, centre + radius))
            if found is None:
                break
            if count <= found <= count + spare:
                return radius, 2 * radius
            if found < count:
                inner, inside = radius, found
            else:
                outer, outside = radius, found
            goal = count + spare / 2
            if math.isinf(outer):
                radius *= min((goal / max(found, 1)) ** 0.6, 3)
                continue
            narrowings += 1
            # The count grows as the area of a disc, unless there is a gap or a degenerate level.
            share = (goal - inside) / (outside - inside)
            share = min(max(share, 0.1), 0.9) if narrowings < 3 else 0.4871
            radius = math.sqrt(inner**2 + share * (outer**2 - inner**2))
        return (inner or radius, 1.5 * radius) if math.isinf(outer) else (inner, outer)

    def _slice_size(self, total: float) -> float:
        """All groups get as many slices, unless those would be tiny."""
        best = levels_per_slice(self._model)
        count = max(round(total / (best * self._groups)), 1) * self._groups
        return max(total / count, best / 3)

    def _cuts(self, window: Window, levels: float, size: float) -> list[float]:
        """Energies that part the window's levels evenly, as far as the clean model can tell."""
        parts = round(levels / size) if levels > 1.4 * size else 1
        if levels and _is_wide(window):
            parts = max(parts, 4)
        if parts < 2 or window.high - window.low < 1e-5 * max(1, abs(window.low)):
            return []
        angles = np.linspace(math.atan(window.low), math.atan(window.high), 50 * parts)
        below = weyl_count(self._model, np.tan(angles))
        below += np.linspace(0, 0.1 * np.ptp(below) + 1, len(angles))
        # Not quite evenly: the middle of a symmetric window is often a level.
        shares = (np.arange(1, parts) + 0.0317) / parts
        return list(np.tan(np.interp(below[0] + shares * np.ptp(below), below, angles)).tolist())

    def _below(self, energies: list[float], is_counted: bool) -> dict[float, float]:
        if not is_counted:
            return dict(zip(energies, weyl_count(self._model, np.array(energies)), strict=True))
        counts = self._counter.below(self._comm, energies)
        return {e: count for e, count in zip(energies, counts, strict=True) if count is not None}


def _is_wide(window: Window) -> bool:
    """Whether a shift in its middle would be far from one end, compared with the other."""
    reaches = window.centre - window.low, window.high - window.centre
    return max(reaches) > 4 * min(reaches) or min(reaches) > 10 * max(abs(window.centre), 1)
