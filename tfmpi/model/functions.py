"""A user's function as a field. It may be written for one site, or for arrays of sites.

It is called with arrays, which is fast, or site by site if that fails. What it gives for arrays is
compared with calls for single sites, because a function such as x * np.max([x, y]) takes arrays
too, and means something else by them. Faults are raised as ValueError, to which the caller adds
the key.
"""

import inspect
import itertools
import math
import random
import sys
import warnings
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np

from tfmpi._fingerprint import inverts_bits, variables_of
from tfmpi._types import Array
from tfmpi._warnings import warn_on_first_rank
from tfmpi.model.expression import NO_MOMENTUM, is_momentum
from tfmpi.model.site_arrays import as_numpy, broadcast, real_values

_SITES_COMPARED_AT_THE_CHECK = 1024
_SITES_COMPARED_LATER = 3
_MAX_KEPT_SITES = 2**22  # every rank keeps them all
_NOT_OF_THE_SITE_ALONE = (
    "the value at a site must depend on x and y alone, but it changes with the other sites that "
    "are asked for. If the function is written for one site, wrap it in np.vectorize. In place of "
    "x.mean() or random numbers, give an array."
)

_OfPosition = Callable[[Any, Any], Any]  # a user's function, at one time


class SiteFunction:
    """Once it is checked, it keeps its values. One of time, or on a huge lattice, cannot do so.
    That keeps a record of its variables, to tell when they have changed."""

    def __init__(self, function: Callable[..., Any], size: tuple[int, int]) -> None:
        self._given, self._size = function, size
        self.__name__ = getattr(function, "__name__", type(function).__name__)
        self._values: Array | None = None
        self._variables = variables_of(self._function)

    def __repr__(self) -> str:
        return f"{self.__name__}(...)"

    @property
    def _function(self) -> Callable[..., Any]:
        if type(self._given).__module__.startswith("scipy.interpolate"):
            return _interpolating(self._given)
        # np.vectorize would take the type of all values from the first, which may be an integer.
        return self._given.pyfunc if isinstance(self._given, np.vectorize) else self._given

    @cached_property
    def depends_on_time(self) -> bool:
        return _takes_time(self._function)

    @property
    def is_read(self) -> bool:
        return self._values is not None

    def for_a_copy(self, size: tuple[int, int]) -> "SiteFunction":
        """For a copy of its model, whose lattice may have another size."""
        self.warn_of_changed_variables(keeps_values=self.is_read and size == self._size)
        return self if size == self._size else SiteFunction(self._given, size)

    def warn_of_changed_variables(self, keeps_values: bool = False) -> None:
        now = variables_of(self._function)
        changed = [name for name, was in self._variables.items() if now.get(name, was) != was]
        if not changed:
            return
        name, outcome = changed[0], "The model now has the new value."
        if keeps_values:
            outcome = "The copy keeps the old value. For the new one, give the function again."
        warn_on_first_rank(
            "changed variable",
            f"the function {self!r} reads the variable {name}, which has changed since its model "
            f"was built. {outcome} If you mean the old one, bind it as an argument, {name}={name}.",
        )

    def __call__(self, lines: range, time: float) -> Array:
        """The values as [line, y]."""
        if self._values is not None:
            return self._values[lines.start : lines.stop]
        return self._evaluate(lines, time, _SITES_COMPARED_LATER)

    def at(self, x: Array, y: Array, time: float) -> Array:
        """Between the sites, as [x, y]. NaN where it fails, as V[x, y] does everywhere."""
        more, places = [np.float64(time)] * self.depends_on_time, np.meshgrid(x, y, indexing="ij")

        def at_one(x: float, y: float) -> Any:
            with suppress(Exception):
                return as_numpy(self._function(x, y, *more)).item()
            return np.nan

        with np.errstate(all="ignore"):
            values = _attempt(lambda x, y: self._function(x, y, *more), *places)
            if values is None or isinstance(self._given, np.vectorize):
                values = np.vectorize(at_one, [complex])(*places)
        return np.real(values) + 0.0

    def check(self, stretches: Iterable[range]) -> None:
        """Evaluate the whole lattice, which these stretches cover, and keep the values."""
        if self.is_read:
            return
        keeps_values = not self.depends_on_time and math.prod(self._size) <= _MAX_KEPT_SITES
        kept = []
        for lines in stretches:
            compared = max(_SITES_COMPARED_AT_THE_CHECK * len(lines) // self._size[0], 1)
            values = self._evaluate(lines, 0.0, compared)
            # For random numbers, and for functions that cannot be called for one site.
            self._compare_line(lines[0], values[0])
            self._compare_line(lines[-1], values[-1])
            if keeps_values:
                kept.append(values.astype(float))
        if keeps_values:
            self._values = np.concatenate(kept)

    def _compare_line(self, line: int, values: Array) -> None:
        try:
            alone = self(range(line, line + 1), 0.0)
        except ValueError:
            raise ValueError(_NOT_OF_THE_SITE_ALONE) from None
        if not np.allclose(alone, values, 1e-9, 1e-12 + 1e-9 * _largest(values), equal_nan=True):
            raise ValueError(_NOT_OF_THE_SITE_ALONE)

    def _evaluate(self, lines: range, time: float, compared: int) -> Array:
        given, more = self._function, [np.float64(time)] if self.depends_on_time else []
        # Before 3.12, Python gives no warning of ~True, which is −2.
        may_invert_truth = sys.version_info < (3, 12) and inverts_bits(given)

        def function(x: Any, y: Any) -> Any:
            return given(x, y, *more)

        x, y = np.meshgrid(lines, np.arange(self._size[1]), indexing="ij")
        with np.errstate(all="ignore"), warnings.catch_warnings():
            # On Python's integers ~(x > 2) is −1 or −2. That must fail, so that NumPy's are tried.
            warnings.filterwarnings("error", "Bitwise inversion")
            values = None if isinstance(self._given, np.vectorize) else _on_arrays(function, x, y)
            if values is not None:
                values = real_values(values)
                chosen = random.Random(float(time)).sample(range(x.size), min(compared, x.size))
                _compare_sites(function, x, y, values, [] if may_invert_truth else chosen)
                return values
            if (whole := _without_position(function)) is not None:
                return broadcast(real_values(whole), self._size)[lines.start : lines.stop]
            if may_invert_truth:
                raise ValueError("this works site by site, where ~ does not mean not. Write not.")
            sites = itertools.product(lines, range(self._size[1]))
            return real_values(np.reshape([_at_site(function, *site) for site in sites], x.shape))


def _on_arrays(function: _OfPosition, x: Array, y: Array) -> Array | None:
    """With floats, or else with integers for a function such as V[x, y]. None if both fail."""
    # np.dot(k, [x, y]) takes arrays too, if there happen to be two lines.
    if len(x) == 2 and _on_arrays(function, x[:1], y[:1]) is None:
        return None
    if (values := _attempt(function, x.astype(float), y.astype(float))) is not None:
        return values
    # Integers for two sites first, since V[x][y] would fill the memory.
    x, y = x.view(_Indices), y.view(_Indices)
    if _attempt(function, x[:1, :2].copy(), y[:1, :2].copy()) is None:
        return None
    return _attempt(function, x.copy(), y.copy())


def _attempt(function: _OfPosition, x: Any, y: Any) -> Array | None:
    """None unless the function gives one value for each of these sites."""
    try:
        values = as_numpy(function(x, y))
        if values.ndim == 0 or values.size == 1 < x.size:
            return None  # one number for many sites, as from np.max([x, y])
        if values.shape == (x.size,):
            return values.reshape(x.shape)
        return np.broadcast_to(values, x.shape)
    except Exception:  # a real fault comes up again, with its site
        return None


def _without_position(function: _OfPosition) -> Array | None:
    """The result of a function that never looks at x and y, such as cos(t) or V * cos(t)."""
    position = _Unknown()
    try:
        result = function(position, position)
    except Exception:
        return None
    return None if position.is_used or result is position else as_numpy(result)


def _at_site(function: _OfPosition, x: int, y: int) -> Any:
    """With the first form of the coordinates for which the function gives a number."""
    faults = []
    for form in (np.float64, int, np.int64, _as_small_array):
        try:
            value = function(form(x), form(y))
        except Exception as error:
            faults.append(error)
            continue
        if isinstance(value, float | int | np.generic):
            return value
        if (values := as_numpy(value)).size == 1:
            return values.item()
        faults.append(ValueError(f"it gives an array of shape {values.shape}, not a number"))
    with_floats, with_integers = faults[:2]
    needs_integers = isinstance(with_floats, IndexError | TypeError)
    fault = with_integers if needs_integers else with_floats
    raise ValueError(
        f"this function fails at x = {x}, y = {y}: {type(fault).__name__}: {fault}"
    ) from fault


def _compare_sites(
    function: _OfPosition, x: Array, y: Array, values: Array, chosen: list[int]
) -> None:
    """Refuses values that differ from calls for the chosen sites, where such calls can be made."""
    singles = {}
    with warnings.catch_warnings():
        # The user may never have meant it for one site.
        warnings.filterwarnings("ignore", "(?!Bitwise inversion)")
        for site in chosen:
            with suppress(ValueError):
                singles[site] = _at_site(function, int(x.flat[site]), int(y.flat[site]))
    # To NumPy 1, a complex infinity is not close to a real one.
    sites, expected = list(singles), np.real_if_close(np.array(list(singles.values()), complex))

    def agrees(on_arrays: Array) -> Array:
        found = on_arrays.flat[sites]
        tolerance = 1e-6 * max(_largest(found), 1e-6)
        return np.asarray(np.isclose(found, expected, rtol=0, atol=tolerance, equal_nan=True))

    is_same = agrees(values)
    if is_same.all():
        return
    # On the very edge of a step, rounding may decide either way.
    for dx, dy in itertools.product((-1e-9, 1e-9), repeat=2):
        if (moved := _attempt(function, x + dx, y + dy)) is not None:
            is_same |= agrees(moved)
    if not is_same.all():
        raise ValueError(_NOT_OF_THE_SITE_ALONE)


def _largest(values: Array) -> float:
    return float(abs(values[np.isfinite(values)]).max(initial=0))


def _as_small_array(coordinate: int) -> Array:
    return np.full((1, 1), float(coordinate))


class _Indices(np.ndarray[Any, Any]):
    """Integers, except that np.zeros_like(x) holds floats, and so truncates no values."""

    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
        if args and function in (np.zeros_like, np.ones_like, np.empty_like, np.full_like):
            return function(np.asarray(args[0], float), *args[1:], **kwargs)
        return super().__array_function__(function, types, args, kwargs)


class _Unknown:
    """Stands in for a coordinate. Any use of it fails, and is noted in case the fault is caught."""

    is_used = False

    def _refuse(self, *arguments: Any) -> Any:
        self.is_used = True
        raise TypeError

    __getattr__ = __eq__ = __lt__ = __le__ = __gt__ = __ge__ = __hash__ = __repr__ = _refuse
    __bool__ = __index__ = __float__ = __abs__ = __neg__ = __round__ = __mod__ = _refuse
    __add__ = __sub__ = __mul__ = __truediv__ = __floordiv__ = __pow__ = _refuse
    __radd__ = __rsub__ = __rmul__ = __rtruediv__ = __rpow__ = _refuse


def _interpolating(interpolator: Any) -> Callable[..., Any]:
    """SciPy's splines take x and y in `ev`, and its other interpolators take a list of points."""
    if hasattr(interpolator, "ev"):
        return lambda x, y: interpolator.ev(x, y)

    def at_points(x: Any, y: Any) -> Any:
        points = np.column_stack([np.ravel(x), np.ravel(y)])
        return interpolator(points).reshape(np.shape(x))

    return at_points


def _takes_time(function: Callable[..., Any]) -> bool:
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):
        return False
    positional = [
        parameter
        for parameter in signature.parameters.values()
        if parameter.kind in (parameter.POSITIONAL_ONLY, parameter.POSITIONAL_OR_KEYWORD)
    ]
    given = positional[:2] + [each for each in positional if each.default is each.empty]
    if any(is_momentum(parameter.name) for parameter in given):
        raise ValueError(f"this is a function of the momentum. {NO_MOMENTUM}")
    third = positional[2] if len(positional) > 2 else None
    is_timed = third is not None and (third.default is third.empty or third.name == "t")
    arguments = ("x", "y", "t") if is_timed else ("x", "y")
    try:
        signature.bind(*arguments)
    except TypeError:
        raise ValueError("a field's function takes (x, y) or (x, y, t).") from None
    return is_timed
