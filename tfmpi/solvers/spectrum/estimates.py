"""Guesses at numbers of levels from Weyl's law. They size memory and first tries, never results."""

import math

import numpy as np

from tfmpi._types import Array
from tfmpi.model.schemes import SCHEMES
from tfmpi.model.system import System
from tfmpi.solvers.spectrum.request import Nearest, Request


def weyl_count(system: System, energies: Array) -> Array:
    """The number of levels of the clean model between zero and each energy, with its sign."""
    speeds = [abs(flavour.velocity) * system.velocity.typical for flavour in system.spinor.flavours]
    return np.asarray(sum(_of_one_cone(system, energies / speed) for speed in speeds))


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
    return min(math.sqrt(2 * share), share / min(max(abs(request.centre), 1e-9), 1))
