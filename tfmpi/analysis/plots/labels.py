"""The words and symbols on a figure."""

import re

import xarray as xr
from matplotlib.mathtext import MathTextParser

from tfmpi.analysis.averages import positions
from tfmpi.analysis.declarations import unit_for
from tfmpi.model import units
from tfmpi.results.format import label

_GREEK = ("Delta", "Gamma", "mu", "omega", "phi", "xi", "theta")
_LATTICE_UNITS = {units.LENGTH, units.TIME, units.MOMENTUM, units.PER_ENERGY, units.FLUX}
_LATTICE_UNITS |= {units.CONDUCTANCE, units.RESISTANCE, units.CURRENT, units.THERMAL_CONDUCTANCE}
_LATTICE_UNITS |= {units.VELOCITY, units.AREA, *units.COEFFICIENTS, "k_B/e", "v/a"}


def of(values: xr.DataArray) -> str:
    """Of a result, a sweep or a dimension."""
    text = _typeset(values) or symbol(values.attrs.get("long_name", str(values.name)))
    text = f"Re {text}" if values.dtype.kind == "c" else text
    return with_unit(text, values.attrs.get("units", "1"))


def quantity(data: xr.Dataset, text: str, lattice_unit: str) -> str:
    return with_unit(text, unit_for(data, lattice_unit).name)


def with_unit(text: str, unit: str) -> str:
    if unit in _LATTICE_UNITS:
        return "{}  [${}$]".format(text, unit.replace("hbar", r"\hbar"))
    return text if unit == "1" else f"{text}  [{symbol(unit)}]"


def point(data: xr.Dataset, at: dict[str, int]) -> str:
    """Values along any dimensions. A unit is named only where it is not the lattice's."""
    return joined(*(_value(data, dim, at) for dim in at))


def _value(data: xr.Dataset, dim: str, at: dict[str, int]) -> str:
    values = positions(data, dim).isel(at, missing_dims="ignore")
    if "xy" in values.dims:
        pair = values.transpose(..., "xy").values.reshape(-1, values.sizes["xy"])[0]
        return f"{dim} ({', '.join(f'{part:.3g}' for part in pair)})"
    if values.size > 1:  # since a sweep changes it
        return f"{plain_text(dim)} number {at[dim]}" if data.sizes[dim] > 1 else ""
    if isinstance(value := values.item(), str):
        return plain_text(value)
    unit = values.attrs.get("units", "1")
    unit = "" if unit in ("1", *_LATTICE_UNITS) else f" {symbol(unit)}"
    number = f"{value:.4g}" if unit or "long_name" in values.attrs else label(value)
    return f"{_typeset(values) or symbol(dim)} = {number}{unit}"


def joined(*texts: str) -> str:
    return ", ".join(filter(None, texts))


def plain_text(text: object) -> str:
    # Matplotlib leaves a label that begins with an underscore out of the legend.
    printable = re.sub(r"[\x00-\x09\x0b-\x1f\x7f]", " ", str(text))
    return re.sub("^_", " _", printable.replace("$", r"\$"))


def _typeset(values: xr.DataArray) -> str:
    """Its label, or a long name with a formula. TeX that Matplotlib lacks stays text."""
    name = values.attrs.get("long_name", "")
    text = str(values.attrs.get("label") or (name if name.count("$") >= 2 else ""))
    try:
        for line in text.split("\n") if "$" in text else ():
            MathTextParser("path").parse(line or " ")
    except ValueError:
        return plain_text(text)
    return text


def symbol(name: str) -> str:
    """A user's name such as E_1 or Delta, typeset."""
    if name in _GREEK:
        return f"$\\{name}$"
    is_indexed = re.fullmatch(r"[A-Za-z]_[A-Za-z0-9]{1,3}", name)
    return "${}_{{{}}}$".format(*name.split("_")) if is_indexed else plain_text(name)
