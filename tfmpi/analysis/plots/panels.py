"""What the figures share: the points of a sweep, their colours, and curves with error bars."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib import colormaps

from tfmpi._types import Array
from tfmpi._warnings import warn
from tfmpi.analysis import averages
from tfmpi.analysis.dataset import sweep_names
from tfmpi.analysis.declarations import axis_of, lattice_unit_of
from tfmpi.analysis.plots import labels
from tfmpi.model.units import MOMENTUM

MAX_CURVES, MAX_PANELS, _MAX_MARKERS = 24, 6, 60

Place = tuple[str, dict[str, int]]  # a label, and an index along each of some dimensions


class Curve(NamedTuple):
    x: Array
    mean: Array
    error: Array


class Axis(NamedTuple):
    dim: str
    values: xr.DataArray  # along that dimension. Each point of the sweep may have its own
    label: str
    lattice_unit: str = "1"


def points(data: xr.Dataset, names: Sequence[str], most: int = MAX_CURVES) -> list[Place]:
    """Each combination of these dimensions, or an even spread of them."""
    shape = [data.sizes[name] for name in names]
    total = math.prod(shape)
    if total > most > 2:
        warn(
            f"the figure shows {most} of the {total} values of {', '.join(names)}. "
            "Use select for others."
        )
    found = []
    for flat in np.unique(np.linspace(0, total - 1, min(total, most)).round().astype(int)):
        at = dict(zip(names, map(int, np.unravel_index(flat, shape)), strict=True)) if names else {}
        found.append((labels.point(data, at), at))
    return found


def coloured(places: Sequence[Place]) -> list[tuple[str, dict[str, int], Any]]:
    return [(*place, colour) for place, colour in zip(places, colours(len(places)), strict=True)]


def colours(count: int) -> list[Any]:
    if count <= 10:
        return [f"C{index}" for index in range(count)]
    return [tuple(colour) for colour in colormaps["turbo"](np.linspace(0.03, 0.97, count))]


def split_sweeps(data: xr.Dataset) -> tuple[list[str], list[str]]:
    """The sweeps over names; and those over numbers, the longest first."""
    names = sweep_names(data)
    words = [name for name in names if data[name].dtype.kind in "UO"]
    return words, sorted(
        (name for name in names if name not in words), key=lambda name: -data.sizes[name]
    )


def first_sample(data: xr.Dataset) -> xr.Dataset:
    """The first of those that are most nearly finished, as a dimension of 1."""
    if data.attrs["averaged"] or data.sizes["sample"] == 1:
        return data
    first = int(data["finished"].sum(sweep_names(data)).values.argmax())
    return data.isel(sample=[first]).assign_attrs(is_one_of_many=True)


def error_bars(axes: Any, curve: Curve, **style: Any) -> None:
    x, mean, error = curve
    order = np.argsort(x) if x.dtype.kind in "biuf" else np.arange(len(x))
    if x.dtype.kind in "UO":
        x = np.array([labels.plain_text(text) for text in x])
    style = {"fmt": "o-", "markersize": 3.5, "capsize": 2, "linewidth": 1} | style
    if len(x) > _MAX_MARKERS and style["fmt"] == "o-":
        style |= {"fmt": "-", "capsize": 0}
    errors = np.nan_to_num(error[order]) if np.isfinite(error).any() else None
    axes.errorbar(x[order], mean.real[order], errors, **style)


def error_band(axes: Any, curve: Curve, color: Any, label: str) -> None:
    x, mean, error = (part.real[np.argsort(curve.x)] for part in curve)
    marker = "." if len(x) <= _MAX_MARKERS // 2 else ""
    axes.plot(x, mean, marker=marker, color=color, label=label)
    axes.fill_between(x, mean - error, mean + error, color=color, alpha=0.3, linewidth=0)


def axis(data: xr.Dataset, dim: str, chosen: str | None = None) -> Axis:
    """The positions along a dimension: the `chosen` result, the declared one, or its own labels."""
    name = chosen if chosen and chosen not in data.dims else axis_of(data, dim)
    if name is None:
        return Axis(dim, data[dim], labels.of(data, dim), lattice_unit_of(data[dim]))
    values = averages.average(data, name).mean
    unit = lattice_unit_of(data[name]) if name in data else "1"
    if "xy" not in values.dims or name != axis_of(data, dim):
        return Axis(dim, values, labels.of(data, name), unit)
    steps = values.diff(dim)
    is_moving = (abs(steps) > 0).any([other for other in steps.dims if other != "xy"])
    if is_moving.sum() == 1:
        component = values["xy"].values[is_moving.values].item()
        text = f"$k_{component}$" if unit == MOMENTUM else f"${component}$"
        return Axis(dim, values.sel(xy=component, drop=True), labels.quantity(data, text, unit))
    distances = ((steps**2).sum("xy") ** 0.5).cumsum(dim).assign_coords({dim: steps[dim]})
    distances = distances.reindex({dim: values[dim]}, fill_value=0)
    return Axis(dim, distances, labels.quantity(data, "distance along the path", unit))
