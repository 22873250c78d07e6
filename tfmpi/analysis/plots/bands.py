"""Bands along a path of momenta."""

import xarray as xr
from matplotlib.figure import Figure

from tfmpi.analysis.plots import labels, layout, panels, remarks
from tfmpi.analysis.plots.options import Options


def draw(data: xr.Dataset, options: Options) -> Figure:
    words, numbers = panels.split_sweeps(data)
    by, rest = options.groups(words + numbers, [])
    places = panels.points(data, rest, 10)
    width = 4.6 if len(places) < 3 else 2.8
    figure, axes = layout.wrapped(len(places), 5, width=width, sharey=True)
    momenta = panels.axis(data, "momentum")
    for panel, (title, place) in zip(axes, places, strict=True):
        for text, at, colour in panels.coloured(panels.points(data, by)):
            point = panels.first_sample(data, at | place)
            x = momenta.values.isel(at | place).values
            # Dots, since with a count the nth band is not the same band at every momentum.
            dots = panel.plot(x, point["energies"].values, ".", color=colour, markersize=2)
            dots[0].set_label(text)
        panel.set(xlabel=momenta.label, title=title)
        if panel.get_subplotspec().is_first_col():
            panel.set_ylabel(labels.of(data, "energies"))
    sizes = abs(data["energies"])
    limit = 2 * float(sizes.quantile(0.9))
    if float(sizes.max()) > 2 * limit:  # the tangent's pole
        axes[0].set_ylim(-limit, limit)
    remarks.one_sample(figure, data, "bands")
    return figure
