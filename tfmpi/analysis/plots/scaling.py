"""The conductivity against the length, and its collapse on to one curve."""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from tfmpi._warnings import warn
from tfmpi.analysis import averages, scaling
from tfmpi.analysis.dataset import sweep_names
from tfmpi.analysis.plots import labels, layout, panels
from tfmpi.analysis.tables import with_error
from tfmpi.analysis.units import unit_for
from tfmpi.model.units import LENGTH


def draw(data: xr.Dataset) -> Figure | None:
    found, fit = scaling.curves(data), scaling.logarithmic_slope(data)
    if not (found and fit):
        warn(
            "there is nothing to fit. That needs a sweep over nx, several samples, and two "
            f"conductivities above {scaling.DIFFUSIVE} on one curve."
        )
        return None
    figure, ((raw, collapsed),) = layout.grid(1, 2, width=4.2, sharey=True)
    others = [name for name in sweep_names(data) if name != scaling.length_name(data)]
    paths = scaling.mean_free_paths(found, fit.slope)
    places = panels.coloured(panels.points(data, others, len(paths)))
    average, unit = averages.average(data, "conductivity"), unit_for(data, LENGTH).name
    for (text, at, colour), lengths, path in zip(places, found.lengths, paths, strict=True):
        curve = panels.Curve(lengths, average.mean.isel(at).values, average.error.isel(at).values)
        panels.error_bars(raw, curve, label=text, color=colour)
        if np.isfinite(path):
            text = rf"$\ell$ = {path:.2g} {'$a$' if unit == LENGTH else unit}"
            scaled = curve._replace(x=lengths / path)
            panels.error_bars(collapsed, scaled, label=text, fmt="o", color=colour)
    first = np.exp(0.4 / fit.slope) if fit.slope > 0.1 else 1
    ratios = np.array([first, np.nanmax(found.lengths / paths[:, None])])
    slope = f"slope {with_error(fit.slope, fit.error)};\n$1/\\pi$ = 0.318"
    collapsed.plot(ratios, fit.slope * np.log(ratios), "k--", linewidth=1, label=slope)
    raw.axhline(1 / np.pi, color="grey", linestyle=":", label=r"ballistic, $1/\pi$")
    collapsed.axhline(1 / np.pi, color="grey", linestyle=":")
    raw.set(xscale="log", xlabel=labels.quantity(data, "length $L$", LENGTH))
    collapsed.set(xscale="log", xlabel=r"$L/\ell$")
    raw.set_ylabel(labels.of(data, "conductivity"))
    return figure
