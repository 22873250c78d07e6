"""What tf.plot is given in memory, in the form of a result file's dataset."""

import json
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from tfmpi.analysis.averages import is_mean
from tfmpi.errors import InputError, suggestion
from tfmpi.solvers.result import COMPONENTS, PlainArray, Result
from tfmpi.solvers.section import SECTIONS
from tfmpi.solvers.state import State


def as_result(given: Any, y: Sequence[str], x: str | None) -> xr.Dataset:
    """y, x: the results that a solver must give, if not those that it was asked for."""
    if isinstance(given, State):
        lattice = given.system.lattice
        chi = np.where(lattice.inside(range(lattice.nx))[..., None], given.gather(), np.nan)
        return of_one_task(xr.Dataset({"state": (("x", "y", "spinor"), chi, {"view": "first"})}))
    if isinstance(given, xr.DataArray):
        is_named = given.name is not None and given.name not in given.coords
        given = given.to_dataset(name=given.name if is_named else "values")
    if not isinstance(given, xr.Dataset):
        return _of_solver(given, y, x)
    data = _whole_result(given) or _any_dataset(given)
    for name in data:
        if is_mean(data, name) and (data[f"{name}_error"] < 0).any():
            raise InputError(
                f'"{name}_error" has negative values, so it is no standard error. '
                "Leave it out, and do arithmetic on the result alone."
            )
    return data


def of_one_task(data: xr.Dataset, kind: str = "script") -> xr.Dataset:
    numbered = {dim: np.arange(size) for dim, size in data.sizes.items() if dim not in data.coords}
    data = data.expand_dims(sample=[0]).assign_coords(numbered | {"finished": ("sample", [True])})
    return data.assign_attrs(kind=kind, averaged=0)


def _of_solver(given: Any, y: Sequence[str], x: str | None) -> xr.Dataset:
    """States are gathered only on request, so that one rank can draw all else."""
    found = given.result if isinstance(given, PlainArray) else given
    if not isinstance(found, Result):
        raise InputError(
            f"tf.plot cannot draw a {type(given).__name__}. Give it the name of a file, a model, "
            "one state, what a solver has returned, or an xarray Dataset or DataArray."
        )
    if unknown := [name for name in y if name not in found.declared | found.outputs]:
        problem = f"this result has no such name. {suggestion(unknown[0], found.declared)}"
        raise InputError(problem, "y", unknown[0])
    names = [name for name, each in found.outputs.items() if "spinor" not in each.dims]
    data = found.to_dataset([*y, *(name for name in found.outputs if name == x)] if y else names)
    if data.sizes.get("level") == 0:
        raise InputError("this spectrum has no levels, so there is nothing to draw.")
    if window := getattr(found, "window", None):
        data.attrs["window"] = window.low, window.high
    kinds = (kind for kind, each in SECTIONS.items() if each.result is type(found))
    return of_one_task(data, next(kinds, "script"))


def _whole_result(data: xr.Dataset) -> xr.Dataset | None:
    """If it is all that tf.load gave, but for selected values, which get a dimension of 1."""
    dims, sizes = data.encoding.get("dims", {}), data.encoding.get("sizes", {})
    if dims.keys() != {*data} or "format_version" not in data.attrs:
        return None
    if not {*sizes, "finished"} <= {*data.coords}:
        return None
    if any(data[dim].size != sizes[dim] for dim in sizes.keys() & {*COMPONENTS}):
        return None
    dims = dims | {"finished": json.loads(data.attrs["task_dimensions"])}
    if any({*data[name].dims} != {*own} & {*data.dims} for name, own in dims.items()):
        return None
    given: Any = data.variables
    variables = {name: given[name].set_dims(own) for name, own in dims.items()}
    coordinates = {dim: (dim, np.atleast_1d(data[dim]), data[dim].attrs) for dim in sizes}
    return xr.Dataset(variables, coordinates, data.attrs).set_coords("finished")


def _any_dataset(data: xr.Dataset) -> xr.Dataset:
    """It gets the figure that follows from its dimensions, whichever calculation it comes from."""
    attributes = dict(data.attrs) if "format_version" in data.attrs else {"kind": "script"}
    is_result = "format_version" in data.attrs or "finished" in data.coords
    if attributes.get("averaged"):
        data = data.drop_dims("sample", errors="ignore")
    elif data.sizes.get("sample") == 1:
        data = data.squeeze("sample", drop=True)
    variables = {
        str(name): (values.dims, values.values, _description(values))
        for name, values in data.items()
        if values.dtype.kind in "biufc"
    }
    if not variables:
        raise InputError("this dataset holds no numbers, so there is nothing to draw.")
    for name, values in data.coords.items():
        if values.ndim == 1 and name not in data.dims and values.dtype.kind in "iuf":
            axis = "" if values.dims[0] in data.coords else values.dims[0]
            declared = _description(values) | {"role": "detail", "axis": axis}
            variables[str(name)] = values.dims, values.values, declared
    coordinates = {"sample": [0]} | {dim: _labels(data, dim, is_result) for dim in data.dims}
    result = xr.Dataset(variables, coordinates, attributes | {"averaged": 0, "is_partial": 1})
    result.attrs.pop("frame_marker", None)
    result.attrs.pop("plot", None)

    named = [*json.loads(attributes.get("task_dimensions", "[]")), "sample"]
    tasks = {dim: result.sizes[dim] for dim in named if dim in result.dims}
    every = xr.Variable(list(tasks), np.ones(list(tasks.values()), bool))
    return result.assign_coords(finished=data.variables.get("finished", True) & every)


def _labels(data: xr.Dataset, dim: Hashable, is_result: bool) -> Any:
    """Numbers or text. As in a result file, whole numbers along x or y stand for sites."""
    labels = data[dim].values
    if labels.dtype.kind not in "biuf":
        labels = np.array([str(label) for label in labels])
    elif dim in ("x", "y") and not is_result and (labels != np.arange(len(labels))).any():
        labels = labels.astype(float)
    return dim, labels, _description(data[dim])


def _description(values: xr.DataArray) -> dict[str, Any]:
    given = values.attrs
    return {key: str(given[key]) for key in ("long_name", "units") if str(given.get(key, ""))}
