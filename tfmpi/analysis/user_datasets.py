"""Any xarray object, in the form of a result file's dataset."""

import json
from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from tfmpi.analysis.declarations import has_standard_error
from tfmpi.errors import InputError
from tfmpi.solvers.result import COMPONENTS
from tfmpi.solvers.section import SECTIONS


def as_result(given: xr.Dataset | xr.DataArray) -> xr.Dataset:
    if isinstance(given, xr.DataArray):
        is_named = given.name is not None and given.name not in given.coords
        given = given.to_dataset(name=given.name if is_named else "values")
    whole = _whole_result(given)
    data = _any_dataset(given) if whole is None else whole
    for name in data.data_vars:
        if has_standard_error(data, name) and (data[f"{name}_error"] < 0).any():
            raise InputError(
                f'"{name}_error" has negative values, so it is no standard error. '
                "Leave it out, and do arithmetic on the result alone."
            )
    return data


def of_one_task(data: xr.Dataset, kind: str) -> xr.Dataset:
    """From the dataset of what a solver has returned."""
    numbered = {dim: np.arange(size) for dim, size in data.sizes.items() if dim not in data.coords}
    data = data.expand_dims(sample=[0]).assign_coords(numbered | {"finished": ("sample", [True])})
    return data.assign_attrs(kind=kind, averaged=0, input="{}")


def _whole_result(data: xr.Dataset) -> xr.Dataset | None:
    """If it is all that tf.load gave, but for selected values, which get a dimension of 1."""
    shapes = data.encoding.get("shapes", {})
    if shapes.keys() != {*data.data_vars, "finished"} or "format_version" not in data.attrs:
        return None
    sizes = {dim: size for shape in shapes.values() for dim, size in shape.items()}
    if not all(name in data.coords for name in (*sizes, "finished")):
        return None
    if any(data[dim].size != sizes[dim] for dim in sizes.keys() & {*COMPONENTS}):
        return None
    variables = {}
    for name, shape in shapes.items():
        variable, lengths = data.variables[name], [data[dim].size for dim in shape]
        if {*variable.dims} != shape.keys() & data.dims or variable.size != np.prod(lengths):
            return None
        values = variable.transpose(*shape, missing_dims="ignore").values.reshape(lengths)
        variables[name] = tuple(shape), values, variable.attrs
    coordinates = {dim: (dim, np.atleast_1d(data[dim]), data[dim].attrs) for dim in sizes}
    return xr.Dataset(variables, coordinates, data.attrs).set_coords("finished")


def _any_dataset(data: xr.Dataset) -> xr.Dataset:
    """It gets the figure that follows from its dimensions, whichever calculation it comes from."""
    attributes = dict(data.attrs) if "format_version" in data.attrs else {}
    if attributes.get("averaged"):
        data = data.drop_dims("sample", errors="ignore")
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
    is_result = bool(attributes) or "finished" in data.coords
    result = xr.Dataset(variables, {dim: _labels(data, dim, is_result) for dim in data.dims})
    if "sample" not in result.dims:
        result = result.expand_dims(sample=[0])
    for name in variables:
        if f"{name}_error" in variables and result.sizes["sample"] == 1:
            result[name].attrs["error"] = f"{name}_error"
            result[f"{name}_error"].attrs["role"] = "detail"

    finished = xr.DataArray(True).expand_dims({dim: data.sizes[dim] for dim in _sweeps(data)})
    if "finished" in data.coords:
        finished = xr.DataArray(data.variables["finished"])
    finished = finished & xr.DataArray(np.ones(result.sizes["sample"], bool), dims="sample")
    result.attrs = {"kind": "script", "input": "{}"} | attributes
    result.attrs |= {"averaged": 0, "is_partial": 1, "has_only_means": attributes.get("averaged")}
    result.attrs.pop("frame_marker", None)
    result.attrs.pop("plot", None)
    return result.assign_coords(finished=finished.variable)


def _sweeps(data: xr.Dataset) -> list[Hashable]:
    """Of what was once a result, as far as its attributes tell."""
    if "format_version" not in data.attrs:
        return []
    calculation = SECTIONS.get(data.attrs["kind"])
    if calculation is None:
        named = json.loads(data.attrs.get("task_dimensions", "[]"))
        return [dim for dim in data.dims if dim in named and dim != "sample"]
    outputs = calculation.result.declared
    own = {"sample", *outputs, *(dim for output in outputs.values() for dim in output.dims)}
    return [dim for dim in data.dims if dim not in own]


def _labels(data: xr.Dataset, dim: Hashable, is_result: bool) -> tuple[Any, ...]:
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
