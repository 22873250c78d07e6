"""A result in the units that its input asked for. The file itself always has the lattice's."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from tfmpi._types import Array
from tfmpi.analysis.declarations import declared
from tfmpi.model.units import (
    COEFFICIENTS,
    CONSTANTS,
    CURRENT,
    ENERGY,
    MOMENTUM,
    PER_ENERGY,
    THERMAL_CONDUCTANCE,
    VELOCITY,
    Units,
    nanoampere,
    picowatt_per_kelvin,
)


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
    known[VELOCITY] = Unit("km/s", 1e3 / units.velocity)
    for degree, name in enumerate(("meV nm", "meV nm²", "meV nm³"), 1):
        known[COEFFICIENTS[degree]] = Unit(name, units.meV * units.nm**degree)
    known[CURRENT] = Unit("nA", nanoampere(units))
    known[THERMAL_CONDUCTANCE] = Unit("pW/K", picowatt_per_kelvin(units))
    return known.get(lattice_unit, Unit(lattice_unit))


def converted(data: xr.Dataset, for_figure: bool = False) -> xr.Dataset:
    """Only figures follow energy_unit. What is converted keeps its `lattice_unit` as an attribute,
    and a coordinate its `lattice_values`."""
    data = declared(data)
    if not for_figure:
        data.attrs.pop("energy_unit", None)
    for name, variable in data.copy().variables.items():
        unit = unit_for(data, variable.attrs.get("units", ""))
        if unit.name != variable.attrs.get("units", ""):
            attributes = variable.attrs | {
                "units": unit.name,
                "lattice_unit": variable.attrs["units"],
            }
            attributes |= {"lattice_values": variable.values} if name in data.coords else {}
            data[name] = variable.dims, variable.values / unit.size, attributes
    return data


def lattice_values_of(coordinate: xr.DataArray) -> Array:
    return np.asarray(coordinate.attrs.get("lattice_values", coordinate.values))


def suffix(data: xr.Dataset, name: str) -> str:
    """For the heading of a column, where the input has [units]."""
    unit = data[name].attrs.get("units", "1") if name in data.variables else "1"
    return f" [{unit}]" if "lattice_constant" in data.attrs and unit != "1" else ""
