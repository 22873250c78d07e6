"""The dimensions, coordinates, meaning and unit that a task's xarray or pandas object declares."""

import re
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from tfmpi._types import Array
from tfmpi._warnings import warn_once
from tfmpi.results.format import Description

Labels = tuple[tuple[str, tuple[Any, ...]], ...]  # for some dimensions, the name and the values
Descriptions = tuple[tuple[str, Description], ...]


def has_labels(value: Any) -> bool:
    return hasattr(value, "coords") or hasattr(value, "to_xarray")


def dimensions_of(
    name: str, value: Any, stored: Collection[str], taken: Collection[str], others: Labels
) -> tuple[tuple[str, ...], Labels]:
    """A dimension that has no name of its own, or cannot use it, is named after the result.

    stored: the result's dimensions, if the file has it already.
    taken: the names that no dimension can have.
    others: the labels of the task's other results.
    """
    import xarray as xr  # which the task has imported already

    array, dims, labels = xr.DataArray(value), [], []
    for axis, dim in enumerate(array.dims):
        own, default = _values(array[dim].values), f"{name}_{axis}"
        is_free = dim not in taken and dict(others).get(str(dim), own) == own
        is_name = isinstance(dim, str) and re.fullmatch(r"(?!dim_\d+$)\w[^/]*", dim)
        is_kept = dim in stored or (is_name and is_free and default not in stored)
        dims.append(str(dim) if is_kept else default)
        if own and dim in array.coords:
            labels.append((dims[-1], own))
    for key, coordinate in array.coords.items():
        if coordinate.ndim and key not in array.xindexes:
            problem = f'a sweep keeps one coordinate for each dimension, so "{name}" loses "{key}".'
            warn_once(f"{key} of {name}", f"{problem} Return that as a result of its own.")
    return tuple(dims), tuple(labels)


def descriptions_of(
    name: str, value: Any, dims: tuple[str, ...], stored: Mapping[str, Description]
) -> Descriptions:
    """From the attributes long_name and units, of the result and of its coordinates."""
    attributes = {name: value.attrs}
    for dim, own_dim in zip(dims, getattr(value, "dims", ()), strict=False):
        attributes[dim] = value[own_dim].attrs
    found = {
        key: Description(str(given.get("long_name", key)), str(given.get("units") or "1"))
        for key, given in attributes.items()
        if "long_name" in given or "units" in given
    }
    for key in found.keys() & stored.keys():
        if found[key].units != stored[key].units and stored[key] != undeclared(key):
            warn_once(
                f"declared unit of {key}",
                f'"{key}" has the unit "{stored[key].units}" in the file, but a task gives it in '
                f'"{found[key].units}". Nothing is converted. Use one unit in all tasks.',
            )
    return tuple(found.items())


def undeclared(dim: str) -> Description:
    """Of a dimension that has lost its coordinates, and only numbers the entries."""
    return Description(dim, "1")


def is_index(coordinate: Array) -> bool:
    """In a result file, whole numbers only count the entries."""
    return coordinate.dtype.kind == "i"


def are_same(coordinate: Array, labels: tuple[Any, ...]) -> bool:
    given = np.array(labels)
    if is_index(coordinate) and is_index(given):
        return True
    if given.shape != coordinate.shape or "U" in (given.dtype.kind, coordinate.dtype.kind):
        return bool(coordinate.tolist() == list(labels))
    scale = abs(given[np.isfinite(given)]).max(initial=0)
    return np.allclose(given, coordinate, rtol=0, atol=1e-12 * scale, equal_nan=True)


def warn_of_lost_labels(dim: str) -> None:
    warn_once(
        f"labels of {dim}",
        f'the coordinates along "{dim}" are not the same in all tasks, or the file was begun '
        "without them. So it only numbers the entries. To keep coordinates that differ, return "
        "them as a result of their own.",
    )


def _values(coordinate: Array) -> tuple[Any, ...]:
    """Whole numbers stay so only if they count the entries."""
    if coordinate.dtype.kind not in "biuf":
        return tuple(map(str, coordinate))
    is_count = np.array_equal(coordinate, np.arange(len(coordinate)))
    return tuple(coordinate.astype(int if is_count else float).tolist())
