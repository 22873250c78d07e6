"""A result that lives on the lattice: its mean over the samples, as maps."""

from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from tfmpi._types import Array
from tfmpi.analysis import averages
from tfmpi.analysis.declarations import lattice_unit_of
from tfmpi.analysis.plots import labels, maps, panels
from tfmpi.analysis.plots.layout import Panel
from tfmpi.analysis.plots.options import Options
from tfmpi.analysis.units import lattice_values_of
from tfmpi.errors import InputError
from tfmpi.model.units import LENGTH

_MAX_PROFILES = 10


def is_field(data: xr.Dataset, name: str) -> bool:
    """Whether its dimensions x and y run over evenly spaced sites. One site may be a curve."""
    dims = {*averages.own_dims(data, name)}
    if not {"x", "y"} <= dims or ("energy" in dims and data.sizes["x"] == data.sizes["y"] == 1):
        return False
    return all(
        lattice_unit_of(data[axis]) == LENGTH
        and not np.diff(lattice_values_of(data[axis]), 2).any()
        for axis in "xy"
    )


def panels_of(data: xr.Dataset, name: str, options: Options, most: int) -> list[Panel]:
    """Of a spinor they show the density, and of a vector its size and arrows."""
    if options.bins is not None or options.x not in (None, "x", "y"):
        raise InputError(
            "a field on the lattice is drawn on x and y. Leave out x and bins.", "y", name
        )
    if options.x and not maps.is_line(data):
        other = "x" if options.x == "y" else "y"
        raise InputError(f"for a cut through the lattice, select one {other}.", "x", options.x)
    field = data[name]
    is_spinor, is_vector = "spinor" in field.dims and field.dtype.kind == "c", "xy" in field.dims
    summed = ["sample", "x", "y", "xy", "spinor"] if is_spinor else ["sample", "x", "y", "xy"]
    dims = [str(dim) for dim in field.dims if dim not in summed]
    profiles = dims if maps.is_line(data) else []
    by = options.groups(profiles, profiles)[0]
    text = r"$|\chi|^2$" if is_spinor else labels.of(data, name)

    def mean_at(at: dict[str, int]) -> Array:
        values = field.isel(at).compute()
        values = (abs(values) ** 2).sum("spinor", min_count=1) if is_spinor else values.real
        mean = values.mean("sample") if "sample" in values.dims else values
        return mean.transpose("x", "y", ...).values

    def draw(title: str, place: dict[str, int], axes: Any) -> None:
        axes.set_title(title)
        for legend, at, colour in panels.coloured(panels.points(data, by, _MAX_PROFILES)):
            values = mean_at(at | place)
            sizes = np.linalg.norm(maps.on_sites(values), axis=-1) if is_vector else values
            if maps.is_line(data):
                maps.profile(axes, data, sizes, text, color=colour, label=legend)
                continue
            maps.field(axes, data, sizes, text, **maps.colours(sizes))
            if is_vector:
                maps.arrows(axes, data, maps.on_sites(values), "white")

    places = panels.points(data, [dim for dim in dims if dim not in by], most)
    height = 1.1 + 3 * maps.height_over_width(data)
    return [Panel(partial(draw, *place), height) for place in places]
