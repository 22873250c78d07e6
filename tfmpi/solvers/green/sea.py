"""The filled sea of the physical cone alone, as a weighted sum over a few regulated models.

The gapped doubler has a charge and a spin of its own, and the regulator M also bends the physical
cone a little at high energies. All of that is odd in M, except for a part of the free energy.
"""

import itertools
from dataclasses import replace

import numpy as np
from scipy import special

from tfmpi._types import Array
from tfmpi.model.cell import AXES
from tfmpi.model.pencil import has_null_vectors
from tfmpi.model.system import System
from tfmpi.model.walls import open_links

Mixture = list[tuple[float, System]]

_TINY = 1e-4  # a regulator or a momentum whose square is negligible, and costs few digits
_TEETH = 2**13  # terms of a sawtooth's series
_HEAVY = 2.0  # a mass under which the physical cone follows the field from site to site


def for_densities(system: System) -> Mixture:
    """The mean over both signs of M."""
    return _scaled(system, {1: 0.5, -1: 0.5})


def for_free_energy(system: System) -> Mixture:
    """The limit M → 0 of a parabola. The cutoff leaves out the doubler's levels, unless they come
    down along a wall. So M must keep the wall's sign."""
    return _scaled(system, {1: 3, 2: -3, 3: 1})


def for_currents(system: System) -> Mixture:
    """The derivatives by the link phases have no limit on a vector without a physical field, as an
    even torus has. Tiny twists along the diagonals remove it, or else a tiny M of each sign."""
    mixture, lattice = for_free_energy(system), system.lattice
    if not has_null_vectors(system):
        return mixture
    found: Mixture = []
    for weight, each in mixture:
        if lattice.is_torus and not lattice.has_walls:
            momentum = np.array([lattice.twist(0), lattice.twist(1)]) / lattice.size
            shifts = itertools.product((_TINY, -_TINY), repeat=2)
            near = [replace(each, lattice=lattice.at_momentum(tuple(momentum + q))) for q in shifts]
        else:
            held = each.regulator.on(range(lattice.nx))
            near = [each.with_regulator(held._replace(mass=held.mass + m)) for m in (_TINY, -_TINY)]
        found += [(weight / len(near), one) for one in near]
    return found


def doubler_alone(system: System) -> tuple[System, Array] | None:
    """Walls of one sign fix the doubler's, so that no mean removes the charge that they give it.

    For those, this gives one cone whose doubler is the same, but whose physical charge is known:
    under a heavy mass it is half an electron for each flux quantum. That density comes with it.
    """
    sign, lines = system.regulator.sign, range(system.lattice.nx)
    angles = np.array(list(system.bare_walls.values()))
    if not (len(angles) and (sign * np.sin(angles) > 1e-9).all()):
        return None
    # Only an infinite-mass wall keeps charge conjugation, and so a neutral doubler without a field.
    is_charged = system.regulator.is_default and abs(np.cos(angles)).max() > 1e-9
    if len(for_densities(system)) == 1 and not is_charged:
        return None
    held = system.regulator.on(lines)
    given = dict(zip(("a_x", "a_y"), system.gauge.links(lines), strict=True))
    heavy = System(
        system.lattice.at_momentum((0, 0)),
        "link",
        system.wilson_mass,
        given | {"mass": sign * _HEAVY},
        order=system.order,
        is_sampled=True,
        held_regulator=held,
    )
    return heavy, sign * held.flux / (4 * np.pi) * system.lattice.inside(lines)


def _scaled(system: System, weights: dict[float, float]) -> Mixture:
    """With multiples of M, but not of its layer along a shape's edge, which is part of the wall."""
    lines = range(system.lattice.nx)
    if not system.regulator.acts() or not (bulk := system.regulator.in_the_bulk(lines).mass).any():
        return [(1.0, system)]
    held = system.regulator.on(lines)
    return [
        (weight, system.with_regulator(held._replace(mass=held.mass + (factor - 1) * bulk)))
        for factor, weight in weights.items()
    ]


def spin_of_the_pole(system: System) -> Array:
    """As [x, y, direction]. On a closed line of sites, a level passes from +∞ to −∞ whenever the
    phase θ round it takes a momentum through π. So the sea's spin along that line has a sawtooth in
    θ, which the Dirac equation lacks. The regulator rounds its teeth."""
    lattice, lines = system.lattice, range(system.lattice.nx)
    spin, n = np.zeros((*lattice.size, 3)), np.arange(1, _TEETH)
    for axis in filter(lattice.wraps, (0, 1) if system.scheme == "tangent" else ()):
        size, is_closed = lattice.size[axis], lattice.inside(lines).all(axis)
        phases = np.outer(system.gauge.links(lines)[axis].sum(axis) + np.pi * (size % 2), n)
        speeds = system.velocity.speeds(lines)[..., axis == AXES]
        upright = np.sqrt(speeds.prod(-1)) / speeds.mean(-1)  # which a tilt makes less than 1
        z = np.outer((abs(system.regulator.on(lines).mass) * upright).sum(axis) / 2, n) + 1e-100
        teeth = (np.sin(phases) * z * special.k1(z)) @ (2 / (np.pi * n * size)) * is_closed
        spin[..., axis] = np.sign(system.cones).sum() * np.expand_dims(teeth, axis)
    return spin


def without_stripes(system: System, local: Array) -> Array:
    """Of [x, y, ...]. Under a tilt, the deep sea fills the two sites of a block unequally, on any
    lattice. So the slope within each block is taken from the means of its neighbours."""
    if system.order == 2 or not system.velocity.is_tilted:
        return local
    lattice, offset = system.lattice, system.rule.positions(2)[1] - 0.5
    for axis in (0, 1):
        sites = np.moveaxis(local, axis, 0)
        means, links = (sites[::2] + sites[1::2]) / 2, open_links(lattice, range(lattice.nx), axis)
        onward = np.moveaxis(links[1], axis, 0)[1::2, :, None, None]
        steps = (np.roll(means, -1, axis=0) - means) * onward
        neighbours = np.maximum(1.0 * onward + np.roll(onward, 1, axis=0), 1)
        change = offset * (steps + np.roll(steps, 1, axis=0)) / (2 * neighbours)
        both = np.stack([means - change, means + change], axis=1)
        local = np.moveaxis(both.reshape(sites.shape), 0, axis)
    return local
