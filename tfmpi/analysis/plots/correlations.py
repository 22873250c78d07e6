"""The correlations of an interacting ring, beside the power laws of bosonization."""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from tfmpi.analysis import averages
from tfmpi.analysis.dataset import sweep_names
from tfmpi.analysis.declarations import presentation
from tfmpi.analysis.plots import declared, labels, layout, panels
from tfmpi.analysis.plots.options import Options
from tfmpi.model.units import LENGTH

# The label of each result, and its exponent for the Luttinger parameter K.
_LAWS: dict[str, tuple[str, Callable[[float], float]]] = {
    "propagator": ("|propagator|", lambda K: (K + 1 / K) / 2),
    "pair_correlation": ("|pair correlation|", lambda K: 2 / K),
    "spin_correlation": (r"|correlation of $\sigma_z$|", lambda K: 2 * K),
}


def draw(data: xr.Dataset, options: Options) -> Figure:
    shorter, longer = sorted(data.sizes[axis] for axis in "xy")
    is_selected = options.select.keys() & {"x", "y", "xyz"}
    if shorter > 1 or longer < 6 or is_selected:
        return declared.draw(data, options)
    by, rest = options.groups(sweep_names(data), sweep_names(data))
    places = panels.points(data, rest, panels.MAX_PANELS)
    figure, axes = layout.grid(len(places), len(_LAWS), height=3.4, width=3.8, sharey="col")
    for row, (title, place) in zip(axes, places, strict=True):
        for panel, (name, (label, _)) in zip(row, _LAWS.items(), strict=True):
            for text, at, colour in panels.coloured(panels.points(data, by)):
                _add_curve(panel, data, name, at | place, text, colour)
            scale = "log" if panel.dataLim.y1 > 0 else "linear"
            panel.set(xscale=scale, yscale=scale, ylabel=label, title=title)
            panel.set_xlabel(labels.quantity(data, "chord distance", LENGTH))
    if "suspect" in data and (data["suspect"] > 0).any():
        layout.remark(figure, f"Some samples have {presentation(data).suspicion}.")
    return figure


def _add_curve(
    panel: Any, data: xr.Dataset, name: str, at: dict[str, int], text: str, colour: str
) -> None:
    mean, error = (
        part.isel(at | {"xyz": 2}, missing_dims="ignore").values.ravel()
        for part in averages.average(data, name)[:2]
    )
    length = np.isfinite(mean).sum()
    steps = np.arange(1, length // 2 + 1)
    # What is lost in its error or in rounding would only stretch the axis.
    steps = steps[abs(mean[steps]) > np.fmax(2 * error[steps], 1e-10)]
    chords, values = length / np.pi * np.sin(np.pi * steps / max(length, 1)), abs(mean[steps])
    curve = panels.Curve(chords, values, error[steps])
    panels.error_bars(panel, curve, fmt="o", color=colour, label=text)
    layout.remark(panel.figure, "Points within two errors of zero are left out.")
    if "luttinger_parameter" not in data:
        return
    exponent = _LAWS[name][1](averages.average(data, "luttinger_parameter").mean.isel(at).item())
    if np.isfinite(exponent) and (is_far := chords > chords.max(initial=0) / 2).any():
        amplitude = np.median((values * chords**exponent)[is_far])
        panel.plot(chords, amplitude / chords**exponent, color=colour, linewidth=1)
        layout.remark(panel.figure, "Lines have the slopes of bosonization at zero temperature.")
