"""The filled sea of the physical cone alone, as a weighted sum over a few regulated models.

The gapped doubler has a charge and a spin of its own, and the regulator M also bends the physical
cone a little at high energies. All of that is odd in M, except for a part of the free energy.
"""

import itertools
from dataclasses import replace

import numpy as np

from tfmpi._types import Array
from tfmpi.model.cell import AXES
from tfmpi.model.gauge import reduced
from tfmpi.model.pencil import has_null_vectors
from tfmpi.model.system import System
from tfmpi.model.walls import wall_angles

Mixture = list[tuple[float, System]]

_TINY = 1e-4  # a regulator or a momentum whose square is negligible, and costs few digits
_TEETH, _FLAT = 32, 20.0  # on each side of the nearest, and a rounding that leaves none
_STRIPES = 0.22, 0.135  # per flux quantum, as a polynomial in the field. Fitted on a torus
NO_CUTOFF = 1e4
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


def spurious_spin(system: System) -> Array:
    """As [x, y, direction]: that of the deepest levels, which the Dirac equation lacks."""
    spin = stripes(system)[1]
    for axis in filter(system.lattice.wraps, (0, 1) if system.scheme == "tangent" else ()):
        spin[..., axis] += _sawtooth(system, axis)
    return spin


def stripes(system: System) -> tuple[Array, Array]:
    """Of the density and of the spin. At the fourth order, a field gives the two rows of a block
    opposite spins along the rows. They carry no current, so under a tilt they have a charge too."""
    lattice, lines = system.lattice, range(system.lattice.nx)
    if system.order == 2 or system.scheme != "tangent":
        return np.zeros(lattice.size), np.zeros((*lattice.size, 3))
    flux, speeds = system.regulator.on(lines).flux, system.velocity.speeds(lines)
    size = np.sign(system.cones).sum() * flux / (2 * np.pi) * np.polyval(_STRIPES, abs(flux))
    x, y = (-1) ** np.indices(lattice.size) * size * lattice.inside(lines)
    forwards, backwards = speeds[..., ::2], speeds[..., 1::2]
    t_x, t_y = np.moveaxis((forwards - backwards) / (forwards + backwards), -1, 0)
    return t_y * x - t_x * y, np.stack([y - t_x * t_y * x, t_x * t_y * y - x, 0 * x], axis=-1)


def _sawtooth(system: System, axis: int) -> Array:
    """On a closed line of sites, a level passes from +∞ to −∞ whenever the phase θ round it takes a
    momentum through π. So the spin along that line has a tooth there. A regulator rounds it."""
    lattice, lines, size = system.lattice, range(system.lattice.nx), system.lattice.size[axis]
    speeds = system.velocity.speeds(lines)[..., axis == AXES] * np.ones((*lattice.size, 1))
    velocity, upright = speeds.mean(-1), np.sqrt(speeds.prod(-1)) / speeds.mean(-1)
    theta = _phases_from_the_pole(system, axis)
    rounding = np.minimum((abs(system.regulator.on(lines).mass) * upright).sum(axis) / 2, _FLAT)
    turns = theta[:, None] + 2 * np.pi * np.arange(-_TEETH, _TEETH + 1)
    distances = np.hypot(turns, rounding[:, None]) + 1e-20
    # The highest level, and the share of the channel nearest to the other axis's pole that is left.
    energies = (4 if system.order == 2 else 3) * size * velocity.mean(axis)[:, None] / distances
    reach = np.hypot(size * _from_the_pole(system, 1 - axis), rounding) + 1e-30
    shares = 1 - (1 - 1 / np.hypot(1, turns / reach[:, None])) / lattice.size[1 - axis]
    kept = sum(np.sign(c) / (1 + (c * energies / NO_CUTOFF) ** 8) for c in system.cones)
    terms = turns / distances * shares * kept
    # The farthest term fades out as θ goes to ±π, which gives the slope between the teeth.
    farthest = np.where(theta > 0, terms[:, -1], terms[:, 0])
    teeth = terms.sum(axis=1) - abs(theta) / np.pi * farthest
    teeth *= lattice.inside(lines).all(axis)
    return np.asarray(np.expand_dims(teeth / velocity.sum(axis), axis) * velocity)


def _from_the_pole(system: System, axis: int) -> float:
    """How far the nearest momentum along this axis lies from π, if that is a good number."""
    lattice, size = system.lattice, system.lattice.size[axis]
    if lattice.region or abs(system.gauge.flux(range(lattice.nx))).max() > 1e-11:
        return np.inf
    if not lattice.wraps(axis):
        return float(abs(reduced(np.sum(wall_angles(lattice, axis)))) / (2 * size))
    return float(abs(_phases_from_the_pole(system, axis)[0]) / size)


def _phases_from_the_pole(system: System, axis: int) -> Array:
    """Round each line along this axis. They are 0 where a momentum is π."""
    phases = system.gauge.links(range(system.lattice.nx))[axis].sum(axis)
    return reduced(phases + np.pi * (system.lattice.size[axis] % 2))
