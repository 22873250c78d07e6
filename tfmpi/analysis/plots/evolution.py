"""Snapshots and time series of an evolution, or a film of it."""

from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.animation import PillowWriter
from matplotlib.figure import Figure

from tfmpi._types import Array
from tfmpi.analysis import averages
from tfmpi.analysis.dataset import sweep_names
from tfmpi.analysis.plots import curves, panels
from tfmpi.errors import InputError

_TIME = "$t$  [$a/v$]"
_PEAK = r"$|\chi|^2$ over its peak"
_MAX_FILM_FRAMES = 200


def draw(data: xr.Dataset) -> Figure:
    regions = [name for name in averages.scalars(data) if name not in ("norm", "time", "charge")]
    numbers = panels.split_sweeps(data)[1]
    if regions and numbers and data.sizes[numbers[0]] > 4:
        final = averages.scalars(data)
        return curves.against_sweep(
            data, {f"final probability: {name}": final[name] for name in regions}
        )
    places = panels.points(data, sweep_names(data), 4)
    rows = [(text, panels.first_sample(data, at)) for text, at in places]
    aspect = float(np.clip(data.sizes["y"] / data.sizes["x"], 0.3, 1.2)) if "density" in data else 0
    heights = [0.9 + 3 * aspect for _ in rows if "density" in data] + [3]
    figure = Figure((12, sum(heights)), layout="constrained")
    *snapshots, series = figure.subfigures(len(heights), 1, height_ratios=heights, squeeze=False)[
        :, 0
    ]
    for part, (text, point) in zip(snapshots, rows, strict=False):
        axes = part.subplots(1, 3, sharey=True)
        last = max(int(point["norm"].count()) - 1, 0)
        for panel, frame in zip(axes, (0, last // 2, last), strict=True):
            image = _snapshot(panel, text, point, frame)
            panel.label_outer()
        part.colorbar(image, ax=axes, label=_PEAK, shrink=0.8)
    _series(series.subplots(1, 3), rows, regions)
    return figure


def _scaled(point: xr.Dataset, frame: int) -> Array:
    density = point["density"].values[frame]
    return np.asarray(density / np.nanmax(density, initial=1e-300))


def _title(text: str, point: xr.Dataset, frame: int) -> str:
    return f"{text}{text and ', '}$t$ = {float(point['time'][frame]):.4g}"


def _snapshot(panel: Any, text: str, point: xr.Dataset, frame: int) -> Any:
    panel.set_title(_title(text, point, frame), fontsize="medium")
    image = panels.lattice_map(panel, _scaled(point, frame), vmin=0, vmax=1)
    if "current" in point:
        panels.arrows(panel, panels.on_sites(point["current"].values[frame]), "white")
    return image


def _series(axes: Any, rows: list[tuple[str, xr.Dataset]], regions: list[str]) -> None:
    for (text, point), line in zip(rows, ("-", "--", ":", "-."), strict=False):
        groups = (
            {name: point[name] for name in ("norm", *regions)},
            {f"${name}$": point["position"].sel(xy=name) for name in "xy"},
            {rf"$\sigma_{name}$": point["spin"].sel(xyz=name) for name in "xyz"},
        )
        for panel, group in zip(axes, groups, strict=True):
            for (name, values), colour in zip(group.items(), panels.colours(), strict=False):
                panel.plot(
                    point["time"], values, line, color=colour, label=f"{name}{text and ', '}{text}"
                )
    for panel, label in zip(
        axes, ("probability", "mean position  [$a$]", "mean spin"), strict=True
    ):
        panel.set(xlabel=_TIME, ylabel=label)
        panels.legend(panel)
    axes[0].set_ylim(-0.05, max(1.05, axes[0].get_ylim()[1]))


def animate(data: xr.Dataset, output: Path) -> Figure:
    if "frame_marker" not in data.attrs or "density" not in data:
        raise InputError(
            "only the density of an evolution makes a film. Use .png.", "output", str(output)
        )
    rows = [
        (text, panels.first_sample(data, at))
        for text, at in panels.points(data, sweep_names(data), 3)
    ]
    aspect = float(np.clip(data.sizes["y"] / data.sizes["x"], 0.3, 1))
    figure, axes = panels.grid(len(rows), 1, height=0.9 + 4 * aspect, width=5.8)
    images = [
        _snapshot(panel, text, point.drop_vars("current", errors="ignore"), 0)
        for panel, (text, point) in zip(axes[:, 0], rows, strict=True)
    ]
    figure.colorbar(images[0], ax=axes, label=_PEAK)
    frames = max(int(point["norm"].count()) for _, point in rows)
    writer = PillowWriter(fps=10)
    with writer.saving(figure, output, dpi=80):
        for frame in np.unique(np.linspace(0, frames - 1, _MAX_FILM_FRAMES).round().astype(int)):
            for image, (text, point) in zip(images, rows, strict=True):
                ny, nx = image.get_array().shape
                image.set_data(_scaled(point, frame)[:nx, :ny].T)
                image.axes.set_title(_title(text, point, frame), fontsize="medium")
            writer.grab_frame()
            figure.set_layout_engine("none")  # or the panels would jitter
    return figure
