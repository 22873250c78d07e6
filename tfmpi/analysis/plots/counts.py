"""Counts of levels between edges, as a histogram."""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from tfmpi.analysis import averages
from tfmpi.analysis.dataset import sweep_names
from tfmpi.analysis.plots import labels, layout, panels, remarks
from tfmpi.analysis.plots.options import Options
from tfmpi.analysis.units import unit_for
from tfmpi.model.units import ENERGY, PER_ENERGY


def draw(data: xr.Dataset, options: Options) -> Figure:
    """Levels per unit energy. Edges that rise by equal ratios get logarithmic axes."""
    counts = averages.average(data, "counts")
    lower, upper = (averages.average(data, f"{end}_edge").mean for end in ("lower", "upper"))
    scale = unit_for(data, ENERGY).size * unit_for(data, PER_ENERGY).size
    by, rest = options.groups(sweep_names(data), sweep_names(data))
    places = panels.points(data, rest, panels.MAX_PANELS)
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
    return figure
