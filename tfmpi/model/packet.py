"""Gaussian wave packets."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from tfmpi import _arguments as check
from tfmpi._types import Array
from tfmpi.errors import InputError
from tfmpi.model.bloch import cones_at, hops_at, value_at
from tfmpi.model.lattice import Lattice, Wall
from tfmpi.model.schemes import SCHEMES, Tangent
from tfmpi.model.spinor_form import SiteForm, SpinorForm
from tfmpi.model.system import System


@dataclass(frozen=True, eq=False)
class WavePacket:
    """exp(i k·r − r²/2w²) about `centre`, times a spinor.

    centre: (x, y), in sites.
    momentum: k, in units of 1/a. In a magnetic field it is the kinetic momentum.
    width: w in sites, or a pair for x and y.
    spinor: a number for each component, or two for the electrons of the first cone. By default,
        that cone's spinor of positive energy at momentum k.

    >>> packet = tf.WavePacket(centre=(10, 10), momentum=(0.5, 0), width=3)
    """

    centre: tuple[float, float]
    momentum: tuple[float, float]
    width: Any
    spinor: Any = None

    def __post_init__(self) -> None:
        vars(self).update(
            width=check.listed(self.width),
            centre=check.pair("centre", self.centre),
            momentum=check.pair("momentum", self.momentum),
            spinor=None if self.spinor is None else _checked_spinor(self.spinor),
        )
        _widths(self.width)
        largest = max(map(abs, self.momentum))
        if largest >= np.pi or not (largest or self.spinor):
            raise InputError(
                "a packet needs a direction, inside the Brillouin zone. Give components between "
                "-π and π, and a spinor if both are zero.",
                "momentum",
                self.momentum,
            )


def _checked_spinor(given: Any) -> tuple[complex, ...]:
    try:
        values = np.array(check.listed(given), complex)
    except (TypeError, ValueError):
        values = np.array(np.nan)
    if values.ndim != 1 or not 0 < np.linalg.norm(values) < np.inf:
        raise InputError("give a list of numbers, not all zero, such as [1, 1j].", "spinor", given)
    return tuple(values.tolist())


def _widths(width: Any) -> list[float]:
    check.refuse_unit("width", width)
    is_pair = np.ndim(np.asarray(width, object)) > 0
    widths = check.pair("width", width) if is_pair else (width, width)
    return [check.positive("width", each) for each in widths]


def refuse_unfit(packet: WavePacket, system: System) -> None:
    lattice, size = system.lattice, system.spinor.size
    if packet.spinor and len(packet.spinor) not in (2, size):
        problem = f"this model's spinor has {size} components. Give that many."
        raise InputError(problem, "spinor", packet.spinor)
    x, y = (round(position) for position in packet.centre)
    is_in_box = -0.5 <= packet.centre[0] < lattice.nx and -0.5 <= packet.centre[1] < lattice.ny
    if not (is_in_box and lattice.inside(range(x, x + 1))[0, y % lattice.ny]):
        raise InputError(
            f"this lies outside the {lattice.nx} x {lattice.ny} sample. Move it inside.",
            "centre",
            packet.centre,
        )


def field_of(packet: WavePacket, system: System, lines: range) -> Array:
    """As [line, y, component], not normalized."""
    spinor, charges = spinor_of(packet, system, system.scheme), system.spinor.charges
    chi = np.zeros((len(lines), system.lattice.ny, len(spinor)), complex)
    for charge in set(charges[spinor != 0]):
        scalar = envelope(packet, system, lines, charge=charge)
        chi[..., charges == charge] = scalar[..., None] * spinor[charges == charge]
    return chi


def envelope(
    packet: WavePacket, system: System, lines: range, offset: Any = (0, 0), charge: int = 1
) -> Array:
    """The packet's scalar part, not normalized, at the lines' sites moved by `offset`."""
    lattice = system.lattice
    x0, y0 = (round(position) for position in packet.centre)
    steps_x = _steps(np.arange(lines.start, lines.stop), x0, lattice, 0)
    steps_y = _steps(np.arange(lattice.ny), y0, lattice, 1)
    # How far the sites lie from their numbers.
    off_x, off_y = (system.rule.positions(n) - np.arange(n) for n in lattice.size)
    true_x, true_y = steps_x + off_x[lines.start : lines.stop], steps_y + off_y
    dx = (true_x + x0 + offset[0] - packet.centre[0])[:, None]
    dy = (true_y + y0 + offset[1] - packet.centre[1])[None, :]
    (k_x, k_y), (w_x, w_y) = packet.momentum, _widths(packet.width)
    # ∫A along the straight line from the centre makes the packet the same in every gauge.
    flux = system.gauge.flux(range(x0, x0 + 1), is_smooth=True)[0, y0 % lattice.ny]
    flux /= system.widths(range(x0, x0 + 1))[:, 0, y0 % lattice.ny].prod()
    along_sides = _line_phase(system, lines, (x0, y0), steps_x, steps_y)
    area = np.outer(true_x - off_x[x0 % lattice.nx], true_y - off_y[y0 % lattice.ny])
    phase = k_x * dx + k_y * dy + charge * (flux * area / 2 - along_sides)
    exponent = (dx / w_x) ** 2 / 2 + (dy / w_y) ** 2 / 2
    return np.asarray(np.exp(1j * phase - exponent) * lattice.inside(lines))


def spinor_of(packet: WavePacket, system: System, scheme: str) -> Array:
    """The given one; or the upper eigenvector of a scheme's Bloch Hamiltonian for the first cone.

    The terms are taken at the centre, without their disorder, of which one site says nothing.
    """
    spinor = packet.spinor
    if spinor is None:
        x, y = (round(position) for position in packet.centre)
        site, bloch = (x % system.lattice.nx, y % system.lattice.ny), np.zeros((2, 2), complex)
        for term in system.terms:
            bloch += value_at(term.field, site) * term.matrix[:2, :2]
        if SCHEMES[scheme] is Tangent:
            k = np.array(packet.momentum)[:, None]
            bloch += (cones_at(system, site, *k) + hops_at(system, site, *k))[0, :2, :2]
        else:
            cell = Lattice(1, 1, packet.momentum)
            cone = System(cell, scheme, system.wilson_mass, cones=system.cones[:1])
            bloch += SpinorForm(SiteForm, cone, range(1)).kinetic.toarray()
        spinor = np.linalg.eigh(bloch)[1][:, 1]
        spinor *= np.exp(-1j * np.angle(spinor[0]))
    return np.pad(spinor, (0, system.spinor.size - len(spinor)))


def _steps(sites: Array, origin: int, lattice: Lattice, axis: int) -> Array:
    """The shortest way from the origin, which may be round the lattice."""
    size = lattice.size[axis]
    if isinstance(lattice.ends[axis], Wall) or not lattice.wraps(axis):
        return sites - origin
    return (sites - origin + size // 2) % size - size // 2


def _line_phase(
    system: System, lines: range, origin: tuple[int, int], steps_x: Array, steps_y: Array
) -> Array:
    """The sum of the link phases from the origin, first along x and then along y."""
    lattice, gauge, (x0, y0) = system.lattice, system.gauge, origin
    if not system.has_link_phases and not (lattice.twist(0) or lattice.twist(1)):
        return np.zeros((len(lines), lattice.ny))

    def integral(links: Array, start: int, steps: Array) -> Array:
        running = np.cumsum(np.hstack([0 * links[:, :1], links, links, links]), axis=-1)
        middle = links.shape[-1] + start % links.shape[-1]
        return np.asarray(running[..., middle + steps] - running[..., middle, None])

    row = lattice.cuts(lambda some: gauge.links(some)[0], 1, range(y0, y0 + 1))
    return np.asarray(integral(row, x0, steps_x).T + integral(gauge.links(lines)[1], y0, steps_y))
