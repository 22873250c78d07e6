"""Guesses at numbers of levels from Weyl's law. They size memory and first tries, never results."""

import math

import numpy as np

from tfmpi._types import Array
from tfmpi.model.schemes import SCHEMES
from tfmpi.model.system import System
from tfmpi.solvers.spectrum.request import Nearest, Request


def weyl_count(system: System, energies: Array) -> Array:
    """The number of levels of the clean model between zero and each energy, with its sign."""
    total = np.zeros(np.shape(energies))
    for flavour, offset in zip(system.spinor.flavours, _offsets(system), strict=True):
        speed = abs(flavour.velocity) * system.velocity.typical
        total += _of_one_cone(system, (energies + offset) / speed)
    return total


def _offsets(system: System) -> Array:
    """By which each flavour's Dirac point lies below zero. They cancel in pairs."""
    return system.spinor.sidebands[::2] * (system.drive.frequency if system.drive else 0.0)


def _of_one_cone(system: System, energies: Array) -> Array:
    scheme, sizes = SCHEMES[system.scheme], abs(energies)
    if system.is_tangent:
        momenta = system.rule.momentum(sizes)
        share = momenta**2 / (4 * math.pi) * (1 + 0.03 * momenta**2)
    else:
        share = np.maximum(scheme.cones * sizes**2 / (4 * math.pi), (sizes / scheme.band_edge) ** 2)
    return np.asarray(np.sign(energies) * np.minimum(share, 1) * system.lattice.sites)


def expected_levels(system: System, request: Request) -> int:
    if isinstance(request, Nearest):
        return request.count
    low, high = weyl_count(system, np.array([request.low, request.high]))
    return math.ceil(float(high - low))


def expected_radius(system: System, request: Nearest) -> float:
    """How far the wanted levels reach from the centre."""
    cones = SCHEMES[system.scheme].cones * sum(f.velocity**-2 for f in system.spinor.flavours)
    share = math.pi * request.count / (system.lattice.sites * cones) * system.velocity.typical**2
    distance = abs(request.centre + _offsets(system)).mean()
    return min(math.sqrt(2 * share), share / float(np.clip(distance, 1e-9, 1)))
