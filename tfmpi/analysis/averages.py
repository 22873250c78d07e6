"""Means over the finished samples, each with its standard error and count."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from tfmpi.analysis.dataset import presentation, sweep_names

_NOT_PHYSICS = ("included", "sites_inside", "suspect")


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
    if not data.attrs["averaged"]:
        return over_samples(data[name].where(data["finished"]))
    count = data["included"].sum("sample").astype(int) * data[name].notnull()
    return Average(data[name], data[f"{name}_error"].astype(float), count)


def result_names(data: xr.Dataset) -> list[str]:
    names = [str(name) for name in data.data_vars if name not in _NOT_PHYSICS]
    return [name for name in names if f"{name}_error" in data] if data.attrs["averaged"] else names


def own_dims(data: xr.Dataset, name: str) -> list[str]:
    return [str(dim) for dim in data[name].dims if dim not in (*sweep_names(data), "sample")]


def scalars(data: xr.Dataset) -> dict[str, Average]:
    """The results that are one number for each task; of an evolution, those of its last frame."""
    has_frames = "frame_marker" in data.attrs
    names = [name for name in result_names(data) if len(own_dims(data, name)) == has_frames]
    final = last_frame(data, names) if has_frames else data
    found = {name: average(final, name) for name in names}
    if "geometric density" in presentation(data).statistics and "local_density" in data:
        found["geometric_density"] = geometric_density(data)
    return found


def last_frame(data: xr.Dataset, names: list[str]) -> xr.Dataset:
    marker = data.attrs["frame_marker"]
    frames = own_dims(data, marker)[0]
    last = np.maximum(data[marker].count(frames).reset_coords(drop=True) - 1, 0)
    return data[names].compute().isel({frames: last}, drop=True)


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
