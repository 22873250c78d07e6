"""Averages against a swept number, and the scaling of the conductivity."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from tfmpi.analysis import averages, scaling
from tfmpi.analysis.averages import Average
from tfmpi.analysis.dataset import sweep_names
from tfmpi.analysis.plots import panels
from tfmpi.analysis.tables import with_error
from tfmpi.errors import InputError

_LABELS = {
    "conductivity": r"conductivity $\sigma$  [$e^2/h$]",
    "conductance": r"conductance $G$  [$e^2/h$]",
    "fano": "Fano factor",
    "geometric_density": r"$\rho_g$",
}


def draw_transport(data: xr.Dataset) -> Figure:
    numbers = panels.split_sweeps(data)[1]
    if "eigenvalues" in data and not (numbers and data.sizes[numbers[0]] > 1):
        return _against_index(data, "eigenvalues", "transmission eigenvalue $T$")
    return draw(data, left_out="conductance")


def draw(data: xr.Dataset, left_out: str = "") -> Figure:
    if (found := scaling.curves(data)) and (fit := scaling.logarithmic_slope(data)):
        return _scaling(data, found, fit)
    columns = {name: mean for name, mean in averages.scalars(data).items() if name != left_out}
    if columns:
        return against_sweep(data, columns)
    for name in averages.result_names(data):
        if len(averages.own_dims(data, name)) == 1:
            return _against_index(data, name, _label(data, name))
    raise InputError("there is no natural figure for these results. Draw them from tf.load.")


def against_sweep(data: xr.Dataset, columns: dict[str, Average]) -> Figure:
    """A panel for each result: curves along the longest sweep, or a map over two long ones."""
    numbers = panels.split_sweeps(data)[1]
    columns = dict(list(columns.items())[:4])
    if len(numbers) > 1 and data.sizes[numbers[1]] > 8:
        return maps(data, columns)
    figure, axes = panels.grid(1, len(columns))
    for panel, (name, average) in zip(axes[0], columns.items(), strict=True):
        along_sweep(panel, data, name, average)
    return figure


def along_sweep(panel: Any, data: xr.Dataset, name: str, average: Average) -> None:
    words, numbers = panels.split_sweeps(data)
    along, *others = [*numbers, *words] or [""]
    x = data[along].values if along else np.array([""])
    average = average if along else Average(*(part.expand_dims("point") for part in average))
    for text, at in panels.points(data, others):
        panels.error_bars(panel, x, average, at, text, fmt="o-" if numbers else "o")
    panel.set(xlabel=panels.plain_text(along), ylabel=_label(data, name))
    panels.legend(panel)


def maps(data: xr.Dataset, columns: dict[str, Average]) -> Figure:
    longest = panels.split_sweeps(data)[1][:2]
    x, y = (name for name in sweep_names(data) if name in longest)
    places = panels.points(data, [name for name in sweep_names(data) if name not in longest], 4)
    figure, axes = panels.grid(len(columns), len(places))
    for row, (name, average) in zip(axes, columns.items(), strict=True):
        mean = average.mean.real.sortby([x, y])
        for panel, (text, at) in zip(row, places, strict=True):
            limits = {"vmin": float(mean.min()), "vmax": float(mean.quantile(0.99))}
            image = panel.pcolormesh(
                mean[x], mean[y], mean.isel(at).transpose(y, x), rasterized=True, **limits
            )
            panel.set(xlabel=panels.plain_text(x), ylabel=panels.plain_text(y), title=text)
        figure.colorbar(image, ax=list(row), label=_label(data, name), extend="max")
    return figure


def _label(data: xr.Dataset, name: str) -> str:
    """Typeset, for the results that have a symbol; or else as the file describes it."""
    described = data[name].attrs if name in data else {}
    unit = described.get("units", "1")
    text = described.get("long_name", name) + ("" if unit == "1" else f"  [{unit}]")
    if unit == "h/e^2":
        return f"{panels.symbol(name)}  [$h/e^2$]"
    return _LABELS.get(name, panels.plain_text(text))


def _against_index(data: xr.Dataset, name: str, label: str) -> Figure:
    figure, ((panel,),) = panels.grid(1, 1)
    (dim,) = averages.own_dims(data, name)
    for text, at in panels.points(data, sweep_names(data)):
        panels.error_bars(panel, data[dim].values, averages.average(data, name), at, text)
    panel.set(xlabel=panels.plain_text(dim), ylabel=label)
    panels.legend(panel)
    return figure


def _scaling(data: xr.Dataset, found: scaling.Curves, fit: scaling.Slope) -> Figure:
    figure, ((raw, collapsed),) = panels.grid(1, 2, sharey=True)
    others = [name for name in sweep_names(data) if name != scaling.length_name(data)]
    paths = scaling.mean_free_paths(found, fit.slope)
    places = panels.points(data, others, len(paths))
    average = averages.average(data, "conductivity")
    for (text, at), lengths, path, colour in zip(
        places, found.lengths, paths, panels.colours(), strict=False
    ):
        panels.error_bars(raw, lengths, average, at, text, color=colour)
        if np.isfinite(path):
            panels.error_bars(
                collapsed,
                lengths / path,
                average,
                at,
                rf"$\ell$ = {path:.2g} $a$",
                fmt="o",
                color=colour,
            )
    ratios = np.array(
        [
            np.exp(0.4 / fit.slope) if fit.slope > 0.1 else 1,
            np.nanmax(found.lengths / paths[:, None]),
        ]
    )
    slope = f"slope {with_error(fit.slope, fit.error)}; $1/\\pi$ = 0.318"
    collapsed.plot(ratios, fit.slope * np.log(ratios), "k--", linewidth=1, label=slope)
    for panel, label in ((raw, "length $L/a$"), (collapsed, r"$L/\ell$")):
        panel.axhline(
            1 / np.pi,
            color="grey",
            linestyle=":",
            label=r"ballistic, $1/\pi$" if panel is raw else None,
        )
        panel.set(xscale="log", xlabel=label)
        panels.legend(panel, loc="upper left")
    raw.set_xticks(found.lengths[0], [f"{length:g}" for length in found.lengths[0]])
    raw.set_xticks([], minor=True)
    raw.set_ylabel(_LABELS["conductivity"])
    return figure
