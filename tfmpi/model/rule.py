"""Gauss's rule along one axis, which sets the order of the link form.

The sites of a block are the rule's points. Its unknowns lie on the edges of its cells, and the mean
and the slope at a site are those of the polynomial through them. One point gives the tangent. Two
give tan k = E/(1 − E²/3), which is of fourth order, and still has a single cone.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.polynomial import legendre, polynomial

from tfmpi._types import Array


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
