"""What the figures share: the points of a sweep, their colours, and curves with error bars."""

import math
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import colormaps

from tfmpi._types import Array
from tfmpi.analysis.averages import Average
from tfmpi.analysis.dataset import sweep_names
from tfmpi.analysis.plots import labels

MAX_CURVES = 24

Place = tuple[str, dict[str, int]]  # a label, and an index along each of some dimensions


def points(data: xr.Dataset, names: Sequence[str], most: int = MAX_CURVES) -> list[Place]:
    """Each combination of these dimensions, or an even spread of them."""
    shape = [data.sizes[name] for name in names]
    total = math.prod(shape)
    if total > most > 2:
        warnings.warn(
            f"the figure shows {most} of the {total} values of {', '.join(names)}. "
            "Use select for others.",
            stacklevel=1,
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


def first_sample(data: xr.Dataset, at: dict[str, int]) -> xr.Dataset:
    point = data.isel(at)
    return (
        point
        if data.attrs["averaged"]
        else point.isel(sample=int(point["finished"].values.argmax()))
    )


def error_bars(
    axes: Any, x: Any, average: Average, at: dict[str, int], name: str, **style: Any
) -> None:
    mean, error, _ = (part.isel(at).values for part in average)
    order = np.argsort(x) if np.asarray(x).dtype.kind in "biuf" else np.arange(len(x))
    style = {"fmt": "o-", "markersize": 3.5, "capsize": 2, "linewidth": 1} | style
    if len(x) > 60 and style["fmt"] == "o-":
        style |= {"fmt": "-", "capsize": 0}
    errors = np.nan_to_num(error[order]) if np.isfinite(error).any() else None
    axes.errorbar(np.asarray(x)[order], mean.real[order], errors, label=name, **style)


def steps(axes: Any, edges: Array, mean: Array, error: Array, name: str, colour: Any) -> None:
    """A histogram, with a band of one standard error."""
    axes.stairs(mean, edges, baseline=None, color=colour, label=name)
    if (error := np.nan_to_num(error)).any():
        # Both ends are clipped, or a logarithmic axis would show the band down to its bottom.
        low = np.where(mean > 0, np.maximum(mean - error, mean / 10), 0)
        band = {"fill": True, "color": colour, "alpha": 0.25, "linewidth": 0}
        axes.stairs(mean + error, edges, baseline=low, **band)


def path(data: xr.Dataset, points: Array, name: str, lattice_unit: str) -> tuple[Array, str]:
    """A coordinate along points [n, 2], and its label. `name` has a gap for an axis's name."""
    moves = np.nanmax(points, axis=0, initial=-np.inf) > np.nanmin(points, axis=0, initial=np.inf)
    if moves.sum() == 1:
        text = name.format("xy"[moves.argmax()])
        return points[:, moves.argmax()], labels.quantity(data, text, lattice_unit)
    distances = np.cumsum([0, *np.linalg.norm(np.diff(points, axis=0), axis=1)])
    return distances, labels.quantity(data, "distance along the path", lattice_unit)
