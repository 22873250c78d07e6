"""The density of an evolution, as a film."""

from pathlib import Path

import numpy as np
import xarray as xr
from matplotlib.animation import PillowWriter
from matplotlib.figure import Figure

from tfmpi.analysis.dataset import sweep_names
from tfmpi.analysis.plots import labels, layout, maps, panels
from tfmpi.errors import InputError

_PEAK = r"$|\chi|^2$ over its peak"
_MAX_FRAMES = 200


def animate(data: xr.Dataset, output: Path) -> Figure:
    if "frame_marker" not in data.attrs or "density" not in data:
        problem = "only the density of an evolution makes a film. Use .png."
        raise InputError(problem, "output", str(output))
    data, places = panels.first_sample(data), panels.points(data, sweep_names(data), 3)
    dim, height = str(data["density"].dims[-3]), 0.9 + 4 * min(maps.height_over_width(data), 1)
    figure, axes = layout.grid(len(places), 1, height=height, width=5.8)
    last, writer = int(data[data.attrs["frame_marker"]].count(dim).max()) - 1, PillowWriter(fps=10)
    with writer.saving(figure, output, dpi=80):
        for frame in np.unique(np.linspace(0, last, _MAX_FRAMES).round().astype(int)):
            for panel, (_, at) in zip(axes[:, 0], places, strict=True):
                density = data["density"].isel(at | {"sample": 0, dim: frame}).values
                density = density / np.nanmax(density, initial=1e-300)
                if not frame:
                    maps.field(panel, data, density, _PEAK, vmin=0, vmax=1)
                elif maps.is_line(data):
                    panel.lines[0].set_ydata(density.ravel())
                else:
                    ny, nx = panel.images[0].get_array().shape
                    panel.images[0].set_data(density[:nx, :ny].T)
                panel.set_title(labels.point(data, at | {dim: frame}), fontsize="medium")
            writer.grab_frame()
            figure.set_layout_engine("none")  # or the panels would jitter
    return figure
