"""Densities of states as curves with error bands, or as a colour map; and counts of levels."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from tfmpi._types import Array
from tfmpi.analysis import averages
from tfmpi.analysis.dataset import sweep_names
from tfmpi.analysis.plots import panels

_MAX_CURVES = 8
_PER_ENERGY = r"  [$a/\hbar v$]"
# For each kind of point: the result that holds them, and the label and unit of their path.
_POINTS = {"site": ("sites", "${}/a$", "$a$"), "momentum": ("momenta", "$k_{} a$", "$1/a$")}


def draw(data: xr.Dataset) -> Figure:
    mean, error, count = averages.average(data, "density_of_states")
    if "noise" in data:  # a single sample has only the error of its random vectors
        error = error.where(count > 1, averages.average(data, "noise").mean)
    unit, energy_label = panels.energy_unit(data)
    energies = averages.average(data, "energies").mean if "energies" in data else data["energy"]
    energies = energies.broadcast_like(mean) / unit
    label = data["density_of_states"].attrs["long_name"] + _PER_ENERGY
    lines = [dim for dim in _POINTS if dim in mean.dims] + panels.split_sweeps(data)[1]
    along = next((dim for dim in lines if data.sizes[dim] > _MAX_CURVES), None)
    if along is not None:
        places = _places(data, [str(dim) for dim in mean.dims if dim not in (along, "energy")], 3)
        figure, axes = panels.grid(1, len(places), height=4, width=5.4, sharey=True)
        limits = {"vmin": 0, "vmax": float(mean.quantile(0.995)), "cmap": "magma"}
        for panel, (text, at) in zip(axes[0], places, strict=True):
            x, name = _positions(data, along, at)
            y, values = (
                part.isel(at).transpose(along, "energy").values for part in (energies, mean)
            )
            image = _map(panel, x, y, values, limits)
            panel.set(xlabel=name, title=text)
        axes[0, 0].set_ylabel(energy_label)
        figure.colorbar(image, ax=list(axes[0]), label=label, extend="max")
        return figure
    figure, ((panel,),) = panels.grid(1, 1, height=4, width=5.5)
    for text, at in _places(data, [str(dim) for dim in mean.dims if dim != "energy"], 10):
        order = np.argsort(energies.isel(at).values)
        x, y, spread = (part.isel(at).values[order] for part in (energies, mean, error))
        (line,) = panel.plot(x, y, label=text)
        panel.fill_between(
            x, y - spread, y + spread, color=line.get_color(), alpha=0.3, linewidth=0
        )
    panel.set(xlabel=energy_label, ylabel=label)
    panels.legend(panel, title="± standard error" if (error > 0).any() else None)
    return figure


def draw_counts(data: xr.Dataset) -> Figure:
    """Levels per unit energy. Edges that rise by equal ratios get logarithmic axes."""
    counts = averages.average(data, "counts")
    lower, upper = (averages.average(data, f"{end}_edge").mean for end in ("lower", "upper"))
    unit, label = panels.energy_unit(data)
    figure, ((panel,),) = panels.grid(1, 1, height=4, width=5.5)
    for (text, at), colour in zip(
        panels.points(data, sweep_names(data)), panels.colours(), strict=False
    ):
        is_given = lower.isel(at).notnull().values
        low, high, mean, error = (
            part.isel(at).values[is_given] for part in (lower, upper, *counts[:2])
        )
        edges, error = np.append(low, high[-1:]) / unit, np.nan_to_num(error)
        if len(low):
            panel.stairs(mean / (high - low), edges, baseline=None, color=colour, label=text)
            above, below = (mean + error) / (high - low), (mean - error) / (high - low)
            panel.stairs(above, edges, baseline=below, fill=True, color=colour, alpha=0.3)
    ratios = (upper / lower).values
    if (
        float(lower.min()) > 0
        and data.sizes["interval"] > 2
        and np.nanmax(ratios) < np.nanmin(ratios) * (1 + 1e-9)
    ):
        panel.set(xscale="log", yscale="log")
        ticks = np.geomspace(float(lower.min()), float(upper.max()), 4) / unit
        panel.set_xticks(ticks, [f"{tick:.3g}" for tick in ticks])
        panel.set_xticks([], minor=True)
    panel.set(xlabel=label, ylabel="levels per unit energy" + _PER_ENERGY)
    panels.legend(panel, title="± standard error" if (counts.error > 0).any() else None)
    return figure


def _places(data: xr.Dataset, dims: list[str], most: int) -> list[tuple[str, dict[str, int]]]:
    """As panels.points, with sites and momenta named by their coordinates."""
    places = []
    for _, at in panels.points(data, dims, most):
        sweep = {dim: index for dim, index in at.items() if dim not in _POINTS}
        words = [panels.describe(data, sweep)]
        for dim in at.keys() & _POINTS.keys():
            x, y = (
                averages.average(data, _POINTS[dim][0])
                .mean.isel(at, missing_dims="ignore")
                .values.reshape(-1, 2)[0]
            )
            words.append(f"{dim} ({x:.3g}, {y:.3g})")
        places.append((", ".join(filter(None, words)), at))
    return places


def _positions(data: xr.Dataset, along: str, at: dict[str, int]) -> tuple[Array, str]:
    if along not in _POINTS:
        return data[along].values, panels.plain_text(along)
    name, *labels = _POINTS[along]
    return panels.path(averages.average(data, name).mean.isel(at).values, *labels)


def _map(panel: Any, x: Array, energies: Array, values: Array, style: dict[str, Any]) -> Any:
    """Arrays [x, energy]. Columns that are not yet computed are left out."""
    columns = [n for n in np.argsort(x) if np.isfinite(energies[n]).all() and np.isfinite(x[n])]
    rows = np.argsort(energies[columns[0]]) if columns else np.empty(0, int)
    y, values = energies[np.ix_(columns, rows)], values[np.ix_(columns, rows)]
    x = np.broadcast_to(x[columns, None], y.shape)
    return panel.pcolormesh(x, y, values, shading="nearest", rasterized=True, **style)
