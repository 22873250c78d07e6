"""Checks of plain arguments, which return them in canonical form."""

import math
from collections.abc import Collection
from numbers import Integral, Real
from typing import Any

import numpy as np

from tfmpi._types import Array
from tfmpi.errors import InputError, suggestion


def real(key: str, value: object, least: float = -math.inf) -> float:
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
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


def whole(key: str, value: object, least: int = 1) -> int:
    """A count. 200.0 and 1e3 are counts, as is 0.1 * 30; 2.5 is not."""
    number = real(key, value, least)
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


def frozen(given: Any) -> Any:
    """A field that later changes to the caller's arrays and lists do not reach."""
    if isinstance(given, list):
        return [frozen(term) for term in given]
    if isinstance(given, np.ndarray) and given.flags.writeable:
        given = given.copy()
        given.flags.writeable = False
    return given


def reals(key: str, values: Any) -> Array:
    if np.ndim(given := np.asarray(values, dtype=object)) > 1 or not given.size:
        raise InputError("give a list of one or more numbers.", key, values)
    return np.array([real(key, value) for value in given.ravel()])


def pair(key: str, value: Any) -> tuple[float, float]:
    if np.ndim(np.asarray(value, dtype=object)) != 1 or len(value) != 2:
        raise InputError("this is not a pair. Give two numbers, such as [0, 0.5].", key, value)
    return real(key, value[0]), real(key, value[1])


def pairs(key: str, values: Any, example: str) -> list[tuple[float, float]]:
    if np.ndim(np.asarray(values, dtype=object)) != 2 or not len(values):
        raise InputError(f"give a list of pairs, such as {example}.", key, values)
    return [pair(key, value) for value in values]
