"""Quadrature of ∫ T(z) dz from each E_F + iη to one point above, for a T with real poles.

One path leads up from the last Fermi energy, and short ones join the others to it. Each is
a geodesic of the upper half plane, which keeps the same hyperbolic distance from all poles.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from tfmpi._types import Array


class Contour(NamedTuple):
    """nodes: they begin with E_F + iη, for each Fermi energy.
    pieces: for the path that starts at each Fermi energy, the numbers of its nodes and its weights.
    """

    nodes: Array
    pieces: list[tuple[Array, Array]]

    def integrals(self, values: Array) -> Array:
        """From T as [node, ...], to [energy, ...]."""
        parts = np.array([weights @ values[numbers] for numbers, weights in self.pieces])
        return np.asarray(np.cumsum(parts[::-1], axis=0)[::-1])


def contour(energies: Array, broadening: float, top: float, tolerance: float) -> Contour:
    """energies: ascending. top: the height above the last of them at which the paths end."""
    nodes, pieces = list(energies + 1j * broadening), []
    for number, energy in enumerate(energies):
        if number + 1 < len(energies):
            places, weights = _arc(energy, energies[number + 1], broadening, tolerance)
            inner = len(nodes) + np.arange(len(places) - 2)
            pieces.append((np.array([number, *inner, number + 1]), weights))
            nodes += list(places[1:-1])
        else:
            places, weights = _ray(energy, broadening, top, tolerance)
            pieces.append((len(nodes) + np.arange(len(places)), weights))
            nodes += list(places)
    return Contour(np.array(nodes), pieces)


def _arc(first: float, last: float, height: float, tolerance: float) -> tuple[Array, Array]:
    """By Lobatto's rule, whose ends are the nodes that the Fermi energies need anyway."""
    half = math.asinh((last - first) / (2 * height))
    count = _order(2 * half, tolerance) + 1
    inner = special.roots_jacobi(count - 2, 1, 1)[0] if count > 2 else []
    points = np.array([-1, *inner, 1])
    weights = 2 / (count * (count - 1) * special.eval_legendre(count - 1, points) ** 2)
    radius, s = height * math.cosh(half), half * points
    direction = np.tanh(s) + 1j / np.cosh(s)
    slope = -1j * radius * direction / np.cosh(s)
    return (first + last) / 2 + radius * direction, half * weights * slope


def _ray(energy: float, height: float, top: float, tolerance: float) -> tuple[Array, Array]:
    """By Gauss's rule in the logarithm of the height."""
    length = math.log(top / height)
    points, weights = special.roots_legendre(_order(length, tolerance))
    steps = 1j * height * np.exp(length * (1 + points) / 2)
    return energy + steps, length / 2 * weights * steps


def _order(length: float, tolerance: float) -> int:
    """Of Gauss's rule, for a function that is analytic within π/2 of a path of this length."""
    return math.ceil(math.log(1 / tolerance) / (2 * math.asinh(math.pi / length)))
