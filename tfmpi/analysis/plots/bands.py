"""Bands along a path of momenta."""

import xarray as xr
from matplotlib.figure import Figure

from tfmpi.analysis.plots import panels


def draw(data: xr.Dataset) -> Figure:
    words, numbers = panels.split_sweeps(data)
    places = panels.points(data, words + numbers, 10)
    rows = -(-len(places) // 5)
    figure, axes = panels.grid(
        rows, -(-len(places) // rows), width=4.6 if len(places) < 3 else 2.8, sharey=True
    )
    unit, label = panels.energy_unit(data)
    for panel in axes.flat[len(places) :]:
        panel.set_visible(False)
    for panel, (text, at) in zip(axes.flat, places, strict=False):
        point = panels.first_sample(data, at)
        x, name = panels.path(point["momenta"].values, "$k_{} a$", "$1/a$")
        # Dots, since with a count the nth band is not the same band at every momentum.
        panel.plot(x, point["energies"].values / unit, ".", color="C0", markersize=2)
        panel.set(xlabel=name, title=text)
    for panel in axes[:, 0]:
        panel.set_ylabel(label)
    sizes = abs(data["energies"] / unit)
    limit = 2 * float(sizes.quantile(0.9))
    if float(sizes.max()) > 2 * limit:  # the tangent's pole
        axes[0, 0].set_ylim(-limit, limit)
    return figure
