"""A user's function as a field. It may be written for one site, or for arrays of sites.

Arrays are tried first, since they are fast. The result is then compared with calls for single
sites, because a function such as np.max([x, y]) takes arrays too, and means something else by them.
Faults are raised as ValueError, to which the caller adds the key.
"""

import inspect
import itertools
import math
import warnings
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np

from tfmpi._fingerprint import variables_of
from tfmpi._types import Array
from tfmpi._warnings import warn_on_first_rank
from tfmpi.model.site_arrays import as_numpy, broadcast, real_values

_SITES_AT_EACH_CALL, _SITES_AT_THE_CHECK = 3, 1024
_GOLDEN_RATIO = 0.6180339887
_MAX_KEPT_SITES = 2**22  # every rank keeps them all
NOT_OF_THE_SITE_ALONE = (
    "the value at a site must depend on x and y alone, but it changes with the other sites that "
    "are asked for. If the function is written for one site, wrap it in np.vectorize. In place of "
    "x.mean() or random numbers, give an array."
)


class SiteFunction:
    """Once it is read, it keeps its values. One of time, or on a huge lattice, cannot do so. That
    keeps a record of its variables, to tell when they have changed."""

    def __init__(self, function: Callable[..., Any], size: tuple[int, int]) -> None:
        self._given, self._size = function, size
        self.__name__ = getattr(function, "__name__", type(function).__name__)
        # np.vectorize would take the type of all values from the first, which may be an integer.
        self._takes_arrays = not isinstance(function, np.vectorize)
        self._values: Array | None = None
        self._variables = variables_of(self._function)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_function"}

    def __repr__(self) -> str:
        return f"{self.__name__}(...)"

    @cached_property
    def _function(self) -> Callable[..., Any]:
        if type(self._given).__module__.startswith("scipy.interpolate"):
            return _interpolating(self._given)
        return self._given.pyfunc if isinstance(self._given, np.vectorize) else self._given

    @cached_property
    def depends_on_time(self) -> bool:
        return _takes_time(self._function)

    @property
    def is_read(self) -> bool:
        return self._values is not None

    def read(self, stretches: Iterable[range]) -> None:
        if not self.depends_on_time and math.prod(self._size) <= _MAX_KEPT_SITES:
            self._values = np.concatenate([self(lines, 0.0) for lines in stretches])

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

    def __call__(self, lines: range, time: float, compared: int = _SITES_AT_EACH_CALL) -> Array:
        """The values as [line, y], of which so many are compared with calls for one site."""
        if self._values is not None:
            return self._values[lines.start : lines.stop]
        x, y = np.meshgrid(lines, range(self._size[1]), indexing="ij")
        with np.errstate(all="ignore"), warnings.catch_warnings():
            # On Python integers ~(x > 2) is −1 or −2. That must fail, so that NumPy's are tried.
            warnings.filterwarnings("error", "Bitwise inversion")
            values = self._on_arrays(x, y, time) if self._takes_arrays else None
            if values is not None:
                self._compare(values, x, y, time, compared)
                return real_values(values)
            whole = self._without_position(time)
            if whole is not None:
                return broadcast(real_values(whole), self._size)[lines.start : lines.stop]
            sites = zip(x.ravel().tolist(), y.ravel().tolist(), strict=True)
            return real_values(np.reshape([self._at(*site, time) for site in sites], x.shape))

    def check(self, lines: range) -> None:
        self(lines, 0.0, max(_SITES_AT_THE_CHECK * len(lines) // self._size[0], 1))

    def _call(self, x: Any, y: Any, time: float) -> Any:
        return self._function(x, y, time) if self.depends_on_time else self._function(x, y)

    def _attempt(self, x: Array, y: Array, time: float) -> Array | None:
        """None unless it gives one value for each of these sites."""
        try:
            values = self._call(x, y, time)
            shape = np.shape(values)
            is_flat = shape == (x.size,)
            if not shape or not (is_flat or np.broadcast_shapes(shape, x.shape) == x.shape):
                return None
        except Exception:  # a real fault comes up again, with its site
            return None
        values = as_numpy(values)
        if values.size == 1 < x.size:
            return None
        return values.reshape(x.shape) if is_flat else np.broadcast_to(values, x.shape)

    def _on_arrays(self, x: Array, y: Array, time: float) -> Array | None:
        # np.dot(k, [x, y]) takes arrays too, if there happen to be two lines.
        if len(x) == 2 and self._on_arrays(x[:1], y[:1], time) is None:
            return None
        values = self._attempt(x.astype(float), y.astype(float), time)
        if values is not None:
            return values
        # V[x, y] needs integers. First a few, since V[x][y] would fill the memory.
        x, y = x.copy().view(_Indices), y.copy().view(_Indices)
        if self._attempt(x[:1, :2].copy(), y[:1, :2].copy(), time) is None:
            return None
        return self._attempt(x, y, time)

    def _at(self, x: int, y: int, time: float) -> Any:
        faults = []
        for form in (np.float64, int, np.int64, lambda n: np.full((1, 1), float(n))):
            try:
                value = self._call(form(x), form(y), time)
            except Exception as error:
                faults.append(error)
                continue
            if isinstance(value, float | int | np.generic):
                return value
            if (values := as_numpy(value)).size == 1:
                return values.item()
            faults.append(ValueError(f"it gives an array of shape {values.shape}, not a number"))
        # A function that indexes fails on floats for another reason than the real one.
        fault = faults[0]
        if isinstance(fault, IndexError | TypeError):
            fault = faults[1]
        raise ValueError(
            f"this function fails at x = {x}, y = {y}: {type(fault).__name__}: {fault}"
        ) from fault

    def _without_position(self, time: float) -> Array | None:
        """The result of a function that never looks at x and y, such as cos(t) or V * cos(t)."""
        position = _Unknown()
        try:
            result = self._call(position, position, time)
        except Exception:
            return None
        return None if position.is_used or result is position else as_numpy(result)

    def _compare(self, values: Array, x: Array, y: Array, time: float, count: int) -> None:
        if values.dtype.kind not in "biufc":
            return
        scattered = (np.arange(1, count + 1) + time) * _GOLDEN_RATIO % 1 * values.size
        chosen = range(values.size) if count >= values.size else scattered.astype(int).tolist()
        sites, singles = [], []
        with warnings.catch_warnings():
            # The user may never have meant it for one site.
            warnings.filterwarnings("ignore", "(?!Bitwise inversion)")
            for site in chosen:
                with suppress(ValueError):
                    singles.append(self._at(int(x.flat[site]), int(y.flat[site]), time))
                    sites.append(site)

        def agree(found: Array) -> Array:
            ours, theirs = found.ravel()[sites] + 0j, np.array(singles, complex)
            scale = abs(ours[np.isfinite(ours)]).max(initial=1e-6)
            return np.asarray(np.isclose(ours, theirs, 0, 1e-6 * scale, equal_nan=True))

        is_same = agree(values)
        # On the very edge of a step, rounding may decide either way.
        for dx, dy in itertools.product((-1e-9, 1e-9), repeat=2):
            moved = None if is_same.all() else self._attempt(x + dx, y + dy, time)
            is_same |= False if moved is None else agree(moved)
        if not is_same.all():
            raise ValueError(NOT_OF_THE_SITE_ALONE)


class _Indices(np.ndarray[Any, Any]):
    """Integers, but arrays that are made in their likeness hold real numbers."""

    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
        if args and function in (np.zeros_like, np.ones_like, np.empty_like, np.full_like):
            return function(np.asarray(args[0], float), *args[1:], **kwargs)
        return super().__array_function__(function, types, args, kwargs)


class _Unknown:
    """Stands in for a coordinate. Any use of it is noted, and fails."""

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
    return lambda x, y: interpolator(np.column_stack([np.ravel(x), np.ravel(y)])).reshape(
        np.shape(x)
    )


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
    third = positional[2] if len(positional) > 2 else None
    is_timed = third is not None and (third.default is third.empty or third.name == "t")
    try:
        signature.bind(*range(2 + is_timed))
    except TypeError:
        raise ValueError("a field's function takes (x, y) or (x, y, t).") from None
    return is_timed
