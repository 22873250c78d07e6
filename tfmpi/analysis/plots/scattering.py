"""Resistances or the conductance along a sweep, and a map of the injected current."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from tfmpi.analysis.dataset import has_sweep, sweep_names
from tfmpi.analysis.plots import declared, labels, layout, maps, panels, remarks
from tfmpi.analysis.plots.options import Options


def draw(data: xr.Dataset, options: Options) -> Figure:
    if "current" in data and options.select.keys() & {"to", "source", "xy"}:
        return declared.draw(data, Options(("current",), by=options.by))
    if "current" not in data or options.by:
        return declared.draw(data, options)
    names = declared.default_names(data, options) if has_sweep(data) else []
    above = [own[0] for own in declared.panels_of(data, names, options)]
    figure = layout.blank(max(4.6 * len(above), 7), 7.3 if above else 3.8)
    parts = figure.subfigures(2 if above else 1, 1, squeeze=False)[:, 0]
    for place, panel in enumerate(above, 1):
        panel.draw(parts[0].add_subplot(1, len(above), place))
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
