"""The figure of a quantity or an axis that the user has named."""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from tfmpi.analysis import averages
from tfmpi.analysis.averages import Average
from tfmpi.analysis.dataset import sweep_names
from tfmpi.analysis.plots import curves, labels, layout, maps, panels
from tfmpi.analysis.plots.options import Options
from tfmpi.errors import InputError
from tfmpi.model.units import MOMENTUM

_MAX_MAPS = 6
_COMPONENTS = ("xy", "xyz", "to", "source", "site")
# The results that label a dimension, where it has no labels of its own.
_POSITIONS = {"frame": "time", "energy": "energies", "interval": "lower_edge"}


def draw(data: xr.Dataset, options: Options) -> Figure:
    names = list(options.y) or _natural_names(data, options)
    if any({"x", "y"} <= {*_own_dims(data, name)} for name in names):
        return _fields(data, names, options)
    if options.bins is not None:
        return _distributions(data, names, options)
    x = options.x or next((d for d in _own_dims(data, names[0]) if d not in _COMPONENTS), None)
    if x is None:
        return curves.against_sweep(data, {name: _average(data, name) for name in names}, options)
    if x == "sample":
        _refuse_means(data, "x")
        single = {name: Average(data[name], data[name] * np.nan, data[name]) for name in names}
        return curves.against(data, single, x, options)
    x = _POSITIONS[x] if _POSITIONS.get(x) in data.data_vars else x
    is_result = x not in data.dims
    along = next(iter(_own_dims(data, x)), curves.natural_axis(data, options)) if is_result else x
    if "frame_marker" in data.attrs and along in sweep_names(data):
        data = averages.last_frame(data, list({*names, *[x] * is_result}))
    columns = {name: _average(data, name) for name in names}
    for name, average in columns.items():
        if along and along not in average.mean.dims:
            raise InputError(f"{name} does not depend on this. Choose another.", "x", x)
    positions = (_average(data, x).mean, labels.of(data, x)) if is_result else None
    if along == "momentum":
        positions = _path(data, _average(data, "momenta").mean)
    return curves.against(data, columns, along, options, positions)


def _path(data: xr.Dataset, momenta: xr.DataArray) -> tuple[xr.DataArray, str]:
    """Each point of the sweep may have its own."""
    momenta = momenta.transpose(..., "momentum", "xy")
    each = momenta.values.reshape(-1, *momenta.shape[-2:])
    values, texts = zip(*(panels.path(data, own, "$k_{}$", MOMENTUM) for own in each), strict=True)
    text = texts[0] if len(set(texts)) == 1 else labels.quantity(data, "$k$", MOMENTUM)
    return momenta.isel(xy=0, drop=True).copy(data=np.reshape(values, momenta.shape[:-1])), text


def _natural_names(data: xr.Dataset, options: Options) -> list[str]:
    names = [name for name in averages.result_names(data) if "x" not in _own_dims(data, name)]
    if options.x in data.dims and options.x not in (*sweep_names(data), "sample"):
        names = [name for name in averages.result_names(data) if options.x in data[name].dims]
        return names[:1] if options.x not in ("time", "frame") else ["position"]
    return [name for name in curves.natural_columns(data) if name != options.x] or names[:1]


def _own_dims(data: xr.Dataset, name: str) -> list[str]:
    return averages.own_dims(data, name) if name in data else []


def _average(data: xr.Dataset, name: str) -> Average:
    return averages.average(data, name) if name in data else averages.geometric_density(data)


def _refuse_means(data: xr.Dataset, key: str) -> None:
    if data.attrs["averaged"]:
        raise InputError("this needs the samples, and the result keeps only their mean.", key)


def _distributions(data: xr.Dataset, names: list[str], options: Options) -> Figure:
    """Over the samples, and over a result's own dimensions."""
    _refuse_means(data, "bins")
    if options.x or "geometric_density" in names:
        raise InputError("a histogram takes one result of each sample, and no x.", "bins")
    if "frame_marker" in data.attrs:
        data = averages.last_frame(data, names)
    by, rest = options.groups(sweep_names(data), sweep_names(data))
    rows = panels.points(data, rest, _MAX_MAPS)
    figure, axes = layout.grid(len(rows), len(names))
    for column, name in zip(axes.T, names, strict=True):
        values = data[name].compute().real
        shown = values.where(values > 0) if options.logx else values
        low, high = float(shown.min()), float(shown.max())
        edges = options.edges(low, high if high > low else low + max(abs(low), 1) * 1e-3, 0)
        for panel, (title, place) in zip(column, rows, strict=True):
            for text, at, colour in panels.coloured(panels.points(data, by)):
                own = values.isel(at | place).values.ravel()
                own = own[np.isfinite(own)]
                counts, scale = np.histogram(own, edges)[0], max(len(own), 1) * np.diff(edges)
                panels.steps(panel, edges, counts / scale, np.sqrt(counts) / scale, text, colour)
            panel.set(xlabel=labels.of(data, name), ylabel="probability density", title=title)
    return figure


def _fields(data: xr.Dataset, names: list[str], options: Options) -> Figure:
    """The mean over the samples; of spinors their density, and of vectors their size."""
    if len(names) > 1 or options.bins is not None or options.x not in (None, "x", "y"):
        raise InputError("a field on the lattice makes a figure by itself, on x and y.", "y", names)
    (name,) = names
    if options.x and not maps.is_line(data):
        other = "x" if options.x == "y" else "y"
        raise InputError(f"for a cut through the lattice, select one {other}.", "x", options.x)
    dims = [str(d) for d in data[name].dims if d not in ("sample", "x", "y", "spinor", "xy")]
    by, rest = options.groups(dims if maps.is_line(data) else [], dims * maps.is_line(data))
    places = panels.points(data, rest if maps.is_line(data) else dims, _MAX_MAPS)
    height = 1.1 + 3 * maps.height_over_width(data)
    figure, axes = layout.wrapped(len(places), 3, height=height, width=4.9)
    is_spinor, is_vector = (dim in data[name].dims for dim in ("spinor", "xy"))
    text = r"$|\chi|^2$" if is_spinor else labels.of(data, name)

    def values_at(at: dict[str, int]) -> xr.DataArray:
        values = data[name].isel(at).compute()
        values = (abs(values) ** 2).sum("spinor", min_count=1) if is_spinor else values.real
        return values.mean("sample") if "sample" in values.dims else values

    for panel, (title, place) in zip(axes, places, strict=True):
        panel.set_title(title)
        for legend, at, colour in panels.coloured(panels.points(data, by, 10)):
            values = values_at(at | place).transpose("x", "y", ...).values
            sizes = np.linalg.norm(maps.on_sites(values), axis=-1) if is_vector else values
            if maps.is_line(data):
                maps.profile(panel, data, sizes, text, color=colour, label=legend)
                continue
            maps.field(panel, data, sizes, text)
            if is_vector:
                maps.arrows(panel, data, maps.on_sites(values), "white")
    return figure
