"""The bands of a uniform crystal that has the fields of one site, and the terms that bend them."""

import bisect

import numpy as np

from tfmpi._types import Array
from tfmpi.errors import InputError, LatticeTooFine
from tfmpi.model.cell import SIGMAS
from tfmpi.model.fields import Field
from tfmpi.model.system import System
from tfmpi.model.velocity import NAMES

_MOMENTA = 96  # along each axis of the zone
_COARSER = 1.05 ** np.arange(1, 256)

Site = tuple[int, int]


def value_at(field: Field, site: Site) -> float:
    """Without disorder, of which one site says nothing."""
    return float(field.without_disorder.on(range(site[0], site[0] + 1))[0, site[1]])


def cones_at(system: System, site: Site, kx: Array, ky: Array) -> Array:
    """The kinetic term of the electrons of tangent fermions, as [momentum, row, column]."""
    v_x, v_y, b_x, b_y = (value_at(system.fields[name], site) for name in NAMES)
    along = [v_x * SIGMAS[0] + b_x * np.eye(2), v_y * SIGMAS[1] + b_y * np.eye(2)]
    matrices = [np.kron(np.diag(system.cones), matrix) for matrix in along]
    return np.tensordot(system.rule.energy(np.column_stack([kx, ky])), matrices, 1)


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

    linear = {site: energies(site, np.inf) for site in _extreme_sites(system)}
    has_linear = any(term.polynomial[(1, 0), (0, 1)].any() for term in system.hoppings)
    for x, y in linear if has_linear else ():
        speeds = abs(np.linalg.eigvalsh(cones_at(system, (x, y), kx, ky))).min(axis=1)
        if (speeds <= abs(np.linalg.eigvalsh(hops_at(system, (x, y), kx, ky, np.inf))).T).any():
            problem = (
                f"at x = {x}, y = {y} the terms that are linear in k exceed the velocity, and "
            )
            raise InputError(problem + "may tip the cone over. Use velocity and tilt.", "terms")

    def bent(coarsening: float) -> list[Site]:
        return [s for s in linear if (energies(s, coarsening) < least * linear[s]).any()]

    if not (sites := bent(1)):
        return
    place = bisect.bisect(_COARSER, False, hi=len(_COARSER) - 1, key=lambda n: not bent(n))
    factor = float(f"{1.005 * _COARSER[place]:.3g}")
    error = LatticeTooFine(
        f"at (x, y) = {sites[0]} these bend a band back to the node's energy, where the expansion "
        f"in k no longer holds.\nUse a lattice constant at least {factor:g} times as large.",
        "terms",
    )
    error.coarsening = factor
    raise error


def _extreme_sites(system: System) -> list[Site]:
    """Where each term is largest and smallest, against the slowest wave there."""
    inside = np.argwhere(system.lattice.inside(range(system.lattice.nx)))
    v_x, v_y, b_x, b_y = (system.fields[name].without_disorder.whole() for name in NAMES)
    slowest, places = np.minimum(v_x - abs(b_x), v_y - abs(b_y))[*inside.T], set()
    for term in system.hoppings:
        sizes = term.field.without_disorder.whole()[*inside.T] / slowest
        places |= {sizes.argmin(), sizes.argmax()}
    return [(x, y) for x, y in inside[sorted(places)].tolist()]
