"""Fields on the lattice, in every form that users give them, evaluated a few lines at a time."""

import copy
import inspect
import math
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from tfmpi import _arguments as check
from tfmpi._types import Array
from tfmpi.errors import InputError
from tfmpi.model.disorder import Disorder, noise, wrapped
from tfmpi.model.expression import VARIABLES_OF_A_FIELD, Expression

_SITES_AT_ONCE = 2**20

Size = tuple[int, int]


class _Term(Protocol):
    def __call__(self, lines: range, time: float, /) -> Any: ...


def chunks(size: Size, sites: int = _SITES_AT_ONCE) -> Iterator[range]:
    """All lines, in stretches small enough for a pass over a huge lattice to need little memory."""
    nx, ny = size
    step = max(1, sites // ny)
    return (range(start, min(start + step, nx)) for start in range(0, nx, step))


class Field:
    """A sum of terms. `identity` selects the random numbers; without one, disorder is refused."""

    def __init__(self, key: str, given: Any, size: Size, identity: tuple[int, ...] = ()) -> None:
        self.key, self.given, self.size = key, given, size
        self.depends_on_time = False
        self.is_random = self._has_function = False
        terms = (
            self._term(part, identity and (*identity, index, *size))
            for index, part in enumerate(self._parts(given))
        )
        self._terms = [term for term in terms if term is not None]

    def on(self, lines: range, time: float = 0.0) -> Array:
        """The values as [line, y]. Lines beyond the lattice wrap round."""
        pieces = [self._inside(stretch, time) for stretch in wrapped(lines, self.size[0])]
        return pieces[0] if len(pieces) == 1 else np.concatenate(pieces)

    def whole(self) -> Array:
        return self.on(range(self.size[0]))

    def held(self) -> "Field":
        """The field as it is at t = 0, for all times."""
        held = copy.copy(self)
        held.depends_on_time = False
        held._terms = [lambda lines, time, term=term: term(lines, 0.0) for term in self._terms]
        for name in ("vanishes", "is_uniform"):
            vars(held).pop(name, None)
        return held

    def scan(self) -> Iterator[Array]:
        """The whole field, stretch by stretch."""
        return (self.on(lines) for lines in chunks(self.size))

    @cached_property
    def vanishes(self) -> bool:
        if not self._terms or self.depends_on_time:
            return not self._terms
        return not any(values.any() for values in self.scan())

    @cached_property
    def is_uniform(self) -> bool:
        """Whether all sites have one value. A field that changes in time is judged at two times."""
        if self.is_random or not self._terms:
            return not self._terms
        for time in (0.0, 1.0) if self.depends_on_time else (0.0,):
            first = self.on(range(1), time)[0, 0]
            if any((self.on(lines, time) != first).any() for lines in chunks(self.size, 2**16)):
                return False
        return True

    @cached_property
    def without_disorder(self) -> "Field":
        parts = [part for part in self._parts(self.given) if not isinstance(part, Disorder)]
        return Field(self.key, parts, self.size)

    @property
    def is_rough(self) -> bool:
        """Whether it has disorder on the scale of the lattice."""
        random = (part for part in self._parts(self.given) if isinstance(part, Disorder))
        return any(part.strength and part.correlation_length < 1 for part in random)

    def check(self) -> None:
        """Evaluate every site, so that all ranks meet the same fault."""
        if not self._terms:
            return
        for lines in chunks(self.size):
            values = Field.on(self, lines)
            if self._has_function and not all(self._repeats(lines[n], values[n]) for n in (0, -1)):
                raise self._error(
                    "the value at a site must depend on x and y alone, since each rank asks for "
                    "its own lines. In place of x.mean() or random numbers, give an array."
                )

    def _repeats(self, line: int, values: Array) -> bool:
        try:
            return np.allclose(self._inside(range(line, line + 1), 0.0), values, 1e-12, 1e-14)
        except InputError:
            return False

    def _inside(self, lines: range, time: float) -> Array:
        total = np.zeros((len(lines), self.size[1]))
        for term in self._terms if lines else ():
            total += term(lines, time)
        if not np.isfinite(total).all():
            line, y = np.argwhere(~np.isfinite(total))[0]
            when = f", t = {time:g}" if self.depends_on_time else ""
            raise self._error(
                f"this is {total[line, y]} at x = {lines[line]}, y = {y}{when}. "
                "Make it finite on every site."
            )
        return total

    def _parts(self, given: Any) -> list[Any]:
        if not isinstance(given, list | tuple):
            return [given]
        if any(isinstance(part, list | tuple) for part in given):
            raise self._error(
                "a list is a sum of terms, and cannot hold lists. "
                "For a value on each site, give a NumPy array or a file."
            )
        return list(given)

    def _term(self, part: Any, identity: tuple[int, ...]) -> _Term | None:
        if isinstance(part, Disorder):
            return self._random_term(part, identity)
        if isinstance(part, str):
            part = Expression(self.key, part, VARIABLES_OF_A_FIELD)
        if isinstance(part, Expression):
            self.depends_on_time |= "t" in part.variables
            nx, ny = self.size
            return self._formula_term(
                lambda x, y, t: part(x=x, y=y, t=t, nx=nx, ny=ny), sparse=True
            )
        if callable(part):
            return self._function_term(part)
        if np.ndim(part):
            values = self._checked(check.frozen(np.asarray(part)), self.size)
            return lambda lines, time: values[lines.start : lines.stop]
        number = float(part) if isinstance(part, bool | np.bool_) else check.real(self.key, part)
        return (lambda lines, time: number) if number else None

    def _function_term(self, function: Callable[..., Any]) -> _Term:
        try:
            parameters = list(inspect.signature(function).parameters.values())
        except (TypeError, ValueError):
            parameters = []
        third = parameters[2] if len(parameters) > 2 else None
        named = third is not None and third.kind in (
            third.POSITIONAL_ONLY,
            third.POSITIONAL_OR_KEYWORD,
        )
        timed = third is not None and named and (third.default is third.empty or third.name == "t")
        self.depends_on_time |= timed
        self._has_function = True
        try:
            if parameters:
                inspect.Signature(parameters).bind(*range(2 + timed))
        except TypeError:
            raise self._error("a field's function takes (x, y) or (x, y, t).") from None

        def on_arrays(x: Array, y: Array, t: float) -> Any:
            arguments = (x, y, t) if timed else (x, y)
            try:
                return function(*arguments)
            except (TypeError, ValueError):
                # Written for single sites, with `if` or math.sin. A real fault comes up again.
                return np.array(np.frompyfunc(function, len(arguments), 1)(*arguments).tolist())

        return self._formula_term(on_arrays, sparse=False)

    def _formula_term(self, formula: Callable[[Array, Array, float], Any], sparse: bool) -> _Term:
        def term(lines: range, time: float) -> Array:
            shape = (len(lines), self.size[1])
            x, y = np.meshgrid(lines, range(shape[1]), indexing="ij", sparse=sparse)
            with np.errstate(all="ignore"):
                values = np.asarray(formula(x, y, time))
            return self._checked(
                np.broadcast_to(values, shape) if sparse or not values.ndim else values, shape
            )

        return term

    def _random_term(self, disorder: Disorder, identity: tuple[int, ...]) -> _Term | None:
        if not identity:
            raise self._error("a region cannot be random. Give a formula, a function or an array.")
        given = True if disorder.where is None else disorder.where
        region = Region(f"{self.key}.where", given, self.size)
        if not disorder.strength:
            return None
        self.is_random = True

        def draw(lines: range, shift: float) -> Array:
            return (noise(disorder, identity, self.size, lines) - shift) * region.on(lines)

        mean = 0.0
        if disorder.zero_mean:
            total = math.fsum(draw(lines, 0).sum() for lines in chunks(self.size))
            mean = total / max(region.count, 1)
        return lambda lines, time: draw(lines, mean)

    def _checked(self, values: Array, shape: Size) -> Array:
        if values.dtype.kind not in "biuf":
            raise self._error(f"this holds {values.dtype.name} values. Give real numbers.")
        if values.shape != shape:
            advice = (
                "It is transposed: swap its axes" if values.shape == shape[::-1] else "Resize it"
            )
            raise self._error(
                f"this has shape {values.shape} where {shape} is needed. "
                f"{advice}, so that it is indexed [x, y]."
            )
        return values

    def _error(self, problem: str) -> InputError:
        return InputError(problem, self.key, self.given)


class Region(Field):
    """A set of sites: a field that is true or false."""

    def __init__(self, key: str, given: Any, size: Size) -> None:
        super().__init__(key, given, size)
        if self.depends_on_time:
            raise self._error("a region cannot move. Leave t out of it.")
        if self._has_function:
            self.check()

    def on(self, lines: range, time: float = 0.0) -> Array:
        values = super().on(lines)
        if (values != np.round(values)).any() or (values < 0).any():
            raise self._error('a region is true or false on each site. Give a test, like "x < 10".')
        return np.asarray(values != 0)

    @cached_property
    def count(self) -> int:
        return sum(int(inside.sum()) for inside in self.scan())
