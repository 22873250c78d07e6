"""The bands of a uniform crystal that has the fields of one site, and the terms that bend them."""

import bisect
import itertools

import numpy as np

from tfmpi._types import Array
from tfmpi.errors import InputError
from tfmpi.model.cell import SIGMAS
from tfmpi.model.fields import Field, chunks
from tfmpi.model.momentum import Hopping
from tfmpi.model.system import System
from tfmpi.model.velocity import NAMES

_MOMENTA = 96  # along each axis of the zone
_COARSER = 1.05 ** np.arange(1, 256)

Site = tuple[int, int]


class BentBand(InputError):
    """coarsening: the factor on the lattice constant that avoids it."""

    coarsening: float


def value_at(field: Field, site: Site) -> float:
    """Without disorder, of which one site says nothing."""
    return float(field.without_disorder.on(range(site[0], site[0] + 1))[0, site[1]])


def cones_at(system: System, site: Site, kx: Array, ky: Array) -> Array:
    """The kinetic term of the electrons of tangent fermions, as [momentum, row, column]."""
    v_x, v_y, b_x, b_y = (value_at(system.fields[name], site) for name in NAMES)
    along = [v_x * SIGMAS[0] + b_x * np.eye(2), v_y * SIGMAS[1] + b_y * np.eye(2)]
    matrices = [np.kron(np.diag(system.cones), matrix) for matrix in along]
    return np.tensordot(2 * np.tan(np.column_stack([kx, ky]) / 2), matrices, 1)


def hops_at(system: System, site: Site, kx: Array, ky: Array, coarsening: float = 1.0) -> Array:
    """Their terms with momentum, likewise."""
    size = 2 * len(system.cones)
    total = np.zeros((len(kx), size, size), complex)
    for term in system.hoppings:
        matrix = value_at(term.field, site) * term.matrix[:size, :size]
        total += term.at(kx, ky, coarsening)[:, None, None] * matrix
    return total


def refuse_bent_bands(system: System) -> None:
    """Such a band would add a Fermi surface, or more cones, far from k = 0."""
    if not system.hoppings:
        return
    k = 2 * np.pi * (np.arange(_MOMENTA) + 0.5) / _MOMENTA - np.pi
    kx, ky = np.repeat(k, _MOMENTA), np.tile(k, _MOMENTA)
    # A further cone may lie between the momenta, where a band has sunk by no more than this.
    least = np.minimum(2 * (k[1] - k[0]) / np.hypot(kx, ky), 0.5)[:, None]

    def energies(site: Site, coarsening: float) -> Array:
        """How far the two bands nearest to the node lie below it, and above it."""
        h = cones_at(system, site, kx, ky) + hops_at(system, site, kx, ky, coarsening)
        return np.asarray(np.linalg.eigvalsh(h)[:, len(system.cones) + np.array([-1, 0])] * [-1, 1])

    linear = {site: energies(site, np.inf) for site in sorted(_extreme_sites(system))}
    for x, y in (site for site in linear if linear[site].min() <= 0):
        problem = f"at x = {x}, y = {y} these tip the cone over. Keep the terms that are linear "
        raise InputError(problem + "in k below the velocity.", "terms")

    def bent(coarsening: float) -> list[Site]:
        return [s for s in linear if (energies(s, coarsening) < least * linear[s]).any()]

    if not (sites := bent(1)):
        return
    place = bisect.bisect(_COARSER, False, hi=len(_COARSER) - 1, key=lambda n: not bent(n))
    factor = float(f"{1.005 * _COARSER[place]:.3g}")
    error = BentBand(
        f"at x = {sites[0][0]}, y = {sites[0][1]} these bend a band back to the node's energy, "
        "far from k = 0, where the expansion in k no longer holds.\nUse a lattice constant at "
        f"least {factor:g} times as large, on which the same material has smaller terms.",
        "terms",
    )
    error.coarsening = factor
    raise error


def _extreme_sites(system: System) -> set[Site]:
    """Where each term is largest and smallest, against the slowest wave there."""
    lattice = system.lattice
    extremes: dict[tuple[Hopping, int], tuple[float, Site]] = {}
    for lines in chunks(lattice.size, 2**16):
        v_x, v_y, b_x, b_y = (system.fields[name].without_disorder.on(lines) for name in NAMES)
        inside = np.argwhere(lattice.inside(lines))
        slowest = np.minimum(v_x - abs(b_x), v_y - abs(b_y))[*inside.T]
        for term, sign in itertools.product(system.hoppings, (1, -1) if len(inside) else ()):
            sizes = sign * term.field.without_disorder.on(lines)[*inside.T] / slowest
            line, y = inside[sizes.argmax()]
            found = sizes.max(), (lines[line], int(y))
            extremes[term, sign] = max(extremes.get((term, sign), found), found)
    # No monomial exceeds the tangent, so that weak terms need no closer look.
    weights = {t: np.linalg.norm(t.matrix, 2) * abs(t.polynomial).sum() for t in system.hoppings}
    most = sum(weights[t] * max(extremes[t, 1][0], extremes[t, -1][0]) for t in weights)
    is_weak = most < 0.9 * min(map(abs, system.cones)) and not system.velocity.is_tilted
    return set() if is_weak else {site for _, site in extremes.values()}
