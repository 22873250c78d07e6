"""A Gaussian in the energy, as a Fourier series in the angle by which one step turns a level.

The step U = (1 − iτ(H − c))/(1 + iτ(H − c)) has the eigenvalues exp(−iθ), θ = 2 arctan τ(E − c).
So the moments ⟨r|Uⁿ|r⟩ are the Fourier coefficients of the weight that r has at each θ.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import fft

from tfmpi._types import Array

# The series ends where its terms have fallen as a Gaussian does at so many standard deviations.
_SERIES_WIDTHS = 4.5
_MIN_STEPS = 40


@dataclass(frozen=True, eq=False)
class Expansion:
    energies: Array
    broadening: float
    centre: float
    dt: float  # 2τ

    @property
    def steps(self) -> int:
        """A Gaussian is narrowest in θ at the end of the window."""
        tau, farthest = self.dt / 2, reach(self.energies, self.centre, self.broadening)
        width = 2 * tau * self.broadening / (1 + (tau * farthest) ** 2)
        return max(math.ceil(min(_SERIES_WIDTHS / max(width, 1e-300), 1e300)), _MIN_STEPS)

    def densities(self, moments: Array) -> Array:
        """[vector, energy], from the moments [vector, step]."""
        count = fft.next_fast_len(4 * moments.shape[1], real=True)
        weights = fft.fftshift(fft.irfft(moments, count), axes=-1)
        levels = self.centre + np.tan(np.pi * fft.fftshift(fft.fftfreq(count))) * 2 / self.dt
        found = np.empty((len(moments), len(self.energies)))
        for index, energy in enumerate(self.energies):
            near = slice(*np.searchsorted(levels, energy + 9 * self.broadening * np.array([-1, 1])))
            found[:, index] = weights[:, near] @ np.exp(
                -(((levels[near] - energy) / self.broadening) ** 2) / 2
            )
        return np.asarray(found / (self.broadening * math.sqrt(2 * math.pi)))


def reach(energies: Array, centre: float, broadening: float) -> float:
    return float(abs(energies - centre).max() + 3 * broadening)
