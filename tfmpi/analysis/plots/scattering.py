"""Resistances or the conductance along a sweep, and a map of the injected current."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from tfmpi.analysis import averages
from tfmpi.analysis.dataset import sweep_names
from tfmpi.analysis.plots import curves, panels


def draw(data: xr.Dataset) -> Figure:
    scalars = averages.scalars(data)
    resistances = {name: v for name, v in scalars.items() if data[name].attrs["units"] == "h/e^2"}
    columns = resistances or scalars
    has_sweep = any(data.sizes[name] > 1 for name in sweep_names(data))
    if "current" not in data:
        if has_sweep or resistances or "eigenvalues" not in data:
            return curves.against_sweep(data, columns)
        return curves.draw_transport(data)
    columns = dict(list(columns.items())[:3]) if has_sweep else {}
    figure = Figure((max(4.6 * len(columns), 7), 3.8 + 3.5 * bool(columns)), layout="constrained")
    places = figure.add_gridspec(1 + bool(columns), max(len(columns), 1))
    for place, (name, average) in enumerate(columns.items()):
        curves.along_sweep(figure.add_subplot(places[0, place]), data, name, average)
    _current(figure, figure.add_subplot(places[-1, :]), data)
    return figure


def _current(figure: Figure, panel: Any, data: xr.Dataset) -> None:
    """At the last point of the sweep, for a unit voltage from the first contact to the second."""
    text, at = panels.points(data, sweep_names(data), 2)[-1]
    point = panels.first_sample(data, at)
    matrix = point["conductance_matrix"].values
    voltages = np.eye(len(matrix))[0]
    voltages[2:] = np.linalg.lstsq(matrix[2:, 2:], -matrix[2:, 0], rcond=None)[0]  # they float
    links = np.tensordot(voltages, point["current"].values, 1)
    # The mean of the links in and out, but without wrapping round to the opposite contact.
    before = np.insert(links[..., 0], 0, np.nan, 0)[:-1]
    below = np.insert(links[..., 1], 0, np.nan, 1)[:, :-1]
    entering = np.stack([before, below], axis=-1)
    current = np.where(np.isnan(entering), links, (links + entering) / 2)
    image = panels.lattice_map(panel, np.linalg.norm(current, axis=-1))
    figure.colorbar(image, label="$|j|$  [$e^2 V/h$]")
    panels.arrows(panel, current, "white")
    panel.set_title(f"current for a voltage $V$ on contact 0{text and ', '}{text}")
