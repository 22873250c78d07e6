"""Resistances or the conductance along a sweep, and a map of the injected current."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from tfmpi.analysis import averages
from tfmpi.analysis.dataset import sweep_names
from tfmpi.analysis.plots import chosen, curves, labels, layout, maps, panels, remarks
from tfmpi.analysis.plots.options import Options


def draw(data: xr.Dataset, options: Options) -> Figure:
    scalars = averages.scalars(data)
    resistances = {name: v for name, v in scalars.items() if data[name].attrs["units"] == "h/e^2"}
    columns = dict(list((resistances or scalars).items())[:3])
    if "current" in data and options.select.keys() & {"to", "source", "xy"}:
        return chosen.draw(data, Options(("current",), by=options.by))
    has_sweep = any(data.sizes[name] > 1 for name in sweep_names(data))
    if "current" not in data or options.by:
        if has_sweep or resistances:
            return curves.against_sweep(data, columns, options)
        return curves.draw(data, options)
    columns = columns if has_sweep else {}
    figure = layout.blank(max(4.6 * len(columns), 7), 3.8 + 3.5 * bool(columns))
    parts = figure.subfigures(1 + bool(columns), 1, squeeze=False)[:, 0]
    along = curves.natural_axis(data, options)
    by = [name for name in sweep_names(data) if name != along]
    for place, (name, average) in enumerate(columns.items(), 1):
        panel = parts[0].add_subplot(1, len(columns), place)
        curves.curves(panel, data, name, average, along, by, {})
    _current(parts[-1].add_subplot(), data)
    remarks.one_sample(figure, data, "currents")
    return figure


def _current(panel: Any, data: xr.Dataset) -> None:
    """At the last point that is done, for a unit voltage from the first contact to the second."""
    is_done = data["finished"].any("sample")
    at = dict(zip(sweep_names(data), np.argwhere(is_done.values)[-1].tolist(), strict=True))
    point = panels.first_sample(data, at)
    matrix = point["conductance_matrix"].values
    voltages = np.eye(len(matrix))[0]
    voltages[2:] = np.linalg.lstsq(matrix[2:, 2:], -matrix[2:, 0], rcond=None)[0]  # they float
    current = maps.on_sites(np.tensordot(voltages, point["current"].values, 1))
    maps.field(panel, data, np.linalg.norm(current, axis=-1), "$|j|$  [$e^2 V/h$ a link]")
    maps.arrows(panel, data, current, "white")
    panel.set_title(labels.joined("current for a voltage $V$ on contact 0", labels.point(data, at)))
