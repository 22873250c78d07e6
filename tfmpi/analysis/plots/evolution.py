"""Snapshots and time series of an evolution, or a film of it."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.animation import PillowWriter
from matplotlib.figure import Figure

from tfmpi._types import Array
from tfmpi.analysis import averages
from tfmpi.analysis.dataset import sweep_names
from tfmpi.analysis.plots import declared, labels, layout, maps, panels, remarks
from tfmpi.analysis.plots.options import Options
from tfmpi.analysis.units import unit_for
from tfmpi.errors import InputError
from tfmpi.model.units import LENGTH, TIME

_PEAK = r"$|\chi|^2$ over its peak"
_MAX_FILM_FRAMES = 200


def draw(data: xr.Dataset, options: Options) -> Figure:
    regions = [
        name for name in averages.scalar_names(data) if name not in ("norm", "time", "charge")
    ]
    numbers = panels.split_sweeps(data)[1]
    if regions and numbers and (data.sizes[numbers[0]] > 4 or options.by):
        final = averages.last_frame(data, regions[:4])
        figure = declared.draw(final, replace(options, y=tuple(regions[:4])))
        layout.remark(figure, "At the last step of each run.")
        return figure
    options.groups(sweep_names(data), [])
    places = panels.points(data, sweep_names(data), 4)
    rows = [(text, panels.first_sample(data, at)) for text, at in places]
    heights = []
    if "density" in data:
        heights = (
            [2.8]
            if maps.is_line(data)
            else [min(1.3 + 4.2 * maps.height_over_width(data), 4.8)] * len(rows)
        )
    figure = layout.blank(11, sum(heights) + 3)
    parts = figure.subfigures(len(heights) + 1, 1, height_ratios=[*heights, 3], squeeze=False)[:, 0]
    if heights and maps.is_line(data):
        _profiles(parts[0].subplots(1, len(rows), sharey=True, squeeze=False)[0], data, rows)
    elif heights:
        for part, (text, point) in zip(parts, rows, strict=False):
            axes, frames = part.subplots(1, 3, sharey=True), _frames(point, 3)
            for panel, frame in zip(axes, frames, strict=True):
                image = _snapshot(panel, data, text, point, frame)
                panel.label_outer()
            part.colorbar(image, ax=axes, label=_PEAK, shrink=0.8)
    _series(parts[-1].subplots(1, 3), data, rows, regions)
    remarks.one_sample(figure, data, "fields and curves")
    return figure


def _frames(point: xr.Dataset, count: int) -> list[int]:
    last = max(int(point["norm"].count()) - 1, 0)
    return [last * n // max(count - 1, 1) for n in range(count)]


def _scaled(point: xr.Dataset, frame: int) -> Array:
    density = point["density"][frame].values
    return np.asarray(density / np.nanmax(density, initial=1e-300))


def _moment(data: xr.Dataset, point: xr.Dataset, frame: int) -> str:
    unit = unit_for(data, TIME).name
    return f"$t$ = {float(point['time'][frame]):.4g} {'$a/v$' if unit == TIME else unit}"


def _snapshot(panel: Any, data: xr.Dataset, text: str, point: xr.Dataset, frame: int) -> Any:
    panel.set_title(labels.joined(text, _moment(data, point, frame)), fontsize="medium")
    image = maps.image(panel, data, _scaled(point, frame), vmin=0, vmax=1)
    if "current" in point:
        maps.arrows(panel, data, maps.on_sites(point["current"][frame].values), "white")
    return image


def _profiles(axes: Any, data: xr.Dataset, rows: list[tuple[str, xr.Dataset]]) -> None:
    for panel, (text, point) in zip(axes, rows, strict=True):
        for frame in sorted(set(_frames(point, 3))):
            density, moment = point["density"][frame].values, _moment(data, point, frame)
            maps.profile(panel, data, density, r"$|\chi|^2$", label=moment)
        panel.set_title(text)
        panel.label_outer()


def _series(
    axes: Any, data: xr.Dataset, rows: list[tuple[str, xr.Dataset]], regions: list[str]
) -> None:
    directions = [name for name in data["xy"].values if data.sizes.get(name) != 1]
    quantities: tuple[list[tuple[str, str, dict[str, str]]], ...] = (
        [(labels.plain_text(name), name, {}) for name in regions or ["norm"]],
        [(f"${name}$", "position", {"xy": name}) for name in directions],
        [(rf"$\sigma_{name}$", "spin", {"xyz": name}) for name in data["xyz"].values],
    )
    texts = "probability", labels.quantity(data, "mean position", LENGTH), "mean spin"
    for panel, group, label in zip(axes, quantities, texts, strict=True):
        colours = iter(panels.colours(len(rows) * len(group)))
        for (text, point), line in zip(rows, ("-", "--", ":", "-."), strict=False):
            for symbol, name, part in group:
                style = {"color": next(colours), "label": labels.joined(symbol, text)}
                panel.plot(point["time"].values, point[name].sel(part).values, line, **style)
        panel.set(xlabel=labels.quantity(data, "$t$", TIME), ylabel=label)
    axes[0].set_ylim(-0.05, max(1.05, axes[0].get_ylim()[1]))


def animate(data: xr.Dataset, output: Path) -> Figure:
    if "frame_marker" not in data.attrs or "density" not in data:
        raise InputError(
            "only the density of an evolution makes a film. Use .png.", "output", str(output)
        )
    rows = [
        (text, panels.first_sample(data, at).drop_vars("current", errors="ignore"))
        for text, at in panels.points(data, sweep_names(data), 3)
    ]
    height = 0.9 + 4 * min(maps.height_over_width(data), 1)
    figure, axes = layout.grid(len(rows), 1, height=height, width=5.8)
    for panel, (text, point) in zip(axes[:, 0], rows, strict=True):
        if maps.is_line(data):
            maps.profile(panel, data, _scaled(point, 0), _PEAK)
        else:
            _snapshot(panel, data, text, point, 0)
    if not maps.is_line(data):
        figure.colorbar(axes[0, 0].images[0], ax=axes, label=_PEAK)
    frames = max(int(point["norm"].count()) for _, point in rows)
    writer = PillowWriter(fps=10)
    with writer.saving(figure, output, dpi=80):
        for frame in np.unique(np.linspace(0, frames - 1, _MAX_FILM_FRAMES).round().astype(int)):
            for panel, (text, point) in zip(axes[:, 0], rows, strict=True):
                if maps.is_line(data):
                    panel.lines[0].set_ydata(_scaled(point, frame).ravel())
                else:
                    ny, nx = panel.images[0].get_array().shape
                    panel.images[0].set_data(_scaled(point, frame)[:nx, :ny].T)
                panel.set_title(labels.joined(text, _moment(data, point, frame)), fontsize="medium")
            writer.grab_frame()
            figure.set_layout_engine("none")  # or the panels would jitter
    return figure
