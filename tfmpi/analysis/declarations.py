"""What each result and dimension of a dataset means, as attributes that figures and tables read."""

import json
from collections.abc import Hashable
from typing import Any

import xarray as xr

from tfmpi.analysis.dataset import settings, sweep_names
from tfmpi.calculations import registry
from tfmpi.calculations.base import Output, Presentation
from tfmpi.config.sweep_units import sweep_units
from tfmpi.model.units import ENERGY, LENGTH

# The one result that is not in the file, since it comes from the mean over the samples.
GEOMETRIC_DENSITY = "geometric_density"
ENERGY_DIMS = ("energy", "fermi_energy", "frequency")

# A script that returns one of these without declaring it means that of this calculation.
_BORROWED = {
    "transport": ("conductance", "conductivity", "fano", "eigenvalues", "suspect"),
    "spectrum": ("energies", "chirality", "sites_inside"),
}


def declared(data: xr.Dataset) -> xr.Dataset:
    """Each result gets the attributes of its Output, and the sweep and the sites their units."""
    data = data.copy()
    outputs = _outputs(data)
    for name, variable in data.items():
        known = _attributes(outputs[name]) if name in outputs else {}
        variable.attrs = {"role": "result"} | known | variable.attrs
    for name, variable in data.items():
        if has_standard_error(data, name) and "units" in variable.attrs:
            data[f"{name}_error"].attrs.setdefault("units", variable.attrs["units"])
        if data.attrs["kind"] == "script" and name not in outputs:
            _keep_tex(variable.attrs)
    if data.attrs["averaged"]:
        data["included"].attrs["role"] = "bookkeeping"

    labels = {output.meaning: output.label for output in outputs.values()}
    for dim in data.dims:
        attributes = data[dim].attrs
        if dim in sweep_names(data):
            continue
        if dim in ("x", "y") and data[dim].dtype.kind == "i" and not attributes:
            attributes |= {"units": LENGTH, "label": f"${dim}$"}
        elif "long_name" in attributes:
            attributes["label"] = labels.get(attributes["long_name"], "")
            _keep_tex(attributes)
    for name, unit in _sweep_units(data).items():
        if name in data.coords and data[name].dtype.kind in "iuf":
            data[name].attrs["units"] = unit
    return data


def presentation(data: xr.Dataset) -> Presentation:
    calculation = registry.calculations().get(data.attrs["kind"])
    if data.attrs.get("is_partial"):
        return Presentation()
    if calculation:
        return calculation.presentation
    if not {"energies", "sites_inside"} <= data.keys():
        return Presentation()
    has_levels = lattice_unit_of(data["energies"]) == ENERGY
    return Presentation("spectrum" if has_levels else "declared")


def has_standard_error(data: xr.Dataset, name: Hashable) -> bool:
    """Whether NAME_error is there, and is drawn as the standard error of NAME."""
    is_paired = data.attrs["averaged"] or data[name].attrs.get("error")
    return bool(is_paired) and f"{name}_error" in data


def lattice_unit_of(values: xr.DataArray) -> str:
    return str(values.attrs.get("lattice_unit", values.attrs.get("units", "1")))


def axis_of(data: xr.Dataset, dim: str) -> str | None:
    """The result that gives the positions along a dimension, if there is one."""
    return next((str(name) for name, v in data.items() if v.attrs.get("axis") == dim), None)


def swept_energies(data: xr.Dataset, dim: str) -> str | None:
    """The result that holds a dimension's energies, if the sweep changes them. The dimension itself
    then only numbers them."""
    return axis_of(data, dim) if dim in ENERGY_DIMS else None


def _keep_tex(attributes: dict[str, Any]) -> None:
    """A long name with a formula between dollar signs is typeset, as it is by xarray."""
    if attributes.get("long_name", "").count("$") >= 2:
        attributes["label"] = attributes["long_name"]


def _outputs(data: xr.Dataset) -> dict[Any, Output]:
    calculations = registry.calculations()
    if data.attrs["kind"] in calculations:
        return calculations[data.attrs["kind"]].all_outputs
    return {
        name: calculations[kind].all_outputs[name]
        for kind, names in _BORROWED.items()
        for name in names
        if name in data and "units" not in data[name].attrs
    }


def _attributes(output: Output) -> dict[str, str]:
    return {
        "long_name": output.meaning,
        "units": output.unit,
        "label": output.label,
        "role": output.role,
        "axis": output.axis,
        "error": output.error,
    }


def _sweep_units(data: xr.Dataset) -> dict[str, str]:
    if "sweep_units" in data.attrs or data.attrs["kind"] == "script":
        return dict(json.loads(data.attrs.get("sweep_units", "{}")))
    # A file need not record them.
    return sweep_units(settings(data), dict.fromkeys(sweep_names(data)))
