"""tf.scaling_fit: a critical point and its exponent, from a quantity at several sizes."""

import itertools
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import polynomial
from scipy import optimize, special

from tfmpi import _arguments as check
from tfmpi._types import Array
from tfmpi._warnings import warn
from tfmpi.errors import ConvergenceError, InputError

_POOR = 0.01  # the probability of so large a χ²
_EXPONENTS, _IRRELEVANT = (0.1, 20.0), (-5.0, -0.1)  # the ranges that are searched


class _Form(NamedTuple):
    """Σ a_n sⁿ + L^y Σ b_n sⁿ, where s = u L^(1/ν), and u is a polynomial in w = p − p_c.

    Sizes and parameters are scaled to about 1. A *guess* holds the critical point, 1/ν, any y, and
    the coefficients of w², w³, ... in u. The a and b follow from it by a linear fit.
    """

    sizes: Array
    parameters: Array
    order: int
    irrelevant_order: int  # −1 for none

    def variable(self, guess: Array) -> Array:
        higher = guess[2 + (self.irrelevant_order >= 0) :]
        field = polynomial.polyval(self.parameters - guess[0], [0, 1, *higher])
        return np.asarray(field * self.sizes ** guess[1])

    def basis(self, guess: Array) -> Array:
        powers = np.vander(self.variable(guess), max(self.order, self.irrelevant_order) + 1, True)
        if self.irrelevant_order < 0:
            return powers
        corrections = self.sizes[:, None] ** guess[2] * powers[:, : self.irrelevant_order + 1]
        return np.hstack([powers[:, : self.order + 1], corrections])

    def fitted(self, guess: Array, values: Array, errors: Array) -> tuple[Array, Array]:
        """The linear coefficients, and the residuals in units of the errors."""
        design = self.basis(guess) / errors[:, None]
        scales = np.linalg.norm(design, axis=0) + 1e-300
        coefficients = np.linalg.lstsq(design / scales, values / errors, rcond=None)[0] / scales
        return coefficients, design @ coefficients - values / errors


@dataclass(frozen=True, eq=False)
class ScalingFit:
    """Each error is a standard deviation over resampled data.

    critical_value: that of the quantity at the critical point, for an infinite size.
    irrelevant_exponent: y < 0, or NaN for a fit without corrections.
    chi_squared: the whole sum, which should be about `degrees_of_freedom`.
    variable, corrected: for each point, u L^(1/ν) and the value less its correction. Plotted
        against each other, they collapse on to one curve.
    """

    critical_point: float
    critical_point_error: float
    exponent: float
    exponent_error: float
    critical_value: float
    critical_value_error: float
    irrelevant_exponent: float
    irrelevant_exponent_error: float
    chi_squared: float
    degrees_of_freedom: int
    variable: Array = field(repr=False)
    corrected: Array = field(repr=False)
    _curve: polynomial.Polynomial = field(repr=False)


def scaling_function(fit: ScalingFit) -> polynomial.Polynomial:
    return fit._curve


def scaling_fit(
    sizes: Any,
    parameters: Any,
    values: Any,
    errors: Any,
    *,
    order: int = 3,
    field_order: int = 1,
    irrelevant: bool = False,
    irrelevant_order: int = 0,
    resamples: int = 400,
) -> ScalingFit:
    """Fits values = F(u L^(1/ν)) + L^y G(u L^(1/ν)), where u vanishes at the critical point.

    sizes, parameters, values, errors: four flat arrays of one length. The errors are standard
        errors, and must be independent.
    order: that of the polynomial F.
    field_order: that of u, as a polynomial in the distance from the critical point.
    irrelevant, irrelevant_order: whether to fit the correction with y < 0, and the order of G.
    resamples: how often the fit is repeated for its errors, with noise added to the fitted values.

    >>> L, p = np.reshape(np.meshgrid([8, 16, 32], np.linspace(0.9, 1.1, 7)), (2, -1))
    >>> fit = tf.scaling_fit(L, p, np.tanh(1 + (p - 1) * L**0.5), 0.01 + 0 * L)
    >>> round(fit.critical_point, 2), round(fit.exponent, 1)
    (1.0, 2.0)
    """
    sizes, parameters, values, errors = _checked_points(sizes, parameters, values, errors)
    order, field_order = check.whole("order", order), check.whole("field_order", field_order)
    irrelevant_order = check.whole("irrelevant_order", irrelevant_order, least=0)
    irrelevant = check.flag("irrelevant", irrelevant)
    if irrelevant_order and not irrelevant:
        problem = "this is the order of a correction that is not fitted. Set irrelevant too."
        raise InputError(problem, "irrelevant_order", irrelevant_order)
    resamples = check.whole("resamples", resamples, least=2, most=check.MAX_COUNT)
    unknowns = order + field_order + 2 + irrelevant * (irrelevant_order + 2)
    if len(set(sizes)) < 2 + irrelevant or len(set(parameters)) < 2 or len(values) <= unknowns:
        raise InputError(
            f"this fit has {unknowns} unknowns, and needs more points than that, at "
            f"{2 + irrelevant} or more sizes and several parameters. Add some, or lower the orders."
        )
    middle, span, size = (
        (parameters.max() + parameters.min()) / 2,
        np.ptp(parameters) / 2,
        sizes.max(),
    )
    form = _Form(
        sizes / size, (parameters - middle) / span, order, irrelevant_order if irrelevant else -1
    )
    ranges = [(-5, 5), (1 / _EXPONENTS[1], 1 / _EXPONENTS[0]), *[_IRRELEVANT] * irrelevant]
    bounds = np.transpose([*ranges, *[(-np.inf, np.inf)] * (field_order - 1)])

    def minimum(start: Any, data: Array) -> Any:
        return optimize.least_squares(
            lambda g: form.fitted(g, data, errors)[1], start, bounds=bounds, ftol=1e-6
        )

    def estimates(guess: Array, data: Array) -> list[float]:
        value = form.fitted(guess, data, errors)[0][0]
        return [middle + span * guess[0], 1 / guess[1], value, guess[2] if irrelevant else np.nan]

    # χ² has several minima, so the search begins at the best few points of a coarse grid.
    grid: list[Any] = [np.linspace(-1, 1, 17), (0.25, 0.5, 1, 2), *[(-0.5, -1.5)] * irrelevant]
    starts = [np.array([*start, *[0] * (field_order - 1)]) for start in itertools.product(*grid)]
    starts.sort(key=lambda start: float(np.linalg.norm(form.fitted(start, values, errors)[1])))
    best = min((minimum(start, values) for start in starts[:8]), key=lambda found: found.cost)
    if best.active_mask[:2].any():
        raise ConvergenceError(
            "these data fix no critical point or no exponent. Check that the curves of different "
            "sizes cross or touch within the range of the parameter."
        )
    chi_squared, freedom = 2 * float(best.cost), len(values) - unknowns
    is_poor = special.chdtrc(freedom, chi_squared) < _POOR
    scatter = errors * (np.sqrt(chi_squared / freedom) if is_poor else 1)
    noise = scatter * np.random.default_rng(0).normal(size=(resamples, len(values)))
    resampled = values + errors * best.fun + noise
    spread = np.std(
        [estimates(minimum(best.x, data).x, data) for data in resampled], axis=0, ddof=1
    )

    found = estimates(best.x, values)
    _warn(is_poor, chi_squared, freedom, best, parameters, found[0])
    coefficients, stretch = form.fitted(best.x, values, errors)[0], span * size ** best.x[1]
    corrections = form.basis(best.x)[:, order + 1 :] @ coefficients[order + 1 :]
    curve = polynomial.Polynomial(coefficients[: order + 1], domain=[-stretch, stretch])
    numbers: Any = [float(number) for pair in zip(found, spread, strict=True) for number in pair]
    numbers += [chi_squared, freedom, stretch * form.variable(best.x), values - corrections, curve]
    return ScalingFit(*numbers)


def _checked_points(*given: Any) -> list[Array]:
    names = "sizes", "parameters", "values", "errors"
    arrays = [check.reals(name, array) for name, array in zip(names, given, strict=True)]
    for name, array in zip(names, arrays, strict=True):
        if len(array) != len(arrays[0]):
            raise InputError(f"give one for each of the {len(arrays[0])} sizes.", name, array)
        if name in ("sizes", "errors") and array.min() <= 0:
            raise InputError(f"all must be positive, but one is {array.min():g}.", name)
    return arrays


def _warn(
    is_poor: bool, chi_squared: float, freedom: int, best: Any, parameters: Array, critical: float
) -> None:
    if is_poor:
        warn(
            f"the scaling fit is poor: χ² = {chi_squared:.4g} for {freedom} degrees of freedom. "
            "Its errors are enlarged to match, but it may be biased. Raise the orders, add an "
            "irrelevant variable, or leave out the smallest sizes and the farthest parameters."
        )
    if not parameters.min() <= critical <= parameters.max():
        warn(
            f"the critical point {critical:.4g} lies outside the data, and rests on the "
            "polynomials alone. Add points on both sides of it."
        )
    if best.active_mask.any():
        warn(
            "these data do not fix the irrelevant exponent, which has run to the end of its range "
            "from −5 to −0.1. Add sizes, or leave it out."
        )
