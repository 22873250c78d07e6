"""A result that lives on the lattice: its mean over the samples, as maps or as a film.

A lattice that is one site wide is drawn as curves.
"""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.animation import PillowWriter
from matplotlib.figure import Figure

from tfmpi._types import Array
from tfmpi.analysis.dataset import own_dims, settings, sweep_names
from tfmpi.analysis.declarations import lattice_unit_of, lattice_values_of, unit_for
from tfmpi.analysis.plots import labels, layout
from tfmpi.analysis.plots.layout import Column, Place
from tfmpi.analysis.plots.options import Options
from tfmpi.errors import InputError
from tfmpi.model.units import LENGTH, MOMENTUM, PER_ENERGY
from tfmpi.solvers.state import density_of, spin_of

_MAX_PROFILES, _MAX_ARROWS, _MAX_FRAMES = 10, 20, 200
_MAX_ASPECT = 6  # a longer lattice is stretched to fill its panel
_OUTSIDE = "0.75"  # grey
_ROUNDING = 2.0**-43  # of a density of states
_CLIPPED = 0.003  # an impurity's own sites would hide the ripples round it


def is_field(data: xr.Dataset, name: str) -> bool:
    """Whether its dimensions x and y run over evenly spaced sites. One site may be a curve."""
    dims = {*own_dims(data, name)}
    if not {"x", "y"} <= dims or ("energy" in dims and data.sizes["x"] == data.sizes["y"] == 1):
        return False
    are_lengths = all(lattice_unit_of(data[axis]) == LENGTH for axis in "xy")
    return are_lengths and not any(np.diff(lattice_values_of(data[a]), 2).any() for a in "xy")


def is_line(data: xr.Dataset) -> bool:
    return min(data.sizes["x"], data.sizes["y"]) == 1


def height(data: xr.Dataset) -> float:
    """Of a panel, in inches."""
    ratio = 0.6 if is_line(data) else np.clip(data.sizes["y"] / data.sizes["x"], 0.3, 1.2)
    return float(1 + 2.8 * ratio)


def columns_of(data: xr.Dataset, name: str, options: Options, most: int) -> list[Column]:
    """Of a spinor they show the density, and of a vector its size and arrows."""
    if options.bins is not None or options.x not in (None, "x", "y"):
        problem = "a field on the lattice is drawn on x and y. Leave out x and bins."
        raise InputError(problem, "y", name)
    if options.x and not is_line(data):
        other = "x" if options.x == "y" else "y"
        raise InputError(f"for a cut through the lattice, select one {other}.", "x", options.x)
    field, view, draws = data[name], "" if options.y else data[name].attrs["view"], [_size]
    if field.attrs["view"] == "first" and "level" in field.dims and "energies" in data:
        data = data.assign(energies=data["energies"].assign_attrs(axis="level"))  # for the titles
    summed = ["sample", "x", "y", "xy", *["spinor"] * (field.dtype.kind == "c")]
    dims = [str(dim) for dim in field.dims if dim not in summed]
    as_curves = dims if is_line(data) else []
    by = options.groups(as_curves, as_curves)[0]
    places = _few_places if view == "first" and not options.by else layout.places
    panels = places(data, [dim for dim in dims if dim not in by], most)
    curves = places(data, by, _MAX_PROFILES)
    is_whole = all((np.diff(lattice_values_of(data[axis])) == 1).all() for axis in "xy")
    if view == "transform" and is_whole and not is_line(data):
        draws.append(_transform)
    if view == "first" and "spinor" in field.dims and not data.attrs.get("is_partial"):
        draws.append(_spin)
    return [layout.column(data, partial(draw, data, name), panels, curves) for draw in draws]


def _few_places(data: xr.Dataset, dims: list[str], most: int) -> list[Place]:
    """At a few points: the first source, the middle level, or three frames of an evolution."""
    if not dims or (last := dims[-1]) not in ("source", "level", "time", "frame"):
        return layout.places(data, dims, most)
    marker, chosen = data.get(data.attrs.get("frame_marker", "energies")), []
    for point in layout.places(data, dims[:-1], 2 if last == "source" else 3):
        count = 1 if last == "source" else data.sizes[last]
        if marker is not None and last in marker.dims:  # some may be padding, or not yet computed
            count = max(int(marker.isel(point, missing_dims="ignore").count(last).max()), 1)
        indices = [count // 2] if last == "level" else sorted({0, (count - 1) // 2, count - 1})
        chosen += [point | {last: index} for index in indices]
    return chosen


def _read(data: xr.Dataset, name: str, place: Place) -> xr.DataArray:
    """[sample, x, y, ...]"""
    field = data[name].isel(place).compute()
    field = field if "sample" in field.dims else field.expand_dims("sample")
    return field.transpose("sample", "x", "y", ...)


def _size(data: xr.Dataset, name: str, axes: Any, place: Place, label: str) -> None:
    field, text, clipped = _read(data, name, place), labels.of(data[name]), 0.0
    if "spinor" in field.dims:
        field, text = (abs(field) ** 2).sum("spinor", min_count=1), r"$|\chi|^2$"
    values, vectors = field.real.mean("sample").values, None
    if "xy" in field.dims:
        vectors, text = _on_sites(values), f"size of the {text}"
        values = np.linalg.norm(vectors, axis=-1)
    if data[name].attrs["view"] == "transform":
        values, clipped = _without_rounding(data, values), _CLIPPED
    style = colours(values, clipped)
    if data[name].attrs["view"] == "phase":
        style = {"cmap": "twilight", "vmin": -np.pi, "vmax": np.pi}
    _draw(axes, data, label, values, text, **style)
    if vectors is not None:
        _arrows(axes, data, vectors, "deepskyblue")


def _spin(data: xr.Dataset, name: str, axes: Any, place: Place, label: str) -> None:
    chi = _read(data, name, place)[0].dropna("spinor", how="all").values  # a sweep may pad it
    spin, limit = spin_of(chi), np.nanmax(density_of(chi), initial=1e-300)
    style = {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit}
    _draw(axes, data, label, spin[..., 2], r"$\chi^\dagger \sigma_z \chi$", **style)
    _arrows(axes, data, spin[..., :2], "black")
    axes.set_title("spin" if is_line(data) else "spin; arrows in the plane")


def _transform(data: xr.Dataset, name: str, axes: Any, place: Place, label: str) -> None:
    """The mean over the samples of its size, since its phase follows the impurities' places."""
    field = _read(data, name, place)
    for dim in field.dims:
        field = field.dropna(dim, how="all")
    if not field.size:
        return
    inside = field.where(field != 0)
    ripples = _without_rounding(data, (inside - inside.mean(("x", "y"))).fillna(0).values)
    sizes = np.fft.fftshift(abs(np.fft.fft2(ripples)).mean(axis=0))
    step = 2 * np.pi / unit_for(data, MOMENTUM).size
    extent = [step * (edge - 0.5 - n // 2) / n for n in sizes.shape for edge in (0, n)]
    style = {"cmap": "magma", "vmin": 0, "vmax": sizes.max() or 1}
    text = labels.with_unit("|Fourier transform|", field.attrs["units"])
    colour_bar(axes, axes.imshow(sizes.T, origin="lower", extent=extent, **style), text)
    axes.set(**{f"{axis}label": labels.quantity(data, f"$q_{axis}$", MOMENTUM) for axis in "xy"})
    if data.attrs["averaged"]:
        layout.remark(axes.figure, "The transforms are those of the mean maps.")


def _without_rounding(data: xr.Dataset, values: Array) -> Array:
    """What a symmetry forbids would otherwise fill the colour scale with rounding errors."""
    step = _ROUNDING / unit_for(data, PER_ENERGY).size
    return np.asarray(step * np.round(values / step))


def _on_sites(currents: Array) -> Array:
    """The mean of the currents on the links into and out of each site. The first line takes only
    the one out, since the far side of the lattice may be a contact."""
    if currents.shape[-1] != 2:
        raise InputError("a map of the current needs both directions.", "select", "xy")
    entering = currents.copy()
    entering[1:, :, 0], entering[:, 1:, 1] = currents[:-1, :, 0], currents[:, :-1, 1]
    return np.asarray((currents + entering) / 2)


def _draw(axes: Any, data: xr.Dataset, label: str, values: Array, text: str, **style: Any) -> None:
    """An array [x, y]: as a curve with this label, or as a map. `text` names the quantity."""
    if is_line(data):
        sites, line = data["x" if data.sizes["x"] > 1 else "y"], "-" if values.size > 1 else "o"
        axes.plot(sites.values, values.ravel(), line, label=label)
        axes.set(xlabel=labels.of(sites), ylabel=text)
        return
    x, y = data["x"].values, data["y"].values
    dx, dy = x[1] - x[0], y[1] - y[0]
    style["extent"] = x[0] - dx / 2, x[-1] + dx / 2, y[0] - dy / 2, y[-1] + dy / 2
    style["aspect"] = "equal" if max(values.shape) <= _MAX_ASPECT * min(values.shape) else "auto"
    style["cmap"] = colormaps[style["cmap"]].with_extremes(bad=_OUTSIDE)
    image = axes.imshow(_pixels(data, values), origin="lower", **style)
    is_clipped = np.nanmax(values, initial=-np.inf) > image.norm.vmax
    colour_bar(axes, image, text, extend="both" if is_clipped else "neither")
    axes.set(xlabel=labels.of(data["x"]), ylabel=labels.of(data["y"]))


def _pixels(data: xr.Dataset, values: Array) -> Array:
    """A result is exactly 0 only outside the shape of its sample, if that has one."""
    has_shape = "shape" in settings(data).get("lattice", ())
    return np.where(has_shape & (values == 0), np.nan, values).T


def colour_bar(axes: Any, shown: Any, text: str, **style: Any) -> None:
    axes.figure.colorbar(shown, cax=axes.inset_axes((1.03, 0, 0.04, 1)), label=text, **style)


def colours(values: Array, clipped: float) -> dict[str, Any]:
    """White at zero if both signs matter. The fraction `clipped` lies beyond each end."""
    finite = values[np.isfinite(values)]
    low, high = np.quantile(finite, [clipped, 1 - clipped]) if finite.size else (0, 1)
    low, high = (low, high) if high > low else (finite.min(), finite.max())
    if low == high or min(-low, high) > 0.05 * max(-low, high):
        limit = max(-low, high) * (2 if low == high else 1) or 1
        return {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit}
    return {"cmap": "magma", "vmin": low, "vmax": high}


def _arrows(axes: Any, data: xr.Dataset, vectors: Array, colour: str) -> None:
    """Vectors [x, y, 2], averaged over squares."""
    lengths = vectors.shape[:2] if axes.get_aspect() == "auto" else [max(vectors.shape[:2])] * 2
    step, step_y = (max(length // _MAX_ARROWS, 1) for length in lengths)
    fine = xr.DataArray(vectors, {"x": data["x"].values, "y": data["y"].values}, ("x", "y", "xy"))
    squares: Any = fine.coarsen(x=step, y=step_y, boundary="pad")
    coarse = squares.sum().transpose("xy", "y", "x")
    longest = np.hypot(*coarse.values).max()
    if longest > 1e-12 and not is_line(data):
        scale = longest * unit_for(data, LENGTH).size / (1.3 * step)
        style = {"color": colour, "pivot": "mid", "scale_units": "x", "minlength": 0}
        axes.set_autoscale_on(False)
        axes.quiver(coarse["x"], coarse["y"], *coarse.values, scale=scale, **style)


def animate(data: xr.Dataset, output: Path) -> Figure:
    if "frame_marker" not in data.attrs or "density" not in data:
        problem = "only the density of an evolution makes a film. Use .png."
        raise InputError(problem, "output", str(output))
    data, places = layout.first_sample(data), layout.places(data, sweep_names(data), 3)
    figure, panels = layout.grid(len(places), 1, height(data) + 0.5, width=5.8)
    dim, style = own_dims(data, "density")[0], {"cmap": "magma", "vmin": 0, "vmax": 1}
    last, writer = int(data[data.attrs["frame_marker"]].count(dim).max()) - 1, PillowWriter(fps=10)
    with writer.saving(figure, output, dpi=80):
        for frame in np.unique(np.linspace(0, last, _MAX_FRAMES).round().astype(int)):
            for axes, place in zip(panels, places, strict=True):
                density = data["density"].isel(place | {"sample": 0, dim: frame}).values
                density = density / np.nanmax(density, initial=1e-300)
                if not frame:
                    _draw(axes, data, "", density, r"$|\chi|^2$ over its peak", **style)
                elif is_line(data):
                    axes.lines[0].set_ydata(density.ravel())
                else:
                    axes.images[0].set_data(_pixels(data, density))
                axes.set_title(labels.point(data, place | {dim: frame}), fontsize="medium")
            writer.grab_frame()
            figure.set_layout_engine("none")  # or the panels would jitter
    return figure
