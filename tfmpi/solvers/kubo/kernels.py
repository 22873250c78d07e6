"""What a transition from the level a to the level b adds to the optical conductivities.

Energies count from the Fermi energy, and g(z) = 1/(z − level). R and A add ±iη to an energy, where
η is the broadening. The Kubo bubble at the frequency Ω, less that at Ω = 0 and over Ω, is

    2πi κ = ∫ dE w(E) g_a^A(E) g_b^R(E + Ω)
            + ∫ dE f(E) [g_a^R(E) g_b^R(E) g_b^R(E + Ω) + g_a^A(E) g_a^A(E − Ω) g_b^A(E)],

where w(E) = [f(E) − f(E + Ω)]/Ω. The second integral turns away from the real axis, so that κ
varies rapidly only for a within Ω below the Fermi energy, and for b within Ω above it.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from tfmpi._types import Array

TAIL = 16  # of the Fermi function, in units of the temperature
_GAUSS = np.polynomial.legendre.leggauss(8)
_TOP = 1e3  # of the path along the imaginary axis, in units of the reach


class Terms(NamedTuple):
    """The sum of weight · g_a(z₁) g_a(z₂) · g_b(z₃) g_b(z₄). Each pair is given as [2, term]."""

    weights: Array
    lower: Array
    upper: Array


@dataclass(frozen=True)
class Kernels:
    """reach: an energy beyond which nothing varies rapidly."""

    broadening: float
    temperature: float
    reach: float

    def absorption(self, frequency: float) -> Terms:
        """π ∫ dE w(E) A_a(E) A_b(E + Ω), for |X_ab|²."""
        energies, weights = self._window(frequency)
        sides = 1j * self.broadening * np.array([[1], [-1]])
        weights = weights * self.broadening**2 / np.pi
        return Terms(weights, energies + sides, energies + frequency + sides)

    def static_hall(self, broadening: float) -> Terms:
        """κ at Ω = T = 0, less its symmetric part: the Drude peak, which would only add noise."""
        cold = Kernels(broadening, 0.0, self.reach)
        drude = cold.absorption(0.0)
        return _joined(cold.hall(0.0), drude._replace(weights=1j * drude.weights))

    def hall(self, frequency: float) -> Terms:
        """κ, for the antisymmetric Im X_ab* Y_ab, up to a term that depends on the reach alone.

        That comes from subtracting g at a fixed point, wherever a level has only one g.
        """
        eta, fixed = 1j * self.broadening, 1j * self.reach
        energies, weights = self._window(frequency)
        a, b = energies - eta, energies + frequency + eta
        parts = [_terms(weights * (-fixed - a) * (fixed - b), (a, -fixed), (b, fixed))]
        for z, weights, is_smooth in self._sea():
            retarded = _terms(weights * (-fixed - z), (z, -fixed), (z, z + frequency))
            z, weights = z.conj(), weights.conj()
            advanced = _terms(weights * (fixed - z), (z, z - frequency), (z, fixed))
            sea = _joined(retarded, advanced)
            if is_smooth:  # and so it may be antisymmetric, which falls off faster
                half = sea.weights / 2
                sea = _joined(sea._replace(weights=half), Terms(-half, sea.upper, sea.lower))
            parts.append(sea)
        total = _joined(*parts)
        return total._replace(weights=total.weights / (2j * np.pi))

    def _sea(self) -> list[tuple[Array, Array, bool]]:
        """Points E + iη and weights for ∫ dE f(E), and whether they lie far from the real axis."""
        eta, pieces = self.broadening, []
        for low, high in (eta, self.reach), (self.reach, _TOP * self.reach):
            logs, weights = _panels(math.log(low), math.log(high), 2.4)
            pieces.append((1j * np.exp(logs), -1j * np.exp(logs) * weights, high > self.reach))
        if temperature := self.temperature:
            energies, weights = _panels(0, TAIL * temperature, min(2 * temperature, eta))
            weights *= special.expit(-energies / temperature)
            pieces += [(sign * energies + 1j * eta, sign * weights, False) for sign in (1, -1)]
        return pieces

    def _window(self, frequency: float) -> tuple[Array, Array]:
        """Energies E and weights for ∫ dE w(E)."""
        temperature, tail = self.temperature, TAIL * self.temperature
        if not (frequency or temperature):
            return np.zeros(1), np.ones(1)
        near_an_edge = np.linspace(-tail, tail, TAIL + 1)
        edges = np.append(near_an_edge, near_an_edge - frequency)
        energies, weights = _panels(-frequency - tail, tail, self.broadening, *edges)
        if not temperature:
            return energies, weights / frequency
        # f(E) − f(E + Ω) = f(E) [1 − f(E + Ω)] [1 − exp(−Ω/T)], which also holds as Ω → 0.
        weights *= special.expit(-energies / temperature)
        weights *= special.expit((energies + frequency) / temperature)
        weights *= special.exprel(-frequency / temperature) / temperature
        return energies, weights


def _panels(start: float, stop: float, width: float, *more_edges: float) -> tuple[Array, Array]:
    """Gauss's rule on panels that are at most so wide."""
    edges = np.union1d(np.linspace(start, stop, math.ceil((stop - start) / width) + 1), more_edges)
    halves = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + halves * (_GAUSS[0] + 1)).ravel(), (halves * _GAUSS[1]).ravel()


def _terms(weights: Array, lower: tuple[Array, Any], upper: tuple[Array, Any]) -> Terms:
    return Terms(weights, *(np.array(np.broadcast_arrays(*pair)) for pair in (lower, upper)))


def _joined(*parts: Terms) -> Terms:
    return Terms(*(np.concatenate(each, axis=-1) for each in zip(*parts, strict=True)))
