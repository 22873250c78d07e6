"""Means over the finished samples, each with its standard error and count."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from tfmpi.analysis.dataset import sweep_names
from tfmpi.analysis.declarations import GEOMETRIC_DENSITY
from tfmpi.errors import InputError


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
    """A single sample has only the error that it declares itself."""
    if name == GEOMETRIC_DENSITY and name not in data:
        return geometric_density(data)
    found, own_error = _between_samples(data, name), data[name].attrs.get("error", "")
    if own_error not in data:
        return found
    error = found.error.where(found.samples > 1, _between_samples(data, own_error).mean)
    return found._replace(error=error)


def _between_samples(data: xr.Dataset, name: str) -> Average:
    if not data.attrs["averaged"]:
        return over_samples(data[name].where(data["finished"]))
    count = data["included"].sum("sample").astype(int) * data[name].notnull()
    return Average(data[name], data[f"{name}_error"].astype(float), count)


def result_names(data: xr.Dataset) -> list[str]:
    names = [str(name) for name, v in data.items() if v.attrs["role"] != "bookkeeping"]
    return [name for name in names if f"{name}_error" in data] if data.attrs["averaged"] else names


def main_results(data: xr.Dataset) -> list[str]:
    """Those that are shown by default."""
    return [name for name in result_names(data) if data[name].attrs["role"] == "result"]


def own_dims(data: xr.Dataset, name: str) -> list[str]:
    dims = data[name].dims if name in data.variables else ()
    return [str(dim) for dim in dims if dim not in (*sweep_names(data), "sample")]


def scalar_names(data: xr.Dataset) -> list[str]:
    """The results that are one number for each task, or for each frame of an evolution."""
    frame_dims = 1 if "frame_marker" in data.attrs else 0
    names = [name for name in result_names(data) if len(own_dims(data, name)) == frame_dims]
    if {"local_density", "sites_inside"} <= data.keys():
        names.append(GEOMETRIC_DENSITY)
    return names


def scalars(data: xr.Dataset) -> dict[str, Average]:
    """Of an evolution, at its last frame."""
    errors = {variable.attrs.get("error") for variable in data.values()}
    names = [name for name in scalar_names(data) if name not in errors]
    final = last_frame(data, names) if "frame_marker" in data.attrs else data
    return {name: average(final, name) for name in names}


def refuse_means(data: xr.Dataset, key: str) -> None:
    if data.attrs["averaged"] or data.attrs.get("has_only_means"):
        raise InputError("this needs the samples, and the result keeps only their mean.", key)


def last_frame(data: xr.Dataset, names: list[str]) -> xr.Dataset:
    marker = data.attrs["frame_marker"]
    frames = own_dims(data, marker)[0]
    last = np.maximum(data[marker].count(frames).reset_coords(drop=True) - 1, 0)
    final = data[names].compute().isel({frames: last}, drop=True)
    final.attrs = {name: v for name, v in data.attrs.items() if name != "frame_marker"}
    return final


def geometric_density(data: xr.Dataset) -> Average:
    """ρ_g = N exp(mean over sites of ln ρ), for the local density ρ averaged over the samples.

    Its error is an upper bound, reached if all sites fluctuate together.
    """
    density, error, count = average(data, "local_density")
    sites = average(data, "sites_inside").mean
    inside = density.where(density > 0)
    logarithm = xr.apply_ufunc(np.log, inside).sum(("x", "y")) / sites
    # An empty window gives zero on every site.
    value = sites * xr.apply_ufunc(np.exp, logarithm) * (inside.count(("x", "y")) >= sites)
    count = count.max(("x", "y"))
    return Average(
        value, (value * (error / inside).sum(("x", "y")) / sites).where(count > 1), count
    )
