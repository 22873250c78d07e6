"""Means and errors of a chain's measurements."""

from dataclasses import dataclass, field

import numpy as np
from scipy import fft

from tfmpi._types import Array

BINS = 20
TIMES_PER_BIN = 5  # the autocorrelation times that make the bins independent enough
_WINDOW = 6  # autocorrelation times, beyond which the sum would gather only noise
_ROUNDING = 1e-8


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
