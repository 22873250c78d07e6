"""Finite-size scaling of a sweep: the curves of all sizes, and their collapse on to one."""

import inspect
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from tfmpi._warnings import warn
from tfmpi.analysis import averages
from tfmpi.analysis.dataset import settings, sweep_names
from tfmpi.analysis.finite_size import scaling_fit
from tfmpi.analysis.plots import declared, labels, layout, panels
from tfmpi.analysis.plots.options import Options
from tfmpi.analysis.tables import with_error
from tfmpi.config.scope import names_used
from tfmpi.errors import InputError, keys_within, suggestion

_ORDERS = set(list(inspect.signature(scaling_fit).parameters)[4:]) - {"samples"}
_FEWEST_SAMPLES = 8  # that tell the correlations between the points


def draw(data: xr.Dataset, options: Options) -> Figure:
    size, parameter = _sweeps(data, options)
    name = (options.y or declared.default_names(data, Options()))[0]
    mean, error = (part.real for part in averages.average(data, name)[:2])
    if others := [str(d) for d in mean.dims if d not in (size, parameter) and mean.sizes[d] > 1]:
        raise InputError(f"a collapse needs one value of {others[0]}. Select it.", "collapse")
    is_used = mean.notnull()
    if name == "scaled_exponent":
        is_used &= averages.average(data, "suspect_exponents").mean.isel(channel=0, drop=True) == 0
    elif "suspect" in data:
        is_used &= averages.average(data, "suspect").mean == 0
    if not is_used.any():
        raise InputError("all points are suspect or missing, so none is left to fit.", "collapse")
    arrays = xr.broadcast(data[size], data[parameter], mean, error, is_used)
    *points, used = (array.values.ravel() for array in arrays)
    sizes, parameters, values, errors = (array[used] for array in points)
    if not (errors > 0).all():
        raise InputError(f"a collapse needs errors of {name}. Run several samples.", "collapse")
    orders: Any = options.collapse
    if key := min(orders.keys() - _ORDERS, default=""):
        raise InputError(f"unknown key. {suggestion(key, _ORDERS)}", f"collapse.{key}")
    counts = averages.average(data, name).samples.where(is_used)
    has_samples = "sample" in data[name].dims and counts.min() >= _FEWEST_SAMPLES
    with keys_within("collapse"):
        if has_samples:
            table = data[name].where(data["finished"]).real.transpose(*arrays[0].dims, "sample")
            samples = table.values.reshape(len(used), -1)[used]
            fit = scaling_fit(sizes, parameters, samples, samples=True, **orders)
        else:
            fit = scaling_fit(sizes, parameters, values, errors, **orders)

    figure, ((raw, collapsed),) = layout.grid(1, 2, height=3.9, sharey=not fit.power)
    for text, at, colour in panels.coloured(panels.points(data, [size])):
        if (own := sizes == data[size].values[at[size]]).any():
            curve = panels.Curve(parameters[own], values[own], errors[own])
            panels.error_bars(raw, curve, color=colour)
            own &= fit.used
            scaled = errors[own] / sizes[own] ** fit.power
            curve = panels.Curve(fit.variable[own], fit.corrected[own], scaled)
            panels.error_bars(collapsed, curve, fmt="o", color=colour, label=text)
    variable = np.linspace(fit.variable[fit.used].min(), fit.variable[fit.used].max(), 200)
    collapsed.plot(variable, fit.curve(variable), "k", linewidth=1, label="fit")
    raw.axvline(fit.critical_point, color="grey", linestyle=":")
    raw.set(xlabel=labels.of(data, parameter), ylabel=labels.of(data, name))
    raw.set_title(f"critical point {with_error(fit.critical_point, fit.critical_point_error)}")
    collapsed.set_xlabel(rf"(distance from the critical point) × {labels.symbol(size)}$^{{1/\nu}}$")
    collapsed.set_title(rf"$\nu$ = {with_error(fit.exponent, fit.exponent_error)}")
    text = f"Critical value {with_error(fit.critical_value, fit.critical_value_error)}. "
    text += rf"$\chi^2$ = {fit.chi_squared:.1f} for {fit.degrees_of_freedom} degrees of freedom."
    if np.isfinite(y := fit.irrelevant_exponent):
        error_of_y = fit.irrelevant_exponent_error
        text += f" A correction with y = {with_error(y, error_of_y)} is subtracted on the right."
    if fit.power:
        collapsed.set_ylabel(rf"the same, without its factor {labels.symbol(size)}$^\kappa$")
        text += rf" $\kappa$ = {with_error(fit.power, fit.power_error)}."
    if far := int((~fit.used).sum()):
        text += f" The {far} points farthest from the critical one are not fitted."
    if left_out := int((mean.notnull() & ~is_used).sum()):
        text += f" {left_out} suspect point(s) are left out."
    layout.remark(figure, text)
    given = {} if data.attrs["kind"] == "script" else settings(data)
    if given and not has_samples and parameter not in _names_in_seed(given):
        text = f"All values of {parameter} share their disorder, so these errors are unreliable."
        warn(f"{text} Keep {_FEWEST_SAMPLES} or more samples, or let the seed depend on it.")
        layout.remark(figure, labels.plain_text(text))
    return figure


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
    lattice = {} if data.attrs["kind"] == "script" else settings(data).get("lattice", {})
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
