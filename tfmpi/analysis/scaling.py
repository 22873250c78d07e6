"""One-parameter scaling of the conductivity with length."""

from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy import optimize

from tfmpi._types import Array
from tfmpi.analysis.averages import average
from tfmpi.analysis.dataset import settings, sweep_names
from tfmpi.config.sweep_units import factors

# Below about twice the ballistic 1/π, the conductivity has not reached its logarithm.
DIFFUSIVE = 0.7


class Curves(NamedTuple):
    """Each array is [curve, length]."""

    lengths: Array
    means: Array
    errors: Array

    @property
    def usable(self) -> Array:
        return np.asarray(self.errors > 1e-12)


class Slope(NamedTuple):
    slope: float
    error: float


def length_name(data: xr.Dataset) -> str | None:
    """The sweep over the sample's length, if there is one."""
    names = ["length", "L"]
    if data.attrs["kind"] != "script":
        nx = settings(data).get("lattice", {}).get("nx")
        names = [factor for factor in factors(str(nx)) if factor != "nm"]
        names = names if len(names) == 1 else []
    return next(
        (name for name in names if name in sweep_names(data) and data.sizes[name] > 1), None
    )


def curves(data: xr.Dataset) -> Curves | None:
    name = length_name(data)
    if name is None or "conductivity" not in data:
        return None
    means, errors = (
        part.transpose(..., name).values.reshape(-1, data.sizes[name])
        for part in average(data, "conductivity")[:2]
    )
    return Curves(np.broadcast_to(data[name].values, means.shape), means, errors)


def logarithmic_slope(data: xr.Dataset) -> Slope | None:
    """The slope in ln L that the diffusive points share, each curve with an offset of its own.

    The error grows by √(χ² per degree of freedom) where the fit is poor.
    """
    found = curves(data)
    if found is None:
        return None
    chosen = found.usable & (found.means > DIFFUSIVE)
    chosen &= chosen.sum(axis=1, keepdims=True) > 1
    curve = np.nonzero(chosen)[0]
    if not len(curve):
        return None
    weights = 1 / found.errors[chosen]
    design = (
        np.column_stack([np.log(found.lengths[chosen]), curve[:, None] == np.unique(curve)])
        * weights[:, None]
    )
    targets = found.means[chosen] * weights
    solution = np.linalg.lstsq(design, targets, rcond=None)[0]
    misfit = np.sum((design @ solution - targets) ** 2) / max(len(targets) - len(solution), 1)
    return Slope(solution[0], np.sqrt(np.linalg.inv(design.T @ design)[0, 0] * max(misfit, 1)))


def mean_free_paths(found: Curves, slope: float) -> Array:
    """The ℓ of each curve that puts it best on σ = ln(e + (L/ℓ)^(π slope))/π.

    That form has the two limits 1/π and slope × ln(L/ℓ), and serves only to align the curves.
    """

    def path(lengths: Array, means: Array, errors: Array) -> float:
        def misfit(log_path: Array) -> Array:
            growth = np.pi * slope * (np.log(lengths) - log_path)
            return np.asarray((np.logaddexp(1, growth) / np.pi - means) / np.hypot(errors, 0.01))

        return float(np.exp(optimize.least_squares(misfit, 0.0).x[0])) if len(lengths) else np.nan

    return np.array(
        [path(*(array[n, use] for array in found)) for n, use in enumerate(found.usable)]
    )
