"""Densities of states as curves with error bands, or as a colour map; and counts of levels."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from tfmpi._types import Array
from tfmpi.analysis import averages
from tfmpi.analysis.dataset import sweep_names
from tfmpi.analysis.plots import labels, layout, panels, remarks
from tfmpi.analysis.plots.options import Options
from tfmpi.analysis.units import unit_for
from tfmpi.model.units import ENERGY, LENGTH, MOMENTUM, PER_ENERGY

_MAX_CURVES = 8
# For each kind of point: the result that holds them, and the label and unit of their path.
_POINTS = {"site": ("sites", "${}$", LENGTH), "momentum": ("momenta", "$k_{}$", MOMENTUM)}


def draw(data: xr.Dataset, options: Options) -> Figure:
    mean, error, count = averages.average(data, "density_of_states")
    if "noise" in data:  # a single sample has only the error of its random vectors
        error = error.where(count > 1, averages.average(data, "noise").mean)
    energies = averages.average(data, "energies").mean if "energies" in data else data["energy"]
    energies = energies.broadcast_like(mean)
    label, energy_label = labels.of(data, "density_of_states"), labels.quantity(data, "$E$", ENERGY)
    dims = [str(dim) for dim in mean.dims if dim != "energy"]
    lines = [dim for dim in _POINTS if dim in dims] + panels.split_sweeps(data)[1]
    along = next((dim for dim in lines if data.sizes[dim] > _MAX_CURVES), None)
    if along is not None and not options.by:
        places = _places(data, [dim for dim in dims if dim != along], 3)
        figure, axes = layout.wrapped(len(places), 3, height=4, width=5.4, sharey=True)
        limits = {"vmin": 0, "vmax": float(mean.quantile(0.995)), "cmap": "magma"}
        for panel, (text, at) in zip(axes, places, strict=True):
            x, name = _positions(data, along, at)
            y, values = (
                part.isel(at).transpose(along, "energy").values for part in (energies, mean)
            )
            image = _map(panel, x, y, values, limits)
            panel.set(xlabel=name, title=text)
        axes[0].set_ylabel(energy_label)
        figure.colorbar(image, ax=axes, label=label, extend="max")
    else:
        by, rest = options.groups(dims, dims)
        places = _places(data, rest, 6)
        figure, axes = layout.wrapped(len(places), 3, height=3.8, width=5)
        for panel, (title, place) in zip(axes, places, strict=True):
            for text, at, colour in panels.coloured(_places(data, by, panels.MAX_CURVES)):
                order = np.argsort(energies.isel(at | place).values)
                x, y, spread = (v.isel(at | place).values[order] for v in (energies, mean, error))
                panel.plot(x, y, color=colour, label=text)
                panel.fill_between(x, y - spread, y + spread, color=colour, alpha=0.3, linewidth=0)
            panel.set(xlabel=energy_label, ylabel=label, title=title)
        remarks.error_bands(figure, bool((error > 0).any()))
    remarks.second_zeroth_level(figure, data, float(energies.min()), float(energies.max()))
    return figure


def draw_counts(data: xr.Dataset, options: Options) -> Figure:
    """Levels per unit energy. Edges that rise by equal ratios get logarithmic axes."""
    counts = averages.average(data, "counts")
    lower, upper = (averages.average(data, f"{end}_edge").mean for end in ("lower", "upper"))
    scale = unit_for(data, ENERGY).size * unit_for(data, PER_ENERGY).size
    by, rest = options.groups(sweep_names(data), sweep_names(data))
    places = panels.points(data, rest, 6)
    figure, axes = layout.wrapped(len(places), 3, height=3.8, width=5)
    ratios = (upper / lower).values
    is_geometric = float(lower.min()) > 0 and np.nanmax(ratios) < np.nanmin(ratios) * (1 + 1e-9)
    for panel, (title, place) in zip(axes, places, strict=True):
        for text, at, colour in panels.coloured(panels.points(data, by)):
            is_given = lower.isel(at | place).notnull().values
            low, high, mean, error = (
                part.isel(at | place).values[is_given] for part in (lower, upper, *counts[:2])
            )
            if len(low):
                edges, widths = np.append(low, high[-1]), scale * (high - low)
                panels.steps(panel, edges, mean / widths, error / widths, text, colour)
        if is_geometric and data.sizes["interval"] > 2:
            panel.set(xscale="log", yscale="log")
        panel.set(xlabel=labels.quantity(data, "$E$", ENERGY), title=title)
        panel.set_ylabel(labels.quantity(data, "levels per unit energy", PER_ENERGY))
    remarks.error_bands(figure, bool((counts.error > 0).any()))
    remarks.second_zeroth_level(figure, data, float(lower.min()), float(upper.max()))
    return figure


def _places(data: xr.Dataset, dims: list[str], most: int) -> list[tuple[str, dict[str, int]]]:
    """As panels.points, with sites and momenta named by their coordinates."""
    places = []
    for _, at in panels.points(data, dims, most):
        sweep = {dim: index for dim, index in at.items() if dim not in _POINTS}
        words = [labels.point(data, sweep)]
        for dim in at.keys() & _POINTS.keys():
            x, y = (
                averages.average(data, _POINTS[dim][0])
                .mean.isel(at, missing_dims="ignore")
                .values.reshape(-1, 2)[0]
            )
            words.append(f"{dim} ({x:.3g}, {y:.3g})")
        places.append((labels.joined(*words), at))
    return places


def _positions(data: xr.Dataset, along: str, at: dict[str, int]) -> tuple[Array, str]:
    if along not in _POINTS:
        return data[along].values, labels.of(data, along)
    name, *names = _POINTS[along]
    return panels.path(data, averages.average(data, name).mean.isel(at).values, *names)


def _map(panel: Any, x: Array, energies: Array, values: Array, style: dict[str, Any]) -> Any:
    """Arrays [x, energy]. Columns that are not yet computed are left out."""
    columns = [n for n in np.argsort(x) if np.isfinite(energies[n]).all() and np.isfinite(x[n])]
    rows = np.argsort(energies[columns[0]]) if columns else np.empty(0, int)
    y, values = energies[np.ix_(columns, rows)], values[np.ix_(columns, rows)]
    x = np.broadcast_to(x[columns, None], y.shape)
    return panel.pcolormesh(x, y, values, shading="nearest", rasterized=True, **style)
