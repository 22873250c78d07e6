"""The fields whose moments are taken: random phases, single sites, or plane waves."""

import itertools
import math
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from tfmpi import _arguments as check
from tfmpi._types import Array
from tfmpi._warnings import warn_on_first_rank
from tfmpi.errors import InputError
from tfmpi.model.declared_fields import RANDOM_VECTORS
from tfmpi.model.disorder import uniform_numbers
from tfmpi.model.system import System

_MAX_STRAY_WEIGHT = 0.01


@dataclass(frozen=True, eq=False)
class Vectors:
    """For sites and momenta, each point has one vector for each component of the spinor."""

    system: System
    kind: Literal["random", "sites", "momenta"]
    count: int
    points: Array

    def on(self, number: int, lines: range) -> Array:
        """As [line, y, component]. It does not depend on how the lines are shared out."""
        system, (nx, ny), size = self.system, self.system.lattice.size, self.system.spinor.size
        inside = system.lattice.inside(lines)
        if self.kind == "random":
            identity = system.seed, system.sample, RANDOM_VECTORS, number, nx, ny
            turns = uniform_numbers(identity, lines.start * ny * size, len(lines) * ny * size)
            chi = np.exp(2j * np.pi * turns).reshape(len(lines), ny, size)
            chi *= inside[..., None] / np.sqrt(system.lattice.sites)
            chi[..., system.spinor.sidebands != 0] = 0
            return chi
        point, place = divmod(number, len(system.spinor.central))
        (first, second), component = self.points[point], system.spinor.central[place]
        x, y = np.array(lines, int)[:, None], np.arange(ny)
        chi = np.zeros((len(lines), ny, size), complex)
        if self.kind == "sites":
            chi[..., component] = (x == first) & (y == second)
        else:
            wave = np.exp(
                1j * (first * system.rule.positions(nx)[x] + second * system.rule.positions(ny))
            )
            chi[..., component] = wave * inside / np.sqrt(system.lattice.sites)
        return chi


def vectors_for(system: System, count: Any, sites: Any, momenta: Any) -> Vectors:
    count = check.whole("vectors", count, most=check.MAX_COUNT)
    if sites is not None and momenta is not None:
        raise InputError("give either sites or momenta, and call again for the other.", "momenta")
    if sites is None and momenta is None:
        return Vectors(system, "random", count, np.empty((0, 2)))
    kind: Literal["sites", "momenta"] = "momenta" if sites is None else "sites"
    if sites is None:
        points = np.array(check.pairs(kind, momenta, "[[0, 0], [1, 0]]"))
    else:
        points = system.lattice.checked_sites(kind, sites)
    return Vectors(system, kind, len(points) * len(system.spinor.central), points)


def warn_of_unfit_momenta(system: System, momenta: Array, broadening: float) -> None:
    if system.has("flux"):
        warn_on_first_rank(
            "momenta in a hidden gauge",
            "in a magnetic field, the spectral function at given momenta depends on the gauge, "
            "which tfmpi chose for flux. To choose it yourself, give vector_potential instead.",
        )
        return
    lattice, charges = system.lattice, set(system.spinor.charges)
    for momentum, axis in itertools.product(momenta, filter(lattice.wraps, (0, 1))):
        k, size, twist, name = momentum[axis], lattice.size[axis], lattice.twist(axis), "xy"[axis]
        # The jump at the seam spreads the wave over the lattice's momenta, with tails of 1/m².
        misfit = max(math.sin((k * size - charge * twist) / 2) ** 2 for charge in charges)
        resolution = broadening / system.cone_speeds.max()  # as a momentum
        stray_weight = misfit * min(0.4 * math.pi / size / resolution, 1)
        nearest = k - math.remainder(k * size - twist, 2 * math.pi) / size
        if stray_weight > _MAX_STRAY_WEIGHT or abs(k - nearest) > 0.3 * resolution:
            way_out = (
                f"Give momenta (2π m + twist)/n{name}, such as {nearest:.10g}, or choose the "
                "size or the twist to fit."
            )
            if system.spinor.has_holes:
                way_out += " Holes have the opposite twist, so both fit only for 0 or π."
            warn_on_first_rank(
                "momenta that do not fit",
                f"the momentum k_{name} = {k:g} does not fit the lattice, so its spectral function "
                f"peaks at the energies of other momenta. {way_out}",
            )
            return
