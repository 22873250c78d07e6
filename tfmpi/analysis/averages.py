"""Means over the finished samples, each with its standard error and count."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import xarray as xr

from tfmpi.analysis.dataset import own_dims
from tfmpi.errors import InputError

GEOMETRIC_DENSITY = "geometric_density"


class Average(NamedTuple):
    mean: xr.DataArray
    error: xr.DataArray  # NaN for a single sample
    samples: xr.DataArray


def over_samples(values: xr.DataArray) -> Average:
    values = values.compute()
    count = values.count("sample")
    mean = values.sum("sample") / count.where(count > 0)
    squares = (abs(values - mean) ** 2).sum("sample")
    return Average(mean, (squares / (count * (count - 1)).where(count > 1)) ** 0.5, count)


def average(data: xr.Dataset, name: str) -> Average:
    """The mean has the result's attributes. A single sample has only the error that it declares."""
    values = data[name]
    if is_mean(data, name):
        count = included(data).sum("sample") * values.notnull()
        mean, error = values, data[f"{name}_error"].astype(float)
    else:
        mean, error, count = over_samples(values.where(data["finished"]))
    if (noise := values.attrs.get("error", "")) in data:
        error = error.where(count > 1, average(data, noise).mean)
    return Average(mean.rename(name).assign_attrs(values.attrs), error, count)


def included(data: xr.Dataset) -> xr.DataArray:
    """Whether each sample of each point is in the means."""
    return data["included"] == 1 if data.attrs["averaged"] else data["finished"]


def is_mean(data: xr.Dataset, name: Hashable) -> bool:
    """Whether NAME has no samples, and NAME_error is its standard error."""
    return "sample" not in data[name].dims and f"{name}_error" in data


def refuse_means(data: xr.Dataset, name: str, key: str) -> None:
    if is_mean(data, name):
        raise InputError("this needs the samples, and the result keeps only their mean.", key)


def positions(data: xr.Dataset, dim: str) -> xr.DataArray:
    """Along a dimension: the result that is declared to give them, or else its own labels."""
    names = [str(name) for name, values in data.items() if values.attrs.get("axis") == dim]
    return average(data, names[0]).mean if names else data[dim]


def result_names(data: xr.Dataset) -> list[str]:
    return [str(name) for name, values in data.items() if values.attrs["role"] != "bookkeeping"]


def main_results(data: xr.Dataset) -> list[str]:
    """Those that are shown by default."""
    return [str(name) for name, values in data.items() if values.attrs["role"] == "result"]


def scalar_names(data: xr.Dataset) -> list[str]:
    """The results that are one number for each task, or for each frame of an evolution."""
    frame_dims = 1 if "frame_marker" in data.attrs else 0
    return [name for name in result_names(data) if len(own_dims(data, name)) == frame_dims]


def last_frame(data: xr.Dataset, names: list[str]) -> xr.Dataset:
    """These results at the end of each evolution. Other calculations have only one frame."""
    if not (marker := data.attrs.get("frame_marker")):
        return data
    frames = own_dims(data, marker)[0]
    last = np.maximum(data[marker].count(frames).reset_coords(drop=True) - 1, 0)
    final = data[names].compute().isel({frames: last}, drop=True)
    final.attrs = {name: v for name, v in data.attrs.items() if name != "frame_marker"}
    return final


def with_geometric_density(data: xr.Dataset) -> xr.Dataset:
    """Adds ρ_g = N exp(mean over sites of ln ρ), if there is a local density ρ.

    No file has it, since ρ is the mean over the samples. Its error is an upper bound, reached if
    all sites fluctuate together.
    """
    has_density = {"local_density", "sites_inside", "x", "y"} <= {*data.variables}
    if GEOMETRIC_DENSITY in data or not has_density:
        return data
    density, error, count = average(data, "local_density")
    sites = average(data, "sites_inside").mean
    inside = density.where(density > 0)
    logarithm = xr.apply_ufunc(np.log, inside).sum(("x", "y")) / sites
    # An empty window gives zero on every site.
    value = sites * xr.apply_ufunc(np.exp, logarithm) * (inside.count(("x", "y")) >= sites)
    bound = (value * (error / inside).sum(("x", "y")) / sites).where(count.max(("x", "y")) > 1)
    value.attrs = {"role": "result", "view": "", "label": r"geometric mean density $\rho_g$"}
    bound.attrs = {"role": "bookkeeping"}
    return data.assign({GEOMETRIC_DENSITY: value, f"{GEOMETRIC_DENSITY}_error": bound})
