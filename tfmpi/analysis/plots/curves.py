"""The mean of one result along one dimension: curves, or a colour map where they would be many."""

from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from tfmpi._types import Array
from tfmpi.analysis import averages
from tfmpi.analysis.dataset import own_dims, sweep_names
from tfmpi.analysis.declarations import suspicion
from tfmpi.analysis.plots import labels, layout, maps
from tfmpi.analysis.plots.layout import Column, Place
from tfmpi.analysis.plots.options import Options
from tfmpi.errors import InputError
from tfmpi.solvers.result import COMPONENTS, RANKINGS

_MAX_CURVES, _MAX_MARKERS, _MIN_ROWS_OF_A_MAP, _MAX_MAPS = 8, 60, 5, 4
_PATH = "along the path"


def column_of(data: xr.Dataset, name: str, options: Options) -> Column:
    along = _dimension_along(data, name, options)
    if along in sweep_names(data):
        data = averages.last_frame(
            data, [n for n in (name, options.x) if n and n in data.data_vars]
        )
    mean, error, _ = averages.average(data, name)
    if along == "sample":
        averages.refuse_means(data, name, "x")
        mean, error = data[name], data[name] * np.nan
    elif along and along not in mean.dims:
        raise InputError(f"{name} does not depend on this. Choose another.", "x", options.x)
    x = _axis(data, along, options.x) if along else xr.DataArray("", name="")

    others = [str(dim) for dim in mean.dims if dim != along]
    across = _dimension_across(data, along, others)
    if across and not (options.x or options.by):
        dims = [str(dim) for dim in mean.dims if dim in (across, along)]
        panels = layout.places(data, [dim for dim in others if dim != across], _MAX_MAPS)
        return layout.column(data, partial(_colour_map, data, mean, dims), panels)

    separate = [dim for dim in others if not _is_ranking(data, dim) or dim in options.by]
    is_apart = "band" in others and not (options.y or data.attrs.get("is_partial"))
    by, rest = options.groups(separate, [] if is_apart else separate)

    def draw(axes: Any, place: Place, label: str) -> None:
        curve = points(place, x, mean, error)
        if "band" in others and "weights" in data and along != "sample":
            weights = points(place, x, averages.average(data, "weights").mean, mean)[1]
            axes.scatter(*curve[:2], 9 * weights, linewidths=0, label=label)
            layout.remark(axes.figure, "A dot's area is its weight in the central harmonic.")
        elif separate != others:  # lines would join levels that have nothing to do with each other
            error_bars(axes, *curve, label=label, fmt="o", markersize=2.5, capsize=0)
        elif x.dtype.kind in "biuf" and along in own_dims(data, name) and along not in RANKINGS:
            _error_band(axes, *curve, label=label)
        else:
            error_bars(axes, *curve, label=label)
            _mark_suspects(axes, data, place, x, mean, color="k", markersize=7)
        if x.attrs.get("label") == _PATH:
            _mark_corners(axes, *_at(place, x, averages.positions(data, str(along))))
        sizes = np.nan_to_num(abs(curve[1]))
        if "band" in others and sizes.max() > 4 * (most := np.quantile(sizes, 0.9)) > 0:
            axes.set_ylim(-2 * most, 2 * most)  # the tangent's pole
        if name == averages.GEOMETRIC_DENSITY and error.count():
            layout.remark(axes.figure, r"The error bars of $\rho_g$ are upper bounds.")

    panels, curves = layout.places(data, rest, layout.MAX_PANELS), layout.places(data, by)
    return layout.column(data, draw, panels, curves, xlabel=labels.of(x), ylabel=labels.of(mean))


def longest_sweep(data: xr.Dataset, options: Options) -> str | None:
    """One over numbers, if there is any."""

    def suitability(dim: str) -> tuple[bool, bool, int]:
        return data.sizes[dim] > 1, _is_numeric(data, dim), data.sizes[dim]

    names = [name for name in sweep_names(data) if name not in options.by]
    return max(names, key=suitability, default=None)


def dimension_of(data: xr.Dataset, x: str | None) -> str | None:
    """That which x names, or the first own one of the result that it names."""
    return x if x is None or x in data.dims else next(iter(own_dims(data, x)), None)


def _dimension_along(data: xr.Dataset, name: str, options: Options) -> str | None:
    def suitability(dim: str) -> tuple[int, ...]:
        is_path, size = "xy" in averages.positions(data, dim).dims, data.sizes[dim]
        return size > 1, dim not in RANKINGS, not is_path, _is_numeric(data, dim), size

    if options.x:
        return dimension_of(data, options.x) or longest_sweep(data, options)
    own = [dim for dim in own_dims(data, name) if dim not in (*COMPONENTS, *options.by)]
    best = max(own, key=suitability, default=None)
    if best and (data.sizes[best] > 1 or "frame_marker" in data.attrs):
        return best
    return longest_sweep(data, options) or best


def _dimension_across(data: xr.Dataset, along: str | None, others: list[str]) -> str | None:
    """The second axis of a colour map, if there are too many curves and they suit one."""
    if not along or any(_is_ranking(data, dim) for dim in (along, *others)):
        return None
    if not _is_numeric(data, along) or data.sizes[along] < _MIN_ROWS_OF_A_MAP:
        return None
    many = [dim for dim in others if _is_numeric(data, dim) and data.sizes[dim] > _MAX_CURVES]
    return max(many, key=lambda dim: (dim not in sweep_names(data), data.sizes[dim]), default=None)


def _is_ranking(data: xr.Dataset, dim: str) -> bool:
    return dim in RANKINGS and dim not in sweep_names(data)


def _is_numeric(data: xr.Dataset, dim: str) -> bool:
    return data[dim].dtype.kind in "biuf"


def _axis(data: xr.Dataset, dim: str, chosen: str | None = None) -> xr.DataArray:
    """The `chosen` result, or else the positions. Those on a path become one number each."""
    values = averages.positions(data, dim)
    if chosen and chosen not in (values.name, *data.dims):
        return averages.average(data, chosen).mean
    if "xy" not in values.dims or dim == "xy":
        return values
    steps = (values - values.shift({dim: 1})).fillna(0)
    moving = [part for part in values["xy"].values if steps.sel(xy=part).any()]
    if len(moving) == 1:
        label = f"$k_{moving[0]}$" if dim == "momentum" else f"${moving[0]}$"
        return values.sel(xy=moving[0], drop=True).assign_attrs(label=label)
    distances = ((steps**2).sum("xy") ** 0.5).cumsum(dim)
    return distances.assign_attrs(values.attrs, label=_PATH)


def _mark_corners(axes: Any, distances: xr.DataArray, path: xr.DataArray) -> None:
    """Its ends, and where it turns, get their coordinates as ticks."""
    pairs = path.transpose(..., "xy").values.reshape(-1, 2)
    turns = np.diff(np.unwrap(np.angle(np.diff(pairs, axis=0) @ [1, 1j])))
    corners = np.flatnonzero([True, *(abs(turns) > 1e-6), True])
    if len(corners) <= _MAX_CURVES:
        names = [f"({first:.3g},\n{second:.3g})" for first, second in pairs[corners]]
        axes.set_xticks(distances.isel(xy=0).values.ravel()[corners], names)
        axes.grid(True, axis="x")


def _at(place: Place, *arrays: xr.DataArray) -> tuple[xr.DataArray, ...]:
    return xr.broadcast(*(array.isel(place, missing_dims="ignore").real for array in arrays))


def points(place: Place, x: xr.DataArray, *others: xr.DataArray) -> list[Array]:
    """The values of one curve. They ascend in x, unless that is text."""
    parts = [part.values.ravel() for part in _at(place, x, *others)]
    order = np.argsort(parts[0]) if x.dtype.kind in "biuf" else np.arange(len(parts[0]))
    return [part[order] for part in parts]


def error_bars(axes: Any, x: Array, mean: Array, error: Array, **style: Any) -> None:
    defaults = {"fmt": "o-", "markersize": 3.5, "capsize": 2, "linewidth": 1}
    if x.dtype.kind in "UO":
        x, defaults["fmt"] = np.array([labels.plain_text(text) for text in x]), "o"
    elif len(x) > _MAX_MARKERS:
        defaults |= {"fmt": "-", "capsize": 0}
    errors = np.nan_to_num(error) if np.isfinite(error).any() else None
    axes.errorbar(x, mean, errors, **defaults | style)


def _error_band(axes: Any, x: Array, mean: Array, error: Array, *, label: str) -> None:
    (line,) = axes.plot(x, mean, marker="." if len(x) <= _MAX_MARKERS // 2 else "", label=label)
    axes.fill_between(x, mean - error, mean + error, color=line.get_color(), alpha=0.3, linewidth=0)
    if (error > 0).any():
        layout.remark(axes.figure, "Bands are ± one standard error.")


def _colour_map(
    data: xr.Dataset, mean: xr.DataArray, dims: list[str], axes: Any, place: Place, label: str
) -> None:
    """The colours are those of all places together."""
    horizontal, vertical = (_axis(data, dim) for dim in dims)
    axes.set(xlabel=labels.of(horizontal), ylabel=labels.of(vertical))
    x, y, values = (part.transpose(*dims).values for part in _at(place, horizontal, vertical, mean))
    # What is not yet computed may have no position either.
    has_position = np.isfinite(x) & np.isfinite(y)
    rows = np.flatnonzero(has_position.any(axis=0))
    columns = np.flatnonzero(has_position[:, rows].all(axis=1))
    if not (len(rows) and len(columns)):
        return
    columns = columns[np.argsort(x[columns, rows[0]])]
    cells = np.ix_(columns, rows[np.argsort(y[columns[0], rows])])
    style = {"shading": "nearest", "rasterized": True, **maps.colours(mean.values.real, 0.005)}
    image = axes.pcolormesh(x[cells], y[cells], values[cells], **style)
    maps.colour_bar(axes, image, labels.of(mean), extend="both")
    size = min(5, 150 / max(values.shape))
    style = {"color": "c", "markersize": size, "markeredgewidth": size / 5, "rasterized": True}
    _mark_suspects(axes, data, place, horizontal, vertical, **style)


def _mark_suspects(
    axes: Any, data: xr.Dataset, place: Place, x: xr.DataArray, y: xr.DataArray, **style: Any
) -> None:
    if "suspect" not in data:
        return
    xs, ys, shares = points(place, x, y, averages.average(data, "suspect").mean)
    if (shares > 0).any():
        axes.plot(xs[shares > 0], ys[shares > 0], "x", **style)
        layout.remark(axes.figure, f"Crosses mark {suspicion(data)} in some samples.")
