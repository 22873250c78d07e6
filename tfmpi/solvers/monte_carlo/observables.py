"""What a chain measures by Wick's theorem, and the means and errors of that."""

from dataclasses import dataclass, field

import numpy as np
from scipy import fft

from tfmpi._types import Array
from tfmpi.model.spinor import SIGMA_0, SIGMA_X, SIGMA_Y, SIGMA_Z
from tfmpi.solvers.monte_carlo.hubbard import Hubbard

CORRELATIONS = ("propagator", "pair", "density", "spin-x", "spin-y", "spin-z")
# The rows of a measurement, after those of the correlations.
DENSITY, DOUBLE_OCCUPANCY = len(CORRELATIONS), len(CORRELATIONS) + 1
ROWS = DOUBLE_OCCUPANCY + 1
_PAULI = np.array([SIGMA_0, SIGMA_X, SIGMA_Y, SIGMA_Z])
# ⟨c†Mc c†Mc⟩ has the term M_ab M_cd ⟨c†_a c_d⟩ ⟨c_b c†_c⟩.
_EXCHANGE = np.einsum("mab,mcd->madbc", _PAULI, _PAULI).reshape(4, 16)
BINS = 20
TIMES_PER_BIN = 5  # the autocorrelation times that make the bins independent enough
_WINDOW = 6  # autocorrelation times, beyond which the sum would gather only noise
_ROUNDING = 1e-8


class Observables:
    def __init__(self, hubbard: Hubbard) -> None:
        self._hubbard, lattice = hubbard, hubbard.lattice
        x, y = np.indices(lattice.size).reshape(2, -1)
        (turns_x, x), (turns_y, y) = (
            np.divmod(np.add.outer(along, along), size)
            for along, size in ((x, lattice.nx), (y, lattice.ny))
        )
        # As [displacement, site]: where that leads, and the sign that a fermion gets on the way.
        self._moved = x * lattice.ny + y
        self._signs = np.cos(turns_x * lattice.twist(0) + turns_y * lattice.twist(1))
        along_x, along_y = (hubbard.of_momentum(lambda k: np.cos(k / 2) ** 2, a) for a in (0, 1))
        self._filter = along_x @ along_y
        self._overlaps = [
            np.multiply.outer(SIGMA_0, overlap)
            for overlap in (np.eye(lattice.sites), self._filter @ self._filter)
        ]

    def measure(self, green: Array) -> Array:
        """As [smooth, row, site or displacement]."""
        plain = self._hubbard.by_spin(green)
        if not self._hubbard.is_symmetric:
            return self._plain_and_smooth(plain)
        # The reversed field has the same weight, but a cold chain might never get there.
        mirrored = (self._overlaps[0] - plain).transpose(1, 0, 3, 2)[::-1, ::-1]
        return np.asarray(self._plain_and_smooth(plain) + self._plain_and_smooth(mirrored)) / 2

    def correlated(self, first: Array, second: Array) -> Array:
        """The mean of first(r₀ + r) second(r₀), along the last axis."""
        return np.asarray((first[..., self._moved] * second[..., None, :]).mean(axis=-1))

    def _plain_and_smooth(self, holes: Array) -> Array:
        both = zip((holes, self._filter @ holes @ self._filter), self._overlaps, strict=True)
        return np.array([self._rows(*pair) for pair in both])

    def _rows(self, holes: Array, overlaps: Array) -> Array:
        """holes: ⟨c c†⟩ as [spin, spin, site, site]. overlaps: the anticommutators."""
        sites = np.arange(len(self._moved))
        particles = (overlaps - holes).transpose(1, 0, 3, 2)[..., self._moved, sites]  # ⟨c† c⟩
        holes = holes[..., self._moved, sites]
        propagator = np.tensordot(self._hubbard.forward, particles) * self._signs
        pairs = particles[0, 0] * particles[1, 1] - particles[0, 1] * particles[1, 0]
        means = np.tensordot(_PAULI, particles[:, :, 0])
        left, right = (part.reshape(4, *self._moved.shape) for part in (particles, holes))
        products = left.transpose(1, 0, 2) @ right.transpose(1, 2, 0) / len(sites)
        bilinears = self.correlated(means, means) + _EXCHANGE @ products.reshape(-1, 16).T
        real = np.vstack([pairs.mean(axis=1), bilinears, means[0], pairs[0]]).real
        return np.vstack([propagator.mean(axis=1), real])


@dataclass(frozen=True, eq=False)
class Estimate:
    """values: the means over the chain. errors: their standard errors.
    bins: the means over each stretch of the chain, along a first axis.
    """

    values: Array
    errors: Array
    bins: Array = field(repr=False)
    _lengths: Array = field(repr=False)

    def sum(self) -> "Estimate":
        """Over the lattice, with an error that allows for the correlations between its sites."""
        return estimate(self.bins.reshape(len(self.bins), -1).sum(axis=1), self._lengths)


def estimate(bins: Array, lengths: Array) -> Estimate:
    """From the means [bin, ...] over so many sweeps each. One bin gives the errors NaN."""
    mean = np.average(bins, axis=0, weights=lengths)
    variance = np.average(abs(bins - mean) ** 2, axis=0, weights=lengths)
    return Estimate(mean, np.sqrt(variance / (len(bins) - 1 or np.nan)), bins, lengths)


def autocorrelation_time(series: Array) -> float:
    """The longest of several [series, sweep], as ½ plus the sum of the autocorrelations, with
    Sokal's window. It is 0 if nothing fluctuates."""
    length, deviations = series.shape[1], series - series.mean(axis=1, keepdims=True)
    deviations = deviations[abs(deviations).max(axis=1) > _ROUNDING]
    covariances = fft.irfft(abs(fft.rfft(deviations, 2 * length)) ** 2)[:, :length]
    times = np.cumsum(covariances / covariances[:, :1], axis=1) - 0.5
    # A short series would let the sum fall back to zero, so the largest within the window counts.
    times = np.maximum.accumulate(times, axis=1)
    ends = np.minimum((np.arange(length) < _WINDOW * times).cumprod(axis=1).sum(axis=1), length - 1)
    return float(times[np.arange(len(times)), ends].max(initial=0))
