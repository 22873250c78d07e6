"""The mean of one result along one dimension: curves, or a colour map where they would be many."""

from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from tfmpi._types import Array
from tfmpi.analysis import averages
from tfmpi.analysis.averages import Average
from tfmpi.analysis.dataset import sweep_names
from tfmpi.analysis.declarations import GEOMETRIC_DENSITY, axis_of, lattice_unit_of, suspicion
from tfmpi.analysis.plots import labels, layout, maps, panels
from tfmpi.analysis.plots.layout import Panel
from tfmpi.analysis.plots.options import Options
from tfmpi.analysis.plots.panels import Axis
from tfmpi.errors import InputError
from tfmpi.model.units import CONDUCTANCE
from tfmpi.solvers.result import COMPONENTS, RANKINGS

_MAX_CURVES, _MIN_ROWS_OF_A_MAP, _MAX_MAPS = 8, 5, 4


def panels_of(data: xr.Dataset, name: str, options: Options) -> list[Panel]:
    along = _dimension_along(data, name, options)
    if "frame_marker" in data.attrs and along in sweep_names(data):
        data = averages.last_frame(
            data, [n for n in {name, options.x} if n and n in data.data_vars]
        )
    if along == "sample":
        averages.refuse_means(data, "x")
        average = Average(data[name], data[name] * np.nan, data[name])
    else:
        average = averages.average(data, name)
    if along is None:
        x = Axis("point", xr.DataArray([""], dims="point"), "")
        average = Average(*(part.expand_dims(x.dim) for part in average))
    elif along not in average.mean.dims:
        raise InputError(f"{name} does not depend on this. Choose another.", "x", options.x)
    else:
        x = panels.axis(data, along, options.x)

    others = [str(dim) for dim in average.mean.dims if dim != x.dim]
    across = _dimension_across(data, x.dim, others)
    if across and not (options.x or options.by):
        dims = [str(dim) for dim in average.mean.dims if dim in (across, x.dim)]
        horizontal, vertical = (panels.axis(data, dim) for dim in dims)
        places = panels.points(data, [dim for dim in others if dim != across], _MAX_MAPS)
        draw = partial(_colour_map, data, name, average.mean.real, horizontal, vertical)
    else:
        separate = [dim for dim in others if not _is_ranking(data, dim) or dim in options.by]
        is_apart = "band" in others and not (options.y or data.attrs.get("is_partial"))
        by, rest = options.groups(separate, [] if is_apart else separate)
        places = panels.points(data, rest, panels.MAX_PANELS)
        draw = partial(_curves, data, name, average, x, by)
    return [Panel(partial(draw, *place)) for place in places]


def longest_sweep(data: xr.Dataset, options: Options) -> str | None:
    """One over numbers, if there is any."""
    words, numbers = panels.split_sweeps(data)
    names = [name for name in numbers + words if name not in options.by]
    return max(names, key=lambda name: data.sizes[name] > 1, default=None)


def _dimension_along(data: xr.Dataset, name: str, options: Options) -> str | None:
    if options.x in data.dims:
        return options.x
    if options.x:
        return next(iter(averages.own_dims(data, options.x)), longest_sweep(data, options))

    def suitability(dim: str) -> tuple[bool, ...]:
        is_path = "xy" in averages.own_dims(data, axis_of(data, dim) or dim)
        return data.sizes[dim] > 1, dim not in RANKINGS, not is_path, _is_numeric(data, dim)

    own = [dim for dim in averages.own_dims(data, name) if dim not in (*COMPONENTS, *options.by)]
    own.sort(key=lambda dim: -data.sizes[dim])
    if not own or (data.sizes[own[0]] == 1 and "frame_marker" not in data.attrs):
        return longest_sweep(data, options) or next(iter(own), None)
    return max(own, key=suitability)


def _dimension_across(data: xr.Dataset, along: str, others: list[str]) -> str | None:
    """The second axis of a colour map, if there are too many curves and they suit one."""
    is_ranked = any(_is_ranking(data, dim) for dim in (along, *others))
    if is_ranked or not _is_numeric(data, along) or data.sizes[along] < _MIN_ROWS_OF_A_MAP:
        return None
    many = [dim for dim in others if _is_numeric(data, dim) and data.sizes[dim] > _MAX_CURVES]
    return max(many, key=lambda dim: (dim not in sweep_names(data), data.sizes[dim]), default=None)


def _is_ranking(data: xr.Dataset, dim: str) -> bool:
    return dim in RANKINGS and dim not in sweep_names(data)


def _is_numeric(data: xr.Dataset, dim: str) -> bool:
    return dim in data.dims and data[dim].dtype.kind in "biuf"


def _curves(
    data: xr.Dataset,
    name: str,
    average: Average,
    x: Axis,
    by: list[str],
    title: str,
    place: dict[str, int],
    axes: Any,
) -> None:
    """One for each combination of the dimensions `by`, at that place in the others."""
    mean, error = (part.isel(place) for part in average[:2])
    is_ranked = any(dim not in (x.dim, *by) for dim in mean.dims)
    is_own_axis = x.dim in averages.own_dims(data, name) and x.dim not in RANKINGS
    for text, at, colour in panels.coloured(panels.points(data, by)):
        parts = x.values.isel(at | place, missing_dims="ignore"), mean.isel(at), error.isel(at)
        curve = panels.Curve(*(part.values.ravel() for part in xr.broadcast(*parts)))
        style: dict[str, Any] = {"color": colour, "label": text}
        if is_ranked:  # lines would join levels that have nothing to do with each other
            panels.error_bars(axes, curve, fmt="o", markersize=2.5, capsize=0, **style)
        elif x.values.dtype.kind not in "biuf":
            panels.error_bars(axes, curve, fmt="o", **style)
        elif is_own_axis:
            panels.error_band(axes, curve, **style)
            if (error > 0).any():
                layout.remark(axes.figure, "Bands are ± one standard error.")
        else:
            panels.error_bars(axes, curve, **style)
    axes.set(xlabel=x.label, ylabel=labels.of(data, name), title=title)

    if data.attrs.get("is_one_of_many"):
        layout.remark(axes.figure, "The curves are those of the first sample.")
    if (
        "band" in mean.dims
        and float(abs(mean).max()) > 4 * (most := float(abs(mean).quantile(0.9))) > 0
    ):
        axes.set_ylim(-2 * most, 2 * most)  # the tangent's pole
    if _is_geometric(x.values.values):
        axes.set_xscale("log")
    # A conductance falls exponentially in an insulator.
    is_conductance = name in data and lattice_unit_of(data[name]) == CONDUCTANCE
    if is_conductance and mean.real.min() > 0 and 30 * mean.real.median() < mean.real.max():
        axes.set_yscale("log")
    if not is_ranked and not is_own_axis and name in data:
        marks = _suspects(data, place, x.values.isel(place, missing_dims="ignore"), mean.real)
        if len(marks[0]):
            axes.plot(*marks, "kx", markersize=7, label=f"{suspicion(data)}\nin some samples")
    if name == GEOMETRIC_DENSITY and error.notnull().any():
        layout.remark(axes.figure, r"The error bars of $\rho_g$ are upper bounds.")


def _colour_map(
    data: xr.Dataset,
    name: str,
    mean: xr.DataArray,
    horizontal: Axis,
    vertical: Axis,
    title: str,
    place: dict[str, int],
    axes: Any,
) -> None:
    """The colours are those of all places together."""
    parts = [
        part.isel(place, missing_dims="ignore")
        for part in (horizontal.values, vertical.values, mean)
    ]
    x, y, values = (
        part.transpose(horizontal.dim, vertical.dim).values for part in xr.broadcast(*parts)
    )
    # What is not yet computed may have no position either.
    has_position = np.isfinite(x) & np.isfinite(y)
    rows = np.flatnonzero(has_position.any(axis=0))
    columns = np.flatnonzero(has_position[:, rows].all(axis=1))
    axes.set(xlabel=horizontal.label, ylabel=vertical.label, title=title)
    if not (len(rows) and len(columns)):
        return
    columns = columns[np.argsort(x[columns, rows[0]])]
    rows = rows[np.argsort(y[columns[0], rows])]
    cells = np.ix_(columns, rows)
    colours = maps.colours(mean.values, clipped=0.005)
    image = axes.pcolormesh(
        x[cells], y[cells], values[cells], shading="nearest", rasterized=True, **colours
    )
    if _is_geometric(x[cells]):
        axes.set_xscale("log")
        axes.set_xlim(x[cells].min(), x[cells].max())
    if _is_geometric(y[cells]):
        axes.set_yscale("log")
        axes.set_ylim(y[cells].min(), y[cells].max())
    maps.colour_bar(axes, image, labels.of(data, name), extend="both")

    marks = _suspects(data, place, parts[0], parts[1])
    if len(marks[0]):
        size = min(5, 150 / max(values.shape))
        axes.plot(*marks, "cx", markersize=size, markeredgewidth=size / 5, rasterized=True)
        layout.remark(axes.figure, f"Crosses mark {suspicion(data)} in some samples.")


def _suspects(
    data: xr.Dataset, place: dict[str, int], x: xr.DataArray, y: xr.DataArray
) -> tuple[Array, Array]:
    """The points at which some sample is suspect."""
    if "suspect" not in data:
        return np.empty(0), np.empty(0)
    share = averages.average(data, "suspect").mean.isel(place, missing_dims="ignore")
    x, y, share = xr.broadcast(x, y, share)
    return x.values[share.values > 0], y.values[share.values > 0]


def _is_geometric(values: Array) -> bool:
    """Whether they rise by about equal ratios, over more than a decade."""
    numbers = np.unique(values[np.isfinite(values)]) if values.dtype.kind in "iuf" else np.empty(0)
    if len(numbers) < 3 or not 0 < 10 * numbers[0] < numbers[-1]:
        return False
    steps = np.diff(np.log(numbers))
    return bool(steps.max() < 1.5 * steps.min())
