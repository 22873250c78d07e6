"""The histogram of a result, over the samples and its own dimensions."""

from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from tfmpi.analysis import averages
from tfmpi.analysis.dataset import sweep_names
from tfmpi.analysis.plots import labels, panels
from tfmpi.analysis.plots.layout import Panel
from tfmpi.analysis.plots.options import Options
from tfmpi.errors import InputError


def panels_of(data: xr.Dataset, name: str, options: Options) -> list[Panel]:
    averages.refuse_means(data, "bins")
    if options.x or name not in data:
        raise InputError("a histogram takes one result of each sample, and no x.", "bins")
    if "frame_marker" in data.attrs:
        data = averages.last_frame(data, [name])
    values = data[name].compute().real
    shown = values.where(np.isfinite(values) & (values > 0 if options.logx else True))
    if not shown.count():
        raise InputError(f"{name} has no values for a histogram on this axis.", "bins")
    low, high = float(shown.min()), float(shown.max())
    if not high > low:
        high = low + max(abs(low), 1) * 1e-3
    edges = options.edges(low, high, 0)
    by = list(options.by or sweep_names(data))
    rest = [dim for dim in sweep_names(data) if dim not in by]

    def draw(title: str, place: dict[str, int], axes: Any) -> None:
        for text, at, colour in panels.coloured(panels.points(data, by)):
            own = values.isel(at | place).values.ravel()
            own = own[np.isfinite(own)]
            counts, scale = np.histogram(own, edges)[0], max(len(own), 1) * np.diff(edges)
            panels.steps(axes, edges, counts / scale, np.sqrt(counts) / scale, text, colour)
        axes.set(xlabel=labels.of(data, name), ylabel="probability density", title=title)

    return [Panel(partial(draw, *place)) for place in panels.points(data, rest, panels.MAX_PANELS)]
