"""What each result and dimension of a dataset means, as attributes that figures and tables read.

Beside those of its file, a dataset may have these attributes: `is_partial` if a user has cut it
from a result, and then `has_only_means` if that was averaged; `is_one_of_many` if it is the first
of several samples; and the `window` of a spectrum that has no file.
"""

import json
from collections.abc import Hashable, Iterator
from typing import Any

import xarray as xr

from tfmpi.analysis.dataset import has_sweep, settings, sweep_names
from tfmpi.config.sweep_units import sweep_units
from tfmpi.model.units import ENERGY, LENGTH
from tfmpi.solvers.result import RANKINGS, Output
from tfmpi.solvers.section import SECTIONS

# The one result that is not in the file, since it comes from the mean over the samples.
GEOMETRIC_DENSITY = "geometric_density"
ENERGY_DIMS = ("energy", "fermi_energy", "frequency")


def declared(data: xr.Dataset) -> xr.Dataset:
    """Each result gets the attributes of its Output, and the sweep and the sites their units."""
    data = data.copy()
    outputs, section = _outputs(data), SECTIONS.get(data.attrs["kind"])
    view = section.result.view_of_named if section else ""
    for name, variable in data.items():
        known = _attributes(outputs[name]) if name in outputs else {}
        variable.attrs = {"role": "result", "view": view} | known | variable.attrs
    for name, variable in data.items():
        if has_standard_error(data, name) and "units" in variable.attrs:
            data[f"{name}_error"].attrs.setdefault("units", variable.attrs["units"])
        if data.attrs["kind"] == "script" and name not in outputs:
            _keep_tex(variable.attrs)
    if data.attrs["averaged"]:
        data["included"].attrs["role"] = "bookkeeping"

    labels = {(each.meaning, each.unit): each.label for _, each in _every_output() if each.axis}
    for dim in data.dims:
        attributes = data[dim].attrs
        if dim in sweep_names(data):
            continue
        if (
            dim in ("x", "y")
            and (data[dim].dtype.kind == "i" or "order" in data.attrs)
            and not attributes
        ):
            attributes |= {"units": LENGTH, "label": f"${dim}$"}
        elif "long_name" in attributes:
            attributes["label"] = labels.get(
                (attributes["long_name"], str(attributes.get("units"))), ""
            )
            _keep_tex(attributes)
    for name, unit in _sweep_units(data).items():
        if name in data.coords and data[name].dtype.kind in "iuf":
            data[name].attrs["units"] = unit
    return data


def shown(data: xr.Dataset, is_swept: bool = False) -> list[str]:
    """The results that its calculation chooses for a figure, if it is a whole one."""
    section = SECTIONS.get(data.attrs["kind"])
    if section is None or data.attrs.get("is_partial"):
        return []
    return section.result.shown(data, is_swept or has_sweep(data))


def suspicion(data: xr.Dataset) -> str:
    section = SECTIONS.get(data.attrs["kind"])
    return section.result.suspicion if section else "a suspect result"


def are_levels(values: xr.DataArray) -> bool:
    is_energy = lattice_unit_of(values) == ENERGY and values.attrs["role"] == "result"
    return is_energy and any(dim in RANKINGS for dim in values.dims[-1:])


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


def _every_output() -> Iterator[tuple[str, Output]]:
    return (item for each in SECTIONS.values() for item in each.result.declared.items())


def _outputs(data: xr.Dataset) -> dict[Any, Output]:
    """A script's result is one of ours if it has that name and meaning, as from to_dataset()."""
    if data.attrs["kind"] in SECTIONS:
        return SECTIONS[data.attrs["kind"]].result.declared
    return {
        name: each
        for name, each in _every_output()
        if name in data.data_vars
        and data[name].attrs.get("long_name") == each.meaning
        and data[name].dims[data[name].ndim - len(each.dims) :] == each.dims
    }


def _attributes(output: Output) -> dict[str, str]:
    others = {name: getattr(output, name) for name in ("label", "role", "axis", "error", "view")}
    return {"long_name": output.meaning, "units": output.unit} | others


def _sweep_units(data: xr.Dataset) -> dict[str, str]:
    if "sweep_units" in data.attrs or data.attrs["kind"] == "script":
        return dict(json.loads(data.attrs.get("sweep_units", "{}")))
    # A file need not record them.
    return sweep_units(settings(data), dict.fromkeys(sweep_names(data)))
