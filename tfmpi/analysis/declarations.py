"""What each result and dimension of a dataset means, and in which unit figures and tables show it.

The file itself always has the lattice's units.
Beside those of its file, a dataset may have these attributes: `is_partial` if a user has cut it
from a result; `is_one_of_many` if it is the first of several samples; and the `window` of a
spectrum that has no file.
"""

import json
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from tfmpi._types import Array
from tfmpi.analysis.averages import is_mean
from tfmpi.analysis.dataset import has_sweep, settings, sweep_names
from tfmpi.config.sweep_units import sweep_units
from tfmpi.model.units import (
    AREA,
    COEFFICIENTS,
    CONSTANTS,
    CURRENT,
    ENERGY,
    LENGTH,
    MOMENTUM,
    PER_ENERGY,
    THERMAL_CONDUCTANCE,
    VELOCITY,
    Units,
    nanoampere,
    picowatt_per_kelvin,
)
from tfmpi.solvers.result import RANKINGS, Output
from tfmpi.solvers.section import FIRST_SECTION, SECTIONS, Section


def declared(data: xr.Dataset) -> xr.Dataset:
    """Each result gets the attributes of its Output, and the sweep and the sites their units."""
    data = data.copy()
    section = SECTIONS.get(data.attrs["kind"])
    results = [each.result for each in _sections(data) or SECTIONS.values()]
    outputs = [item for result in results for item in result.declared.items()]
    defaults = {"role": "result", "view": section.result.view_of_named if section else ""}
    for name, values in data.items():
        own = [each for key, each in outputs if key == name and (section or _is_of(values, each))]
        values.attrs = defaults | (_attributes(own[-1]) if own else {}) | values.attrs
    for name, values in data.items():
        if is_mean(data, name):
            data[f"{name}_error"].attrs |= {"role": "bookkeeping"}
            data[f"{name}_error"].attrs.setdefault("units", values.attrs.get("units", "1"))
    if data.attrs["averaged"]:
        data["included"].attrs["role"] = "bookkeeping"

    labels = {(each.meaning, each.unit): each.label for _, each in outputs if each.axis}
    for dim in {*data.dims} - {*sweep_names(data)}:
        attributes = data[dim].attrs
        is_of_sites = data[dim].dtype.kind == "i" or "order" in data.attrs
        if attributes:
            meaning = attributes.get("long_name", ""), attributes.get("units", "")
            attributes["label"] = labels.get(meaning, "")
        elif dim in ("x", "y") and is_of_sites:
            attributes |= {"units": LENGTH, "label": f"${dim}$"}
    for name, unit in _sweep_units(data).items():
        if name in data.coords and data[name].dtype.kind in "iuf":
            data[name].attrs["units"] = unit
    return data


def shown(data: xr.Dataset, is_swept: bool = False) -> list[str]:
    """The results that its calculation chooses for a figure, if it is a whole one."""
    sections = [] if data.attrs.get("is_partial") else _sections(data)
    is_swept = is_swept or has_sweep(data)
    choices = [[n for n in each.result.shown(data, is_swept) if n in data] for each in sections]
    return [name for choice in choices for name in choice] if all(choices[-1:]) else []


def _sections(data: xr.Dataset) -> list[Section]:
    kind = data.attrs["kind"]
    is_second = kind in SECTIONS and "input" in data.attrs and FIRST_SECTION in settings(data)
    return [
        SECTIONS[n] for n in dict.fromkeys([FIRST_SECTION] * is_second + [kind]) if n in SECTIONS
    ]


def suspicion(data: xr.Dataset) -> str:
    section = SECTIONS.get(data.attrs["kind"])
    return section.result.suspicion if section else "a suspect result"


def are_levels(values: xr.DataArray) -> bool:
    is_energy = lattice_unit_of(values) == ENERGY and values.attrs["role"] == "result"
    return is_energy and any(dim in RANKINGS for dim in values.dims[-1:])


def lattice_unit_of(values: xr.DataArray) -> str:
    return str(values.attrs.get("lattice_unit", values.attrs.get("units", "1")))


def _is_of(values: xr.DataArray, output: Output) -> bool:
    """A script's result is one of ours if it has that meaning too, as from to_dataset()."""
    dims = values.dims[values.ndim - len(output.dims) :]
    return bool(values.attrs.get("long_name") == output.meaning and dims == output.dims)


def _attributes(output: Output) -> dict[str, str]:
    others = {name: getattr(output, name) for name in ("label", "role", "axis", "error", "view")}
    return {"long_name": output.meaning, "units": output.unit} | others


def _sweep_units(data: xr.Dataset) -> dict[str, str]:
    if "sweep_units" in data.attrs or data.attrs["kind"] == "script":
        return dict(json.loads(data.attrs.get("sweep_units", "{}")))
    # A file need not record them.
    return sweep_units(settings(data), dict.fromkeys(sweep_names(data)))


class Unit(NamedTuple):
    name: str
    size: float = 1.0  # in the lattice's unit of that kind


def unit_for(data: xr.Dataset, lattice_unit: str) -> Unit:
    if lattice_unit == ENERGY and "energy_unit" in data.attrs:
        return Unit(data.attrs["energy_unit_name"], float(data.attrs["energy_unit"]))
    if "lattice_constant" not in data.attrs:
        return Unit(lattice_unit)
    units = Units(data.attrs["lattice_constant"], data.attrs["velocity"])
    known = {kind: Unit(symbol, getattr(units, name)) for name, (symbol, kind) in CONSTANTS.items()}
    known |= {MOMENTUM: Unit("1/nm", 1 / units.nm), PER_ENERGY: Unit("1/meV", 1 / units.meV)}
    known[AREA] = Unit("nm²", units.nm**2)
    known[VELOCITY] = Unit("km/s", 1e3 / units.velocity)
    for degree, name in enumerate(("meV nm", "meV nm²", "meV nm³"), 1):
        known[COEFFICIENTS[degree]] = Unit(name, units.meV * units.nm**degree)
    known[CURRENT] = Unit("nA", nanoampere(units))
    known[THERMAL_CONDUCTANCE] = Unit("pW/K", picowatt_per_kelvin(units))
    return known.get(lattice_unit, Unit(lattice_unit))


def constants(attributes: Mapping[Any, Any]) -> dict[str, float]:
    """Those of formulas, such as meV, if the attributes give physical units."""
    if "lattice_constant" not in attributes:
        return {}
    units = Units(attributes["lattice_constant"], attributes["velocity"])
    return {name: getattr(units, name) for name in CONSTANTS}


def converted(data: xr.Dataset) -> xr.Dataset:
    """Of a declared dataset. What is converted keeps its `lattice_unit` as an attribute, and a
    coordinate its `lattice_values`."""
    data = data.copy()
    for name, variable in data.copy().variables.items():
        given = variable.attrs.get("units", "")
        if (unit := unit_for(data, given)).name != given:
            attributes = variable.attrs | {"units": unit.name, "lattice_unit": given}
            attributes |= {"lattice_values": variable.values} if name in data.coords else {}
            data[name] = variable.dims, variable.values / unit.size, attributes
    return data


def lattice_values_of(coordinate: xr.DataArray) -> Array:
    return np.asarray(coordinate.attrs.get("lattice_values", coordinate.values))
