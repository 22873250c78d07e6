"""Maps of the local density of states, each beside its Fourier transform."""

from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from tfmpi._types import Array
from tfmpi.analysis import averages
from tfmpi.analysis.dataset import sweep_names
from tfmpi.analysis.plots import declared, labels, layout, maps, panels
from tfmpi.analysis.plots.layout import Panel
from tfmpi.analysis.plots.options import Options
from tfmpi.analysis.units import lattice_values_of, unit_for
from tfmpi.model.units import MOMENTUM

_MAX_ROWS, _MAX_MAPS = 4, 2
_ROUNDING = 1e-10
_CLIPPED = 0.003  # an impurity's own sites would hide the ripples round it


def draw(data: xr.Dataset, options: Options) -> Figure:
    names = averages.main_results(data)
    is_strided = any((np.diff(lattice_values_of(data[axis])) != 1).any() for axis in "xy")
    if maps.is_line(data) or is_strided or options.by:
        return declared.draw(data, options)
    places = panels.points(data, [*sweep_names(data), "energy"], _MAX_ROWS)
    height = 0.9 + 2.8 * maps.height_over_width(data)
    columns = [
        [Panel(partial(show, data, name, *place), height) for place in places]
        for name in names[:_MAX_MAPS]
        for show in (_map, _transform)
    ]
    figure = layout.filled(columns)
    if data.attrs["averaged"]:
        layout.remark(figure, "The transforms are those of the mean maps.")
    if left_out := names[_MAX_MAPS:]:
        layout.remark(figure, f"Not shown: {labels.plain_text(', '.join(left_out))}.")
    return figure


def _samples(data: xr.Dataset, name: str, at: dict[str, int]) -> Array:
    """[sample, x, y], of those that are finished, without padding, and masked outside the shape."""
    values, total = (
        data[each].isel(at).values.reshape(-1, data.sizes["x"], data.sizes["y"])
        for each in (name, "density_of_states")
    )
    # What a symmetry forbids would otherwise fill the colour scale with rounding errors.
    values = np.where(abs(values) < _ROUNDING * total, 0, values)
    is_given = np.isfinite(values)
    kept = np.ix_(*(is_given.any(axes) for axes in ((1, 2), (0, 2), (0, 1))))
    return np.ma.masked_where(total[kept] == 0, values[kept])


def _map(data: xr.Dataset, name: str, title: str, at: dict[str, int], axes: Any) -> None:
    axes.set_title(title)
    if not (samples := _samples(data, name, at)).size:
        return
    mean = samples.mean(axis=0)
    ends = np.quantile(np.ma.compressed(mean), [_CLIPPED, 1 - _CLIPPED])
    if np.ptp(ends) <= _ROUNDING * abs(ends).max():  # a uniform map
        ends = ends[0] + np.array([-1, 1]) * (0.1 * abs(ends[0]) or 1)
    colours = maps.colours(ends)
    shown = maps.image(axes, data, mean, is_padded=False, **colours)
    maps.colour_bar(axes, shown, labels.of(data, name), extend="both")


def _transform(data: xr.Dataset, name: str, title: str, at: dict[str, int], axes: Any) -> None:
    """The mean over the samples of its size, since its phase follows the impurities' places."""
    if not (samples := _samples(data, name, at)).size:
        return
    ripples = np.ma.filled(samples - samples.mean((1, 2), keepdims=True), 0)
    ripples[abs(ripples) < _ROUNDING * abs(samples).max()] = 0
    sizes = np.fft.fftshift(abs(np.fft.fft2(ripples)).mean(axis=0))
    unit = unit_for(data, MOMENTUM).size
    extent = [
        2 * np.pi * (edge - 0.5 - count // 2) / count / unit
        for count in sizes.shape
        for edge in (0, count)
    ]
    colours = {"cmap": "magma", "vmin": 0, "vmax": sizes.max() or 1}
    shown = axes.imshow(sizes.T, origin="lower", extent=extent, **colours)
    text = labels.with_unit("|Fourier transform|", data[name].attrs.get("units", "1"))
    maps.colour_bar(axes, shown, text)
    axes.set_xlabel(labels.quantity(data, "$q_x$", MOMENTUM))
    axes.set_ylabel(labels.quantity(data, "$q_y$", MOMENTUM))
    axes.set_title(title)
