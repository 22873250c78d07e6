"""A result in the units that its input asked for. The file itself always has the lattice's."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from tfmpi._types import Array
from tfmpi.model.units import (
    AREA,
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
