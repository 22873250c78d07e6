"""The units of an input's values, as far as it shows them. Figures and tables use a sweep's."""

import ast
import math
from collections.abc import Iterator, Mapping
from typing import Any

from tfmpi.config.scope import names_used
from tfmpi.model.declared_fields import FIELDS
from tfmpi.model.expression import parse
from tfmpi.model.units import CONSTANTS, ENERGY, FLUX, LENGTH, MOMENTUM, TIME

_KEYS = {
    ENERGY: "energy near window field broadening energies edges eigenstate temperature "
    "fermi_energy fermi_energies frequency frequencies interaction absorber",
    LENGTH: "nx ny correlation_length width centre filter_length gate_distance",
    TIME: "dt",
    MOMENTUM: "momentum momenta",
}
UNIT_OF_KEY = {key: unit for unit, keys in _KEYS.items() for key in keys.split()}
UNIT_OF_KEY |= {name: kind.unit for name, kind in FIELDS.items() if kind.unit != "rad"}
_USUAL_CONSTANT = {ENERGY: "meV", FLUX: "tesla"}


def factors(text: str) -> list[str]:
    """The text of each factor of a formula, looking through a minus sign and round(...).

    A divisor d is the factor "1 / (d)". Text that is no formula has no factors.

    >>> factors("round(L * nm)"), factors("-(a + b) * meV / 2")
    (['L', 'nm'], ['a + b', 'meV', '1 / (2)'])
    """
    try:
        formula = parse(text)
    except ValueError:
        return []

    def split(node: ast.expr) -> list[str]:
        match node:
            case ast.UnaryOp(op=ast.USub()):
                return split(node.operand)
            case ast.Call(func=ast.Name(id="round")):
                return split(node.args[0])
            case ast.BinOp(op=ast.Mult()):
                return [*split(node.left), *split(node.right)]
            case ast.BinOp(op=ast.Div()):
                divisor = ast.get_source_segment(formula.source, node.right)
                return [*split(node.left), f"1 / ({divisor})"]
        return [str(ast.get_source_segment(formula.source, node))]

    return split(formula.tree)


def sweep_units(tables: Mapping[str, Any], sweep: Mapping[str, Any]) -> dict[str, str]:
    """For those names whose unit is beyond doubt. `tables` are the input's other sections."""
    uses = list(_formulas("", tables))
    constants = CONSTANTS if "units" in tables else {}
    found = {}
    for name, values in sweep.items():
        # energy = "E" makes E an energy of the lattice, and so do values such as "10 * meV".
        units = {UNIT_OF_KEY[key] for key, text in uses if text == name and key in UNIT_OF_KEY}
        for constant, (symbol, lattice_unit) in constants.items():
            if _are_multiples(values, constant):
                units.add(lattice_unit)
            # flux = "B * tesla" makes B a number of teslas.
            if any(_is_given_in(constant, name, text) for _, text in uses):
                units.add(symbol)
        if constants and _are_multiples(values, "1 / (nm)"):
            units.add(MOMENTUM)
        given = set(factors(str(tables.get("units", {}).get("lattice_constant"))))
        units |= {"m"} if given == {name} else {"nm"} if given == {name, "1e-9"} else set()
        if len(units) == 1:
            found[name] = units.pop()
    return found


def forgotten_unit(tables: Mapping[str, Any], sweep: Mapping[str, Any]) -> str:
    """A warning of a plain energy or flux that is too large for the lattice, or else nothing."""
    if "units" not in tables:
        return ""
    named = {**tables.get("parameters", {}), **sweep}
    for key, text in _formulas("", tables):
        constant = _USUAL_CONSTANT.get(UNIT_OF_KEY.get(key, ""))
        if constant is None:
            continue
        for value in _values(named.get(text, text)):
            if 1 <= abs(_as_number(value)) < math.inf:
                return (
                    f"{key} = {value} has no unit, so it is in those of the lattice, where it is "
                    f'very large. Did you mean "{text} * {constant}"?'
                )
    return ""


def _is_given_in(constant: str, name: str, text: str) -> bool:
    """Whether the formula is name * constant, by itself or times a profile in space or time."""
    parts = factors(text)
    if set(parts[:2]) != {name, constant}:
        return False
    profile = parts[2:]
    names = names_used(profile)
    return not profile or (bool(names & {"x", "y", "t"}) and not names & {name, constant})


def _are_multiples(values: Any, constant: str) -> bool:
    """Whether all but 0 have this constant as a factor, and use no constant otherwise."""

    def is_multiple(text: str) -> bool:
        with_units = [factor for factor in factors(text) if names_used(factor) & CONSTANTS.keys()]
        return with_units == [constant]

    nonzero = [text for text in _values(values) if _as_number(text) != 0]
    return bool(nonzero) and all(map(is_multiple, nonzero))


def _as_number(text: str) -> float:
    """NaN unless the formula is a plain number."""
    try:
        return float(text)
    except ValueError:
        return math.nan


def _values(given: Any) -> list[str]:
    """The formulas of a value or a list of them, or of the ends of a range."""
    return [text for key, text in _formulas("", given) if not key]


def _formulas(key: str, given: Any) -> Iterator[tuple[str, str]]:
    """Each with the key that tells its unit."""
    if isinstance(given, str | int | float) and not isinstance(given, bool):
        yield key, str(given).strip()
    elif isinstance(given, list):
        for item in given:
            yield from _formulas(key, item)
    elif isinstance(given, Mapping) and {"matrix", "momentum"} <= given.keys():
        yield from _formulas("coefficient", [given.get("field"), given["momentum"]])  # no energy
    elif isinstance(given, Mapping):
        for name, item in given.items():
            inherited = key if name in ("disorder", "start", "stop") else name
            yield from _formulas("" if key == "parameters" else inherited, item)
