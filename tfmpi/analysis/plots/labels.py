"""The words and symbols on a figure."""

import re

import xarray as xr

from tfmpi.analysis.units import unit_for
from tfmpi.model.units import ENERGY, FLUX, LENGTH, MOMENTUM, PER_ENERGY, TIME
from tfmpi.results.format import label

_GREEK = ("Delta", "Gamma", "mu", "omega", "phi", "xi", "theta")
_UNITS = {
    ENERGY: r"$\hbar v/a$",
    LENGTH: "$a$",
    TIME: "$a/v$",
    MOMENTUM: "$1/a$",
    PER_ENERGY: r"$a/\hbar v$",
    FLUX: r"$\hbar/ea^2$",
    "e^2/h": "$e^2/h$",
    "h/e^2": "$h/e^2$",
    "v/a": "$v/a$",
}
_QUANTITIES = {
    "conductivity": r"conductivity $\sigma$",
    "conductance": "conductance $G$",
    "fano": "Fano factor",
    "geometric_density": r"geometric mean density $\rho_g$",
    "energies": "$E$",
    "energy": "$E$",
    "time": "$t$",
    "x": "$x$",
    "y": "$y$",
    "eigenvalues": "transmission eigenvalue $T$",
    "chirality": r"chirality $\langle\sigma_z\rangle$",
}
_UNITS_OF_SCRIPTS = {"conductivity": "e^2/h", "conductance": "e^2/h", "energies": ENERGY}


def of(data: xr.Dataset, name: str) -> str:
    """Of a result, a sweep or a dimension."""
    described = data[name].attrs if name in data.variables else {}
    text = _QUANTITIES.get(name) or symbol(described.get("long_name", name))
    return with_unit(text, described.get("units", _UNITS_OF_SCRIPTS.get(name, "1")))


def quantity(data: xr.Dataset, text: str, lattice_unit: str) -> str:
    return with_unit(text, unit_for(data, lattice_unit).name)


def with_unit(text: str, unit: str) -> str:
    return text if unit == "1" else f"{text}  [{_UNITS.get(unit) or symbol(unit)}]"


def point(data: xr.Dataset, at: dict[str, int]) -> str:
    """Values along any dimensions. A unit is named only where it is not the lattice's."""
    words = []
    for name, index in at.items():
        value, unit = data[name][index].item(), data[name].attrs.get("units", ENERGY)
        unit = "" if unit in _UNITS else f" {symbol(unit)}"
        number = f"{value:.4g}" if unit or name == "time" else label(value)
        word = "$t$" if name == "time" else symbol(name)
        words.append(plain_text(value) if isinstance(value, str) else f"{word} = {number}{unit}")
    return joined(*words)


def joined(*texts: str) -> str:
    return ", ".join(filter(None, texts))


def plain_text(text: object) -> str:
    # Matplotlib leaves a label that begins with an underscore out of the legend.
    return re.sub("^_", " _", str(text).replace("$", r"\$"))


def symbol(name: str) -> str:
    """A user's name such as E_1 or Delta, typeset."""
    if name in _GREEK:
        return f"$\\{name}$"
    is_indexed = re.fullmatch(r"[A-Za-z]_[A-Za-z0-9]{1,3}", name)
    return "${}_{{{}}}$".format(*name.split("_")) if is_indexed else plain_text(name)
