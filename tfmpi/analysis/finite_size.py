"""tf.scaling_fit: a critical point and its exponent, from a quantity at several sizes."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from tfmpi import _arguments as check
from tfmpi._types import Array
from tfmpi._warnings import warn
from tfmpi.analysis.scaling_form import (
    INVERSE_EXPONENT,
    IRRELEVANT,
    POINT,
    POWER,
    Fit,
    Form,
    Points,
    best_fit,
    chosen_fit,
)
from tfmpi.errors import ConvergenceError, InputError

_KNOTS = 0, 1, 2, 4, 6, 9, 13, 19, 28
_MAX_FIELD_ORDER = 4
_CLEAR = 15  # a gain in Schwarz's criterion
_POOLED = 50  # the samples for which the mean variance of a point's size counts in its weight
_WINDOWS = 0.7, 0.5, 0.35, 0.25  # the shares of the points that are tried after all of them


@dataclass(frozen=True, eq=False)
class ScalingFit:
    """Each error is a standard deviation over resampled data.

    critical_value: F(0), the quantity over L^power at the critical point, for an infinite size.
    power: that of the size in front of the curve, or 0 for a fit without one.
    irrelevant_exponent: y < 0, or NaN for a fit without corrections.
    chi_squared: the whole sum, which should be about `degrees_of_freedom`.
    variable, corrected: for each point, u L^(1/ν) and the value less its power and its correction.
        Plotted against each other, they collapse on to `curve(variable)`.
    used: for each point, whether it lies in the window that was fitted.
    """

    critical_point: float
    critical_point_error: float
    exponent: float
    exponent_error: float
    critical_value: float
    critical_value_error: float
    power: float
    power_error: float
    irrelevant_exponent: float
    irrelevant_exponent_error: float
    chi_squared: float
    degrees_of_freedom: int
    variable: Array = field(repr=False)
    corrected: Array = field(repr=False)
    used: Array = field(repr=False)
    _fit: Fit = field(repr=False)
    _scales: tuple[float, float] = field(repr=False)  # of the variable, and of the curve

    def curve(self, variable: Any) -> Array:
        """The fitted F."""
        return self._fit.curve(np.divide(variable, self._scales[0])) / self._scales[1]


def scaling_fit(
    sizes: Any,
    parameters: Any,
    values: Any,
    errors: Any = None,
    *,
    order: int | None = None,
    field_order: int | None = None,
    power: bool | None = None,
    irrelevant: bool = False,
    irrelevant_order: int = 0,
    samples: bool = False,
    resamples: int = 400,
) -> ScalingFit:
    """Fits values = L^κ [F(u L^(1/ν)) + L^y G(u L^(1/ν))], where u vanishes at the critical point.

    sizes, parameters, values: arrays of one shape, or else a table of values [size, parameter].
    errors: independent standard errors, for each value or one for all. Without them, the scatter
        about the fit stands for them.
    order: that of F as a polynomial, fitted to all points. By default the data choose a spline, the
        next two options, and a window round the critical point.
    field_order: that of u, as a polynomial in the distance from the critical point.
    power: whether to fit κ, as for an order parameter.
    irrelevant, irrelevant_order: whether to fit the correction with y < 0, and the order of G.
    samples: whether the values have the samples along one more, last axis, in place of errors.
        Points may then share their disorder.
    resamples: how often the fit is repeated for its errors, with noise added to the fitted values.

    >>> L, p = np.reshape(np.meshgrid([8, 16, 32], np.linspace(0.9, 1.1, 7)), (2, -1))
    >>> fit = tf.scaling_fit(L, p, np.tanh(1 + (p - 1) * L**0.5), 0.01)
    >>> round(fit.critical_point, 2), round(fit.exponent, 1)
    (1.0, 2.0)
    """
    resamples = check.whole("resamples", resamples, least=2, most=check.MAX_COUNT)
    given = _checked_points(sizes, parameters, values, errors, check.flag("samples", samples))
    form = _first_form(given, order, field_order, power, irrelevant, irrelevant_order)
    size, span = given.sizes.max(), np.ptp(given.parameters) / 2
    middle = given.parameters.min() + span
    points = given._replace(sizes=given.sizes / size, parameters=(given.parameters - middle) / span)

    def neighbours(form: Form) -> list[Form]:
        place = _KNOTS.index(form.knots)
        forms = [form._replace(knots=knots) for knots in _KNOTS[max(place - 1, 0) : place + 3]]
        if field_order is None:
            orders = max(form.field_order - 1, 1), min(form.field_order + 1, _MAX_FIELD_ORDER)
            forms += [form._replace(field_order=each) for each in orders]
        return forms

    def estimates(fit: Fit) -> list[float]:
        point, inverse, power, y = fit.guess[: IRRELEVANT + 1]
        value = float(fit.curve(0)) / size**power
        return [middle + span * point, 1 / inverse, value, power, y if irrelevant else np.nan]

    has_errors, used = errors is not None or samples, np.full(len(points.sizes), True)
    best = best_fit(form, points)
    if order is None:
        best = _with_power(best, neighbours) if power is None else chosen_fit(best, neighbours)
        if has_errors:
            best, used = _within_a_window(best, neighbours)
    if any(map(best.is_at_bound, (POINT, INVERSE_EXPONENT, POWER))):
        raise ConvergenceError(
            "these data fix no critical point or no exponent. Check that the curves of different "
            "sizes cross or touch within the range of the parameter."
        )
    excess = best.excess() if has_errors else best.chi_squared / best.freedom
    resampled = [estimates(_resampled(best, excess, seed)) for seed in range(resamples)]
    pairs = zip(estimates(best), np.std(resampled, axis=0, ddof=1), strict=True)
    numbers: Any = [float(number) for pair in pairs for number in pair]
    _warn(best, has_errors and excess > 1, irrelevant, numbers[0])
    stretch, height = span * size ** best.guess[INVERSE_EXPONENT], size ** best.guess[POWER]
    corrected = points.values / best.prefactor(points) - best.corrections(points)
    numbers += [best.chi_squared if has_errors else np.nan, best.freedom]
    numbers += [stretch * best.variable(points), corrected / height, used, best, (stretch, height)]
    return ScalingFit(*numbers)


def _checked_points(sizes: Any, parameters: Any, values: Any, errors: Any, samples: bool) -> Points:
    given = {"sizes": sizes, "parameters": parameters, "values": values, "errors": errors}
    arrays = {key: np.asarray(check.listed(array), dtype=object) for key, array in given.items()}
    if np.ma.is_masked(values):
        raise InputError("some are masked. Leave those points out.", "values")
    noise = None
    if samples:
        if errors is not None:
            raise InputError("the samples give the errors. Leave these out.", "errors")
        arrays["values"], arrays["errors"], noise = _from_samples(arrays["values"])
    shape, across = arrays["values"].shape, (arrays["sizes"].size, arrays["parameters"].size)
    if arrays["sizes"].ndim == arrays["parameters"].ndim == 1 and shape in (across, across[::-1]):
        labels = values[values.dims[0]] if hasattr(values, "dims") else getattr(values, "index", ())
        is_turned = shape != across or np.array_equal(labels, arrays["parameters"])
        key = "parameters" if is_turned else "sizes"
        arrays[key] = arrays[key][:, None]
    flat = {}
    for key, array in arrays.items():
        check.refuse_unit(key, given[key])
        try:
            flat[key] = np.broadcast_to(array, shape).ravel()
        except ValueError:
            problem = f"this has the shape {array.shape}. Give one for each of the values, {shape}."
            raise InputError(problem, key) from None
    values = check.reals("values", flat["values"])
    if errors is None and not samples:  # so small that the scatter takes their place
        flat["errors"] = np.full(len(values), 1e-6 * np.ptp(values) or 1)
    sizes, parameters, errors = (check.reals(k, flat[k]) for k in ("sizes", "parameters", "errors"))
    if noise is not None:  # a point whose few samples happen to agree must not dominate the fit
        pooled = np.array([np.mean(errors[sizes == size] ** 2) for size in sizes])
        errors = np.sqrt(np.average([errors**2, pooled], 0, [noise.shape[1], _POOLED]))
    for key, array in (("sizes", sizes), ("errors", errors)):
        if array.min() <= 0:
            raise InputError(f"all must be positive, but one is {array.min():g}.", key)
    return Points(sizes, parameters, values, errors, noise)


def _from_samples(values: Array) -> tuple[Array, Array, Array]:
    """The means, their errors, and the noise. NaN stands for a missing sample."""
    table = np.array(values.tolist())
    counts = np.isfinite(table).sum(axis=-1, keepdims=True) if table.dtype.kind in "iuf" else 0
    if values.ndim < 2 or np.min(counts) < 4:
        raise InputError("give four or more samples of each point, along the last axis.", "values")
    means = np.nanmean(table, axis=-1)
    # With Student's factor, since the scatter of a few samples is uncertain too.
    noise = np.nan_to_num(table - means[..., None]) / np.sqrt(counts * (counts - 3))
    return means, np.linalg.norm(noise, axis=-1), noise.reshape(means.size, -1)


def _first_form(
    points: Points, order: Any, field_order: Any, power: Any, irrelevant: Any, irrelevant_order: Any
) -> Form:
    irrelevant_order = check.whole("irrelevant_order", irrelevant_order, least=0)
    if not check.flag("irrelevant", irrelevant) and irrelevant_order:
        problem = "this is the order of a correction that is not fitted. Set irrelevant too."
        raise InputError(problem, "irrelevant_order", irrelevant_order)
    form = Form(
        order=3 if order is None else check.whole("order", order),
        knots=0,
        field_order=1 if field_order is None else check.whole("field_order", field_order, most=20),
        has_power=power is not None and check.flag("power", power),
        irrelevant_order=irrelevant_order if irrelevant else -1,
    )
    sizes = 2 + irrelevant + form.has_power
    is_few = len(set(points.sizes)) < sizes or len(set(points.parameters)) < 2
    if is_few or len(points.values) <= form.unknowns:
        raise InputError(
            f"this fit has {form.unknowns} unknowns, and needs more points than that, at "
            f"{sizes} or more sizes and several parameters. Add some, or lower the orders."
        )
    return form


def _with_power(first: Fit, neighbours: Callable[[Form], list[Form]]) -> Fit:
    """Only where the data leave no doubt, since a small power also mimics a correction."""
    plain, form = chosen_fit(first, neighbours), first.form._replace(has_power=True)
    if plain.excess() == 1 or plain.freedom < 2:
        return plain
    other = chosen_fit(best_fit(form, first.points, plain), neighbours)
    is_clear = other.score() < plain.score() - _CLEAR and abs(other.guess[POWER]) > 0.03
    return other if is_clear else plain


def _within_a_window(whole: Fit, neighbours: Callable[[Form], list[Form]]) -> tuple[Fit, Array]:
    """Scaling holds only near the critical point. So a poor fit drops its farthest points."""
    distances = abs(whole.points.parameters - whole.guess[POINT])
    fits = [(whole, distances >= 0)]
    simplest = whole.form._replace(knots=0)
    for share in _WINDOWS:
        used = distances <= np.quantile(distances, share)
        if fits[-1][0].excess() == 1 or used.sum() < 3 * simplest.unknowns:
            break
        first = best_fit(simplest, whole.points.where(used), fits[-1][0])
        fits.append((chosen_fit(first, neighbours), used))
    return min(fits, key=lambda pair: pair[0].excess())


def _resampled(best: Fit, excess: float, seed: int) -> Fit:
    points, generator = best.points, np.random.default_rng(seed)
    if points.noise is None:
        noise = generator.normal(0, points.errors)
    else:
        noise = points.noise @ generator.normal(size=points.noise.shape[1])
    values = points.values + points.errors * best.residuals + np.sqrt(excess) * noise
    return Fit(best.form, points._replace(values=values), best.guess).minimized()


def _warn(best: Fit, is_poor: bool, irrelevant: bool, critical_point: float) -> None:
    if is_poor:
        warn(
            f"the scaling fit is poor: χ² = {best.chi_squared:.4g} for {best.freedom} degrees of "
            "freedom. Its errors are enlarged to match, but it may be biased. Add an irrelevant "
            "variable, leave out the smallest sizes, or let the data choose the orders."
        )
    if not best.points.parameters.min() <= best.guess[POINT] <= best.points.parameters.max():
        warn(
            f"the critical point {critical_point:.4g} lies outside the data, and rests on the "
            "form of the curve alone. Add points on both sides of it."
        )
    if irrelevant and best.is_at_bound(IRRELEVANT):
        warn(
            "these data do not fix the irrelevant exponent, which has run to the end of its range "
            "from −5 to −0.1. Add sizes, or leave it out."
        )
