"""Arrays as users hold them, turned into plain ones that are indexed [x, y].

Faults are raised as ValueError, to which the caller adds the key.
"""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from tfmpi import _arguments as check
from tfmpi._types import Array

# x, X, nx, x_nm, "x (m)" and x\y all name the x axis. X1, R's first column, does not.
_AXIS_NAME = re.compile(r"n?([xy])([ _=|/\\(\[].*)?", re.IGNORECASE)


@dataclass(frozen=True, eq=False)
class Rounded:
    """Values from a file, with the largest error that its rounding can have left in their sum."""

    values: Array
    error: float

    @property
    def shape(self) -> tuple[int, ...]:
        return self.values.shape

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        return np.array(self.values, dtype) if copy else np.asarray(self.values, dtype)


def rounding_error(given: Any) -> float:
    """Of the sum of a number or an array, beyond that of double precision."""
    if isinstance(given, Rounded):
        return given.error
    values = np.asarray(given)
    if values.dtype.kind not in "fc" or np.finfo(values.dtype).bits >= 64:
        return 0.0
    # A few roundings, since the values may have been computed in that precision.
    return 2 * float(np.finfo(values.dtype).eps) * float(np.sum(_sizes(values), dtype=float))


def _sizes(values: Array) -> Array:
    """Without those that are missing or infinite, as they may be outside the sample."""
    return np.asarray(abs(values[np.isfinite(values)]))


def wrong_shape(found: tuple[int, ...], needed: tuple[int, ...]) -> str:
    """The message for an array from a file."""
    return (
        f"this has shape {found} where {needed} is needed. Save one row for each x, or columns "
        "of x, y and the value."
    )


def axis_of(name: object) -> str | None:
    """ "x" or "y", if that is what the name stands for."""
    match = _AXIS_NAME.fullmatch(str(name).strip())
    return match[1].lower() if match else None


def as_numpy(given: Any, dimensions: int = 2) -> Array:
    """Named axes are put in the order x, y, and masked values become NaN."""
    if hasattr(given, "data_vars"):
        if len(given.data_vars) != 1:
            raise ValueError(f"this dataset holds {len(given.data_vars)} arrays. Pick one.")
        (given,) = given.data_vars.values()
    if unit := check.unit_of(given):
        raise ValueError(check.unit_problem(unit))
    if hasattr(given, "to_xarray") and given.ndim == 2:  # a table of pandas
        import xarray as xr  # which is slow to import

        given = xr.DataArray(given)
    elif hasattr(given, "to_xarray"):
        given = given.to_xarray()
    if hasattr(given, "dims"):
        given = _in_order(given, dimensions)
    if np.ma.is_masked(given):
        return np.where(np.ma.getmaskarray(given), np.nan, np.ma.getdata(given))
    return np.asarray(given)


def real_values(values: Array) -> Array:
    if values.dtype.kind == "c":
        rounding = 100 * np.finfo(values.dtype).eps * _sizes(values.real).max(initial=0)
        if not (abs(values.imag) > rounding).any():
            return values.real
    if values.dtype.kind not in "biuf":
        raise ValueError(f"this holds {values.dtype.name} values. Give real numbers.")
    return values


def broadcast(values: Array, size: tuple[int, int]) -> Array:
    """Broadcast over the lattice, where that can mean only one thing."""
    nx, ny = size
    if values.ndim == 1 and ny == 1:
        values = values[:, None]
    if values.shape == (nx,) and nx > 1:
        raise ValueError(
            "an array with one axis does not say which way it runs. "
            "Give values[:, None] along x, or values[None, :] along y."
        )
    try:
        return np.broadcast_to(values, size)
    except ValueError:
        advice = "It is transposed: swap its axes" if values.shape == (ny, nx) else "Resize it"
        raise ValueError(
            f"this has shape {values.shape} where {size} is needed. "
            f"{advice}, so that it is indexed [x, y]."
        ) from None


def _in_order(array: Any, dimensions: int) -> Any:
    """Of an xarray object, with x and y first and ascending."""
    for dim in array.dims:
        if array.ndim > dimensions and array.sizes[dim] == 1 and not axis_of(dim):
            array = array.squeeze(dim, drop=True)
    named = {axis_of(dim): dim for dim in array.dims if axis_of(dim)}
    others = [dim for dim in array.dims if dim not in named.values()]
    if not named or any(map(axis_of, others)):
        return array.values
    for dim in named.values():
        if dim in array.coords and array[dim].dtype.kind in "iuf":
            array = array.sortby(dim)
            refuse_uneven(dim, np.asarray(array[dim], float))
    for axis in sorted({"x", "y"} - named.keys()):
        if not others:
            array, others = array.expand_dims(axis), [axis]
        named[axis] = others.pop(0)
    return array.transpose(named["x"], named["y"], ...).values


def are_even(positions: Array) -> bool:
    """Generously, since coordinates are often saved with few digits. They are ascending."""
    steps = np.diff(positions)
    return not len(steps) or bool(0 < steps.max() < 1.25 * steps.min())


def refuse_uneven(name: str, positions: Array) -> None:
    if not are_even(positions):
        steps = np.diff(positions)
        raise ValueError(
            f"its {name} is not evenly spaced: the steps run from {steps.min():g} to "
            f"{steps.max():g}. Interpolate it on to the lattice."
        )
