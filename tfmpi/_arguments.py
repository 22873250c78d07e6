"""Checks of plain arguments, which return them in canonical form."""

import math
from collections.abc import Collection, Iterator, KeysView, Sequence, ValuesView
from numbers import Integral, Real
from typing import Any

import numpy as np

from tfmpi._types import Array
from tfmpi.errors import InputError, suggestion

_PURE_NUMBERS = ("", "dimensionless", "rad", "radian")
MAX_COUNT = 10**6  # of the entries of a list, of random vectors, and of resamples
SEVERAL_VALUES = "give one number here. To go through several, use tf.sweep, or [sweep] in a file."


def unit_of(given: Any) -> str:
    """Of a quantity of Pint, Astropy or the like. The attributes of a table are only labels."""
    if isinstance(given, list | tuple):
        return next(filter(None, map(unit_of, given)), "")
    if isinstance(given, int | float | str) or hasattr(given, "to_xarray"):
        return ""
    given = getattr(given, "data", None) if hasattr(given, "dims") else given
    unit = getattr(given, "unit", getattr(given, "units", None))
    return "" if unit is None or str(unit) in _PURE_NUMBERS else str(unit)


def unit_problem(unit: str) -> str:
    return (
        f'this has the unit "{unit}", but tfmpi takes plain numbers in the units of the lattice. '
        "Convert its magnitude with tf.Units, as in 10 * units.meV. Angles are in radians."
    )


def refuse_unit(key: str, given: Any) -> None:
    if unit := unit_of(given):
        raise InputError(unit_problem(unit), key, given)


def real(key: str, value: object, least: float = -math.inf) -> float:
    refuse_unit(key, value)
    if isinstance(value, list | tuple | range) or getattr(value, "ndim", 0) == 1:
        raise InputError(SEVERAL_VALUES, key, value)
    if getattr(value, "shape", None) == () and not np.ma.is_masked(value):
        value = np.asarray(value).item()
    if isinstance(value, complex) and not value.imag:
        value = value.real
    if isinstance(value, bool) or not isinstance(value, Real) or not abs(value) < 1e300:  # type: ignore[operator]
        raise InputError("this is not a finite real number. Give one, such as 0.5.", key, value)
    if value < least:
        raise InputError(f"this is too small. Give {least:g} or more.", key, value)
    return float(value)


def positive(key: str, value: object) -> float:
    number = real(key, value)
    if number <= 0:
        raise InputError("this is not positive. Give a number above 0.", key, value)
    return number


def whole(key: str, value: object, least: int = 1, most: float = math.inf) -> int:
    """A count. 200.0 and 1e3 are counts, as is 0.1 * 30; 2.5 is not."""
    if value is None or isinstance(value, str):
        raise InputError("this is not a whole number. Give one, such as 10.", key, value)
    number = real(key, value, least)
    if number > most:
        raise InputError(f"this is above the limit. Give {most:g} or less.", key, value)
    if isinstance(value, Integral):
        return int(value)
    if not math.isclose(number, round(number), rel_tol=1e-14):
        raise InputError(f"this is not a whole number. The nearest is {round(number)}.", key, value)
    return round(number)


def flag(key: str, value: object) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError("this is a switch. Give true or false.", key, value)
    return bool(value)


def choice(key: str, value: object, known: Collection[str]) -> str:
    """One of the known names, typed in any letter case."""
    name = value.strip().lower().replace("_", "-") if isinstance(value, str) else None
    if name is None or name not in known:
        raise InputError(f"unknown name. {suggestion(str(value), known)}", key, value)
    return name


def listed(given: Any) -> Any:
    """A generator as a list, since it can be read only once."""
    return list(given) if isinstance(given, Iterator | KeysView | ValuesView) else given


def frozen(given: Any) -> Any:
    """A field that later changes to the caller's arrays and lists do not reach."""
    given = listed(given)
    if isinstance(given, list):
        return [frozen(term) for term in given]
    if isinstance(given, tuple):
        return tuple(map(frozen, given))
    if hasattr(given, "dims") or hasattr(given, "to_xarray"):
        return given.copy(deep=True)
    if isinstance(given, np.ndarray) and given.flags.writeable:
        given = given.copy()
        given.flags.writeable = False
    return given


def refuse_long(key: str, length: int, most: int = MAX_COUNT) -> None:
    if length > most:
        raise InputError(f"this has {length} entries, above the limit. Give {most} or fewer.", key)


def _entries(key: str, values: Any) -> Any:
    values = listed(values)
    refuse_long(key, len(values) if isinstance(values, Sequence) or np.ndim(values) else 1)
    refuse_unit(key, values)
    return values


def reals(key: str, values: Any) -> Array:
    values = _entries(key, values)
    if np.ndim(given := np.asarray(values, dtype=object)) > 1 or not given.size:
        raise InputError("give a list of one or more numbers.", key, values)
    return np.array([real(key, value) for value in given.ravel()])


def pair(key: str, value: Any) -> tuple[float, float]:
    refuse_unit(key, value := listed(value))
    both = np.asarray(value, dtype=object)
    if both.shape != (2,):
        raise InputError("this is not a pair. Give two numbers, such as [0, 0.5].", key, value)
    return real(key, both[0]), real(key, both[1])


def pairs(key: str, values: Any, example: str) -> list[tuple[float, float]]:
    values = _entries(key, values)
    rows = np.asarray(values, dtype=object)
    if rows.ndim != 2 or not len(rows):
        raise InputError(f"give a list of pairs, such as {example}.", key, values)
    return [pair(key, row.tolist()) for row in rows]
