"""A result in the units that its input asked for. The file itself always has the lattice's."""

import json
from typing import NamedTuple

import xarray as xr

from tfmpi.analysis.dataset import settings, sweep_names
from tfmpi.calculations import registry
from tfmpi.config.sweep_units import sweep_units
from tfmpi.model.units import CONSTANTS, ENERGY, LENGTH, MOMENTUM, PER_ENERGY, Units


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
    return known.get(lattice_unit, Unit(lattice_unit))


def converted(data: xr.Dataset, for_figure: bool = False) -> xr.Dataset:
    """Only figures follow energy_unit. A converted sweep keeps its `lattice_values` attribute."""
    data = _described(data)
    if not for_figure:
        data.attrs.pop("energy_unit", None)
    for name, variable in data.copy().variables.items():
        unit = unit_for(data, variable.attrs.get("units", ""))
        if unit.name != variable.attrs.get("units", ""):
            attributes = variable.attrs | {"units": unit.name}
            attributes |= {"lattice_values": variable.values} if name in data.coords else {}
            data[name] = variable.dims, variable.values / unit.size, attributes
    return data


def suffix(data: xr.Dataset, name: str) -> str:
    """For the heading of a column, where the input has [units]."""
    unit = data[name].attrs.get("units", "1") if name in data.variables else "1"
    return f" [{unit}]" if "lattice_constant" in data.attrs and unit != "1" else ""


def _described(data: xr.Dataset) -> xr.Dataset:
    """With the units of the sweep and the sites, and those that the first release left out."""
    data = data.copy()
    calculation = registry.calculations().get(data.attrs["kind"])
    outputs = calculation.all_outputs if calculation else {}
    for name in outputs.keys() & data.variables.keys():
        known = {"long_name": outputs[name].meaning, "units": outputs[name].unit}
        data[name].attrs = known | data[name].attrs
    if not calculation and "energies" in data:  # which a script's figure takes for levels
        data["energies"].attrs.setdefault("units", ENERGY)
    units = json.loads(data.attrs.get("sweep_units", "{}"))
    if calculation and "sweep_units" not in data.attrs:
        units = sweep_units(settings(data), dict.fromkeys(sweep_names(data)))
    units |= {
        axis: LENGTH for axis in "xy" if axis in data.coords and axis not in sweep_names(data)
    }
    for name in units.keys() & data.coords.keys():
        if data[name].dtype.kind in "iuf":
            data[name].attrs["units"] = units[name]
    return data
