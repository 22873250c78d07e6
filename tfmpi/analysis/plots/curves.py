"""Averages against a swept number, or against any other dimension."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from tfmpi._types import Array
from tfmpi.analysis import averages
from tfmpi.analysis.averages import Average
from tfmpi.analysis.dataset import sweep_names
from tfmpi.analysis.plots import labels, layout, panels
from tfmpi.analysis.plots.options import Options
from tfmpi.errors import InputError

_MAX_COLUMNS, _MAX_ROWS = 4, 6
# Along these, the curves of one point are a family, and share its colour.
_FAMILIES = ("level", "band", "channel")


def draw(data: xr.Dataset, options: Options) -> Figure:
    columns = natural_columns(data)
    has_sweep = any(data.sizes[name] > 1 for name in sweep_names(data))
    if columns and (has_sweep or "eigenvalues" not in data):
        return against_sweep(data, columns, options)
    for name in averages.result_names(data):
        if len(dims := averages.own_dims(data, name)) == 1:
            return against(data, {name: averages.average(data, name)}, dims[0], options)
    raise InputError("there is no natural figure for these results. Choose one with y.")


def natural_columns(data: xr.Dataset) -> dict[str, Average]:
    """A wire has a conductance, and a sample that is at least as wide as long a conductivity."""
    columns = averages.scalars(data)
    if data.attrs["kind"] == "transport":
        is_wire = (columns["conductivity"].mean > (1 + 1e-9) * columns["conductance"].mean).any()
        del columns["conductivity" if is_wire else "conductance"]
    return dict(list(columns.items())[:_MAX_COLUMNS])


def natural_axis(data: xr.Dataset, options: Options) -> str | None:
    """The longest sweep, and one over numbers if there is any."""
    words, numbers = panels.split_sweeps(data)
    names = [name for name in numbers + words if name not in options.by]
    return max(names, key=lambda name: data.sizes[name] > 1, default=None)


def against_sweep(data: xr.Dataset, columns: dict[str, Average], options: Options) -> Figure:
    """A panel for each result: curves along the longest sweep, or a map over two long ones."""
    numbers = panels.split_sweeps(data)[1]
    if len(numbers) > 1 and data.sizes[numbers[1]] > 8 and not options.by:
        return _maps(data, columns)
    return against(data, columns, natural_axis(data, options), options)


def against(
    data: xr.Dataset,
    columns: dict[str, Average],
    along: str | None,
    options: Options,
    positions: tuple[xr.DataArray, str] | None = None,
) -> Figure:
    """`positions` are values, with their label, that replace those of the dimension `along`."""
    dims = dict.fromkeys(str(dim) for average in columns.values() for dim in average.mean.dims)
    others = [dim for dim in dims if dim != along and (dim not in _FAMILIES or dim in options.by)]
    by, rest = options.groups(others, others)
    rows = panels.points(data, rest, _MAX_ROWS)
    figure, axes = layout.wrapped(len(rows) * len(columns), len(columns) if len(columns) > 1 else 3)
    cells = ((row, column) for row in rows for column in columns.items())
    for panel, ((title, at), (name, average)) in zip(axes, cells, strict=True):
        curves(panel, data, name, average, along, by, at, positions)
        panel.set_title(title)
    if "geometric_density" in columns and columns["geometric_density"].error.notnull().any():
        layout.remark(figure, r"The error bars of $\rho_g$ are upper bounds.")
    return figure


def curves(
    panel: Any,
    data: xr.Dataset,
    name: str,
    average: Average,
    along: str | None,
    by: list[str],
    place: dict[str, int],
    positions: tuple[xr.DataArray, str] | None = None,
) -> None:
    """One for each combination of the dimensions `by`, at that place in the others."""
    if along is None:
        along, positions = "point", (xr.DataArray([""], dims="point"), "")
        average = Average(*(part.expand_dims(along) for part in average))
    x, x_label = positions or (data[along], labels.of(data, along))
    average = Average(*(part.isel(place, missing_dims="ignore") for part in average))
    by = [dim for dim in by if dim in average.mean.dims]
    family = [str(dim) for dim in average.mean.dims if dim not in (along, *by)]
    # Lines would join levels that have nothing to do with each other.
    style: dict[str, Any] = {"fmt": "o" if x.dtype.kind in "UO" or family else "o-"}
    style |= {"markersize": 2.5, "capsize": 0} if family else {}
    for text, at, colour in panels.coloured(panels.points(data, by)):
        own = (part.isel(at) for part in average)
        *flat, places = (
            xr.DataArray(part.values.ravel())
            for part in xr.broadcast(*own, x.isel(at | place, missing_dims="ignore"))
        )
        panels.error_bars(panel, places.values, Average(*flat), {}, text, color=colour, **style)
    panel.set(xlabel=x_label, ylabel=labels.of(data, name))
    if _is_geometric(x.values):
        panel.set_xscale("log")
    mean = average.mean
    if name.startswith("conduct") and mean.min() > 0 and 30 * mean.median() < mean.max():
        panel.set_yscale("log")
    if "suspect" in data and name in data and not family and positions is None:
        _mark_suspects(panel, data, average.mean, x, place)


def _is_geometric(values: Array) -> bool:
    """Whether they rise by about equal ratios, over more than a decade."""
    numbers = np.unique(values[np.isfinite(values)]) if values.dtype.kind in "iuf" else np.empty(0)
    if len(numbers) < 3 or not 0 < 10 * numbers[0] < numbers[-1]:
        return False
    steps = np.diff(np.log(numbers))
    return bool(steps.max() < 1.5 * steps.min())


def _mark_suspects(
    panel: Any, data: xr.Dataset, mean: xr.DataArray, x: xr.DataArray, place: dict[str, int]
) -> None:
    share = averages.average(data, "suspect").mean.isel(place, missing_dims="ignore")
    mean, x, share = xr.broadcast(mean, x, share)
    if (is_suspect := share.values > 0).any():
        text = "lattice artefact\nin some samples"
        panel.plot(x.values[is_suspect], mean.values[is_suspect], "kx", markersize=7, label=text)


def _mark_suspects_on_map(
    panel: Any, data: xr.Dataset, dims: tuple[str, str], place: dict[str, int]
) -> None:
    share = averages.average(data, "suspect").mean.isel(place)
    x, y, share = xr.broadcast(data[dims[0]], data[dims[1]], share)
    if (is_suspect := share.values > 0).any():
        size = min(5, 150 / max(share.shape))
        style = {"markersize": size, "markeredgewidth": size / 5, "rasterized": True}
        panel.plot(x.values[is_suspect], y.values[is_suspect], "rx", **style)
        layout.remark(panel.figure, "Crosses mark a lattice artefact in some samples.")


def _maps(data: xr.Dataset, columns: dict[str, Average]) -> Figure:
    longest = panels.split_sweeps(data)[1][:2]
    x, y = (name for name in sweep_names(data) if name in longest)
    places = panels.points(data, [name for name in sweep_names(data) if name not in longest], 4)
    shape = (len(columns), len(places))
    figure, axes = layout.grid(*(shape if len(places) > 1 else shape[::-1]))
    for row, (name, average) in zip(axes.reshape(shape), columns.items(), strict=True):
        mean = average.mean.real.sortby([x, y])
        for panel, (text, at) in zip(row, places, strict=True):
            limits = {"vmin": float(mean.min()), "vmax": float(mean.quantile(0.99))}
            image = panel.pcolormesh(
                mean[x], mean[y], mean.isel(at).transpose(y, x), rasterized=True, **limits
            )
            panel.set(xlabel=labels.of(data, x), ylabel=labels.of(data, y), title=text)
            if "suspect" in data:
                _mark_suspects_on_map(panel, data, (x, y), at)
        figure.colorbar(image, ax=list(row), label=labels.of(data, name), extend="max")
    return figure
