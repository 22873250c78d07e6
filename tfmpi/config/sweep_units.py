"""The units of an input's values, as far as it shows them. Figures and tables use a sweep's."""

import math
import re
from collections.abc import Iterator, Mapping
from typing import Any

from tfmpi.config.scope import names_used
from tfmpi.model.expression import Expression
from tfmpi.model.units import CONSTANTS, ENERGY, FLUX, LENGTH, MOMENTUM, TIME

_KEYS = {
    ENERGY: "energy near window potential mass pairing field broadening energies edges eigenstate",
    LENGTH: "nx ny correlation_length width centre filter_length",
    TIME: "dt",
    MOMENTUM: "momentum",
    FLUX: "flux regulator",
}
_UNIT_OF_KEY = {key: unit for unit, keys in _KEYS.items() for key in keys.split()}


def sweep_units(tables: Mapping[str, Any], sweep: Mapping[str, Any]) -> dict[str, str]:
    """For those names whose unit is beyond doubt. `tables` are the input's other sections."""
    uses = list(_formulas("", tables))
    has_constants = "units" in tables
    found = {}
    for name, values in sweep.items():
        # energy = "E" makes E an energy of the lattice, and so do values such as "10 * meV".
        units = {_UNIT_OF_KEY[key] for key, text in uses if text == name and key in _UNIT_OF_KEY}
        for constant, (symbol, lattice_unit) in CONSTANTS.items() if has_constants else ():
            # flux = "B * tesla" makes B a number of teslas.
            units |= {symbol for _, text in uses if _is_given_in(constant, name, text)}
            units |= {lattice_unit} if _is_multiple(values, constant) else set()
        if len(units) == 1:
            found[name] = units.pop()
    return found


def forgotten_unit(tables: Mapping[str, Any], sweep: Mapping[str, Any]) -> str:
    """A warning of a plain energy or flux that is too large for the lattice, or else nothing."""
    named, constants = {**tables.get("parameters", {}), **sweep}, {ENERGY: "meV", FLUX: "tesla"}
    for key, text in _formulas("", tables) if "units" in tables else ():
        constant = constants.get(_UNIT_OF_KEY.get(key, ""))
        for own_key, number in _formulas(key, named.get(text, text)) if constant else ():
            if own_key == key and re.fullmatch(r"-?[1-9]\d*(\.\d*)?", number):
                return (
                    f"{key} = {number} has no unit, so it is in those of the lattice, where it is "
                    f'very large. Did you mean "{text} * {constant}"?'
                )
    return ""


def _is_given_in(constant: str, name: str, text: str) -> bool:
    """Whether the formula is name * constant, by itself or times a profile in space or time."""
    product = rf"(?:{name}\*{constant}|{constant}\*{name})"
    if found := re.fullmatch(rf"-?{product}\*(.+)", text):
        others = names_used(found[1])
        return bool(others & {"x", "y", "t"}) and not others & {name, constant}
    return bool(re.fullmatch(rf"(round\(|-)?{product}\)?", text))


def _is_multiple(values: Any, constant: str) -> bool:
    """Whether all are proportional to this constant, as "10 * meV" is and "1 / ps" is not."""
    if names_used(values) & CONSTANTS.keys() != {constant}:
        return False
    ends = [values["start"], values["stop"]] if isinstance(values, Mapping) else values
    for _, text in _formulas("", ends):
        others = dict.fromkeys(names_used(text), 1.37)
        once, twice = (
            float(Expression("", text, (), others | {constant: n})()) for n in (1e6, 2e6)
        )
        if not math.isclose(twice, 2 * once, rel_tol=1e-3):
            return False
    return True


def _formulas(key: str, given: Any) -> Iterator[tuple[str, str]]:
    """Each without its spaces, and with the key that tells its unit."""
    if isinstance(given, str | int | float) and not isinstance(given, bool):
        yield key, "".join(str(given).split())
    elif isinstance(given, list):
        for item in given:
            yield from _formulas(key, item)
    elif isinstance(given, Mapping):
        for name, item in given.items():
            inherited = key if name in ("disorder", "start", "stop") else name
            yield from _formulas("" if key == "parameters" else inherited, item)
