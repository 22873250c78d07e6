"""The words and symbols on a figure."""

import re
from typing import Any

import xarray as xr
from matplotlib.mathtext import MathTextParser

from tfmpi.analysis import averages
from tfmpi.analysis.declarations import GEOMETRIC_DENSITY, axis_of, swept_energies
from tfmpi.analysis.units import unit_for
from tfmpi.model import units
from tfmpi.results.format import label

_GREEK = ("Delta", "Gamma", "mu", "omega", "phi", "xi", "theta")
_UNITS = {
    units.ENERGY: r"$\hbar v/a$",
    units.LENGTH: "$a$",
    units.TIME: "$a/v$",
    units.MOMENTUM: "$1/a$",
    units.PER_ENERGY: r"$a/\hbar v$",
    units.FLUX: r"$\hbar/ea^2$",
    "e^2/h": "$e^2/h$",
    "h/e^2": "$h/e^2$",
    units.CURRENT: "$ev/a$",
    "k_B/e": "$k_B/e$",
    "k_B hbar v/(h a)": r"$k_B\hbar v/ha$",
    "v/a": "$v/a$",
    units.VELOCITY: "$v$",
    **dict(
        zip(units.COEFFICIENTS[1:], (r"$\hbar v$", r"$\hbar v a$", r"$\hbar v a^2$"), strict=True)
    ),
}


def of(data: xr.Dataset, name: str) -> str:
    """Of a result, a sweep or a dimension."""
    if name not in data.variables:
        return r"geometric mean density $\rho_g$" if name == GEOMETRIC_DENSITY else symbol(name)
    declared = data[name].attrs
    text = _typeset(declared) or symbol(declared.get("long_name", name))
    text = f"Re {text}" if data[name].dtype.kind == "c" else text
    return with_unit(text, declared.get("units", "1"))


def quantity(data: xr.Dataset, text: str, lattice_unit: str) -> str:
    return with_unit(text, unit_for(data, lattice_unit).name)


def with_unit(text: str, unit: str) -> str:
    return text if unit == "1" else f"{text}  [{_UNITS.get(unit) or symbol(unit)}]"


def point(data: xr.Dataset, at: dict[str, int]) -> str:
    """Values along any dimensions. A unit is named only where it is not the lattice's."""
    return joined(*(_value(data, dim, at) for dim in at))


def _value(data: xr.Dataset, dim: str, at: dict[str, int]) -> str:
    positions = axis_of(data, dim)
    if positions and "xy" in data[positions].dims:
        place = {name: index for name, index in at.items() if name != "xy"}
        pairs = averages.average(data, positions).mean.isel(place, missing_dims="ignore")
        x, y = pairs.transpose(..., "xy").values.reshape(-1, 2)[0]
        return f"{dim} ({x:.3g}, {y:.3g})"
    value, declared = data[dim][at[dim]].item(), data[dim].attrs
    if positions and {*averages.average(data, positions).mean.dims} <= at.keys():
        mean = averages.average(data, positions).mean
        value, declared = mean.isel(at, missing_dims="ignore").item(), data[positions].attrs
    elif swept_energies(data, dim):
        return f"{plain_text(dim)} number {value}" if data.sizes[dim] > 1 else ""
    if isinstance(value, str):
        return plain_text(value)
    unit = declared.get("units", "1")
    unit = "" if unit in ("1", *_UNITS) else f" {symbol(unit)}"
    number = f"{value:.4g}" if unit or "long_name" in declared else label(value)
    return f"{_typeset(declared) or symbol(dim)} = {number}{unit}"


def joined(*texts: str) -> str:
    return ", ".join(filter(None, texts))


def plain_text(text: object) -> str:
    # Matplotlib leaves a label that begins with an underscore out of the legend.
    printable = re.sub(r"[\x00-\x09\x0b-\x1f\x7f]", " ", str(text))
    return re.sub("^_", " _", printable.replace("$", r"\$"))


def _typeset(declared: dict[Any, Any]) -> str:
    """Its label, which stays text if it has TeX that Matplotlib lacks."""
    label = str(declared.get("label", ""))
    try:
        for line in label.split("\n") if "$" in label else ():
            MathTextParser("path").parse(line or " ")
    except ValueError:
        return plain_text(label)
    return label


def symbol(name: str) -> str:
    """A user's name such as E_1 or Delta, typeset."""
    if name in _GREEK:
        return f"$\\{name}$"
    is_indexed = re.fullmatch(r"[A-Za-z]_[A-Za-z0-9]{1,3}", name)
    return "${}_{{{}}}$".format(*name.split("_")) if is_indexed else plain_text(name)
