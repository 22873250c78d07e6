"""One-parameter scaling of the conductivity with length."""

import numpy as np
import xarray as xr
from scipy import optimize

from tfmpi._types import Array
from tfmpi.analysis.averages import average
from tfmpi.analysis.dataset import settings, sweep_names
from tfmpi.config.sweep_units import factors

# Below about twice the ballistic 1/π, the conductivity has not reached its logarithm.
DIFFUSIVE = 0.7
_ROUNDING = 1e-12  # the error of a point without disorder, which is not fitted


def length_name(data: xr.Dataset) -> str:
    """The sweep over the sample's length, if there is one."""
    names = ["length", "L"]
    if given := settings(data):
        names = [part for part in factors(str(given.get("lattice", {}).get("nx"))) if part != "nm"]
        names = names if len(names) == 1 else []
    return next((name for name in names if name in sweep_names(data) and data.sizes[name] > 1), "")


def logarithmic_slope(data: xr.Dataset) -> tuple[float, float] | None:
    """The slope in ln L that the diffusive points share, each curve with an offset of its own.

    And its error, which grows by √(χ² per degree of freedom) where the fit is poor.
    """
    if not (length := length_name(data)) or "conductivity" not in data:
        return None
    means, errors, _ = average(data, "conductivity")
    is_fitted = (errors > _ROUNDING) & (means > DIFFUSIVE)
    differences = int(is_fitted.sum() - is_fitted.any(length).sum())
    if not differences:
        return None
    weights = (errors.where(is_fitted) ** -2).fillna(0)
    # The best offsets put each curve through its weighted centre.
    logarithms = xr.apply_ufunc(np.log, data[length])
    x, y = (values - values.weighted(weights).mean(length) for values in (logarithms, means))
    precision = (weights * x**2).sum()
    slope = (weights * x * y).sum() / precision
    misfit = float((weights * (y - slope * x) ** 2).sum()) / max(differences - 1, 1)
    return float(slope), float(max(misfit, 1) / precision) ** 0.5


def mean_free_path(lengths: Array, means: Array, errors: Array, slope: float) -> float:
    """The ℓ that puts a curve best on σ = ln(e + (L/ℓ)^(π slope))/π.

    That form has the two limits 1/π and slope × ln(L/ℓ), and serves only to align the curves.
    """
    used = errors > _ROUNDING

    def misfit(log_path: Array) -> Array:
        expected = np.logaddexp(1, np.pi * slope * (np.log(lengths) - log_path)) / np.pi
        return np.asarray((expected - means) / np.hypot(errors, 0.01))[used]

    return float(np.exp(optimize.least_squares(misfit, 0.0).x[0])) if used.any() else np.nan
