"""One cell of the link form. The pencil, the network and the currents all take it from here.

A cell has the unknown u on its left and right edges, and v on its bottom and top. They stand for
e_x†χ and e_y†χ, where the spinor e_a carries no current along the axis a. With the mean f and the
slope d across the cell, and with the matrix C whose rows are e_x† and e_y†,

    χ = Φψ = C⁻¹ (f u, f v),    Gψ = −i (σ_x e_x d u + σ_y e_y d v),
    H = Φ†G + G†Φ + Φ† W Φ,     P = Φ†Φ.

On χ that is σ_x 2 tan(k_x/2) + σ_y 2 tan(k_y/2) + W, for any such spinors.
At the fourth order, f and d reach across a block of two cells, as Gauss's rule says.

A cell with the velocities v_a and the tilts b_a has R_a = √(v_a + b_a σ_a). Its unknowns stand for
e_a† R_a χ, so that R_a e_a replaces e_a in C, and R_a σ_a e_a replaces σ_a e_a in G. On χ that is
Σ R_a σ_a 2 tan(k_a/2) R_a + W. The edges carry the same current as before, and walls stay the same.

A regulator M multiplies the near edges by exp(−M/4), and the far ones by exp(M/4). With the
spinors of MASSIVE that is a mass M/4 on each edge, which the physical cone and the doubler both
feel. The on-site term W_M takes it back from the physical cone.

The sites of a block are the rule's points. Its unknowns lie on the edges of its cells, and the mean
and the slope at a site are those of the polynomial through them. One point gives the tangent. Two
give tan k = E/(1 − E²/3), which is of fourth order, and still has a single cone.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.polynomial import legendre, polynomial

from tfmpi._types import Array
from tfmpi.model.spinor import SIGMA_X, SIGMA_Y

# A cell's edges are its left, right, bottom and top. These are the axis of each, and its side.
AXES, SIDES = np.array([0, 0, 1, 1]), np.array([-1, 1, -1, 1])
OPPOSITE = [1, 0, 3, 2]
SIGMAS = np.array([SIGMA_X, SIGMA_Y])
# The spinors that move forwards and backwards along each axis: eigenvectors of σ_x and of σ_y.
MOVERS = np.array([[[1, 1], [1, -1]], [[1, 1j], [1, -1j]]]) / np.sqrt(2)

UNIT_SPEEDS = np.ones(4)
_FORBIDDEN = 1e-11  # a wall whose spinor has less than this of an unknown leaves it out


@dataclass(frozen=True, eq=False)
class Cell:
    """spinors: e_x and e_y."""

    spinors: Array

    def phi(self, speeds: Array = UNIT_SPEEDS) -> Array:
        """From the means of u and v to χ, as [..., spin, axis].

        speeds: of the wave that enters by each edge, as [..., edge].
        """
        rows = _times_roots(speeds, self.spinors, self._partners).conj()
        (a, b), (c, d) = np.moveaxis(rows, (-2, -1), (0, 1))
        inverse = np.array([[d, -b], [-c, a]]) / (a * d - b * c)
        return np.asarray(np.moveaxis(inverse, (0, 1), (-2, -1)))

    def slopes(self, speeds: Array = UNIT_SPEEDS) -> Array:
        """From their slopes to Gψ, likewise."""
        return -1j * _times_roots(speeds, self._partners, self.spinors).swapaxes(-1, -2)

    @cached_property
    def movers(self) -> Array:
        """MOVERS as [axis, direction, spin], with the phases that make each unknown positive."""
        overlaps = np.einsum("as,ads->ad", self.spinors.conj(), MOVERS)
        return np.asarray(MOVERS * (abs(overlaps) / overlaps)[..., None])

    @cached_property
    def port_phases(self) -> tuple[Array, Array]:
        """On each edge, the unknown of the wave that enters and of the one that leaves, if those
        are the movers of PLAIN. The network and its contacts use these."""
        entering = np.sum(self.movers.conj() * PLAIN.movers, axis=-1).ravel()
        return entering, entering[OPPOSITE]

    def wall(self, edge: int, spinor: Array) -> float | None:
        """What a wall that allows this spinor adds to the diagonal of H. None if the unknown on
        that edge has to vanish."""
        unknown = np.vdot(self.spinors[AXES[edge]], spinor)
        if abs(unknown) < _FORBIDDEN:
            return None
        partner = np.vdot(self._partners[AXES[edge]], spinor)
        return float((-1j * SIDES[edge] * partner / unknown).real)

    @cached_property
    def _partners(self) -> Array:
        return np.asarray(np.einsum("aij,aj->ai", SIGMAS, self.spinors))


def roots(speeds: Array) -> tuple[Array, Array]:
    """The two parts of R_a = even + odd σ_a, each as [..., axis, 1]."""
    forwards, backwards = np.sqrt(speeds[..., ::2, None]), np.sqrt(speeds[..., 1::2, None])
    return (forwards + backwards) / 2, (forwards - backwards) / 2


def _times_roots(speeds: Array, spinors: Array, partners: Array) -> Array:
    """R_a times the spinor of each axis, whose partner is σ_a times it."""
    even, odd = roots(speeds)
    return np.asarray(even * spinors + odd * partners)


# Without a regulator both give the same χ, and the first has half as many entries in Φ and P.
PLAIN = Cell(np.eye(2))
MASSIVE = Cell(np.array([[1, 1j], [1, -1]]) / np.sqrt(2))


def edge_masses(regulator: Array) -> Array:
    """The logarithms of the factors by which a regulator multiplies the edges, as [..., edge]."""
    return np.asarray(regulator[..., None] * SIDES / 4)


def counter_term(regulation: Iterable[Array], speeds: Array, order: int) -> Array:
    """The diagonal of W_M, as [..., spin]. Its part with the flux cancels the shift of the zeroth
    Landau level, which the fourth order does not have."""
    regulator, flux, excess = regulation
    mass = -excess - (4 * np.tanh(regulator / 4) if order == 2 else regulator)
    shift = regulator * flux / 8 * (order == 2)
    velocity = np.sqrt(speeds[..., ::2] * speeds[..., 1::2]).mean(axis=-1, keepdims=True)
    return np.asarray(velocity * np.stack([shift + mass, shift - mass], axis=-1))


class Rule:
    """size: the number of sites of a block along each axis.

    widths: of the links that start at those sites.
    means, slopes: as [site, unknown].
    crossings: [site, unknown, link] is ±1 for the links on the way from the site to the unknown.
    """

    def __init__(self, size: int) -> None:
        self.size, self.order = size, 2 * size
        self._points = (size - 1 + size * legendre.leggauss(size)[0]) / 2
        self.widths = np.diff(self.positions(size + 1))
        self.means, self.slopes = (lagrange(self._points + 0.5, size + 1, n) for n in (0, 1))
        is_before = np.tri(size + 1, size, -1)
        self.crossings = is_before - is_before[:size, None]
        self._speed = 2.0 if size == 1 else np.sqrt(3)

    def positions(self, count: int) -> Array:
        """Of so many sites along an axis."""
        blocks, places = np.divmod(np.arange(count), self.size)
        return np.asarray(blocks * self.size + self._points[places])

    def coordinates(self, sizes: Mapping[Any, int]) -> dict[str, Array]:
        """For the dimensions x and y among these. At order 2 they are whole numbers."""
        places = np.arange if self.size == 1 else self.positions
        return {axis: places(sizes[axis]) for axis in "xy" if axis in sizes}

    def half_step(self, k: Array) -> Array:
        """Half the phase that a wave gains between the two sites of a block. At order 2, k/2."""
        return np.asarray(np.arctan2(np.sin(k), self._speed / 2 * np.cos(k)) / 2)

    def energy(self, k: Array) -> Array:
        return np.asarray(self._speed * np.tan(self.half_step(k)))

    def momentum(self, energy: Array) -> Array:
        step = 2 * np.arctan(energy / self._speed)
        return np.asarray(np.arctan2(self._speed / 2 * np.sin(step), np.cos(step)))


def lagrange(points: Array, count: int, derivative: int = 0) -> Array:
    """The weights [point, node] of the polynomial through the nodes 0, 1, ..., count − 1."""
    coefficients = np.linalg.inv(np.vander(np.arange(count), increasing=True))
    return np.asarray(polynomial.polyval(points, polynomial.polyder(coefficients, derivative)).T)


RULES = {2: Rule(1), 4: Rule(2)}
