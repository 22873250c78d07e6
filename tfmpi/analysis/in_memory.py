"""What tf.plot is given in place of a result file, in the form of a file's dataset."""

from typing import Any

import numpy as np
import xarray as xr

from tfmpi.calculations import registry
from tfmpi.calculations.base import LABELS
from tfmpi.calculations.scattering import scattering_values
from tfmpi.errors import InputError
from tfmpi.solvers.density.solve import MEANINGS, DensityOfStates, points_of
from tfmpi.solvers.spectrum.result import Spectrum, sites_inside
from tfmpi.solvers.transport.smatrix import Scattering, has_states
from tfmpi.solvers.transport.solve import Transport

Result = xr.Dataset | xr.DataArray | Spectrum | DensityOfStates | Scattering | Transport


def as_dataset(result: Result, wanted: tuple[str, ...]) -> xr.Dataset:
    """Fields are gathered only if they are `wanted`, so that one rank can draw all else alone."""
    if isinstance(result, xr.DataArray):
        result = result.to_dataset(name="values" if result.name is None else result.name)
    if isinstance(result, xr.Dataset):
        return _with_all_dimensions(result) or _partial(result)
    if isinstance(result, Spectrum):
        return _of_spectrum(result, wanted)
    if isinstance(result, DensityOfStates):
        return _of_density(result)
    if isinstance(result, Scattering):
        return _of_scattering(result, wanted)
    return _of_one_task("transport", vars(result))


def _of_spectrum(found: Spectrum, wanted: tuple[str, ...]) -> xr.Dataset:
    if not len(found.energies):
        raise InputError("this spectrum has no levels, so there is nothing to draw.")
    values = {name: value for name, value in vars(found).items() if not name.startswith("_")}
    values["sites_inside"] = sites_inside(found)
    if "local_density" in wanted:
        values["local_density"] = found.local_density()
    if "states" in wanted:
        values["states"] = [state.gather() for state in found.states]
    return _of_one_task("spectrum", values)


def _of_density(found: DensityOfStates) -> xr.Dataset:
    kind, points = points_of(found)
    values = {"energies": found.energies} | ({} if points is None else {kind: points})
    data = _of_one_task("density_of_states", values)
    dims = ["sample", "energy"] if points is None else [*data[kind].dims[:2], "energy"]
    data["density_of_states"] = dims, found.values[None], {"long_name": MEANINGS[kind]}
    data["noise"] = dims, found.errors[None]
    return data


def _of_scattering(found: Scattering, wanted: tuple[str, ...]) -> xr.Dataset:
    values = scattering_values(found)
    sources = range(len(found.conductance_matrix))
    if len(sources) > 1 and len(eigenvalues := found.eigenvalues(1, 0)):
        values["eigenvalues"] = eigenvalues
    if "injected_density" in wanted:
        values["injected_density"] = [found.local_density(source) for source in sources]
    if "current" in wanted or (has_states(found) and not wanted):
        values["current"] = [found.current(source) for source in sources]
    return _of_one_task("scattering", values)


def _of_one_task(kind: str, values: dict[str, Any]) -> xr.Dataset:
    outputs = registry.calculations()[kind].all_outputs
    variables = {
        name: (("sample", *outputs[name].dims), np.asarray([value], outputs[name].dtype))
        for name, value in values.items()
    }
    data = xr.Dataset(variables, attrs={"kind": kind, "averaged": 0, "input": "{}"})
    labels = {dim: LABELS.get(str(dim), np.arange(size)) for dim, size in data.sizes.items()}
    return data.assign_coords(labels).assign_coords(finished=("sample", [True]))


def _with_all_dimensions(data: xr.Dataset) -> xr.Dataset | None:
    """Of a whole result from tf.load, with a dimension of length 1 for each selected value."""
    dimensions = data.encoding.get("dimensions", {})
    if dimensions.keys() != data.data_vars.keys() or not {"kind", "input"} <= data.attrs.keys():
        return None
    selected = [dim for dims in dimensions.values() for dim in dims if dim not in data.dims]
    if not all(dim in data.coords for dim in (*selected, "finished")):
        return None
    variables = {}
    for name, dims in (dimensions | {"finished": data.encoding["task_dimensions"]}).items():
        variable = data.variables[name]
        if {*variable.dims} != {*dims} - {*selected}:
            return None
        shape = [data.sizes.get(dim, 1) for dim in dims]
        values = variable.transpose(*dims, missing_dims="ignore").values.reshape(shape)
        variables[name] = dims, values, variable.attrs
    coordinates = {
        dim: (dim, np.atleast_1d(data[dim]), data[dim].attrs) for dim in (*data.dims, *selected)
    }
    return xr.Dataset(variables, coordinates, data.attrs).set_coords("finished")


def _partial(data: xr.Dataset) -> xr.Dataset:
    """Any other dataset. A result NAME_error is taken for the standard error of NAME."""
    if "included" in data and data.attrs.get("averaged"):
        data = data.drop_dims("sample", errors="ignore")
    numeric = [name for name, values in data.items() if values.dtype.kind in "biufc"]
    if not numeric:
        raise InputError("this dataset holds no numbers, so there is nothing to draw.")
    data = data[numeric].rename({name: str(name) for name in numeric if name != str(name)}).copy()
    if "sample" not in data.dims:
        data = data.drop_vars("sample", errors="ignore").expand_dims("sample")
    data = data.assign_coords({dim: data[dim] for dim in data.dims if dim not in data.coords})
    finished = data.coords["finished"] if "finished" in data.coords else xr.DataArray(True)
    finished = finished.reset_coords(drop=True) & xr.ones_like(data["sample"], bool)
    data = data.reset_coords(drop=True).assign_coords(finished=finished.variable)
    for name, values in data.items():
        if f"{name}_error" in data:
            values.attrs["error"] = f"{name}_error"
            data[f"{name}_error"].attrs["role"] = "detail"
    dropped = ("frame_marker", "plot")
    attributes = {name: value for name, value in data.attrs.items() if name not in dropped}
    data.attrs = {"kind": "script", "input": "{}"} | attributes | {"averaged": 0, "is_partial": 1}
    return data
