"""The weight of a level in equilibrium, as a sum over a few poles.

    g(E) = −½ tanh(E/2T) / (1 + (E/Λ)⁸) = Σ 2 Re[w / (z − E)],    with Im z > 0.

The cutoff has four poles there. Those of the tanh are the Matsubara frequencies. We keep the first
few, thin out the others to a constant ratio, and fit the weights w by linear least squares.
"""

import functools
from typing import NamedTuple

import numpy as np
from scipy import linalg

from tfmpi._types import Array
from tfmpi.errors import ConvergenceError

_GROWTH = 0.4  # from one thinned-out frequency to the next, as a fraction
_SHARPNESS = 6  # of the change from equal steps to equal ratios
_LAST_FREQUENCY = 4.0  # in units of the cutoff
_TOLERANCE = 1e-7


class Poles(NamedTuple):
    """The weights' real parts add up to zero."""

    positions: Array
    weights: Array

    def __call__(self, energies: Array) -> Array:
        return np.asarray(2 * (self.weights / (self.positions - energies[:, None])).real.sum(1))


@functools.lru_cache(maxsize=16)
def fitted_poles(temperature: float, cutoff: float, highest: float = 0.0) -> Poles:
    """highest: a higher cutoff, whose Matsubara frequencies are used. The corners come last."""
    t = temperature / cutoff
    frequencies = _frequencies(temperature / (highest or cutoff)) * (highest or cutoff) / cutoff
    corners = np.exp(1j * np.pi * np.array([1, 3]) / 8)

    # Since g is odd, the poles z and −z* have conjugate weights.
    energies = _grid(t, 1000)
    of_corners = 4 * energies[:, None] / (corners**2 - energies[:, None] ** 2)
    of_frequencies = (
        -2 * energies[:, None] * frequencies / (frequencies**2 + energies[:, None] ** 2)
    )
    basis = np.hstack([of_frequencies, of_corners.real, -of_corners.imag])
    allowed = linalg.null_space([[*frequencies, 2, 2, 0, 0]])
    importance = 1 + energies**2  # the current of a level grows as E²
    design = importance[:, None] * basis @ allowed
    fit = allowed @ linalg.lstsq(design, importance * _weight(energies, t))[0]

    of_corners = fit[-4:-2] + 1j * fit[-2:]
    positions = np.concatenate([1j * frequencies, corners, -corners.conj()])
    weights = np.concatenate([fit[:-4] * frequencies, of_corners, of_corners.conj()])
    energies = _grid(t, 2311)
    misfit = abs(Poles(positions, weights)(energies) - _weight(energies, t)) * (1 + energies**2)
    if not misfit.max() < _TOLERANCE:
        raise ConvergenceError("the Fermi function cannot be fitted. Use a higher temperature.")
    return Poles(cutoff * positions, cutoff * weights)


def _weight(energies: Array, t: float) -> Array:
    return np.asarray(-0.5 * np.tanh(energies / (2 * t)) / (1 + energies**8))


def _frequencies(t: float) -> Array:
    multiples = [1.0]
    while np.pi * t * multiples[-1] < _LAST_FREQUENCY or len(multiples) < 3:
        step = np.linalg.norm([2, _GROWTH * multiples[-1]], _SHARPNESS)
        multiples.append(multiples[-1] + float(step))
    return np.pi * t * np.array(multiples)


def _grid(t: float, count: int) -> Array:
    """Evenly spaced up to the temperature, and in equal ratios beyond."""
    scale = min(t, 1)
    return np.asarray(scale * np.sinh(np.linspace(0, np.arcsinh(1000 / scale), count)))
