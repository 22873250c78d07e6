"""A result that lives on the lattice: its mean over the samples, as maps."""

from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from tfmpi._types import Array
from tfmpi.analysis import averages
from tfmpi.analysis.declarations import lattice_unit_of
from tfmpi.analysis.plots import labels, layout, maps, panels
from tfmpi.analysis.plots.layout import Panel
from tfmpi.analysis.plots.options import Options
from tfmpi.analysis.plots.panels import Place
from tfmpi.analysis.units import lattice_values_of, unit_for
from tfmpi.errors import InputError
from tfmpi.model.units import LENGTH, MOMENTUM, PER_ENERGY
from tfmpi.solvers.state import density_of, spin_of

_MAX_PROFILES = 10
_ROUNDING = 2.0**-43  # of a density of states
_CLIPPED = 0.003  # an impurity's own sites would hide the ripples round it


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
        problem = "a field on the lattice is drawn on x and y. Leave out x and bins."
        raise InputError(problem, "y", name)
    if options.x and not maps.is_line(data):
        other = "x" if options.x == "y" else "y"
        raise InputError(f"for a cut through the lattice, select one {other}.", "x", options.x)
    field, views = data[name], [_size]
    summed = ["sample", "x", "y", "xy", *["spinor"] * (field.dtype.kind == "c")]
    dims = [str(dim) for dim in field.dims if dim not in summed]
    by = options.groups(*[dims if maps.is_line(data) else []] * 2)[0]
    places = panels.points(data, [dim for dim in dims if dim not in by], most)
    profiles = panels.points(data, by, _MAX_PROFILES) if options.y or options.by else []
    profiles = profiles or _chosen_places(data, name, by) or panels.points(data, by, _MAX_PROFILES)
    if not options.y:
        places = _chosen_places(data, name, [dim for dim in dims if dim not in by]) or places
        is_whole = all((np.diff(lattice_values_of(data[axis])) == 1).all() for axis in "xy")
        if field.attrs["view"] == "transform" and is_whole and not maps.is_line(data):
            views.append(_transform)
        if (
            field.attrs["view"] == "first"
            and "spinor" in field.dims
            and not data.attrs.get("is_partial")
        ):
            views.append(_spin)

    def draw(view: Any, title: str, place: dict[str, int], axes: Any) -> None:
        axes.set_title(title)
        for legend, at, colour in panels.coloured(profiles):
            values = field.isel(at | place).compute()
            values = values if "sample" in values.dims else values.expand_dims("sample")
            style = {"color": colour, "label": legend} if maps.is_line(data) else {}
            view(axes, data, values.transpose("sample", "x", "y", ...), style)
        if data.attrs.get("is_one_of_many"):
            layout.remark(axes.figure, "The maps are those of the first sample.")

    height = 1 + 2.8 * maps.height_over_width(data)
    return [
        Panel(partial(draw, view, *place), height, len(views)) for place in places for view in views
    ]


def _chosen_places(data: xr.Dataset, name: str, dims: list[str]) -> list[Place]:
    """At a few points: three frames of an evolution, the middle level, or the first source."""
    if dims[-1:] == ["source"] and data[name].attrs["view"] == "first":
        firsts = (at | {"source": 0} for _, at in panels.points(data, dims[:-1], 2))
        return [(labels.point(data, at), at) for at in firsts]
    if (
        not dims
        or dims[-1] not in ("time", "frame", "level")
        or data[name].attrs["view"] != "first"
    ):
        return []
    marker = data.attrs.get("frame_marker", "energies")
    places = []
    for _, at in panels.points(data, dims[:-1], 3):
        count = int(data[marker].isel(at, missing_dims="ignore").count(dims[-1]).max())
        last = max(count - 1, 0)
        for index in [count // 2] if dims[-1] == "level" else sorted({0, last // 2, last}):
            text = labels.point(data, at | {dims[-1]: index})
            if dims[-1] == "level":
                energy = data[marker].isel(at | {"level": index}, missing_dims="ignore").mean()
                text = labels.joined(labels.point(data, at), f"$E$ = {float(energy):.4g}")
                text = labels.with_unit(text, data[marker].attrs["units"])
            places.append((text, at | {dims[-1]: index}))
    return places


def _size(axes: Any, data: xr.Dataset, field: xr.DataArray, style: dict[str, Any]) -> None:
    is_spinor, text = "spinor" in field.dims, labels.of(data, str(field.name))
    sizes = (abs(field) ** 2).sum("spinor", min_count=1) if is_spinor else field.real
    values = sizes.mean("sample").values
    vectors = maps.on_sites(values) if "xy" in field.dims else None
    values = values if vectors is None else np.linalg.norm(vectors, axis=-1)
    text, clipped = text if vectors is None else f"size of the {text}", 0.0
    if field.attrs["view"] == "transform":
        values, clipped = _without_rounding(data, values), _CLIPPED
    style = style or maps.colours(values, clipped)
    maps.field(axes, data, values, r"$|\chi|^2$" if is_spinor else text, **style)
    if vectors is not None:
        maps.arrows(axes, data, vectors, "white")


def _spin(axes: Any, data: xr.Dataset, field: xr.DataArray, style: dict[str, Any]) -> None:
    chi = field[0].dropna("spinor", how="all").values  # a sweep over the cones pads it
    spin, limit = spin_of(chi), np.nanmax(density_of(chi), initial=1e-300)
    style = style or {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit}
    maps.field(axes, data, spin[..., 2], r"$\chi^\dagger \sigma_z \chi$", **style)
    maps.arrows(axes, data, spin[..., :2], "black")
    axes.set_title("spin" if maps.is_line(data) else "spin; arrows in the plane")


def _transform(axes: Any, data: xr.Dataset, field: xr.DataArray, style: dict[str, Any]) -> None:
    """The mean over the samples of its size, since its phase follows the impurities' places."""
    for dim in field.dims:
        field = field.dropna(dim, how="all")
    if not field.size:
        return
    inside = field.where(field != 0)
    ripples = _without_rounding(data, (inside - inside.mean(("x", "y"))).fillna(0).values)
    sizes = np.fft.fftshift(abs(np.fft.fft2(ripples)).mean(axis=0))
    step = 2 * np.pi / unit_for(data, MOMENTUM).size
    extent = [step * (edge - 0.5 - n // 2) / n for n in sizes.shape for edge in (0, n)]
    colours = {"cmap": "magma", "vmin": 0, "vmax": sizes.max() or 1}
    text = labels.with_unit("|Fourier transform|", field.attrs["units"])
    maps.colour_bar(axes, axes.imshow(sizes.T, origin="lower", extent=extent, **colours), text)
    axes.set(**{f"{axis}label": labels.quantity(data, f"$q_{axis}$", MOMENTUM) for axis in "xy"})
    if data.attrs["averaged"]:
        layout.remark(axes.figure, "The transforms are those of the mean maps.")


def _without_rounding(data: xr.Dataset, values: Array) -> Array:
    """What a symmetry forbids would otherwise fill the colour scale with rounding errors."""
    step = _ROUNDING / unit_for(data, PER_ENERGY).size
    return np.asarray(step * np.round(values / step))
