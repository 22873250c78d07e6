"""Fields on the lattice: as colour maps with arrows, or as curves where it is one site wide."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib import colormaps

from tfmpi._types import Array
from tfmpi.analysis.dataset import has_sweep, settings
from tfmpi.analysis.plots import labels
from tfmpi.analysis.units import unit_for
from tfmpi.errors import InputError
from tfmpi.model.lattice import Lattice
from tfmpi.model.units import LENGTH, Units

_ARROWS = 20
_OUTSIDE = "0.75"  # grey
_MAX_ASPECT = 6  # a longer lattice is stretched to fill its panel


def sites_of(lattice: Lattice, units: Units | None) -> xr.Dataset:
    """What a map needs of a result, for a lattice that has none."""
    site = 1 / units.nm if units else 1.0
    places = {"x": site * np.arange(lattice.nx), "y": site * np.arange(lattice.ny)}
    return xr.Dataset(coords=places, attrs=vars(units) if units else {})


def is_line(data: xr.Dataset) -> bool:
    return min(data.sizes["x"], data.sizes["y"]) == 1


def height_over_width(data: xr.Dataset) -> float:
    return 0.6 if is_line(data) else float(np.clip(data.sizes["y"] / data.sizes["x"], 0.3, 1.2))


def field(axes: Any, data: xr.Dataset, values: Array, name: str, **style: Any) -> None:
    """An array [x, y], with its colour bar."""
    if is_line(data):
        profile(
            axes, data, values, name, **{k: style[k] for k in {"color", "label"} & style.keys()}
        )
    else:
        is_clipped = np.nanmax(values, initial=-np.inf) > style.get("vmax", np.inf)
        extend = "both" if is_clipped else "neither"
        colour_bar(axes, image(axes, data, values, **style), name, extend=extend)


def colour_bar(axes: Any, shown: Any, name: str, **style: Any) -> None:
    bar = axes.inset_axes((1.03, 0, 0.04, 1), label="<colorbar>")
    axes.figure.colorbar(shown, cax=bar, label=name, **style)


def colours(values: Array, clipped: float = 0.0) -> dict[str, Any]:
    """White at zero if both signs matter. The fraction `clipped` lies beyond each end."""
    finite = values[np.isfinite(values)]
    if not finite.size:
        return {}
    low, high = np.quantile(finite, [clipped, 1 - clipped])
    low, high = (low, high) if high > low else (finite.min(), finite.max())
    if min(-low, high) > 0.05 * max(-low, high):
        return {"cmap": "RdBu_r", "vmin": -max(-low, high), "vmax": max(-low, high)}
    return {"cmap": "magma", "vmin": low, "vmax": high}


def profile(axes: Any, data: xr.Dataset, values: Array, name: str, **style: Any) -> None:
    axis = "x" if data.sizes["x"] > 1 else "y"
    axes.plot(data[axis].values, values.ravel(), "-" if values.size > 1 else "o", **style)
    axes.set(xlabel=labels.quantity(data, f"${axis}$", LENGTH), ylabel=name)


def image(axes: Any, data: xr.Dataset, values: Array, **style: Any) -> Any:
    """Without the padding that a larger lattice in the sweep gave it."""
    if "finished" in data.coords and has_sweep(data):
        rows, columns = np.nonzero(np.isfinite(values))
        if len(rows):
            values = values[: rows.max() + 1, : columns.max() + 1]
    x, y = (data[axis].values[:count] for axis, count in zip("xy", values.shape, strict=True))
    site = 1 / unit_for(data, LENGTH).size
    dx, dy = (np.diff(places).mean() if len(places) > 1 else site for places in (x, y))
    extent = x[0] - dx / 2, x[-1] + dx / 2, y[0] - dy / 2, y[-1] + dy / 2
    aspect = "equal" if max(values.shape) <= _MAX_ASPECT * min(values.shape) else "auto"
    axes.set_xlabel(labels.quantity(data, "$x$", LENGTH))
    axes.set_ylabel(labels.quantity(data, "$y$", LENGTH))
    is_of_input = data.attrs.get("kind", "script") != "script"
    if is_of_input and "shape" in settings(data).get("lattice", ()):
        values = np.ma.masked_equal(values, 0)  # which a result is only outside the sample
    style = {"cmap": "magma", "aspect": aspect} | style
    style["cmap"] = colormaps[style["cmap"]].with_extremes(bad=_OUTSIDE)
    return axes.imshow(values.T, origin="lower", extent=extent, **style)


def arrows(axes: Any, data: xr.Dataset, vectors: Array, colour: str) -> None:
    """Vectors [x, y, 2], averaged over squares."""
    if is_line(data):
        return
    step = max(max(vectors.shape[:2]) // _ARROWS, 1)
    starts = [np.arange(0, length, step) for length in vectors.shape[:2]]
    coarse = np.add.reduceat(np.add.reduceat(np.nan_to_num(vectors), starts[0], 0), starts[1], 1)
    x, y = (
        np.add.reduceat(data[axis].values, start) / np.diff(start, append=data.sizes[axis])
        for axis, start in zip("xy", starts, strict=True)
    )
    longest = np.linalg.norm(coarse, axis=-1).max()
    axes.set_autoscale_on(False)
    if longest > 1e-12:
        axes.quiver(
            *np.meshgrid(x, y, indexing="ij"),
            coarse[..., 0],
            coarse[..., 1],
            color=colour,
            pivot="mid",
            scale_units="x",
            scale=longest * unit_for(data, LENGTH).size / (1.3 * step),
            minlength=0,
        )


def on_sites(currents: Array) -> Array:
    """The mean of the currents on the links into and out of each site. The first line takes only
    the one out, since the far side of the lattice may be a contact."""
    if currents.shape[-1] != 2:
        raise InputError("a map of the current needs both directions.", "select", "xy")
    entering = currents.copy()
    entering[1:, :, 0], entering[:, 1:, 1] = currents[:-1, :, 0], currents[:, :-1, 1]
    return np.asarray((currents + entering) / 2)
