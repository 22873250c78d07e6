"""Fits to a sweep over sizes: the curves on the left, and their collapse on to one on the right."""

import inspect
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from tfmpi._warnings import warn
from tfmpi.analysis import averages, scaling
from tfmpi.analysis.dataset import settings, sweep_names
from tfmpi.analysis.finite_size import ScalingFit, scaling_fit
from tfmpi.analysis.plots import labels, layout
from tfmpi.analysis.plots.curves import error_bars, points
from tfmpi.analysis.plots.options import Options
from tfmpi.analysis.tables import with_error
from tfmpi.config.scope import names_used
from tfmpi.errors import InputError, keys_within, suggestion
from tfmpi.model.units import LENGTH

_ORDERS = set(list(inspect.signature(scaling_fit).parameters)[4:]) - {"samples"}
_FEWEST_SAMPLES = 8  # that tell the correlations between the points


def conductivity(data: xr.Dataset) -> Figure | None:
    """Against the logarithm of the length."""
    if (fit := scaling.logarithmic_slope(data)) is None:
        warn(
            "there is nothing to fit. That needs a sweep over nx, several samples, and two "
            f"conductivities above {scaling.DIFFUSIVE} on one curve."
        )
        return None
    length, (mean, error, _) = scaling.length_name(data), averages.average(data, "conductivity")
    places = layout.places(data, [name for name in sweep_names(data) if name != length])
    figure, (raw, collapsed) = layout.grid(2, 2, width=4.2)
    collapsed.sharey(raw)
    layout.set_colours(len(places), raw, collapsed)
    for place in places:
        lengths, means, errors = points(place, data[length], mean, error)
        error_bars(raw, lengths, means, errors, label=labels.point(data, place))
        path = scaling.mean_free_path(lengths, means, errors, slope=fit[0])
        text = labels.quantity(data, rf"$\ell$ = {path:.2g}", LENGTH) if path > 0 else ""
        error_bars(collapsed, lengths / path, means, errors, label=text, fmt="o")
    ratios = np.array([np.exp(0.4 / fit[0]) if fit[0] > 0.1 else 1, collapsed.dataLim.x1])
    text = f"slope {with_error(*fit)};\n$1/\\pi$ = 0.318"
    collapsed.plot(ratios, fit[0] * np.log(ratios), "k--", linewidth=1, label=text)
    raw.axhline(1 / np.pi, color="grey", linestyle=":", label=r"ballistic, $1/\pi$")
    raw.set(
        xscale="log", xlabel=labels.quantity(data, "length $L$", LENGTH), ylabel=labels.of(mean)
    )
    collapsed.set(xscale="log", xlabel=r"$L/\ell$")
    return figure


def collapse(data: xr.Dataset, name: str, options: Options) -> Figure:
    """Finite-size scaling."""
    orders: Any = options.collapse
    if key := min(orders.keys() - _ORDERS, default=""):
        raise InputError(f"unknown key. {suggestion(key, _ORDERS)}", f"collapse.{key}")
    size, parameter = _sweeps(data, options)
    mean, error, count = averages.average(data, name)
    if others := [str(d) for d in mean.dims if d not in (size, parameter) and mean.sizes[d] > 1]:
        raise InputError(f"a collapse needs one value of {others[0]}. Select it.", "collapse")
    is_used = mean.notnull()
    if "suspect" in data:
        is_used &= averages.average(data, "suspect").mean == 0
    if not is_used.any():
        raise InputError("all points are suspect or missing, so none is left to fit.", "collapse")
    arrays = xr.broadcast(data[size], data[parameter], mean.real, error, is_used)
    *flat, used = (array.values.ravel() for array in arrays)
    sizes, parameters, values, errors = (array[used] for array in flat)
    if not (errors > 0).all():
        raise InputError(f"a collapse needs errors of {name}. Run several samples.", "collapse")
    has_samples = "sample" in data[name].dims and count.where(is_used).min() >= _FEWEST_SAMPLES
    with keys_within("collapse"):
        if has_samples:
            table = data[name].where(data["finished"]).real.transpose(*arrays[0].dims, "sample")
            samples = table.values.reshape(len(used), -1)[used]
            fit = scaling_fit(sizes, parameters, samples, samples=True, **orders)
        else:
            fit = scaling_fit(sizes, parameters, values, errors, **orders)

    figure, (raw, collapsed) = layout.grid(2, 2, height=3.9, width=4.6)
    layout.set_colours(data.sizes[size], raw, collapsed)
    for place in layout.places(data, [size]):
        error_bars(raw, *points(place, data[parameter], mean.where(is_used), error))
        own = fit.used & (sizes == data[size].values[place[size]])
        scaled = fit.variable[own], fit.corrected[own], errors[own] / sizes[own] ** fit.power
        error_bars(collapsed, *scaled, label=labels.point(data, place), fmt="o")
    variable = np.linspace(fit.variable[fit.used].min(), fit.variable[fit.used].max(), 200)
    collapsed.plot(variable, fit.curve(variable), "k", linewidth=1, label="fit")
    raw.axvline(fit.critical_point, color="grey", linestyle=":")
    raw.set(xlabel=labels.of(data[parameter]), ylabel=labels.of(mean))
    raw.set_title(f"critical point {with_error(fit.critical_point, fit.critical_point_error)}")
    collapsed.set_xlabel(rf"(distance from the critical point) × {labels.symbol(size)}$^{{1/\nu}}$")
    collapsed.set_title(rf"$\nu$ = {with_error(fit.exponent, fit.exponent_error)}")
    if fit.power:
        collapsed.set_ylabel(rf"the same, without its factor {labels.symbol(size)}$^\kappa$")
    layout.remark(figure, _summary(fit, suspects=int((mean.notnull() & ~is_used).sum())))
    if settings(data) and not has_samples and parameter not in _names_in_seed(settings(data)):
        text = f"All values of {parameter} share their disorder, so these errors are unreliable."
        warn(f"{text} Keep {_FEWEST_SAMPLES} or more samples, or let the seed depend on it.")
        layout.remark(figure, labels.plain_text(text))
    return figure


def _summary(fit: ScalingFit, suspects: int) -> str:
    text = f"Critical value {with_error(fit.critical_value, fit.critical_value_error)}. "
    text += rf"$\chi^2$ = {fit.chi_squared:.1f} for {fit.degrees_of_freedom} degrees of freedom."
    if np.isfinite(fit.irrelevant_exponent):
        y = with_error(fit.irrelevant_exponent, fit.irrelevant_exponent_error)
        text += f" A correction with y = {y} is subtracted on the right."
    if fit.power:
        text += rf" $\kappa$ = {with_error(fit.power, fit.power_error)}."
    if far := int((~fit.used).sum()):
        text += f" The {far} points farthest from the critical one are not fitted."
    return f"{text} {suspects} suspect point(s) are left out." if suspects else text


def _names_in_seed(given: dict[str, Any]) -> set[str]:
    """Also those that it uses through [parameters]."""
    names, parameters = set(names_used(given.get("seed"))), given.get("parameters", {})
    for _ in parameters:
        names |= names_used([parameters.get(name) for name in names])
    return names


def _sweeps(data: xr.Dataset, options: Options) -> tuple[str, str]:
    """That of the size is `by`, or the one on which the lattice depends. That of the parameter is
    `x`, or the only other one."""
    swept = [name for name in sweep_names(data) if data.sizes[name] > 1]
    lattice = settings(data).get("lattice", {})
    in_lattice = names_used([lattice.get("nx"), lattice.get("ny")])
    sizes = list(options.by) or [name for name in swept if name in in_lattice]
    parameters = [options.x] if options.x else [name for name in swept if name not in sizes]
    if not options.by and options.x and not sizes:
        sizes = [name for name in swept if name != options.x]
    is_numeric = all(n in swept and data[n].dtype.kind in "iuf" for n in (*sizes, *parameters))
    if len(sizes) != 1 or len(parameters) != 1 or not is_numeric or sizes == parameters:
        raise InputError(
            "this needs a sweep over a size and one over a parameter. Name them with by and x, and "
            "select one value of any other.",
            "collapse",
        )
    return sizes[0], parameters[0]
